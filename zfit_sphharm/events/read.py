"""`read_events` and its result."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
from tqdm.auto import tqdm

from .._checks import PLACEHOLDER, as_flags, as_weights, refuse
from .._typing import BoolArray, FloatArray
from .._warnings import ReliabilityWarning
from .angles import read_angles
from .branches import RECO, TRUE, check_mapping, find_flag, find_layout, find_weight
from .files import Files, Tree, find_files, identify, open_tree

_ONE_GEV = {"GeV": 1.0, "MeV": 1000.0}


@dataclass(frozen=True, eq=False)
class Events:
    """The angles, pass flags and weights of a sample, as `read_events` returns them.

    Angles have the columns (cos θ, cos θ*, φ*), or (cos θ*, φ*) if the files store only those.
    """

    #: The reconstructed angles of the passing events, shape (passing events, 3 or 2); None if the files have none.
    reco: FloatArray | None
    #: The true angles of all events, shape (events, 3 or 2); None if they were not read.
    true: FloatArray | None
    #: Which events pass the selection, shape (events,).
    passed: BoolArray
    #: The weights of all events, shape (events,).
    weights: FloatArray
    #: What was read, in order, as ``"path:tree"``.
    files: tuple[str, ...] = ()

    @property
    def reco_weights(self) -> FloatArray:
        """The weights that go with `reco`, shape (passing events,)."""
        return self.weights[self.passed]


class _Part(NamedTuple):
    """What one tree gave."""

    events: Events
    weighted: bool
    doubts: list[str]


def read_events(
    files: Files,
    *,
    tree: str | None = None,
    branches: Mapping[str, str] | None = None,
    weight: str | Literal[False] | None = None,
    unit: str = "GeV",
    truth: bool | None = None,
    step_size: int = 500_000,
    progress: bool = False,
) -> Events:
    """Read TTrees or RNTuples, and compute the helicity angles of their events.

    The reconstructed event is ``{lep,bjet,specjet}_{pt,eta,phi,mass}``, ``met`` and ``met_phi``; its neutrino comes
    from `solve_neutrino`. The true event is ``true_{lep,nu,b,spec}_{pt,eta,phi,mass}``. The branches ``passed`` and
    ``weight`` are used if present. The reconstructed branches of failing events may hold anything.

    Parameters
    ----------
    files
        A path, a pattern such as ``"mc_*.root"``, or several of them. Each may end in ``:dir/tree``.
    tree
        The tree in files that name none. It can be left out if there is only one.
    branches
        Standard name → your name. A key is an object (``{"lep": "muon"}`` reads ``muon_pt`` and so on), a single branch
        (``lep_pt``, ``lep_px``, ``lep_E``, ``met``, ``met_px``, ``passed``, ``weight``), or a stored angle
        (``cos_theta``, ``cos_theta_star``, ``phi_star``, and the same after ``true_``). One mapping serves data and
        simulation: the truth, the flag and the weight may be absent from data.
    weight
        A branch that must exist, None for the standard one if present, or False for no weights.
    unit
        ``"GeV"`` or ``"MeV"``.
    truth
        True requires the true event, False skips it, and None reads it if present.
    step_size
        How many entries of four-vectors are in memory at once.
    progress
        Show a progress bar for each file.

    Raises
    ------
    OSError
        If a file is missing, damaged or not a ROOT file.
    ValueError
        If its content cannot be used. No event is ever dropped instead.

    Warns
    -----
    ReliabilityWarning
        If a branch looks like a weight or a pass flag but is not used, or if only some files have weights.
    """
    mapping = check_mapping(branches)
    if unit not in _ONE_GEV:
        raise ValueError(f"unit must be 'GeV' or 'MeV', got {unit!r}")
    if not isinstance(step_size, int | np.integer) or step_size < 1:
        raise ValueError(f"step_size must be a positive number of entries, got {step_size!r}")
    if not (weight is None or weight is False or isinstance(weight, str)):
        raise TypeError(f"weight must be a branch name, None or False, got {type(weight).__name__}")

    angles = partial(read_angles, gev=_ONE_GEV[unit], step_size=step_size)
    parts = []
    for path, name in find_files(files, tree):
        with open_tree(path, name) as source:
            try:
                parts.append(_read_tree(source, mapping, weight, truth, angles, progress))
            except ValueError as error:
                raise ValueError(f"{source.label}: {error}") from None

    events = _join([part.events for part in parts])
    doubts = [f"{part.events.files[0]}: {doubt}" for part in parts for doubt in part.doubts]
    unweighted = [part.events.files[0] for part in parts if not part.weighted]
    if 0 < len(unweighted) < len(parts):
        doubts.append(f"{_summarise(unweighted)}: all weights are 1, although the other files have a weight branch")
    for doubt in doubts:
        warnings.warn(doubt, ReliabilityWarning, stacklevel=2)
    return events


def _read_tree(
    tree: Tree,
    mapping: Mapping[str, str],
    weight: str | Literal[False] | None,
    truth: bool | None,
    angles: Callable[..., FloatArray],
    progress: bool,
) -> _Part:
    true = find_layout(TRUE, mapping, tree.names, required=bool(truth)) if truth or truth is None else None
    reco = find_layout(RECO, mapping, tree.names, required=true is None)
    flag, flag_doubt = find_flag(mapping, tree.names, has_truth=true is not None and reco is not None)
    weight_branch, weight_doubt = find_weight(weight, mapping, tree.names, has_truth=true is not None)

    n = tree.n_events
    everything = np.ones(n, dtype=bool)
    passed = everything if flag is None else as_flags(tree.read(flag), n, flag, require_any=False)
    weights = np.ones(n) if weight_branch is None else tree.read(weight_branch)
    refuse(~np.isfinite(weights) | (weights == PLACEHOLDER), f"{weight_branch} must be filled, got NaN, inf or -999")

    n_levels = (reco is not None) + (true is not None)
    with tqdm(desc=tree.label, total=n * n_levels, unit=" entries", unit_scale=True, disable=not progress) as bar:
        events = Events(
            reco=None if reco is None else angles(tree, reco, passed, advance=bar.update),
            true=None if true is None else angles(tree, true, everything, advance=bar.update),
            passed=passed,
            weights=weights,
            files=(tree.label,),
        )
    return _Part(events, weight_branch is not None, [doubt for doubt in (flag_doubt, weight_doubt) if doubt])


def _join(parts: list[Events]) -> Events:
    """One sample from several. A single file may be empty or have no passing event, but not all of them."""
    files = [part.files[0] for part in parts]
    repeated, count = Counter(map(identify, files)).most_common(1)[0]
    if count > 1:
        raise ValueError(f"{repeated}: each tree must be given once, got this one {count} times")
    passed = np.concatenate([part.passed for part in parts])
    if len(passed) == 0:
        raise ValueError(f"{_summarise(files)}: there must be at least one event, got none")
    weights = np.concatenate([part.weights for part in parts])
    return Events(
        reco=_join_angles([part.reco for part in parts], files, "reconstructed"),
        true=_join_angles([part.true for part in parts], files, "true"),
        passed=as_flags(passed, len(passed), f"{_summarise(files)}: the pass flag"),
        weights=as_weights(weights, len(passed), f"{_summarise(files)}: the weights"),
        files=tuple(files),
    )


def _join_angles(parts: list[FloatArray | None], files: list[str], level: str) -> FloatArray | None:
    widths = [0 if part is None else part.shape[1] for part in parts]
    for file, width in zip(files, widths, strict=True):
        if width != widths[0]:
            raise ValueError(
                f"{file}: all files must give the same {level} angles, got {width} here and {widths[0]} in {files[0]}"
            )
    return np.concatenate([part for part in parts if part is not None]) if widths[0] else None


def _summarise(files: list[str]) -> str:
    return files[0] if len(files) == 1 else f"{files[0]} and {len(files) - 1} more"
