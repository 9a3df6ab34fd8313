"""Joining the reconstructed events of a file to its truth tree."""

from __future__ import annotations

import numpy as np

from .errors import OptionError
from .expressions import IntArray
from .plan import TreePlan


def match_rows(keys: IntArray, true_keys: IntArray, events: TreePlan, truth: TreePlan) -> IntArray:
    """For each reconstructed entry, the row of the truth with the same keys, or −1.

    The keys have the shape (entries, number of keys). Without any, the trees are in the same order.
    """
    if keys.shape[1] == 0:
        return np.arange(len(keys))
    both = np.concatenate([true_keys, keys])
    order = np.lexsort(both.T)  # It is stable, so a true entry comes just before its reconstructed one.
    ordered = both[order]
    same = (ordered[1:] == ordered[:-1]).all(axis=1)
    first, second = order[:-1][same], order[1:][same]

    n_true = len(true_keys)
    _refuse_repeats(second[second < n_true], true_keys, truth)
    _refuse_repeats(second[first >= n_true] - n_true, keys, events)
    rows = np.full(len(keys), -1)
    rows[second - n_true] = first
    return rows


def _refuse_repeats(rows: IntArray, keys: IntArray, plan: TreePlan) -> None:
    if len(rows):
        names, example = ", ".join(map(str, plan.keys)), ", ".join(map(str, keys[rows.min()]))
        raise OptionError(
            f"{plan.tree.label}: ({names}) must identify an event, got duplicate keys in {len(rows)} of {len(keys)} "
            f"events, first in row {rows.min()} with ({example}); match more branches, such as the run number",
            ("truth", "match"),
        )
