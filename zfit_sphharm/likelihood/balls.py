"""Parameters that form a vector of length one at most, as the components of a polarisation do.

Newton's method knows only a box. Where its minimum lies outside a ball, the search goes on with a wall that costs

    max(0, λ + k c)² / 2k,        c = the length of the free components − the length that the fixed ones leave them,

and λ is raised by k c until c is zero (the augmented Lagrangian of Hestenes and Powell). So k can be mild.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._typing import FloatArray
from . import jet
from .newton import Minimum
from .problem import Ball, Evaluation, Part, Problem, Variables

#: k, over the likelihood's own curvature. Each round shrinks c by about this factor.
_STIFFNESS, _MOST_ROUNDS = 100.0, 12
#: A search ends within this many errors of the surface, and is then put on it.
_CLOSE = 2e-3


@dataclass(frozen=True)
class _Wall(Part):
    positions: list[int]
    radius: float
    stiffness: float = 1.0
    multiplier: float = 0.0

    @classmethod
    def of(cls, ball: Ball, values: FloatArray, free: Sequence[int]) -> _Wall:
        """Its radius is NaN if the fixed components alone are too long."""
        room = ball.room - sum(values[position] ** 2 for position in ball.positions if position not in free)
        return cls([i for i in ball.positions if i in free], np.sqrt(max(room, 0)) if room > -1e-9 else np.nan)

    def excess(self, values: FloatArray) -> float:
        return float(np.linalg.norm(values[self.positions])) - self.radius

    def force(self, values: FloatArray) -> float:
        return max(0.0, self.multiplier + self.stiffness * self.excess(values))

    def evaluate(self, values: FloatArray, varied: Sequence[int]) -> Evaluation:
        if not self.force(values):
            return Evaluation.of(0.0, len(varied))
        seeded = jet.seed(values, varied)
        length = jet.sqrt(sum(seeded[position] * seeded[position] for position in self.positions))
        force = self.multiplier + self.stiffness * (length - self.radius)
        return Evaluation.of(force * force / (2 * self.stiffness), len(varied))

    def onto(self, values: FloatArray) -> None:
        values[self.positions] *= self.radius / np.linalg.norm(values[self.positions])


def moved_inside(ball: Ball, values: FloatArray, free: Sequence[int]) -> FloatArray:
    """The values, with the free components shortened if they are too long."""
    wall, values = _Wall.of(ball, values, free), values.copy()
    if wall.excess(values) > 0:
        wall.onto(values)
    return values


def narrowed(variables: Variables, values: FloatArray, free: Sequence[int]) -> Variables:
    """The same with the limits that the fixed components of a ball leave to each free one."""
    reach = np.full(len(values), np.inf)
    for wall in (_Wall.of(ball, values, free) for ball in variables.balls):
        reach[wall.positions] = np.fmin(reach[wall.positions], wall.radius)
    return replace(variables, lower=np.maximum(variables.lower, -reach), upper=np.minimum(variables.upper, reach))


def radius_of(variables: Variables, values: FloatArray, free: Sequence[int], together: Sequence[int]) -> float:
    """The length that some free parameters may have at most, if they are all components of one ball."""
    walls = (_Wall.of(ball, values, free) for ball in variables.balls)
    return min((wall.radius for wall in walls if set(together) <= set(wall.positions)), default=np.inf)


def minimise_within(
    problem: Problem,
    start: FloatArray,
    free: Sequence[int],
    search: Callable[[Problem, FloatArray, list[int]], Minimum],
) -> Minimum:
    """The minimum within all balls, by a ``search`` within the box. It is infinite if the fixed values lie outside."""
    walls = [_Wall.of(ball, start, free) for ball in problem.variables.balls]
    if any(np.isnan(wall.radius) for wall in walls):
        return Minimum(start, Evaluation.of(np.inf, len(free)), 0.0, True, 0)
    for ball in problem.variables.balls:
        start = moved_inside(ball, start, free)
    closed = {position for wall in walls if wall.radius == 0 for position in wall.positions}
    moving = [position for position in free if position not in closed]
    best, walls = search(problem, start, moving), [wall for wall in walls if wall.positions and wall.radius > 0]
    if not closed and all(wall.excess(best.values) <= 0 for wall in walls):
        return best

    curvature = dict(zip(moving, abs(best.evaluation.information.diagonal()), strict=True))
    walls = [replace(w, stiffness=_STIFFNESS * max(1.0, *(curvature.get(i, 0) for i in w.positions))) for w in walls]
    count, is_settled = best.n_evaluations, False
    for _ in range(_MOST_ROUNDS):
        best = search(replace(problem, parts=(*problem.parts, *walls)), best.values, moving)
        count += best.n_evaluations
        moves = [
            abs(wall.force(best.values) - wall.multiplier) / np.sqrt(_STIFFNESS * wall.stiffness) for wall in walls
        ]
        walls = [replace(wall, multiplier=wall.force(best.values)) for wall in walls]
        if is_settled := max(moves, default=0) < _CLOSE:
            break
    values = best.values.copy()
    for wall in sorted(walls, key=lambda wall: wall.excess(best.values)):
        if wall.multiplier or wall.excess(values) > 0:
            wall.onto(values)
    values = np.where(
        np.isin(np.arange(len(values)), moving), values.clip(problem.variables.lower, problem.variables.upper), values
    )
    return Minimum(values, problem.evaluate(values, free), best.edm, best.converged and is_settled, count)
