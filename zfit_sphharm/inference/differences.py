"""Derivatives by finite differences, for functions that offer no others."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np

from .._typing import FloatArray


def differentiate(
    function: Callable[[FloatArray], float], point: FloatArray, lower: FloatArray, upper: FloatArray
) -> tuple[float, FloatArray, FloatArray]:
    """Value, gradient and Hessian, from points that all lie within the limits."""
    steps = np.minimum(1e-4 * np.maximum(abs(point), 0.1), (upper - lower) / 4)
    centre, shifts = np.clip(point, lower + steps, upper - steps), np.diag(steps)
    middle = function(centre)
    up, down = (np.array([function(centre + sign * shift) for shift in shifts]) for sign in (1, -1))
    bend = up + down - 2 * middle
    hessian = np.diag(bend)
    for i, j in itertools.combinations(range(len(point)), 2):
        both = function(centre + shifts[i] + shifts[j]) + function(centre - shifts[i] - shifts[j]) - 2 * middle
        hessian[i, j] = hessian[j, i] = (both - bend[i] - bend[j]) / 2
    hessian /= np.outer(steps, steps)
    value = middle if np.array_equal(centre, point) else function(point)
    return value, (up - down) / (2 * steps) + hessian @ (point - centre), hessian
