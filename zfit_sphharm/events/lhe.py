"""A Les Houches event file as a tree with the standard true branches, and one entry for each leptonic top decay."""

from __future__ import annotations

import gzip
import re
import warnings
from array import array
from collections.abc import Generator, Iterator
from contextlib import closing
from io import BufferedIOBase
from pathlib import Path

import awkward as ak
import numpy as np
import vector

from .._checks import require
from .._typing import FloatArray
from ..top.kinematics import SOLVER_M_TOP, SOLVER_M_W, helicity_angles
from .branches import TRUE
from .chains import Particle, Record
from .errors import OptionError, located
from .options import Options
from .trees import Address, Tree, reading

_GZIP = b"\x1f\x8b"
_EVENT_TAG = re.compile(rb"<event[\s>]")
_COORDINATES = ("px", "py", "pz", "E")
_NO_SPECTATOR = np.zeros(4)
_COLUMNS = ("event", "weight", "lep_id", *(f"{name}_{key}" for name in TRUE.objects for key in _COORDINATES))


class LheTree(Tree):
    """The decays in a file, which has no index and so is parsed as a whole."""

    def __init__(self, path: str) -> None:
        with located(path):
            columns, doubts = _read_decays(path)
            has_spectator = _has_spectator(columns)
            self._columns = _branches(columns, has_spectator)
        super().__init__(path, len(columns["event"]))
        self.names = {name: Address(name) for name in self._columns}
        self.doubts, self.lacks_spectator = doubts, not has_spectator

    def _read(self, keys: list[str], step_size: int) -> Iterator[tuple[int, dict[str, ak.Array]]]:
        for start, stop in self._spans(step_size):
            yield stop - start, {key: ak.Array(self._columns[key][start:stop]) for key in keys}


def is_lhe(path: str) -> bool:
    with reading(path), _open(path) as file:
        return b"<LesHouchesEvents" in file.read(4096)


def check_suits_lhe(options: Options) -> None:
    """Refuse the options that are about what an LHE file does not have."""
    reasons = {
        "branches": (bool(options.mapping), "whose particles are found from their mothers"),
        "unit": (options.one_gev != 1, "which is always in GeV"),
        "truth": (options.truth is None or bool(options.truth.tree), "which holds true events and nothing else"),
        "m_w": (options.m_w != SOLVER_M_W, "which holds the neutrino"),
        "m_top": (options.m_top != SOLVER_M_TOP, "which holds the neutrino"),
    }
    for name, (is_wrong, reason) in reasons.items():
        if is_wrong:
            raise OptionError(f"{name} does not suit an LHE file, {reason}; leave it out", (name,))


def _read_decays(path: str) -> tuple[dict[str, FloatArray], list[str]]:
    """The `_COLUMNS`, and a doubt if some events have no entry in them."""
    values, left_out = array("d"), []
    n_events, n_topless, has_stable_w = 0, 0, False
    with warnings.catch_warnings(), closing(_events(path)) as events:
        warnings.filterwarnings("ignore", "Parse Error", RuntimeWarning)  # The count of the events tells if it matters.
        for number, (weight, particles) in enumerate(events):
            with located(f"event {number}"):
                record = Record(particles)
                chains = record.chains()
            for lepton_id, *products, spectator in chains:
                momenta = np.concatenate([*products, _NO_SPECTATOR if spectator is None else spectator])
                values.extend([number, weight, lepton_id, *momenta.tolist()])
            if not chains:
                left_out.append(number)
                n_topless, has_stable_w = n_topless + (not record.tops), has_stable_w or record.has_stable_w
            n_events += 1

    if n_events and n_topless == n_events:
        also = ", and the W is not decayed" if has_stable_w else ""
        raise ValueError(f"the events must list a top quark, got none in any of the {n_events}{also}")
    if n_events and not values:
        raise ValueError(f"some top must decay to a lepton and a neutrino, got none in {n_events} events")
    doubts = [
        f"{len(left_out)} of {n_events} events, first event {first}, have no leptonic top decay and are left out"
        + (f"; {n_topless} of them list no top, which generators omit far from its mass shell" if n_topless else "")
        for first in left_out[:1]
    ]
    return dict(zip(_COLUMNS, np.array(values).reshape(-1, len(_COLUMNS)).T, strict=True)), doubts


def _events(path: str) -> Generator[tuple[float, list[Particle]], None, None]:
    """The weight and the particles of each event. pylhe stops at broken XML as it does at the end, so count them."""
    pylhe = require("pylhe", "lhe")
    n_tags, n_read = _count_events(path), 0
    with reading(path), _open(path) as file:
        for event in pylhe.LHEFile.frombuffer(file, with_attributes=False).events:
            if (n_listed := len(event.particles)) != event.eventinfo.nparticles:
                raise ValueError(f"event {n_read} lists {n_listed} of {event.eventinfo.nparticles} particles")
            yield event.eventinfo.weight, event.particles
            n_read += 1
    if n_read != n_tags:
        raise OSError(
            f"{path}: the file is damaged, or is several files in one: its XML ends after {n_read} of {n_tags} events"
        )


def _count_events(path: str) -> int:
    count, is_closed = 0, False
    with reading(path), _open(path) as file:
        next((line for line in file if b"</init>" in line), None)  # The header may quote any tag.
        for line in file:
            if b"<" in line:
                count += len(_EVENT_TAG.findall(line))
                is_closed = is_closed or b"</LesHouchesEvents>" in line
    if not is_closed:
        raise OSError(f"{path}: the file is truncated, since no </LesHouchesEvents> follows its {count} events")
    return count


def _open(path: str) -> BufferedIOBase:
    with Path(path).open("rb") as file:
        is_gzipped = file.read(len(_GZIP)) == _GZIP
    return gzip.open(path) if is_gzipped else Path(path).open("rb")


def _has_spectator(columns: dict[str, FloatArray]) -> bool:
    found = columns["true_spec_E"] != 0
    if found.any() and not found.all():
        raise ValueError(
            f"all decays or none must have a spectator, got {found.sum()} with one, first in event "
            f"{columns['event'][found][0]:.0f}, and {np.sum(~found)} without, first in event "
            f"{columns['event'][~found][0]:.0f}; generate the t-channel apart from other processes"
        )
    return bool(found.all())


def _branches(columns: dict[str, FloatArray], has_spectator: bool) -> dict[str, np.ndarray]:
    """Without a spectator, the one angle that needs none is stored."""
    lepton_id = columns["lep_id"].astype(np.int64)
    branches = columns | {"event": columns["event"].astype(np.int64), "lep_id": lepton_id}
    branches["lep_charge"] = -np.sign(lepton_id)
    if has_spectator:
        return branches
    lepton, neutrino, b = (
        vector.array({key: columns[f"{name}_{key}"] for key in _COORDINATES}) for name in TRUE.objects[:3]
    )
    cosine = helicity_angles(lepton=lepton, neutrino=neutrino, b=b, spectator=b)[:, 1]
    kept = {name: values for name, values in branches.items() if not name.startswith("true_spec")}
    return kept | {"true_cos_theta_star": cosine}
