"""Real bases of functions of several angles: their values, their moments and their integrals.

Every basis function is a product of one factor per axis (see `factors`). A *block* fixes the order m of each factor and
holds all degrees from that order up, so sums over a block are small matrix products.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from .._threads import one_thread
from .._typing import ArrayLibrary, FloatArray, Value
from . import factors
from .sums import MONOMIAL_ORDERS, Kernel, MonomialKernel

POLAR, AZIMUTH = "c", "p"
MAX_DEGREE = 120
MAX_SIZE = 60_000

Label = tuple[int, ...]


@dataclass(frozen=True)
class Basis:
    """Products of Legendre and azimuthal functions.

    Attributes
    ----------
    axes
        One letter per angle: ``"c"`` for a cosine and ``"p"`` for an azimuth.
    degrees
        The highest degree of each cosine, and the highest order of each azimuth.
    blocks
        The order of each axis' factor, block by block.
    family
        The name given to `make_basis` for an orthonormal basis, else None.
    """

    axes: str
    degrees: tuple[int, ...]
    blocks: tuple[tuple[int, ...], ...]
    family: str | None = None

    def __repr__(self) -> str:
        return f"Basis({self.family or self.axes!r}, degrees={self.polar_degrees}, size={self.size})"

    @property
    def polar_degrees(self) -> tuple[int, ...]:
        return tuple(degree for axis, degree in zip(self.axes, self.degrees, strict=True) if axis == POLAR)

    @property
    def lower(self) -> FloatArray:
        return -self.upper

    @property
    def upper(self) -> FloatArray:
        return np.array([1.0 if axis == POLAR else np.pi for axis in self.axes])

    @property
    def volume(self) -> float:
        return float(np.prod(2 * self.upper))

    def _degree_ranges(self, block: tuple[int, ...]) -> list[range]:
        return [
            range(order, degree + 1) if axis == POLAR else range(1)
            for axis, degree, order in zip(self.axes, self.degrees, block, strict=True)
        ]

    @cached_property
    def slices(self) -> list[slice]:
        """Where the functions of each block lie."""
        sizes = (math.prod(map(len, self._degree_ranges(block))) for block in self.blocks)
        return list(itertools.starmap(slice, itertools.pairwise(itertools.accumulate(sizes, initial=0))))

    @property
    def size(self) -> int:
        return self.slices[-1].stop

    @cached_property
    def positions(self) -> dict[tuple[Label, Label], int]:
        """The position of each function, keyed by the degrees and the orders of its factors."""
        keys = ((degrees, block) for block in self.blocks for degrees in itertools.product(*self._degree_ranges(block)))
        return {key: i for i, key in enumerate(keys)}

    @cached_property
    def index(self) -> NDArray[np.int64]:
        """Degrees (``index[0]``) and orders (``index[1]``), each of shape (axes, size)."""
        return np.array(list(self.positions)).transpose(1, 2, 0)

    @cached_property
    def labels(self) -> list[Label]:
        """The name of each function of an orthonormal basis: (l,), (l, m), (k, l, m) or (l, m, l', m')."""
        is_polar = np.array([axis == POLAR for axis in self.axes])[:, None]
        return list(map(tuple, np.where(is_polar, self.index[0], self.index[1]).T.tolist()))

    @cached_property
    def _kernel(self) -> Kernel:
        return _kernel_of(self)

    def values(self, angles: FloatArray) -> FloatArray:
        """Every function, shape (size, events), at angles of shape (events, axes)."""
        return self._kernel.values(self._checked(angles))

    @one_thread
    def evaluate(self, coeffs: FloatArray, angles: FloatArray) -> FloatArray:
        """``coeffs @ values(angles)`` for coefficients of shape (..., size), in bounded memory."""
        out = self._kernel.evaluate(coeffs.reshape(-1, self.size), self._checked(angles))
        return out.reshape(*coeffs.shape[:-1], len(angles))

    @one_thread
    def moments(self, angles: FloatArray, weights: FloatArray) -> FloatArray:
        """``weights @ values(angles).T`` for weights of shape (..., events), in bounded memory."""
        rows = weights.reshape(math.prod(weights.shape[:-1]), len(angles))
        return self._kernel.moments(self._checked(angles), rows).reshape(*weights.shape[:-1], self.size)

    def _checked(self, angles: FloatArray) -> FloatArray:
        if angles.shape[1:] != (len(self.axes),):
            raise ValueError(f"{self} needs angles of shape (events, {len(self.axes)}), got {angles.shape}.")
        return angles

    @cached_property
    def _antiderivatives(self) -> list[FloatArray]:
        return [
            factors.legendre_antiderivatives(degree)[degrees, orders]
            if axis == POLAR
            else factors.fourier_antiderivatives(degree)[orders]
            for axis, degree, degrees, orders in zip(self.axes, self.degrees, *self.index, strict=True)
        ]

    def axis_integrals(self, axis: int, lower: Value, upper: Value, xp: ArrayLibrary = np) -> Value:
        """The integral of each function's factor along one axis, shape (size,)."""
        if self.axes[axis] == POLAR:
            lower, upper = xp.arccos(lower), xp.arccos(upper)
        q_max = self.degrees[axis] + 1
        difference = factors.waves(upper, q_max, xp) - factors.waves(lower, q_max, xp)
        return xp.tensordot(self._antiderivatives[axis], difference, 1)

    def integrals(self, lower: Sequence[Value] | Value, upper: Sequence[Value] | Value, xp: ArrayLibrary = np) -> Value:
        """The integral of each function over a box, in closed form, shape (size,)."""
        return math.prod(self.axis_integrals(i, lower[i], upper[i], xp) for i in range(len(self.axes)))


@lru_cache(maxsize=64)
def _kernel_of(basis: Basis) -> Kernel:
    is_low = basis.family == "spherical" and basis.degrees[0] in MONOMIAL_ORDERS
    return (MonomialKernel if is_low else Kernel)(basis.axes, basis.degrees, basis.blocks, basis.slices)


def _orders(m_max: int) -> list[int]:
    return sorted(range(-m_max, m_max + 1), key=abs)


@cache
def make_basis(family: str, *degrees: int) -> Basis:
    """An orthonormal basis, whose first function is the constant (except for ``"odd tensor"``).

    ==================  ===========  ==============================================================
    family              degrees      functions
    ==================  ===========  ==============================================================
    ``"legendre"``      l            √(l + ½) P_l(cos θ*)
    ``"spherical"``     l            real Y_lm(θ*, φ*)
    ``"m"``             k, l         real M-functions p_k^|m|(cos θ) Y_lm(θ*, φ*), |m| ≤ min(k, l)
    ``"tensor"``        k, l         √(k + ½) P_k(cos θ) Y_lm(θ*, φ*)
    ``"odd tensor"``    k, l         p_k^1(cos θ) Y_lm(θ*, φ*)
    ``"pair"``          l, l'        Y_lm(u) Y_l'm'(v), for two directions
    ==================  ===========  ==============================================================
    """
    if min(degrees) < 0 or max(degrees) > MAX_DEGREE:
        raise ValueError(f"The order of a series must be between 0 and {MAX_DEGREE}, got {degrees}.")
    first, last = degrees[0], degrees[-1]
    blocks: list[tuple[int, ...]]
    highest: tuple[int, ...]
    match family:
        case "legendre":
            axes, highest, blocks = "c", (last,), [(0,)]
        case "spherical":
            axes, highest, blocks = "cp", (last, last), [(abs(m), m) for m in _orders(last)]
        case "m":
            m_max = min(degrees)
            axes, highest, blocks = "ccp", (first, last, m_max), [(abs(m), abs(m), m) for m in _orders(m_max)]
        case "tensor" | "odd tensor":
            order = int(family == "odd tensor")
            axes, highest, blocks = "ccp", (first, last, last), [(order, abs(m), m) for m in _orders(last)]
        case "pair":
            axes, highest = "cpcp", (first, first, last, last)
            blocks = [(abs(m), m, abs(n), n) for m in _orders(first) for n in _orders(last)]
        case _:
            raise ValueError(f"Unknown family of basis functions {family!r}.")
    basis = Basis(axes, highest, tuple(blocks), family)
    if basis.size > MAX_SIZE:
        raise ValueError(
            f"A series may have at most {MAX_SIZE:,} coefficients, but order {degrees} needs {basis.size:,}. "
            "Choose a lower order."
        )
    return basis


def harmonic_basis(n_angles: int, l_max: int, k_max: int | None = None) -> Basis:
    """Legendre polynomials, spherical harmonics or M-functions, for one, two or three angles."""
    if n_angles == 3:
        return make_basis("m", l_max if k_max is None else k_max, l_max)
    return make_basis({1: "legendre", 2: "spherical"}[n_angles], l_max)


def product_basis(a: Basis, b: Basis) -> Basis:
    """The basis that holds every product of a function of ``a`` with one of ``b``, for bases of one family."""
    if a.family is None or a.family != b.family or a.family == "odd tensor":
        raise ValueError(f"{a} and {b} must be of one family that is closed under products.")
    return make_basis(a.family, *(i + j for i, j in zip(a.polar_degrees, b.polar_degrees, strict=True)))


@lru_cache(maxsize=16)
def pair_positions(pair: Basis) -> NDArray[np.int64]:
    """The positions of a pair basis' functions, as a matrix over the two spherical bases."""
    position = {label: i for i, label in enumerate(pair.labels)}
    before, after = (make_basis("spherical", degree).labels for degree in pair.polar_degrees)
    return np.array([[position[i + j] for j in after] for i in before])


def union(bases: Sequence[Basis]) -> Basis:
    """The smallest basis that contains all of the given ones."""
    if len({basis.axes for basis in bases}) > 1:
        raise ValueError(f"Bases must have the same axes to be joined, got {list(bases)}.")
    family = bases[0].family
    if family is not None and all(basis.family == family for basis in bases):
        return make_basis(family, *map(max, zip(*(basis.polar_degrees for basis in bases), strict=True)))
    degrees = tuple(map(max, zip(*(basis.degrees for basis in bases), strict=True)))
    return Basis(bases[0].axes, degrees, tuple(dict.fromkeys(block for basis in bases for block in basis.blocks)))
