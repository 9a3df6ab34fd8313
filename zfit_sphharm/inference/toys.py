"""Studies of pulls and of coverage."""

from __future__ import annotations

import functools
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from scipy import stats

from .._checks import check_count
from .._typing import ByParameter, FloatArray
from .._warnings import ReliabilityWarning
from ..fitting.bridge import snapshot_of
from ..fitting.complete import completed
from ..fitting.simulation import has_simulation
from ..fitting.snapshot import Snapshot
from ..likelihood.jobs import CoverageJob, FitJob, Job
from ..likelihood.quick import quickened
from ..parallel.checkpoint import is_from_version_0_1
from ..parallel.runner import Runner
from ..pdf.aliases import LossOrResult, ParameterOrName
from .intervals import check_level

_J = TypeVar("_J", bound=Job)


@dataclass(frozen=True, eq=False, repr=False)
class Toys:
    """What `run_toys` returns. Each mapping is keyed by name, with an array over the toys that is NaN where one failed.

    Attributes
    ----------
    pulls
        (value − truth) / error, the short way round for a phase.
    """

    truth: dict[str, float]
    values: dict[str, FloatArray]
    errors: dict[str, FloatArray]
    pulls: dict[str, FloatArray]
    n_toys: int
    n_failed: int

    def __repr__(self) -> str:
        lines = [f"{self.n_toys} toys, {self.n_failed} failed"]
        for name, pulls in self.pulls.items():
            good = pulls[np.isfinite(pulls)]
            summary = (
                f"{good.mean():+.3f} ± {good.std() / np.sqrt(len(good)):.3f}, width {good.std():.3f}"
                if len(good)
                else "none"
            )
            lines.append(f"  {name} = {self.truth[name]:.4g}: pull {summary}")
        return "\n".join(lines)


@dataclass(frozen=True, eq=False, repr=False)
class Coverage:
    """What `coverage` returns: for each experiment the p-value of the truth, which is NaN if a fit failed."""

    p_values: FloatArray
    #: Failed fits, of the experiments and of their toys.
    n_failed: int

    def fraction(self, cl: float) -> tuple[float, float]:
        """The share of experiments whose interval holds the truth, and the binomial error that ``cl`` would have.

        A failed experiment counts as a miss.
        """
        covered = self.p_values > 1 - check_level(cl) + 1e-12
        return float(covered.mean()), float(np.sqrt(cl * (1 - cl) / len(covered)))

    def __repr__(self) -> str:
        levels = ", ".join("{:.1%} ± {:.1%} at {:.0%}".format(*self.fraction(cl), cl) for cl in (0.68, 0.95))
        return f"Coverage of {len(self.p_values)} experiments: {levels}; {self.n_failed} failed fits"


def run_toys(
    loss: LossOrResult,
    n_toys: int,
    *,
    seed: int,
    truth: ByParameter[float] | None = None,
    simulation: bool = True,
    exact: bool = False,
    **running: Any,
) -> Toys:
    """Generate and fit pseudo-experiments.

    Each toy has as many events as the data, or a Poisson number if the model is extended, and a new observed value for
    each Gaussian constraint and for the simulation. For weighted data it has unweighted events that are as precise.
    No parameter is changed.

    Parameters
    ----------
    loss
        An unbinned likelihood, whose present values are the truth; or a fit result of one.
    n_toys
        How many toys to run.
    seed
        The same seed gives the same toys, on any number of workers.
    truth
        Other true values, by parameter or by name.
    simulation
        False leaves out the limited size of the simulation.
    exact
        True draws and fits the events of every toy. By default, toys with many events are drawn and fitted in the space
        of the weights, which is far faster and gives the same distributions; see the manual.
    **running
        ``executor``: a ``concurrent.futures`` executor or a ``dask.distributed`` client.
        ``checkpoint``: a file that keeps each finished toy, from which the same call resumes.
        ``progress``: False hides the progress bar.
        ``batch_size``: how many toys a worker takes at once (10).
    """
    snapshot = snapshot_for_toys(loss)
    point, free, variables = snapshot.at(truth), snapshot.free, snapshot.problem.variables
    job = FitJob(
        completed_for(running.get("checkpoint"), snapshot, simulation, point).problem.blank(),
        point[None],
        free,
        [check_count(seed, "seed", 0)],
    )
    job = chosen(job, snapshot, exact, running.get("checkpoint"))
    rows = Runner(**running).run(job, [(0, toy) for toy in range(check_count(n_toys, "n_toys"))], "toys")
    values, errors = np.split(rows[:, 1:], 2, axis=1)
    fitted = np.tile(point, (n_toys, 1))
    fitted[:, free] = values
    pulls = np.where(np.isinf(errors), np.nan, variables.difference(fitted, point)[:, free] / errors)
    named = functools.partial(variables.named, free)
    n_failed = report_failures(int(n_toys - rows[:, 0].sum()), n_toys, "Their results are NaN.")
    return Toys(named(point[free].tolist()), named(values.T), named(errors.T), named(pulls.T), n_toys, n_failed)


def coverage(
    loss: LossOrResult,
    parameters: ParameterOrName | Sequence[ParameterOrName],
    n_experiments: int,
    *,
    seed: int,
    n_toys: int = 199,
    truth: ByParameter[float] | None = None,
    simulation: bool = True,
    exact: bool = False,
    **running: Any,
) -> Coverage:
    """How often the interval or region of `feldman_cousins` holds the truth.

    It does so exactly when the true value is accepted, so each experiment needs toys at that value alone, thrown with
    its own profiled nuisance parameters.

    Parameters
    ----------
    parameters
        One parameter or a list of two, or their names.
    n_experiments
        How many experiments to run.
    n_toys
        The toys of each experiment. Zero tests the intervals of `profile_likelihood` instead.
    loss, seed, truth, simulation, exact, **running
        As for `run_toys`. The experiments themselves always have events.
    """
    snapshot = snapshot_for_toys(loss)
    tested = snapshot.floating(
        parameters if isinstance(parameters, Sequence) and not isinstance(parameters, str) else [parameters]
    )
    point, seeds = snapshot.at(truth)[None], [check_count(seed, "seed", 0)]
    problem = completed_for(running.get("checkpoint"), snapshot, simulation, point[0]).problem
    job = CoverageJob(problem.blank(), point, snapshot.free, seeds, tested, check_count(n_toys, "n_toys", 0))
    job = chosen(job, snapshot, exact or not n_toys, running.get("checkpoint"))
    keys = [(0, experiment) for experiment in range(check_count(n_experiments, "n_experiments"))]
    running.setdefault("batch_size", 1 if n_toys else 10)
    statistics, p_values, failures = Runner(**running).run(job, keys, "coverage").T
    n_failed = int(np.isnan(statistics).sum() + failures.sum())
    report_failures(n_failed, n_experiments * (1 + n_toys), "A failed experiment counts as a miss.")
    return Coverage(p_values if n_toys else stats.chi2.sf(statistics, len(tested)), n_failed)


def snapshot_for_toys(loss: LossOrResult, scanned: Sequence[ParameterOrName] = ()) -> Snapshot:
    snapshot = snapshot_of(loss, for_toys=True, scanned=scanned)
    if not snapshot.free:
        raise ValueError("The loss must have a floating parameter, got none.")
    return snapshot


def completed_for(
    checkpoint: str | os.PathLike[str] | None, snapshot: Snapshot, simulation: bool, truth: FloatArray | None = None
) -> Snapshot:
    """The complete likelihood, unless the study was begun by a version that did not have it."""
    if checkpoint is None or not is_from_version_0_1(checkpoint):
        return completed(snapshot, simulation, truth)
    if snapshot.has_real_weights or (simulation and has_simulation(snapshot)):
        message = (
            f"{checkpoint} is from version 0.1, so this study goes on as it began: without the simulation's size, and "
            "with weighted data as Σw plain events. For a result with them, start a new checkpoint."
        )
        warnings.warn(message, ReliabilityWarning, stacklevel=3)
    return snapshot


def chosen(job: _J, snapshot: Snapshot, exact: bool, checkpoint: str | os.PathLike[str] | None) -> _J:
    """The job with Gaussian toys wherever they are allowed and hold."""
    is_begun = checkpoint is not None and is_from_version_0_1(checkpoint)
    return job if exact or is_begun or not snapshot.is_in_numpy else quickened(job)


def report_failures(n_failed: int, n_toys: int, treatment: str) -> int:
    if n_failed:
        warnings.warn(f"The fits of {n_failed} of {n_toys} toys failed. {treatment}", ReliabilityWarning, stacklevel=3)
    return n_failed
