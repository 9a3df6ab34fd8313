"""Choosing the order of an expansion from the events."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from tqdm.auto import tqdm

from .solver import Solution


@dataclass(frozen=True)
class OrderChoice:
    """How the order of a fitted model was chosen.

    Attributes
    ----------
    l_max
        The order in use.
    criterion
        ``"given"``, or the rule by which it follows from Akaike's information criterion (AIC).
    scores
        The AIC at each order tried, relative to the lowest that is acceptable.
    """

    l_max: int
    criterion: str
    scores: dict[int, float]

    @classmethod
    def best(cls, criterion: str, scores: dict[int, float], among: Sequence[int] = ()) -> OrderChoice:
        l_max = min(among or scores, key=scores.__getitem__)
        return cls(l_max, criterion, {order: float(score - scores[l_max]) for order, score in scores.items()})

    def __str__(self) -> str:
        if not self.scores:
            return f"l_max={self.l_max} (given)"
        table = ", ".join(f"{order}: {score:.1f}" for order, score in self.scores.items())
        note = ", the highest tried" if self.l_max == max(self.scores) else ""
        return f"l_max={self.l_max} ({self.criterion}{note}; ΔAIC by order {table})"


def check_order(l_max: object, name: str = "l_max") -> int:
    if isinstance(l_max, bool) or not isinstance(l_max, numbers.Integral) or int(l_max) < 0:
        raise ValueError(f"{name} must be a whole number from 0 up, got {l_max!r}.")
    return int(l_max)


def fit_best_order(
    fit: Callable[[int], Solution],
    l_max: int | None,
    ladder: Sequence[int],
    name: str,
    progress: bool,
    rule: tuple[str, Callable[[Solution], bool]] = ("lowest AIC", lambda solution: True),
) -> tuple[Solution, OrderChoice]:
    """Fit at the given order, or climb the ladder until Akaike's criterion has failed to improve twice running.

    ``rule`` is the name of the criterion, and a condition that the chosen fit must meet if any does.
    """
    if l_max is not None:
        return fit(check_order(l_max)), OrderChoice(int(l_max), "given", {})
    criterion, is_acceptable = rule
    solutions: dict[int, Solution] = {}
    for order in tqdm(ladder, desc=name, unit="order", leave=False, disable=not progress):
        solutions[order] = fit(order)
        scores = {tried: solution.aic for tried, solution in solutions.items()}
        acceptable = [tried for tried, solution in solutions.items() if is_acceptable(solution)]
        choice = (
            OrderChoice.best(criterion, scores, acceptable) if acceptable else OrderChoice.best("lowest AIC", scores)
        )
        if acceptable and sum(tried > choice.l_max for tried in solutions) >= 2:
            break
    return solutions[choice.l_max], choice
