"""The inner loop of every fit: one pass over the terms × events matrix."""

from __future__ import annotations

import numpy as np

from .._typing import FloatArray

#: A value, and its gradient and Hessian in the weights.
Pass = tuple[float, FloatArray, FloatArray]
#: The events of one block, which then stays in the processor's cache, and how many densities share one logarithm.
_BLOCK, _GROUP = 16_384, 8
#: Up to so many terms and from so many events, matrix-vector products beat a matrix product, which repacks the block.
_FEW_TERMS, _MANY_EVENTS = 12, 4096
#: The same block for many rows of weights.
_EVENTS_FOR_MANY, _ROWS = 512, 96


def blocked_pass(
    columns: FloatArray,
    weights: FloatArray,
    event_weights: FloatArray | None,
    derivatives: bool,
    floors: FloatArray | None = None,
) -> Pass:
    """−Σ w ln(weights · column) over the events, with its gradient and Hessian in the weights if asked for.

    With floors f, ln p becomes ln f + asinh(p / 2f), which is the same for p ≫ f and stays finite for p ≤ 0.
    """
    n_terms, n_events = columns.shape
    value, gradient, hessian = 0.0, np.zeros(n_terms), np.zeros((n_terms, n_terms))
    length = _BLOCK * max(1, _FEW_TERMS // n_terms)  # with few terms, more events fit
    room = np.empty((n_terms * derivatives, min(n_events, length)))
    for start in range(0, n_events, length):
        events = slice(start, start + length)
        block, counts = columns[:, events], None if event_weights is None else event_weights[events]
        density = weights @ block
        if floors is None:
            value -= _sum_of_logs(density) if counts is None else float(counts @ np.log(density))
            if derivatives:
                scaled = np.multiply(block, np.reciprocal(density, out=density), out=room[:, : len(density)])
                hessian += _symmetric_product(scaled if counts is None else scaled * counts, scaled)
            continue
        assert counts is not None  # only weighted points stand for a distribution
        value -= float(counts @ (np.log(floors[events]) + np.arcsinh(density / (2 * floors[events]))))
        if derivatives:
            slope = 1 / np.hypot(density, 2 * floors[events])
            gradient -= block @ (counts * slope)
            hessian += _symmetric_product(block * (counts * slope**3 * density), block)
    # The density is homogeneous in the weights, so without floors the gradient follows from the Hessian.
    return value, -hessian @ weights if floors is None else gradient, hessian


def gradient_pass(columns: FloatArray, weights: FloatArray, event_weights: FloatArray | None) -> FloatArray:
    """The gradient alone, in under half the time."""
    gradient = np.zeros(len(columns))
    for start in range(0, columns.shape[1], _BLOCK):
        block = columns[:, start : start + _BLOCK]
        counts, density = 1.0 if event_weights is None else event_weights[start : start + _BLOCK], weights @ block
        gradient -= block @ np.divide(counts, density, out=density)
    return gradient


def barrier(columns: FloatArray, weights: FloatArray, event_weights: FloatArray, knees: FloatArray) -> Pass:
    """2 |w| (p/k − 1 − ln(p/k)) over the events whose density p is below their knee k, with its derivatives.

    An event of negative weight lowers the likelihood without bound as p vanishes. With this it raises it instead.
    """
    is_low = (density := weights @ columns) < knees
    columns, density, knees, sizes = columns[:, is_low], density[is_low], knees[is_low], 2 * abs(event_weights[is_low])
    value = float(sizes @ (density / knees - 1 - np.log(density / knees)))
    return value, columns @ (sizes * (1 / knees - 1 / density)), (columns * (sizes / density**2)) @ columns.T


def pass_for_many(
    columns: FloatArray, weights: FloatArray, event_weights: FloatArray | None
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The same, with derivatives, for weights of shape (rows, terms). A row is NaN if a density is not positive."""
    (n_rows, n_terms), (j, k) = weights.shape, np.triu_indices(len(columns))
    value, packed = np.zeros(n_rows), np.zeros((n_rows, len(j)))
    for start in range(0, columns.shape[1], _EVENTS_FOR_MANY):
        events = slice(start, start + _EVENTS_FOR_MANY)
        block, counts = columns[:, events], None if event_weights is None else event_weights[events]
        pairs = (block[j] * (block[k] if counts is None else block[k] * counts)).T
        for rows in (slice(first, first + _ROWS) for first in range(0, n_rows, _ROWS)):
            density = weights[rows] @ block
            if counts is None and block.shape[1] % _GROUP == 0 and density.min() > 1e-30 and density.max() < 1e30:
                value[rows] -= np.log(density.reshape(len(density), _GROUP, -1).prod(axis=1)).sum(axis=1)
            else:
                value[rows] -= np.log(density).sum(axis=1) if counts is None else np.log(density) @ counts
            density *= density
            packed[rows] += np.reciprocal(density, out=density) @ pairs
    hessian = np.empty((n_rows, n_terms, n_terms))
    hessian[:, j, k] = hessian[:, k, j] = packed
    return value, -np.einsum("rjk,rk->rj", hessian, weights), hessian


def _sum_of_logs(values: FloatArray) -> float:
    if len(values) > 2000 and len(values) % _GROUP == 0 and values.min() > 0:
        products = values.reshape(_GROUP, -1).prod(axis=0)
        if products.min() > 1e-290 and (total := float(np.log(products).sum())) < np.inf:
            return total
    return float(np.log(values).sum())


def _symmetric_product(a: FloatArray, b: FloatArray) -> FloatArray:
    """a bᵀ, where that is known to be symmetric."""
    if len(a) > _FEW_TERMS or a.shape[1] < _MANY_EVENTS:
        return a @ b.T
    product = np.empty((len(a), len(a)))
    for i, row in enumerate(b):
        product[i:, i] = product[i, i:] = a[i:] @ row
    return product
