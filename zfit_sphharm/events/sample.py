"""`Events`, the result of `read_events`."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._checks import warn
from .._typing import BoolArray, FloatArray
from .expressions import IntArray
from .files import identify
from .repeats import doubt_repeats


class Split(NamedTuple):
    """How a region with generated events of its own is cut out of the whole sample."""

    #: Its generated events, shape (events,).
    generated: BoolArray
    #: The passing events in it, whether their truth is among those or not, shape (passing events,).
    selected: BoolArray


@dataclass(frozen=True, eq=False)
class Events:
    """The angles, pass flags and weights of a sample, as `read_events` returns them.

    Angles have the columns (cos θ, cos θ*, φ*), with φ before them if four were asked for, or (cos θ*, φ*) if the files
    store only those. An LHE file without a spectator gives cos θ* alone. With a truth tree, the events are its entries,
    and `reco` is in the order of ``true[passed]``.
    """

    #: The reconstructed angles of the passing events, shape (passing events, angles); None if the files have none.
    reco: FloatArray | None
    #: The true angles of all events, shape (events, angles); None if they were not read.
    true: FloatArray | None
    #: Which events pass the selection, shape (events,).
    passed: BoolArray
    #: The weights of all events, shape (events,). Beside the truth they are the generator's, without scale factors.
    weights: FloatArray
    #: What was read, in order, as ``"path:tree"``.
    files: tuple[str, ...] = ()
    _: KW_ONLY
    #: The `reco_weights` if scale factors make them differ from ``weights[passed]``, and else None.
    corrected_weights: FloatArray | None = None
    #: The same events with the selection of each region. They share `true` and `weights` with this object, unless
    #: ``truth["regions"]`` gives them only some generated events.
    regions: dict[str, Events] = field(default_factory=dict)
    #: The passing reconstructed events that are not in the truth tree, or not among the generated events of this
    #: region, and so not in `reco`; None if there are none.
    unmatched: Events | None = None
    #: What identifies each passing event, in this sample and in its variations, shape (passing events, keys); or None.
    keys: IntArray | None = None
    #: For each of the `regions` that has only some generated events, where it lies in this sample.
    splits: dict[str, Split] = field(default_factory=dict, repr=False)

    @property
    def reco_weights(self) -> FloatArray:
        """The weights that go with `reco`, scale factors included, shape (passing events,)."""
        return self.weights[self.passed] if self.corrected_weights is None else self.corrected_weights

    @property
    def outside_regions(self) -> int:
        """How many passing events are in no region; 0 if there are no regions."""
        n_inside = sum(int(inside.sum()) for inside in members(self).values())
        return int(self.passed.sum()) - n_inside if self.regions else 0

    @classmethod
    def concatenate(cls, slices: Iterable[Events]) -> Events:
        """Join the slices of one sample, each of which was read with its own normalisation.

        Parameters
        ----------
        slices
            They must have the same regions and the same angles, and no tree in common.

        Returns
        -------
        events
            The events of all slices in order, with their regions and their unmatched events. The `keys`
            of several slices begin with the number of the slice, since event numbers may start again in each.
        """
        parts = list(slices)
        if not parts or not all(isinstance(part, Events) for part in parts):
            found = ", ".join(type(part).__name__ for part in parts) or "none"
            raise ValueError(f"slices must be one or more Events, got {found}")
        labels = [part.files[0] if part.files else f"slice {number}" for number, part in enumerate(parts)]
        refuse_repeats([file for part in parts for file in part.files])
        named = list(zip(labels, parts, strict=True))
        passing = [(label, part.reco) for label, part in named if part.passed.any() or part.reco is not None]
        generated = [(label, part.true) for label, part in named if len(part.passed)]
        for level, kept in (("reconstructed", passing), ("true", generated)):
            refuse_other_angles([label for label, _ in kept], [_width(angles) for _, angles in kept], level)
        for label, part in named:
            _refuse_other_regions(label, part.regions, labels[0], parts[0].regions, "regions")
            _refuse_other_regions(label, part.splits, labels[0], parts[0].splits, "regions in their truth")
        if len(parts) == 1:
            return parts[0]
        warn(doubt_repeats([(label, fingerprints(part)) for label, part in named], within=False))
        return join(numbered(parts))


def fingerprints(events: Events, *, with_weights: bool = False) -> FloatArray | None:
    """The angles by which an event is recognised. Its weight tells a copy from a counter-event of an NLO generator."""
    angles, weights = (events.reco, events.reco_weights) if events.true is None else (events.true, events.weights)
    return np.column_stack([angles, weights]) if with_weights and angles is not None else angles


def join(parts: Sequence[Events]) -> Events:
    """The events of all parts in order. A part without passing events need not have `reco`."""
    if len(parts) == 1:
        return parts[0]
    keys = [part.keys for part in parts if part.keys is not None]
    has_keys = keys and not any(part.keys is None and part.passed.any() for part in parts)
    reco = [part.reco for part in parts if part.reco is not None]
    true = [part.true for part in parts if part.true is not None]
    is_corrected = any(part.corrected_weights is not None for part in parts)
    unmatched = [part.unmatched for part in parts if part.unmatched]
    events = Events(
        reco=np.concatenate(reco) if reco else None,
        true=np.concatenate(true) if true else None,
        passed=np.concatenate([part.passed for part in parts]),
        weights=np.concatenate([part.weights for part in parts]),
        files=tuple(file for part in parts for file in part.files),
        corrected_weights=np.concatenate([part.reco_weights for part in parts]) if is_corrected else None,
        unmatched=join(unmatched) if unmatched else None,
        keys=np.concatenate(keys) if has_keys else None,
    )
    return with_regions(events, _end_to_end(map(members, parts)), _end_to_end(map(generated_members, parts)))


def _end_to_end(masks: Iterable[Mapping[str, BoolArray]]) -> dict[str, BoolArray]:
    parts = list(masks)
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def with_regions(events: Events, masks: Mapping[str, BoolArray], generated: Mapping[str, BoolArray]) -> Events:
    """The same events with regions, each given by a mask over the passing events.

    Those that are in `generated` keep only the generated events in that mask. Equal masks give the very same arrays.
    """

    def region(name: str, inside: BoolArray) -> Events:
        passed = np.zeros_like(events.passed)
        passed[events.passed] = inside
        return replace(
            events,
            reco=None if events.reco is None else events.reco[inside],
            passed=passed,
            corrected_weights=None if events.corrected_weights is None else events.corrected_weights[inside],
            regions={},
            splits={},
            keys=None if events.keys is None else events.keys[inside],
            unmatched=events.unmatched and events.unmatched.regions[name],
        )

    regions = {name: region(name, inside) for name, inside in masks.items()}
    for name, kept in generated.items():
        first = next(other for other in generated if _equal(generated[other], kept))
        regions[name] = _with_generated(regions[name], kept)
        regions[name] = replace(regions[name], true=regions[first].true, weights=regions[first].weights)
    return replace(events, regions=regions, splits={name: Split(kept, masks[name]) for name, kept in generated.items()})


def _with_generated(region: Events, kept: BoolArray) -> Events:
    """Only the `kept` generated events. The passing events of the others become unmatched."""

    def rows(array: np.ndarray | None, mask: BoolArray) -> np.ndarray | None:
        return None if array is None else array[mask]

    own, unmatched = kept[region.passed], region.unmatched
    if not own.all():
        weights = region.reco_weights[~own]
        strays = Events(
            rows(region.reco, ~own), None, np.ones(len(weights), bool), weights, keys=rows(region.keys, ~own)
        )
        unmatched = replace(join([unmatched, strays] if unmatched else [strays]), files=region.files)
    return replace(
        region,
        reco=rows(region.reco, own),
        true=rows(region.true, kept),
        passed=region.passed[kept],
        weights=region.weights[kept],
        corrected_weights=rows(region.corrected_weights, own),
        unmatched=unmatched,
        keys=rows(region.keys, own),
    )


def rescale(events: Events, factor: float) -> Events:
    """The same events with every weight multiplied by `factor`."""
    scaled = replace(
        events,
        weights=events.weights * factor,
        corrected_weights=None if events.corrected_weights is None else events.corrected_weights * factor,
        unmatched=events.unmatched and rescale(events.unmatched, factor),
    )
    return with_regions(scaled, members(events), generated_members(events))


def with_keys(events: Events, change: Callable[[IntArray], IntArray | None]) -> Events:
    """The same events with other keys, also in the regions and in the unmatched events."""
    return replace(
        events,
        keys=None if events.keys is None else change(events.keys),
        regions={name: with_keys(region, change) for name, region in events.regions.items()},
        unmatched=events.unmatched and with_keys(events.unmatched, change),
    )


def numbered(parts: Sequence[Events]) -> list[Events]:
    """The parts with their number before their keys, and zeros between the two where one has fewer keys."""
    width = max((part.keys.shape[1] for part in parts if part.keys is not None), default=0)

    def after(number: int, keys: IntArray) -> IntArray:
        return np.column_stack([np.full(len(keys), number), np.pad(keys, ((0, 0), (width - keys.shape[1], 0)))])

    return [with_keys(part, partial(after, number)) for number, part in enumerate(parts)]


def sharing(varied: Events, nominal: Events) -> Events:
    """The varied events, with the very arrays of the nominal ones wherever the two are equal."""

    def share(events: Events, other: Events, known: dict[str, Any]) -> Events:
        names = {"reco", "true", "passed", "weights", "corrected_weights", "keys"} - known.keys()
        equal = {name: getattr(other, name) for name in names if _equal(getattr(events, name), getattr(other, name))}
        return replace(events, **equal, **known)

    whole = share(varied, nominal, {})
    common = {"true": whole.true, "weights": whole.weights}
    regions = {
        name: share(region, nominal.regions[name], {} if name in varied.splits else common)
        for name, region in varied.regions.items()
    }
    return replace(whole, regions=regions)


def _equal(first: np.ndarray | None, second: np.ndarray | None) -> bool:
    return first is second or (first is not None and second is not None and np.array_equal(first, second))


def refuse_repeats(labels: Sequence[str]) -> None:
    for repeated, count in Counter(map(identify, labels)).most_common(1):
        if count > 1:
            raise ValueError(f"{repeated}: each tree must be given once, got this one {count} times")


def refuse_other_angles(labels: Sequence[str], widths: Sequence[int], level: str) -> None:
    for label, width in zip(labels, widths, strict=True):
        if width != widths[0]:
            raise ValueError(
                f"{label}: all files must give the same {level} angles, got {width} here and {widths[0]} in {labels[0]}"
            )


def _refuse_other_regions(label: str, names: Iterable[str], first: str, expected: Iterable[str], what: str) -> None:
    if set(names) != set(expected):
        raise ValueError(
            f"{label}: all slices must have the same {what}, got {list(names)} here and {list(expected)} in {first}"
        )


def members(events: Events) -> dict[str, BoolArray]:
    """The masks over the passing events that `with_regions` takes."""
    return {
        name: events.splits[name].selected if name in events.splits else region.passed[events.passed]
        for name, region in events.regions.items()
    }


def generated_members(events: Events) -> dict[str, BoolArray]:
    """The masks over the generated events that `with_regions` takes."""
    return {name: split.generated for name, split in events.splits.items()}


def _width(angles: FloatArray | None) -> int:
    return 0 if angles is None else angles.shape[1]
