"""From p-values on a grid to intervals."""

from __future__ import annotations

import numpy as np
from scipy import optimize, special
from scipy.interpolate import PchipInterpolator

from .._typing import FloatArray


def check_level(cl: float, name: str = "cl") -> float:
    if not 0 < cl < 1:
        raise ValueError(f"{name} must be between 0 and 1, got {cl}.")
    return cl


def significance(p_values: FloatArray | float) -> FloatArray:
    """The two-sided Gaussian significance, which is nearly linear in a parameter and so interpolates well."""
    return -special.ndtri(np.clip(p_values, 1e-300, 1) / 2)


def beyond_toys(p_values: FloatArray, n_toys: int, asymptotic: FloatArray) -> FloatArray:
    """The p-values, with the asymptotic ones where toys only show that they are below 1/(1 + n)."""
    bound = 1 / (1 + n_toys)
    return np.where(p_values <= bound * (1 + 1e-9), np.minimum(asymptotic, bound), p_values) if n_toys else p_values


def accepted_segments(grid: FloatArray, p_values: FloatArray, alpha: float) -> list[tuple[float, float]]:
    """The stretches of an ascending grid where p > alpha. One that is still open at an end of the grid ends there."""
    excess = significance(p_values) - significance(alpha) + 1e-9
    accepted = excess < 0
    curve = PchipInterpolator(grid, excess) if len(grid) > 1 else None
    crossings = [optimize.brentq(curve, grid[i], grid[i + 1]) for i in np.flatnonzero(np.diff(accepted))]
    ends = [float(grid[0])] * int(accepted[0]) + crossings + [float(grid[-1])] * int(accepted[-1])
    return list(zip(ends[::2], ends[1::2], strict=True))
