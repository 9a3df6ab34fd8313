"""Profile-likelihood and Feldman-Cousins scans of one or two parameters."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from .._checks import check_count
from .._typing import BoolArray, ByParameter, FloatArray
from ..fitting.bridge import snapshot_of
from ..fitting.complete import completed
from ..fitting.snapshot import Snapshot
from ..likelihood.jobs import StatisticJob, p_value
from ..likelihood.profiles import HOPELESS, Profile, ProfileJob
from ..parallel.checkpoint import is_from_version_0_1
from ..parallel.runner import Runner
from ..pdf.aliases import LossOrResult, ParameterOrName
from .intervals import accepted_segments, beyond_toys, check_level, significance
from .toys import chosen, completed_for, report_failures, snapshot_for_toys

#: One or two parameters, or a grid for each.
Scanned: TypeAlias = ParameterOrName | Sequence[ParameterOrName] | ByParameter[ArrayLike]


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
    radius
        For components of a polarisation, the length that they may have. A point beyond it has the statistic and the
        p-value of the nearest allowed one, so that edges can be interpolated; `region` and `contours` end there.
    """

    names: tuple[str, ...]
    grids: tuple[FloatArray, ...]
    limits: tuple[tuple[float, float], ...]
    statistic: FloatArray
    p_values: FloatArray
    minima: tuple[dict[str, float], ...]
    n_toys: int = 0
    n_failed: int = 0
    radius: float = np.inf

    @property
    def allowed(self) -> BoolArray:
        """Which points of the grid lie within `radius`."""
        return np.linalg.norm(np.meshgrid(*self.grids, indexing="ij"), axis=0) <= self.radius + 1e-9

    def region(self, cl: float = 0.68) -> BoolArray:
        """Which points of the grid are accepted."""
        if self.n_toys and (1 - check_level(cl)) * (self.n_toys + 1) < 1:
            raise ValueError(f"{self.n_toys} toys cannot resolve the level {cl}. Run more.")
        return (self.p_values > 1 - check_level(cl) + 1e-12) & self.allowed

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
        lines = [np.asarray(line) for line in generator.lines(float(significance(1 - cl)))]
        return [line / np.maximum(np.linalg.norm(line, axis=1, keepdims=True) / self.radius, 1) for line in lines]

    def __repr__(self) -> str:
        method = f"Feldman-Cousins scan with {self.n_toys} toys" if self.n_toys else "Profile-likelihood scan"
        points = " × ".join(str(len(grid)) for grid in self.grids)
        minima = "; ".join(", ".join(f"{key} = {value:.4g}" for key, value in m.items()) for m in self.minima)
        return f"{method} at {points} points, {self.n_failed} failed fits; minima: {minima}"


def profile_likelihood(
    loss: LossOrResult,
    parameters: Scanned,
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
    snapshot = completed(snapshot_of(loss, scanned=_listed(parameters)), simulation)
    return scan_of(profile_job(snapshot, parameters, progress)())


def feldman_cousins(
    loss: LossOrResult,
    parameters: Scanned,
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
    scanning = profile_job(snapshot, parameters, runner.progress, one_by_one=is_begun)
    scan, tested = scan_of(profile := scanning()), scanning.tested
    near = np.flatnonzero(scan.statistic.ravel() <= HOPELESS)
    if not len(near):
        raise ValueError(f"Every point of the grid is excluded by more than 5σ. The best fit is {scan.minima[0]}.")
    points = profile.points[near]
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


def _listed(parameters: Scanned) -> list[ParameterOrName]:
    is_many = isinstance(parameters, Mapping | Sequence) and not isinstance(parameters, str)
    return list(parameters) if is_many else [parameters]


def profile_job(snapshot: Snapshot, parameters: Scanned, progress: bool, one_by_one: bool = False) -> ProfileJob:
    tested, grids = snapshot.floating(_listed(parameters)), None
    if len(tested) not in (1, 2):
        raise ValueError(f"A scan takes one or two parameters, got {len(tested)}.")
    if isinstance(parameters, Mapping):
        grids = [_check_grid(snapshot, i, grid) for i, grid in zip(tested, parameters.values(), strict=True)]
    all_at_once = snapshot.is_in_numpy and not one_by_one
    return ProfileJob(
        snapshot.problem, snapshot.values, snapshot.free, tested, grids, all_at_once, one_by_one, progress
    )


def scan_of(profile: Profile) -> Scan:
    """With the p-values of Wilks' theorem."""
    names, grids, limits, statistic, minima, n_failed, radius, _ = profile
    return Scan(names, grids, limits, statistic, stats.chi2.sf(statistic, len(names)), minima, 0, n_failed, radius)


def _check_grid(snapshot: Snapshot, position: int, grid: ArrayLike) -> FloatArray:
    name, values = snapshot.problem.variables.names[position], np.asarray(grid, float)
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise ValueError(f"The grid of {name} must be a list of finite values, got {grid!r}.")
    for end in (values.min(), values.max()):
        snapshot.at({name: end})
    return np.unique(values)
