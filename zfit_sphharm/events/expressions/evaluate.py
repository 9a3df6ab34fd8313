"""Computing an expression for many events at once, with the result that it would have event by event.

An index beyond its list is never followed. The value of that event is marked as undefined, and the mark travels up the
expression until an ``&&``, an ``||`` or a conditional finds that it does not need the value. The caller decides what to
do about the marks that are left.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._typing import BoolArray
from .columns import Column, Flat, IntArray, Lists, pick
from .functions import OF_A_LIST, apply
from .nodes import Branch, Call, Node, Number


class Reason(NamedTuple):
    """Why a value is undefined, in the words of an error message."""

    message: str
    advice: str = ""


#: For each reason, the events that it holds for.
Undefined: TypeAlias = dict[Reason, BoolArray]


class Result(NamedTuple):
    values: Column
    undefined: Undefined


_GUARD = "; leave such events out with the cut, as in len(x) > 1 && x[1] > 30"
_SEVERAL = "; select one object first, as in x[0], or use any, all or sum"
_MASK = "; for a mask compare it, as in x[flags != 0], and for several indices use take(x, indices)"


class Evaluator:
    """Computes expressions for `n_events` events, of which `column` gives each branch by its name."""

    def __init__(self, column: Callable[[str], Column], n_events: int) -> None:
        self._column, self._n_events = column, n_events
        self._indices: dict[Node, Result] = {}  # The four coordinates of an object share their index.

    def __call__(self, node: Node) -> tuple[Flat, Undefined]:
        """One number for each event, and the events in which it means nothing. A list of one stands for its item."""
        with np.errstate(all="ignore"):
            values, undefined = self._evaluate(node, single=True)
        return _numbers(values, node), undefined

    def _evaluate(self, node: Node, *, single: bool) -> Result:
        """With `single`, each operand must be one number. Otherwise operators act on lists item by item."""
        match node:
            case Number(value):
                return Result(np.full(self._n_events, value), {})
            case Branch(name):
                result = Result(self._column(name), {})
            case Call("index" | "take"):
                result = self._index(node)
            case Call(function, (argument,)) if function in OF_A_LIST:
                result = _of_a_list(function, argument, self._evaluate(argument, single=False))
            case Call(_, arguments):
                result = _operate(node, [self._evaluate(argument, single=single) for argument in arguments])
        return _single(node, result, _SEVERAL) if single else result

    def _index(self, node: Call) -> Result:
        source, index = node.arguments
        lists, undefined = self._evaluate(source, single=False)
        if not isinstance(lists, Lists):
            advice = _MASK if isinstance(source, Call) and source.function == "index" else ""
            raise ValueError(f"{source} must be a list to take the index [{index}], got one number per event{advice}")
        if index not in self._indices:
            self._indices[index] = self._evaluate(index, single=False)
        chosen = self._indices[index]
        outside = Reason(f"the index of {node} must be within the list, got one out of range", _GUARD)

        if isinstance(chosen.values, Lists):
            items = _numbers(chosen.values.items, index)
            if items.dtype == bool:
                (lists, mask), unequal = _same_lengths(node, [lists, chosen.values])
                return Result(lists.keep(_numbers(mask.items, index)), _merge(undefined, chosen.undefined, unequal))
            # Whole numbers are a mask to ROOT and indices to awkward, so several need a function that says which.
            if node.function == "take" or (isinstance(index, Call) and index.function == "argsort"):
                taken, valid = _follow(lists, chosen.values.events, items)
                undefined = _merge(undefined, chosen.undefined, {outside: chosen.values.count(~valid) > 0})
                return Result(Lists(chosen.values.counts, taken), undefined)
            chosen = _single(index, chosen, _MASK)

        positions = _numbers(chosen.values, index)
        if isinstance(index, Number) and index.value < 0:  # Only a written −1 is the last item; a stored one is "none".
            positions = positions + lists.counts
        taken, valid = _follow(lists, np.arange(len(lists)), positions)
        return Result(taken, _merge(undefined, chosen.undefined, {outside: ~valid}))


def _follow(lists: Lists, events: IntArray, positions: Flat) -> tuple[Column, BoolArray]:
    """The item at each position in the list of each of the `events`, and whether there is one."""
    whole = positions.astype(np.int64)
    valid = (whole == positions) & (whole >= 0) & (whole < lists.counts[events])
    return pick(lists.items, lists.starts[events] + whole, valid), valid


def _single(node: Node, result: Result, advice: str) -> Result:
    values, undefined = result
    if not isinstance(values, Lists):
        return result
    reasons = {
        Reason(f"{node} must hold one value per event, got several", advice): values.counts > 1,
        Reason(f"{node} must be finite and filled, got an empty list", _GUARD): values.counts == 0,
    }
    first = pick(values.items, values.starts, values.counts == 1)
    return _single(node, Result(first, _merge(undefined, reasons)), advice)


def _of_a_list(function: str, argument: Node, result: Result) -> Result:
    lists, undefined = result
    if not isinstance(lists, Lists):
        raise ValueError(f"{function} must be given a list, got {argument}, which is one number per event")
    if function == "len":
        return Result(lists.counts, undefined)
    items = _numbers(lists.items, argument)
    if function == "sum":
        return Result(lists.reduce(np.add, items.astype(np.int64) if items.dtype == bool else items), undefined)

    has_nan = Reason(f"{function}({argument}) must be given numbers, got NaN")
    undefined = _merge(undefined, {has_nan: lists.count(np.isnan(items)) > 0})
    if function in ("any", "all"):
        n_true = lists.count(items != 0)
        return Result(n_true > 0 if function == "any" else n_true == lists.counts, undefined)
    starts = lists.starts[lists.events]
    if function == "argsort":
        return Result(Lists(lists.counts, np.lexsort((items, lists.events)) - starts), undefined)

    empty = Reason(f"{function}({argument}) must be given at least one value, got an empty list", _GUARD)
    values = lists.reduce(np.maximum if function.endswith("max") else np.minimum, items)
    if function.startswith("arg"):
        positions = np.where(items == values[lists.events], np.arange(len(items)) - starts, len(items))
        values = lists.reduce(np.minimum, positions)
    return Result(values, _merge(undefined, {empty: lists.counts == 0}))


def _operate(node: Call, operands: list[Result]) -> Result:
    """An operator or a function of single numbers. On lists it acts item by item, and repeats a number as needed."""
    columns = [operand.values for operand in operands]
    if node.function == "where" and [isinstance(column, Lists) for column in columns] == [False, True, True]:
        return _choose_lists(node, *operands)
    lists, unequal = _same_lengths(node, [column for column in columns if isinstance(column, Lists)])
    shape, remaining = lists[0] if lists else None, iter(lists)

    def per_item(values: Flat) -> Flat:
        return values if shape is None else values[shape.events]

    def per_event(flags: BoolArray) -> BoolArray:
        return flags if shape is None else shape.count(flags) > 0

    items = [
        _numbers(next(remaining).items, argument) if isinstance(column, Lists) else per_item(column)
        for argument, column in zip(node.arguments, columns, strict=True)
    ]
    marks = [operand.undefined for operand in operands]
    function = node.function
    if all(item.dtype == bool for item in items):
        function = {"&": "&&", "|": "||", "~": "!"}.get(function, function)
    for position in range({"&&": 2, "||": 2, "!": 1, "where": 1}.get(function, 0)):
        is_nan = Reason(f"{node.arguments[position]} must be true or false, got NaN")
        marks[position] = _merge(marks[position], {is_nan: per_event(np.isnan(items[position]))})
        items[position] = items[position] != 0

    match function:
        case "&&" | "||":
            # A side that is defined and settles the outcome makes the other side needless.
            values = items[0] & items[1] if function == "&&" else items[0] | items[1]
            left_open, right_open = (
                per_event(item == (function == "&&")) | _any(mark, len(columns[0]))
                for item, mark in zip(items, marks, strict=True)
            )
            marks = [_only(marks[0], right_open), _only(marks[1], left_open)]
        case "!":
            values = ~items[0]
        case "~":
            raise ValueError(f"~ must stand before a condition, got the number {node.arguments[0]}; use ! or == 0")
        case "where":
            values = np.where(*items)
            marks = [marks[0], _only(marks[1], per_event(items[0])), _only(marks[2], per_event(~items[0]))]
        case "alt":
            lacking = _any(marks[0], len(columns[0]))
            values, marks = np.where(per_item(lacking), items[1], items[0]), [_only(marks[1], lacking)]
        case _:
            values, overflows = apply(function, items)
            if overflows is not None:
                reason = Reason(f"{node} must be a whole number of 64 bits, got an overflow or a division by zero")
                marks.append({reason: per_event(overflows)})
    return Result(values if shape is None else Lists(shape.counts, values), _merge(*marks, unequal))


def _choose_lists(node: Call, condition: Result, chosen: Result, otherwise: Result) -> Result:
    """``where`` of a condition on the event and two lists, whose lengths need not agree."""
    first, second, flags = chosen.values, otherwise.values, _numbers(condition.values, node)
    assert isinstance(first, Lists)
    assert isinstance(second, Lists)
    items = np.concatenate([_numbers(first.items, node), _numbers(second.items, node)])
    both = Lists(np.concatenate([first.counts, second.counts]), items)
    is_nan = {Reason(f"{node.arguments[0]} must be true or false, got NaN"): np.isnan(flags)}
    needed = _only(chosen.undefined, flags != 0), _only(otherwise.undefined, flags == 0)
    return Result(both[np.arange(len(first)) + len(first) * (flags == 0)], _merge(condition.undefined, is_nan, *needed))


def _same_lengths(node: Node, lists: list[Lists]) -> tuple[list[Lists], Undefined]:
    """Empty the lists of the events in which their lengths differ, and mark those events."""
    unequal = np.any([other.counts != lists[0].counts for other in lists[1:]], axis=0)
    if not unequal.any():
        return lists, {}
    reason = Reason(f"the lists in {node} must have equal lengths, got different ones")
    return [each.keep(~unequal[each.events]) for each in lists], {reason: unequal}


def _numbers(column: Column, node: Node) -> Flat:
    if isinstance(column, Lists):
        raise ValueError(f"{node} must be a list of numbers, got lists of lists; choose one with an index")
    return column


def _merge(*marks: Undefined) -> Undefined:
    merged: Undefined = {}
    for mark in marks:
        for reason, events in mark.items():
            if events.any():
                merged[reason] = merged[reason] | events if reason in merged else events
    return merged


def _only(mark: Undefined, needed: BoolArray) -> Undefined:
    return {reason: events & needed for reason, events in mark.items()}


def _any(mark: Undefined, n_events: int) -> BoolArray:
    return np.any([np.zeros(n_events, bool), *mark.values()], axis=0)
