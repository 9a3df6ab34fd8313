"""The profile likelihood of one or two parameters on a grid, which is refined around every minimum."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from tqdm.auto import tqdm

from .._threads import one_thread
from .._typing import FloatArray
from .._warnings import ReliabilityWarning
from .balls import narrowed, radius_of
from .covariance import Curvature
from .gaussian import Gaussian
from .grids import profile_many
from .jobs import statistic
from .newton import Minimum
from .positivity import describe_undefined
from .problem import Evaluation, Problem
from .search import minimise

#: Beyond this test statistic (5σ) a point is excluded without toys, and a second minimum is of no interest.
HOPELESS = 25.0
#: The Gaussian form only guides the search, so it may be rougher than for toys.
_HEAVIEST = 0.1
#: The points of an automatic grid across the limits, and within 4σ of each minimum, by the number of parameters.
_COARSE, _FINE = {1: 25, 2: 13}, {1: 33, 2: 17}


class Profile(NamedTuple):
    """The fields of these names of a `Scan`; and for each point of the grid, the values of all parameters."""

    names: tuple[str, ...]
    grids: tuple[FloatArray, ...]
    limits: tuple[tuple[float, float], ...]
    statistic: FloatArray
    minima: tuple[dict[str, float], ...]
    n_failed: int
    radius: float
    points: FloatArray


@dataclass(frozen=True, eq=False)
class ProfileJob:
    """A scan, which a worker can run.

    Attributes
    ----------
    free, tested
        The positions of the floating parameters, and of the scanned ones among them.
    grids
        None for automatic ones.
    all_at_once, repeats
        Whether the points may be fitted together, and whether one that was fitted for a coarser grid is fitted again.
    """

    problem: Problem
    values: FloatArray
    free: list[int]
    tested: list[int]
    grids: list[FloatArray] | None
    all_at_once: bool
    repeats: bool
    progress: bool

    @one_thread
    def __call__(self) -> Profile:
        """Its result does not depend on where the noise of the problem was last profiled."""
        noise, variables = self.problem.noise, narrowed(self.problem.variables, self.values, self.free)
        return _scan(replace(self, problem=replace(self.problem, variables=variables, noise=noise and noise.afresh())))


def _scan(job: ProfileJob) -> Profile:
    problem, free, tested, variables = job.problem, job.free, job.tested, job.problem.variables
    first = minimise(problem, job.values, free)
    if np.isnan(first.value):
        raise ValueError(describe_undefined(problem, job.values))
    limits = [variables.span(position) for position in tested]
    radius = radius_of(variables, job.values, free, tested)
    gaussian = Gaussian.of(problem, first.values, free, _HEAVIEST) if job.all_at_once else None
    done: dict[tuple[float, ...], Minimum] = {}

    def walk(grids: Sequence[FloatArray], known: list[Minimum]) -> tuple[list[Minimum], list[Minimum]]:
        """The profile at each point, and all minima, those that the grid reveals included."""
        points, centres = np.array(list(itertools.product(*grids))), np.array([minimum.values for minimum in known])
        if radius < np.inf:
            points *= radius / np.maximum(np.linalg.norm(points, axis=1, keepdims=True), max(radius, 1e-300))
        starts = centres[abs(centres[:, tested] - points[:, None]).sum(axis=-1).argmin(axis=1)]
        starts[:, tested] = points
        keys = list(map(tuple, points.tolist()))
        new = [row for row, key in enumerate(keys) if job.repeats or key not in done]
        others = [position for position in free if position not in tested]
        found = _profiles(problem, gaussian, starts[new], others, known[0].value, job.progress)
        done.update(zip((keys[row] for row in new), found, strict=True))
        profiles = [done[key] for key in keys]
        values = np.nan_to_num([held.value for held in profiles], nan=np.inf).reshape([len(grid) for grid in grids])
        dips = np.flatnonzero((values == ndimage.minimum_filter(values, 3, mode="nearest")) & (values < 1e300))
        found = [
            minimise(problem, profiles[i].values, free, restarts=False)
            for i in dips[np.argsort(values.flat[dips])][:12]
        ]
        return profiles, _distinct(job, known + [minimum for minimum in found if minimum.converged])

    if job.grids is not None:
        grids, minima = job.grids, [first]
    else:
        coarse = [np.linspace(*ends, _COARSE[len(tested)]) if np.isfinite(ends).all() else None for ends in limits]
        windows = _windows(job, first)
        _, minima = walk([c if c is not None else w for c, w in zip(coarse, windows, strict=True)], [first])
        pieces = zip(coarse, *(_windows(job, minimum) for minimum in minima), strict=True)
        grids = [np.unique(np.concatenate([piece for piece in axis if piece is not None])) for axis in pieces]
    profiles, minima = walk(grids, minima)

    statistics = np.array([statistic(minima[0], held) for held in profiles]).reshape([len(grid) for grid in grids])
    if n_failed := int(np.isnan(statistics).sum()):
        message = f"{n_failed} of {statistics.size} profile fits did not converge; their last values are used."
        warnings.warn(message, ReliabilityWarning, stacklevel=5)
        last = 2 * (np.reshape([held.value for held in profiles], statistics.shape) - minima[0].value)
        statistics = np.where(np.isnan(statistics), np.nan_to_num(last, nan=np.inf).clip(0), statistics)
    names = tuple(variables.names[position] for position in tested)
    summary = tuple(
        dict(zip(names, m.values[tested].tolist(), strict=True)) | {"statistic": 2 * (m.value - minima[0].value)}
        for m in minima
    )
    points = np.array([held.values for held in profiles])
    return Profile(names, tuple(grids), tuple(limits), statistics, summary, n_failed, radius, points)


def _profiles(
    problem: Problem, gaussian: Gaussian | None, starts: FloatArray, free: list[int], lowest: float, progress: bool
) -> list[Minimum]:
    """All at once if the sample is large, and one by one whatever that leaves. ``lowest`` is the best fit's value."""
    profiles: dict[int, Minimum] = {}
    found = profile_many(problem, gaussian, starts, free) if gaussian is not None and len(starts) else None
    for row in [] if found is None else np.flatnonzero(found.converged).tolist():
        assert found is not None
        profiles[row] = Minimum(found.values[row], Evaluation.of(found.value[row], 0), 0.0, True, 0)
    left = [row for row in range(len(starts)) if row not in profiles]
    for row in tqdm(left, desc="profile", leave=False, disable=not progress):
        if found is not None:  # other starts have been tried in the Gaussian form, which is enough this far out
            profiles[row] = minimise(problem, found.values[row], free, restarts=False)
        if found is None or not (profiles[row].converged and profiles[row].value > lowest + 2 * HOPELESS):
            profiles[row] = minimise(problem, starts[row], free)
    return [profiles[row] for row in range(len(starts))]


def _errors(job: ProfileJob, minimum: Minimum) -> FloatArray:
    errors = Curvature.at(job.problem, minimum.values, job.free, minimum.evaluation).errors
    return errors[[job.free.index(position) for position in job.tested]]


def _distinct(job: ProfileJob, minima: list[Minimum]) -> list[Minimum]:
    """The minima of interest, the lowest first, without those that lie within the errors of a lower one."""
    kept: list[Minimum] = []
    for minimum in sorted(minima, key=lambda minimum: round(minimum.value, 4)):
        shifts = (job.problem.variables.difference(minimum.values, other.values)[job.tested] for other in kept)
        is_new = all((abs(shift) > _errors(job, other)).any() for shift, other in zip(shifts, kept, strict=True))
        if not kept or (is_new and 2 * (minimum.value - kept[0].value) < HOPELESS):
            kept.append(minimum)
    return kept


def _windows(job: ProfileJob, minimum: Minimum) -> list[FloatArray]:
    """For each scanned parameter, a fine grid around a minimum."""
    variables, windows = job.problem.variables, []
    for position, error in zip(job.tested, _errors(job, minimum), strict=True):
        (low, high), centre = variables.span(position), minimum.values[position]
        if np.isinf(error) and np.isinf(high - low):
            raise ValueError(f"{variables.names[position]} is not measurable and has no limits. Give it a grid.")
        window = centre + min(4 * error, high - low) * np.linspace(-1, 1, _FINE[len(job.tested)])
        windows.append(
            np.unique(low + (window - low) % (high - low) if variables.periodic[position] else window.clip(low, high))
        )
    return windows
