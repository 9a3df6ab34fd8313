"""Branches in memory, and writing them as TTrees."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

import awkward as ak
import numpy as np
import uproot

from .._files import replacing

Branches: TypeAlias = dict[str, np.ndarray]


def concatenate(batches: Sequence[Branches]) -> Branches:
    return {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}


def write_trees(path: Path, **trees: Mapping[str, np.ndarray | ak.Array]) -> Path:
    """Write under another name first, so that an interruption leaves an earlier file whole.

    A list of records ``jet`` with the field ``pt`` becomes the branches ``njet`` and ``jet_pt``.
    """
    with replacing(path) as temporary, uproot.recreate(temporary) as file:
        for name, branches in trees.items():
            types = {key: a.type.content if isinstance(a, ak.Array) else a.dtype for key, a in branches.items()}
            file.mktree(name, types).extend(branches)
    return path
