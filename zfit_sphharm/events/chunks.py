"""Computing formulas a chunk at a time, with errors that count the bad events of the whole tree."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial

import awkward as ak
import numpy as np

from .._checks import PLACEHOLDER
from .._typing import BoolArray, FloatArray
from .errors import OptionError, blaming, describe_option
from .expressions import Call, Column, Evaluator, Flat, IntArray, Node, Reason, as_values
from .formulas import Formula
from .trees import Tree


class Tally:
    """The first fault found in a tree, and how many events have it."""

    def __init__(self) -> None:
        self.n_checked: Counter[Formula] = Counter()
        self._fault: tuple[Formula, Reason] | None = None
        self._count = self._first_row = 0

    @property
    def is_clean(self) -> bool:
        return self._fault is None

    def add(self, formula: Formula, reason: Reason, rows: IntArray) -> None:
        if len(rows) and self._fault is None:
            self._fault, self._first_row = (formula, reason), int(rows[0])
        if self._fault == (formula, reason):
            self._count += len(rows)

    def report(self) -> None:
        if self._fault is not None:
            formula, (message, advice) = self._fault
            where = f"in {self._count} of {self.n_checked[formula]} events, first in row {self._first_row}"
            raise OptionError(f"{describe_option(formula.option)}: {message} {where}{advice}", formula.option)


class Chunk:
    """Some events of a tree, which are its entries `rows`. What is wrong in them goes to the `tally`."""

    def __init__(self, column: Callable[[str], Column], rows: IntArray, tally: Tally) -> None:
        self._column = cache(column)
        self._evaluator = Evaluator(self._column, len(rows))
        self.rows, self.tally = rows, tally

    def __len__(self) -> int:
        return len(self.rows)

    def select(self, chosen: BoolArray) -> Chunk:
        if chosen.all():
            return self
        positions = np.flatnonzero(chosen)
        return Chunk(lambda name: self._column(name)[positions], self.rows[positions], self.tally)

    def attempt(self, formula: Formula) -> tuple[Flat, dict[Reason, BoolArray]]:
        """The values of a formula, and the events in which it is undefined, which are for the caller to refuse."""
        with blaming(formula.option):
            return self._evaluator(formula.node)

    def settle(self, formula: Formula, undefined: dict[Reason, BoolArray], needed: BoolArray | None = None) -> None:
        """Refuse the `needed` events, by default all, in which a formula is undefined."""
        self.tally.n_checked[formula] += len(self) if needed is None else int(needed.sum())
        for reason, events in undefined.items():
            self.tally.add(formula, reason, self.rows[events if needed is None else events & needed])

    def evaluate(self, formula: Formula) -> Flat:
        values, undefined = self.attempt(formula)
        self.settle(formula, undefined)
        return values

    def refuse(self, formula: Formula, bad: BoolArray, message: str, advice: str = "") -> None:
        """Refuse the events in which the value of a formula is `bad`."""
        self.tally.add(formula, Reason(message, advice), self.rows[bad])

    def factor(self, formula: Formula, needed: BoolArray | None = None, advice: str = "") -> FloatArray:
        """A weight or a part of one. It must be filled in the `needed` events, and elsewhere is 0 if it is not."""
        values, undefined = self.attempt(formula)
        values = values.astype(np.float64)
        unfilled = ~np.isfinite(values) | (values == PLACEHOLDER)
        for part in _factors(formula.node):  # A product would hide the placeholder.
            unfilled |= self._evaluator(part)[0] == PLACEHOLDER
        undefined = undefined | {Reason(f"{formula} must be filled, got NaN, inf or -999", advice): unfilled}
        self.settle(formula, undefined, needed)
        return np.where(np.any(list(undefined.values()), axis=0), 0.0, values)


def chunks_of(tree: Tree, formulas: Iterable[Formula], step_size: int) -> Iterator[Chunk]:
    """The chunks of a tree, with the branches of the formulas. A fault in any of them is raised after the last."""
    names = {name: formula.option for formula in formulas for name in formula.branches}
    for name, option in names.items():
        if kind := tree.unreadable_class(name):
            raise OptionError(f"{describe_option(option)}: {name} must hold numbers, got the class {kind}", option)
    tally, start = Tally(), 0
    for length, arrays in tree.chunks(names, step_size):
        yield Chunk(partial(_column, arrays), np.arange(start, start + length), tally)
        start += length
    tally.report()


def _column(arrays: dict[str, ak.Array], name: str) -> Column:
    return as_values(arrays[name], name)


def _factors(node: Node) -> list[Node]:
    """The factors of a product or a quotient, and nothing for any other node."""
    if not (isinstance(node, Call) and node.function in ("*", "/")):
        return []
    return [factor for argument in node.arguments for factor in _factors(argument) or [argument]]
