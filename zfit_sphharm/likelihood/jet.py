"""Scalars and vectors that carry their first and second derivatives, and an array library for them.

Passing this module as ``xp`` to a formula gives its exact gradient and Hessian. Gradients are carried forward. The
Hessian is only wanted of the final scalar F, so it is collected backwards: each step y(a, b) that is not linear adds

    ∂F/∂y × ∂²y/∂a∂b × (∇a ∇bᵀ + ∇b ∇aᵀ).

A step thus costs time in proportion to the number of parameters, and not to its square.
"""

from __future__ import annotations

import heapq
import itertools
import operator
from collections.abc import Callable, Sequence
from functools import cache
from typing import TypeAlias

import numpy as np

from .._typing import FloatArray, Value

#: An argument of a step, with ∂y/∂a entry by entry, or else the function that turns ∂F/∂y into ∂F/∂a.
_Link: TypeAlias = "tuple[Jet, Value | Callable[[Value], Value]]"
#: ∂²y/∂a∂b, ∇a and ∇b.
_Bend: TypeAlias = tuple[Value, FloatArray, FloatArray]
#: Counts down, so that a heap gives each result before its arguments.
_RANKS = itertools.count(0, -1)


class Jet:
    """A scalar or a vector, with a gradient of shape (n,) or (length, n)."""

    __slots__ = ("bend", "gradient", "links", "rank", "value")
    __array_ufunc__ = None  # so that NumPy leaves `array * jet` to us

    def __init__(
        self, value: Value, gradient: FloatArray, links: Sequence[_Link] = (), bend: _Bend | None = None
    ) -> None:
        self.value, self.gradient, self.links, self.bend, self.rank = value, gradient, links, bend, next(_RANKS)

    @property
    def hessian(self) -> FloatArray:
        """Shape (n, n) for a scalar, and (length, n, n) for a vector."""
        if self.gradient.ndim > 1:
            return np.array([take(self, i).hessian for i in range(len(self.value))])
        waiting, pairs = [(self.rank, self)], []
        slopes: dict[int, Value] = {self.rank: 1.0}
        while waiting:
            rank, step = heapq.heappop(waiting)
            slope = slopes.pop(rank)
            if step.bend is not None:
                curvature, a, b = step.bend
                pairs.append(_contracted(slope * curvature, a, b))
            for argument, link in step.links:
                if not argument.links:
                    continue
                own = link(slope) if callable(link) else slope * link
                own = own.sum() if argument.gradient.ndim == 1 and isinstance(own, np.ndarray) else own
                if argument.rank in slopes:
                    slopes[argument.rank] = slopes[argument.rank] + own
                else:
                    slopes[argument.rank] = own
                    heapq.heappush(waiting, (argument.rank, argument))
        if not pairs:
            return np.zeros((len(self.gradient),) * 2)
        left, right = (np.concatenate(rows) for rows in zip(*pairs, strict=True))
        half = left.T @ right
        return half + half.T

    def __add__(self, other: Value) -> Jet:
        if isinstance(other, Jet):
            return Jet(self.value + other.value, self.gradient + other.gradient, ((self, 1.0), (other, 1.0)))
        value, gradient = self.value + other, self.gradient
        if isinstance(other, np.ndarray) and other.ndim == gradient.ndim:
            gradient = np.broadcast_to(gradient, (len(value), len(gradient)))
        return Jet(value, gradient, ((self, 1.0),))

    def __neg__(self) -> Jet:
        return Jet(-self.value, -self.gradient, ((self, -1.0),))

    def __sub__(self, other: Value) -> Jet:
        return self + -other

    def __rsub__(self, other: Value) -> Jet:
        return -self + other

    def __mul__(self, other: Value) -> Value:
        if not isinstance(other, Jet):
            if isinstance(other, float) and other == 0 and isinstance(self.value, float):
                return 0.0 * self.value
            return Jet(self.value * other, self.gradient * _wide(other), ((self, other),))
        gradient = self.gradient * _wide(other.value) + other.gradient * _wide(self.value)
        links = (self, other.value), (other, self.value)
        return Jet(self.value * other.value, gradient, links, (1.0, self.gradient, other.gradient))

    def __truediv__(self, other: Value) -> Value:
        return self * (1 / other)

    def __rtruediv__(self, other: Value) -> Value:
        inverse = np.divide(1, self.value)
        if isinstance(other, np.ndarray):
            return (1 / self) * other
        scaled = other * inverse
        return self.through(scaled, -scaled * inverse, 2 * scaled * inverse * inverse)

    __radd__, __rmul__ = __add__, __mul__

    def through(self, value: Value, slope: Value, curvature: Value) -> Jet:
        """The chain rule, for a function with this value and these derivatives here."""
        return Jet(value, self.gradient * _wide(slope), ((self, slope),), (curvature / 2, self.gradient, self.gradient))


def _wide(value: Value) -> Value:
    return value[..., None] if isinstance(value, np.ndarray) else value


def _contracted(factor: Value, a: FloatArray, b: FloatArray) -> tuple[FloatArray, FloatArray]:
    """As few rows as possible, whose outer products sum to those of factor × a and b."""
    if a.ndim != b.ndim:
        return (a[None], (factor @ b)[None]) if a.ndim == 1 else ((factor @ a)[None], b[None])
    return ((factor * a)[None], b[None]) if a.ndim == 1 else (_wide(factor) * a, b)


@cache
def _units(n: int) -> list[FloatArray]:
    return list(np.eye(n))


def seed(values: FloatArray, varied: Sequence[int]) -> list[Value]:
    """The values as floats, and as jets at the positions that derivatives are taken in."""
    seeded: list[Value] = list(values)
    for position, unit in zip(varied, _units(len(varied)), strict=True):
        seeded[position] = Jet(seeded[position], unit)
    return seeded


def value_of(x: Value) -> Value:
    return x.value if isinstance(x, Jet) else x


def compose(value: float, gradient: FloatArray, hessian: FloatArray, inner: Jet) -> Jet:
    """A scalar function of a vector jet, from its own value and derivatives."""
    return Jet(value, gradient @ inner.gradient, ((inner, gradient),), (0.5, hessian @ inner.gradient, inner.gradient))


def sqrt(x: Value) -> Value:
    """The square root. A scalar's derivatives at zero count as zero, so that they stay finite on a boundary."""
    if not isinstance(x, Jet):
        return np.sqrt(x)
    root = np.sqrt(x.value)
    return x.through(root, 0.5 / root, -0.25 / root**3) if x.gradient.ndim > 1 or root != 0 else root


def exp(x: Value) -> Value:
    return x.through(e := np.exp(x.value), e, e) if isinstance(x, Jet) else np.exp(x)


def log(x: Value) -> Value:
    if not isinstance(x, Jet):
        return np.log(x)
    inverse = np.divide(1, x.value)
    return x.through(np.log(x.value), inverse, -inverse * inverse)


def sin(x: Value) -> Value:
    return x.through(s := np.sin(x.value), np.cos(x.value), -s) if isinstance(x, Jet) else np.sin(x)


def cos(x: Value) -> Value:
    return x.through(c := np.cos(x.value), -np.sin(x.value), -c) if isinstance(x, Jet) else np.cos(x)


def sum(x: Value) -> Value:
    return tensordot(np.ones(len(x.value)), x, 1) if isinstance(x, Jet) else x.sum()


def _gathered(value: FloatArray, parts: Sequence[Value], places: Sequence[int | slice]) -> Value:
    """The vector that has these parts at these places."""
    jets = [(part, place) for part, place in zip(parts, places, strict=True) if isinstance(part, Jet)]
    if not jets:
        return value
    gradient = np.zeros((len(value), jets[0][0].gradient.shape[-1]))
    for part, place in jets:
        gradient[place] = part.gradient
    links: list[_Link] = [(part, operator.itemgetter(place)) for part, place in jets if part.links]
    return Jet(value, gradient, links)


def stack(parts: Sequence[Value]) -> Value:
    """A vector from scalars."""
    return _gathered(np.array([value_of(part) for part in parts], float), parts, range(len(parts)))


def concatenate(parts: Sequence[Value]) -> Value:
    values = [value_of(part) for part in parts]
    ends = itertools.pairwise(itertools.accumulate(map(len, values), initial=0))
    return _gathered(np.concatenate(values), parts, list(itertools.starmap(slice, ends)))


def take(x: Value, positions: int | Sequence[int] | np.ndarray) -> Value:
    if not isinstance(x, Jet):
        return x[positions]

    def back(slope: Value) -> FloatArray:
        return np.bincount(np.atleast_1d(positions), np.atleast_1d(slope), len(x.value)).astype(float, copy=False)

    return Jet(x.value[positions], x.gradient[positions], ((x, back),))


def tensordot(matrix: FloatArray, vector: Value, axes: int) -> Value:
    """A constant matrix or vector times a vector; ``axes`` is always 1."""
    if not isinstance(vector, Jet):
        return matrix @ vector
    link = matrix if matrix.ndim == 1 else lambda slope: slope @ matrix
    return Jet(matrix @ vector.value, matrix @ vector.gradient, ((vector, link),))
