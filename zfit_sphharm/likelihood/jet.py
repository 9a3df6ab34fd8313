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
    """A scalar or a vector, with a gradient of shape (n,) or (length, n).

    With ``many``, it is one for each of some rows of parameters. They are the last axis of the value, and come just
    before n in the gradient. Anything that is not a jet is the same in all rows.
    """

    __slots__ = ("bend", "gradient", "links", "many", "rank", "value")
    __array_ufunc__ = None  # so that NumPy leaves `array * jet` to us

    def __init__(
        self,
        value: Value,
        gradient: FloatArray,
        links: Sequence[_Link] = (),
        bend: _Bend | None = None,
        many: bool = False,
    ) -> None:
        self.value, self.gradient, self.links, self.bend, self.rank = value, gradient, links, bend, next(_RANKS)
        self.many = many

    @property
    def is_vector(self) -> bool:
        return self.gradient.ndim > 1 + self.many

    @property
    def hessian(self) -> FloatArray:
        """Shape (n, n) for a scalar, and (length, n, n) for a vector."""
        if self.is_vector:
            return np.array([take(self, i).hessian for i in range(len(self.value))])
        return self.hessian_along(np.ones(len(self.value)) if self.many else 1.0)

    def hessian_along(self, slope: Value) -> FloatArray:
        """The Hessian of slope · value, for a constant ``slope`` of the value's shape; (rows, n, n) for many."""
        waiting, slopes = [(self.rank, self)], {self.rank: slope}
        left: list[FloatArray] = []
        right: list[FloatArray] = []
        while waiting:
            rank, step = heapq.heappop(waiting)
            slope = slopes.pop(rank)
            if step.bend is not None:
                curvature, a, b = step.bend
                a, b = (b, a) if a.ndim < b.ndim else (a, b)
                a = a * _wide(slope * curvature)
                is_single = b.ndim == 1 + self.many
                left.append(a if not is_single else a[None] if a.ndim == b.ndim else a.sum(axis=0, keepdims=True))
                right.append(b[None] if is_single else b)
            for argument, link in step.links:
                if not argument.links:
                    continue
                own = link(slope) if callable(link) else slope * link
                if isinstance(own, np.ndarray) and own.ndim == argument.gradient.ndim:  # a scalar that met a vector
                    own = own.sum(axis=0)
                if argument.rank in slopes:
                    slopes[argument.rank] = slopes[argument.rank] + own
                else:
                    slopes[argument.rank] = own
                    heapq.heappush(waiting, (argument.rank, argument))
        if not left:
            return np.zeros((*self.gradient.shape[-1 - self.many :], self.gradient.shape[-1]))
        a, b = np.concatenate(left), np.concatenate(right)
        half = a.transpose(1, 2, 0) @ b.transpose(1, 0, 2) if self.many else a.T @ b
        return half + half.mT

    def __add__(self, other: Value) -> Jet:
        if isinstance(other, Jet):
            links = (self, 1.0), (other, 1.0)
            return Jet(self.value + other.value, self.gradient + other.gradient, links, None, self.many)
        gradient = self.gradient
        if isinstance(other, np.ndarray) and other.ndim:
            gradient = gradient if self.is_vector else np.broadcast_to(gradient, (len(other), *gradient.shape))
            other = other[:, None] if self.many else other
        return Jet(self.value + other, gradient, ((self, 1.0),), None, self.many)

    def __neg__(self) -> Jet:
        return Jet(-self.value, -self.gradient, ((self, -1.0),), None, self.many)

    def __sub__(self, other: Value) -> Jet:
        return self + -other

    def __rsub__(self, other: Value) -> Jet:
        return -self + other

    def __mul__(self, other: Value) -> Value:
        if not isinstance(other, Jet):
            if isinstance(other, np.ndarray) and other.ndim:
                other = other[:, None] if self.many else other
            elif other == 0 and not self.is_vector:
                return 0.0 if self.many else 0.0 * self.value
            return Jet(self.value * other, self.gradient * _wide(other), ((self, other),), None, self.many)
        gradient = self.gradient * _wide(other.value) + other.gradient * _wide(self.value)
        links = (self, other.value), (other, self.value)
        return Jet(self.value * other.value, gradient, links, (1.0, self.gradient, other.gradient), self.many)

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
        bend = curvature / 2, self.gradient, self.gradient
        return Jet(value, self.gradient * _wide(slope), ((self, slope),), bend, self.many)


def _wide(value: Value) -> Value:
    return value[..., None] if isinstance(value, np.ndarray) else value


@cache
def _units(n: int) -> list[FloatArray]:
    return list(np.eye(n))


def seed(values: FloatArray, varied: Sequence[int]) -> list[Value]:
    """The values as floats, and as jets at the positions that derivatives are taken in."""
    seeded: list[Value] = list(values)
    for position, unit in zip(varied, _units(len(varied)), strict=True):
        seeded[position] = Jet(seeded[position], unit)
    return seeded


def seed_many(values: FloatArray, varied: Sequence[int]) -> list[Value]:
    """The same for values of shape (rows, parameters). A parameter that differs between the rows is a jet too."""
    seeded: list[Value] = list(values[0])
    units, shape = dict(zip(varied, _units(len(varied)), strict=True)), (len(values), len(varied))
    for position in units.keys() | np.flatnonzero((values != values[0]).any(axis=0)).tolist():
        seeded[position] = Jet(values[:, position].copy(), np.broadcast_to(units.get(position, 0.0), shape), many=True)
    return seeded


def as_many(vector: Value, n_rows: int, n: int) -> Jet:
    """A vector that came from `seed_many` as a jet, even if it is a constant."""
    if isinstance(vector, Jet):
        return vector
    return Jet(np.repeat(vector[:, None], n_rows, axis=1), np.zeros((len(vector), n_rows, n)), many=True)


def value_of(x: Value) -> Value:
    return x.value if isinstance(x, Jet) else x


def compose(value: float, gradient: FloatArray, hessian: FloatArray, inner: Jet) -> Jet:
    """A scalar function of a vector jet, from its own value and derivatives."""
    return Jet(value, gradient @ inner.gradient, ((inner, gradient),), (0.5, hessian @ inner.gradient, inner.gradient))


def sqrt(x: Value) -> Value:
    """The square root. Its derivatives at zero count as zero, so that they stay finite on a boundary."""
    if not isinstance(x, Jet):
        return np.sqrt(x)
    root = np.sqrt(x.value)
    if isinstance(root, np.ndarray):
        slope = np.divide(0.5, root, out=np.zeros_like(root), where=root != 0)
        return x.through(root, slope, -2 * slope**3)
    return x.through(root, 0.5 / root, -0.25 / root**3) if root != 0 else root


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


def arctan(x: Value) -> Value:
    if not isinstance(x, Jet):
        return np.arctan(x)
    slope = 1 / (1 + x.value * x.value)
    return x.through(np.arctan(x.value), slope, -2 * x.value * slope * slope)


def sum(x: Value) -> Value:
    return tensordot(np.ones(len(x.value)), x, 1) if isinstance(x, Jet) else x.sum()


def _gathered(parts: Sequence[Value], places: Sequence[int | slice], length: int) -> Value:
    """The vector that has these parts at these places."""
    first = next((part for part in parts if isinstance(part, Jet)), None)
    if first is None:
        return None
    shape = first.gradient.shape[-1 - first.many :]
    value, gradient, links = np.empty((length, *shape[:-1])), np.zeros((length, *shape)), []
    for part, place in zip(parts, places, strict=True):
        if isinstance(part, Jet):
            value[place], gradient[place] = part.value, part.gradient
            if part.links:
                links.append((part, operator.itemgetter(place)))
        else:
            value[place] = _wide(part) if first.many else part
    return Jet(value, gradient, links, None, first.many)


def stack(parts: Sequence[Value]) -> Value:
    """A vector from scalars."""
    return _gathered(parts, range(len(parts)), len(parts)) or np.array(parts, float)


def concatenate(parts: Sequence[Value]) -> Value:
    if len(parts) == 1:
        return parts[0]
    ends = list(itertools.accumulate((len(value_of(part)) for part in parts), initial=0))
    return _gathered(parts, list(map(slice, ends, ends[1:])), ends[-1]) or np.concatenate(parts)


def take(x: Value, positions: int | Sequence[int] | np.ndarray) -> Value:
    if not isinstance(x, Jet):
        return x[positions]

    def back(slope: Value) -> FloatArray:
        spread = np.zeros(x.value.shape)
        np.add.at(spread, positions, slope)  # type: ignore[arg-type]
        return spread

    return Jet(x.value[positions], x.gradient[positions], ((x, back),), None, x.many)


def tensordot(matrix: FloatArray, vector: Value, axes: int) -> Value:
    """A constant matrix or vector times a vector; ``axes`` is always 1."""
    if not isinstance(vector, Jet):
        return matrix @ vector
    if not vector.many:
        link = matrix if matrix.ndim == 1 else matrix.T.__matmul__
        return Jet(matrix @ vector.value, matrix @ vector.gradient, ((vector, link),))
    length, *shape = vector.gradient.shape
    gradient = (matrix @ vector.gradient.reshape(length, shape[0] * shape[1])).reshape(*matrix.shape[:-1], *shape)
    link = matrix[:, None] if matrix.ndim == 1 else matrix.T.__matmul__
    return Jet(matrix @ vector.value, gradient, ((vector, link),), None, True)
