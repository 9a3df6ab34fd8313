"""The values of a branch or an expression: a number for each event, or a list.

Numbers are booleans, int64 or float64, so that arithmetic neither wraps around nor rounds as the stored type would.
Only values from 2⁶³ up stay uint64.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import awkward as ak
import numpy as np
from numpy.typing import NDArray

from ..._typing import BoolArray

IntArray: TypeAlias = NDArray[np.int64]
#: One boolean, integer or real number for each event, or for each item of all lists.
Flat: TypeAlias = NDArray[Any]


@dataclass(frozen=True, eq=False)
class Lists:
    """A list for each event: the lengths, and the items of all lists one after the other."""

    counts: IntArray
    items: Column

    def __len__(self) -> int:
        return len(self.counts)

    def __getitem__(self, rows: IntArray) -> Lists:
        counts = self.counts[rows]
        shifts = self.starts[rows] - (np.cumsum(counts) - counts)
        return Lists(counts, self.items[np.repeat(shifts, counts) + np.arange(counts.sum())])

    @cached_property
    def starts(self) -> IntArray:
        return np.cumsum(self.counts) - self.counts

    @cached_property
    def events(self) -> IntArray:
        """The event of each item."""
        return np.repeat(np.arange(len(self)), self.counts)

    def count(self, chosen: BoolArray) -> IntArray:
        """How many items of each list are `chosen`."""
        return np.bincount(self.events[chosen], minlength=len(self))

    def keep(self, chosen: BoolArray) -> Lists:
        """The lists of the `chosen` items."""
        return Lists(self.count(chosen), self.items[np.flatnonzero(chosen)])

    def reduce(self, operation: np.ufunc, items: Flat) -> Flat:
        """Combine the `items` of each list. An empty list gives zero."""
        filled = self.counts > 0
        result = np.zeros(len(self), items.dtype)
        result[filled] = operation.reduceat(items, self.starts[filled])
        return result


Column: TypeAlias = Flat | Lists


def pick(column: Column, positions: IntArray, valid: BoolArray) -> Column:
    """``column[positions]`` where `valid`. Elsewhere the position is not followed, and gives zero or an empty list."""
    if isinstance(column, Lists):
        chosen = column[positions[valid]]
        counts = np.zeros(len(valid), np.int64)
        counts[valid] = chosen.counts
        return Lists(counts, chosen.items)
    result = np.zeros(len(valid), column.dtype)
    result[valid] = column[positions[valid]]
    return result


def as_values(array: ak.Array, name: str) -> Column:
    """A branch as a column. A missing number becomes NaN, and a missing list an empty one."""
    if array.ndim > 1:
        counts = ak.to_numpy(ak.fill_none(ak.num(array, axis=1), 0)).astype(np.int64)
        return Lists(counts, as_values(ak.flatten(array, axis=1), name))
    values = None if array.fields else ak.to_numpy(array)
    if values is None or values.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold numbers, got {array.type.content}")
    if np.ma.is_masked(values):
        return np.ma.filled(values.astype(np.float64), np.nan)
    values = np.ma.getdata(values)
    if values.dtype.kind == "b" or (values.dtype == np.uint64 and values.max(initial=0) >= 2**63):
        return values
    with np.errstate(invalid="ignore"):  # An unfilled float32 may hold a signalling NaN.
        return values.astype(np.float64 if values.dtype.kind == "f" else np.int64, copy=False)
