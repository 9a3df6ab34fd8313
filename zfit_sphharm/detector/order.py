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
        The AIC at each order tried, relative to the best.
    """

    l_max: int
    criterion: str
    scores: dict[int, float]

    @classmethod
    def best(cls, criterion: str, scores: dict[int, float]) -> OrderChoice:
        l_max = min(scores, key=scores.__getitem__)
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
    fit: Callable[[int], Solution], l_max: int | None, ladder: Sequence[int], name: str, progress: bool
) -> tuple[Solution, OrderChoice]:
    """Fit at the given order, or climb the ladder until Akaike's criterion has failed to improve twice running."""
    if l_max is not None:
        return fit(check_order(l_max)), OrderChoice(int(l_max), "given", {})
    solutions: dict[int, Solution] = {}
    for order in tqdm(ladder, desc=name, unit="order", leave=False, disable=not progress):
        solutions[order] = fit(order)
        choice = OrderChoice.best("lowest AIC", {tried: solution.aic for tried, solution in solutions.items()})
        if sum(tried > choice.l_max for tried in solutions) == 2:
            break
    return solutions[choice.l_max], choice
