"""A negative log-likelihood in NumPy alone: its parameters, its parts, and the same with other data."""

from __future__ import annotations

import abc
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self, TypeVar

import numpy as np

from .._threads import one_thread
from .._typing import BoolArray, FloatArray, Value
from . import jet
from .sources import Source

_T = TypeVar("_T")


class Ball(NamedTuple):
    """The positions of parameters whose squares sum to ``room`` at most."""

    positions: tuple[int, ...]
    room: float

    def excess(self, values: FloatArray) -> FloatArray:
        """By how much they sum to more, for one row of values or for many."""
        return (values[..., list(self.positions)] ** 2).sum(axis=-1) - self.room


@dataclass(frozen=True, eq=False)
class Variables:
    """The independent parameters, floating or not.

    Attributes
    ----------
    periodic
        Phases that may take any value.
    rooted
        Fractions whose square roots enter the likelihood, which is smooth only in those roots.
    balls
        Limits that several parameters share.
    """

    names: tuple[str, ...]
    lower: FloatArray
    upper: FloatArray
    periodic: BoolArray
    rooted: BoolArray
    balls: tuple[Ball, ...] = ()

    def are_within_balls(self, values: FloatArray) -> BoolArray:
        return np.all([ball.excess(values) <= 1e-9 for ball in self.balls], axis=0)

    def on_balls(self, values: FloatArray, free: Sequence[int]) -> BoolArray:
        """Which free parameters are at a limit because of a ball: the largest of each that is full."""
        full = [set(ball.positions) & set(free) for ball in self.balls if ball.excess(values) > -1e-7]
        largest = {max(own, key=lambda position: abs(values[position])) for own in full if own}
        return np.array([position in largest for position in free], bool)

    def named(self, positions: Sequence[int], items: Iterable[_T]) -> dict[str, _T]:
        return dict(zip((self.names[position] for position in positions), items, strict=True))

    def span(self, position: int) -> tuple[float, float]:
        """A parameter's limits; for a phase, the turn within them that lies nearest to [−π, π]."""
        lower, upper = float(self.lower[position]), float(self.upper[position])
        if not self.periodic[position]:
            return lower, upper
        start = max(min(-np.pi, upper - 2 * np.pi), lower)
        return start, min(start + 2 * np.pi, upper)

    def wrap(self, values: FloatArray, positions: Iterable[int]) -> FloatArray:
        """The values with the phases among some positions turned into their `span`."""
        wrapped = values.copy()
        for position in positions:
            if self.periodic[position]:
                start, end = self.span(position)
                if not start <= values[position] <= end:
                    wrapped[position] = start + (values[position] - start) % (2 * np.pi)
        return wrapped

    def difference(self, values: FloatArray, others: FloatArray) -> FloatArray:
        """The short way round for phases."""
        return np.where(self.periodic, (values - others + np.pi) % (2 * np.pi) - np.pi, values - others)


@dataclass
class Evaluation:
    """A value with its derivatives in the varied parameters.

    Attributes
    ----------
    information
        Σ w s sᵀ over the events' scores s, plus the curvature of the constraints. At a minimum it estimates the
        Hessian, and unlike that it is meaningful on a boundary too.
    slacks
        For each channel a function that estimates how much lower its value could be with all weights free.
    """

    value: float
    gradient: FloatArray
    hessian: FloatArray
    information: FloatArray
    slacks: list[Callable[[], float]] = field(default_factory=list)

    @classmethod
    def of(cls, total: Value, n: int, information: FloatArray | None = None) -> Self:
        if not isinstance(total, jet.Jet):
            return cls(float(total), np.zeros(n), np.zeros((n, n)), np.zeros((n, n)))
        hessian = total.hessian
        return cls(float(total.value), total.gradient, hessian, hessian if information is None else information)

    def __add__(self, other: Evaluation) -> Evaluation:
        return Evaluation(
            self.value + other.value,
            self.gradient + other.gradient,
            self.hessian + other.hessian,
            self.information + other.information,
            self.slacks + other.slacks,
        )


class Part(abc.ABC):
    """One summand of the likelihood."""

    @abc.abstractmethod
    def evaluate(self, values: FloatArray, varied: Sequence[int]) -> Evaluation:
        """The value, and its derivatives in the parameters at the positions ``varied``."""

    def spread(self, values: FloatArray, varied: Sequence[int]) -> FloatArray:
        """The covariance of the gradient over repeated experiments."""
        return self.evaluate(values, varied).information

    def simulated(self, values: FloatArray, rng: np.random.Generator) -> Part:
        """The same part for a new experiment at these true values."""
        return self

    def expected(self, values: FloatArray) -> Part:
        """The same part for the Asimov experiment, whose best fit is exactly these values."""
        return self

    def thinned(self, values: FloatArray) -> Part:
        """A cheap approximation, good enough to find a starting point."""
        return self

    def near(self, values: FloatArray, varied: Sequence[int], roughly: bool) -> Part:
        """A cheap form that agrees with this part to second order around these values, or ``roughly`` in its slope."""
        return self

    def blank(self) -> Part:
        """Just enough to call `simulated` on."""
        return self


@dataclass(frozen=True, eq=False)
class GaussianPenalty(Part):
    """−ln of a normal density of ``quantities`` around ``observed``."""

    quantities: Source
    observed: Source | FloatArray
    covariance: FloatArray
    #: False leaves out the constant, so that the value is χ²/2.
    is_normalised: bool = True
    #: For a χ²: the factor by which each standard deviation follows the parameters.
    widths: Source | None = None
    #: What a toy adds to ``observed``.
    offset: FloatArray | float = 0.0

    @cached_property
    def whitening(self) -> FloatArray:
        return np.linalg.inv(np.linalg.cholesky(self.covariance))

    def centres(self, values: Sequence[Value]) -> Value:
        return (self.observed(values) if callable(self.observed) else self.observed) + self.offset

    def pulls(self, values: Sequence[Value]) -> Value:
        """The residuals in units in which they are independent and have variance one."""
        residuals = self.quantities(values) - self.centres(values)
        return jet.tensordot(self.whitening, residuals if self.widths is None else residuals / self.widths(values), 1)

    def evaluate(self, values: FloatArray, varied: Sequence[int]) -> Evaluation:
        pulls = self.pulls(jet.seed(values, varied))
        if not isinstance(pulls, jet.Jet):
            return Evaluation.of(pulls @ pulls / 2 + self.constant(), len(varied))
        value, information = float(pulls.value @ pulls.value) / 2 + self.constant(), pulls.gradient.T @ pulls.gradient
        return Evaluation(
            value, pulls.value @ pulls.gradient, information + pulls.hessian_along(pulls.value), information
        )

    def constant(self) -> float:
        return float(np.log(np.sqrt(2 * np.pi) / np.diag(self.whitening)).sum()) if self.is_normalised else 0.0

    def simulated(self, values: FloatArray, rng: np.random.Generator) -> Part:
        noise = np.linalg.cholesky(self.covariance) @ rng.standard_normal(len(self.covariance))
        noise *= 1.0 if self.widths is None else self.widths(list(values))
        return self._observing(self.quantities(list(values)) + noise, values)

    def expected(self, values: FloatArray) -> Part:
        return self._observing(self.quantities(list(values)), values)

    def _observing(self, observed: FloatArray, values: FloatArray) -> Part:
        """Centres that are themselves parameters stay so, and are offset to be ``observed`` at these values."""
        penalty = replace(self, offset=self.offset + observed - self.centres(list(values)))
        vars(penalty)["whitening"] = self.whitening
        return penalty


class Noise(abc.ABC):
    """Gaussian nuisance parameters that tie some parts together, and that no one else sees."""

    @abc.abstractmethod
    def profile(self, parts: Sequence[Part], values: FloatArray, varied: Sequence[int]) -> list[Evaluation]:
        """The summands of the likelihood, with these parameters at their best values."""

    @abc.abstractmethod
    def afresh(self) -> Noise:
        """The same without any memory of earlier evaluations."""

    @abc.abstractmethod
    def redrawn(self, rng: np.random.Generator | None) -> Noise:
        """The same for a new experiment, or with None for the Asimov one."""


@dataclass(frozen=True, eq=False)
class Problem:
    """The sum of some parts. ``is_weighted`` says whether errors need the sandwich formula."""

    variables: Variables
    parts: tuple[Part, ...]
    is_weighted: bool = False
    noise: Noise | None = None

    @one_thread
    def evaluate(self, values: FloatArray, varied: Sequence[int] = ()) -> Evaluation:
        """The value is NaN or infinite where the density at some event is not positive."""
        with np.errstate(all="ignore"):
            if self.noise is None:
                first, *others = (part.evaluate(values, varied) for part in self.parts)
            else:
                first, *others = self.noise.profile(self.parts, values, varied)
            return sum(others, first)

    def value(self, values: FloatArray) -> float:
        return self.evaluate(values).value

    def spread(self, values: FloatArray, varied: Sequence[int]) -> FloatArray:
        return np.sum([part.spread(values, varied) for part in self.parts], axis=0)

    def simulated(self, values: FloatArray, rng: np.random.Generator) -> Problem:
        parts = tuple(part.simulated(values, rng) for part in self.parts)
        return Problem(self.variables, parts, noise=self.noise and self.noise.redrawn(rng))

    def expected(self, values: FloatArray) -> Problem:
        parts = tuple(part.expected(values) for part in self.parts)
        return Problem(self.variables, parts, noise=self.noise and self.noise.redrawn(None))

    def thinned(self, values: FloatArray) -> Problem:
        parts = tuple(part.thinned(values) for part in self.parts)
        return self if parts == self.parts else replace(self, parts=parts, noise=None)

    def near(self, values: FloatArray, varied: Sequence[int], roughly: bool) -> Problem:
        parts = self.parts if self.noise else tuple(part.near(values, varied, roughly) for part in self.parts)
        return self if parts == self.parts else replace(self, parts=parts)

    def blank(self) -> Problem:
        return replace(self, parts=tuple(part.blank() for part in self.parts))
