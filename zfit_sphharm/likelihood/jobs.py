"""What a worker does for one toy. A toy's random numbers depend on the seed and on its own number alone."""

from __future__ import annotations

import abc
import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._typing import FloatArray
from .channel import FEWEST_FOR_PARABOLA, channels_of
from .covariance import Curvature
from .newton import Minimum
from .problem import Problem
from .search import minimise

#: Test statistics closer than this count as equal, as they often are on a boundary.
_TIE = 1e-4
#: How far the median of a fit may lie from the truth, in standard deviations, as it does near a limit.
_SKEW = 0.5
#: Positions of parameters, and the values that they are held at.
Hypothesis = Mapping[int, float]


def profile(problem: Problem, start: FloatArray, free: Sequence[int], hypothesis: Hypothesis) -> Minimum:
    """The minimum with some parameters held. Its value is NaN if the hypothesis rules out an observed event."""
    values = start.copy()
    values[list(hypothesis)] = list(hypothesis.values())
    return minimise(problem, values, [position for position in free if position not in hypothesis])


def fit_and_profile(
    problem: Problem, start: FloatArray, free: Sequence[int], hypotheses: Sequence[Hypothesis]
) -> tuple[Minimum, list[Minimum]]:
    """The free minimum and those under some hypotheses, none of which lies below the first."""
    best = minimise(problem, start, free)
    profiles = [profile(problem, start, free, hypothesis) for hypothesis in hypotheses]
    for other in profiles:
        if other.value < best.value - _TIE / 10 or (np.isnan(best.value) and np.isfinite(other.value)):
            again = minimise(problem, other.values, free)
            best = again if again.value <= other.value else other
    return best, profiles


def statistic(best: Minimum, held: Minimum) -> float:
    """−2 ln of the likelihood ratio: infinite if the hypothesis is ruled out, and NaN if a fit failed."""
    if not best.converged:
        return np.nan
    if np.isnan(held.value):
        return np.inf
    return max(2 * (held.value - best.value), 0.0) if held.converged else np.nan


def p_value(observed: float, toys: FloatArray) -> float:
    """(1 + k)/(1 + n) for k of n toys at least as extreme, which covers for any n. A failed toy counts as extreme."""
    return float((1 + np.sum(~(toys < observed - _TIE))) / (1 + len(toys)))


@dataclass(frozen=True, eq=False)
class Job(abc.ABC):
    """Toys of a problem at one or more true points, shape (points, parameters)."""

    problem: Problem
    points: FloatArray
    free: Sequence[int]
    seed: Sequence[int]

    @abc.abstractmethod
    def __call__(self, point: int, toy: int) -> list[float]:
        """One row of results."""

    def generator(self, point: int, toy: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(point, toy)))

    def block_at(self, point: int) -> int:
        """How many toys in a row are computed together."""
        return 1

    def probe(self) -> Problem:
        return self.problem.simulated(self.points[0], self.generator(0, 0))

    def fingerprint(self) -> str:
        """It differs for another model, truth, seed or kind of study."""
        variables, first = self.problem.variables, self.points[0]
        toy = self.probe()
        probe = replace(toy, noise=None).evaluate(first, self.free)
        numbers = np.concatenate([self.points.ravel(), variables.lower, variables.upper])
        rest = {key: value for key, value in vars(self).items() if key not in ("problem", "points") and key[0] != "_"}
        text = [type(self).__name__, variables.names, rest, [f"{x:.9g}" for x in numbers]]
        text.append([f"{x:.7g}" for x in (probe.value, *np.diag(probe.information))])
        if toy.noise is not None:  # it is less precise than the rest
            text.append(f"{np.trace(toy.evaluate(first, self.free).information):.3g}")
        return hashlib.sha256(repr(text).encode()).hexdigest()

    def adopts(self, rows: Mapping[tuple[int, int], Sequence[float]]) -> bool:
        """Whether toys of version 0.1 belong to this job, although its fingerprint there was another.

        They do if one toy of each point comes out the same again, since a fingerprint can differ by rounding. A model
        that was calibrated differently has other toys, and so has a large sample, whose fits took other steps. The fits
        at each point must then scatter around its truth.
        """
        width = len(self(0, 0))
        if not all(0 <= point < len(self.points) and len(row) == width for (point, _), row in rows.items()):
            return False
        samples = {point: (toy, row) for (point, toy), row in rows.items()}
        if all(np.allclose(self(point, toy), row, 1e-6, 1e-6, equal_nan=True) for point, (toy, row) in samples.items()):
            return True
        channels = channels_of(self.problem)
        is_large = any(channel.size >= FEWEST_FOR_PARABOLA for channel in channels)
        if not (is_large or any(leaf.is_calibrated for channel in channels for leaf in channel.model.leaves())):
            return False
        for point, truth in enumerate(self.points):
            fitted = [self.fitted(row) for (own, _), row in rows.items() if own == point]
            fitted = [values for values in fitted if len(values) and np.isfinite(values).all()]
            if not fitted:
                continue
            asimov, values = self.problem.expected(truth), np.tile(truth, (len(fitted), 1))
            errors = Curvature.at(asimov, truth, self.free, asimov.evaluate(truth, self.free)).errors
            values[:, self.free] = fitted
            pulls = self.problem.variables.difference(values, truth)[:, self.free] / errors
            if (abs(np.median(pulls, axis=0)) > _SKEW + 5 / np.sqrt(len(pulls))).any():
                return False
        return True

    def fitted(self, row: Sequence[float]) -> Sequence[float]:
        """The fitted values of the free parameters in a row, if it has them."""
        return ()


@dataclass(frozen=True, eq=False)
class FitJob(Job):
    """Row: whether the fit converged, then the values and the errors of the free parameters."""

    def __call__(self, point: int, toy: int) -> list[float]:
        problem = self.problem.simulated(self.points[point], self.generator(point, toy))
        best = minimise(problem, self.points[point], self.free)
        if not best.converged:
            return [0.0] + [np.nan] * 2 * len(self.free)
        errors = Curvature.at(problem, best.values, self.free, best.evaluation).errors
        return [1.0, *best.values[list(self.free)].tolist(), *errors.tolist()]

    def fitted(self, row: Sequence[float]) -> Sequence[float]:
        return row[1 : 1 + len(self.free)]


@dataclass(frozen=True, eq=False)
class StatisticJob(Job):
    """Row: the fitted values of the free parameters, the minimum, then the test statistic of each hypothesis."""

    #: For each point, the hypotheses to test.
    hypotheses: Sequence[Sequence[Hypothesis]]

    def __call__(self, point: int, toy: int) -> list[float]:
        problem = self.problem.simulated(self.points[point], self.generator(point, toy))
        best, profiles = fit_and_profile(problem, self.points[point], self.free, self.hypotheses[point])
        return [*best.values[list(self.free)].tolist(), best.value, *(statistic(best, held) for held in profiles)]

    def fitted(self, row: Sequence[float]) -> Sequence[float]:
        return row[: len(self.free)]


@dataclass(frozen=True, eq=False)
class CoverageJob(Job):
    """Row: one experiment's test statistic at the truth, its p-value from toys of its own, and how many failed."""

    tested: Sequence[int]
    n_toys: int

    def __call__(self, point: int, toy: int) -> list[float]:
        rng, truth = self.generator(point, toy), self.points[point]
        hypothesis = {position: truth[position] for position in self.tested}
        observed, profiled = self._experiment(truth, hypothesis, rng)
        if not np.isfinite(observed):
            return [observed, np.nan, 0.0]
        toys = self.toys(profiled, hypothesis, rng)
        return [observed, p_value(observed, toys), float(np.isnan(toys).sum())]

    def toys(self, truth: FloatArray, hypothesis: Hypothesis, rng: np.random.Generator) -> FloatArray:
        return np.array([self._experiment(truth, hypothesis, rng)[0] for _ in range(self.n_toys)])

    def _experiment(
        self, truth: FloatArray, hypothesis: Hypothesis, rng: np.random.Generator
    ) -> tuple[float, FloatArray]:
        best, (held,) = fit_and_profile(self.problem.simulated(truth, rng), truth, self.free, [hypothesis])
        return statistic(best, held), held.values
