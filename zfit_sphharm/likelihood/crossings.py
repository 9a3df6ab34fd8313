"""Where a parameter's profile likelihood has risen by a given amount."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import optimize

from .jobs import profile, statistic
from .newton import Minimum
from .problem import Problem


def crossing(
    problem: Problem, best: Minimum, free: Sequence[int], position: int, guess: float, n_sigma: float
) -> float:
    """The shift on the side of ``guess`` at which √(−2 Δln L) is ``n_sigma``, or else that to the limit."""
    centre, variables = best.values[position], problem.variables
    end = (variables.upper if guess > 0 else variables.lower)[position] - centre
    furthest = np.copysign(np.pi, guess) if variables.periodic[position] else end

    def excess(shift: float) -> float:
        value = statistic(best, profile(problem, best.values, free, {position: centre + shift}))
        return float(np.sqrt(min(np.nan_to_num(value, nan=np.inf), 1e4))) - n_sigma

    inner, outer = 0.0, float(np.copysign(min(abs(guess), abs(furthest), 1e100), guess))
    while excess(outer) < 0:
        if abs(outer) >= min(abs(furthest), 1e100):
            return float(furthest)
        inner, outer = outer, float(np.copysign(min(2 * abs(outer), abs(furthest)), guess))
    return float(optimize.brentq(excess, inner, outer, rtol=1e-4))
