"""Branches that look like weights or cross-sections, and that nothing reads."""

from __future__ import annotations

import re
from collections.abc import Collection

from .._checks import WEIGHT_NAME
from .formulas import Formula
from .trees import Tree

_CROSS_SECTION = re.compile(r"(\w*[_.]|mc|gen)?(xs|x_?sec(tion)?|cross_?section)(_?[pf]b)?", re.IGNORECASE)
_TOTAL = re.compile(r"sum|total_?events", re.IGNORECASE)
_GENERATOR = re.compile(r"(\w+\.)?((mc|gen|generator)_?(event)?_?weights?|weight_(mc|gen)(_NOSYS)?)", re.IGNORECASE)
_SCALE_FACTOR = re.compile(r"(?i:pile_?up|b_?tag|jvt|scale_?factor|^pu_?w|(^|_)sf(_|$))|SF")


def cross_section_in(tree: Tree, used: Collection[str]) -> str | None:
    """A branch that looks like a cross-section, unless one is `used`."""
    similar = [name for name in tree.names if _CROSS_SECTION.fullmatch(name)]
    return similar[0] if similar and not set(similar) & set(used) else None


def doubt_weight(weight: Formula, tree: Tree, *, is_chosen: bool) -> list[str]:
    """What a weight leaves out. One that `is_chosen` by the user may leave out anything but the generator's."""
    others = [name for name in tree.names if name not in weight.branches]
    if not is_chosen:
        others = [name for name in others if WEIGHT_NAME.search(name) and not _TOTAL.search(name)]
        advice = "give the whole product as weight, which may be the same"
    elif weight.branches and all(map(_SCALE_FACTOR.search, weight.branches)):
        others = list(filter(_GENERATOR.fullmatch, others))
        advice = "it must be the whole product, and not the scale factors alone"
    else:
        return []
    return [f"the weight is {weight}, without {', '.join(others[:5])}; {advice}"] if others else []
