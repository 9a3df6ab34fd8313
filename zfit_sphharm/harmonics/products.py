"""Products of series (Gaunt's theorem) and convolutions on the sphere (the Funk-Hecke theorem).

A product of two finite series is a finite series. Its coefficients are sums of Gaunt coefficients, which a Gaussian
rule of matching degree gives exactly, with no table of Clebsch-Gordan coefficients.
"""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from .._typing import FloatArray
from .basis import Basis, Label, make_basis, pair_positions, product_basis
from .quadrature import exact_rule
from .series import Series

_T = TypeVar("_T")


def multiply(a: Series, b: Series) -> Series:
    """The exact product. Stacks broadcast, and a function of fewer angles is constant in the others."""
    a, b = _lift(a, b.n_angles), _lift(b, a.n_angles)
    if a.n_angles < 3 or a.basis.family == b.basis.family in ("m", "tensor", "wigner"):
        return _product(a, b, product_basis(a.basis, b.basis))
    # Even and odd powers of sin θ need a basis each.
    highest = np.add(a.basis.degrees, b.basis.degrees).tolist()
    pieces = []
    for (i, first), (j, second) in itertools.product(*(_split(s, lambda block: block[-3] % 2).items() for s in (a, b))):
        basis = make_basis("tensor" if i == j else "odd tensor", *highest[-3:-1])
        if a.n_angles == 4:
            blocks = tuple((n, *block) for n in range(-highest[0], highest[0] + 1) for block in basis.blocks)
            basis = Basis(a.basis.axes, (highest[0], *basis.degrees), blocks)
        pieces.append(_product(first, second, basis))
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
    return series.flat_in_phi().scale(2 * np.pi) if series.n_angles == 3 < n_angles else series


def _split(series: Series, key: Callable[[Label], _T]) -> dict[_T, Series]:
    """The parts of a series, grouped by a function of the orders of their factors."""
    old = (plain := series.separated()).basis
    return {
        group: plain.embed(Basis(old.axes, old.degrees, tuple(b for b in old.blocks if key(b) == group)))
        for group in dict.fromkeys(map(key, sorted(old.blocks)))
    }


def smear(series: Series, legendre: FloatArray) -> Series:
    """Convolve (θ*, φ*) with the isotropic kernel Σ r_l P_l(cos Θ): degree l is scaled by 2 r_l / (2l + 1).

    Degrees beyond the kernel's last coefficient vanish.
    """
    degrees = series.basis.index[0, series.basis.axes.rindex("c")]
    padded = np.append(legendre, np.zeros(degrees.max() + 1))
    return Series(series.basis, series.coeffs * 2 * padded[degrees] / (2 * degrees + 1))


def map_sphere(series: Series, operation: Callable[[Series], Series]) -> Series:
    """Apply a linear operation on spherical series to the last two angles, at fixed values of the others."""
    if series.n_angles == 2:
        return operation(series)
    old = series.basis

    def slab(orders: Label, sphere: Basis) -> tuple[Basis, list[list[int]]]:
        basis = Basis(old.axes, old.degrees[:-2] + sphere.degrees, tuple(orders + block for block in sphere.blocks))
        rows = [(0,) * (len(orders) - 1) + (k,) for k in range(orders[-1], old.degrees[-3] + 1)]
        return basis, [[basis.positions[row + d, orders + o] for d, o in sphere.positions] for row in rows]

    pieces = []
    sphere = make_basis("spherical", old.degrees[-2])
    for orders, part in _split(series, lambda block: block[:-2]).items():
        basis, where = slab(orders, sphere)
        mapped = operation(Series(sphere, part.embed(basis).coeffs[..., where]))
        basis, where = slab(orders, mapped.basis)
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
    return weighted_gram(basis, nodes, weights * density.embed(square)(nodes))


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
    """Σ_i w_i Y_a(x_i) Y_b(x_i), shape (size, size)."""
    if (grid := basis.on_grid(angles)) is not None:
        return grid.gram(weights)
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
