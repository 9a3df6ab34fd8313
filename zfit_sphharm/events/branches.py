"""Which branches of a tree hold what: the standard names, and the user's mapping."""

from __future__ import annotations

import re
from collections.abc import Mapping
from numbers import Real
from typing import Literal, NamedTuple

from .._checks import ANGLE_NAMES, WEIGHT_NAME, nearest_names
from .errors import OptionError, describe_missing, nearest
from .expressions import Branch
from .formulas import Formula, explain_missing, formula
from .objects import Source, find_object, key_of, systems
from .trees import Tree


class Level(NamedTuple):
    """The standard names of the reconstructed or of the true event."""

    objects: tuple[str, ...]
    angles: tuple[str, ...]
    #: The fourth angle, which comes before the others.
    phi: str


class Layout(NamedTuple):
    """Where one tree keeps a `Level`: in the stored `angles`, or else in the four-vectors of its `objects`."""

    objects: dict[str, list[Source]]
    angles: list[Formula]
    n_angles: int

    def values(self) -> list[Formula]:
        sources = [source for sources in self.objects.values() for source in sources]
        return self.angles or [value for source in sources for value in source.coordinates.values()]

    def formulas(self) -> list[Formula]:
        sources = [source for sources in self.objects.values() for source in sources]
        return self.values() + [condition for source in sources for condition in source.conditions]


RECO = Level(("lep", "bjet", "specjet", "met"), ANGLE_NAMES, "phi")
TRUE = Level(("true_lep", "true_nu", "true_b", "true_spec"), tuple(f"true_{name}" for name in ANGLE_NAMES), "true_phi")

_OBJECTS = RECO.objects + TRUE.objects
#: The valid keys of `branches`.
BRANCH_KEYS = frozenset(
    {"passed", "weight", *_OBJECTS, *RECO.angles, *TRUE.angles, RECO.phi, TRUE.phi}
    | {key_of(name, coordinate) for name in _OBJECTS for system in systems(name) for coordinate in system}
)


def check_mapping(branches: Mapping[str, str | float] | None) -> dict[str, str]:
    """Refuse a mapping with keys that are not standard names, and write its numbers as expressions."""
    if not isinstance(branches, Mapping | None):
        raise TypeError(f"branches must be a mapping of standard name to branch name, got {type(branches).__name__}")
    for key, value in (branches or {}).items():
        option = ("branches", str(key))
        if key not in BRANCH_KEYS:
            is_reversed = isinstance(value, str) and value in BRANCH_KEYS
            advice = "the standard name goes first" if is_reversed else nearest(str(key), BRANCH_KEYS)
            raise OptionError(f"each key of branches must be a standard name, got {key!r}; {advice}", option)
        is_number = isinstance(value, Real) and not isinstance(value, bool) and abs(value) < float("inf")
        if not (is_number or (isinstance(value, str) and value)):
            raise OptionError(f"branches[{key!r}] must be a branch name, a prefix or a formula, got {value!r}", option)
    return {key: value if isinstance(value, str) else repr(float(value)) for key, value in (branches or {}).items()}


def find_layout(
    level: Level, mapping: Mapping[str, str], tree: Tree, doubts: list[str], *, required: bool, n_angles: int
) -> Layout | None:
    """Where a tree holds a level. None if it is wholly absent; an error if it is there in part.

    Four-vectors come before stored angles, unless the mapping names the angles.
    """

    def is_present(value: Formula) -> bool:
        return any(name in tree.names for name in value.branches[:1])

    if tree.lacks_spectator and level is TRUE:
        if n_angles == 4:
            raise OptionError(
                "n_angles must be left out, since these events have no spectator, and so only cos_theta_star",
                ("n_angles",),
            )
        return Layout({}, [formula(TRUE.angles[1], ("truth",), tree)], 1)

    keys = (level.phi, *level.angles)[-n_angles:]
    stored = [formula(mapping.get(key, key), ("branches", key), tree) for key in keys]
    has_angles = any(map(is_present, stored[-3:]))  # A branch phi on its own may be any azimuth.
    if n_angles == 3 and not (is_present(stored[0]) or keys[0] in mapping):
        stored = stored[1:]
    layout = Layout({}, stored, len(stored))
    names_angles = any(key in mapping for key in keys)

    spelling_doubts: list[str] = []
    objects = {name: find_object(name, mapping, tree, spelling_doubts) for name in level.objects}
    vectors = Layout(objects, [], n_angles)
    if not (required or has_angles or any(map(is_present, vectors.values()))):
        return None
    if not (names_angles or (has_angles and any(value.missing(tree) for value in vectors.formulas()))):
        layout = vectors
        doubts += spelling_doubts

    if missing := {name: value.option for value in layout.formulas() for name in value.missing(tree)}:
        first = next(iter(missing))
        others = f" ({len(missing) - 1} more are missing)" if len(missing) > 1 else ""
        used = frozenset(name for value in layout.formulas() for name in value.branches)
        option = next(value.option for value in layout.formulas() if first in value.branches)
        need = f"four angles need {option[1]}, but " if layout.angles and n_angles == 4 else ""
        raise OptionError(f"{need}{explain_missing(first, tree, used)}{others}; map other names with branches", option)
    return layout


def find_flag(
    mapping: Mapping[str, str], tree: Tree, doubts: list[str], *, has_truth: bool, has_cut: bool
) -> Formula | None:
    """The pass flag. If there is none and no cut, a branch that looks like it is a doubt.

    Data have no flag, so a branch that the mapping names is only required beside the truth.
    """
    flag = formula(mapping.get("passed", "passed"), ("branches", "passed"), tree)
    if not flag.missing(tree) or not isinstance(flag.node, Branch) or (has_truth and "passed" in mapping):
        return flag.require(tree)
    usual = (str(flag).lower(), "passed", "pass", "passes", "selected")
    similar = [name for name in tree.names if name.lower() in usual or re.match("pass(ed|es)?(_|[A-Z])", name)]
    if "passed" in mapping:
        similar = nearest_names(flag, tree.names, cutoff=0.8) or ([] if has_cut else similar)
    if similar and (not has_cut or "passed" in mapping):
        events = "all events that meet the cut" if has_cut else "all events"
        doubts.append(
            f"{events} count as passing, since there is no branch {str(flag)!r}; to use {similar[0]!r}, map it"
        )
    return None


def find_weight(
    weight: str | Literal[False] | None, mapping: Mapping[str, str], tree: Tree, doubts: list[str], *, has_truth: bool
) -> Formula | None:
    """The weight of an event. If there is none, branches that look like it are a doubt.

    Data have no weight, so one that the mapping names may be wholly absent from a tree without truth.
    """
    if weight is False:
        return None
    option = ("branches", "weight") if weight is None else ("weight",)
    found = formula(mapping.get("weight", "weight") if weight is None else weight, option, tree)
    if not (missing := found.missing(tree)):
        return found
    similar = [name for name in tree.names if WEIGHT_NAME.search(name)]
    similar = similar or nearest_names(missing[0], tree.names, n=3, cutoff=0.8)
    if weight is not None or (has_truth and "weight" in mapping) or missing != found.branches:
        raise OptionError(describe_missing(missing[0], (len(found.branches) == 1 and similar) or tree.names), option)
    if similar:
        doubts.append(
            f"all weights are 1, since there is no branch {missing[0]!r}, but there is {', '.join(similar[:5])}; "
            "name the branch with weight, or pass weight=False"
        )
    return None
