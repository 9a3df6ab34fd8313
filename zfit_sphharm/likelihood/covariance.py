"""The covariance at a minimum, which may lie on a boundary or in a flat valley."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from .._typing import BoolArray, FloatArray
from .channel import channels_of
from .problem import Evaluation, Problem

#: A direction is flat if its information is this small beside that of its own parameters.
_FLAT = 1e-8


@dataclass(frozen=True, eq=False)
class Curvature:
    """The inverse curvature in the measurable directions, and the flat ones as columns, in units of ``scale``."""

    #: Where the curvature was taken.
    values: FloatArray
    inverse: FloatArray
    at_limit: BoolArray
    flat: FloatArray
    scale: FloatArray
    #: The curvature along directions in which the density changes only at second order.
    bend: FloatArray

    @classmethod
    def at(cls, problem: Problem, values: FloatArray, free: Sequence[int], evaluation: Evaluation) -> Curvature:
        """The curvature at a minimum, or on a limit next to it.

        The square root of a fraction can bend the likelihood into a narrow dip beside the fraction's limit. The dip may
        be far too shallow to mean anything, and yet its width would be reported as the error. So if the limit lies
        within one standard deviation and gives a much larger error, the fraction counts as being on it.
        """
        variables, curvature = problem.variables, cls._exactly_at(problem, values, free, evaluation)
        for i, position in enumerate(free):
            if not variables.rooted[position] or curvature.at_limit[i]:
                continue
            end = min(variables.span(position), key=lambda limit: abs(limit - values[position]))
            if abs(end - values[position]) < 3 * (error := curvature.errors[i]):
                moved = np.where(np.arange(len(values)) == position, end, curvature.values)
                there = problem.evaluate(moved, free)
                if there.value < evaluation.value + 0.5:
                    on_limit = cls._exactly_at(problem, moved, free, there)
                    curvature = on_limit if 1.5 * error < on_limit.errors[i] < np.inf else curvature
        return curvature

    @classmethod
    def _exactly_at(
        cls, problem: Problem, values: FloatArray, free: Sequence[int], evaluation: Evaluation
    ) -> Curvature:
        """From the Hessian. On a boundary the gradient does not vanish, so there the information takes its place.

        A parameter at a limit is not held there: the errors of the others include their correlation with it.
        """
        variables, x = problem.variables, values[list(free)]
        lower, upper = variables.lower[list(free)], variables.upper[list(free)]
        periodic = variables.periodic[list(free)]
        margin = np.minimum(1e-7 * (upper - lower), 1e-7)
        at_limit = ~periodic & ((x <= lower + margin) | (x >= upper - margin))
        if variables.balls:
            at_limit |= variables.on_balls(values, free)

        width = np.minimum(np.where(periodic, 2 * np.pi, upper - lower), 1e100)
        if not at_limit.any() and (regular := cls._if_regular(values, evaluation, width)) is not None:
            return regular
        bend = _second_order(problem, values, free, evaluation, ~at_limit, width)
        information = evaluation.information + bend
        hessian = evaluation.hessian + np.diag(np.maximum(np.diag(bend - evaluation.hessian), 0) * (np.diag(bend) > 0))
        diagonal = abs(np.diag(information))
        has_effect = diagonal * width**2 > 1e-6
        scale = np.where(has_effect, 1 / np.sqrt(np.where(has_effect, diagonal, 1)), 0)
        eigenvalues, directions = np.linalg.eigh(information * np.outer(scale, scale))
        is_flat = abs(eigenvalues) < _FLAT

        measurable = directions[:, ~is_flat] * scale[:, None]
        curvature = measurable.T @ hessian @ measurable
        if at_limit.any() or np.linalg.eigvalsh(curvature).min(initial=1) <= _FLAT:
            curvature = np.diag(abs(eigenvalues[~is_flat]))
        inverse = measurable @ np.linalg.solve(curvature, measurable.T)
        units = np.where(has_effect, scale, np.minimum(width, 1.0))
        return cls(values, inverse, at_limit, directions[:, is_flat], units, bend)

    @classmethod
    def _if_regular(cls, values: FloatArray, evaluation: Evaluation, width: FloatArray) -> Curvature | None:
        """The usual case, in which every direction is well measured at first order."""
        information, n = evaluation.information.diagonal(), len(width)
        if not (n and ((information * width**2 > 1) & (evaluation.hessian.diagonal() < 10 * information)).all()):
            return None
        shifted = np.diag(1e-5 * information)
        _, inverse, is_not_convex = lapack.dposv(evaluation.hessian, np.eye(n))
        if is_not_convex or any(lapack.dpotrf(m - shifted)[1] for m in (evaluation.information, evaluation.hessian)):
            return None
        return cls(
            values, (inverse + inverse.T) / 2, np.zeros(n, bool), np.zeros((n, 0)), information**-0.5, 0 * inverse
        )

    @property
    def rank(self) -> int:
        """The number of measurable directions."""
        return len(self.scale) - self.flat.shape[1]

    def sandwich(self, spread: FloatArray) -> FloatArray:
        """The covariance that follows from one of the gradient."""
        return self.inverse @ spread @ self.inverse

    def is_flat_along(self, slopes: FloatArray) -> BoolArray:
        """Whether each function, given by its gradient (functions, parameters), changes along a flat direction."""
        scaled = slopes * self.scale
        return ((scaled @ self.flat) ** 2).sum(axis=1) > 1e-6 * (scaled**2).sum(axis=1)

    @cached_property
    def unmeasurable(self) -> BoolArray:
        return self.is_flat_along(np.eye(len(self.scale))) if self.flat.size else np.zeros(len(self.scale), bool)

    @cached_property
    def errors(self) -> FloatArray:
        """The errors for unweighted events."""
        return np.sqrt(np.where(self.unmeasurable, np.inf, self.inverse.diagonal()))

    def covariance(self, problem: Problem, free: Sequence[int]) -> FloatArray:
        """The statistical covariance in the measurable directions, which is right for weighted events too."""
        if not problem.is_weighted:
            return self.inverse
        weights = [c.event_weights for c in channels_of(problem) if c.event_weights is not None]
        typical = sum(w @ w for w in weights) / sum(w.sum() for w in weights)
        return self.sandwich(problem.spread(self.values, free) + typical * self.bend)


def _second_order(
    problem: Problem,
    values: FloatArray,
    free: Sequence[int],
    evaluation: Evaluation,
    inside: BoolArray,
    width: FloatArray,
) -> FloatArray:
    """The curvature that the information misses: where a parameter enters squared, every score vanishes at zero."""
    information, hessian = np.diag(evaluation.information), np.diag(evaluation.hessian)
    is_squared = inside & (hessian > 10 * abs(information)) & (hessian * width**2 > 1e-2)
    bends: FloatArray = np.where(is_squared, hessian - information, 0.0)
    for i in np.flatnonzero(
        inside & (abs(information + bends) * width**2 < 1) & ~problem.variables.periodic[list(free)]
    ):
        bends[i] = _quartic(problem, values, free[int(i)], evaluation.value, min(width[i], 10.0) / 10)
    bend, diagonal = np.diag(bends), abs(information + bends)
    if inside.all() and diagonal.all():  # the same for a combination of parameters, in units of their own errors
        scale = np.outer(diagonal, diagonal) ** 0.5
        sizes, directions = np.linalg.eigh((evaluation.information + bend) / scale)
        if (flat := directions[:, abs(sizes) < 1e-5]).size:
            sizes, within = np.linalg.eigh(flat.T @ (evaluation.hessian / scale) @ flat)
            bend += (flat @ within * np.where(sizes > 0.02, sizes, 0)) @ (flat @ within).T * scale
    return bend


def _quartic(problem: Problem, values: FloatArray, position: int, lowest: float, step: float) -> float:
    """Without any curvature: one over the square of the distance at which a fourth power has risen by ½, or zero."""
    moved = values.copy()
    moved[position] += step if values[position] + step <= problem.variables.upper[position] else -step
    rise = problem.value(moved) - lowest
    return float(np.sqrt(2 * rise)) / step**2 if 0.02 < rise < np.inf else 0.0


def mark_unmeasurable(covariance: FloatArray, unmeasurable: BoolArray) -> FloatArray:
    """The covariance with an infinite variance, and no correlation, for each quantity that is not measurable."""
    marked = covariance * np.outer(~unmeasurable, ~unmeasurable)
    marked[unmeasurable, unmeasurable] = np.inf
    return marked
