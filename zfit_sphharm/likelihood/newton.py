"""Newton's method within a box, down to the nearest minimum."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from .._typing import FloatArray
from .problem import Evaluation, Problem, Variables

#: A fraction is moved as sin²u, and u stays this far inside its range, where the derivatives are still finite.
_EDGE = 1e-6
#: The longest step in a phase and in u.
_REACH_OF_PHASE, _REACH_OF_ROOT = 1.0, 0.5
#: Among this many parameters, some direction is nearly always flat or bends down far from the minimum, and Newton's
#: step overshoots. So while a step gains more than `_FAR`, it is taken with the information (Fisher's scoring).
_MANY, _FAR = 20, 0.02
_BACKTRACKS = 30


@dataclass(frozen=True, eq=False)
class Minimum:
    """Where a search ended. ``values`` holds all parameters, and ``edm`` is the estimated distance to the minimum."""

    values: FloatArray
    evaluation: Evaluation
    edm: float
    converged: bool
    n_evaluations: int

    @property
    def value(self) -> float:
        return self.evaluation.value


class Coordinates:
    """The free parameters as coordinates in which the likelihood is smooth up to the boundary."""

    def __init__(self, variables: Variables, free: Sequence[int]) -> None:
        self.free = np.array(free, np.intp)
        self.periodic, self.rooted = variables.periodic[self.free], variables.rooted[self.free]
        self.lowest, self.highest = variables.lower[self.free], variables.upper[self.free]
        self._start = np.where(self.rooted, self.lowest, 0.0)
        self._end = np.where(self.rooted, self.highest, 1.0)
        self.lower = np.where(self.rooted, _EDGE, np.where(self.periodic, -np.inf, self.lowest))
        self.upper = np.where(self.rooted, np.pi / 2 - _EDGE, np.where(self.periodic, np.inf, self.highest))
        self.reach = np.where(self.rooted, _REACH_OF_ROOT, np.where(self.periodic, _REACH_OF_PHASE, np.inf))
        self._phases = np.compress(self.periodic, self.free).tolist()
        self._variables, self._width, self._ends = variables, self._end - self._start, self._end + self._start

    def from_values(self, values: FloatArray) -> FloatArray:
        x = values[..., self.free]
        share = np.minimum(np.maximum((x - self._start) / self._width, 0), 1)
        return self.confine(np.where(self.rooted, np.arcsin(np.sqrt(share)), x))

    def confine(self, u: FloatArray) -> FloatArray:
        return np.minimum(np.maximum(u, self.lower), self.upper)

    def room(self, u: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The longest steps down and up."""
        return np.maximum(self.lower - u, -self.reach), np.minimum(self.upper - u, self.reach)

    def to_values(self, u: FloatArray, template: FloatArray) -> FloatArray:
        return self._variables.wrap(self.unwrapped(u, template), self._phases)

    def unwrapped(self, u: FloatArray, template: FloatArray) -> FloatArray:
        """The values, with the phases as they come. Like the methods below, it takes many rows too."""
        values = template.copy()
        values[..., self.free] = np.where(self.rooted, self._start + self._width * np.sin(u) ** 2, u)
        return values

    def slopes(self, values: FloatArray) -> FloatArray:
        """The derivative of each parameter in its coordinate."""
        x = values[..., self.free]
        return np.where(self.rooted, 2 * np.sqrt(abs((x - self._start) * (self._end - x))), 1.0)

    def derivatives(self, values: FloatArray, evaluation: Evaluation) -> tuple[FloatArray, FloatArray]:
        """The gradient and the Hessian in these coordinates."""
        return self.chain(values, evaluation.gradient, evaluation.hessian)

    def chain(self, values: FloatArray, gradient: FloatArray, hessian: FloatArray) -> tuple[FloatArray, FloatArray]:
        slopes, bends = self.slopes(values), 2 * (self._ends - 2 * values[..., self.free]) * self.rooted
        hessian = hessian * slopes[..., None, :] * slopes[..., None]
        np.einsum("...ii->...i", hessian)[...] += gradient * bends
        return gradient * slopes, hessian


def _is_finite(evaluation: Evaluation) -> bool:
    return math.isfinite(evaluation.value + evaluation.hessian.sum())


def _bends_too_little(evaluation: Evaluation) -> bool:
    """Whether the Hessian is below half the information in some direction."""
    return bool(lapack.dpotrf(evaluation.hessian - evaluation.information / 2)[1])


def descend(
    problem: Problem, start: FloatArray, coordinates: Coordinates, tol: float, max_evaluations: int
) -> Minimum | None:
    """The minimum downhill of ``start``, or None if the likelihood is undefined there."""
    u, free = coordinates.from_values(start), coordinates.free.tolist()
    values = coordinates.to_values(u, start)
    here, count, edm = problem.evaluate(values, free), 1, np.inf
    if not _is_finite(here):
        return None

    def search(step: FloatArray, gain: float, shrink: float, tries: int) -> bool:
        """Move along a step, shortened until it gains enough."""
        nonlocal u, values, here, count
        for length in (shrink**i for i in range(tries)):
            trial_u = coordinates.confine(u + length * step)
            trial_values = coordinates.to_values(trial_u, start)
            trial, count = problem.evaluate(trial_values, free), count + 1
            if _is_finite(trial) and trial.value < here.value - gain * length:
                u, values, here = trial_u, trial_values, trial
                return True
        return False

    while count < max_evaluations:
        if len(free) >= _MANY and _bends_too_little(here):
            linear = coordinates.derivatives(values, replace(here, hessian=here.information))
            step, gain, _ = _propose(*linear, *coordinates.room(u))
            if gain > _FAR and search(step, 1e-2 * gain, 0.4, 2):
                continue
        step, edm, escapes = _propose(*coordinates.derivatives(values, here), *coordinates.room(u))
        rounding = 1e-14 * abs(here.value)
        if edm > max(tol, rounding) and search(step, 1e-2 * edm, 0.4, _BACKTRACKS):
            continue
        if not any(search(escape, 10 * tol + rounding, 0.25, 3) for escape in escapes):
            # Where no step helps although one should, the derivatives are noisy. Minuit's tolerance then decides.
            return Minimum(values, here, edm, bool(edm < max(tol, rounding, 5e-4)), count)
    return Minimum(values, here, edm, False, count)


def one_step_on(coordinates: Coordinates, minimum: Minimum) -> FloatArray:
    """The coordinates that the next step of a search would have tried."""
    u = coordinates.from_values(minimum.values)
    step = _propose(*coordinates.derivatives(minimum.values, minimum.evaluation), *coordinates.room(u))[0]
    return coordinates.confine(u + step)


def _propose(
    gradient: FloatArray, hessian: FloatArray, lowest: FloatArray, highest: FloatArray
) -> tuple[FloatArray, float, list[FloatArray]]:
    """The Newton step within the limits, the gain it promises, and steps that would lead off a saddle point."""
    _, plain, is_not_convex = lapack.dposv(hessian, -gradient)
    if not is_not_convex and ((lowest < np.minimum(plain, 0)) & (np.maximum(plain, 0) < highest)).all():
        return plain, float(-gradient @ plain / 2), []  # the usual case, which needs no safeguard
    step = np.zeros(len(gradient))
    moving = np.flatnonzero(~((lowest >= 0) & (gradient > 0) | (highest <= 0) & (gradient < 0)))
    if not len(moving):
        return step, 0.0, []
    curvature, slope, low, high = hessian[moving][:, moving], gradient[moving], lowest[moving], highest[moving]
    _, plain, is_not_convex = lapack.dposv(curvature, -slope)
    if not is_not_convex and ((low <= plain) & (plain <= high)).all():
        step[moving] = plain
        return step, float(-slope @ plain / 2), []

    # A coordinate is measured in its own error, or in its range if the likelihood hardly depends on it.
    width = np.minimum(high - low, 1e150)
    scale = np.sqrt(np.maximum(abs(np.diag(curvature)), 1e-4 / np.maximum(width, 1e-100) ** 2))
    scale = np.where(np.isinf(high - low) & (np.diag(curvature) == 0), 1.0, scale)
    slope, low, high = slope / scale, low * scale, high * scale
    eigenvalues, directions = np.linalg.eigh(curvature / np.outer(scale, scale))
    convex = (directions * np.maximum(abs(eigenvalues), 1e-8)) @ directions.T
    scaled = _minimise_quadratic(slope, convex, low, high)
    step[moving] = scaled / scale

    escapes = []
    if eigenvalues[0] < -1e-3:
        direction = directions[:, 0] * np.copysign(1, -slope @ directions[:, 0]) / np.sqrt(-eigenvalues[0])
        for sign in (1, -1):
            escapes.append(np.zeros(len(gradient)))
            escapes[-1][moving] = np.clip(sign * direction, low, high) / scale
    return step, float(-scaled @ (slope + convex @ scaled / 2)), escapes


def _minimise_quadratic(slope: FloatArray, matrix: FloatArray, low: FloatArray, high: FloatArray) -> FloatArray:
    """The minimum of slope·s + ½ s·matrix·s within a box around zero, by the active-set method."""
    s: FloatArray = np.asarray(np.linalg.solve(matrix, -slope), float)
    if ((low <= s) & (s <= high)).all():
        return s
    s, held = np.zeros(len(slope)), np.zeros(len(slope), bool)
    for _ in range(4 * len(slope)):
        loose, change = ~held, np.zeros(len(slope))
        change[loose] = np.linalg.solve(matrix[loose][:, loose], -(slope + matrix @ s)[loose])
        ends = np.where(change > 0, high, low)
        room = np.divide(ends - s, change, out=np.full(len(s), np.inf), where=change != 0)
        first = room.argmin()
        if room[first] < 1:
            s += room[first] * change
            s[first], held[first] = ends[first], True
            continue
        s += change
        inward = held * (slope + matrix @ s) * np.where(s >= high, 1, -1)
        if inward.max() <= 1e-12:
            break
        held[inward.argmax()] = False
    return s
