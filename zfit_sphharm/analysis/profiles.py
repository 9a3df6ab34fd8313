"""Profile likelihoods on no more points than a fit needs.

The automatic grid of `profile_likelihood` spans the whole range of each parameter, and fits far from the minimum are a
hundred times slower than those near it. Most measurements have one narrow minimum, for which a grid around it will do.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import zfit
from scipy.stats import qmc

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


def has_one_minimum(result: NewtonResult, errors: Uncertainties, decay: Sequence[zfit.Parameter]) -> bool:
    """Whether descents from all over the ranges of these parameters end at the result, or far above it."""
    if not decay:
        return True
    snapshot = snapshot_of(result)
    problem, spread, start = snapshot.problem, snapshot.floating(decay), snapshot.values.copy()
    lower, upper = np.transpose([problem.variables.span(position) for position in spread])
    lowest, widths = problem.value(snapshot.values), [errors[parameter]["error"] for parameter in decay]
    for shares in qmc.Halton(len(spread), scramble=False).fast_forward(1).random(_STARTS):
        start[spread] = lower + shares * (upper - lower)
        found = minimise(problem, start.copy(), snapshot.free, tol=0.01, restarts=False)
        is_elsewhere = (abs(problem.variables.difference(found.values, snapshot.values)[spread]) > widths).any()
        if is_elsewhere and 2 * (found.value - lowest) < _IRRELEVANT:
            return False
    return True


def profile(
    result: NewtonResult, errors: Uncertainties, parameters: Sequence[zfit.Parameter], is_local: bool, progress: bool
) -> Scan:
    """On a grid around the minimum if that `is_local` and the grid encloses it, and else on the automatic one."""
    snapshot = snapshot_of(result)
    variables, grids = snapshot.problem.variables, {}
    for parameter, position in zip(parameters, snapshot.floating(parameters), strict=True):
        entry, (lower, upper) = errors[parameter], variables.span(position)
        if is_local := is_local and 0 < entry["error"] < np.inf:
            grid = entry["value"] + entry["error"] * _STEPS[len(parameters)]
            is_local = not (variables.periodic[position] and (grid[0] < lower or grid[-1] > upper))
            grids[parameter] = grid.clip(lower, upper)
    if is_local and _is_closed(scan := profile_likelihood(result, grids, progress=progress)):
        return scan
    return profile_likelihood(result, parameters, progress=progress)


def _is_closed(scan: Scan) -> bool:
    """Whether each edge of the grid is excluded, or is a limit of its parameter."""
    return all(
        grid[end] == limits[end] or np.take(scan.statistic, end, axis).min() > _CLOSED
        for axis, (grid, limits) in enumerate(zip(scan.grids, scan.limits, strict=True))
        for end in (0, -1)
    )
