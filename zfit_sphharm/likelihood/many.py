"""Newton's method for many related problems at once, so that they share the cost of Python.

Each is a row of values. A row that does not converge is reported as such, for the caller to fit on its own.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._typing import BoolArray, FloatArray
from .newton import Coordinates
from .problem import Variables

#: For values (rows, parameters), their row numbers and the varied positions: the values, gradients and Hessians.
Objective: TypeAlias = Callable[
    [FloatArray, NDArray[np.intp], Sequence[int]], tuple[FloatArray, FloatArray, FloatArray]
]
_MOST_EVALUATIONS, _SHORTEST_STEP = 40, 1e-3
#: A fraction within so many errors of a limit, and a phase with a larger error than this, may have several minima.
_NEAR, _LOOSE_PHASE = 6.0, 0.2


class Minima(NamedTuple):
    values: FloatArray
    value: FloatArray
    converged: BoolArray


def descend_many(
    objective: Objective, variables: Variables, starts: FloatArray, free: Sequence[int], tol: float
) -> Minima:
    """The minimum downhill of each start. A step that promises less than ``tol`` is added as a parabola."""
    coordinates, active = Coordinates(variables, free), np.arange(len(starts))

    def evaluate(u: FloatArray, rows: NDArray[np.intp]) -> tuple[FloatArray, FloatArray, FloatArray]:
        values = coordinates.unwrapped(u, starts[rows])
        with np.errstate(all="ignore"):
            value, gradient, hessian = objective(values, rows, free)
            gradient, hessian = coordinates.chain(values, gradient, hessian)
        return np.where(np.isfinite(value + hessian.sum(axis=(1, 2))), value, np.inf), gradient, hessian

    u = coordinates.from_values(starts)
    value, gradient, hessian = evaluate(u, active)
    converged, lengths = np.isfinite(value) & (not len(free)), np.ones(len(starts))
    active = active[np.isfinite(value) & ~converged]
    for _ in range(_MOST_EVALUATIONS):
        if len(active):
            step, gain, share = _propose(coordinates, u[active], gradient[active], hessian[active])
            is_done = gain < tol
            done, last = active[is_done], share[is_done]
            u[done] = coordinates.confine(u[done] + last[:, None] * step[is_done])
            value[done], converged[done] = value[done] - gain[is_done] * last * (2 - last), True
            active, step, gain, share = active[~is_done], step[~is_done], gain[~is_done], share[~is_done]
        if not len(active):
            break
        taken = share * lengths[active]
        trial_u = coordinates.confine(u[active] + taken[:, None] * step)
        trial = evaluate(trial_u, active)
        is_better = trial[0] < value[active] - 1e-2 * gain * taken + 1e-14 * abs(value[active])
        for own, new in zip((u, value, gradient, hessian), (trial_u, *trial), strict=True):
            own[active[is_better]] = new[is_better]
        lengths[active] = np.where(is_better, 1.0, 0.3 * lengths[active])
        active = active[lengths[active] > _SHORTEST_STEP]
    u = np.where(coordinates.rooted & (np.minimum(u, np.pi / 2 - u) < 1e-5), np.round(u / (np.pi / 2)) * np.pi / 2, u)
    values = coordinates.unwrapped(u, starts)
    for position in np.compress(coordinates.periodic, free):
        start, end = variables.span(position)
        column = values[:, position]
        values[:, position] = np.where(
            (start <= column) & (column <= end), column, start + (column - start) % (2 * np.pi)
        )
    return Minima(values, value, converged & variables.are_within_balls(values))


def _propose(
    coordinates: Coordinates, u: FloatArray, gradient: FloatArray, hessian: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The Newton steps, the gains that they promise, and the shares of them that stay within the limits."""
    below, above = coordinates.lower - u, coordinates.upper - u
    is_low, is_high = below > -1e-12, above < 1e-12
    width = np.minimum(np.minimum(coordinates.upper - coordinates.lower, 2 * coordinates.reach), 1e100)
    scale = np.sqrt(np.maximum(abs(np.einsum("rii->ri", hessian)), 0.1 / width**2))
    held = is_low & (gradient > 0) | is_high & (gradient < 0)
    step, gain, rows = np.zeros_like(u), np.zeros(len(u)), np.arange(len(u))
    while len(rows):  # a coordinate whose step would leave the box is held too
        moving = ~held[rows] / scale[rows]
        curvature = hessian[rows] * moving[:, :, None] * moving[:, None] + held[rows, None] * np.eye(u.shape[1])
        scaled, gain[rows] = _solve(curvature, gradient[rows] * moving)
        step[rows] = scaled * moving
        leaves = (is_low & (step < 0) | is_high & (step > 0)) & ~held
        held, rows = held | leaves, np.flatnonzero(leaves.any(axis=1))
    room = np.where(step > 0, np.minimum(above, coordinates.reach), np.maximum(below, -coordinates.reach))
    shares = np.divide(room, step, out=np.ones_like(step), where=abs(step) > abs(room))
    return step, gain, shares.min(axis=1)


def _solve(curvature: FloatArray, slope: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Steps downhill and their gains. Along a direction that bends down, the step is long enough to leave a saddle."""
    try:
        np.linalg.cholesky(curvature - 1e-6 * np.eye(slope.shape[1]))
        step = -np.linalg.solve(curvature, slope[..., None])[..., 0].astype(float)
        return step, -(step * slope).sum(axis=1) / 2
    except np.linalg.LinAlgError:
        sizes, directions = np.linalg.eigh(curvature)
    along, stiffness = np.einsum("ri,rij->rj", slope, directions), np.maximum(abs(sizes), 1e-6)
    escapes = (sizes < -1e-3) * np.where(along > 0, 0.5, -0.5) / np.sqrt(stiffness)
    steps = -along / stiffness - escapes
    return np.einsum("rij,rj->ri", directions, steps), (stiffness * steps**2).sum(axis=1) / 2


def other_starts(
    variables: Variables, centre: FloatArray, errors: dict[int, float], turn_all: bool
) -> list[dict[int, float]]:
    """Changes of a start from which another minimum might be reached, for free parameters with these errors.

    A square root makes a cusp on a fraction's limit, with a second minimum beside it. A loose phase may have several.
    """
    starts: list[dict[int, float]] = [{}]
    inside = {}
    for position, error in errors.items():
        lower, upper = variables.span(position)
        for end, inwards in ((lower, 1), (upper, -1)) if variables.rooted[position] else ():
            if abs(centre[position] - end) < _NEAR * error:
                inside[position] = end + inwards * min(2 * error, (upper - lower) / 3)
                starts += [{position: end + inwards * 1e-8}, {position: inside[position]}]
    phases = [position for position in errors if variables.periodic[position]]
    for position in phases:
        turns = (2 / 3, 4 / 3) if errors[position] > _LOOSE_PHASE else (1,) * turn_all
        starts += [inside | {position: centre[position] + np.pi * turn} for turn in turns]
    if len(loose := [position for position in phases if errors[position] > _LOOSE_PHASE]) > 1:
        starts.append(inside | {position: centre[position] + np.pi for position in loose})
    return starts


def minimise_many(
    objective: Objective,
    variables: Variables,
    starts: FloatArray,
    free: Sequence[int],
    changes: Sequence[dict[int, float]],
    tol: float,
) -> Minima:
    """The lowest minimum of each row, from its start with each of the changes."""
    n, coordinates = len(starts), Coordinates(variables, free)
    u = coordinates.from_values(starts)
    starts = coordinates.unwrapped(np.where(coordinates.rooted, u.clip(0.01, np.pi / 2 - 0.01), u), starts)
    tried = np.tile(starts, (len(changes), 1, 1))
    for own, change in zip(tried, changes, strict=True):
        own[:, list(change)] = list(change.values())
    found = descend_many(
        lambda values, rows, varied: objective(values, rows % n, varied), variables, np.concatenate(tried), free, tol
    )
    best = (found.value - tol * found.converged).reshape(-1, n).argmin(axis=0) * n + np.arange(n)
    return Minima(*(array[best] for array in found))
