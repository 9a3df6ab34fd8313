"""How the limited size of the simulation moves a result, to first order.

A change δp of the model moves the expected score of a fit by N ∫ s δp. That is a sum over the simulated events, whose
covariance each detector model can give.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._threads import one_thread
from .._typing import FloatArray
from ..folding.names import SIGNAL_FRACTION
from ..harmonics.basis import Basis, harmonic_basis
from ..harmonics.quadrature import box_rule
from ..harmonics.series import Series
from ..likelihood.channel import channels_of
from ..likelihood.models import SeriesLeaf
from ..pdf.folded import DetectorFoldedPDF
from ..positive.solver import event_gram
from .bridge import Snapshot
from .foreign import ForeignLeaf

_STEP = 1e-3
#: The order to which functions are expanded for a background, by the number of angles.
_BACKGROUND_ORDER = {1: 12, 2: 12, 3: 5}


class Tally:
    """The covariance of some sums Σ_nodes measure · g · p over folded PDFs p. Uses of one simulation add coherently."""

    def __init__(self, n_quantities: int) -> None:
        self._n_quantities = n_quantities
        self._functions: dict[tuple[Any, int], Series] = {}
        self._changes: dict[Any, FloatArray] = {}

    def add(
        self, pdf: DetectorFoldedPDF, inputs: Mapping[str, float], nodes: FloatArray, measure: FloatArray, g: FloatArray
    ) -> None:
        """``measure`` (nodes,) is proportional to a quadrature rule over the norm range; g is (quantities, nodes)."""
        detector, mixture, n_angles = pdf._detector, pdf._mixture, pdf.n_obs
        fraction, box = inputs.get(SIGNAL_FRACTION, 1.0), pdf._box(pdf.norm)
        scale = measure.sum() / np.prod(box[1] - box[0])
        true = pdf._source._true_density.series(inputs)[None]
        signal = detector.fold(true, n_angles)[0]
        if (response := detector.response) is not None:
            function = _expand(g, nodes, measure / scale, signal, response._view(n_angles).moments.basis, box)
            factors = scale * fraction * response._in_true_basis(true)[0] / signal.integrate(*box)
            self._add_function(response, Series(function.basis, function.coeffs[:, None] * factors[:, None]))
        if detector.background is not None and mixture.background is not None:
            shape, basis = mixture.background.shape(inputs), harmonic_basis(n_angles, _BACKGROUND_ORDER[n_angles])
            function = _expand(g, nodes, measure / scale, shape, basis, box)
            self._add_function(detector.background, function.scale(scale * (1 - fraction) / shape.integrate(*box)))
        for model in (detector.efficiency, detector.resolution):
            if model is not None:
                moments, integrals = signal.basis.moments(nodes, g * measure), signal.basis.integrals(*box)
                folded = [detector.with_model(copy).fold(true, n_angles).coeffs[0] for copy in model._fluctuated(_STEP)]
                means = np.array([moments @ coeffs / (integrals @ coeffs) for coeffs in [signal.coeffs, *folded]])
                self._changes[model] = self._changes.get(model, 0.0) + fraction * (means[1:] - means[0]) / _STEP

    def _add_function(self, model: Any, function: Series) -> None:
        key = model, function.n_angles
        self._functions[key] = self._functions[key] + function if key in self._functions else function

    def covariance(self) -> FloatArray:
        parts = [model._covariance_of(function) for (model, _), function in self._functions.items()]
        parts += [changes.T @ changes for changes in self._changes.values()]
        return sum(parts, np.zeros((self._n_quantities,) * 2))


def _expand(
    g: FloatArray, nodes: FloatArray, weights: FloatArray, density: Series, basis: Basis, box: tuple[FloatArray, ...]
) -> Series:
    """g less its mean, and zero outside the box, as the series that is closest where the density's events are."""
    weights = weights * np.maximum(density(nodes), 0)
    sums = basis.moments(nodes, (g - (g @ weights / weights.sum())[:, None]) * weights)
    gram = event_gram(basis, nodes, weights)
    everywhere, rule = box_rule(basis.axes, basis.lower, basis.upper, [2 * d + 12 for d in basis.degrees])
    if np.prod(box[1] - box[0]) < basis.volume * (1 - 1e-9):
        relative = everywhere - box[0]
        relative[:, -1] %= 2 * np.pi if len(basis.axes) > 1 else np.inf
        outside = ((relative < 0) | (relative > box[1] - box[0])).any(axis=1)
        gram += event_gram(basis, everywhere, outside * rule * np.maximum(density(everywhere), 0))
    ridge = 1e-6 * np.trace(gram) / basis.size * np.eye(basis.size)
    return Series(basis, np.linalg.solve(gram + ridge, sums.T).T)


@one_thread
def score_covariance(snapshot: Snapshot, values: FloatArray, free: Sequence[int]) -> FloatArray:
    """The covariance of the likelihood's gradient over repeated simulations."""
    tally, translator = Tally(len(free)), snapshot.translator
    for channel in channels_of(snapshot.problem):
        model, leaves = channel.model, list(channel.model.leaves())
        for leaf in leaves:
            if isinstance(leaf, ForeignLeaf) and any(isinstance(pdf, DetectorFoldedPDF) for pdf in leaf.components()):
                raise ValueError(
                    f"The simulation's uncertainty cannot be followed through {leaf.name}. It can through sums with "
                    "normalised fractions, and through products of PDFs with different axes."
                )
        pdfs = {leaf: translator.pdfs[leaf] for leaf in leaves if isinstance(leaf, SeriesLeaf)}
        if not (folded := {leaf: pdf for leaf, pdf in pdfs.items() if isinstance(pdf, DetectorFoldedPDF)}):
            continue
        grid, asimov = model.grid(values), channel.expected(values)
        scores = asimov.scores(values, free)
        densities = {leaf: leaf.weights(list(values)) @ grid.columns_of(leaf) for leaf in leaves}
        for leaf, pdf in folded.items():
            # The model is linear in each leaf, so this difference is what multiplies the leaf.
            factor = model.mix(values, densities | {leaf: 1.0}) - model.mix(values, densities | {leaf: 0.0})
            measure, index = asimov.size * grid.weights * factor, grid.index_of(leaf)
            total, *sums = (np.bincount(index, row).astype(float) for row in (measure, *(scores * measure)))
            if total.any():
                tally.add(pdf, translator.inputs_of(pdf, values), grid.nodes_of(leaf), total, np.array(sums) / total)
    return tally.covariance()
