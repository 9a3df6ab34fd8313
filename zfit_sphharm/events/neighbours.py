"""A coordinate that is mapped on its own may belong to another object than those that a prefix finds."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Mapping, Sequence

from .expressions import Branch, Call, Node
from .formulas import Formula
from .trees import Tree


def doubt_neighbours(
    coordinates: Mapping[str, Formula], mapped: Collection[str], spellings: Mapping[str, Sequence[str]], tree: Tree
) -> Iterator[tuple[str, str]]:
    """Each coordinate that was found by convention and has a rival beside a `mapped` one, with what to say of it."""
    plain = {key: parts for key, each in coordinates.items() if (parts := _split(each.node))}
    for key in plain.keys() & mapped:
        branch, indices = plain[key]
        places = list(re.finditer(rf"(?<=.)(?:{'|'.join(map(re.escape, spellings[key]))})(?![a-z])", branch))
        for other in sorted(plain.keys() - mapped):
            chosen, own_indices = plain[other]
            beside = [branch[: at.start()] + word + branch[at.end() :] for at in places for word in spellings[other]]
            rivals = [name for name in beside if name in tree.names]
            if chosen not in tree.names:
                continue
            if rivals and tree.names[chosen] not in map(tree.names.get, rivals):
                yield other, f"is {chosen}, although {rivals[0]} is beside {branch}"
            elif indices != own_indices and (rivals or any(chosen.startswith(branch[: at.start()]) for at in places)):
                yield other, f"is {coordinates[other]}, with another index than {coordinates[key]}"


def _split(node: Node) -> tuple[str, list[str]] | None:
    """The branch and the indices of ``x[i][j]``; None for any other formula."""
    match node:
        case Branch(name):
            return name, []
        case Call("index", (inner, index)) if parts := _split(inner):
            return parts[0], [*parts[1], str(index)]
    return None
