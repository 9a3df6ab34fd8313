"""Which branches of a tree hold what: the standard names, the user's mapping, and the choice of coordinates."""

from __future__ import annotations

import difflib
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Literal, NamedTuple

from .._checks import ANGLE_NAMES


class Level(NamedTuple):
    """The standard names of the reconstructed or of the true event."""

    objects: tuple[str, ...]
    angles: tuple[str, ...]


class Layout(NamedTuple):
    """Where one tree keeps a `Level`: in the branches `angles`, or else in ``objects[object][coordinate]``."""

    objects: dict[str, dict[str, str]]
    angles: list[str]

    def branches(self) -> list[str]:
        return self.angles or [branch for coordinates in self.objects.values() for branch in coordinates.values()]


RECO = Level(("lep", "bjet", "specjet", "met"), ANGLE_NAMES)
TRUE = Level(("true_lep", "true_nu", "true_b", "true_spec"), tuple(f"true_{name}" for name in ANGLE_NAMES))

_PARTICLE_SYSTEMS = (
    ("pt", "eta", "phi", "mass"),
    ("px", "py", "pz", "E"),
    ("pt", "eta", "phi", "E"),
    ("px", "py", "pz", "mass"),
)
_MET_SYSTEMS = (("pt", "phi"), ("px", "py"))


def _systems(name: str) -> tuple[tuple[str, ...], ...]:
    return _MET_SYSTEMS if name == "met" else _PARTICLE_SYSTEMS


def _key(name: str, coordinate: str) -> str:
    return "met" if (name, coordinate) == ("met", "pt") else f"{name}_{coordinate}"


_OBJECTS = RECO.objects + TRUE.objects
_KEYS = {"passed", "weight", *_OBJECTS, *RECO.angles, *TRUE.angles} | {
    _key(name, coordinate) for name in _OBJECTS for system in _systems(name) for coordinate in system
}


def check_mapping(branches: Mapping[str, str] | None) -> Mapping[str, str]:
    """Refuse a mapping with keys that are not standard names."""
    if not isinstance(branches, Mapping | None):
        raise TypeError(f"branches must be a mapping of standard name to branch name, got {type(branches).__name__}")
    for key, value in (branches or {}).items():
        if key not in _KEYS:
            advice = "the standard name goes first" if value in _KEYS else _nearest(str(key), _KEYS)
            raise ValueError(f"each key of branches must be a standard name, got {key!r}; {advice}")
        if not (isinstance(value, str) and value):
            raise ValueError(f"branches[{key!r}] must be a branch name or a prefix, got {value!r}")
    return branches or {}


def find_layout(level: Level, mapping: Mapping[str, str], names: Collection[str], *, required: bool) -> Layout | None:
    """The branches among `names` that hold a level. None if it is wholly absent; an error if it is there in part.

    Four-vectors come before stored angles, unless the mapping names the angles.
    """
    vectors = Layout({name: _coordinates(name, mapping, names) for name in level.objects}, [])
    stored = [mapping.get(key, key) for key in level.angles]
    angles = Layout({}, stored if stored[0] in names or level.angles[0] in mapping else stored[1:])

    has_vectors = [branch in names for branch in vectors.branches()]
    has_angles = any(branch in names for branch in stored)
    if not (required or has_angles or any(has_vectors)):
        return None
    use_angles = any(key in mapping for key in level.angles) or (has_angles and not all(has_vectors))
    layout = angles if use_angles else vectors
    if missing := [branch for branch in layout.branches() if branch not in names]:
        others = f" ({len(missing) - 1} more are missing)" if len(missing) > 1 else ""
        unused = set(names) - set(layout.branches())
        raise ValueError(f"{_describe_missing(missing[0], unused)}{others}; map other names with branches")
    return layout


def find_flag(mapping: Mapping[str, str], names: Collection[str], *, has_truth: bool) -> tuple[str | None, str | None]:
    """The branch of the pass flag, and a warning if there is none but one looks like it.

    Data have no flag, so one that the mapping names is only required beside the truth.
    """
    branch = mapping.get("passed", "passed")
    if branch in names:
        return branch, None
    if has_truth and "passed" in mapping:
        raise ValueError(_describe_missing(branch, names))
    similar = [name for name in names if name.lower() in (branch.lower(), "passed", "pass", "passes", "selected")]
    if not similar:
        return None, None
    return None, f"all events count as passing, since there is no branch {branch!r}; to use {similar[0]!r}, map it"


def find_weight(
    weight: str | Literal[False] | None, mapping: Mapping[str, str], names: Collection[str], *, has_truth: bool
) -> tuple[str | None, str | None]:
    """The branch of the weights, and a warning if there is none but some look like it. The rule is `find_flag`'s."""
    if weight is False:
        return None, None
    branch = mapping.get("weight", "weight") if weight is None else weight
    if branch in names:
        return branch, None
    similar = [name for name in names if re.search("weight|wgt", name, re.IGNORECASE)]
    similar = similar or difflib.get_close_matches(branch, names, cutoff=0.8)
    if weight is not None or (has_truth and "weight" in mapping):
        raise ValueError(_describe_missing(branch, similar or names))
    if not similar:
        return None, None
    return None, (
        f"all weights are 1, since there is no branch {branch!r}, but there is {', '.join(similar[:5])}; "
        "name the branch with weight, or pass weight=False"
    )


def _describe_missing(branch: str, names: Iterable[str]) -> str:
    return f"there is no branch {branch!r}; {_nearest(branch, names)}"


def _nearest(name: str, names: Iterable[str]) -> str:
    by_lower_case = {other.lower(): other for other in sorted(names)}
    matches = difflib.get_close_matches(name.lower(), by_lower_case, n=3, cutoff=0)
    return f"the nearest names are {', '.join(by_lower_case[match] for match in matches) or 'none'}"


def _coordinates(name: str, mapping: Mapping[str, str], names: Collection[str]) -> dict[str, str]:
    """The branch of each coordinate, in the system that agrees best with the mapping and then with the tree."""
    prefix = mapping.get(name, name)
    if name == "met":  # The key is a branch, and its siblings are named after it: MET_pt and MET_phi.
        prefix = name if "met_phi" in names else prefix.removesuffix("pt")
    prefix += "" if prefix.endswith(("_", ".")) else "_"

    def branch(coordinate: str) -> str:
        key = _key(name, coordinate)
        return mapping.get(key, key if key == "met" else prefix + coordinate)

    def agreement(system: tuple[str, ...]) -> tuple[int, int]:
        return sum(_key(name, c) in mapping for c in system), sum(branch(c) in names for c in system)

    return {coordinate: branch(coordinate) for coordinate in max(_systems(name), key=agreement)}
