"""The angles of one tree, computed a chunk at a time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import vector

from .._checks import as_angles, check_filled, check_radians, refuse
from .._typing import BoolArray, FloatArray
from ..top.kinematics import SOLVER_M_TOP, SOLVER_M_W, helicity_angles, solve_neutrino
from .branches import TRUE, Layout
from .files import Tree


def read_angles(
    tree: Tree, layout: Layout, rows: BoolArray, *, gev: float, step_size: int, advance: Callable[[int], object]
) -> FloatArray:
    """The angles of the events in the mask `rows`, shape (selected events, 2 or 3).

    `gev` is one GeV in the unit of the tree. `advance` is told of each number of entries that has been read.
    """
    if not rows.any():
        advance(tree.n_events)
        return np.empty((0, len(layout.angles) or 3))
    if layout.angles:
        stored = np.zeros((tree.n_events, len(layout.angles)))
        stored[rows] = np.stack([tree.read(branch, rows) for branch in layout.angles], axis=1)
        advance(tree.n_events)
        return as_angles(stored, f"branches ({', '.join(layout.angles)})", rows=rows)

    chunks = []
    for start in range(0, tree.n_events, step_size):
        span = slice(start, min(start + step_size, tree.n_events))
        if rows[span].any():
            objects = {
                name: vector.array({key: _read(tree, branch, key, rows, span) for key, branch in branches.items()})
                for name, branches in layout.objects.items()
            }
            chunks.append(_compute(objects, gev, span))
        advance(span.stop - span.start)
    return np.concatenate(chunks)


def _compute(objects: dict[str, Any], gev: float, span: slice) -> FloatArray:
    try:
        if "met" in objects:
            lepton, b, spectator, met = (objects[name] for name in ("lep", "bjet", "specjet", "met"))
            neutrino = solve_neutrino(
                lepton=lepton, b=b, met=met.pt, met_phi=met.phi, m_w=SOLVER_M_W * gev, m_top=SOLVER_M_TOP * gev
            )
        else:
            lepton, neutrino, b, spectator = (objects[name] for name in TRUE.objects)
        return helicity_angles(lepton=lepton, neutrino=neutrino, b=b, spectator=spectator)
    except ValueError as error:
        which = "passing" if "met" in objects else "true"
        raise ValueError(f"{error} (among the {which} events of entries {span.start} to {span.stop - 1})") from None


def _read(tree: Tree, branch: str, coordinate: str, rows: BoolArray, span: slice) -> FloatArray:
    try:
        return _checked(tree.read(branch, rows, span), branch, coordinate)
    except ValueError:
        # Fail again on the whole branch, so that the count and the row in the message are those of the tree.
        _checked(tree.read(branch, rows), branch, coordinate, rows)
        raise


def _checked(values: FloatArray, branch: str, coordinate: str, rows: BoolArray | None = None) -> FloatArray:
    check_filled(values, branch, rows=rows)
    if coordinate == "phi":
        check_radians(values, branch)
    elif coordinate in ("pt", "E"):
        refuse(values < 0, f"{branch} must be >= 0, got negative values", rows=rows)
    return values
