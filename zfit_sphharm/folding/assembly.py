"""From a region to the mixture of its components, with all their variations."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from .._threads import one_thread
from .._typing import ArrayLibrary, Value
from ..harmonics.series import Series
from .effects import Deformation
from .mixture import Component, Mixture
from .names import SIGNAL
from .region import Region
from .variations import Variations, is_fitted


@one_thread
def mixture_of(region: Region, *, measured: bool = False) -> Mixture:
    """With ``measured``, the terms hold the simulation's own moments, which need no calibration."""
    components = {name: _component(region, name, measured) for name in region.names}
    variations = Variations(region)
    if variations.keys:
        components = _deformed(region, components, variations, measured)
    doubts = {name: region.span.functions.combine(rows) for name, rows in variations.doubts.items()}
    return Mixture(components, region.has_yields, tuple(variations.pruned), doubts)


def _component(region: Region, name: str, measured: bool) -> Component:
    """Exact variations get terms of their own: one stack that goes with ν, and one with ν²."""
    parts = [region.terms_of(name, measured=measured)]
    exact = [shift for shift in region.shifts if shift.component == name and not is_fitted(region, shift)]
    for shift in exact:
        up, centre, down = (
            folding.terms_of(name, region.true.terms, region.n_angles, measured)
            for folding in (shift.up, region.folding, shift.down)
        )
        parts += [(up - down).scale(0.5), (up + down).scale(0.5) - centre]
    terms, rates = Series.stack(parts), None
    if name == SIGNAL and region.has_yields:
        rates = _reference_rate(region, name, measured) * region.true.terms.integrate()
    weights = region.true.weights if name == SIGNAL else constant
    return Component(terms, terms.integrate(*region.box), weights, tuple(shift.key for shift in exact), rates)


def _reference_rate(region: Region, name: str, measured: bool) -> float:
    reference = region.reference()[None] if name == SIGNAL else None
    return float(region.terms_of(name, reference, measured).integrate(*region.box)[0])


def _deformed(
    region: Region, components: Mapping[str, Component], variations: Variations, measured: bool
) -> dict[str, Component]:
    """The components over the terms of the whole region, since a variation of one mixes in those of the others."""
    stacks = [component.terms for component in components.values()]
    starts = dict(zip(components, np.cumsum([0, *map(len, stacks)]), strict=False))
    terms = Series.stack(stacks + [region.span.functions] * measured)
    unit, integrals = np.eye(len(terms)), terms.integrate(*region.box)
    if measured:  # the moments are not those of the fitted terms, so the changes cannot be sums of them
        to_weights = unit[:, -len(region.span.functions) :]
    else:
        lengths = {name: len(region.true.terms) if name == SIGNAL else 1 for name in region.present}
        nominal = np.concatenate([starts[name] + np.arange(length) for name, length in lengths.items()])
        to_weights = unit[:, nominal] @ region.span.whitening
    deformed = {}
    for name, component in components.items():
        matrices = None
        if name in variations.sums:
            sums = variations.sums[name].reshape(-1, *variations.sums[name].shape[2:])
            sums = region.in_true_functions(region.true.terms) @ sums if name == SIGNAL else sums
            matrices = _reference_rate(region, name, measured) * np.einsum("ja,ska->jks", to_weights, sums)
        placement = unit[:, starts[name] : starts[name] + len(component.terms)]
        deformation = Deformation(variations.keys, placement, variations.rates[name].ravel(), matrices)
        deformed[name] = replace(component, terms=terms, integrals=integrals, deformation=deformation)
    return deformed


def constant(values: Mapping[str, Value], xp: ArrayLibrary) -> Value:
    """The weight of a single term."""
    return xp.stack([np.float64(1)])
