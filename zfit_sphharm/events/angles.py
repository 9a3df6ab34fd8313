"""The angles of the events in one chunk."""

from __future__ import annotations

from itertools import combinations
from typing import NamedTuple

import numpy as np
import vector
from numpy.typing import NDArray

from .._checks import PLACEHOLDER, as_angles, check_radians
from .._plausible import doubt_angles
from .._typing import FloatArray
from ..top.kinematics import helicity_angles, solve_neutrino
from ..top.units import is_common
from .branches import RECO, TRUE, Layout
from .chunks import Chunk
from .coordinates import doubt_coordinates
from .formulas import Formula
from .objects import Source
from .options import Options
from .plan import TreePlan


class Decays(NamedTuple):
    """The angles of some events, and what `crosschecks` needs to tell whether two levels show the same lepton."""

    #: Shape (events, angles).
    angles: FloatArray
    #: The directions of lepton and neutrino in the laboratory, shape (events, 2, 3). Zeros if angles are stored.
    directions: NDArray[np.float32]


def compute_decays(chunk: Chunk, layout: Layout, plan: TreePlan, options: Options) -> Decays:
    """The angles of all events in a chunk. Once the tree has shown a fault, its events are only checked.

    What looks wrong in them is added to the doubts of the `plan`.
    """
    nothing = Decays(np.zeros((len(chunk), layout.n_angles)), np.zeros((len(chunk), 2, 3), np.float32))
    if layout.angles:
        stored = np.stack([_coordinate(chunk, formula, "angle") for formula in layout.angles], axis=1)
        if len(chunk) == 0 or not chunk.tally.is_clean:
            return nothing
        angles = as_angles(stored, f"branches ({', '.join(map(str, layout.angles))})", n_angles=(layout.n_angles,))
        names = [str(each) if set(each.branches) - plan.cut_on() else None for each in layout.angles]
        plan.doubts.extend(doubt_angles(angles, names))
        return nothing._replace(angles=angles)

    objects = {name: _vectors(chunk, name, sources, plan, options) for name, sources in layout.objects.items()}
    if len(chunk) == 0 or not chunk.tally.is_clean:
        return nothing
    plan.doubts.extend(_doubt_copies(objects))
    try:
        if "met" in objects:
            lepton, b, spectator, met = (objects[name] for name in RECO.objects)
            neutrino = solve_neutrino(
                lepton=lepton, b=b, met=met.pt, met_phi=met.phi, m_w=options.m_w, m_top=options.m_top
            )
        else:
            lepton, neutrino, b, spectator = (objects[name] for name in TRUE.objects)
        angles = helicity_angles(lepton=lepton, neutrino=neutrino, b=b, spectator=spectator, n_angles=layout.n_angles)
    except ValueError as error:
        which = "passing" if "met" in objects else "true"
        raise ValueError(f"{error} (among the {which} events of entries {chunk.rows[0]} to {chunk.rows[-1]})") from None
    return Decays(angles, np.stack([_direction(lepton), _direction(neutrino)], axis=1))


def _doubt_copies(objects: dict[str, vector.VectorNumpy]) -> list[str]:
    return [
        f"{first} and {second} are the same object in most events; check their branches and indices"
        for (first, a), (second, b) in combinations(objects.items(), 2)
        if is_common((a.px == b.px) & (a.py == b.py), 0.5)
    ]


def _vectors(chunk: Chunk, name: str, sources: list[Source], plan: TreePlan, options: Options) -> vector.VectorNumpy:
    """One object of each event, in Cartesian coordinates."""
    columns: dict[str, FloatArray] = {}
    for source in sources:
        chosen, positions = chunk, np.arange(len(chunk))
        for condition in source.conditions:
            holds = chosen.evaluate(condition)
            chosen, positions = chosen.select(holds), positions[holds]
        values = {key: _coordinate(chosen, formula, key) for key, formula in source.coordinates.items()}
        if chunk.tally.is_clean:
            plan.doubts.extend(doubt_coordinates(name, source.coordinates, values, plan.cut_on(), options.one_gev))
        if len(values) == 3:
            values["mass"] = np.zeros(len(chosen))
        stored = vector.array(values)
        with np.errstate(all="ignore"):  # What is not finite has been refused above, or is by the kinematics.
            for key in ("px", "py") if len(values) == 2 else ("px", "py", "pz", "E"):
                columns.setdefault(key, np.zeros(len(chunk)))[positions] = getattr(stored, key)
    return vector.array(columns)


def _coordinate(chunk: Chunk, formula: Formula, coordinate: str) -> FloatArray:
    values = chunk.evaluate(formula).astype(np.float64, copy=False)
    chunk.refuse(
        formula,
        ~np.isfinite(values) | (values == PLACEHOLDER),
        f"{formula} must be finite and filled, got NaN, inf or -999",
        "; events that were not reconstructed must be left out or flagged as failing",
    )
    if coordinate == "phi" and chunk.tally.is_clean:
        check_radians(values, str(formula))
    elif coordinate in ("pt", "E"):
        chunk.refuse(formula, values < 0, f"{formula} must be >= 0, got negative values")
    return values


def _direction(particle: vector.VectorNumpy) -> NDArray[np.float32]:
    momentum = np.stack([particle.px, particle.py, particle.pz], axis=1)
    length = np.linalg.norm(momentum, axis=1, keepdims=True)
    return (momentum / np.where(length > 0, length, 1)).astype(np.float32)
