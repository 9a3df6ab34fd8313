"""The moments of one region: those of its data, those that its models predict, and the true ones behind them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .._typing import ArrayLibrary, FloatArray, Value
from ..harmonics.basis import Basis, harmonic_basis
from ..harmonics.density import LinearDensity, LinearForm
from ..harmonics.products import weighted_gram
from ..harmonics.series import Series
from .assembly import mixture_of
from .mixture import Mixture, Yield
from .names import SIGNAL
from .region import Region

DEFAULT_ORDER = {1: 4, 2: 4, 3: 3, 4: 2}


@dataclass(frozen=True, eq=False)
class Moments:
    """The means of a basis' functions except the constant, and after them the number of events if that is fitted.

    As a formula it gives their prediction.

    Attributes
    ----------
    observed, covariance
        Those of the data.
    true
        The density before any detector.
    region, mixture
        For a folded density: its region, and the mixture of the simulation's own moments.
    """

    basis: Basis
    observed: FloatArray
    covariance: FloatArray
    true: LinearDensity
    means: LinearForm
    count: Yield | None = None
    region: Region | None = None
    mixture: Mixture | None = None

    @classmethod
    def measure(
        cls,
        model: Region | LinearDensity,
        points: FloatArray,
        weights: tuple[FloatArray, FloatArray],
        l_max: int | None,
        is_extended: bool,
    ) -> Moments:
        """``weights`` are those of the events, and their variances."""
        region, true = (model, model.true) if isinstance(model, Region) else (None, model)
        basis = _choose_basis(region, true, points.shape[1], l_max)
        if len(points) < 5 * basis.size:
            raise ValueError(f"{basis.size} moments need {5 * basis.size} events, got {len(points)}.")
        mixture = None if region is None else mixture_of(region, measured=True)
        density = true if mixture is None else mixture.density()
        count = Yield(mixture.components) if mixture is not None and mixture.has_yields and is_extended else None
        observed, covariance = sample_moments(basis, points, *weights)
        kept = slice(None, -1 if count is None else None)
        means = LinearForm(density.weights, density.terms.project(basis).coeffs.T)
        return cls(basis, observed[kept], covariance[kept, kept], true, means, count, region, mixture)

    def __call__(self, values: Mapping[str, Value], xp: ArrayLibrary) -> Value:
        moments, unit = self.means(values, xp), np.eye(self.basis.size)
        means = xp.tensordot(unit[1:], moments, 1) / xp.tensordot(np.sqrt(self.basis.volume) * unit[0], moments, 1)
        return means if self.count is None else xp.concatenate([means, xp.stack([self.count(values, xp)])])

    def slopes(self, values: Mapping[str, float], nodes: FloatArray) -> FloatArray:
        """The functions g, shape (moments, nodes), with which a change δp of the density moves them by ∫ g δp."""
        predicted, n_means = self(values, np), self.basis.size - 1
        centred = self.basis.values(nodes)[1:] - predicted[:n_means, None]
        return np.vstack([centred, np.outer(predicted[n_means:], np.ones(len(nodes)))])


@dataclass(frozen=True, eq=False)
class Widths:
    """The formula for the errors of a region's moments, over those at the shares for which their covariance was taken.

    A component's simulation adds to the variance of the means with the square of its share. A fit that ignored this
    would shun the components with the noisiest simulation, since fewer of their events bring less noise into the χ².

    Attributes
    ----------
    noise
        For each component at a share of one, its part of the means' variance, averaged over independent directions.
    rest
        The part of the data.
    """

    moments: Moments
    noise: Mapping[str, float]
    rest: float = 1.0

    def __call__(self, values: Mapping[str, Value], xp: ArrayLibrary) -> Value:
        is_mean = 1.0 * (np.arange(len(self.moments.observed)) < self.moments.basis.size - 1)
        shares = {} if self.moments.mixture is None else self.moments.mixture.shares(values, xp)
        width = xp.sqrt(self.rest + sum(self.noise[name] * share * share for name, share in shares.items()))
        return xp.tensordot(np.column_stack([is_mean, 1 - is_mean]), xp.stack([width, 1.0]), 1)


def sample_moments(
    basis: Basis, points: FloatArray, weights: FloatArray, variances: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The weighted means of all functions but the constant, then the sum of the weights; and their covariance."""
    total, shares = weights.sum(), weights / weights.sum()
    means = basis.moments(points, shares)
    # Each event moves a mean by its share of Y − mean, and the sum by its share of the total: both are linear in Y.
    one = np.sqrt(basis.volume) * np.eye(basis.size)[0]
    influence = np.vstack([np.eye(basis.size)[1:] - np.outer(means[1:], one), total * one])
    return np.append(means[1:], total), influence @ weighted_gram(basis, points, variances / total**2) @ influence.T


def _choose_basis(region: Region | None, true: LinearDensity, n_angles: int, l_max: int | None) -> Basis:
    response = None if region is None else region.folding.response
    order = None if response is None else response.view(n_angles).order
    highest = np.inf if order is None else order.l_max
    if l_max is None:
        l_max = int(min(max(DEFAULT_ORDER[n_angles], *true.terms.basis.polar_degrees), highest))
    if not 1 <= l_max <= highest:
        raise ValueError(f"l_max must be at least 1 and at most the response's order, {highest}, got {l_max}.")
    return harmonic_basis(n_angles, l_max)


def unfold(
    regions: Sequence[Moments], inputs: Sequence[Mapping[str, float]], covariance: FloatArray
) -> tuple[Series, FloatArray]:
    """The normalised true density that fits the means of all regions best, and the covariance of its coefficients.

    A region's means are f (R c)/(r·c) + b for true coefficients c, with its signal's share f, the moments R and the
    rates r of the true functions, and its backgrounds' part b. That is nearly linear, so Gauss-Newton steps solve it.
    """
    true = _present_truth(regions, inputs)
    basis, coeffs = true.basis, true.coeffs / true.integrate()
    is_mean = np.concatenate([np.arange(len(region.observed)) < region.basis.size - 1 for region in regions])
    whitening = np.linalg.inv(np.linalg.cholesky(covariance[np.ix_(is_mean, is_mean)]))
    observed = np.concatenate([region.observed for region in regions])[is_mean]
    maps = [_linear_map(region, values, basis) for region, values in zip(regions, inputs, strict=True)]
    for _ in range(50):
        signals = [moments @ coeffs / (rates @ coeffs) for moments, rates, _ in maps]
        predicted = np.concatenate([signal + others for signal, (_, _, others) in zip(signals, maps, strict=True)])
        slopes = [(m - np.outer(signal, r)) / (r @ coeffs) for signal, (m, r, _) in zip(signals, maps, strict=True)]
        design = whitening @ np.vstack(slopes)[:, 1:]
        if np.linalg.matrix_rank(design, rtol=1e-9) < basis.size - 1:
            raise ValueError(
                f"The {len(observed)} moments must determine all {basis.size - 1} true coefficients, but do not. "
                "Raise l_max, or observe more angles."
            )
        solution = np.vstack([np.zeros(len(observed)), np.linalg.pinv(design)])
        step = solution @ whitening @ (observed - predicted)
        coeffs = coeffs + step
        if np.linalg.norm(design @ step[1:]) < 1e-8:
            return Series(basis, coeffs), solution @ solution.T
    raise ValueError("The moments determine the true coefficients too poorly to unfold them. Observe more angles.")


def _present_truth(regions: Sequence[Moments], inputs: Sequence[Mapping[str, float]]) -> Series:
    """The true density that the regions share, in as many angles as their detectors depend on."""
    n_angles, truths = 1, []
    for moments, values in zip(regions, inputs, strict=True):
        if moments.region is None or SIGNAL in moments.region.present:
            truths.append(moments.true.series(values))
            n_angles = max(
                n_angles, len(moments.basis.axes), 1 if moments.region is None else moments.region.folding.n_true
            )
    if not truths:
        raise ValueError("Unfolding needs a region with signal, got none.")
    first, *others = (truth.in_angles(n_angles).scale(1 / truth.integrate()) for truth in truths)
    if any(abs((first - other).coeffs).max() > 1e-9 for other in others):
        raise ValueError("Unfolding needs the same true density in all regions. Make a loss for each that differs.")
    return first


def _linear_map(moments: Moments, values: Mapping[str, float], basis: Basis) -> tuple[FloatArray, ...]:
    """f R, r and b of one region."""
    functions, n_angles = Series(basis, np.eye(basis.size)), len(moments.basis.axes)
    if moments.region is None or moments.mixture is None:
        return functions.marginal(n_angles).project(moments.basis).coeffs[:, 1:].T, functions.integrate(), np.zeros(1)
    folding, shares = moments.region.folding, moments.mixture.shares(values)
    folded = folding.fold(functions, n_angles, measured=True)
    others = sum(
        (
            shares[name] * shape.measured(n_angles).project(moments.basis).coeffs[1:]
            for name, shape in folding.backgrounds.items()
        ),
        np.zeros(1),
    )
    return shares.get(SIGNAL, 0.0) * folded.project(moments.basis).coeffs[:, 1:].T, folded.integrate(), others
