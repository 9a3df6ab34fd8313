"""The systematics of a plan as the `Variation` of each region. Only one systematic's events are held at a time."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace

import zfit

from .._warnings import ReliabilityWarning
from ..events import Events
from ..pdf.folded import DetectorFoldedPDF
from ..pdf.parameters import scaled
from ..pdf.variation import Variation
from .inputs import Inputs
from .models import Models
from .plan import Plan, Systematic
from .progress import Progress
from .regions import Region, split_sample

#: How many lines of progress all systematics get at most.
_MOST_LINES = 10


def add_systematics(
    plan: Plan, inputs: Inputs, regions: Sequence[Region], models: Models, progress: Progress
) -> Models:
    variations: dict[str, dict[str, Variation]] = {region.name: {} for region in regions}
    for i, name in enumerate(plan.systematics):
        if i % -(-len(plan.systematics) // _MOST_LINES) == 0:
            progress.say(f"Preparing systematic {i + 1} of {len(plan.systematics)}, {name}")
        for region, variation in _variations(plan, name, inputs, regions, models).items():
            variations[region][name] = variation

    pdfs: dict[str, DetectorFoldedPDF] = {}
    acts_in: dict[str, list[str]] = {name: [] for name in plan.systematics}
    for region, own in variations.items():
        pdfs[region] = pdf = models.pdfs[region].copy(variations=list(own.values())) if own else models.pdfs[region]
        for name, variation in own.items():
            acts_in[name] += [region] * (variation.parameter.name not in pdf.pruned)
    return replace(models, pdfs=pdfs, acts_in=acts_in)


def _variations(
    plan: Plan, name: str, inputs: Inputs, regions: Sequence[Region], models: Models
) -> dict[str, Variation]:
    """By region, for those that hold any of the systematic's samples."""
    systematic, parameter, samples = plan.systematics[name], models.variables[name], inputs.affected[name]
    if systematic.factors is not None:
        keys = {r.name: [key for key, part in r.components.items() if part.sample in samples] for r in regions}
        return {
            region: Variation.of_yields(parameter, *(dict.fromkeys(own, factor) for factor in systematic.factors))
            for region, own in keys.items()
            if own
        }
    sides = [
        {sample: events for sample in samples if (events := inputs.read_varied(sample, side)) is not None}
        for side in systematic.sides.values()
    ]
    found, parameter = {}, _oriented(parameter, systematic)
    for region in regions:
        ends = [_by_component(plan, name, region, side) for side in sides]
        if any(ends):
            nominal = {key: component.source for key, component in region.components.items()}
            try:
                found[region.name] = Variation.from_events(
                    parameter, models.pdfs[region.name], nominal, *ends, shape=systematic.has_shape
                )
            except ValueError as error:
                raise ValueError(f"The systematic {name} in the region {region.name}: {error}") from None
    return found


def _oriented(parameter: zfit.Parameter, systematic: Systematic) -> zfit.Parameter | zfit.ComposedParameter:
    """A single side lies at +1 of its variation's parameter, which for a side that is down is the negative."""
    return parameter if "up" in systematic.sides else scaled(f"{parameter.name}.down", parameter, -1.0)


def _by_component(plan: Plan, name: str, region: Region, samples: Mapping[str, Events]) -> dict[str, Events]:
    """The varied events of a region, sorted as the nominal ones were."""
    found = {}
    for sample, events in samples.items():
        inside = events.regions[region.name] if plan.regions else events
        for key, label, part in split_sample(sample, inside, sample == plan.signal, region.generated is not None):
            if key in region.components:
                found[key] = part
            elif (total := part.reco_weights.sum()) >= region.negligible:
                message = (
                    f"The systematic {name} brings {total:.3g} events of {label} into the region {region.name}, which "
                    "has no nominal ones to give them a shape. They are left out of the variation."
                )
                warnings.warn(message, ReliabilityWarning, stacklevel=2)
    return found
