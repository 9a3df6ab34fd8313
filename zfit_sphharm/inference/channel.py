"""The likelihood of one data set: a blocked pass over the terms × events matrix, then a small chain rule."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._typing import FloatArray, Value
from .._warnings import NegativeDensityWarning, PerformanceWarning
from . import jet
from .models import Model
from .problem import Evaluation, Part
from .sources import Source

#: The numbers in one block, which then stays in the processor's cache.
_BLOCK = 49_152
_THINNED_EVENTS = 8192
#: A negative region matters once this many events should have been in it.
NOTICEABLE_EVENTS = 0.05
#: The floor of an Asimov set, as a share of its own density.
_SOFTNESS = 1e-3


def blocked_pass(
    columns: FloatArray,
    weights: FloatArray,
    event_weights: FloatArray | None,
    derivatives: bool,
    floors: FloatArray | None = None,
) -> tuple[float, FloatArray, FloatArray]:
    """−Σ w ln(weights · column) over the events, with its gradient and Hessian in the weights if asked for.

    With floors f, ln p becomes ln f + asinh(p / 2f), which is the same for p ≫ f and stays finite for p ≤ 0.
    """
    n_terms, n_events = columns.shape
    value, gradient, hessian = 0.0, np.zeros(n_terms), np.zeros((n_terms, n_terms))
    step = max(256, _BLOCK // n_terms)
    for start in range(0, n_events, step):
        block = columns[:, start : start + step]
        density = weights @ block
        counts = None if event_weights is None else event_weights[start : start + step]
        floor = None if floors is None else floors[start : start + step]
        logarithm = np.log(density) if floor is None else np.log(floor) + np.arcsinh(density / (2 * floor))
        value -= logarithm.sum() if counts is None else counts @ logarithm
        if derivatives:
            slope = 1 / (density if floor is None else np.hypot(density, 2 * floor))
            weighted = slope if counts is None else counts * slope
            gradient -= block @ weighted
            bend = weighted * slope if floor is None else weighted * slope * slope * density
            hessian += (block * bend) @ block.T
    return value, gradient, hessian


@dataclass(frozen=True, eq=False)
class Channel(Part):
    """A model and its events.

    Attributes
    ----------
    size
        The sum of the event weights.
    yield_
        The expected number of events, if the likelihood is extended.
    general
        −Σ w ln p with its derivatives in any parameter, for when the model is not linear in a varied one.
    floors
        For events that stand for a distribution: the densities below which the logarithm is softened. Without them, a
        node that holds a millionth of an event could rule out a hypothesis that is slightly negative there.
    """

    model: Model
    points: FloatArray
    event_weights: FloatArray | None
    size: float
    yield_: Source | None = None
    general: Callable[..., Value] | None = None
    floors: FloatArray | None = None
    _cache: dict[bytes, FloatArray] = field(default_factory=dict, init=False, repr=False)

    def with_events(self, points: FloatArray, event_weights: FloatArray | None = None) -> Channel:
        size = float(len(points) if event_weights is None else event_weights.sum())
        return replace(self, points=points, event_weights=event_weights, size=size, floors=None)

    def standing_for(self, event_weights: FloatArray, density: FloatArray) -> Channel:
        """The same points, weighted to stand for a distribution that has this density at them."""
        floors = _SOFTNESS * np.maximum(abs(density), 1e-100)
        return replace(self.with_events(self.points, event_weights), floors=floors)

    def knowing(self, values: FloatArray, columns: FloatArray) -> Channel:
        """This channel, spared from computing its columns at these values."""
        self._cache[values[self.model.shape_parameters].tobytes()] = columns
        return self

    def columns(self, values: FloatArray) -> FloatArray:
        key = values[self.model.shape_parameters].tobytes()
        if key not in self._cache:
            self._cache.clear()
            self._cache[key] = self.model.columns(self.points, values)
        return self._cache[key]

    def is_linear_in(self, varied: Sequence[int]) -> bool:
        return not any(position in varied for position in self.model.shape_parameters)

    def evaluate(self, values: FloatArray, varied: Sequence[int]) -> Evaluation:
        seeded, n = jet.seed(values, varied), len(varied)
        if self.is_linear_in(varied):
            result = self._linear(self.model.weights(seeded), self.columns(values), n)
        else:
            assert self.general is not None
            counts = np.ones(len(self.points)) if self.event_weights is None else self.event_weights
            floors = np.zeros(len(self.points)) if self.floors is None else self.floors
            result = Evaluation.of(self.general(seeded, self.points, counts, floors), n)
        return result if self.yield_ is None else result + self._poisson(self.yield_(seeded), n)

    def _linear(self, weights: Value, columns: FloatArray, n: int) -> Evaluation:
        is_varied = isinstance(weights, jet.Jet)
        value, gradient, hessian = blocked_pass(
            columns, jet.value_of(weights), self.event_weights, is_varied, self.floors
        )
        if not is_varied:
            return Evaluation.of(value, n)
        information = weights.gradient.T @ hessian @ weights.gradient
        result = Evaluation.of(jet.compose(value, gradient, hessian, weights), n, information)
        result.slacks.append(functools.partial(self._slack, gradient, hessian))
        return result

    def _slack(self, gradient: FloatArray, hessian: FloatArray) -> float:
        residual = gradient + self.size * self.model.integrals()
        return float(residual @ np.linalg.lstsq(hessian, residual, rcond=1e-10)[0] / 2)

    def _poisson(self, expected: Value, n: int) -> Evaluation:
        """With Stirling's term for ln n!, as in zfit."""
        size = self.size
        constant = size * np.log(size) - size + 0.5 * np.log(2 * np.pi * size) if size > 1 else 0.0
        logarithm = jet.log(expected)
        information = size * np.outer(logarithm.gradient, logarithm.gradient) if isinstance(expected, jet.Jet) else None
        return Evaluation.of(expected - size * logarithm + constant, n, information)

    def scores(self, values: FloatArray, varied: Sequence[int]) -> FloatArray:
        """The derivatives of each event's ln p, shape (varied, events), where p includes the yield."""
        seeded, scores = jet.seed(values, varied), np.zeros((len(varied), len(self.points)))
        weights, columns = self.model.weights(seeded), self.columns(values)
        density = jet.value_of(weights) @ columns
        if isinstance(weights, jet.Jet):
            scores += weights.gradient.T @ columns
        for row, position in zip(scores, varied, strict=True):
            if position in self.model.shape_parameters:
                row += jet.value_of(weights) @ self._column_slopes(values, position)
        np.divide(scores, density, out=scores, where=density != 0)
        if self.yield_ is not None and isinstance(expected := self.yield_(seeded), jet.Jet):
            scores += expected.gradient[:, None] / expected.value
        return scores

    def _column_slopes(self, values: FloatArray, position: int) -> FloatArray:
        step = np.zeros(len(values))
        step[position] = 1e-6 * max(abs(values[position]), 1e-2)
        up, down = (self.model.columns(self.points, values + sign * step) for sign in (1, -1))
        return (up - down) / (2 * step[position])

    def spread(self, values: FloatArray, varied: Sequence[int]) -> FloatArray:
        scores = self.scores(values, varied)
        if self.event_weights is not None:
            scores *= self.event_weights
        return scores @ scores.T

    def expected_size(self, values: FloatArray) -> float:
        return self.size if self.yield_ is None else float(self.yield_(list(values)))

    def simulated(self, values: FloatArray, rng: np.random.Generator) -> Channel:
        n = round(self.size) if self.yield_ is None else rng.poisson(self.expected_size(values))
        return self.with_events(self.model.draw(n, values, rng))

    def expected(self, values: FloatArray) -> Channel:
        grid = self.model.grid(values)
        density = self.model.weights(list(values)) @ grid.columns
        shares = density * grid.weights
        size, missing = self.expected_size(values), -shares[shares < 0].sum()
        if missing * size > NOTICEABLE_EVENTS:
            message = f"The Asimov set leaves out where the density is negative, which is {missing:.2g} of it."
            warnings.warn(message, NegativeDensityWarning, stacklevel=2)
        shares = np.maximum(shares, 0)
        asimov = self.with_events(grid.nodes).standing_for(size * shares / shares.sum(), density)
        return asimov.knowing(values, grid.columns)

    def thinned(self, values: FloatArray) -> Channel:
        stride = len(self.points) // _THINNED_EVENTS
        if stride < 4 or self.event_weights is not None:
            return self
        points = self.points[::stride]
        thin = self.with_events(points, np.full(len(points), self.size / len(points)))
        return thin.knowing(values, self.columns(values)[:, ::stride].copy())

    def blank(self) -> Channel:
        return replace(self, points=self.points[:0].copy(), event_weights=None, floors=None)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_cache": {}}


def warn_if_slow(parts: Sequence[Part], names: Sequence[str], varied: Sequence[int]) -> None:
    """Say which floating parameters keep a channel from using its cached terms."""
    channels = [part for part in parts if isinstance(part, Channel)]
    if slow := [names[i] for i in varied if any(i in channel.model.shape_parameters for channel in channels)]:
        warnings.warn(
            f"The model is not linear in {', '.join(slow)}, so its derivatives go through TensorFlow. The result is "
            "the same, but the fit is slower. Fixing these parameters restores the speed.",
            PerformanceWarning,
            stacklevel=4,
        )
