"""The uncertainty of a fitted model's expected counts."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np
from zfit.interface import ZfitPDF
from zfit.result import FitResult

from .._threads import one_thread
from .._typing import FloatArray
from ..likelihood import jet
from ..likelihood.channel import channels_of
from ..likelihood.covariance import Curvature
from ..likelihood.noise import WeightNoise
from .binning import bin_integrals
from .bridge import snapshot_of
from .complete import completed


@one_thread
def relative_errors(result: FitResult, pdf: ZfitPDF) -> Callable[[Mapping[str, FloatArray]], FloatArray]:
    """For one model of a fit, the function that gives the relative error of its count in each bin.

    That is the error after the fit, from the data, the constraints and the simulation's size together.
    """
    snapshot = completed(snapshot_of(result, for_toys=True))
    positions = [i for i, own in enumerate(result.loss.model) if own is pdf]
    if not positions:
        raise ValueError("The model must be one of those in result.loss.model, got another.")
    problem, values, free = snapshot.problem, snapshot.values, snapshot.free
    channel, noise = channels_of(problem)[positions[0]], problem.noise
    covariance, moved = Curvature.at(problem, values, free, problem.evaluate(values, free)).inverse, None
    if isinstance(noise, WeightNoise):
        covariance = noise.joint_covariance(problem.parts, values, free, covariance)
        moved = noise.directions[positions[0]], np.zeros(len(noise.observed))
    weights, expected = channel.prediction(values, free, moved)
    weights = weights if expected is None else weights * expected

    def in_bins(edges: Mapping[str, FloatArray]) -> FloatArray:
        counts = jet.tensordot(bin_integrals(channel.model, edges, jet.seed(values, free)).T, weights, 1)
        if not isinstance(counts, jet.Jet):
            return np.zeros(len(counts))
        errors = np.sqrt(abs(np.einsum("bi,ij,bj->b", counts.gradient, covariance, counts.gradient)))
        return errors / np.where(counts.value > 0, counts.value, np.inf)

    return in_bins
