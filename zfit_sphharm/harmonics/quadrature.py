"""Quadrature rules over angles, as points of shape (nodes, axes) and weights of shape (nodes,)."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import roots_legendre

from .._typing import FloatArray
from .basis import POLAR, Basis

Rule = tuple[FloatArray, FloatArray]


def product_rule(rules: Sequence[Rule]) -> Rule:
    """All combinations of the nodes of several rules, the last one varying fastest."""
    grids = np.meshgrid(*(np.arange(len(weights)) for _, weights in rules), indexing="ij")
    points = [nodes.reshape(len(nodes), -1)[grid.ravel()] for (nodes, _), grid in zip(rules, grids, strict=True)]
    return np.hstack(points), functools.reduce(np.multiply.outer, [weights for _, weights in rules]).ravel()


def gauss(n: int, lower: float, upper: float) -> Rule:
    """The Gauss-Legendre rule on an interval."""
    nodes, weights = roots_legendre(n)
    half = (upper - lower) / 2
    return lower + half * (nodes + 1), half * weights


def adaptive_rule(
    functions: Callable[[FloatArray], FloatArray], lower: float, upper: float, least: int, tolerance: float
) -> Rule:
    """More than ``least`` nodes in Gaussian panels, halved until they integrate functions of shape (functions, nodes).

    The tolerance is relative to each function's integral.
    """

    def split(low: float, high: float, n_panels: int, n: int) -> Rule:
        edges, (nodes, weights) = np.linspace(low, high, n_panels + 1), gauss(n, 0, (high - low) / n_panels)
        return np.add.outer(edges[:-1], nodes).ravel(), np.tile(weights, n_panels)

    def panels(low: float, high: float, depth: int) -> list[Rule]:
        rule, finer = gauss(12, low, high), split(low, high, max(32, depth**3 // 4), 8)
        values = functions(np.concatenate([rule[0], finer[0]]))
        if depth == 0 or (abs(values @ np.concatenate([rule[1], -finer[1]])) <= tolerance * totals).all():
            return [rule]
        return panels(low, (low + high) / 2, depth - 1) + panels((low + high) / 2, high, depth - 1)

    survey = split(lower, upper, 512, 8)
    totals, edges = abs(functions(survey[0])) @ survey[1], np.linspace(lower, upper, least // 12 + 2)
    rules = [rule for ends in itertools.pairwise(edges) for rule in panels(ends[0], ends[1], 12)]
    return np.concatenate([nodes for nodes, _ in rules]), np.concatenate([weights for _, weights in rules])


def _periodic(n: int, start: float = -np.pi) -> Rule:
    return start + (np.arange(n) + 0.5) * 2 * np.pi / n, np.full(n, 2 * np.pi / n)


@functools.lru_cache(maxsize=32)
def exact_rule(basis: Basis) -> Rule:
    """A small rule over all angles that is exact for the product of two functions of an orthonormal basis."""
    return product_rule(
        [
            gauss(degree + 1, -1, 1) if axis == POLAR else _periodic(2 * degree + 1)
            for axis, degree in zip(basis.axes, basis.degrees, strict=True)
        ]
    )


def box_rule(axes: str, lower: FloatArray, upper: FloatArray, nodes: Sequence[int]) -> Rule:
    """A rule for any smooth function of the angles over a box.

    Its nodes are Gaussian in θ, not in cos θ, so that it converges as fast for odd powers of sin θ as for even ones.
    """
    rules = []
    for axis, low, high, n in zip(axes, lower, upper, nodes, strict=True):
        if axis == POLAR:
            theta, weights = gauss(n, np.arccos(high), np.arccos(low))
            rules.append((np.cos(theta), weights * np.sin(theta)))
        else:
            rules.append(_periodic(n, low) if abs(high - low - 2 * np.pi) < 1e-12 else gauss(n, low, high))
    return product_rule(rules)


def resolving_rule(basis: Basis, lower: FloatArray, upper: FloatArray, minimum: int = 16) -> Rule:
    """A `box_rule` with enough nodes to resolve every wiggle of a series in ``basis``."""
    nodes = [
        max(minimum, 2 * degree + 4 if axis == POLAR else 3 * degree + 4)
        for axis, degree in zip(basis.axes, basis.degrees, strict=True)
    ]
    return box_rule(basis.axes, lower, upper, nodes)
