"""Where NumPy meets TensorFlow: the array library for formulae, and series evaluated inside a graph."""

from __future__ import annotations

from collections.abc import Callable
from types import SimpleNamespace

import numpy as np
import tensorflow as tf
import zfit.z.numpy as znp

from .._typing import FloatArray, Value
from ..harmonics.basis import POLAR
from ..harmonics.series import Series

_STEP = 1e-6
_DATA_SETS_KEPT = 3


def _sqrt(x: tf.Tensor) -> tf.Tensor:
    """A square root whose derivatives at zero are zero, so that a fit can start on the boundary."""
    is_zero = tf.equal(x, 0)
    return tf.where(is_zero, tf.zeros_like(x), tf.sqrt(tf.where(is_zero, tf.ones_like(x), x)))


def _tensor(x: Value) -> tf.Tensor:
    return tf.convert_to_tensor(x, tf.float64)


TENSORFLOW = SimpleNamespace(
    sqrt=_sqrt,
    exp=tf.exp,
    log=tf.math.log,
    sin=tf.sin,
    cos=tf.cos,
    arctan=tf.atan,
    arccos=lambda x: tf.acos(tf.clip_by_value(x, -1, 1)),
    sum=tf.reduce_sum,
    stack=lambda parts: tf.stack([_tensor(part) for part in parts]),
    concatenate=lambda parts: tf.concat([_tensor(part) for part in parts], 0),
    tensordot=lambda matrix, vector, axes: tf.tensordot(_tensor(matrix), vector, axes),
)


class CachedTerms:
    """A stack of series that remembers its values on the last few data sets, which it knows by their content."""

    def __init__(self, terms: Series) -> None:
        self.terms = terms
        self._recent: list[tuple[FloatArray, FloatArray]] = []

    def __reduce__(self) -> tuple[type[CachedTerms], tuple[Series]]:
        return type(self), (self.terms,)

    def __call__(self, angles: FloatArray) -> FloatArray:
        for known, values in self._recent:
            if np.array_equal(known, angles):
                return values
        values = self.terms(angles)
        self._recent = [(angles.copy(), values), *self._recent[: _DATA_SETS_KEPT - 1]]
        return values


def from_numpy(
    function: Callable[..., FloatArray], arguments: list[tf.Tensor], shape: tuple[int | None, ...]
) -> tf.Tensor:
    return tf.ensure_shape(tf.numpy_function(function, arguments, tf.float64, stateful=False), shape)


def evaluate_terms(
    function: Callable[..., FloatArray], axes: str, n_terms: int, angles: tf.Tensor, *more: tf.Tensor
) -> tf.Tensor:
    """``function(angles, *more)`` as a tensor of shape (terms, events), differentiable in the angles too."""

    def slopes(points: FloatArray, upstream: FloatArray, *others: FloatArray) -> FloatArray:
        result = np.empty_like(points)
        for i, axis in enumerate(axes):
            ends, reach = [points.copy(), points.copy()], 1.0 if axis == POLAR else np.inf
            for end, step in zip(ends, (_STEP, -_STEP), strict=True):
                end[:, i] = np.clip(points[:, i] + step, -reach, reach)
            change = function(ends[0], *others) - function(ends[1], *others)
            result[:, i] = (upstream * change).sum(0) / (ends[0] - ends[1])[:, i]
        return result

    @tf.custom_gradient
    def terms(points: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], tf.Tensor]]:
        values = from_numpy(function, [points, *more], (n_terms, points.shape[0]))
        return values, lambda upstream: from_numpy(slopes, [points, upstream, *more], points.shape)

    return terms(znp.asarray(angles, tf.float64))
