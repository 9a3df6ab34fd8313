"""From the files of a request to one sample."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from .._checks import as_flags, as_weights
from .crosschecks import Outline, compare_files, review_angles, review_events
from .errors import OptionError, summarise
from .files import identify
from .memory import Memory
from .normalisation import common_factor
from .options import Options
from .parts import Part, read_part
from .repeats import doubt_repeats, repeated_rows
from .request import Opener, Request
from .sample import Events, fingerprints, join, numbered, rescale, with_keys

#: Where the keys of the events are unique.
Scope: TypeAlias = Literal["sample", "file", "nowhere"]


class Reading(NamedTuple):
    events: Events
    doubts: list[str]
    scope: Scope
    #: The branches of the keys.
    identity: tuple[str, ...]


def assemble(
    request: Request, opener: Opener, memory: Memory, progress: bool, *, is_slice: bool, nominal: Reading | None = None
) -> Reading:
    """Read all files. A variation of the `nominal` may have no passing event, and gets keys of the same form."""
    options = request.options
    outlines, parts, stored = [], [], {}
    for file, plan, summand in request.plans(opener):
        outlines.append(Outline.of(plan, summand))
        stored[identify(file.path)] = memory.recall(partial(summand.read, options.step_size), summand.signature)
        parts.append(read_part(plan, options, progress, memory))
    doubts = request.doubts + compare_files(outlines, may_be_empty=is_slice or nominal is not None)

    identities = {outline.identity for outline in outlines if outline.identity is not None}
    identity = identities.pop() if len(identities) == 1 else ()
    arrays = [part.identity for part in parts if part.identity is not None]
    scope = memory.recall(partial(_scope, parts, options), "scope", *arrays) if identity else "nowhere"
    is_data = not (options.normalisation or any(each.is_weighted or each.n_true_angles for each in outlines))
    has_repeated_numbers = bool(identity) and scope != "sample" and is_data and options.weight is not False
    if not (options.identity or options.possible_identities or (options.truth and options.truth.match)):
        scope = "nowhere"
    if nominal:
        is_alike = identity == nominal.identity and scope in ("sample", nominal.scope)
        scope = nominal.scope if is_alike else "nowhere"
    events = _join([part.events for part in parts], scope)

    if nominal is None or events.files != nominal.events.files:
        _check_matched(events)
        marks = [(part.events.files[0], fingerprints(part.events, with_weights=True)) for part in parts]
        repeats = doubt_repeats(marks, within=True)
        doubts += repeats or (_doubt_numbers(parts, identity) if has_repeated_numbers else [])
        doubts += review_angles(events, sum(part.n_exchanged for part in parts))
    if nominal is None and not is_slice:
        check_usable(events)
    elif nominal is None and not events.passed.any():
        doubts.append(f"{summarise(events.files)}: no event of this slice passes, so it adds nothing to the yield")
    found = {value for part in parts for value in part.cross_sections}
    is_used = options.normalisation and isinstance(options.normalisation.cross_section, str)
    cross_sections, unused = (found, set[float]()) if is_used else (set[float](), found)
    if options.normalisation and len(events.weights):
        generated = sum(part.generated for part in parts)
        totals = {"stored": sum(stored.values()), "generated": generated}
        events = rescale(events, common_factor(options.normalisation, cross_sections=cross_sections, **totals))

    doubts += review_events(events, unused)
    return Reading(events, doubts, scope, identity)


def check_usable(events: Events) -> None:
    """A single file or slice may be empty or have no passing event, but not all of them."""
    label = summarise(events.files)
    as_flags(events.passed, len(events.passed), f"{label}: the selection")
    weights = events.reco_weights if events.true is None else events.weights
    as_weights(weights, len(weights), f"{label}: the weights")


def _scope(parts: Sequence[Part], options: Options) -> Scope:
    """All entries count, so that the answer does not depend on the selection."""
    files = [(part.events.files[0], part.identity) for part in parts if part.identity is not None]
    if not len(repeated_rows(np.concatenate([keys for _, keys in files]))[0]):
        return "sample"
    for label, keys in files:
        if len(rows := repeated_rows(keys)[0]):
            if not options.identity:
                return "nowhere"
            raise OptionError(
                f"{label}: ({', '.join(options.identity)}) must identify an event, got duplicate keys in {len(rows)} "
                f"of {len(keys)} events, first in row {rows[0]} with ({', '.join(map(str, keys[rows[0]]))})",
                ("identity",),
            )
    return "file"


def _doubt_numbers(parts: Sequence[Part], identity: Sequence[str]) -> list[str]:
    """Two streams or two processings of data hold one event with the same numbers, but not quite the same angles."""
    files = [(part.events.files[0], part.events.keys) for part in parts if part.events.keys is not None]
    keys = np.concatenate([each for _, each in files])
    rows, _ = repeated_rows(keys)
    if len(rows) in (0, len(keys) - 1):  # One number for all events is no number.
        return []
    label = files[np.searchsorted(np.cumsum([len(each) for _, each in files]), rows[0], side="right")][0]
    return [
        f"{label}: {len(rows)} of {len(keys)} passing events have the ({', '.join(identity)}) of an earlier one, first "
        f"({', '.join(map(str, keys[rows[0]]))}); if these are data, they are read twice"
    ]


def _join(parts: Sequence[Events], scope: Scope) -> Events:
    if scope == "nowhere":
        return join([with_keys(part, lambda _: None) for part in parts])
    return join(numbered(parts) if scope == "file" else parts)


def _check_matched(events: Events) -> None:
    if events.unmatched and not events.passed.any():
        raise OptionError(
            f"{summarise(events.files)}: the truth tree must hold the reconstructed events, got a match for none of "
            f"the {len(events.unmatched.passed)} passing ones",
            ("truth", "match"),
        )
