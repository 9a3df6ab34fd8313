"""The lowest minimum: one descent, and more from other starts wherever the first leaves room for doubt.

The likelihood is convex in the weights, but the weights are not linear in the parameters. Other minima can exist only
where that matters within the errors (a boundary, a loose phase or fraction), or where the fit is poor.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import lapack

from .._threads import one_thread
from .._typing import FloatArray
from .balls import minimise_within
from .channel import FEWEST_FOR_PARABOLA, FEWEST_FOR_ROUGH, THINNING, channels_of
from .newton import Coordinates, Minimum, descend, one_step_on
from .problem import Problem

TOLERANCE = 1e-5
_EVALUATIONS_PER_PARAMETER = 100
#: The errors beyond which the likelihood is too far from a parabola to trust.
_LOOSE_PHASE, _LOOSE_FRACTION = 0.4, 0.1
#: a √f + (f − b)² is lower at f = 0 than at its other minimum only if the a there raises the error by √(4/3) or more.
_FLATTER = 1.1
#: A fit is poor if free weights would lower each channel by more than this.
_POOR_FIT = 20.0
#: How far from its limits a fraction starts again, in arcsin √fraction.
_INSIDE = 0.15
_MAX_ROUNDS = 4
#: A parabola is trusted over a step that gains less than this, which is a tenth of a standard deviation. With ten times
#: the fewest events it holds for ten times the gain.
_LAST_GAIN, _MOST_PARABOLAS = 5e-3, 4
#: The search on a thinned sample takes its last step unchecked once that gains less than this, about 2σ of its own.
_ROUGH = 25.0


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
    search = partial(_in_box, tol=tol, max_evaluations=max_evaluations, restarts=restarts)
    return minimise_within(problem, start, free, search) if problem.variables.balls else search(problem, start, free)


def _in_box(
    problem: Problem, start: FloatArray, free: Sequence[int], tol: float, max_evaluations: int | None, restarts: bool
) -> Minimum:
    if not len(free):
        evaluation = problem.evaluate(start)
        return Minimum(start, evaluation, 0.0, not np.isnan(evaluation.value), 1)
    coordinates = Coordinates(problem.variables, free)
    budget = max_evaluations or _EVALUATIONS_PER_PARAMETER * (len(free) + 1)

    def run(u: FloatArray, on: Problem = problem, tolerance: float = tol) -> Minimum | None:
        return descend(on, coordinates.to_values(u, start), coordinates, tolerance, budget)

    first = _off_the_edges(coordinates, coordinates.from_values(start), 0.01)

    def rough_start(on: Problem, tolerance: float = _ROUGH) -> FloatArray:
        """The minimum of a thinned sample, or of its parabola around the minimum of a thinner one."""
        if (thin := on.thinned(start)) is on:
            return first
        if (u := rough_start(thin, THINNING * tolerance)) is not first:
            thin = thin.near(coordinates.to_values(u, start), free, False)
        rough = run(u, thin, tolerance)
        return first if rough is None else _off_the_edges(coordinates, one_step_on(coordinates, rough), 0.01)

    def by_parabolas(u: FloatArray) -> Minimum | None:
        """A large sample is a parabola in its weights, however curved they are, so two passes mostly reach the end."""
        sizes = [n for channel in channels_of(problem) if (n := len(channel.points)) >= FEWEST_FOR_PARABOLA]
        trusted = _LAST_GAIN * min(min(sizes, default=0) / FEWEST_FOR_PARABOLA, 10)
        for i in range(_MOST_PARABOLAS):
            is_rough = i == 0 and max(sizes, default=0) >= FEWEST_FOR_ROUGH
            local = problem.near(values := coordinates.to_values(u, start), free, is_rough)
            found = None if local is problem else run(u, local, 1.0 if is_rough else tol)
            if found is None or not found.converged:
                return None
            if not is_rough and local.value(values) - found.value < trusted:
                return found
            u = one_step_on(coordinates, found)
        return None

    starts = [rough_start(problem), first]
    attempts = itertools.chain(
        [by_parabolas(starts[0])], map(run, itertools.chain(starts, _fallbacks(coordinates, first)))
    )
    best = next((minimum for minimum in attempts if minimum is not None), None)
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


def _off_the_edges(coordinates: Coordinates, u: FloatArray, margin: float | FloatArray) -> FloatArray:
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


def _errors(curvature: FloatArray) -> FloatArray:
    """They are huge along any direction that is flat or bends down."""
    _, inverse, is_not_convex = lapack.dposv(curvature, np.eye(len(curvature)))
    if not is_not_convex and inverse.max() < 1e10:
        return np.sqrt(inverse.diagonal())
    eigenvalues, directions = np.linalg.eigh(curvature)
    return np.sqrt(directions**2 @ (1 / np.maximum(eigenvalues, 1e-12)))


def _doubts(coordinates: Coordinates, best: Minimum) -> Iterator[FloatArray]:
    """The starts from which a lower minimum might be reached."""
    if not (coordinates.rooted.any() or coordinates.periodic.any()):
        return
    u = coordinates.from_values(best.values)
    is_stuck = ~coordinates.rooted & ((u <= coordinates.lower) | (u >= coordinates.upper))
    held, edge = np.diag(1e10 * is_stuck), np.minimum(u, np.pi / 2 - u)
    errors = _errors(coordinates.derivatives(best.values, best.evaluation)[1] + held)
    plain_errors = _errors(best.evaluation.information + held)
    is_poor = not best.converged or any(slack() > _POOR_FIT for slack in best.evaluation.slacks)
    phases = np.flatnonzero(coordinates.periodic & ((errors > _LOOSE_PHASE) | is_poor))
    roots = np.flatnonzero(coordinates.rooted & (plain_errors > _LOOSE_FRACTION))
    # A square root makes a cusp on the limit, beside which lies a second minimum. If one of the two can be lower than
    # the other, then the likelihood bends down at the cusp, or is much flatter at the other one than the weights imply.
    is_flatter = errors * coordinates.slopes(best.values) > _FLATTER * plain_errors
    cusps = np.flatnonzero(coordinates.rooted & np.where(edge < 1e-3, errors > 1, is_flatter & (edge < 4 * errors)))
    if not (len(phases) or len(roots) or len(cusps) or is_poor):
        return

    # A parameter on a limit can switch others off, as P = 0 does the phases.
    unstuck, axes = np.where(is_stuck, _centre(coordinates, u), u), np.eye(len(u))
    inside, nearby = (_off_the_edges(coordinates, unstuck, m) for m in (_INSIDE, np.minimum(errors / 2, _INSIDE)))
    for i in phases:
        turns = (2 / 3, 4 / 3) if errors[i] > _LOOSE_PHASE else (1,)
        yield from (nearby + np.pi * turn * axes[i] for turn in turns)
    if len(phases) > 1:
        yield inside + np.pi * axes[phases].sum(axis=0)
    for i in roots:
        ends = [end for end in (_INSIDE / 3, np.pi / 2 - _INSIDE / 3) if abs(end - u[i]) > _INSIDE]
        yield from (inside + (end - inside[i]) * axes[i] for end in ends)
    for i in cusps:
        distance = 2 * _INSIDE if edge[i] < 1e-3 else 0.0
        yield u + ((distance if u[i] < np.pi / 4 else np.pi / 2 - distance) - u[i]) * axes[i]
    if len(phases) or len(roots):
        yield inside
    if is_poor:
        yield _centre(coordinates, u)


def _onto_limits(problem: Problem, coordinates: Coordinates, best: Minimum, tol: float) -> Minimum:
    """Put the fractions that ended next to a limit exactly on it."""
    u = coordinates.from_values(best.values)
    distance = np.where(u < np.pi / 4, -u, np.pi / 2 - u)
    near = coordinates.rooted & (abs(distance) < 1e-2)
    if near.any():
        gradient, hessian = coordinates.derivatives(best.values, best.evaluation)
        near &= gradient * distance + np.diag(hessian) * distance**2 / 2 < tol
    if not near.any():
        return best
    values = best.values.copy()
    ends = np.where(u < np.pi / 4, coordinates.lowest, coordinates.highest)
    values[coordinates.free] = np.where(near, ends, values[coordinates.free])
    evaluation = problem.evaluate(values, coordinates.free.tolist())
    return replace(best, values=values, evaluation=evaluation) if evaluation.value < best.value + 2 * tol else best
