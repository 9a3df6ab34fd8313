"""The fit of measured moments by generalised least squares, as ATLAS did it (arXiv:1707.05393)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import zfit
from scipy import stats

from .._checks import as_weights
from .._threads import one_thread
from .._typing import FloatArray
from ..detector.migration import MigrationModel
from ..folding.mixture import Mixture
from ..folding.names import SIGNAL_FRACTION
from ..harmonics.basis import Basis, Label, harmonic_basis
from ..harmonics.coefficients import sort_covariance, to_mapping
from ..harmonics.density import LinearDensity, LinearForm
from ..harmonics.products import weighted_gram
from ..harmonics.series import Series
from ..likelihood.problem import GaussianPenalty, Part
from ..pdf.folded import DetectorFoldedPDF
from ..pdf.linear import LinearPDF, ProjectedPDF
from ..positive.order import check_order
from .bridge import Bridge, Translator, events_of, snapshot_of
from .loss import NumPyLoss
from .simulation import Tally

DEFAULT_ORDER = {1: 4, 2: 4, 3: 3}


@dataclass(frozen=True)
class GoodnessOfFit:
    """A χ² with its degrees of freedom."""

    chi2: float
    ndof: int

    @property
    def p_value(self) -> float:
        return float(stats.chi2.sf(self.chi2, self.ndof)) if self.ndof > 0 else 1.0

    def __str__(self) -> str:
        return f"chi2/ndof = {self.chi2:.1f}/{self.ndof}, p = {self.p_value:.3g}"


def sample_moments(basis: Basis, points: FloatArray, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The weighted means of all functions but the constant, and their covariance."""
    shares = weights / weights.sum()
    means, squared = basis.moments(points, np.stack([shares, shares**2]))
    cross = np.outer(means, squared)
    covariance = weighted_gram(basis, points, shares**2) - cross - cross.T + shares @ shares * np.outer(means, means)
    return means[1:], covariance[1:, 1:]


class MomentsLoss(NumPyLoss):
    """χ²/2 between the data's moments and those that the model predicts.

    With a response, the prediction is the simulation's own moments and holds no fitted shape. So this fit is unbiased
    at any order, and it is the cross-check for the likelihood. Its errors are a few per cent larger.

    The covariance includes the simulation's, taken at the parameters' values when the loss is made. So ``hesse``
    gives the total error, and `uncertainties` splits it. A yield is ignored.

    Parameters
    ----------
    model
        One PDF of this package, over all directions.
    data
        A ``zfit.Data``, or anything that `angular_data` takes.
    l_max
        The order of the moments: by default 3 for three angles, else 4.
    constraints
        zfit constraints.
    fit_range, options
        Passed by zfit.
    """

    is_extended = False
    is_weighted = False  # the weights are in the covariance already

    def __init__(
        self,
        model: Any,
        data: Any,
        fit_range: None = None,
        constraints: Any = None,
        options: Any = None,
        *,
        l_max: int | None = None,
    ) -> None:
        options = dict(options or {}) | ({} if l_max is None else {"l_max": check_order(l_max)})
        super().__init__(model, data, fit_range, constraints, options)
        pdf = self.model[0]
        if len(self.model) > 1 or not isinstance(pdf, LinearPDF) or isinstance(pdf, ProjectedPDF):
            raise TypeError(
                f"model must be a single PDF of this package, got {[type(m).__name__ for m in self.model]}."
            )
        if isinstance(self.data[0], zfit.data.SamplerData):
            raise TypeError("A MomentsLoss cannot follow a sampler. Make a new loss for each sample.")
        lower, upper = pdf._box(pdf.norm)
        if not np.isclose(np.prod(upper - lower), pdf._density.terms.basis.volume, rtol=1e-6):
            raise ValueError(f"Moments need the full range of the angles, got {lower} to {upper}.")
        self._basis = _choose_basis(pdf, options.get("l_max"))
        points, weights = events_of(self.data[0])
        if len(points) < 5 * self._basis.size:
            raise ValueError(f"{self._basis.size} moments need {5 * self._basis.size} events, got {len(points)}.")
        self._measure(pdf, points, as_weights(weights, len(points)))

    @one_thread
    def _measure(self, pdf: LinearPDF, points: FloatArray, weights: FloatArray) -> None:
        self._moments, covariance = sample_moments(self._basis, points, weights)
        self._measured, tally = pdf._density, Tally(len(self._moments))
        if isinstance(pdf, DetectorFoldedPDF):
            box = pdf._box(pdf.norm)
            mixture = Mixture.fold(pdf._source._true_density, pdf._detector, pdf._shifts, *box, measured=True)
            self._measured = mixture.density()
            grid = Translator().model(pdf).grid(np.empty(0))
            tally.add(pdf, pdf._values(), grid.nodes, grid.weights, self._basis.values(grid.nodes)[1:])
        self._from_simulation = tally.covariance()
        self._covariance = covariance + self._from_simulation

    @cached_property
    def _bridge(self) -> Bridge:
        translator = Translator()
        predicted = translator.formula_of(self.model[0], PredictedMoments(self._measured, self._basis))
        parts: list[Part] = [GaussianPenalty(predicted, self._moments, self._covariance, is_normalised=False)]
        parts += map(translator.penalty, self.constraints)
        return Bridge(translator, parts, [], self.get_params(floating=None))

    def _get_params(self, floating: Any, is_yield: Any, extract_independent: Any, *, autograd: Any = None) -> Any:
        return super()._get_params(floating, False, extract_independent, autograd=autograd)

    def goodness_of_fit(self, result: Any = None) -> GoodnessOfFit:
        """χ², ``ndof`` and ``p_value`` at a fit result, or at the present values. Gaussian constraints count."""
        snapshot = snapshot_of(self)
        penalties = [part for part in snapshot.problem.parts if isinstance(part, GaussianPenalty)]
        pulls = np.concatenate([penalty.pulls(list(snapshot.at(result))) for penalty in penalties])
        return GoodnessOfFit(float(pulls @ pulls), len(pulls) - len(snapshot.free if result is None else result.params))

    @one_thread
    def unfold(self) -> tuple[dict[Label, float], FloatArray]:
        """The real coefficients of the true density, and their covariance, with no model of the decay.

        They reach the order of the true PDF. The signal fraction is held at its present value, and the detector at its
        nominal one.
        """
        pdf = self.model[0]
        basis, folded, background, fraction = _unfolding_problem(pdf)
        # With the true coefficients scaled to an accepted rate of one, the moments are linear in them.
        response, rates = folded.project(self._basis).coeffs[:, 1:].T, folded.integrate()
        whitening = np.linalg.inv(np.linalg.cholesky(self._covariance))
        start, loose = rates / (rates @ rates), np.linalg.svd(rates[None])[2][1:].T
        others = 0.0 if background is None else (1 - fraction) * background.project(self._basis).coeffs[1:]
        design = fraction * whitening @ response @ loose
        if np.linalg.matrix_rank(design, rtol=1e-9) < basis.size - 1:
            raise ValueError(
                f"The {len(self._moments)} moments must determine all {basis.size - 1} true coefficients, but do not. "
                "Raise l_max, or observe more angles."
            )
        solution = loose @ np.linalg.pinv(design)
        scaled = start + solution @ whitening @ (self._moments - others - fraction * response @ start)
        norm = scaled[0] * np.sqrt(basis.volume)
        slopes = (np.eye(basis.size) - np.outer(scaled / scaled[0], np.eye(basis.size)[0])) @ solution / norm
        return to_mapping(Series(basis, scaled / norm)), sort_covariance(basis, slopes @ slopes.T)


class PredictedMoments:
    """The formula for the means of a basis' functions, except the constant, under a density over all directions."""

    def __init__(self, density: LinearDensity, basis: Basis) -> None:
        self.form = LinearForm(density.weights, density.terms.project(basis).coeffs.T)
        self.unit = np.sqrt(basis.volume) * np.eye(basis.size)[0]
        self.rest = np.eye(basis.size)[1:]

    def __call__(self, values: Any, xp: Any) -> Any:
        moments = self.form(values, xp)
        return xp.tensordot(self.rest, moments, 1) / xp.tensordot(self.unit, moments, 1)


def _choose_basis(pdf: LinearPDF, l_max: int | None) -> Basis:
    response = pdf._detector.response if isinstance(pdf, DetectorFoldedPDF) else None
    view = None if response is None else response._view(pdf.n_obs)
    highest = np.inf if view is None or view.order is None else view.order.l_max
    if l_max is None:
        true = pdf._source if isinstance(pdf, DetectorFoldedPDF) else pdf
        l_max = int(min(max(DEFAULT_ORDER[pdf.n_obs], *true._density.terms.basis.polar_degrees), highest))
    if not 1 <= l_max <= highest:
        raise ValueError(f"l_max must be at least 1 and at most the response's order, {highest}, got {l_max}.")
    return harmonic_basis(pdf.n_obs, l_max)


def _unfolding_problem(pdf: LinearPDF) -> tuple[Basis, Series, Series | None, float]:
    """The true basis, the moments of each of its functions, the background's, and the signal fraction."""
    if not isinstance(pdf, DetectorFoldedPDF):
        basis = pdf._density.terms.basis
        return basis, Series(basis, np.eye(basis.size)), None, 1.0
    detector, true = pdf._detector, pdf._source._true_density.terms
    needed = [pdf.n_obs, 2 if isinstance(detector.resolution, MigrationModel) else 1]
    needed += [] if detector.efficiency is None else [detector.efficiency.n_angles]
    needed += [] if detector.response is None else [detector.response._reference.n_angles]
    basis = true.marginal(max(needed)).basis
    folded = detector.measured(Series(basis, np.eye(basis.size)), pdf.n_obs)
    background = None if detector.background is None else detector.background_term(pdf.n_obs, measured=True)
    return basis, folded, background, pdf._values().get(SIGNAL_FRACTION, 1.0)
