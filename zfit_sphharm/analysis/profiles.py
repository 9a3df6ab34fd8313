"""Profile likelihoods on no more points than a fit needs.

The automatic grid of `profile_likelihood` spans the whole range of each parameter, and fits far from the minimum are a
hundred times slower than those near it. Most measurements have one narrow minimum, for which a grid around it will do.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import zfit
from scipy.stats import qmc

from .._typing import FloatArray
from ..fitting.bridge import snapshot_of
from ..fitting.minimizer import NewtonResult
from ..inference.scans import Scan, profile_likelihood
from ..inference.uncertainty import Uncertainties
from ..likelihood.search import minimise

#: The points of a local grid in errors from the minimum, by the number of parameters.
_STEPS = {1: np.r_[-6, -5, -4:4:33j, 5, 6], 2: np.r_[-5.5, -3.5:3.5:19j, 5.5]}
#: In −2 ln L above the best fit: a second minimum of no interest, and the least at the edge of a local grid.
_IRRELEVANT, _CLOSED = 30.0, 14.0
_STARTS = 12


@dataclass(frozen=True, eq=False)
class Profiler:
    """A fit, and its errors under zfit's names."""

    result: NewtonResult
    errors: Uncertainties
    #: The floating parameters of the decay. The likelihood has no second minimum along any other.
    decay: Sequence[zfit.Parameter]

    def scan(self, parameters: Sequence[zfit.Parameter], progress: bool = False) -> Scan:
        """On a grid around the minimum if there is no other and the grid encloses it, and else on the automatic one."""
        grids = {parameter: self._local_grid(parameter, len(parameters)) for parameter in parameters}
        if all(map(len, grids.values())) and not self.other_minima:
            local = profile_likelihood(self.result, grids, progress=progress)
            if _is_closed(local):
                return local
        return profile_likelihood(self.result, parameters, progress=progress)

    def _local_grid(self, parameter: zfit.Parameter, n_parameters: int) -> FloatArray:
        """It is empty for a parameter that is not measurable, and for a phase that comes near ±π."""
        snapshot, entry = snapshot_of(self.result), self.errors[parameter]
        if not 0 < entry["error"] < np.inf:
            return np.empty(0)
        variables, position = snapshot.problem.variables, snapshot.position(parameter)
        grid, (lower, upper) = entry["value"] + entry["error"] * _STEPS[n_parameters], variables.span(position)
        wraps = variables.periodic[position] and (grid[0] < lower or grid[-1] > upper)
        return np.empty(0) if wraps else grid.clip(lower, upper)

    @cached_property
    def other_minima(self) -> list[dict[str, float]]:
        """Where descents from all over the decay's ranges end, unless that is at the result or far above it."""
        if not self.decay:
            return []
        snapshot = snapshot_of(self.result)
        problem, spread, start = snapshot.problem, snapshot.floating(self.decay), snapshot.values.copy()
        lower, upper = np.transpose([problem.variables.span(position) for position in spread])
        lowest, widths = problem.value(snapshot.values), [self.errors[parameter]["error"] for parameter in self.decay]
        known = [snapshot.values]
        for shares in qmc.Halton(len(spread), scramble=False).fast_forward(1).random(_STARTS):
            start[spread] = lower + shares * (upper - lower)
            found = minimise(problem, start.copy(), snapshot.free, tol=0.01, restarts=False)
            shifts = (problem.variables.difference(found.values, other)[spread] for other in known)
            if 2 * (found.value - lowest) < _IRRELEVANT and all((abs(shift) > widths).any() for shift in shifts):
                known.append(found.values)
        return [dict(zip(problem.variables.names, values.tolist(), strict=True)) for values in known[1:]]


def _is_closed(scan: Scan) -> bool:
    """Whether each edge of the grid is excluded, or is a limit of its parameter."""
    return all(
        grid[end] == limits[end] or np.take(scan.statistic, end, axis).min() > _CLOSED
        for axis, (grid, limits) in enumerate(zip(scan.grids, scan.limits, strict=True))
        for end in (0, -1)
    )
