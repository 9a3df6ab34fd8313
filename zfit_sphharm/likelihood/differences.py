"""Derivatives by finite differences, for functions that offer no others."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np

from .._typing import FloatArray, Value

#: The relative change of a density over one step, at which rounding and truncation both stay near 1e-7.
_CHANGE = 5e-4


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


def steps_for_density(density: Callable[[FloatArray], FloatArray], point: FloatArray, upper: FloatArray) -> FloatArray:
    """For each parameter the step that suits the density, however narrow a peak and however far from zero."""
    here, trials = density(point), 1e-7 * np.maximum(abs(point), 1e-2)
    shifts = np.diag(np.where(point + trials > upper, -trials, trials))
    changes = np.array([np.sum((density(point + shift) - here) ** 2) for shift in shifts]) / (here @ here + 1e-300)
    return trials * np.clip(_CHANGE / np.sqrt(changes + 1e-300), 1, 1e5)
