"""Where a model's inputs come from: each source is a function of the list of all parameter values."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from .._typing import ArrayLibrary, Value
from ..harmonics.density import Formula
from . import jet

Source: TypeAlias = Callable[[Sequence[Value]], Value]


@dataclass(frozen=True)
class Constant:
    value: float

    def __call__(self, values: Sequence[Value]) -> Value:
        return self.value


@dataclass(frozen=True)
class Variable:
    position: int

    def __call__(self, values: Sequence[Value]) -> Value:
        return values[self.position]


@dataclass(frozen=True, eq=False)
class Function:
    formula: Formula
    inputs: Mapping[str, Source]

    def __call__(self, values: Sequence[Value]) -> Value:
        return self.formula({key: source(values) for key, source in self.inputs.items()}, jet)


class Shared:
    """A source of several things, which is evaluated once for all of them."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._last: tuple[Sequence[Value], Value] | None = None

    def __call__(self, item: int, values: Sequence[Value]) -> Value:
        if (last := self._last) is None or last[0] is not values:
            last = self._last = values, self._source(values)
        return last[1][item]

    def __reduce__(self) -> tuple[type[Shared], tuple[Source]]:
        return Shared, (self._source,)


def total(values: Mapping[str, Value], xp: ArrayLibrary) -> Value:
    return sum(values.values())


def product(values: Mapping[str, Value], xp: ArrayLibrary) -> Value:
    return math.prod(values.values())


def shares(values: Mapping[str, Value], xp: ArrayLibrary) -> Value:
    """Each value as a fraction of their sum."""
    return xp.stack(list(values.values())) / sum(values.values())


def with_remainder(values: Mapping[str, Value], xp: ArrayLibrary) -> Value:
    """The values, and last what they leave of one."""
    return xp.stack([*values.values(), 1 - sum(values.values())])


def vector(values: Mapping[str, Value], xp: ArrayLibrary) -> Value:
    return xp.stack(list(values.values()))


def joined(values: Mapping[str, Value], xp: ArrayLibrary) -> Value:
    """Vectors, one after the other."""
    return xp.concatenate(list(values.values()))


def of_all(formula: Formula, sources: Sequence[Source]) -> Function:
    """One of the formulae above, applied to a list."""
    return Function(formula, {str(i): source for i, source in enumerate(sources)})
