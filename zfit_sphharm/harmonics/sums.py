"""Sums over many events and many basis functions, as matrix products.

Every function of a basis is (a wave in the azimuths) × (a function of the first cosine) × (one of the last), where
missing angles count as constant. `Kernel.values` forms them all, which suits many series at once. `Kernel.evaluate`
and `Kernel.moments` never do: they work in the cosines and sines of multiple angles, and convert only the coefficients.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .._typing import FloatArray
from . import factors, wigner

MONOMIAL_ORDERS = range(2, 8)
_PARITIES = list(itertools.product((0, 1), repeat=2))


@dataclass(frozen=True, eq=False)
class _Block:
    """The functions of one order in each angle.

    Attributes
    ----------
    where
        Their place in the basis.
    polar_orders, waves
        The orders of the two cosines, and the function of the azimuths.
    first, last
        The spectra of the cosines' functions, shape (degrees, multiples). ``last`` also holds the azimuths' norm.
    """

    where: slice
    polar_orders: tuple[int, int]
    waves: wigner.Waves
    first: FloatArray
    last: FloatArray


def wave_of(block: _Block, multiples: Sequence[FloatArray]) -> FloatArray:
    """A block's function of the azimuths, from the multiples of each."""
    parts = []
    for factor, orders in block.waves:
        rows = [table[int(m < 0), abs(m)] for table, m in zip(multiples, orders, strict=True)]
        product = rows[0] * rows[1] if len(rows) == 2 else rows[0]
        parts.append(product if factor == 1 else factor * product)
    return sum(parts[1:], parts[0])


class _Group:
    """Blocks whose polar orders have the same parities, so that they share their tables."""

    def __init__(self, blocks: Sequence[_Block], size: int) -> None:
        self.blocks = blocks
        self.parities = tuple(m % 2 for m in blocks[0].polar_orders)
        self.shape = (len(blocks), blocks[0].first.shape[1], blocks[0].last.shape[1])
        self.first, self.last = (np.zeros((len(blocks), n, n)) for n in self.shape[1:])
        self.positions: NDArray[np.intp] = np.full(self.shape, size)  # the padding points past the basis' end
        for i, block in enumerate(blocks):
            k, l = len(block.first), len(block.last)
            self.first[i, :k], self.last[i, :l] = block.first, block.last
            self.positions[i, :k, :l] = np.arange(block.where.start, block.where.stop).reshape(k, l)


class _Tables:
    """The multiples of each angle for some events."""

    def __init__(self, kernel: Kernel, angles: FloatArray) -> None:
        columns = np.ascontiguousarray(angles.T, dtype=float)
        self.polar = [factors.polar_multiples(columns[axis], degree) for axis, degree in kernel.polar]
        self.polar[:0] = [np.ones((1, 1, len(angles)))] * (2 - len(self.polar))
        self.azimuthal = [
            factors.multiples(np.cos(columns[axis]), np.sin(columns[axis]), degree) for axis, degree in kernel.azimuthal
        ]

    def wave(self, block: _Block) -> FloatArray:
        return wave_of(block, self.azimuthal) if self.azimuthal else self.polar[0][0, 0]

    def of(self, group: _Group) -> tuple[FloatArray, FloatArray, FloatArray]:
        first, last = (table[parity] for table, parity in zip(self.polar, group.parities, strict=True))
        return np.array([self.wave(block) for block in group.blocks]), first, last


class Kernel:
    """The sums for one basis, given as the fields of a `Basis` and the slice of each block."""

    def __init__(
        self, axes: str, degrees: Sequence[int], orders: Sequence[Sequence[int]], slices: list[slice], is_coupled: bool
    ) -> None:
        self.size = slices[-1].stop
        self.polar, self.azimuthal = ([(i, degrees[i]) for i, a in enumerate(axes) if a == kind] for kind in "cp")
        spectra = [factors.legendre_spectra(degree, max(o[axis] for o in orders)) for axis, degree in self.polar]
        spectra[:0] = [np.ones((1, 1, 1))] * (2 - len(spectra))
        self.blocks = []
        from_order = [[own[m, m:] for m in range(len(own))] for own in spectra]
        for block, where in zip(orders, slices, strict=True):
            m, n = [0, 0, *(block[axis] for axis, _ in self.polar)][-2:]
            waves = tuple(block[axis] for axis, _ in self.azimuthal)
            first, last = from_order[0][m], np.prod([factors.fourier_norm(order) for order in waves]) * from_order[1][n]
            if is_coupled:
                m = wigner.legendre_order(*waves)
                first = wigner.in_legendre_functions(*waves, self.polar[0][1]) @ from_order[0][m]
            self.blocks.append(
                _Block(where, (m, n), wigner.waves(*waves) if is_coupled else ((1, waves),), first, last)
            )
        by_parity = ([b for b in self.blocks if (b.polar_orders[0] % 2, b.polar_orders[1] % 2) == p] for p in _PARITIES)
        self.groups = [_Group(blocks, self.size) for blocks in by_parity if blocks]
        self.widest = max(group.shape[0] * group.shape[1] for group in self.groups)

    def _is_few(self, n_series: int, n_events: int) -> bool:
        """Whether working in multiple angles is cheaper than forming every function, by a count of operations."""
        n_last = self.groups[0].shape[2]
        rows = sum(group.positions.size for group in self.groups) / n_last
        return n_series < n_events and n_series * rows * (1.5 + n_last / 8) < self.size * (2 + n_series / 8)

    @cached_property
    def _are_new(self) -> list[bool]:
        """False for a block that has the same functions of the cosines as the one before, as those of ±m do."""
        return [True] + [
            not (
                a.polar_orders == b.polar_orders and np.array_equal(a.first, b.first) and np.array_equal(a.last, b.last)
            )
            for a, b in itertools.pairwise(self.blocks)
        ]

    def values(self, angles: FloatArray) -> FloatArray:
        out, tables = np.empty((self.size, len(angles))), _Tables(self, angles)
        for block, is_new in zip(self.blocks, self._are_new, strict=True):
            if is_new:
                m, n = block.polar_orders
                first, last = block.first @ tables.polar[0][m % 2], block.last @ tables.polar[1][n % 2]
            head = tables.wave(block) * first if len(self.polar) == 2 else tables.wave(block)[None]
            np.multiply(head[:, None], last, out=out[block.where].reshape(len(head), len(last), len(angles)))
        return out

    def evaluate(self, rows: FloatArray, angles: FloatArray) -> FloatArray:
        """``rows @ values(angles)``, shape (rows, events)."""
        out = np.zeros((len(rows), len(angles)))
        if not self._is_few(len(rows), len(angles)):
            for chunk in chunks(len(angles), self.size):
                np.matmul(rows, self.values(angles[chunk]), out=out[:, chunk])
            return out
        padded = np.pad(rows, [(0, 0), (0, 1)])
        spectra = [group.first.mT @ padded[:, group.positions] @ group.last for group in self.groups]
        for chunk in chunks(len(angles), self.widest):
            tables = _Tables(self, angles[chunk])
            for group, stack in zip(self.groups, spectra, strict=True):
                waves, first, last = tables.of(group)
                for row, spectrum in zip(out, stack, strict=True):
                    partial = spectrum.reshape(-1, len(last)) @ last
                    if len(self.polar) == 2:
                        partial = np.einsum("bke,ke->be", partial.reshape(len(waves), *first.shape), first)
                    row[chunk] += np.einsum("be,be->e", partial, waves)
        return out

    def moments(self, angles: FloatArray, rows: FloatArray) -> FloatArray:
        """``rows @ values(angles).T``, shape (rows, size)."""
        out = np.zeros((len(rows), self.size + 1))
        if not self._is_few(len(rows), len(angles)):
            for chunk in chunks(len(angles), self.size):
                out[:, :-1] += rows[:, chunk] @ self.values(angles[chunk]).T
            return out[:, :-1].copy()
        spectra = [np.zeros((len(rows), *group.shape)) for group in self.groups]
        for chunk in chunks(len(angles), self.widest):
            tables = _Tables(self, angles[chunk])
            for group, stack in zip(self.groups, spectra, strict=True):
                waves, first, last = tables.of(group)
                for row, spectrum in zip(rows, stack, strict=True):
                    head = waves * row[chunk]
                    if len(self.polar) == 2:
                        head = (head[:, None] * first).reshape(-1, last.shape[1])
                    spectrum += (head @ last.T).reshape(group.shape)
        for group, stack in zip(self.groups, spectra, strict=True):
            out[:, group.positions] = group.first @ stack @ group.last.mT
        return out[:, :-1].copy()


def monomials(angles: FloatArray, l_max: int) -> FloatArray:
    """x^a y^b z^c with b ≤ 1 and a + b + c ≤ l_max, shape ((l_max + 1)², events).

    They span the spherical harmonics at one multiplication each, but are well conditioned at low orders only.
    """
    z, phi = angles[:, 0].astype(float), angles[:, 1]
    out, width = np.empty(((l_max + 1) ** 2, len(z))), 2 * l_max + 1
    with np.errstate(invalid="ignore"):
        rho = np.sqrt((1 - z) * (1 + z))  # NaN where |z| > 1
    out[0] = 1
    tan = np.tan(0.5 * phi, dtype=float)  # cheaper than a cosine and a sine
    scale = 2 * rho / (1 + tan * tan)
    x = np.subtract(scale, rho, out=out[1])
    np.multiply(scale, tan, out=out[2])
    for row in range(3, width):
        np.multiply(out[row - 2], x, out=out[row])
    start = 0
    for size in range(width, 1, -2):
        np.multiply(out[start : start + size - 2], z, out=out[start + size : start + 2 * size - 2])
        start += size
    return out


class MonomialKernel(Kernel):
    """A kernel for spherical harmonics of the orders in `MONOMIAL_ORDERS`, which evaluates series as `monomials`."""

    @cached_property
    def _from_monomials(self) -> FloatArray:
        l_max = self.polar[0][1]
        theta, phi = np.meshgrid(np.linspace(0, np.pi, 2 * l_max + 1), np.linspace(-3, 3, 4 * l_max + 1))
        nodes = np.column_stack([np.cos(theta).ravel(), phi.ravel()])
        return np.linalg.lstsq(monomials(nodes, l_max).T, self.values(nodes).T)[0].T.astype(float)

    def evaluate(self, rows: FloatArray, angles: FloatArray) -> FloatArray:
        out, rows = np.empty((len(rows), len(angles))), rows @ self._from_monomials
        for chunk in chunks(len(angles), self.size):
            np.matmul(rows, monomials(angles[chunk], self.polar[0][1]), out=out[:, chunk])
        return out


def chunks(n_events: int, n_rows: int) -> Iterator[slice]:
    """Slices of events, long enough to hide the cost of a NumPy call, and short enough for the cache."""
    step = int(np.clip(2**20 // n_rows, 500, 4200))  # beyond 4096, NumPy broadcasts without a buffer
    return (slice(start, start + step) for start in range(0, n_events, step))
