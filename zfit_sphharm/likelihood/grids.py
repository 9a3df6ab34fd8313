"""The profile likelihood at all points of a grid at once.

The `Gaussian` form of the data leads each point next to its minimum. Newton's method on the events themselves then
finishes all of them together, mostly in one pass, so the result is no approximation.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .._typing import FloatArray
from . import jet
from .channel import channels_of
from .gaussian import Gaussian, directions_of
from .many import Minima, descend_many
from .passes import pass_for_many
from .problem import Problem, Variables

#: A last step that promises less than this is added as a parabola, whose own error is a few hundred times smaller.
_TOLERANCE = 2e-3
#: The rows of one batch times the square of their parameters.
_MOST_ENTRIES = 2_000_000


def profile_many(problem: Problem, gaussian: Gaussian, starts: FloatArray, free: Sequence[int]) -> Minima:
    """The minimum over ``free`` for each row of values. A row that has not converged must be fitted on its own."""
    size = max(1, _MOST_ENTRIES // (len(free) + len(gaussian.to_noise) + 20) ** 2)
    with np.errstate(all="ignore"):
        parts = [_profile(problem, gaussian, starts[i : i + size], free) for i in range(0, len(starts), size)]
    return Minima(*map(np.concatenate, zip(*parts, strict=True)))


def _profile(problem: Problem, gaussian: Gaussian, starts: FloatArray, free: Sequence[int]) -> Minima:
    channels, (directions, observed), residuals = channels_of(problem), directions_of(problem), gaussian.residuals
    (n_rows, n_values), n_noise = starts.shape, len(observed)
    ends = np.cumsum([len(channel.model.integrals()) for channel in channels])[:-1]

    near = gaussian.minimise(np.tile(gaussian.observed, (n_rows, 1)), starts, free, turn_all=True).values
    pulls = jet.as_many(residuals(jet.seed_many(near, [])), n_rows, 0).value.T - gaussian.observed
    eta = observed + pulls[:, : len(residuals.matrix)] @ gaussian.to_noise.T

    def objective(
        values: FloatArray, rows: NDArray[np.intp], varied: Sequence[int]
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        n, eta = len(free), values[:, n_values:]
        seeded = jet.seed_many(values[:, :n_values], free)
        counts = jet.as_many(residuals.counts(seeded), len(rows), n)
        slopes = np.concatenate(
            [counts.gradient.transpose(1, 0, 2), np.broadcast_to(directions, (len(rows), *directions.shape))], axis=2
        )
        value, gradient = ((eta - observed) ** 2).sum(axis=1) / 2, np.pad(eta - observed, ((0, 0), (n, 0)))
        hessian, along = np.tile(np.diag(np.repeat([0.0, 1.0], [n, n_noise])), (len(rows), 1, 1)), []
        moved = np.split(counts.value.T + eta @ directions.T, ends, axis=1)
        for channel, v, own in zip(channels, moved, np.split(slopes, ends, axis=1), strict=True):
            logs, first, second = pass_for_many(channel.columns(gaussian.centre), v, channel.event_weights)
            along.append(first + channel.model.integrals())
            value += logs + v @ channel.model.integrals() + channel.constant()
            gradient += np.einsum("rk,rki->ri", along[-1], own)
            hessian += own.mT @ second @ own
        hessian[:, :n, :n] += counts.hessian_along(np.hstack(along).T)
        for penalty in residuals.penalties:
            pulls = jet.as_many(penalty.pulls(seeded), len(rows), n)
            own = pulls.gradient.transpose(1, 0, 2)
            value += (pulls.value**2).sum(axis=0) / 2 + penalty.constant()
            gradient[:, :n] += np.einsum("kr,rki->ri", pulls.value, own)
            hessian[:, :n, :n] += own.mT @ own + pulls.hessian_along(pulls.value)
        return value, gradient, hessian

    old, unbounded, plain = problem.variables, np.full(n_noise, np.inf), np.zeros(n_noise, bool)
    arrays = (old.lower, -unbounded), (old.upper, unbounded), (old.periodic, plain), (old.rooted, plain)
    variables = Variables(old.names + ("",) * n_noise, *map(np.concatenate, arrays), balls=old.balls)  # type: ignore[arg-type, misc]
    found = descend_many(
        objective, variables, np.hstack([near, eta]), [*free, *range(n_values, n_values + n_noise)], _TOLERANCE
    )
    return found._replace(values=found.values[:, :n_values])
