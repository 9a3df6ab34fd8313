"""All that an analysis has found, as the report takes it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..detector.model import DetectorModel
from ..detector.response import DetectorResponse
from ..events import Events
from ..folding.names import BACKGROUND, SIGNAL
from .crosschecks import CrossChecks
from .intervals import Outcome
from .measurement import Measurement
from .plan import Plan
from .regions import Region
from .shapes import Shapes


class Shape(NamedTuple):
    """One detector model. Its `role` is its argument of `DetectorFoldedPDF`."""

    region: str
    component: str
    role: str
    model: DetectorModel


@dataclass(frozen=True)
class Findings:
    plan: Plan
    samples: Mapping[str, Events]
    #: For each systematic, the samples that it changes.
    affected: Mapping[str, Sequence[str]]
    regions: Sequence[Region]
    shapes: Mapping[str, Shapes]
    measurement: Measurement
    checks: CrossChecks
    intervals: Sequence[Outcome]

    def all_shapes(self) -> Iterator[Shape]:
        for region, shapes in self.shapes.items():
            yield from (Shape(region, SIGNAL, role, model) for role, model in shapes.signal.items())
            yield from (Shape(region, key, BACKGROUND, model) for key, model in shapes.backgrounds.items())

    def label(self, component: str) -> str:
        """What the user calls a component."""
        return next((r.components[component].label for r in self.regions if component in r.components), component)

    @property
    def components(self) -> list[str]:
        """Those of all regions, in the order of their samples."""
        found = {key: component.sample for region in self.regions for key, component in region.components.items()}
        return sorted(found, key=lambda key: (list(self.plan.samples).index(found[key]), key != SIGNAL))

    @cached_property
    def generators(self) -> dict[str, dict[str, float] | None]:
        """By region, the decay parameters that fit the generator's density."""
        shapes = self.all_shapes()
        return {s.region: s.model.generator_parameters for s in shapes if isinstance(s.model, DetectorResponse)}

    @property
    def is_generator_given(self) -> bool:
        return any(sample.generator is not None for sample in self.plan.samples.values())

    @property
    def results(self) -> list[str]:
        """The floating parameters other than the systematics, and then the derived quantities that were measured."""
        floating, errors = self.measurement.models.floating, self.measurement.errors
        derived = [name for name in errors.names if name not in (*floating, *self.measurement.determined)]
        return [name for name in floating if name not in self.plan.systematics] + derived

    @property
    def of_interest(self) -> list[str]:
        """The floating parameters of the decay, and the signal's normalisation."""
        others = self.plan.factors(name for name in self.plan.samples if name != self.plan.signal)
        return [name for name in self.measurement.models.floating if name not in (*others, *self.plan.systematics)]

    @property
    def pruned(self) -> list[str]:
        """The systematics that have no effect in any region."""
        return [name for name, regions in self.measurement.models.acts_in.items() if not regions]

    def observed(self, region: Region) -> float:
        """The number of events in a region's data or Asimov set."""
        return float(np.sum(self.measurement.data[region.name].weights)) if region.data is None else region.data.total

    @property
    def fixed(self) -> dict[str, float]:
        return {name: p.value for name, p in self.measurement.models.parameters.items() if not p.floating}


def count_unmatched(events: Events) -> int:
    """The passing events that have no truth, or one that is not among the generated events of their region."""
    strays = sum(int((split.selected & ~split.generated[events.passed]).sum()) for split in events.splits.values())
    return strays + (0 if events.unmatched is None else len(events.unmatched.reco_weights))


def count_outside(events: Events) -> int:
    """The passing events, with a truth or without, that are in no region."""
    return events.outside_regions + (0 if events.unmatched is None else events.unmatched.outside_regions)
