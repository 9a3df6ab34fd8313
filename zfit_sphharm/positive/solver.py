"""The one solver behind every positive fit: maximum likelihood over sums of squares.

It maximises Σ w ln p(x) over series p = b·Y that are sums of squares. The gradient −Σ w Y/p and the Hessian
Σ w Y Yᵀ/p² are the sums S₁ and S₂ of the paper's appendix, taken in the linear coefficients b. In those the problem is
convex, so it has one optimum. The Newton step is that of a primal-dual interior-point method (Mehrotra's
predictor and corrector in the HKM direction), shortened so that the series stays positive.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .._threads import one_thread
from .._typing import FloatArray
from .._warnings import ReliabilityWarning
from ..harmonics.basis import MAX_DEGREE, Basis, product_basis
from ..harmonics.products import product_matrix, weighted_gram
from ..harmonics.series import Series
from .cone import Cone, Step, cholesky
from .sample import Sample
from .squares import Squares, squares_of

_MAX_ITERATIONS = 150
#: How far ln L may stay below its maximum. The series ends that far inside the positive ones, so it never vanishes.
_GAP = 0.02
#: The coarse samples stand in for the full ones while ln L may still be this far from its maximum.
_COARSE_GAP = 30.0


@dataclass(frozen=True)
class Outcome:
    """Events whose probability is ``offset + sign * series``, which the fit keeps positive everywhere."""

    sample: Sample
    sign: float = 1.0
    offset: float = 0.0

    def lost_score(self, series: Series) -> FloatArray:
        one = series.basis.integrals(series.basis.lower, series.basis.upper)
        return self.sign * self.sample.lost_score(Series(series.basis, self.offset * one + self.sign * series.coeffs))


@dataclass(frozen=True, eq=False)
class Solution:
    """The fitted series, and what its uncertainty follows from."""

    series: Series
    log_likelihood: float
    n_parameters: int
    outcomes: Sequence[Outcome]
    #: Akaike's information criterion in units of effective events, with the pull's cost included.
    aic: float
    #: The Hessian of −ln L, with the stiffness of the positivity conditions.
    stiffness: FloatArray
    #: The gradient of ln L that the linear conditions hold back.
    force: FloatArray
    #: The change of the coefficients per change of the gradient of ln L.
    sensitivity: FloatArray
    #: The sample of each outcome, merged or not, that the Hessian was summed over.
    samples: Sequence[Sample]

    def covariance(self) -> FloatArray:
        """The sandwich covariance of the coefficients, which is right for any weights."""
        basis, spread = self.series.basis, np.zeros_like(self.sensitivity)
        for outcome, sample in zip(self.outcomes, self.samples, strict=True):
            probability = outcome.offset + outcome.sign * self.series(sample.angles)
            spread += event_gram(basis, sample.angles, sample.variances / probability**2)
        covariance = self.sensitivity @ spread @ self.sensitivity
        return (covariance + covariance.T) / 2


def event_gram(basis: Basis, angles: FloatArray, weights: FloatArray) -> FloatArray:
    """Σ w Y Yᵀ over events. For a large basis, the moments of twice the order and Gaunt's theorem are cheaper."""
    is_large = basis.family in ("m", "tensor", "pair", "wigner") and basis.size > 100 and len(angles) > 3000
    if is_large and 2 * max(basis.degrees) <= MAX_DEGREE and basis.on_grid(angles) is None:
        double = product_basis(basis, basis)
        return product_matrix(basis, Series(double, double.moments(angles, weights)))
    return weighted_gram(basis, angles, weights)


class _Likelihood:
    """The probability of each event under the current coefficients, and the derivatives of −ln L."""

    def __init__(self, outcomes: Sequence[Outcome], series: Series, unit: float, coarse: bool) -> None:
        self.outcomes, self.basis, self.unit = outcomes, series.basis, unit
        self.samples = [outcome.sample.coarse if coarse else outcome.sample for outcome in outcomes]
        self.values = [o.offset + change for o, change in zip(outcomes, self.changes(series.coeffs), strict=True)]

    def changes(self, step: FloatArray) -> list[FloatArray]:
        return [o.sign * self.basis.evaluate(step, s.angles) for o, s in zip(self.outcomes, self.samples, strict=True)]

    def log(self) -> float:
        return float(sum(s.weights @ np.log(p) for s, p in zip(self.samples, self.values, strict=True)))

    def gradient(self) -> FloatArray:
        parts = zip(self.outcomes, self.samples, self.values, strict=True)
        return -np.sum([o.sign * self.basis.moments(s.angles, s.weights / p) for o, s, p in parts], axis=0) / self.unit

    def hessian(self) -> FloatArray:
        parts = zip(self.samples, self.values, strict=True)
        return np.sum([event_gram(self.basis, s.angles, s.weights / p**2) for s, p in parts], axis=0) / self.unit

    def curvature(self, changes: list[FloatArray]) -> float:
        """The second derivative of −ln L along a step."""
        parts = zip(self.samples, self.values, changes, strict=True)
        return float(sum(s.weights @ (change / p) ** 2 for s, p, change in parts)) / self.unit

    def room(self, changes: list[FloatArray]) -> float:
        """The step length at which some event's probability vanishes."""
        return 1 / max(np.max(-change / p, initial=1e-9) for change, p in zip(changes, self.values, strict=True))

    def move(self, changes: list[FloatArray], length: float) -> None:
        self.values = [p + length * change for p, change in zip(self.values, changes, strict=True)]


def weight_unit(outcomes: Sequence[Outcome]) -> float:
    """Σw²/Σw: the weight that carries the information of one event."""
    return float(sum(o.sample.variances.sum() for o in outcomes) / sum(o.sample.weights.sum() for o in outcomes))


@one_thread
def maximise(
    squares: Squares,
    outcomes: Sequence[Outcome],
    start: FloatArray,
    constraints: FloatArray | None = None,
    pull: tuple[FloatArray, FloatArray] | None = None,
) -> Solution:
    """The series of highest likelihood.

    Parameters
    ----------
    squares
        The set of series to search.
    outcomes
        One sample for a density; the passing and the failing events for an efficiency.
    start
        Any coefficients that give positive probabilities. The result does not depend on them, except that
        ``constraints @ coefficients`` keeps its starting value.
    constraints
        Linear conditions, shape (conditions, size).
    pull
        A matrix A and a vector t: ½ |A·coefficients − t|² per event is subtracted from ln L.
    """
    basis, unit, coeffs = squares.basis, weight_unit(outcomes), start
    held = np.zeros((basis.size, 0)) if constraints is None else linalg.orth(constraints.T, rcond=1e-12)
    rank = len(outcomes) * sum(y.shape[1] for y in squares.roots)
    n_events = sum(outcome.sample.weights.sum() for outcome in outcomes) / unit
    gap = max(_GAP, 1e-6 * n_events)  # below a millionth per event the Newton systems lose their digits
    matrix, target = (np.zeros((0, basis.size)), np.zeros(0)) if pull is None else pull
    spring = n_events * matrix.T @ matrix
    cones = [Cone(squares, o.sign, o.offset, start, max(0.3 * n_events, gap) / rank) for o in outcomes]
    likelihood = coarse = _Likelihood(outcomes, Series(basis, coeffs), unit, coarse=True)
    is_exact = all(outcome.sample.coarse is outcome.sample for outcome in outcomes)
    lost_score, is_settled = np.zeros(basis.size), False

    for _ in range(_MAX_ITERATIONS):
        stiffness = coarse.hessian() + spring + sum(cone.linearise() for cone in cones)
        current_gap = sum(cone.gap() for cone in cones)
        if not is_exact and current_gap < max(_COARSE_GAP, 3 * gap):
            likelihood, is_exact = _Likelihood(outcomes, Series(basis, coeffs), unit, coarse=False), True
        if not is_settled and current_gap < max(_COARSE_GAP, 3 * gap):
            lost_score = np.sum([outcome.lost_score(Series(basis, coeffs)) for outcome in outcomes], axis=0) / unit
            is_settled = current_gap < 20 * gap
        gradient = likelihood.gradient() - lost_score + n_events * (matrix @ coeffs - target) @ matrix
        system = _Newton(cones, coeffs, gradient, stiffness, held)

        _, predicted, room = system.solve(0.0, [None] * len(cones))
        reachable = sum(cone.gap(step, min(room, 1.0)) for cone, step in zip(cones, predicted, strict=True))
        goal = max(current_gap * np.clip((reachable / current_gap) ** 2, 0.05, 1.0), gap)
        step, cone_steps, room = system.solve(goal / rank, predicted if goal > gap else [None] * len(cones))

        views = [likelihood] if likelihood is coarse else [likelihood, coarse]
        changes = [view.changes(step) for view in views]
        if likelihood.curvature(changes[0]) - coarse.curvature(changes[-1]) > 0.7 * step @ stiffness @ step:
            coarse = likelihood  # Merging has lost structure that this step probes, so the step would overshoot.
            continue
        length = min(1.0, 0.95 * room, 0.7 * likelihood.room(changes[0]))
        coeffs = coeffs + length * step
        for view, change in zip(views, changes, strict=True):
            view.move(change, length)
        for cone, cone_step in zip(cones, cone_steps, strict=True):
            cone.move(cone_step, length)
        if is_exact and goal == gap and length == 1 and step @ stiffness @ step < 1e-3:
            break
    else:
        message = f"The fit of order {basis.polar_degrees} has not converged. Choose a lower l_max."
        warnings.warn(message, ReliabilityWarning, stacklevel=2)

    sensitivity = system.inverse_times(np.eye(basis.size)) / unit
    log_likelihood, n_free = likelihood.log(), basis.size - held.shape[1]
    aic = 2 * (n_free - log_likelihood / unit) + n_events * np.sum((matrix @ coeffs - target) ** 2)
    force = sum(cone.sign * cone.dual for cone in cones) @ squares.at_nodes - gradient
    return Solution(
        Series(basis, coeffs),
        log_likelihood,
        n_free,
        outcomes,
        aic,
        unit * stiffness,
        unit * force,
        sensitivity,
        coarse.samples,
    )


class _Newton:
    """One factorised Newton system, solved for several targets of the duality gap."""

    def __init__(
        self, cones: list[Cone], coeffs: FloatArray, gradient: FloatArray, stiffness: FloatArray, held: FloatArray
    ) -> None:
        self.cones, self.coeffs, self.gradient, self.held = cones, coeffs, gradient, held
        # With the projector P off the held directions: P stiffness P, and along those a typical stiffness.
        pushed = stiffness @ held
        typical = np.median(stiffness.diagonal()) * np.eye(held.shape[1])
        half = (pushed - held @ (held.T @ pushed + typical) / 2) @ held.T
        self.factor = (cholesky(stiffness - half - half.T), True)

    def inverse_times(self, forces: FloatArray) -> FloatArray:
        """The change of the coefficients that forces cause, with none along the held directions."""
        change = linalg.cho_solve(self.factor, forces - self.held @ (self.held.T @ forces), check_finite=False)
        return change - self.held @ (self.held.T @ change)

    def solve(self, mu: float, predicted: Sequence[Step | None]) -> tuple[FloatArray, list[Step], float]:
        """The step of the coefficients, that of each cone, and the longest length that keeps all of them positive."""
        aims = [cone.aim(mu, step) for cone, step in zip(self.cones, predicted, strict=True)]
        force = sum(cone.force(aim, self.coeffs) for cone, aim in zip(self.cones, aims, strict=True)) - self.gradient
        step = self.inverse_times(force)
        steps = [cone.step(aim, self.coeffs + step) for cone, aim in zip(self.cones, aims, strict=True)]
        return step, steps, min(cone.room(cone_step) for cone, cone_step in zip(self.cones, steps, strict=True))


def fit_density(root: Basis, sample: Sample, pull: tuple[Series, FloatArray] | None = None) -> Solution:
    """The normalised density of highest likelihood, optionally pulled towards given means of some functions."""
    squares = squares_of(root)
    basis = squares.basis
    integrals = basis.integrals(basis.lower, basis.upper)
    spring = None if pull is None else (pull[0].embed(basis).coeffs, pull[1])
    return maximise(squares, [Outcome(sample)], integrals / basis.volume, integrals[None], spring)
