"""The systematics of a plan as the `Variation` of each region."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import zfit

from ..folding.effects import Effect
from ..pdf.folded import DetectorFoldedPDF
from ..pdf.parameters import scaled
from ..pdf.variation import MeasuredVariation, Variation
from .models import Models
from .plan import Plan, Systematic
from .regions import Region


def add_systematics(
    plan: Plan, regions: Sequence[Region], models: Models, effects: Mapping[str, Mapping[str, Mapping[str, Effect]]]
) -> Models:
    """``effects`` are those of `measure_effects`."""
    variations: dict[str, dict[str, Variation]] = {region.name: {} for region in regions}
    for name, systematic in plan.systematics.items():
        for region, variation in _variations(
            systematic, models.variables[name], regions, effects.get(name, {})
        ).items():
            variations[region][name] = variation

    pdfs: dict[str, DetectorFoldedPDF] = {}
    acts_in: dict[str, list[str]] = {name: [] for name in plan.systematics}
    for region, own in variations.items():
        pdfs[region] = pdf = models.pdfs[region].copy(variations=list(own.values())) if own else models.pdfs[region]
        for name, variation in own.items():
            acts_in[name] += [region] * (variation.parameter.name not in pdf.pruned)
    return replace(models, pdfs=pdfs, acts_in=acts_in)


def _variations(
    systematic: Systematic,
    parameter: zfit.Parameter,
    regions: Sequence[Region],
    effects: Mapping[str, Mapping[str, Effect]],
) -> dict[str, Variation]:
    """By region, for those that hold any of the systematic's samples."""
    if systematic.factors is None:
        oriented = _oriented(parameter, systematic)
        return {region: MeasuredVariation(oriented, own) for region, own in effects.items()}
    keys = {r.name: [key for key, part in r.components.items() if part.sample in systematic.samples] for r in regions}
    return {
        region: Variation.of_yields(parameter, *(dict.fromkeys(own, factor) for factor in systematic.factors))
        for region, own in keys.items()
        if own and region not in systematic.not_in
    }


def _oriented(parameter: zfit.Parameter, systematic: Systematic) -> zfit.Parameter | zfit.ComposedParameter:
    """A single side lies at +1 of its variation's parameter, which for a side that is down is the negative."""
    return parameter if "up" in systematic.sides else scaled(f"{parameter.name}.down", parameter, -1.0)
