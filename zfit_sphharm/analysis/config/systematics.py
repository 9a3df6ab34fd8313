"""From the section ``systematics`` to the plan's: the checks that need the other sections, but no file."""

from __future__ import annotations

import itertools
import re
from collections.abc import Collection, Mapping
from typing import cast

from ...top import observables
from ..parameters import Splits
from ..plan import SOURCES, ReadOptions, Sample, Side, Systematic
from . import sections
from .document import Document, Place
from .sections import Configuration, Factors, Replacement
from .sources import located, plain

#: The names that zfit refuses for a parameter, in any case.
_RESERVED = ("null", "true", "false", "yes", "no", "on", "off")


def resolve_systematics(
    document: Document,
    config: Configuration,
    samples: Mapping[str, Sample],
    parameters: Collection[str],
    splits: Splits,
) -> dict[str, Systematic]:
    results = {
        *parameters,
        *map(splits.whole, parameters),
        *observables.helicity_fractions(),
        *observables.asymmetries(),
    }
    ungrouped = {name for name, entry in config.systematics.items() if entry.group is None}
    taken, found = {*results, *SOURCES, *config.systematics}, {}
    taken |= {entry.group for entry in config.systematics.values() if entry.group}
    for name, entry in config.systematics.items():
        place = ("systematics", name)
        if name in results or name in SOURCES:
            kind = "a parameter" if name in results else "a part of the error"
            raise document.error(place, f"this name is that of {kind}; choose another")
        if entry.group in (*SOURCES, *parameters, *ungrouped):
            message = f"the error already has a part named {entry.group}; choose another name for the group"
            raise document.error((*place, "group"), message)
        own = {key: samples[key] for key in entry.samples or samples}
        sides = {
            key: _side(document, config, (*place, key), given, own)
            for key, given in (("up", entry.up), ("down", entry.down))
            if given is not None
        }
        effect = tuple(own), entry.samples is not None, sides, _factors(entry), entry.shape, entry.group
        for part in splits.names(name):
            taken.add(identifier := _identifier(part, taken))
            others = tuple(region for region in config.regions if splits.name_in(name, region) != part)
            found[part] = Systematic(identifier, *effect, others)
    return found


def _identifier(name: str, taken: Collection[str]) -> str:
    """The name itself if zfit allows it, and else one that resembles it and is not taken."""
    stem = re.sub(r"[^A-Za-z0-9_.-]+", "_", name).lstrip("_.-")
    if stem == name and name.lower() not in _RESERVED:
        return name
    stem = f"nu_{stem}".rstrip("_.-")  # no word of a message, where the user's name will replace it
    candidates = itertools.chain([stem], (f"{stem}_{n}" for n in itertools.count(2)))
    return next(candidate for candidate in candidates if candidate not in taken)


def _factors(entry: sections.Systematic) -> tuple[float, float] | None:
    """A side that is not given is the inverse of the other."""
    given = entry.normalization
    if given is None:
        return None
    up, down = (given.up, given.down) if isinstance(given, Factors) else (1 + given, None)
    return up or 1 / (down or 1), down or 1 / (up or 1)


def _side(
    document: Document, config: Configuration, place: Place, given: str | Replacement, samples: Mapping[str, Sample]
) -> Side:
    places: dict[tuple[str, ...], Place] = {(): place}
    if isinstance(given, str):
        if config.nominal is None:
            raise document.error(place, "a value of %SYS% needs the key nominal")
        if given == config.nominal:
            raise document.error(place, f"must differ from the nominal, got {given}")
        return Side(given, None, {}, {(): document.where(place)})
    _check_replacement(document, place, given, samples)
    entries = given.model_dump(exclude_none=True)
    options = {key: plain(document, config, value, (key,), (*place, key), places) for key, value in entries.items()}
    options.pop("files", None)
    files = None if given.files is None else tuple(located(entry, document.folder) for entry in given.files)
    return Side(None, files, cast(ReadOptions, options), {key: document.where(own) for key, own in places.items()})


def _check_replacement(document: Document, place: Place, given: Replacement, samples: Mapping[str, Sample]) -> None:
    """Files and numbers belong to one sample of one slice. Expressions and names can hold for any."""
    sources = [source for sample in samples.values() for source in sample.slices]
    for key in ("files", "cross_section", "sum_of_weights"):
        if not isinstance(getattr(given, key), list | float) or len(sources) == 1:
            continue
        if len(samples) > 1:
            advice = f"name one of {', '.join(samples)} under the systematic's samples"
            raise document.error((*place, key), f"this can stand for one sample only; {advice}")
        message = f"this can stand for one slice only, and {next(iter(samples))} has {len(sources)}"
        raise document.error((*place, key), f"{message}; make the slices samples, or vary a branch, weight or tree")
    for key, (name, sample) in itertools.product(("cross_section", "sum_of_weights"), samples.items()):
        if getattr(given, key) is not None and any(s.options.get("cross_section") is None for s in sample.slices):
            raise document.error((*place, key), f"{name} is not normalised by a cross_section, so it has no {key}")
    if given.files and given.sum_of_weights is None and isinstance(sources[0].options.get("sum_of_weights"), float):
        message = "other files need a sum_of_weights of their own, since that of the sample is a number"
        raise document.error((*place, "files"), message)
