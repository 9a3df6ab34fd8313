"""Series that are sums of squares, and so never negative.

The paper writes a density as |g·y|², with y the basis functions up to some order. That is y†ρy for a matrix ρ of rank
one. Allowing every positive semi-definite ρ gives a convex set of series that contains the paper's. Where cos θ is not
part of a full sphere, squares times sin²θ are added: without them a series would have to be positive beyond
|cos θ| = 1 too (the Markov-Lukács theorem).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import linalg

from .._typing import FloatArray
from ..harmonics.basis import MAX_DEGREE, POLAR, Basis, make_basis, product_basis
from ..harmonics.quadrature import exact_rule

MAX_COEFFICIENTS = 2500


@dataclass(frozen=True, eq=False)
class Squares:
    """The sums of squares of one order, described by their values at as many nodes as they have coefficients.

    Attributes
    ----------
    basis
        The basis of the squared series.
    at_nodes
        Its functions at the nodes, shape (nodes, size): an invertible matrix.
    roots
        For each matrix ρ, the functions y at the nodes, shape (nodes, functions).
    """

    basis: Basis
    at_nodes: FloatArray
    roots: tuple[FloatArray, ...]

    def values(self, matrices: list[FloatArray]) -> FloatArray:
        """Σ y·ρy at the nodes."""
        return np.sum([np.einsum("ni,ni->n", y @ rho, y) for y, rho in zip(self.roots, matrices, strict=True)], axis=0)

    def adjoint(self, node_weights: FloatArray) -> list[FloatArray]:
        """The adjoint of `values`."""
        return [(y.T * node_weights) @ y for y in self.roots]


@lru_cache(maxsize=8)
def squares_of(root: Basis) -> Squares:
    """The sums of squares of series in the basis ``root``."""
    if 2 * max(root.polar_degrees) > MAX_DEGREE:
        raise ValueError(f"A squared series may have order {MAX_DEGREE // 2} at most, got {root.polar_degrees}.")
    basis = product_basis(root, root)
    if basis.size > MAX_COEFFICIENTS:
        raise ValueError(
            f"A fitted series may have at most {MAX_COEFFICIENTS:,} linear coefficients, but order "
            f"{root.polar_degrees} needs {basis.size:,}. Choose a lower l_max."
        )
    grid, weights = exact_rule(basis)
    values = basis.values(grid)
    # Pivoting picks well-spread nodes (approximate Fekete points).
    chosen = linalg.qr(values * np.sqrt(weights), mode="r", pivoting=True)[1][: basis.size]
    nodes = grid[chosen]
    roots = [root.values(nodes).T]
    for axis in {"legendre": [0], "tensor": [0], "m": [0, 1], "wigner": [1]}.get(str(root.family), []):
        degrees = list(root.family_degrees)
        degrees[axis] -= 1
        if degrees[axis] >= 0:
            sin = np.sqrt(1 - nodes[:, root.axes.index(POLAR) + axis] ** 2)
            roots.append((make_basis(str(root.family), *degrees).values(nodes) * sin).T)
    return Squares(basis, values[:, chosen].T, tuple(roots))
