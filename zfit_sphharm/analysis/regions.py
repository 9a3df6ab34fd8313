"""The events of each region, sorted into the components of its model.

Every reconstructed event of the simulation ends in a component, or is named in a warning. Signal follows the decay
parameters through a response. Where it cannot, because an event has no truth or a region has too few, it keeps its
simulated shape, and is scaled by the same factor.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .._typing import FloatArray
from .._warnings import ReliabilityWarning
from ..detector.response import MIN_PASSING
from ..events import Events
from ..folding.names import SIGNAL
from ..positive.sample import observed_columns
from .parameters import identifier
from .plan import DATA, Plan

#: The name of the region of an analysis that defines none.
ONLY_REGION = "all"
#: With fewer effective events a fitted shape is mostly noise.
_FEW_EVENTS = 50
#: A yield below this many Poisson errors of the region's data cannot move a result by more, whatever its shape.
_NEGLIGIBLE = 0.3
#: The share of the signal from which on it is worth a warning that its shape is fixed.
_NOTICEABLE = 0.02
_NO_EVENTS = Events(None, None, np.zeros(0, bool), np.zeros(0))


@dataclass(frozen=True, eq=False)
class Reconstructed:
    """The observed angles of some events, shape (events, angles), and their weights."""

    angles: FloatArray
    weights: FloatArray

    @classmethod
    def of(cls, events: Events, n_angles: int) -> Reconstructed:
        angles = np.empty((0, n_angles)) if events.reco is None else observed_columns(events.reco, n_angles)
        return cls(angles, events.reco_weights)

    @property
    def total(self) -> float:
        return float(self.weights.sum())

    @property
    def effective(self) -> float:
        """The number of unweighted events that would be as precise."""
        return self.total**2 / float(self.weights @ self.weights) if self.total > 0 else 0.0


@dataclass(frozen=True, eq=False)
class Component:
    """The events of one sample that one shape describes."""

    sample: str
    #: What the report calls it.
    label: str
    events: Reconstructed


@dataclass(frozen=True, eq=False)
class Region:
    name: str
    #: None if the Asimov set stands for them.
    data: Reconstructed | None
    #: By their names in the model. `SIGNAL` is the one that has a response.
    components: dict[str, Component]
    #: The generated events of that component, passing or not; None if there is none.
    generated: Events | None

    @property
    def fixed_shapes(self) -> dict[str, Component]:
        return {key: component for key, component in self.components.items() if key != SIGNAL}

    @property
    def size(self) -> float:
        """The number of events in the data, or without data the expected one."""
        return sum(part.events.total for part in self.components.values()) if self.data is None else self.data.total

    @property
    def negligible(self) -> float:
        """The largest yield that does not matter."""
        return _NEGLIGIBLE * math.sqrt(self.size if self.data is None else self.data.weights @ self.data.weights)

    @property
    def rough(self) -> list[Component]:
        """The components with too few events for a good shape, and enough yield for that to matter."""
        sparse = [part for part in self.fixed_shapes.values() if part.events.effective < _FEW_EVENTS]
        return [part for part in sparse if part.events.total >= self.negligible]


def sort_into_regions(plan: Plan, samples: Mapping[str, Events]) -> list[Region]:
    by_region = {name: {key: events.regions[name] for key, events in samples.items()} for name in plan.regions}
    by_region = by_region or {ONLY_REGION: dict(samples)}
    with_response = _regions_with_response(plan, by_region)
    regions = [_region(plan, name, events, name in with_response) for name, events in by_region.items()]
    for name in plan.samples:
        if not any(component.sample == name for region in regions for component in region.components.values()):
            raise ValueError(f"The sample {name} must have a positive yield in some region, got none. Check the cuts.")
    _warn_of_fixed_signal(plan, regions)
    return regions


def _regions_with_response(plan: Plan, by_region: Mapping[str, Mapping[str, Events]]) -> set[str]:
    """Those with enough signal, and in any case that with the most."""
    if plan.signal is None:
        return set()
    sizes = {name: Reconstructed.of(events[plan.signal], plan.angles).effective for name, events in by_region.items()}
    return {name for name, size in sizes.items() if size >= MIN_PASSING} | {max(sizes, key=sizes.__getitem__)}


def fixed_signal_keys(sample: str) -> tuple[str, str]:
    """The names in a model of the signal without a truth, and of the signal in a region without a response."""
    return f"{identifier(sample)}_no_truth", f"{identifier(sample)}_fixed_shape"


def _region(plan: Plan, name: str, samples: Mapping[str, Events], has_response: bool) -> Region:
    data = None if plan.is_asimov else Reconstructed.of(samples[DATA], plan.angles)
    if data is not None and not data.total > 0:
        raise ValueError(f"The region {name} must have data, got {len(data.weights)} events. Check its cut.")
    components = {}
    for sample in plan.samples:
        for key, label, own in split_sample(sample, samples[sample], sample == plan.signal, has_response):
            if _has_yield(name, label, events := Reconstructed.of(own, plan.angles)):
                components[key] = Component(sample, label, events)
    if plan.has_yields and not components:
        raise ValueError(f"The region {name} must have simulated events, got none. Check its cut.")
    region = Region(name, data, components, samples[plan.signal] if plan.signal and SIGNAL in components else None)
    for part in region.rough:
        message = (
            f"{part.label} has only {part.events.effective:.1f} effective events in the region {name}, so its shape "
            "and its share of the error are rough. Simulate more, or make it a slice of a similar sample."
        )
        warnings.warn(message, ReliabilityWarning, stacklevel=2)
    return region


def split_sample(sample: str, events: Events, is_signal: bool, has_response: bool) -> list[tuple[str, str, Events]]:
    """For each component of a sample: its name in the model, its label, and its events."""
    if not is_signal:
        return [(identifier(sample), sample, events)]
    no_truth, fixed_shape = fixed_signal_keys(sample)
    if has_response:
        return [(SIGNAL, sample, events), (no_truth, f"{sample} (no truth)", events.unmatched or _NO_EVENTS)]
    return [(fixed_shape, f"{sample} (fixed shape)", _with_unmatched(events))]


def _with_unmatched(events: Events) -> Events:
    """The passing events, whether they have a truth or not."""
    if events.unmatched is None:
        return events
    parts = [events, events.unmatched]
    reco, keys = ([found for part in parts if (found := getattr(part, key)) is not None] for key in ("reco", "keys"))
    weights = np.concatenate([part.reco_weights for part in parts])
    identities = np.concatenate(keys) if len(keys) == len(parts) else None
    return Events(np.concatenate(reco), None, np.ones(len(weights), bool), weights, events.files, keys=identities)


def _has_yield(region: str, label: str, events: Reconstructed) -> bool:
    if (n := len(events.weights)) and not events.total > 0:
        message = (
            f"{label} is left out of the region {region}: the weights of its {n} events sum to {events.total:.3g}."
        )
        warnings.warn(message, ReliabilityWarning, stacklevel=2)
    return events.total > 0


def _warn_of_fixed_signal(plan: Plan, regions: Sequence[Region]) -> None:
    signal = [
        (key, part) for region in regions for key, part in region.components.items() if part.sample == plan.signal
    ]
    fixed = sum(part.events.total for key, part in signal if key != SIGNAL)
    if fixed > _NOTICEABLE * (total := sum(part.events.total for _, part in signal)):
        message = (
            f"{fixed / total:.1%} of the signal has no truth, or lies in regions with too few events for a response. "
            "It keeps its simulated shape, which pulls the decay parameters towards the generator's if they differ."
        )
        warnings.warn(message, ReliabilityWarning, stacklevel=2)
