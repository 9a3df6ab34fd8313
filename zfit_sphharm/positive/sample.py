"""Weighted events, made ready for a likelihood that must stay convex."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from .._typing import BoolArray, Box, FloatArray
from ..harmonics.basis import AXES, POLAR, Basis, harmonic_basis
from ..harmonics.quadrature import product_rule
from ..harmonics.series import Series

#: Cells per half turn of each angle in the coarse copy of a sample, by the number of angles.
_CELLS = {1: 4000, 2: 80, 3: 24, 4: 12}
#: Cells along each angle in the binned copy.
_BINS = {1: (2000,), 2: (64, 128), 3: (32, 32, 48), 4: (12, 20, 20, 24)}
_SPECTRUM_ORDERS = {1: (24,), 2: (24,), 3: (16, 12), 4: (10,)}


def spectrum_basis(n_angles: int) -> Basis:
    """The moments of a sample that a model keeps, so that the mean of any smooth function over it can be had later."""
    return harmonic_basis(n_angles, *_SPECTRUM_ORDERS[n_angles])


def observed_columns(angles: FloatArray, n_angles: int) -> FloatArray:
    """All four angles, the last three, (cos θ*, φ*) or cos θ*, from an array that has at least those."""
    if n_angles > angles.shape[1]:
        raise ValueError(f"{n_angles} reconstructed angles are needed, got {angles.shape[1]}.")
    return angles if n_angles == angles.shape[1] else np.ascontiguousarray(angles[:, -max(n_angles, 2) :][:, :n_angles])


@dataclass(frozen=True, eq=False)
class Sample:
    """Events with no negative weight, and the variance that each stands for (its squared weight, before merging)."""

    axes: str
    angles: FloatArray
    weights: FloatArray
    variances: FloatArray
    #: The angles of the events whose weight was changed, and the signed weight that each has lost.
    moved: tuple[FloatArray, FloatArray] | None = None

    @classmethod
    def from_events(cls, axes: str, angles: FloatArray, weights: FloatArray) -> Sample:
        """Cancel each negative weight against the nearest positive ones.

        With a negative weight, −w ln p has no minimum: it falls without bound as p vanishes at that event. Moving the
        weight to a neighbour keeps the weight of every region larger than the spacing of the events, and so its
        variance is moved too.
        """
        original, variances = weights, weights**2
        if len(weights) == 0 or weights.min() > 0:
            return cls(axes, angles, weights, variances)
        if weights.min() < 0:
            neighbours, weights = _Neighbours(_embed(axes, angles)), weights.copy()
            while weights.min() < 0 < weights.max():
                neighbours.give(weights, weights < 0, weights > 0)
            if weights.max() > 0:
                neighbours.give(variances, (weights <= 0) & (variances > 0), weights > 0)
        kept, changed = weights > 0, weights != original
        moved = (angles[changed], (original - weights)[changed]) if changed.any() and kept.any() else None
        return cls(axes, angles[kept], weights[kept], variances[kept], moved)

    def lost_score(self, probability: Series) -> FloatArray:
        """What the cancelling took from the score Σ w Y/p.

        A nearest neighbour tends to lie where events are denser, which would bias a fit by up to its own error. As a
        fixed linear term this restores the score and keeps the problem convex. It fades where p is small, and when
        there are few events per coefficient, because there a single negative weight would dig a hole.
        """
        basis = probability.basis
        if self.moved is None:
            return np.zeros(basis.size)
        angles, weights = self.moved
        values, n_effective = probability(angles), self.weights.sum() ** 2 / self.variances.sum()
        floor = np.median(values) * max(0.05, np.sqrt(3 * basis.size / n_effective))
        return basis.moments(angles, weights / np.maximum(values, floor))

    @cached_property
    def coarse(self) -> Sample:
        """The events of each small cell merged at their centroid; the sample itself if that saves little."""
        if harmonic_basis(len(self.axes), 0).on_grid(self.angles) is not None:
            return self
        cells = _CELLS[len(self.axes)]
        cell = np.zeros(len(self.weights), np.int64)
        for axis, column in zip(self.axes, self.angles.T, strict=True):
            angle = np.arccos(column) if axis == POLAR else column + np.pi
            cell = cell * (2 * cells + 1) + (angle * cells / np.pi).astype(np.int64)
        weights = np.bincount(cell, self.weights).astype(float)
        filled = np.flatnonzero(weights)
        if 2 * len(filled) >= len(cell):
            return self
        *sums, variances = (np.bincount(cell, v)[filled] for v in (*(self.angles.T * self.weights), self.variances))
        centroids = np.column_stack(sums) / weights[filled, None]
        limits = np.array([1 if axis == POLAR else np.pi for axis in self.axes])
        return Sample(self.axes, np.clip(centroids, -limits, limits), weights[filled], variances.astype(float))

    def on_grid(self, nodes: FloatArray) -> Sample:
        """The same with each event moved to the nearest node of a product rule, over which sums are far quicker.

        Nodes without events stay, with no weight.
        """
        node, axes = np.zeros(len(self.weights), np.intp), zip(self.axes, nodes.T, self.angles.T, strict=True)
        for axis, of_nodes, of_events in axes:
            own = of_nodes[np.sort(np.unique(of_nodes, return_index=True)[1])]
            own, of_events = (np.arccos(x) if axis == POLAR else x for x in (own, of_events))
            node = node * len(own) + np.digitize(of_events, (own[1:] + own[:-1]) / 2)
        weights, variances = (np.bincount(node, v, len(nodes)).astype(float) for v in (self.weights, self.variances))
        return Sample(self.axes, nodes, weights, variances)

    @cached_property
    def binned(self) -> Sample:
        """The events at the centres of small cells."""
        rules = []
        for axis, cells in zip(self.axes, _BINS[len(self.axes)], strict=True):
            centres = (np.arange(cells) + 0.5) / cells
            rules.append((np.cos(np.pi * centres) if axis == POLAR else np.pi * (2 * centres - 1), np.ones(cells)))
        return self.on_grid(product_rule(rules)[0])


def _embed(axes: str, angles: FloatArray) -> FloatArray:
    """Coordinates in which distance follows the angles, across φ = ±π too."""
    columns = []
    for axis, column in zip(axes, angles.T, strict=True):
        columns += [np.arccos(column)] if axis == POLAR else [np.cos(column), np.sin(column)]
    return np.column_stack(columns)


class _Neighbours:
    """Finds the nearest of a set of points that only shrinks. One tree serves for as long as they are found nearby."""

    def __init__(self, points: FloatArray) -> None:
        self._points, self._tree, self._members = points, KDTree(points[:0]), np.zeros(0, np.intp)

    def give(self, amounts: FloatArray, givers: BoolArray, takers: BoolArray) -> None:
        """Move the amount of each giver to its nearest taker."""
        np.add.at(amounts, self._nearest(np.flatnonzero(givers), takers), amounts[givers])
        amounts[givers] = 0

    def _nearest(self, givers: NDArray[np.intp], takers: BoolArray) -> NDArray[np.intp]:
        found, left, k = np.zeros_like(givers), np.arange(len(givers)), 2
        while len(left) and k * len(left) < len(self._members) // 4:
            candidates = self._members[self._tree.query(self._points[givers[left]], k)[1]]
            found[left] = candidates[np.arange(len(left)), takers[candidates].argmax(axis=1)]
            left, k = left[~takers[found[left]]], 4 * k
        if len(left):
            self._members = np.flatnonzero(takers)
            self._tree = KDTree(self._points[self._members], balanced_tree=False, compact_nodes=False)
            found[left] = self._members[self._tree.query(self._points[givers[left]])[1]]
        return found


def within(box: Box, points: FloatArray) -> tuple[FloatArray, BoolArray]:
    """The points in a box, with their azimuths turned into it; and which they are."""
    (lower, upper), points = box, points.copy()
    for i, axis in enumerate(AXES[points.shape[1]]):
        if axis != POLAR:
            points[:, i] = lower[i] + (points[:, i] - lower[i]) % (2 * np.pi)
    inside = np.asarray(((lower <= points) & (points <= upper)).all(axis=1))
    return points[inside], inside
