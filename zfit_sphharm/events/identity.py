"""Which branches identify an event, and whether they do."""

from __future__ import annotations

import numpy as np

from .chunks import chunks_of
from .expressions import IntArray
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
    for names in options.possible_identities:
        keys = tuple(formula(name, ("identity",), tree) for name in names)
        if keys and not any(key.missing(tree) for key in keys) and _are_whole_numbers(keys, tree):
            return keys
    return ()


def repeated_rows(keys: IntArray) -> IntArray:
    """The rows that equal an earlier one, in order."""
    order = np.lexsort(keys.T)
    ordered = keys[order]
    return np.sort(order[1:][(ordered[1:] == ordered[:-1]).all(axis=1)])


def _are_whole_numbers(keys: tuple[Formula, ...], tree: Tree) -> bool:
    try:
        (empty,) = chunks_of(tree, keys, step_size=0)
        return all(empty.evaluate(key).dtype.kind in "iu" for key in keys)
    except ValueError:  # They are no numbers at all.
        return False
