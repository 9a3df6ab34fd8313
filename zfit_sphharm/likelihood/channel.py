"""The likelihood of one data set: a blocked pass over the terms × events matrix, then a small chain rule."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import lapack

from .._typing import FloatArray, Value
from .._warnings import NegativeDensityWarning, PerformanceWarning
from . import jet
from .models import Leaf, Model
from .passes import Pass, barrier, blocked_pass, gradient_pass
from .problem import Evaluation, Part, Problem
from .sources import Constant, Source, of_all, product

_STRETCH = 16_384
#: A large sample is fitted first on every so-manieth event, while that leaves enough of them.
THINNING, _FEWEST_THINNED = 12, 4000
#: From this many events on, a pass takes much longer than the formulae of the weights.
FEWEST_FOR_PARABOLA = 100_000
#: From this many on, the thinned sample's curvature is good enough for a first step.
FEWEST_FOR_ROUGH = 500_000
#: A negative region matters once this many events should have been in it.
NOTICEABLE_EVENTS = 0.05
#: The floor of an Asimov set, as a share of its own density.
_SOFTNESS = 1e-3


@dataclass
class _Cache:
    """What a channel has computed from its events."""

    #: The model's columns, with the bytes of the values that its shape parameters had.
    columns: tuple[bytes, FloatArray] | None = None
    #: The columns of the leaves that have no shape parameters.
    leaves: dict[Leaf, FloatArray] = field(default_factory=dict)
    thinned: Channel | None = None
    #: The last pass with noise, after the bytes of its values and its weights.
    last_pass: tuple[bytes, FloatArray, Pass] | None = None


@dataclass(frozen=True, eq=False)
class Channel(Part):
    """A model and its events.

    Attributes
    ----------
    size
        The sum of the event weights.
    yield_
        The expected number of events, if the likelihood is extended.
    floors
        For events that stand for a distribution: the densities below which the logarithm is softened. Without them, a
        node that holds a millionth of an event could rule out a hypothesis that is slightly negative there.
    is_asimov
        Whether the weights are expected counts.
    parabola
        Weights of the terms and the pass there, whose Taylor series then stands for the events.
    knees
        For each event of negative weight, the density below which a `barrier` begins; zero for the others.
    is_thinned
        Whether the events stand for a larger sample, and serve only to find a start.
    """

    model: Model
    points: FloatArray
    event_weights: FloatArray | None
    size: float
    yield_: Source | None = None
    floors: FloatArray | None = None
    is_asimov: bool = False
    parabola: tuple[FloatArray, float, FloatArray, FloatArray] | None = None
    knees: FloatArray | None = None
    is_thinned: bool = False
    _cache: _Cache = field(default_factory=_Cache, init=False, repr=False)

    @property
    def is_weighted(self) -> bool:
        return not self.is_asimov and self.event_weights is not None and bool((self.event_weights != 1).any())

    def with_events(self, points: FloatArray, event_weights: FloatArray | None = None) -> Channel:
        size = float(len(points) if event_weights is None else event_weights.sum())
        fresh = replace(self, floors=None, is_asimov=False, knees=None)
        return replace(fresh, points=points, event_weights=event_weights, size=size)

    def scaled(self, factor: float) -> Channel:
        """The channel whose likelihood is this one's to the power ``factor``. Its toys have that many more events."""
        weights = factor * (np.ones(len(self.points)) if self.event_weights is None else self.event_weights)
        expected = self.yield_ and of_all(product, [Constant(factor), self.yield_])
        channel = replace(self, event_weights=weights, size=factor * self.size, yield_=expected)
        channel._cache.columns = self._cache.columns  # noqa: SLF001 (its own class)
        return channel

    def standing_for(self, event_weights: FloatArray, density: FloatArray) -> Channel:
        """The same points, weighted to stand for a distribution that has this density at them."""
        floors = _SOFTNESS * np.maximum(abs(density), 1e-100)
        return replace(self.with_events(self.points, event_weights), floors=floors)

    def knowing(self, values: FloatArray, columns: FloatArray) -> Channel:
        """This channel, spared from computing its columns at these values."""
        self._cache.columns = values[self.model.shape_parameters].tobytes(), columns
        return self

    def columns(self, values: FloatArray) -> FloatArray:
        key, cache = values[self.model.shape_parameters].tobytes(), self._cache
        if cache.columns is None or cache.columns[0] != key:
            cache.columns = None  # frees the old ones first
            cache.columns = key, self.model.columns(self.points, values)
        return cache.columns[1]

    def is_linear_in(self, varied: Sequence[int]) -> bool:
        return not any(position in varied for position in self.model.shape_parameters)

    def _columns_for(self, values: FloatArray, varied: Sequence[int]) -> Iterator[tuple[slice, FloatArray]]:
        """The columns that go with the weights of these varied parameters, for one stretch of events at a time."""
        if self.is_linear_in(varied):
            yield slice(None), self.columns(values)
            return
        seeded = jet.seed(values, varied)
        own = dict(self._cache.leaves)
        for leaf in self.model.leaves():
            if leaf not in own:
                own[leaf] = leaf.columns(self.points[:, self.model.positions_of(leaf)], seeded)
                if not leaf.inner_parameters:
                    self._cache.leaves[leaf] = own[leaf]
        for start in range(0, len(self.points) or 1, _STRETCH):
            events = slice(start, start + _STRETCH)
            yield events, self.model.assemble(lambda leaf: own[leaf][:, events])  # noqa: B023

    def prediction(
        self, values: FloatArray, varied: Sequence[int], noise: tuple[FloatArray, FloatArray] | None = None
    ) -> tuple[Value, Value]:
        """The normalised weights, and the expected number of events if the likelihood is extended.

        With ``noise``, which is L and η, their product is moved by L η, and the derivatives in η follow the others.
        """
        if noise is None:
            seeded = jet.seed(values, varied)
            return self.model.weights(seeded), self.yield_ and self.yield_(seeded)
        (directions, eta), n = noise, len(varied)
        units = np.eye(n + len(eta))
        seeded = list(values)
        for position, unit in zip(varied, units, strict=False):
            seeded[position] = jet.Jet(values[position], unit)
        shift = jet.Jet(directions @ eta, directions @ units[n:])
        added = jet.tensordot(self.model.integrals(), shift, 1)
        if not self.is_linear_in(varied):
            origins, factors = self.model.expansion(seeded)
            shift = jet.take(shift, origins) * factors
        if self.yield_ is None:  # L then leaves the integral as it is
            return self.model.weights(seeded) + shift, None
        expected = self.yield_(seeded)
        return (self.model.weights(seeded) * expected + shift) / (total := expected + added), total

    def evaluate(
        self, values: FloatArray, varied: Sequence[int], noise: tuple[FloatArray, FloatArray] | None = None
    ) -> Evaluation:
        weights, expected = self.prediction(values, varied, noise)
        n, is_varied = len(varied) + (0 if noise is None else len(noise[1])), isinstance(weights, jet.Jet)
        over_events = self._pass if noise is None or not self.is_linear_in(varied) else self._remembered_pass
        value, gradient, hessian = over_events(values, varied, jet.value_of(weights), is_varied)
        if expected is not None:
            total = jet.value_of(expected)
            value += total - self.size * np.log(total) + self.constant()
        if not (is_varied or isinstance(expected, jet.Jet)):
            return Evaluation.of(value, n)
        slacks = [functools.partial(self._slack, gradient, hessian)] if is_varied and self.is_linear_in(varied) else []
        if expected is not None:  # as one more weight, so that the formulae are walked back once
            weights, gradient = (
                jet.concatenate([weights, jet.stack([expected])]),
                np.append(gradient, 1 - self.size / total),
            )
            hessian, of_weights = np.zeros((len(gradient),) * 2), hessian
            hessian[:-1, :-1], hessian[-1, -1] = of_weights, self.size / total**2
        information = weights.gradient.T @ hessian @ weights.gradient
        second = weights.hessian_along(gradient) + information
        return Evaluation(float(value), gradient @ weights.gradient, second, information, [*slacks])

    def _pass(self, values: FloatArray, varied: Sequence[int], weights: FloatArray, derivatives: bool) -> Pass:
        if self.parabola is not None:
            centre, value, gradient, hessian = self.parabola
            change = hessian @ (shift := weights - centre)
            return value + float(shift @ (gradient + change / 2)), gradient + change, hessian
        passes = []
        for events, columns in self._columns_for(values, varied):
            counts = None if self.event_weights is None else self.event_weights[events]
            floors = None if self.floors is None else self.floors[events]
            passes.append(blocked_pass(columns, weights, counts, derivatives, floors))
            if self.knees is not None and counts is not None:
                passes.append(barrier(columns, weights, counts, self.knees[events]))
        return functools.reduce(lambda a, b: (a[0] + b[0], a[1] + b[1], a[2] + b[2]), passes)

    def _remembered_pass(
        self, values: FloatArray, varied: Sequence[int], weights: FloatArray, derivatives: bool
    ) -> Pass:
        """The last step in the noise is evaluated again for the parameters, at the same weights but for rounding."""
        key, last = values.tobytes(), self._cache.last_pass
        if (
            len(varied)
            and last is not None
            and last[0] == key
            and abs(weights - last[1]).max() < 1e-14 * abs(weights).max()
        ):
            return last[2]
        self._cache.last_pass = key, weights, (found := self._pass(values, varied, weights, derivatives))
        return found

    def _slack(self, gradient: FloatArray, hessian: FloatArray) -> float:
        residual = gradient + self.size * self.model.integrals()
        ridge = 1e-10 * abs(hessian).max() + 1e-100  # terms need not be independent
        return float(residual @ lapack.dgesv(hessian + ridge * np.eye(len(hessian)), residual)[2] / 2)

    def constant(self) -> float:
        """The likelihood less I·v − Σ ln(v·T), with v = events × weights. A yield has Stirling's ln n!, as in zfit."""
        size = self.size
        if self.yield_ is None:
            return float(size * np.log(size) - size)
        return float(size * np.log(size) - size + 0.5 * np.log(2 * np.pi * size)) if size > 1 else 0.0

    def scores(self, values: FloatArray, varied: Sequence[int]) -> FloatArray:
        """The derivatives of each event's ln p, shape (varied, events), where p includes the yield."""
        seeded, scores = jet.seed(values, varied), np.zeros((len(varied), len(self.points)))
        if isinstance(weights := self.model.weights(seeded), jet.Jet):
            for events, columns in self._columns_for(values, varied):
                density = weights.value @ columns
                np.divide(weights.gradient.T @ columns, density, out=scores[:, events], where=density != 0)
        if self.yield_ is not None and isinstance(expected := self.yield_(seeded), jet.Jet):
            scores += expected.gradient[:, None] / expected.value
        return scores

    def spread(self, values: FloatArray, varied: Sequence[int]) -> FloatArray:
        scores = self.scores(values, varied)
        if self.event_weights is not None:
            scores *= np.sqrt(self.event_weights) if self.is_asimov else self.event_weights
        return scores @ scores.T

    def expected_size(self, values: FloatArray) -> float:
        return self.size if self.yield_ is None else float(self.yield_(list(values)))

    def simulated(self, values: FloatArray, rng: np.random.Generator) -> Channel:
        n = round(self.size) if self.yield_ is None else rng.poisson(self.expected_size(values))
        return self.with_events(self.model.draw(n, values, rng))

    def expected(self, values: FloatArray) -> Channel:
        grid = self.model.grid(values)
        density = self.model.weights(list(values)) @ grid.columns
        grid.check(density)
        shares = density * grid.weights
        size, missing = self.expected_size(values), -shares[shares < 0].sum()
        if missing * size > NOTICEABLE_EVENTS:
            message = f"The Asimov set leaves out where the density is negative, which is {missing:.2g} of it."
            warnings.warn(message, NegativeDensityWarning, stacklevel=2)
        shares = np.maximum(shares, 0)
        asimov = self.with_events(grid.nodes).standing_for(size * shares / shares.sum(), density)
        return asimov.knowing(values, grid.columns)

    def thinned(self, values: FloatArray) -> Channel:
        if len(self.points) < THINNING * _FEWEST_THINNED or self.floors is not None or self.is_asimov:
            return self
        if self._cache.thinned is None:
            points = self.points[::THINNING]
            weights = np.ones(len(points)) if self.event_weights is None else abs(self.event_weights[::THINNING])
            thin = replace(self.with_events(points, weights * self.size / weights.sum()), is_thinned=True)
            self._cache.thinned = thin.knowing(values, self.columns(values)[:, ::THINNING].copy())
        return self._cache.thinned

    @property
    def _is_plain(self) -> bool:
        return self.floors is None and self.knees is None

    def near(self, values: FloatArray, varied: Sequence[int], roughly: bool) -> Channel:
        is_small = len(self.points) < FEWEST_FOR_PARABOLA and not self.is_thinned
        if is_small or not self._is_plain or not self.is_linear_in(varied):
            return self
        weights, columns = self.model.weights(list(values)), self.columns(values)
        with np.errstate(all="ignore"):
            if not (roughly and len(self.points) >= FEWEST_FOR_ROUGH):
                return replace(self, parabola=(weights, *blocked_pass(columns, weights, self.event_weights, True)))
            thin = self.thinned(values)
            value, _, hessian = blocked_pass(thin.columns(values), weights, thin.event_weights, True)
            return replace(
                self, parabola=(weights, value, gradient_pass(columns, weights, self.event_weights), hessian)
            )

    def blank(self) -> Channel:
        return replace(self, points=self.points[:0].copy(), event_weights=None, floors=None, knees=None)

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_cache": _Cache()}


def channels_of(problem: Problem) -> list[Channel]:
    return [part for part in problem.parts if isinstance(part, Channel)]


def warn_if_slow(problem: Problem, varied: Sequence[int]) -> None:
    """Say which floating parameters keep a channel from using its cached terms."""
    channels, names = channels_of(problem), problem.variables.names
    if slow := [names[i] for i in varied if any(i in channel.model.shape_parameters for channel in channels)]:
        warnings.warn(
            f"The model is not linear in {', '.join(slow)}, so its terms are computed again at every step. "
            "The result is the same, but the fit is slower. Fixing these parameters restores the speed.",
            PerformanceWarning,
            stacklevel=4,
        )
