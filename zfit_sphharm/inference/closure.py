"""Whether a detector model gives back the truth: reweight the simulation, fit it, and compare."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from zfit.core.constraint import BaseConstraint

from .._threads import one_thread
from .._typing import Angles, BoolArray, ByParameter, Fields, FloatArray, TrueDensity, Value, Weights
from ..fitting.bridge import Bridge
from ..fitting.snapshot import Snapshot
from ..fitting.translator import Translator
from ..folding.names import yield_key
from ..harmonics.basis import harmonic_basis
from ..harmonics.products import weighted_gram
from ..likelihood.channel import Channel
from ..likelihood.covariance import Curvature
from ..likelihood.goodness import GoodnessOfFit
from ..likelihood.problem import Problem
from ..likelihood.search import minimise
from ..pdf.aliases import ParameterOrName
from ..pdf.folded import DetectorFoldedPDF
from ..top.rate import VECTOR
from .reweighting import Reweighting, Simulation

#: The largest bias, in standard deviations, that passes.
THRESHOLD = 0.3
_DEFAULT_SIZE = 20_000
_MOMENTS_ORDER = {1: 4, 2: 4, 3: 2, 4: 2}

_T = TypeVar("_T")
#: One for all regions, or one for each.
PerRegion: TypeAlias = _T | Sequence[_T]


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


@one_thread
def closure_test(
    model: DetectorFoldedPDF | Sequence[DetectorFoldedPDF],
    true: PerRegion[Angles | None],
    reco: PerRegion[Angles | None],
    passed: PerRegion[ArrayLike | None],
    truths: ByParameter[float] | Sequence[ByParameter[float]] | None = None,
    *,
    weights: PerRegion[Weights] = None,
    reco_weights: PerRegion[Weights] = None,
    background: PerRegion[Angles | Mapping[str, Angles] | None] = None,
    background_weights: PerRegion[Weights | Mapping[str, Weights]] = None,
    n_events: float | None = None,
    constraints: Sequence[BaseConstraint] | None = None,
    generator: TrueDensity | None = None,
) -> Closure:
    """Reweight simulated events to each truth, fit them with the model, and report each floating parameter's bias.

    On the events that the detector models were fitted to, this shows the method's own bias with no statistical scatter.
    The model keeps its calibration at every truth, and no parameter is changed.

    Parameters
    ----------
    model
        The folded PDF that the data are fitted with, or a list with one for each region. Each argument that holds
        events is then a list too, or one value that all regions share. A region without signal takes None.
    true, reco, passed, weights, reco_weights, generator
        The simulated signal, as for `DetectorResponse.fit`.
    truths
        One mapping of parameters, or of their names, to values; or a list of such. Parameters that are left out, by
        default all, keep their present values.
    background, background_weights
        Reconstructed angles of simulated background, mixed in at the model's signal fraction or yields; for several
        backgrounds a mapping by name. One that is left out is taken to follow its model exactly.
    n_events
        The size of the data set whose errors are the unit of the bias. By default it is the sum of the yields, with
        20,000 for a model that has none. The regions share it in those proportions.
    constraints
        Those of the fit, by default the models' own. They are centred on each truth.
    """
    is_many = isinstance(model, Sequence)
    models: list[DetectorFoldedPDF] = list(model) if isinstance(model, Sequence) else [model]
    if not (models and all(isinstance(pdf, DetectorFoldedPDF) for pdf in models)):
        raise TypeError(
            f"model must be a DetectorFoldedPDF or a list of them, got {[type(m).__name__ for m in models]}."
        )
    if n_events is not None and not 0 < n_events < np.inf:
        raise ValueError(f"n_events must be positive, got {n_events}.")
    given: Fields = {"true": true, "reco": reco, "passed": passed, "weights": weights, "reco_weights": reco_weights}
    given |= {"background": background, "background_weights": background_weights}
    simulations = (
        Simulation.for_regions(given, len(models), generator) if is_many else [Simulation(**given, generator=generator)]
    )

    translator = Translator()
    regions = [Reweighting(pdf, simulation, translator) for pdf, simulation in zip(models, simulations, strict=True)]
    if constraints is None:
        constraints = list({c.get_params(floating=None)[0].name: c for m in models for c in m.constraints}.values())
    penalties = [
        translator.penalty(c) for c in (constraints if isinstance(constraints, list | tuple) else [constraints])
    ]
    floatable = {p.name: p for pdf in models for p in pdf.get_params(floating=None, is_yield=False)}
    snapshot = Bridge(translator, [*penalties], [], floatable.values()).snapshot()
    if not snapshot.free:
        raise ValueError("A closure test needs at least one floating parameter, got none.")
    expected = sum(region.size(snapshot.values) or _DEFAULT_SIZE for region in regions)
    scale = 1.0 if n_events is None else n_events / expected

    points = []
    for truth in [truths or {}] if truths is None or isinstance(truths, Mapping) else truths:
        values = snapshot.at({_own(models, key): value for key, value in _by_component(truth).items()})
        if not snapshot.problem.variables.are_within_balls(values):
            raise ValueError(f"A true polarisation must have a length of at most 1, got more for {dict(truth)}.")
        channels = [region.channel(values, _DEFAULT_SIZE, scale) for region in regions]
        points.append(_fit(snapshot, values, channels, [region.is_random for region in regions]))
    return Closure(tuple(points), expected if n_events is None else n_events)


def _by_component(truth: ByParameter[Value]) -> dict[ParameterOrName, float]:
    """The same with a polarisation of three numbers as its components."""
    values = dict(truth)
    if np.ndim(values.get("polarization", 0)):
        values |= zip(VECTOR, values.pop("polarization"), strict=True)
    return values


def _own(models: Sequence[DetectorFoldedPDF], key: ParameterOrName) -> ParameterOrName:
    """The parameter behind an argument's or a component's name, unless a parameter has that name itself."""
    names = {parameter.name for pdf in models for parameter in pdf.get_params(floating=None)}
    if not isinstance(key, str) or key in names:
        return key
    found = {p.name: p for pdf in models for own, p in pdf.params.items() if own in (key, yield_key(key))}
    if found and not (len(found) == 1 and set(found) <= names):
        raise ValueError(f"To take another true value, {key} must be a zfit.Parameter, floating or not, and only one.")
    return next(iter(found.values()), key)


def _fit(
    snapshot: Snapshot, truth: FloatArray, channels: Sequence[Channel], are_random: Sequence[BoolArray]
) -> ClosurePoint:
    variables, free = snapshot.problem.variables, snapshot.free
    problem = Problem(variables, (*channels, *(penalty.expected(truth) for penalty in snapshot.problem.parts)))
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
