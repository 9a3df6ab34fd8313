"""The intervals and regions that a configuration asks for."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
import zfit
from hepstats.hypotests.exceptions import POIRangeError
from scipy import stats

from .._typing import FloatArray
from .._warnings import ReliabilityWarning
from ..fitting.complete import completed
from ..fitting.minimizer import NewtonMinimizer, NewtonResult
from ..inference.intervals import accepted_segments
from ..inference.scans import Scan, feldman_cousins, profile_job, profile_likelihood, scan_of
from .jobs import Jobs
from .limits import Limits, cls_limits
from .measurement import Measurement
from .plan import LEVELS, Interval, Plan
from .progress import Progress
from .resuming import resumed

#: The points along an axis at which toys are thrown, by the number of parameters, and how many σ they span.
_TOY_POINTS, _TOY_REACH = {1: 13, 2: 9}, 3.0
#: Points that lie this many σ out cost no toys, and close the interval whatever the toys give.
_FENCE = 5.2


@dataclass(frozen=True)
class Outcome:
    """What became of one `Interval`: a scan, limits, or the reason why there is neither."""

    request: Interval
    #: Those of its parameters that the main fit keeps fixed.
    freed: tuple[str, ...] = ()
    best_fit: dict[str, float] = field(default_factory=dict)
    scan: Scan | None = None
    limits: Limits | None = None
    #: By level, the accepted stretches of one parameter.
    segments: dict[str, list[tuple[float, float]]] = field(default_factory=dict)
    failure: str | None = None


def start_intervals(
    plan: Plan, measurement: Measurement, jobs: Jobs, progress: Progress
) -> Callable[[], list[Outcome]]:
    """Returns what gives them in the plan's order. The parameters are left as the fit left them."""
    return partial(
        _finish, plan, [_start(request, measurement, jobs, progress) for request in plan.intervals], progress
    )


def _finish(plan: Plan, started: Sequence[Callable[[], Outcome]], progress: Progress) -> list[Outcome]:
    """Those that workers may be busy with come last."""
    outcomes = {}
    for i, request in sorted(enumerate(plan.intervals), key=lambda item: len(item[1].parameters)):
        progress.say(f"Computing the {request.title}")
        try:
            outcomes[i] = started[i]()
        except (ValueError, POIRangeError) as error:
            outcomes[i] = Outcome(request, failure=" ".join(str(error).split()))
            warnings.warn(f"There is no {request.title}: {error}", ReliabilityWarning, stacklevel=2)
    return [outcomes[i] for i in sorted(outcomes)]


def _start(request: Interval, measurement: Measurement, jobs: Jobs, progress: Progress) -> Callable[[], Outcome]:
    """Returns what finishes it. The profile of two floating parameters goes to a worker meanwhile."""
    models, names = measurement.models, request.parameters
    if request.method != "profile" or len(set(names) & set(models.floating)) < 2 or not measurement.result.converged:
        return partial(_compute, request, measurement, jobs, progress)
    variables, snapshot = [models.variables[name] for name in names], completed(measurement.result.snapshot)
    task = jobs.workers.start(profile_job(snapshot, variables, jobs.bars))
    return lambda: _with_scan(_fitted(request, variables, measurement.result), scan_of(task.result()))


def _compute(request: Interval, measurement: Measurement, jobs: Jobs, progress: Progress) -> Outcome:
    models, names = measurement.models, request.parameters
    if absent := [name for name in names if name not in models.variables]:
        raise ValueError(f"The systematic {absent[0]} was left out.")
    variables = [models.variables[name] for name in names]
    freed = tuple(name for name in names if name not in models.floating)
    with _freeing([models.variables[name] for name in freed], measurement.result) as result:
        if not result.converged:
            raise ValueError("The fit that it starts from has not converged.")
        outcome = replace(_fitted(request, variables, result), freed=freed)
        if request.alternative is not None:
            return replace(outcome, limits=cls_limits(result, variables[0], request.alternative))
        scan = profile_likelihood(result, variables, progress=progress.bars)
        if request.toys:
            scan = _with_toys(request, result, variables, scan, jobs, progress)
    return _with_scan(outcome, scan)


def _fitted(request: Interval, variables: Sequence[zfit.Parameter], result: NewtonResult) -> Outcome:
    values = (float(result.params[variable]["value"]) for variable in variables)
    return Outcome(request, best_fit=dict(zip(request.parameters, values, strict=True)))


def _with_scan(outcome: Outcome, scan: Scan) -> Outcome:
    scan = _renamed(scan, outcome.request.parameters)
    segments = {level: scan.intervals(cl) for level, cl in LEVELS.items() if len(scan.names) == 1}
    return replace(outcome, scan=scan, segments=segments)


def _with_toys(
    request: Interval,
    result: NewtonResult,
    variables: Sequence[zfit.Parameter],
    profile: Scan,
    jobs: Jobs,
    progress: Progress,
) -> Scan:
    """The profile stands for the likelihood in the cache. The checkpoint itself refuses the toys of another model."""
    grids = dict(zip(variables, _toy_grids(profile), strict=True))
    scan = partial(feldman_cousins, result, grids, request.toys, seed=request.seed, progress=progress.bars)

    def study(checkpoint: Path | None) -> Scan:
        return jobs.workers.lend(lambda executor: scan(executor=executor, checkpoint=checkpoint))

    return resumed(jobs.cache, (request.parameters, request.seed, profile.grids, profile.statistic), study)


@contextmanager
def _freeing(fixed: Sequence[zfit.Parameter], result: NewtonResult) -> Iterator[NewtonResult]:
    """The minimum of the same likelihood with these parameters floating too."""
    values = [parameter.value() for parameter in fixed]
    result.update_params()
    try:
        for parameter in fixed:
            parameter.floating = True
        yield NewtonMinimizer().minimize(result.loss) if fixed else result
    finally:
        for parameter, value in zip(fixed, values, strict=True):
            parameter.set_value(value)
            parameter.floating = False
        result.update_params()


def _toy_grids(scan: Scan) -> Iterator[FloatArray]:
    """For each parameter, a few points across every stretch that the profile likelihood does not rule out."""
    n_axes = len(scan.names)
    for axis, grid in enumerate(scan.grids):
        p_values = stats.chi2.sf(np.moveaxis(scan.statistic, axis, 0).reshape(len(grid), -1).min(axis=1), 1)
        near, far = (accepted_segments(grid, p_values, 2 * stats.norm.sf(n)) for n in (_TOY_REACH, _FENCE))
        points = [np.linspace(*ends, _TOY_POINTS[n_axes]) for ends in near]
        yield np.unique(np.concatenate([*points, np.ravel(far)]))


def _renamed(scan: Scan, names: tuple[str, ...]) -> Scan:
    """With the user's names in place of those that zfit allows."""
    own = dict(zip(scan.names, names, strict=True))
    minima = tuple({own.get(key, key): value for key, value in minimum.items()} for minimum in scan.minima)
    return replace(scan, names=names, minima=minima)
