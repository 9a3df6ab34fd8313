"""The sums of a basis of two cosines over a grid, one axis at a time. That is far cheaper than point by point."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from .._typing import FloatArray
from . import factors
from .sums import Kernel, wave_of

_FEWEST_NODES = 500


class GridSums:
    """What `Kernel` computes, for all combinations of some nodes along each axis, the last one varying fastest."""

    def __init__(self, kernel: Kernel, nodes: list[FloatArray]) -> None:
        self._kernel, self._shape = kernel, [len(own) for own in nodes]
        #: The cosines first, and then the azimuths.
        self._order = [axis for axis, _ in (*kernel.polar, *kernel.azimuthal)]
        self._polar = [factors.polar_multiples(nodes[axis], degree) for axis, degree in kernel.polar]
        turns = np.meshgrid(*(nodes[axis] for axis, _ in kernel.azimuthal), indexing="ij")
        azimuthal = [
            factors.multiples(np.cos(turn.ravel()), np.sin(turn.ravel()), degree)
            for turn, (_, degree) in zip(turns, kernel.azimuthal, strict=True)
        ]
        self._waves = {block: wave_of(block, azimuthal) for block in kernel.blocks}

    @staticmethod
    def of(kernel: Kernel, angles: FloatArray) -> GridSums | None:
        """None unless the angles are such a grid."""
        if len(kernel.polar) < 2 or not kernel.azimuthal or len(angles) < _FEWEST_NODES or angles[0, 0] != angles[1, 0]:
            return None
        strides = np.append(len(angles), (angles != angles[0]).argmax(axis=0))
        if not strides.all() or strides[-1] > 1 or (strides[:-1] % strides[1:]).any():
            return None
        nodes = [angles[: strides[axis] : strides[axis + 1], axis] for axis in range(angles.shape[1])]
        grid = angles.reshape(*map(len, nodes), -1)
        is_grid = all((np.moveaxis(grid[..., axis], axis, -1) == own).all() for axis, own in enumerate(nodes))
        return _remembered(kernel, tuple(tuple(own.tolist()) for own in nodes)) if is_grid else None

    def _sorted(self, rows: FloatArray) -> FloatArray:
        """From shape (rows, nodes) to (rows, first cosine, last cosine, all azimuths)."""
        grid = rows.reshape(len(rows), *self._shape).transpose(0, *(axis + 1 for axis in self._order))
        return grid.reshape(*grid.shape[:3], np.prod(grid.shape[3:]))

    def _tables(self, parities: tuple[int, ...]) -> list[FloatArray]:
        return [table[parity] for table, parity in zip(self._polar, parities, strict=True)]

    def evaluate(self, rows: FloatArray) -> FloatArray:
        padded, polar, waves = np.pad(rows, [(0, 0), (0, 1)]), [], []
        for group in self._kernel.groups:
            first, last = self._tables(group.parities)
            polar.append((group.first @ first).mT @ padded[:, group.positions] @ (group.last @ last))
            waves += [self._waves[block] for block in group.blocks]
        values = np.tensordot(np.concatenate(polar, axis=1), np.array(waves), (1, 0))
        grid = values.reshape(len(rows), *(self._shape[axis] for axis in self._order))
        return grid.transpose(0, *(np.argsort(self._order) + 1)).reshape(len(rows), np.prod(self._shape))

    def moments(self, rows: FloatArray) -> FloatArray:
        grid, out = self._sorted(rows), np.zeros((len(rows), self._kernel.size + 1))
        for group in self._kernel.groups:
            first, last = self._tables(group.parities)
            polar = np.tensordot(np.array([self._waves[block] for block in group.blocks]), grid, (1, 3)).swapaxes(0, 1)
            out[:, group.positions] = (group.first @ first) @ polar @ (group.last @ last).mT
        return out[:, :-1].copy()

    def gram(self, weights: FloatArray) -> FloatArray:
        """Σ w Y Yᵀ, shape (size, size)."""
        blocks, grid = self._kernel.blocks, self._sorted(weights[None])[0]
        grid, waves, parts = grid.reshape(-1, grid.shape[-1]), np.array(list(self._waves.values())), []
        for block in blocks:
            first, last = self._tables(tuple(order % 2 for order in block.polar_orders))
            parts.append(np.einsum("ka,lb->klab", block.first @ first, block.last @ last).reshape(-1, len(grid)))
        polar, sizes, upper = np.vstack(parts), list(map(len, parts)), np.zeros((self._kernel.size,) * 2)
        for i, block in enumerate(blocks):
            sums, later = (waves[i:] * waves[i]) @ grid.T, slice(block.where.start, None)
            upper[block.where, later] = parts[i] @ (polar[later] * np.repeat(sums, sizes[i:], axis=0)).T
        return np.triu(upper) + np.triu(upper, 1).T


@lru_cache(maxsize=16)
def _remembered(kernel: Kernel, nodes: tuple[tuple[float, ...], ...]) -> GridSums:
    return GridSums(kernel, [np.array(own) for own in nodes])
