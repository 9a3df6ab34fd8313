"""Events that are read twice, from a copy of a file, a merged file beside its parts, or within one tree.

Names and event numbers cannot tell, since jobs may use the same numbers. Equal angles can.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._typing import FloatArray
from .expressions import IntArray


def repeated_rows(table: IntArray | FloatArray) -> tuple[IntArray, IntArray]:
    """The rows that equal an earlier one, in order, and the last such earlier row of each."""
    order = np.lexsort(table.T)
    ordered = table[order]
    same = (ordered[1:] == ordered[:-1]).all(axis=1)
    later, earlier = order[1:][same], order[:-1][same]
    return np.sort(later), earlier[np.argsort(later)]


def doubt_repeats(parts: Sequence[tuple[str, FloatArray | None]], *, within: bool) -> list[str]:
    """A doubt if the labelled angles have events in common, or with `within` also if one part holds any twice."""
    given = [(label, angles) for label, angles in parts if angles is not None]
    if not given:
        return []
    angles = np.concatenate([each for _, each in given])
    if (chance := _expected_by_chance(angles)) is None:
        return []
    owner = np.repeat(np.arange(len(given)), [len(each) for _, each in given])
    later, earlier = (owner[rows] for rows in repeated_rows(angles))
    if not within:
        later, earlier = later[later != earlier], earlier[later != earlier]
    if len(later) <= 5 * chance + 30 * np.sqrt(chance):
        return []
    where = "this tree" if later[0] == earlier[0] else given[earlier[0]][0]
    return [
        f"{given[later[0]][0]}: events are read twice, so errors will be too small: {len(later)} of {len(angles)} have "
        f"exactly the angles of an earlier one, first of one in {where}; leave out copies, and files that were merged"
    ]


def _expected_by_chance(angles: FloatArray) -> float | None:
    """The number of equal pairs if the columns were independent, which rounding makes large. None if there is none."""
    pairs = expected = len(angles) * (len(angles) - 1) / 2
    for column in angles.T:
        counts = np.unique(column, return_counts=True)[1]
        if len(counts) == len(angles):
            return None
        expected *= np.sum(counts * (counts - 1.0)) / 2 / pairs
    return expected
