"""A parsed expression: branches, numbers, and calls of a fixed set of functions and operators."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias


@dataclass(frozen=True)
class Branch:
    name: str
    #: The name as it was written, if that holds ``%SYS%``.
    template: str | None = field(default=None, compare=False, repr=False)

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True, eq=False)  # 1, 1.0 and True are equal in Python, but are different nodes.
class Number:
    value: bool | int | float

    def __str__(self) -> str:
        return str(self.value)


@dataclass(frozen=True)
class Call:
    function: str
    arguments: tuple[Node, ...]

    @cached_property
    def size(self) -> int:
        return 1 + sum(argument.size if isinstance(argument, Call) else 1 for argument in self.arguments)

    def __str__(self) -> str:
        operands = [f"({node})" if _is_operator(node) else str(node) for node in self.arguments]
        if self.function == "index":
            return f"{operands[0]}[{self.arguments[1]}]"
        if self.function == "negative":
            return f"-{operands[0]}"
        if _is_operator(self):
            return f" {self.function} ".join(operands) if len(operands) > 1 else self.function + operands[0]
        return f"{self.function}({', '.join(map(str, self.arguments))})"


Node: TypeAlias = Branch | Number | Call


def branches_of(node: Node) -> list[str]:
    """The names of the branches in an expression, from left to right."""
    if isinstance(node, Call):
        return list(dict.fromkeys(name for argument in node.arguments for name in branches_of(argument)))
    return [node.name] if isinstance(node, Branch) else []


def templates_of(node: Node) -> dict[str, str]:
    """The names that were written with ``%SYS%``, each with the branch that it stands for."""
    if isinstance(node, Call):
        return {key: name for argument in node.arguments for key, name in templates_of(argument).items()}
    return {node.template: node.name} if isinstance(node, Branch) and node.template else {}


def _is_operator(node: Node) -> bool:
    return isinstance(node, Call) and not node.function.isidentifier()
