"""Profile-likelihood and Feldman-Cousins scans of one or two parameters."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage, stats
from tqdm.auto import tqdm

from .._checks import check_count
from .._threads import one_thread
from .._typing import BoolArray, ByParameter, FloatArray
from .._warnings import ReliabilityWarning
from ..fitting.bridge import snapshot_of
from ..fitting.complete import completed
from ..fitting.snapshot import Snapshot
from ..likelihood.covariance import Curvature
from ..likelihood.gaussian import Gaussian
from ..likelihood.grids import profile_many
from ..likelihood.jobs import StatisticJob, p_value, statistic
from ..likelihood.newton import Minimum
from ..likelihood.positivity import describe_undefined
from ..likelihood.problem import Evaluation, Problem
from ..likelihood.search import minimise
from ..parallel.checkpoint import is_from_version_0_1
from ..parallel.runner import Runner
from ..pdf.aliases import LossOrResult, ParameterOrName
from .intervals import accepted_segments, beyond_toys, check_level, significance
from .toys import chosen, completed_for, report_failures, snapshot_for_toys

#: Beyond this test statistic (5σ) a point is excluded without toys, and a second minimum is of no interest.
_HOPELESS = 25.0
#: The points of an automatic grid across the limits, and within 4σ of each minimum, by the number of parameters.
_COARSE, _FINE = {1: 25, 2: 13}, {1: 33, 2: 17}


@dataclass(frozen=True, eq=False, repr=False)
class Scan:
    """What `profile_likelihood` and `feldman_cousins` return. Arrays have one axis for each scanned parameter.

    Attributes
    ----------
    names, grids, limits
        The scanned parameters, their values and their allowed ranges.
    statistic
        −2 ln of the profile likelihood ratio.
    p_values
        From the χ² distribution, or from toys.
    minima
        Each minimum within 5σ of the best, the best first, as values by name and ``"statistic"``.
    n_toys, n_failed
        The toys at each point, and the failed fits of all points together.
    """

    names: tuple[str, ...]
    grids: tuple[FloatArray, ...]
    limits: tuple[tuple[float, float], ...]
    statistic: FloatArray
    p_values: FloatArray
    minima: tuple[dict[str, float], ...]
    n_toys: int = 0
    n_failed: int = 0

    def region(self, cl: float = 0.68) -> BoolArray:
        """Which points of the grid are accepted."""
        if self.n_toys and (1 - check_level(cl)) * (self.n_toys + 1) < 1:
            raise ValueError(f"{self.n_toys} toys cannot resolve the level {cl}. Run more.")
        return self.p_values > 1 - check_level(cl) + 1e-12

    def _resolved(self) -> FloatArray:
        """The p-values to interpolate: where no toy was as extreme as the data, the χ² tail says how much lower."""
        return beyond_toys(self.p_values, self.n_toys, stats.chi2.sf(self.statistic, len(self.names)))

    def intervals(self, cl: float = 0.68) -> list[tuple[float, float]]:
        """The accepted stretches of one parameter. One that reaches a limit of the parameter ends there."""
        if len(self.names) != 1:
            raise ValueError(f"An interval needs a scan of one parameter, got {self.names}. Use region or contours.")
        (grid,), (limits,), accepted = self.grids, self.limits, self.region(cl)
        if not accepted.any():
            raise ValueError(f"No point of the grid is accepted. Refine it around the best fit, {self.minima[0]}.")
        for end in (0, -1):
            if accepted[end] and abs(grid[end] - limits[end]) > 1e-6:
                raise ValueError(f"The interval is still open at {self.names[0]} = {grid[end]:g}. Extend the grid.")
        return accepted_segments(grid, self._resolved(), 1 - cl)

    def interval(self, cl: float = 0.68) -> tuple[float, float]:
        """The lowest and the highest accepted value. `intervals` shows any gaps, as for a phase that crosses ±π."""
        segments = self.intervals(cl)
        return segments[0][0], segments[-1][1]

    def contours(self, cl: float = 0.68) -> list[FloatArray]:
        """The edges of the region of two parameters, each of shape (points, 2)."""
        import contourpy

        if len(self.names) != 2:
            raise ValueError(f"Contours need a scan of two parameters, got {self.names}. Use interval.")
        self.region(cl)
        generator = contourpy.contour_generator(
            self.grids[0], self.grids[1], significance(self._resolved()).T, line_type="Separate"
        )
        return [np.asarray(line) for line in generator.lines(float(significance(1 - cl)))]

    def __repr__(self) -> str:
        method = f"Feldman-Cousins scan with {self.n_toys} toys" if self.n_toys else "Profile-likelihood scan"
        points = " × ".join(str(len(grid)) for grid in self.grids)
        minima = "; ".join(", ".join(f"{key} = {value:.4g}" for key, value in m.items()) for m in self.minima)
        return f"{method} at {points} points, {self.n_failed} failed fits; minima: {minima}"


def profile_likelihood(
    loss: LossOrResult,
    parameters: ParameterOrName | Sequence[ParameterOrName] | ByParameter[ArrayLike],
    *,
    progress: bool = False,
    simulation: bool = True,
) -> Scan:
    """Scan the profile likelihood of one or two parameters, with p-values from Wilks' theorem.

    Near a limit, or where a phase has little effect, use `feldman_cousins` instead. No parameter is changed.

    Parameters
    ----------
    loss
        A loss, or a fit result.
    parameters
        A mapping of each parameter, or its name, to a grid. Or just the parameters: the grid then spans their limits
        and is refined around every minimum, so that a second solution is not missed.
    progress
        Show a progress bar.
    simulation
        False leaves out the limited size of the simulation.
    """
    return _scan(completed(snapshot_of(loss, scanned=_listed(parameters)), simulation), parameters, progress)[0]


def feldman_cousins(
    loss: LossOrResult,
    parameters: ParameterOrName | Sequence[ParameterOrName] | ByParameter[ArrayLike],
    n_toys: int = 1000,
    *,
    seed: int,
    simulation: bool = True,
    exact: bool = False,
    **running: Any,
) -> Scan:
    """Feldman-Cousins intervals or regions, with the nuisance parameters profiled (arXiv:physics/9711021).

    At each point of the grid, toys are thrown at the nuisance parameters that fit the data best there. Points beyond 5σ
    are excluded without toys.

    Parameters
    ----------
    loss, parameters, simulation
        As for `profile_likelihood`.
    n_toys
        The toys at each point.
    seed, exact, **running
        As for `run_toys`.
    """
    snapshot, runner = snapshot_for_toys(loss, _listed(parameters)), Runner(**running)
    snapshot = completed_for(runner.checkpoint, snapshot, simulation)
    n_toys, seeds = check_count(n_toys, "n_toys"), [check_count(seed, "seed", 0)]
    # A checkpoint knows its true values to nine digits, so those of version 0.1 must be found as they were then.
    is_begun = runner.checkpoint is not None and is_from_version_0_1(runner.checkpoint)
    scan, tested, profiles = _scan(snapshot, parameters, runner.progress, one_by_one=is_begun)
    near = np.flatnonzero(scan.statistic.ravel() <= _HOPELESS)
    if not len(near):
        raise ValueError(f"Every point of the grid is excluded by more than 5σ. The best fit is {scan.minima[0]}.")
    points = np.array([profiles[i].values for i in near])
    hypotheses = [[{position: round(float(point[position]), 14) for position in tested}] for point in points]
    job = StatisticJob(snapshot.problem.blank(), points, snapshot.free, seeds, hypotheses)
    job = chosen(job, snapshot, exact, runner.checkpoint)
    rows = runner.run(job, list(itertools.product(range(len(near)), range(n_toys))), "Feldman-Cousins")
    toys, p_values = rows[:, -1].reshape(len(near), n_toys), scan.p_values.copy()
    p_values.flat[near] = [
        p_value(observed, row) for observed, row in zip(scan.statistic.flat[near], toys, strict=True)
    ]
    n_failed = report_failures(int(np.isnan(toys).sum()), toys.size, "They count towards accepting their points.")
    return replace(scan, p_values=p_values, n_toys=n_toys, n_failed=scan.n_failed + n_failed)


def _listed(parameters: ParameterOrName | Sequence[ParameterOrName] | ByParameter[ArrayLike]) -> list[ParameterOrName]:
    is_many = isinstance(parameters, Mapping | Sequence) and not isinstance(parameters, str)
    return list(parameters) if is_many else [parameters]


@one_thread
def _scan(
    snapshot: Snapshot,
    parameters: ParameterOrName | Sequence[ParameterOrName] | ByParameter[ArrayLike],
    progress: bool,
    one_by_one: bool = False,
) -> tuple[Scan, list[int], list[Minimum]]:
    problem, free, variables = snapshot.problem, snapshot.free, snapshot.problem.variables
    tested = snapshot.floating(_listed(parameters))
    if len(tested) not in (1, 2):
        raise ValueError(f"A scan takes one or two parameters, got {len(tested)}.")
    first = minimise(problem, snapshot.values, free)
    if np.isnan(first.value):
        raise ValueError(describe_undefined(problem, snapshot.values))
    limits = [variables.span(position) for position in tested]
    gaussian = Gaussian.of(problem, first.values, free) if snapshot.is_in_numpy and not one_by_one else None
    done: dict[tuple[float, ...], Minimum] = {}

    def walk(grids: Sequence[FloatArray], known: list[Minimum]) -> tuple[list[Minimum], list[Minimum]]:
        """The profile at each point, and all minima, those that the grid reveals included."""
        points, centres = np.array(list(itertools.product(*grids))), np.array([minimum.values for minimum in known])
        starts = centres[abs(centres[:, tested] - points[:, None]).sum(axis=-1).argmin(axis=1)]
        starts[:, tested] = points
        keys = list(map(tuple, points.tolist()))
        new = [row for row, key in enumerate(keys) if one_by_one or key not in done]
        others = [position for position in free if position not in tested]
        found = _profiles(problem, gaussian, starts[new], others, known[0].value, progress)
        done.update(zip((keys[row] for row in new), found, strict=True))
        profiles = [done[key] for key in keys]
        values = np.nan_to_num([held.value for held in profiles], nan=np.inf).reshape([len(grid) for grid in grids])
        dips = np.flatnonzero((values == ndimage.minimum_filter(values, 3, mode="nearest")) & (values < 1e300))
        found = [
            minimise(problem, profiles[i].values, free, restarts=False)
            for i in dips[np.argsort(values.flat[dips])][:12]
        ]
        return profiles, _distinct(snapshot, tested, known + [minimum for minimum in found if minimum.converged])

    if isinstance(parameters, Mapping):
        grids, minima = (
            [_check_grid(snapshot, i, grid) for i, grid in zip(tested, parameters.values(), strict=True)],
            [first],
        )
    else:
        coarse = [np.linspace(*ends, _COARSE[len(tested)]) if np.isfinite(ends).all() else None for ends in limits]
        windows = _windows(snapshot, tested, first)
        _, minima = walk([c if c is not None else w for c, w in zip(coarse, windows, strict=True)], [first])
        pieces = zip(coarse, *(_windows(snapshot, tested, minimum) for minimum in minima), strict=True)
        grids = [np.unique(np.concatenate([piece for piece in axis if piece is not None])) for axis in pieces]
    profiles, minima = walk(grids, minima)

    statistics = np.array([statistic(minima[0], held) for held in profiles]).reshape([len(grid) for grid in grids])
    if n_failed := int(np.isnan(statistics).sum()):
        message = f"{n_failed} of {statistics.size} profile fits did not converge; their last values are used."
        warnings.warn(message, ReliabilityWarning, stacklevel=3)
        last = 2 * (np.reshape([held.value for held in profiles], statistics.shape) - minima[0].value)
        statistics = np.where(np.isnan(statistics), np.nan_to_num(last, nan=np.inf).clip(0), statistics)
    names = tuple(variables.names[position] for position in tested)
    summary = tuple(
        dict(zip(names, m.values[tested].tolist(), strict=True)) | {"statistic": 2 * (m.value - minima[0].value)}
        for m in minima
    )
    p_values = stats.chi2.sf(statistics, len(tested))
    return Scan(names, tuple(grids), tuple(limits), statistics, p_values, summary, 0, n_failed), tested, profiles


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
        if found is None or not (profiles[row].converged and profiles[row].value > lowest + 2 * _HOPELESS):
            profiles[row] = minimise(problem, starts[row], free)
    return [profiles[row] for row in range(len(starts))]


def _errors(snapshot: Snapshot, tested: list[int], minimum: Minimum) -> FloatArray:
    errors = Curvature.at(snapshot.problem, minimum.values, snapshot.free, minimum.evaluation).errors
    return errors[[snapshot.free.index(position) for position in tested]]


def _distinct(snapshot: Snapshot, tested: list[int], minima: list[Minimum]) -> list[Minimum]:
    """The minima of interest, the lowest first, without those that lie within the errors of a lower one."""
    kept: list[Minimum] = []
    for minimum in sorted(minima, key=lambda minimum: round(minimum.value, 4)):
        shifts = (snapshot.problem.variables.difference(minimum.values, other.values)[tested] for other in kept)
        is_new = all(
            (abs(shift) > _errors(snapshot, tested, other)).any() for shift, other in zip(shifts, kept, strict=True)
        )
        if not kept or (is_new and 2 * (minimum.value - kept[0].value) < _HOPELESS):
            kept.append(minimum)
    return kept


def _windows(snapshot: Snapshot, tested: list[int], minimum: Minimum) -> list[FloatArray]:
    """For each scanned parameter, a fine grid around a minimum."""
    variables, windows = snapshot.problem.variables, []
    for position, error in zip(tested, _errors(snapshot, tested, minimum), strict=True):
        (low, high), centre = variables.span(position), minimum.values[position]
        if np.isinf(error) and np.isinf(high - low):
            raise ValueError(f"{variables.names[position]} is not measurable and has no limits. Give it a grid.")
        window = centre + min(4 * error, high - low) * np.linspace(-1, 1, _FINE[len(tested)])
        windows.append(
            np.unique(low + (window - low) % (high - low) if variables.periodic[position] else window.clip(low, high))
        )
    return windows


def _check_grid(snapshot: Snapshot, position: int, grid: ArrayLike) -> FloatArray:
    name, values = snapshot.problem.variables.names[position], np.asarray(grid, float)
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise ValueError(f"The grid of {name} must be a list of finite values, got {grid!r}.")
    for end in (values.min(), values.max()):
        snapshot.at({name: end})
    return np.unique(values)
