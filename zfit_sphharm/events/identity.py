"""Which branches identify an event."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from .chunks import chunks_of
from .formulas import Formula, formula
from .options import Options
from .trees import Tree

#: Those of ATLAS's ntuples, of CMS's NanoAOD and of ATLAS's PHYSLITE.
USUAL_IDENTITIES = (
    ("runNumber", "eventNumber"),
    ("run", "luminosityBlock", "event"),
    ("EventInfoAuxDyn.runNumber", "EventInfoAuxDyn.eventNumber"),
    ("EventInfoAux.runNumber", "EventInfoAux.eventNumber"),
)


def find_identity(options: Options, tree: Tree) -> tuple[Formula, ...]:
    """The branches that are named, or those that the truth is matched by, or the first possible ones in the tree."""
    match = options.truth.match if options.truth else ()
    if names := options.identity or match:
        option = ("identity",) if options.identity else ("truth", "match")
        return tuple(formula(name, option, tree).require(tree) for name in names)
    return first_identity(options.possible_identities, tree)


def first_identity(possible: Iterable[Sequence[str]], tree: Tree) -> tuple[Formula, ...]:
    """The first list of branches that the tree has in whole numbers, if there is any."""
    for names in possible:
        keys = tuple(formula(name, ("identity",), tree) for name in names)
        if keys and not any(key.missing(tree) for key in keys) and _are_whole_numbers(keys, tree):
            return keys
    return ()


def _are_whole_numbers(keys: tuple[Formula, ...], tree: Tree) -> bool:
    try:
        (empty,) = chunks_of(tree, keys, step_size=0)
        return all(empty.evaluate(key).dtype.kind in "iu" for key in keys)
    except ValueError:  # They are no numbers at all.
        return False
