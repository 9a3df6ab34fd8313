"""Toys of large samples, drawn and fitted in the space of the weights, a block at a time. See `gaussian`."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from .._threads import one_thread
from .._typing import FloatArray
from .channel import channels_of
from .covariance import Curvature
from .gaussian import Gaussian
from .jobs import CoverageJob, FitJob, Hypothesis, Job, StatisticJob
from .many import Minima
from .problem import GaussianPenalty, Problem

_J = TypeVar("_J", bound=Job)
_BLOCK = 200
#: No sample with fewer events can pass the test of `Gaussian`, whose Asimov set is then not worth making.
_FEWEST_EVENTS = 50


def gaussian_at(problem: Problem, truth: FloatArray, free: Sequence[int]) -> Gaussian | None:
    """The Gaussian form of toys at these values, if it holds."""
    channels = channels_of(problem)
    if sum(isinstance(part, GaussianPenalty) for part in problem.parts) + len(channels) < len(problem.parts):
        return None
    if not all(channel.is_linear_in(free) and channel.expected_size(truth) > _FEWEST_EVENTS for channel in channels):
        return None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        asimov = problem.expected(truth)
    return None if caught else Gaussian.of(asimov, truth, free)  # exact toys say what is wrong with the model


@one_thread
def quickened(job: _J) -> _J:
    """The same study with Gaussian toys at every point where they hold."""
    gaussians = [gaussian_at(job.problem, point, job.free) for point in job.points]
    if not any(gaussians):
        return job
    kinds: dict[type, type] = {FitJob: QuickFitJob, StatisticJob: QuickStatisticJob, CoverageJob: QuickCoverageJob}
    return kinds[type(job)](**vars(job), **({} if isinstance(job, CoverageJob) else {"_gaussians": gaussians}))


def statistics_of(
    gaussian: Gaussian, observed: FloatArray, free: Sequence[int], hypotheses: Sequence[Hypothesis]
) -> tuple[Minima, FloatArray]:
    """The free minima of some toys, and the test statistic of each hypothesis, which is NaN where a fit failed."""
    starts = np.tile(gaussian.centre, (len(observed), 1))
    best, profiles = gaussian.minimise(observed, starts, free), []
    for hypothesis in hypotheses:
        held = starts.copy()
        held[:, list(hypothesis)] = list(hypothesis.values())
        profiles.append(profile := gaussian.minimise(observed, held, [i for i in free if i not in hypothesis]))
        if (is_lower := profile.value < best.value - 1e-5).any():
            again = gaussian.minimise(observed[is_lower], profile.values[is_lower], free)
            for own, new, old in zip(best, again, profile, strict=True):
                own[is_lower] = np.where((again.value <= profile.value[is_lower]).T, new.T, old[is_lower].T).T
    ratios = [
        np.where(p.converged & best.converged, np.maximum(2 * (p.value - best.value), 0), np.nan) for p in profiles
    ]
    return best, np.reshape(ratios, (len(hypotheses), len(observed))).T


@dataclass(frozen=True, eq=False, kw_only=True)
class _Quick(Job):
    """A toy belongs to a block that its number alone decides, and a block is always fitted whole."""

    _gaussians: Sequence[Gaussian | None]
    _last: dict[tuple[int, int], tuple[FloatArray, Minima, FloatArray]] = field(default_factory=dict, init=False)

    def fitted_block(
        self, point: int, toy: int, hypotheses: Sequence[Hypothesis]
    ) -> tuple[FloatArray, Minima, FloatArray]:
        if (key := (point, toy // _BLOCK)) not in self._last:
            gaussian = self._gaussians[point]
            assert gaussian is not None
            observed = gaussian.draw(_BLOCK, self.generator(*key))
            self._last.clear()
            self._last[key] = observed, *statistics_of(gaussian, observed, self.free, hypotheses)
        return self._last[key]

    def block_at(self, point: int) -> int:
        return 1 if self._gaussians[point] is None else _BLOCK

    def probe(self) -> Problem:
        gaussian = self._gaussians[0]
        return super().probe() if gaussian is None else self.problem.expected(self.points[0])


@dataclass(frozen=True, eq=False)
class QuickFitJob(_Quick, FitJob):
    def __call__(self, point: int, toy: int) -> list[float]:
        if (gaussian := self._gaussians[point]) is None:
            return super().__call__(point, toy)
        (observed, best, _), i = self.fitted_block(point, toy, []), toy % _BLOCK
        if not best.converged[i]:
            return [0.0] + [np.nan] * 2 * len(self.free)
        problem, values = gaussian.problem(observed[i]), best.values[i]
        errors = Curvature.at(problem, values, self.free, problem.evaluate(values, self.free)).errors
        return [1.0, *values[list(self.free)].tolist(), *errors.tolist()]


@dataclass(frozen=True, eq=False)
class QuickStatisticJob(_Quick, StatisticJob):
    def __call__(self, point: int, toy: int) -> list[float]:
        if self._gaussians[point] is None:
            return super().__call__(point, toy)
        (_, best, statistics), i = self.fitted_block(point, toy, self.hypotheses[point]), toy % _BLOCK
        return [*best.values[i, list(self.free)].tolist(), float(best.value[i]), *statistics[i].tolist()]


@dataclass(frozen=True, eq=False)
class QuickCoverageJob(CoverageJob):
    """The experiments have real events, so that the study tests the Gaussian toys too."""

    def toys(self, truth: FloatArray, hypothesis: Hypothesis, rng: np.random.Generator) -> FloatArray:
        if not self.n_toys or (gaussian := gaussian_at(self.problem, truth, self.free)) is None:
            return super().toys(truth, hypothesis, rng)
        return statistics_of(gaussian, gaussian.draw(self.n_toys, rng), self.free, [hypothesis])[1][:, 0]
