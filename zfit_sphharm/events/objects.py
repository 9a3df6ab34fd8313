"""From a prefix such as ``Jet[0]`` to the branches of its coordinates, in any of the usual spellings."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from .errors import OptionError
from .expressions import Branch, Call, Node
from .formulas import Formula, formula, template
from .neighbours import doubt_neighbours
from .trees import Tree

_WITH_MASS = (
    ("pt", "eta", "phi", "mass"),
    ("px", "py", "pz", "E"),
    ("pt", "eta", "phi", "E"),
    ("px", "py", "pz", "mass"),
)
_MASSLESS = (("pt", "eta", "phi"), ("px", "py", "pz"))
_TRANSVERSE = (("pt", "phi"), ("px", "py"))

_SPELLINGS = {
    "pt": ("pt", "Pt", "PT", "pT", "fPt", "fCoordinates.fPt"),
    "eta": ("eta", "Eta", "ETA", "fEta", "fCoordinates.fEta"),
    "phi": ("phi", "Phi", "PHI", "fPhi", "fCoordinates.fPhi"),
    "mass": ("mass", "Mass", "MASS", "m", "M", "fM", "fCoordinates.fM"),
    "E": ("E", "e", "energy", "Energy", "fE", "fCoordinates.fE", "fCoordinates.fT"),
} | {
    f"p{x}": (f"p{x}", f"P{x}", f"P{X}", f"mp{x}", f"f{X}", f"fP.f{X}", f"fCoordinates.f{X}")
    for x, X in ("xX", "yY", "zZ")
}
_SIZE_OF_MET = ("met", "MET", "Met", "et", "Et", "ET")
_SEPARATORS = ("_", ".", "AuxDyn.", "Aux.")


class Source(NamedTuple):
    """The coordinates of an object in the events that meet all `conditions`."""

    conditions: tuple[Formula, ...]
    coordinates: dict[str, Formula]


def systems(name: str) -> tuple[tuple[str, ...], ...]:
    """The sets of coordinates that can give an object, in the order of preference."""
    if name == "met":
        return _TRANSVERSE
    return _WITH_MASS + _MASSLESS if name in ("lep", "true_lep", "true_nu") else _WITH_MASS


def key_of(name: str, coordinate: str) -> str:
    return "met" if (name, coordinate) == ("met", "pt") else f"{name}_{coordinate}"


def find_object(name: str, mapping: Mapping[str, str], tree: Tree, doubts: list[str]) -> list[Source]:
    """Where an object is, which is several places if its prefix is a conditional. The branches need not exist."""
    option = ("branches", name)
    keys = {coordinate: key_of(name, coordinate) for system in systems(name) for coordinate in system}
    given = {
        c: formula(mapping[key], ("branches", key), tree) for c, key in keys.items() if key in mapping.keys() - {name}
    }

    text = mapping.get(name, name)
    head, bracket, rest = text.partition("[")
    start = tree.naming.nominal_form(head)
    if head and "`" not in head and any(branch.startswith(start) for branch in tree.names):
        is_branch = tree.resolve(text) in tree.names
        text = text if is_branch else f"`{head}`{bracket}{rest}"  # The prefix may hold any character.
    whole = template(text, option, tree)
    choices = list(_choices(whole.node, ()))
    if any(_prefix(node) is None for _, node in choices):
        if name != "met":
            raise OptionError(
                f"branches[{name!r}] must be a prefix, with indices or a condition if needed, got {text!r}; "
                f"give a formula for one coordinate, such as {name}_pt",
                option,
            )
        given, choices = given | {"pt": whole.on(tree)}, [((), Branch(name))]
    return [
        Source(tuple(Formula(c, option).on(tree) for c in conditions), _coordinates(name, node, given, tree, doubts))
        for conditions, node in choices
    ]


def _choices(node: Node, conditions: tuple[Node, ...]) -> Iterator[tuple[tuple[Node, ...], Node]]:
    """The prefixes in ``c ? Muon[0] : Electron[0]``, each with the conditions that lead to it."""
    match node:
        case Call("where", (condition, chosen, otherwise)):
            fails = Call("!", (condition,))
            yield from _choices(chosen, (*conditions, Call("!", (fails,))))
            yield from _choices(otherwise, (*conditions, fails))
        case Call("index", (inner, index)):
            for inner_conditions, prefix in _choices(inner, conditions):
                yield inner_conditions, Call("index", (prefix, index))
        case _:
            yield conditions, node


def _prefix(node: Node) -> str | None:
    if isinstance(node, Call) and node.function == "index":
        return _prefix(node.arguments[0])
    return node.name if isinstance(node, Branch) else None


def _with_branch(node: Node, branch: str) -> Node:
    """``Jet[0]`` with `branch` in the place of ``Jet``."""
    if isinstance(node, Call):
        return Call("index", (_with_branch(node.arguments[0], branch), node.arguments[1]))
    return Branch(branch)


def _coordinates(
    name: str, node: Node, given: Mapping[str, Formula], tree: Tree, doubts: list[str]
) -> dict[str, Formula]:
    """The formula of each coordinate, in the system that agrees best with the mapping and then with the tree."""
    prefix = _prefix(node) or name
    written = {
        c: {tree.resolve(each): each for each in _candidates(name, prefix, c, tree)}
        for c in dict.fromkeys(c for system in systems(name) for c in system)
    }
    candidates = {c: list(branches) for c, branches in written.items()}
    found = {c: [branch for branch in branches if branch in tree.names] for c, branches in candidates.items()}

    def agreement(system: tuple[str, ...]) -> tuple[int, bool, int, int]:
        present = [c in given or bool(found[c]) for c in system]
        n_standard = sum(candidates[c][0] in tree.names for c in system)
        return sum(c in given for c in system), all(present), sum(present), n_standard

    system = max(systems(name), key=agreement)
    if unused := [key_of(name, c) for c in given if c not in system]:
        doubts.append(f"branches[{unused[0]!r}] is not used, since {name} is made of {', '.join(system)}")
    replaces_pt = "pt" in given and found["pt"] and not set(found["pt"]) & set(given["pt"].branches)
    if replaces_pt and "E" in system and "E" not in given:
        doubts.append(f"{name}_pt is not {found['pt'][0]}, but the energy is still the one beside that; map {name}_E")

    def choose(coordinate: str) -> Formula:
        standard, key = candidates[coordinate][0], key_of(name, coordinate)
        branch, *others = {tree.names[branch]: branch for branch in reversed(found[coordinate])}.values() or [standard]
        if others:
            message = f"{key} could be {' or '.join(found[coordinate])}; name one with branches"
            if standard not in tree.names:
                raise OptionError(message, ("branches", name))
            doubts.append(f"{message}, or else {standard} is read")
            branch = standard
        return Formula(_with_branch(node, written[coordinate][branch]), ("branches", name)).on(tree)

    chosen = {coordinate: given.get(coordinate) or choose(coordinate) for coordinate in system}
    spellings = _SPELLINGS | ({"pt": _SPELLINGS["pt"] + _SIZE_OF_MET} if name == "met" else {})
    if rivals := dict(sorted(doubt_neighbours(chosen, given.keys(), spellings, tree))):
        first = next(coordinate for coordinate in system if coordinate in rivals)
        doubts.append(f"{key_of(name, first)} {rivals[first]}; name the one that you mean with branches")
    return chosen


def _candidates(name: str, prefix: str, coordinate: str, tree: Tree) -> list[str]:
    """The names that a coordinate may have, with the standard one first."""
    spellings = _SPELLINGS[coordinate]
    if name != "met":
        return _spell(prefix, spellings)
    # The key "met" is a prefix, or the branch of the size, after which the others are named: MET_pt and MET_phi.
    sizes = _SPELLINGS["pt"] + _SIZE_OF_MET
    is_branch = tree.resolve(prefix) in tree.names
    if coordinate == "pt":
        return [prefix] if is_branch else [prefix, *_spell(prefix, sizes)]
    names = _spell(prefix.removesuffix("pt"), spellings)
    if is_branch:
        for size in re.finditer(rf"(?<=.)(?:{'|'.join(sizes)})(?=[_%]|$)", prefix):
            names += [prefix[: size.start()] + spelling + prefix[size.end() :] for spelling in spellings]
        if coordinate == "phi" and "met_phi" in tree.names:
            names.insert(0, "met_phi")
    return list(dict.fromkeys(names))


def _spell(prefix: str, spellings: tuple[str, ...]) -> list[str]:
    if prefix.endswith(("_", ".")):
        return [prefix + spelling for spelling in spellings]
    joined = [prefix + spelling for spelling in spellings if spelling[0].isupper()]
    return [prefix + separator + spelling for separator in _SEPARATORS for spelling in spellings] + joined
