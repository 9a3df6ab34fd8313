"""A formula as plain data: a list of arithmetic steps that any array library can carry out.

A step is ``("input", key)``, ``("number", value)``, or an operation on earlier steps, by position. For 1 + sin δ:

    ("input", "delta"), ("sin", 0), ("number", 1.0), ("add", 1, 2)

It can be pickled and saved with no code in it. `tracing` makes one from a user's function.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from .._typing import JSON, ArrayLibrary, FloatArray, Value

Step: TypeAlias = tuple[Any, ...]

LEAVES = ("input", "number")
#: The number of operands of each operation. Those that `carry_out` does not spell out are the array library's.
_OPERANDS = {"add": 2, "multiply": 2} | dict.fromkeys(("reciprocal", "sqrt", "exp", "log", "sin", "cos", "arctan"), 1)
_ONE = np.float64(1)  # which, unlike a float, can be divided by zero


def carry_out(operation: str, operands: Sequence[Value], xp: ArrayLibrary) -> Value:
    match operation:
        case "add":
            return operands[0] + operands[1]
        case "multiply":
            return operands[0] * operands[1]
        case "reciprocal":
            return _ONE / operands[0]
    return getattr(xp, operation)(*operands)


@dataclass(frozen=True, repr=False)
class Recording:
    """A `Formula` for a vector of weights.

    Attributes
    ----------
    keys
        The names of its real inputs, whether it depends on them or not.
    steps, results
        The steps, and the position of each weight among them.
    """

    keys: tuple[str, ...]
    steps: tuple[Step, ...]
    results: tuple[int, ...]

    def __call__(self, values: Mapping[str, Value], xp: ArrayLibrary) -> Value:
        done = self._run(values, xp)
        return xp.stack([done[position] for position in self.results])

    def _run(self, values: Mapping[str, Value], xp: ArrayLibrary) -> list[Value]:
        done: list[Value] = []
        for operation, *operands in self.steps:
            if operation in LEAVES:
                done.append(values[operands[0]] if operation == "input" else operands[0])
            else:
                done.append(carry_out(operation, [done[position] for position in operands], xp))
        return done

    def __len__(self) -> int:
        return len(self.results)

    def __repr__(self) -> str:
        return f"<{len(self)} recorded>"

    def uses(self, key: str) -> bool:
        return ("input", key) in self.steps

    def is_phase(self, key: str) -> bool:
        """Whether an input x enters only through sines and cosines of whole multiples of it.

        Each step is written as slope × x + (a function with period 2π). Its slope is NaN if it has no such form.
        """
        slopes: list[float] = []
        for operation, *operands in self.steps:
            if operation in LEAVES:
                slopes.append(float((operation, *operands) == ("input", key)))
                continue
            inner = [slopes[position] for position in operands]
            factors = [self.steps[position][1] for position in operands if self.steps[position][0] == "number"]
            if operation == "add":
                slopes.append(sum(inner))
            elif operation == "multiply" and factors:
                slopes.append(factors[0] * sum(inner))
            else:
                is_periodic = inner[0].is_integer() if operation in ("sin", "cos") else not any(inner)
                slopes.append(0.0 if is_periodic else np.nan)
        return self.uses(key) and not any(slopes[position] for position in self.results)

    def is_fraction(self, key: str, lower: float, upper: float) -> bool:
        """Whether a square root vanishes where an input is 0 or 1, and the input cannot leave [0, 1].

        Either its limits keep it there, or square roots do, as in √(f (1 − f)).
        """
        arbitrary = np.random.default_rng(0).uniform(0.2, 0.8, (len(self.keys), 8)) / len(self.keys)
        radicands = [step[1] for step in self.steps if step[0] == "sqrt"]

        def radicands_at(value: float) -> FloatArray:
            with np.errstate(all="ignore"):
                done = self._run(dict(zip(self.keys, arbitrary, strict=True)) | {key: np.full(8, value)}, np)
            return np.reshape([done[position] for position in radicands], (-1, 8))

        def is_undefined(*values: float) -> bool:
            return all((radicands_at(value) < 0).all(axis=1).any() for value in values)

        inside = radicands_at(0.1) > 0
        has_root = any(((radicands_at(end) == 0) & inside).all(axis=1).any() for end in (0.0, 1.0))
        is_above_zero = lower >= 0 or is_undefined(-1e-9, -0.5, -2, -1e3)
        return has_root and is_above_zero and (upper <= 1 or is_undefined(1 + 1e-9, 1.5, 3, 1e3))

    def to_json(self) -> JSON:
        return {"keys": list(self.keys), "steps": list(map(list, self.steps)), "results": list(self.results)}

    @classmethod
    def from_json(cls, data: JSON) -> Recording:
        """The recording that `to_json` wrote. Anything but the known steps is refused."""
        keys, steps, results = tuple(data["keys"]), tuple(map(tuple, data["steps"])), tuple(data["results"])

        def are_before(positions: Sequence[object], end: int) -> bool:
            return all(isinstance(position, int) and 0 <= position < end for position in positions)

        for position, step in enumerate(steps):
            match step:
                case ("input", key) if key in keys:
                    continue
                case ("number", float() | int()):
                    continue
                case (str(name), *operands) if _OPERANDS.get(name) == len(operands) and are_before(operands, position):
                    continue
            raise ValueError(f"Step {position} of the saved weights is none that this release knows, got {list(step)}.")
        if not are_before(results, len(steps)):
            raise ValueError(f"The saved weights must be among their {len(steps)} steps, got {list(results)}.")
        return cls(keys, steps, results)


class Tape:
    """A recording in the making. Equal steps are kept once, and arithmetic on numbers alone is done at once."""

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self._positions: dict[Step, int] = {}

    def leaf(self, kind: str, content: str | float) -> int:
        return self._append((kind, content))

    def number_at(self, position: int) -> float | None:
        """The value of a step, if it is a number."""
        kind, content = self.steps[position][:2]
        return content if kind == "number" else None

    def apply(self, operation: str, *operands: int) -> int:
        """The position of an operation's result."""
        numbers = [self.number_at(position) for position in operands]
        if None not in numbers:
            return self.leaf("number", float(carry_out(operation, numbers, np)))
        if operation == "multiply" and 0 in numbers:
            return self.leaf("number", 0.0)
        if (neutral := {"add": 0, "multiply": 1}.get(operation, np.nan)) in numbers:
            return operands[1 - numbers.index(neutral)]
        if operation == "multiply" and (product := self._without_roots(*operands)) is not None:
            return product
        return self._append((operation, *sorted(operands)))

    def _without_roots(self, a: int, b: int) -> int | None:
        """A product in which √x meets √x, written with x: only that has the right derivatives at x = 0."""
        first, second = self._factors(a), self._factors(b)
        root = next((factor for factor in first if factor in second and self.steps[factor][0] == "sqrt"), None)
        if root is None:
            return None
        first.remove(root)
        second.remove(root)
        product = self.steps[root][1]
        for factor in first + second:
            product = self.apply("multiply", product, factor)
        return product

    def _factors(self, position: int) -> list[int]:
        operation, *operands = self.steps[position]
        return [f for operand in operands for f in self._factors(operand)] if operation == "multiply" else [position]

    def _append(self, step: Step) -> int:
        if step not in self._positions:
            self._positions[step] = len(self.steps)
            self.steps.append(step)
        return self._positions[step]

    def recording(self, results: Sequence[int]) -> Recording:
        """The steps that lead to some results."""
        needed = set(results)
        for position, (operation, *operands) in reversed(list(enumerate(self.steps))):
            if position in needed and operation not in LEAVES:
                needed.update(operands)
        moved = {old: new for new, old in enumerate(sorted(needed))}
        kept = (self.steps[position] for position in moved)
        steps = (step if step[0] in LEAVES else (step[0], *(moved[i] for i in step[1:])) for step in kept)
        keys = (step[1] for step in self.steps if step[0] == "input")
        return Recording(tuple(keys), tuple(steps), tuple(moved[position] for position in results))
