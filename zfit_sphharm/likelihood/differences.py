"""Derivatives by finite differences, for functions that offer no others."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np

from .._typing import FloatArray, Value

#: The relative change of a density over one step, at which rounding and truncation both stay near 1e-7.
_CHANGE = 5e-4
#: The second difference of a −ln L over one step.
_BEND = 4e-4
_ROUNDS = 8


def differentiate(
    function: Callable[[FloatArray], Value],
    point: FloatArray,
    lower: FloatArray,
    upper: FloatArray,
    steps: FloatArray | None = None,
) -> tuple[Value, FloatArray, FloatArray]:
    """Value (...), gradient (n, ...) and Hessian (n, n, ...), from points that all lie within the limits."""
    steps = np.minimum(1e-4 * np.maximum(abs(point), 0.1) if steps is None else steps, (upper - lower) / 4)
    centre, shifts = np.clip(point, lower + steps, upper - steps), np.diag(steps)
    middle = function(centre)
    up, down = (np.array([function(centre + sign * shift) for shift in shifts]) for sign in (1, -1))
    bend = up + down - 2 * middle
    hessian = np.empty((len(point), *bend.shape))
    for i, j in itertools.combinations_with_replacement(range(len(point)), 2):
        second = bend[i]
        if i != j:
            both = function(centre + shifts[i] + shifts[j]) + function(centre - shifts[i] - shifts[j]) - 2 * middle
            second = (both - bend[i] - bend[j]) / 2
        hessian[i, j] = hessian[j, i] = second / (steps[i] * steps[j])
    value = middle if np.array_equal(centre, point) else function(point)
    return value, ((up - down).T / (2 * steps)).T + np.tensordot(point - centre, hessian, 1), hessian


def steps_for_density(
    density: Callable[[FloatArray], FloatArray], point: FloatArray, lower: FloatArray, upper: FloatArray
) -> FloatArray:
    """For each parameter the step that suits the density, however narrow or wide a peak and wherever it lies."""
    here = density(point)

    def excess(shift: FloatArray) -> float:
        trial = point + shift if (point + shift <= upper).all() else point - shift
        return float(np.linalg.norm(density(trial) - here) / (np.linalg.norm(here) + 1e-300) / _CHANGE)

    return _adapted(excess, 1e-7 * np.maximum(abs(point), 1e-2), upper - lower, most=1e4)


def steps_for_loss(
    loss: Callable[[FloatArray], float], point: FloatArray, lower: FloatArray, upper: FloatArray
) -> FloatArray:
    """Steps of a few hundredths of each parameter's error, over which the bend of a −ln L is far above its rounding."""

    def excess(shift: FloatArray) -> float:
        centre = np.clip(point, lower + shift, upper - shift)
        middle = loss(centre)
        return float(
            np.sqrt(abs(loss(centre + shift) + loss(centre - shift) - 2 * middle) / (_BEND + 1e-10 * abs(middle)))
        )

    return _adapted(excess, 1e-3 * np.maximum(abs(point), 0.1), upper - lower, most=100.0)


def steps_for_function(
    function: Callable[[FloatArray], float], point: FloatArray, lower: FloatArray, upper: FloatArray
) -> FloatArray:
    """The same for any scalar: steps that change it by a fixed share, and that are at least the usual ones."""
    usual = 1e-4 * np.maximum(abs(point), 0.1)
    return np.maximum(usual, steps_for_density(lambda x: np.array([function(x)]), point, lower, upper))


def _adapted(excess: Callable[[FloatArray], float], steps: FloatArray, widths: FloatArray, most: float) -> FloatArray:
    """Each step, divided by how many times too long it is until that is known. A round changes it by up to ``most``."""
    longest = np.minimum(widths / 8, 1e12 * steps)
    steps = np.minimum(steps, longest)
    for i, axis in enumerate(np.eye(len(steps))):
        for _ in range(_ROUNDS):
            times = np.nan_to_num(excess(steps[i] * axis), nan=10.0, posinf=10.0)
            steps[i] = min(steps[i] / np.clip(times, 1 / most, most), longest[i])
            if 1 / most < times < 10 or steps[i] == longest[i]:
                break
    return steps
