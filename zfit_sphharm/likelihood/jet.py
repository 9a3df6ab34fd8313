"""Numbers that carry their first and second derivatives, and an array library for them.

Passing this module as ``xp`` to a formula gives its exact gradient and Hessian.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import numpy as np

from .._typing import FloatArray, Value


class Jet:
    """A value of any shape S, with derivatives of shape (*S, 1 + n, n): the gradient, then the rows of the Hessian."""

    __slots__ = ("derivatives", "value")
    __array_ufunc__ = None  # so that NumPy leaves `array * jet` to us

    def __init__(self, value: Value, derivatives: FloatArray) -> None:
        self.value, self.derivatives = value, derivatives

    @property
    def gradient(self) -> FloatArray:
        return self.derivatives[..., 0, :]

    @property
    def hessian(self) -> FloatArray:
        return self.derivatives[..., 1:, :]

    def __add__(self, other: Value) -> Jet:
        if isinstance(other, Jet):
            return Jet(self.value + other.value, self.derivatives + other.derivatives)
        value = self.value + other
        if isinstance(other, np.ndarray) and other.ndim > np.ndim(self.value):
            return Jet(value, np.broadcast_to(self.derivatives, (*value.shape, *self.derivatives.shape[-2:])))
        return Jet(value, self.derivatives)

    def __neg__(self) -> Jet:
        return Jet(-self.value, -self.derivatives)

    def __sub__(self, other: Value) -> Jet:
        return self + -other

    def __rsub__(self, other: Value) -> Jet:
        return -self + other

    def __mul__(self, other: Value) -> Value:
        if not isinstance(other, Jet):
            if isinstance(other, float) and other == 0 and isinstance(self.value, float):
                return 0.0 * self.value
            return Jet(self.value * other, self.derivatives * _wide(other))
        derivatives = self.derivatives * _wide(other.value) + other.derivatives * _wide(self.value)
        cross, hessian = self.derivatives[..., 0, :, None] * other.derivatives[..., :1, :], derivatives[..., 1:, :]
        hessian += cross
        hessian += cross.swapaxes(-1, -2)
        return Jet(self.value * other.value, derivatives)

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
        derivatives = self.derivatives * _wide(slope)
        derivatives[..., 1:, :] += self.derivatives[..., 0, :, None] * (self.derivatives[..., :1, :] * _wide(curvature))
        return Jet(value, derivatives)


def _wide(value: Value) -> Value:
    return value[..., None, None] if isinstance(value, np.ndarray) else value


@cache
def _units(n: int) -> FloatArray:
    units = np.zeros((n, n + 1, n))
    units[:, 0] = np.eye(n)
    return units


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
    derivatives = tensordot(gradient, inner, 1).derivatives
    derivatives[1:] += inner.gradient.T @ hessian @ inner.gradient
    return Jet(value, derivatives)


def sqrt(x: Value) -> Value:
    """The square root. Its derivatives at zero count as zero, so that they stay finite on a boundary."""
    if not isinstance(x, Jet):
        return np.sqrt(x)
    root = np.sqrt(x.value)
    return x.through(root, 0.5 / root, -0.25 / root**3) if root != 0 else root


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
    return Jet(x.value.sum(), x.derivatives.sum(0)) if isinstance(x, Jet) else x.sum()


def stack(parts: Sequence[Value]) -> Value:
    """A vector from scalars."""
    values, derivatives = np.array([value_of(part) for part in parts], float), None
    for i, part in enumerate(parts):
        if isinstance(part, Jet):
            if derivatives is None:
                derivatives = np.zeros((len(parts), *part.derivatives.shape))
            derivatives[i] = part.derivatives
    return values if derivatives is None else Jet(values, derivatives)


def concatenate(parts: Sequence[Value]) -> Value:
    values = np.concatenate([value_of(part) for part in parts])
    shape = next((part.derivatives.shape[1:] for part in parts if isinstance(part, Jet)), None)
    if shape is None:
        return values
    return Jet(
        values, np.concatenate([p.derivatives if isinstance(p, Jet) else np.zeros((len(p), *shape)) for p in parts])
    )


def take(x: Value, positions: int | Sequence[int] | np.ndarray) -> Value:
    return Jet(x.value[positions], x.derivatives[positions]) if isinstance(x, Jet) else x[positions]


def tensordot(matrix: FloatArray, vector: Value, axes: int) -> Value:
    """A constant matrix or vector times a vector; ``axes`` is always 1."""
    if not isinstance(vector, Jet):
        return matrix @ vector
    length, *shape = vector.derivatives.shape
    derivatives = matrix @ vector.derivatives.reshape(length, -1)
    return Jet(matrix @ vector.value, derivatives.reshape(*matrix.shape[:-1], *shape))
