"""The expressions of the options, tied to the branches of one tree."""

from __future__ import annotations

import re
from dataclasses import dataclass

from .errors import Option, OptionError, blaming, describe_missing, describe_option
from .expressions import Branch, Call, Node, branches_of, parse
from .trees import Tree
from .variations import SYS

_ODD_NAME = re.compile(rf"(?:\w|{SYS})(?:[\w ./-]|{SYS})*(?:[\w.]|{SYS})")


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

    def on(self, tree: Tree, option: Option | None = None) -> Formula:
        """The formula with each ``%SYS%`` filled in as this tree allows."""
        return Formula(_count_records(_resolve(self.node, tree), tree), option or self.option)

    def require(self, tree: Tree) -> Formula:
        """The formula itself, if the tree has all its branches."""
        if missing := self.missing(tree):
            raise OptionError(f"{describe_option(self.option)}: {explain_missing(missing[0], tree)}", self.option)
        return self


def formula(text: str, option: Option, tree: Tree) -> Formula:
    """Parse an option with the names of a tree in mind. Its branches need not exist."""
    return template(text, option, tree).on(tree)


def template(text: str, option: Option, tree: Tree) -> Formula:
    """The same as `formula`, but ``%SYS%`` is left in the names."""
    with blaming(option):
        return Formula(_parse(text, tree), option)


def explain_missing(name: str, tree: Tree, used: frozenset[str] = frozenset()) -> str:
    if name in tree.records:
        return f"{name} must hold numbers, got a record; choose a field, such as {tree.records[name]}"
    return describe_missing(name, tree.names.keys() - used)


def _parse(text: str, tree: Tree) -> Node:
    """A text such as ``mc weight`` or ``mc-weight`` that is no formula here is a branch that the tree lacks."""
    if isinstance(text, str) and tree.resolve(text) in tree.names:
        return Branch(text)
    try:
        node = parse(text, tree.names)
    except ValueError:
        if _ODD_NAME.fullmatch(text):
            return Branch(text)
        raise
    names = branches_of(node)
    is_one_name = _ODD_NAME.fullmatch(text) and " " not in text and len(names) > 1
    return Branch(text) if is_one_name and not any(tree.resolve(name) in tree.names for name in names) else node


def _resolve(node: Node, tree: Tree) -> Node:
    match node:
        case Branch(name, written) if SYS in (written or name):
            return Branch(tree.resolve(written or name), written or name)
        case Call(function, arguments):
            return Call(function, tuple(_resolve(argument, tree) for argument in arguments))
    return node


def _count_records(node: Node, tree: Tree) -> Node:
    """The length of a list of records is that of any of their fields."""
    match node:
        case Call("len", (Branch(name, written),)) if name in tree.records:
            field = tree.records[name]
            return Call("len", (Branch(field, written and written + field.removeprefix(name)),))
        case Call(function, arguments):
            return Call(function, tuple(_count_records(argument, tree) for argument in arguments))
    return node
