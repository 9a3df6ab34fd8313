"""Products of series (Gaunt's theorem) and convolutions on the sphere (the Funk-Hecke theorem).

A product of two finite series is a finite series. Its coefficients are sums of Gaunt coefficients, which a Gaussian
rule of matching degree gives exactly, with no table of Clebsch-Gordan coefficients.
"""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Callable

import numpy as np

from .._typing import FloatArray
from .basis import Basis, make_basis, pair_positions, product_basis
from .factors import fourier_table, legendre_table
from .quadrature import exact_rule
from .series import Series


def multiply(a: Series, b: Series) -> Series:
    """The exact product. Stacks broadcast, and a function of fewer angles is constant in the others."""
    a, b = _lift(a, b.n_angles), _lift(b, a.n_angles)
    if a.n_angles < 3 or a.basis.family == b.basis.family in ("m", "tensor"):
        return _product(a, b, product_basis(a.basis, b.basis))
    # Even and odd powers of sin θ need a basis each.
    degrees = np.add(a.basis.polar_degrees, b.basis.polar_degrees).tolist()
    pieces = [
        _product(first, second, make_basis("tensor" if i == j else "odd tensor", *degrees))
        for i, first in _split(a, lambda order: order % 2).items()
        for j, second in _split(b, lambda order: order % 2).items()
    ]
    return functools.reduce(operator.add, pieces)


def _product(a: Series, b: Series, basis: Basis) -> Series:
    return Series.from_function(lambda nodes: a(nodes) * b(nodes), basis)


def _lift(series: Series, n_angles: int) -> Series:
    l_max = series.basis.degrees[0]
    if series.n_angles == 1 < n_angles:
        axial = Series(Basis("cp", (l_max, 0), ((0, 0),)), series.coeffs * np.sqrt(2 * np.pi))
        series = axial.embed(make_basis("spherical", l_max))
    if series.n_angles == 2 < n_angles:
        series = Series(make_basis("tensor", 0, l_max), series.coeffs * np.sqrt(2))
    return series


def _split(series: Series, key: Callable[[int], int]) -> dict[int, Series]:
    """The parts of a series, grouped by a function of the order of its first factor."""
    old = series.basis
    return {
        group: series.embed(Basis(old.axes, old.degrees, tuple(b for b in old.blocks if key(b[0]) == group)))
        for group in sorted({key(block[0]) for block in old.blocks})
    }


def smear(series: Series, legendre: FloatArray) -> Series:
    """Convolve (θ*, φ*) with the isotropic kernel Σ r_l P_l(cos Θ): degree l is scaled by 2 r_l / (2l + 1).

    Degrees beyond the kernel's last coefficient vanish.
    """
    degrees = series.basis.index[0, series.basis.axes.rindex("c")]
    padded = np.append(legendre, np.zeros(degrees.max() + 1))
    return Series(series.basis, series.coeffs * 2 * padded[degrees] / (2 * degrees + 1))


def map_sphere(series: Series, operation: Callable[[Series], Series]) -> Series:
    """Apply a linear operation on spherical series to the last two angles, at fixed cos θ if there is one."""
    if series.n_angles == 2:
        return operation(series)
    k_max, l_max = series.basis.polar_degrees

    def slab(order: int, sphere: Basis) -> tuple[Basis, list[list[int]]]:
        basis = Basis("ccp", (k_max, *sphere.degrees), tuple((order, *block) for block in sphere.blocks))
        rows = range(order, k_max + 1)
        return basis, [[basis.positions[(k, *d), (order, *o)] for d, o in sphere.positions] for k in rows]

    pieces = []
    sphere = make_basis("spherical", l_max)
    for order, part in _split(series, int).items():
        basis, where = slab(order, sphere)
        mapped = operation(Series(sphere, part.embed(basis).coeffs[..., where]))
        basis, where = slab(order, mapped.basis)
        coeffs = np.empty((*series.coeffs.shape[:-1], basis.size))
        coeffs[..., where] = mapped.coeffs
        pieces.append(Series(basis, coeffs))
    return functools.reduce(operator.add, pieces)


def product_matrix(basis: Basis, density: Series) -> FloatArray:
    """∫ Y_a Y_b f over all angles, shape (size, size), for a series f of the same family as the basis."""
    if basis.family == "pair":
        return _pair_product_matrix(basis, density)
    square = product_basis(basis, basis)
    nodes, weights = exact_rule(square)
    weights = weights * density.embed(square)(nodes)
    if basis.axes != "ccp":
        return weighted_gram(basis, nodes, weights)
    # The nodes form a grid, so the sum runs over one angle at a time.
    grid = nodes.reshape(square.degrees[0] + 1, square.degrees[1] + 1, -1, 3)
    first, last = (
        legendre_table(np.arccos(cos), degree, degree)
        for cos, degree in zip((grid[:, 0, 0, 0], grid[0, :, 0, 1]), basis.polar_degrees, strict=True)
    )
    waves = fourier_table(grid[0, 0, :, 2], basis.degrees[2])
    weights = weights.reshape(grid.shape[:3])
    matrix = np.empty((basis.size, basis.size))
    blocks = zip(basis.blocks, basis.slices, strict=True)
    for ((a, b, m), rows), ((c, d, n), columns) in itertools.combinations_with_replacement(blocks, 2):
        left, right = first[a:, None, a] * first[c:, c], last[b:, None, b] * last[d:, d]
        sums = np.tensordot(left @ (weights @ (waves[m] * waves[n])), right, (2, 2))
        matrix[rows, columns] = sums.swapaxes(1, 2).reshape(rows.stop - rows.start, -1)
        matrix[columns, rows] = matrix[rows, columns].T
    return matrix


def _pair_product_matrix(basis: Basis, density: Series) -> FloatArray:
    square = product_basis(basis, basis)
    gaunts = []
    for degree in basis.polar_degrees:
        sphere = make_basis("spherical", degree)
        functions = Series(sphere, np.eye(sphere.size))
        gaunts.append(multiply(functions[:, None], functions).coeffs)
    sums = np.tensordot(gaunts[0] @ density.embed(square).coeffs[pair_positions(square)], gaunts[1], (2, 2))
    matrix, where = np.empty((basis.size, basis.size)), pair_positions(basis).ravel()
    matrix[np.ix_(where, where)] = sums.swapaxes(1, 2).reshape(matrix.shape)
    return matrix


def weighted_gram(basis: Basis, angles: FloatArray, weights: FloatArray) -> FloatArray:
    """Σ_i w_i Y_a(x_i) Y_b(x_i), shape (size, size), summed directly."""
    gram = np.zeros((basis.size, basis.size))
    for sign in (1, -1):
        chosen = np.flatnonzero(sign * weights > 0)
        for start in range(0, len(chosen), 2048):
            rows = chosen[start : start + 2048]
            values = basis.values(angles[rows])
            values *= np.sqrt(sign * weights[rows])
            gram += sign * (values @ values.T)
    return gram


def mean_products(functions: Series, density: Series) -> FloatArray:
    """∫ f_i f_j ρ for a stack of functions f, shape (functions, functions)."""
    return functions.coeffs @ product_matrix(functions.basis, density) @ functions.coeffs.T
