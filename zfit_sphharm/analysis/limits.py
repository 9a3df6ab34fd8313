"""CLs limits from the asymptotic formulae, with the side and the grid chosen from the parameter and the fit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import zfit

from ..fitting.minimizer import NewtonMinimizer, NewtonResult
from ..hypotests import POI, AsymptoticCalculator, LowerLimit, POIarray, UpperLimit
from ..inference.scans import profile_likelihood
from ..inference.uncertainty import uncertainties
from .plan import LEVELS, Alternative

Side: TypeAlias = Literal["lower", "upper"]

#: The points of the grid up to the weakest expected limit, and from there on to the observed one.
_POINTS, _MORE_POINTS = 21, 15
#: The first guess of how far the grid must reach, in errors, and the factor by which a guess is corrected.
_REACH, _STRETCH = 4.5, 1.4
_MOST_CORRECTIONS = 30


@dataclass(frozen=True)
class Limits:
    """The limits of one parameter. On a side without a test, the interval ends where the parameter's range does."""

    #: The value for which the expected limits hold.
    alternative: float
    tests: dict[Side, UpperLimit | LowerLimit]
    #: By ``observed``, ``expected`` or a band such as ``expected_p1``, and then by level.
    intervals: dict[str, dict[str, tuple[float | None, float | None]]]

    def alpha(self, cl: float) -> float:
        """The CLs at which a side ends. Two sides share what the level leaves."""
        return (1 - cl) / len(self.tests)


def cls_limits(result: NewtonResult, parameter: zfit.Parameter, alternative: Alternative) -> Limits:
    """The grid reaches beyond every minimum of the likelihood, so that a second solution is inside the limits."""
    calculator, value = AsymptoticCalculator(result, NewtonMinimizer()), alternative.value
    ends = dict(zip(("lower", "upper"), calculator.limits_of(parameter), strict=True))
    error, is_on_limit = uncertainties(result)[parameter]["error"], value in ends.values()
    minima = [minimum[parameter.name] for minimum in profile_likelihood(result, [parameter]).minima]
    limits = Limits(value, {}, {})
    alpha = (1 - max(LEVELS.values())) / len(alternative.sides)

    def test(side: Side, grid: list[float]) -> UpperLimit | LowerLimit:
        kind = UpperLimit if side == "upper" else LowerLimit
        return kind(calculator, POIarray(parameter, grid), POI(parameter, value), qtilde=is_on_limit)

    def grid(side: Side) -> list[float]:
        def end(start: float, *curves: str) -> float:
            def is_excluded(point: float) -> bool:
                p_values = test(side, [point]).pvalues()
                return not any(p_values[curve][0] > alpha for curve in curves)

            return _excluded_from(start, ends[side], error, is_excluded)

        outermost = max if side == "upper" else min
        points = np.linspace(value, end(value, "expected_p2"), _POINTS).tolist()
        for start in sorted({outermost(value, minimum) for minimum in minima}, reverse=side == "lower"):
            if outermost(points[-1], observed := end(start, "cls", "expected_p2")) != points[-1]:
                points += np.linspace(outermost(points[-1], start), observed, _MORE_POINTS).tolist()
        return sorted(set(points))

    limits.tests.update({side: test(side, grid(side)) for side in alternative.sides})
    for level, cl in LEVELS.items():
        found = {
            side: (own.upperlimit if side == "upper" else own.lowerlimit)(limits.alpha(cl))
            for side, own in limits.tests.items()
        }
        for kind in next(iter(found.values())):
            lower, upper = (found[side][kind] if side in found else ends[side] for side in ("lower", "upper"))
            limits.intervals.setdefault(kind, {})[level] = lower, upper
    return limits


def _excluded_from(start: float, end: float, error: float, is_excluded: Callable[[float], bool]) -> float:
    """A value between `start` and `end` that is excluded, and not by far; or `end` if none is.

    The error is only a first guess, since beside a limit or a cusp it can be far off, or infinite.
    """
    room = abs(end - start)

    def at(distance: float) -> float:
        return end if distance >= room else start + float(np.sign(end - start)) * distance

    distance = min(_REACH * error, room) if error > 0 else room
    if is_excluded(at(distance)):
        for _ in range(_MOST_CORRECTIONS):
            if not is_excluded(at(distance / _STRETCH)):
                break
            distance /= _STRETCH
        return at(distance)
    while distance < room and not is_excluded(at(distance)):
        distance *= _STRETCH
    return at(distance)
