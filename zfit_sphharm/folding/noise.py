"""How the limited size of the simulation moves the integral of a function over a folded density, to first order.

A change δp of a component moves ∫ g p by a sum over its simulated events, whose covariance each model can give.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from .._threads import one_thread
from .._typing import Box, FloatArray
from ..detector.interface import Stage
from ..detector.shape import Shape
from ..detector.transfer import Transfer
from ..harmonics.basis import Basis, harmonic_basis
from ..harmonics.quadrature import box_rule
from ..harmonics.series import Series
from ..positive.sample import within
from ..positive.solver import event_gram
from .folding import Folding
from .mixture import Mixture
from .names import SIGNAL
from .region import Region

_STEP = 1e-3
#: The order to which functions are expanded for a background, by the number of angles.
_BACKGROUND_ORDER = {1: 12, 2: 12, 3: 6, 4: 4}


@dataclass(frozen=True, eq=False)
class Integrands:
    """Functions g, shape (quantities, nodes), at the nodes of a quadrature rule over a region's norm range."""

    values: FloatArray
    nodes: FloatArray
    node_weights: FloatArray


class Tally:
    """The covariance of some sums Σ_c n_c ∫ g p_c over components c. Uses of one simulation add coherently.

    With ḡ the mean of g over a component, n ∫ g p changes by n ∫ (g − ḡ) δp through the shape and by ḡ δn through the
    number of events.
    """

    def __init__(self, n_quantities: int) -> None:
        self._n_quantities = n_quantities
        self._functions: dict[tuple[Transfer | Shape, int], Series] = {}
        self._changes: dict[Stage | Series, FloatArray] = {}

    def add(
        self, region: Region, mixture: Mixture, inputs: Mapping[str, float], amounts: Mapping[str, float], g: Integrands
    ) -> None:
        """Add the components in ``amounts``, which holds each n_c."""
        if region.carries_noise:
            return
        for name, amount in amounts.items():
            if (doubts := mixture.doubts.get(name)) is not None:
                changes = amount * (doubts(g.nodes) * g.node_weights) @ g.values.T
                self._changes[doubts] = self._changes.get(doubts, 0.0) + changes
            if name == SIGNAL:
                self._add_signal(region, region.true.series(inputs), amount, g)
                continue
            model = region.folding.backgrounds[name]
            shape, basis = (
                model.observed(region.n_angles),
                harmonic_basis(region.n_angles, _BACKGROUND_ORDER[region.n_angles]),
            )
            centred, means, inside = _expand(g, shape, basis, region.box)
            function = centred.coeffs + (name in region.predicted) * np.outer(means, inside.coeffs)
            self._add_function(model, Series(basis, amount * function / shape.integrate(*region.box)))

    def _add_signal(self, region: Region, true: Series, amount: float, g: Integrands) -> None:
        """With a yield, n is proportional to the rate of the true density over that of the reference.

        A predicted yield is itself proportional to the rate of the reference.
        """
        folding, n_angles, box = region.folding, region.n_angles, region.box
        signal = folding.fold(true[None], n_angles)[0]

        def reference_rate(of: Folding) -> float:
            return float(of.fold(region.reference()[None], n_angles)[0].integrate(*box))

        if (response := folding.response) is not None:
            centred, means, inside = _expand(g, signal, response.view(n_angles).moments.basis, box)
            per_rate = response.in_true_basis(true) / signal.integrate(*box)
            function = centred.coeffs[:, None] * per_rate[:, None]
            if region.has_yields:
                if SIGNAL not in region.predicted:
                    per_rate = per_rate - response.in_true_basis(region.reference()) / reference_rate(folding)
                function += np.multiply.outer(means, np.outer(per_rate, inside.coeffs))
            self._add_function(response, Series(centred.basis, amount * function))

        for stage in folding.stages:
            moments = signal.basis.moments(g.nodes, g.values * g.node_weights)
            integrals, sums = signal.basis.integrals(*box), []
            for moved in (folding, *(folding.with_stage(stage, copy) for copy in stage.fluctuated(_STEP))):
                coeffs = moved.fold(true[None], n_angles).coeffs[0]
                sums.append(moments @ coeffs / (reference_rate(moved) if region.has_yields else integrals @ coeffs))
            unit = amount * reference_rate(folding) / signal.integrate(*box) if region.has_yields else amount
            self._changes[stage] = self._changes.get(stage, 0.0) + unit * (np.array(sums)[1:] - sums[0]) / _STEP

    def _add_function(self, model: Transfer | Shape, function: Series) -> None:
        key = model, function.n_angles
        self._functions[key] = self._functions[key] + function if key in self._functions else function

    def covariance(self) -> FloatArray:
        parts = [model.covariance_of(function) for (model, _), function in self._functions.items()]
        parts += [changes.T @ changes for changes in self._changes.values()]
        return sum(parts, np.zeros((self._n_quantities,) * 2))


@one_thread
def covariances_of_scores(region: Region, mixture: Mixture, inputs: Mapping[str, float]) -> dict[str, FloatArray]:
    """For each component, the covariance of the sums of the region's scores per event of it."""
    span, covariances = region.span, {}
    for name in region.present:
        tally = Tally(len(span.scores))
        tally.add(region, mixture, inputs, {name: 1.0}, Integrands(span.values, span.nodes, span.node_weights))
        covariances[name] = tally.covariance()
    return covariances


def _expand(g: Integrands, density: Series, basis: Basis, box: Box) -> tuple[Series, FloatArray, Series]:
    """g − ḡ, then ḡ, then the function one; as the series that are closest where the density's events are.

    Both functions are zero outside the box.
    """
    weights = g.node_weights * np.maximum(density(g.nodes), 0)
    means = g.values @ weights / weights.sum()
    sums = basis.moments(g.nodes, np.vstack([g.values - means[:, None], np.ones(len(weights))]) * weights)
    gram = event_gram(basis, g.nodes, weights)
    if np.prod(box[1] - box[0]) < basis.volume * (1 - 1e-9):
        everywhere, rule = box_rule(basis.axes, basis.lower, basis.upper, [2 * d + 12 for d in basis.degrees])
        outside = ~within(box, everywhere)[1]
        gram += event_gram(basis, everywhere, outside * rule * np.maximum(density(everywhere), 0))
    ridge = 1e-6 * np.trace(gram) / basis.size * np.eye(basis.size)
    series = Series(basis, np.linalg.solve(gram + ridge, sums.T).T)
    return series[:-1], means, series[-1]
