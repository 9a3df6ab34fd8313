"""Whether a detector model gives back the truth: reweight the simulation, fit it, and compare."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._threads import one_thread
from .._typing import BoolArray, FloatArray
from ..harmonics.basis import harmonic_basis
from ..harmonics.products import weighted_gram
from .channel import Channel
from .covariance import Curvature
from .goodness import GoodnessOfFit
from .problem import Problem
from .reweighting import FoldedModel, Reweighting, Simulation
from .search import minimise

#: The largest bias, in standard deviations, that passes.
THRESHOLD = 0.3
_DEFAULT_SIZE = 20_000
_MOMENTS_ORDER = {1: 4, 2: 4, 3: 2, 4: 2}


@dataclass(frozen=True)
class ClosurePoint:
    """The fit of the simulation reweighted to one truth. Each mapping is keyed by the floating parameters' names.

    Attributes
    ----------
    truth, fitted, errors
        The errors are those of a sample of ``n_events``.
    bias
        (fitted − truth) / error. It is NaN for a parameter that is not measurable at this truth.
    noise
        The statistical scatter of ``bias`` if the events are independent of those that the model was fitted to.
    goodness_of_fit
        The low moments of the events against the fitted model's, within the statistical errors of the events.
    negative
        The share of the events at which the true model is not positive.
    """

    truth: dict[str, float]
    fitted: dict[str, float]
    errors: dict[str, float]
    bias: dict[str, float]
    noise: dict[str, float]
    goodness_of_fit: GoodnessOfFit
    negative: float
    converged: bool


@dataclass(frozen=True, repr=False)
class Closure:
    """What `closure_test` returns: one `ClosurePoint` for each truth."""

    points: tuple[ClosurePoint, ...]
    n_events: float

    @property
    def largest_bias(self) -> float:
        """In standard deviations, over all truths and measurable parameters."""
        return max((abs(b) for point in self.points for b in point.bias.values() if not np.isnan(b)), default=0.0)

    @property
    def passed(self) -> bool:
        """Whether every fit converged, with no bias above 0.3 standard deviations."""
        return self.largest_bias <= THRESHOLD and all(point.converged for point in self.points)

    def __repr__(self) -> str:
        verdict = "passed" if self.passed else "FAILED"
        lines = [f"Closure {verdict}: largest bias {self.largest_bias:.2f} sigma of {self.n_events:.0f} events"]
        for point in self.points:
            biases = ", ".join(
                f"{name} = {point.truth[name]:.3g}: {'not measurable' if np.isnan(bias) else f'{bias:+.2f}'}"
                for name, bias in point.bias.items()
            )
            remarks = [str(point.goodness_of_fit)] + ["not converged"] * (not point.converged)
            remarks += [f"density not positive at {point.negative:.1g} of the events"] * (point.negative > 0)
            lines.append(f"  {biases} ({'; '.join(remarks)})")
        return "\n".join(lines)


@dataclass(frozen=True, eq=False)
class ClosureStudy:
    """All that a closure test needs, so that a worker can run it.

    Attributes
    ----------
    constraints
        The problem without its channels.
    values, free, truths
        The present values of all parameters, the positions of the floating ones, and the values to test.
    """

    regions: Sequence[tuple[FoldedModel, Simulation]]
    constraints: Problem
    values: FloatArray
    free: list[int]
    truths: Sequence[FloatArray]
    n_events: float | None

    @one_thread
    def __call__(self) -> Closure:
        regions = [Reweighting(*region) for region in self.regions]
        expected = sum(region.size(self.values) or _DEFAULT_SIZE for region in regions)
        n_events, points = expected if self.n_events is None else self.n_events, []
        for truth in self.truths:
            channels = [region.channel(truth, _DEFAULT_SIZE, n_events / expected) for region in regions]
            points.append(_fit(self, truth, channels, [region.is_random for region in regions]))
        return Closure(tuple(points), n_events)


def _fit(
    study: ClosureStudy, truth: FloatArray, channels: Sequence[Channel], are_random: Sequence[BoolArray]
) -> ClosurePoint:
    variables, free = study.constraints.variables, study.free
    problem = Problem(variables, (*channels, *(penalty.expected(truth) for penalty in study.constraints.parts)))
    minimum = minimise(problem, truth, free, restarts=False)

    # The unit is the expected error at the truth, where a phase may have no effect although it has one at the fit.
    asimov = problem.expected(truth)
    curvature = Curvature.at(asimov, truth, free, asimov.evaluate(truth, free))
    errors = curvature.errors
    shifts = variables.difference(minimum.values, truth)[free]
    bias = np.where(curvature.unmeasurable, np.nan, shifts / errors)

    spread, negative, chi2, n_moments = np.zeros((len(free), len(free))), 0.0, 0.0, 0
    for channel, is_random in zip(channels, are_random, strict=True):
        assert channel.event_weights is not None
        is_positive = channel.model.weights(list(truth)) @ channel.columns(truth) > 0
        scores = channel.scores(curvature.values, free) * channel.event_weights * (is_random & is_positive)
        spread += scores @ scores.T
        negative += abs(channel.event_weights[~is_positive]).sum()
        pulls = _pulls_of_moments(channel, minimum.values, is_random)
        chi2, n_moments = chi2 + float(pulls @ pulls), n_moments + len(pulls)
    n_counts = sum(channel.yield_ is not None for channel in channels)

    named = functools.partial(variables.named, free)
    return ClosurePoint(
        named(truth[free].tolist()),
        named(minimum.values[free].tolist()),
        named(errors.tolist()),
        named(bias.tolist()),
        named((np.sqrt(np.diag(curvature.sandwich(spread))) / errors).tolist()),
        GoodnessOfFit(float(chi2), n_moments + n_counts - curvature.rank),
        float(negative / sum(channel.size for channel in channels)),
        minimum.converged,
    )


def _pulls_of_moments(channel: Channel, values: FloatArray, is_random: BoolArray) -> FloatArray:
    """The events' low moments less the model's, in independent units of the events' statistical errors."""
    assert channel.event_weights is not None
    basis = harmonic_basis(len(channel.model.axes), _MOMENTS_ORDER[len(channel.model.axes)])
    shares, grid = channel.event_weights / channel.size, channel.model.grid(values)
    expected = grid.weights * (channel.model.weights(list(values)) @ grid.columns)
    means = basis.moments(channel.points, shares)
    residuals = (means - basis.moments(grid.nodes, expected))[1:]
    centring = np.eye(basis.size)[1:] - np.outer(means[1:], np.eye(basis.size)[0] / means[0])
    variances, directions = np.linalg.eigh(
        centring @ weighted_gram(basis, channel.points, shares**2 * is_random) @ centring.T
    )
    scatters = variances > 1e-12 * variances[-1]
    return residuals @ directions[:, scatters] / np.sqrt(variances[scatters])
