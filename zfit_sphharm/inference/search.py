"""The lowest minimum: one descent, and more from other starts wherever the first leaves room for doubt.

The likelihood is convex in the weights, but the weights are not linear in the parameters. Other minima can exist only
where that matters within the errors (a boundary, a loose phase or fraction), or where the fit is poor.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from .._threads import one_thread
from .._typing import FloatArray
from .newton import Coordinates, Minimum, descend
from .problem import Problem

TOLERANCE = 1e-6
_EVALUATIONS_PER_PARAMETER = 100
#: The error, in a phase or in arcsin √fraction, beyond which the likelihood is too far from a parabola to trust.
_LOOSE_PHASE, _LOOSE_ROOT = 0.4, 0.12
#: A fit is poor if free weights would lower each channel by more than this.
_POOR_FIT = 20.0
_MAX_ROUNDS = 4


@one_thread
def minimise(
    problem: Problem,
    start: FloatArray,
    free: Sequence[int],
    *,
    tol: float = TOLERANCE,
    max_evaluations: int | None = None,
    restarts: bool = True,
) -> Minimum:
    """The minimum over the parameters at the positions ``free``. Its value is NaN if none could be evaluated."""
    if not len(free):
        evaluation = problem.evaluate(start)
        return Minimum(start, evaluation, 0.0, not np.isnan(evaluation.value), 1)
    coordinates = Coordinates(problem.variables, free)
    budget = max_evaluations or _EVALUATIONS_PER_PARAMETER * (len(free) + 1)

    def run(u: FloatArray, on: Problem = problem, tolerance: float = tol) -> Minimum | None:
        return descend(on, coordinates.to_values(u, start), coordinates, tolerance, budget)

    first = _off_the_edges(coordinates, coordinates.from_values(start), 0.01)
    starts = [first, *_fallbacks(coordinates, first)]
    if (thin := problem.thinned(start)) is not problem and (rough := run(first, thin, 1.0)) is not None:
        starts.insert(0, _off_the_edges(coordinates, coordinates.from_values(rough.values), 0.01))
    best = next((minimum for u in starts if (minimum := run(u)) is not None), None)
    if best is None:
        return Minimum(start, replace(problem.evaluate(start, free), value=np.nan), np.inf, False, len(starts))

    count = best.n_evaluations
    for _ in range(_MAX_ROUNDS * restarts):
        others = [minimum for u in _doubts(coordinates, best) if (minimum := run(u)) is not None]
        count += sum(minimum.n_evaluations for minimum in others)
        lowest = min(others, key=lambda minimum: minimum.value - 10 * tol * minimum.converged, default=best)
        if lowest.value - 10 * tol * lowest.converged > best.value - 10 * tol * best.converged - 5 * tol:
            break
        best = lowest
    return replace(_onto_limits(problem, coordinates, best, tol), n_evaluations=count)


def _off_the_edges(coordinates: Coordinates, u: FloatArray, margin: float) -> FloatArray:
    return np.where(coordinates.rooted, np.clip(u, margin, np.pi / 2 - margin), u)


def _centre(coordinates: Coordinates, u: FloatArray) -> FloatArray:
    """The middle of the box, with the coordinates that have none left where they are."""
    bounded = np.isfinite(coordinates.upper - coordinates.lower)
    return (
        np.where(bounded, np.where(bounded, coordinates.lower, 0) + np.where(bounded, coordinates.upper, 0), 2 * u) / 2
    )


def _fallbacks(coordinates: Coordinates, u: FloatArray) -> Iterator[FloatArray]:
    """Starts that are ever closer to a featureless density, for when the given one is negative at some event."""
    centre = _centre(coordinates, u)
    origin = np.where((coordinates.lower < 0) & (coordinates.upper > 0) & ~coordinates.periodic, 0.0, centre)
    for target in (origin, centre):
        yield from (u + share * (target - u) for share in (0.1, 0.5, 1.0))


def _doubts(coordinates: Coordinates, best: Minimum) -> Iterator[FloatArray]:
    u = coordinates.from_values(best.values)
    _, hessian = coordinates.derivatives(best.values, best.evaluation)
    eigenvalues, directions = np.linalg.eigh(hessian)
    errors = np.sqrt(directions**2 @ (1 / np.maximum(eigenvalues, 1e-12)))
    is_poor = not best.converged or any(slack() > _POOR_FIT for slack in best.evaluation.slacks)
    phases = np.flatnonzero(coordinates.periodic & ((errors > _LOOSE_PHASE) | is_poor))
    roots = np.flatnonzero(coordinates.rooted & (errors > _LOOSE_ROOT))
    # A parameter on a limit can switch others off, as P = 0 does the phases.
    is_stuck = ~coordinates.rooted & ((u <= coordinates.lower) | (u >= coordinates.upper))
    inside = _off_the_edges(coordinates, np.where(is_stuck, _centre(coordinates, u), u), 0.15)

    def moved(i: int, value: float) -> FloatArray:
        return np.where(np.arange(len(u)) == i, value, inside)

    for i in phases:
        turns = (2 / 3, 4 / 3) if errors[i] > _LOOSE_PHASE else (1,)
        yield from (moved(i, u[i] + np.pi * turn) for turn in turns)
    if len(phases) > 1:
        yield np.where(np.isin(np.arange(len(u)), phases), u + np.pi, inside)
    for i in roots:
        yield moved(
            i, np.pi / 2 - inside[i] if abs(u[i] - np.pi / 4) > 0.3 else np.pi / 4 - np.copysign(0.6, u[i] - np.pi / 4)
        )
    if len(phases) or len(roots):
        yield inside
    if is_poor and (coordinates.rooted.any() or coordinates.periodic.any()):
        yield _centre(coordinates, u)


def _onto_limits(problem: Problem, coordinates: Coordinates, best: Minimum, tol: float) -> Minimum:
    """Put the fractions that ended next to a limit exactly on it."""
    u = coordinates.from_values(best.values)
    gradient, hessian = coordinates.derivatives(best.values, best.evaluation)
    distance = np.where(u < np.pi / 4, -u, np.pi / 2 - u)
    is_free_to_move = gradient * distance + np.diag(hessian) * distance**2 / 2 < tol
    near = coordinates.rooted & (abs(distance) < 1e-2) & is_free_to_move
    if not near.any():
        return best
    values = best.values.copy()
    ends = np.where(u < np.pi / 4, coordinates.lowest, coordinates.highest)
    values[coordinates.free] = np.where(near, ends, values[coordinates.free])
    evaluation = problem.evaluate(values, coordinates.free)
    return replace(best, values=values, evaluation=evaluation) if evaluation.value < best.value + 2 * tol else best
