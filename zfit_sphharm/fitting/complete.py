"""The likelihood that intervals, limits, toys and posteriors use: with the simulation's size, and right for weights."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import linalg

from .._threads import one_thread
from .._typing import FloatArray
from .._warnings import ReliabilityWarning
from ..likelihood.channel import Channel, channels_of
from ..likelihood.noise import WeightNoise
from ..likelihood.problem import Problem
from ..likelihood.search import minimise
from ..likelihood.weighted import corrected
from .simulation import has_simulation, hidden_simulation, noise_directions
from .snapshot import Snapshot


@one_thread
def completed(snapshot: Snapshot, simulation: bool = True, truth: FloatArray | None = None) -> Snapshot:
    """The snapshot with both corrections, taken at the best fit. The simulation's is taken at ``truth`` if given."""
    problem = snapshot.problem
    if snapshot.is_complete:
        return snapshot
    if simulation and (hidden := hidden_simulation(snapshot)):
        message = f"The simulation's size is left out: {hidden} Pass simulation=False to accept that."
        warnings.warn(message, ReliabilityWarning, stacklevel=4)
    simulation = simulation and has_simulation(snapshot)
    best = snapshot.values
    if snapshot.has_real_weights or (simulation and truth is None):
        minimum = minimise(problem, best, snapshot.free)
        if np.isnan(minimum.value):  # for the caller to explain
            return snapshot
        best = minimum.values
    return replace(snapshot, problem=_complete_problem(snapshot, best, simulation, truth), is_complete=True)


def complete_at(point: Mapping[str, float], snapshot: Snapshot) -> Problem:
    """The problem with both corrections, taken at values by name."""
    if hidden := hidden_simulation(snapshot):
        raise ValueError(f"simulation=True needs the simulation's uncertainty, but {hidden}")
    values = [point.get(name, now) for name, now in zip(snapshot.problem.variables.names, snapshot.values, strict=True)]
    return _complete_problem(snapshot, np.array(values), has_simulation(snapshot), None)


@one_thread
def _complete_problem(snapshot: Snapshot, values: FloatArray, simulation: bool, truth: FloatArray | None) -> Problem:
    problem, channels = snapshot.problem, channels_of(snapshot.problem)
    if not channels:
        return problem
    scaled, own = zip(*(corrected(c, values, snapshot.free, problem.variables.names) for c in channels), strict=True)
    of_weights = linalg.block_diag(*own)
    of_simulation = (
        _canonical(noise_directions(snapshot, values if truth is None else truth)) if simulation else of_weights[:, :0]
    )
    directions, noise = np.hstack([of_simulation, _canonical(of_weights)]), None
    if directions.size:
        pairs = zip(scaled, np.split(directions, np.cumsum(list(map(len, own)))[:-1]), strict=True)
        by_channel = [
            _in_units_of(channel, relative, values if truth is None else truth) for channel, relative in pairs
        ]
        noise = WeightNoise(by_channel, np.zeros(directions.shape[1]), of_simulation.shape[1])
    return Problem(problem.variables, (*scaled, *problem.parts[len(channels) :]), noise=noise)


def _in_units_of(channel: Channel, directions: FloatArray, values: FloatArray) -> FloatArray:
    """Changes of the normalised weights as `WeightNoise` takes them."""
    if channel.yield_ is not None:
        return directions * channel.expected_size(values)
    return directions - np.outer(channel.model.weights(list(values)), channel.model.integrals() @ directions)


def _canonical(directions: FloatArray) -> FloatArray:
    """The symmetric root of the same covariance, so that a seed gives the same toys whatever signs LAPACK chooses."""
    if not directions.any():
        return directions[:, :0]
    vectors, sizes, _ = np.linalg.svd(directions, full_matrices=False)
    return (vectors * sizes) @ vectors[directions.any(axis=1)].T
