"""Real bases of functions of several angles: their values, their moments and their integrals.

Every basis function is a product of one factor per axis (see `factors`). A *block* fixes the order m of each factor and
holds all degrees from that order up, so sums over a block are small matrix products. The functions of four
angles (see `wigner`) are no such products, but short sums of them: see `Basis.separation`.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._threads import one_thread
from .._typing import ArrayLibrary, FloatArray, Value
from . import factors, wigner
from .grids import GridSums
from .sums import MONOMIAL_ORDERS, Kernel, MonomialKernel

POLAR, AZIMUTH = "c", "p"
#: The kinds of the axes, by the number of angles.
AXES = {1: "c", 2: "cp", 3: "ccp", 4: "pccp"}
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
        return f"Basis({self.family or self.axes!r}, degrees={self.family_degrees}, size={self.size})"

    @property
    def polar_degrees(self) -> tuple[int, ...]:
        return tuple(degree for axis, degree in zip(self.axes, self.degrees, strict=True) if axis == POLAR)

    @property
    def is_coupled(self) -> bool:
        """Whether the azimuths turn together."""
        return self.family == "wigner"

    @property
    def family_degrees(self) -> tuple[int, ...]:
        """What `make_basis` takes besides the family."""
        return self.polar_degrees + self.degrees[:1] * self.is_coupled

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
        """In an orthonormal basis, each function's name: (l,), (l, m), (k, l, m), (k, n, l, m) or (l, m, l', m')."""
        is_polar = np.array([axis == POLAR for axis in self.axes])[:, None]
        indices = np.where(is_polar, self.index[0], self.index[1])
        return list(map(tuple, (indices[[1, 0, 2, 3]] if self.is_coupled else indices).T.tolist()))

    @property
    def separation(self) -> tuple[Basis, sparse.csr_array]:
        """For a coupled basis: one of plain products, and each function's coefficients in that, as rows."""
        return _separation(self)

    @cached_property
    def _kernel(self) -> Kernel:
        return _kernel_of(self)

    def values(self, angles: FloatArray) -> FloatArray:
        """Every function, shape (size, events), at angles of shape (events, axes)."""
        return self._kernel.values(self._checked(angles))

    @one_thread
    def evaluate(self, coeffs: FloatArray, angles: FloatArray) -> FloatArray:
        """``coeffs @ values(angles)`` for coefficients of shape (..., size), in bounded memory."""
        rows, grid = coeffs.reshape(-1, self.size), self.on_grid(angles)
        out = self._kernel.evaluate(rows, angles) if grid is None else grid.evaluate(rows)
        return out.reshape(*coeffs.shape[:-1], len(angles))

    @one_thread
    def moments(self, angles: FloatArray, weights: FloatArray) -> FloatArray:
        """``weights @ values(angles).T`` for weights of shape (..., events), in bounded memory."""
        rows, grid = weights.reshape(math.prod(weights.shape[:-1]), len(angles)), self.on_grid(angles)
        out = self._kernel.moments(angles, rows) if grid is None else grid.moments(rows)
        return out.reshape(*weights.shape[:-1], self.size)

    def on_grid(self, angles: FloatArray) -> GridSums | None:
        """The quicker sums for angles that are the nodes of a product rule."""
        return GridSums.of(self._kernel, self._checked(angles))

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
        if self.is_coupled:  # in NumPy alone; a series separates itself
            plain, matrix = self.separation
            return matrix @ plain.integrals(lower, upper)
        return math.prod(self.axis_integrals(i, lower[i], upper[i], xp) for i in range(len(self.axes)))


@lru_cache(maxsize=64)
def _kernel_of(basis: Basis) -> Kernel:
    is_low = basis.family == "spherical" and basis.degrees[0] in MONOMIAL_ORDERS
    return (MonomialKernel if is_low else Kernel)(
        basis.axes, basis.degrees, basis.blocks, basis.slices, basis.is_coupled
    )


@lru_cache(maxsize=32)
def _separation(basis: Basis) -> tuple[Basis, sparse.csr_array]:
    pieces = [
        (where, factor, (a, wigner.legendre_order(n, m), abs(m), b), (n, m))
        for (n, _, _, m), where in zip(basis.blocks, basis.slices, strict=True)
        for factor, (a, b) in wigner.waves(n, m)
    ]
    plain = Basis(basis.axes, basis.degrees, tuple(dict.fromkeys(block for _, _, block, _ in pieces)))
    starts, entries = {block: own.start for block, own in zip(plain.blocks, plain.slices, strict=True)}, []
    for where, factor, block, orders in pieces:
        own = np.kron(wigner.in_legendre_functions(*orders, basis.degrees[1]), np.eye(basis.degrees[2] + 1 - block[2]))
        rows, columns = np.nonzero(abs(own) > 1e-14)
        entries.append((factor * own[rows, columns], rows + where.start, columns + starts[block]))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return plain, sparse.csr_array((values, (rows, columns)), shape=(basis.size, plain.size))


def _orders(m_max: int) -> list[int]:
    return sorted(range(-m_max, m_max + 1), key=abs)


def _in_pairs(orders: tuple[int, int]) -> tuple[int, ...]:
    """A key that puts the constant first, and (n, m) beside (−n, −m)."""
    n, m = orders
    return abs(n), abs(m), n * m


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
    ``"wigner"``        k, l, n      real Wigner functions of (φ, θ, θ*, φ*), up to the order n in φ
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
        case "wigner":
            k, l, n_max = degrees
            axes, highest = "pccp", (min(n_max, k), k, l, min(k, l))
            pairs = sorted(itertools.product(_orders(highest[0]), _orders(highest[3])), key=_in_pairs)
            blocks = [(n, max(abs(n), abs(m)), abs(m), m) for n, m in pairs]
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
    """Legendre polynomials, spherical harmonics, M-functions or Wigner functions, for one to four angles.

    ``k_max`` is the degree in θ, and by default ``l_max``. In that case the order in φ reaches only half as far, which
    keeps a detector's series small: φ turns the decay around the spectator, which is close to the beam.
    """
    if n_angles == 4:
        k, n_max = (l_max, max(l_max // 2, 1)) if k_max is None else (k_max, k_max)
        return make_basis("wigner", k, l_max, n_max)
    if n_angles == 3:
        return make_basis("m", l_max if k_max is None else k_max, l_max)
    return make_basis({1: "legendre", 2: "spherical"}[n_angles], l_max)


def product_basis(a: Basis, b: Basis) -> Basis:
    """The basis that holds every product of a function of ``a`` with one of ``b``, for bases of one family."""
    if a.family is None or a.family != b.family or a.family == "odd tensor":
        raise ValueError(f"{a} and {b} must be of one family that is closed under products.")
    return make_basis(a.family, *(i + j for i, j in zip(a.family_degrees, b.family_degrees, strict=True)))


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
        return make_basis(family, *map(max, zip(*(basis.family_degrees for basis in bases), strict=True)))
    bases = [basis.separation[0] if basis.is_coupled else basis for basis in bases]
    degrees = tuple(map(max, zip(*(basis.degrees for basis in bases), strict=True)))
    return Basis(bases[0].axes, degrees, tuple(dict.fromkeys(block for basis in bases for block in basis.blocks)))
