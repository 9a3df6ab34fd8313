"""The expressions of the options, tied to the branches of one tree."""

from __future__ import annotations

import re
from dataclasses import dataclass

from .errors import Option, OptionError, blaming, describe_missing, describe_option
from .expressions import Branch, Call, Node, branches_of, parse
from .trees import Tree

_ODD_NAME = re.compile(r"\w[\w ./-]*[\w.]")


@dataclass(frozen=True, eq=False)
class Formula:
    """An expression, and the option that an error in it is laid to."""

    node: Node
    option: Option

    def __str__(self) -> str:
        return str(self.node)

    @property
    def branches(self) -> list[str]:
        return branches_of(self.node)

    def missing(self, tree: Tree) -> list[str]:
        return [name for name in self.branches if name not in tree.names]

    def require(self, tree: Tree) -> Formula:
        """The formula itself, if the tree has all its branches."""
        if missing := self.missing(tree):
            raise OptionError(f"{describe_option(self.option)}: {explain_missing(missing[0], tree)}", self.option)
        return self


def formula(text: str, option: Option, tree: Tree) -> Formula:
    """Parse an option with the names of a tree in mind. Its branches need not exist."""
    with blaming(option):
        return Formula(_count_records(_parse(text, tree), tree), option)


def explain_missing(name: str, tree: Tree, used: frozenset[str] = frozenset()) -> str:
    if name in tree.records:
        return f"{name} must hold numbers, got a record; choose a field, such as {tree.records[name]}"
    return describe_missing(name, tree.names.keys() - used)


def _parse(text: str, tree: Tree) -> Node:
    """A text such as ``mc weight`` or ``mc-weight`` that is no formula here is a branch that the tree lacks."""
    try:
        node = parse(text, tree.names)
    except ValueError:
        if _ODD_NAME.fullmatch(text):
            return Branch(text)
        raise
    names = branches_of(node)
    is_one_name = _ODD_NAME.fullmatch(text) and " " not in text and len(names) > 1
    return Branch(text) if is_one_name and not any(name in tree.names for name in names) else node


def _count_records(node: Node, tree: Tree) -> Node:
    """The length of a list of records is that of any of their fields."""
    match node:
        case Call("len", (Branch(name),)) if name in tree.records:
            return Call("len", (Branch(tree.records[name]),))
        case Call(function, arguments):
            return Call(function, tuple(_count_records(argument, tree) for argument in arguments))
    return node
