"""Whether a detector model gives back the truth: reweight the simulation, fit it, and compare."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import as_angles, as_weights
from .._threads import one_thread
from .._typing import FloatArray
from ..detector.generator import find_generator
from ..detector.response import check_simulation
from ..fitting.bridge import Bridge, Snapshot, Translator
from ..fitting.moments import GoodnessOfFit
from ..folding.names import SIGNAL_FRACTION
from ..harmonics.basis import harmonic_basis
from ..harmonics.products import weighted_gram
from ..likelihood.channel import Channel
from ..likelihood.covariance import Curvature
from ..likelihood.problem import Problem
from ..likelihood.search import minimise
from ..pdf.folded import DetectorFoldedPDF
from ..positive.sample import observed_columns

#: The largest bias, in standard deviations, that passes.
THRESHOLD = 0.3
_MOMENTS_ORDER = {1: 4, 2: 4, 3: 2}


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
    model: DetectorFoldedPDF,
    true: Any,
    reco: Any,
    passed: Any,
    truths: Mapping[Any, float] | Sequence[Mapping[Any, float]] | None = None,
    *,
    weights: Any = None,
    background: Any = None,
    background_weights: Any = None,
    n_events: float = 20_000,
    constraints: Sequence[Any] | None = None,
    generator: Mapping[Any, Any] | None = None,
) -> Closure:
    """Reweight simulated events to each truth, fit them with the model, and report each floating parameter's bias.

    On the events that the detector models were fitted to, this shows the method's own bias with no statistical scatter.
    No parameter is changed.

    Parameters
    ----------
    model
        The folded PDF that the data are fitted with.
    true, reco, passed, weights, generator
        The simulated signal, as for `DetectorResponse.fit`.
    truths
        One mapping of parameters, or of their names, to values; or a list of such. Parameters that are left out, by
        default all, keep their present values.
    background, background_weights
        Reconstructed angles of simulated background, mixed in at the model's signal fraction. Without them the
        background is taken to follow its model exactly.
    n_events
        The size of the data set whose errors are the unit of the bias.
    constraints
        Those of the fit, by default the model's own. They are centred on each truth.
    """
    if not isinstance(model, DetectorFoldedPDF):
        raise TypeError(f"model must be a DetectorFoldedPDF, got {type(model).__name__}.")
    if not 0 < n_events < np.inf:
        raise ValueError(f"n_events must be positive, got {n_events}.")
    if background is not None and model._detector.background is None:
        raise ValueError("Background events need a model with a background, got one without.")
    true_angles, reco_angles, flags, event_weights = check_simulation(true, reco, passed, weights)
    terms = model.true_pdf._true_density.terms
    n_true = min(terms.n_angles, true_angles.shape[1])
    terms, true_angles = terms.marginal(n_true), observed_columns(true_angles, n_true)
    degrees = terms.basis.polar_degrees
    found = find_generator(
        true_angles, event_weights, harmonic_basis(n_true, max(degrees[-1], 2), degrees[0]), generator
    )
    reco_angles, per_generator = observed_columns(reco_angles, model.n_obs), (event_weights / found.at_events)[flags]
    control = None
    if background is not None:
        given = as_angles(background, "background", n_angles=(1, 2, 3))
        given_weights = as_weights(background_weights, len(given), "background_weights", source=background)
        control = observed_columns(given, model.n_obs), given_weights
    constraints = model.constraints if constraints is None else constraints
    model = _tested_on(model, (true_angles[flags], reco_angles, per_generator), control)

    translator = Translator()
    channel = translator.channel(model, extended=False)
    parts = [channel, *map(translator.penalty, constraints)]
    snapshot = Bridge(translator, parts, [], model.get_params(floating=None, is_yield=False)).snapshot()
    if not snapshot.free:
        raise ValueError("A closure test needs at least one floating parameter, got none.")

    signal, inside = _within(model, reco_angles)
    per_weight = (terms(true_angles[flags]) * per_generator)[:, inside]
    others, other_weights = _background_events(model, control)
    events = channel.with_events(np.vstack([signal, others]))
    is_random = np.arange(len(events.points)) < (len(signal) if background is None else np.inf)

    points = []
    for truth in [truths or {}] if truths is None or isinstance(truths, Mapping) else truths:
        values = snapshot.at({_own(model, key): value for key, value in truth.items()})
        inputs = translator.inputs_of(model, values)
        fraction, reweighted = (
            inputs.get(SIGNAL_FRACTION, 1.0),
            model.true_pdf._density.weights(inputs, np) @ per_weight,
        )
        shares = np.concatenate([fraction * reweighted / reweighted.sum(), (1 - fraction) * other_weights])
        points.append(_fit(snapshot, values, events, n_events * shares, is_random))
    return Closure(tuple(points), n_events)


def _tested_on(
    model: DetectorFoldedPDF, signal: tuple[FloatArray, ...], control: tuple[FloatArray, FloatArray] | None
) -> Any:
    """The model with its background matched such that these events stand for new ones."""
    detector = model._detector
    if detector.response is None or detector.background is None:
        return model
    return model.copy(
        response=detector.response._tested_on(*signal), background=detector.background._tested_on(control)
    )


def _own(model: DetectorFoldedPDF, key: Any) -> Any:
    """The parameter behind one of the PDF's argument names, unless a parameter has that name itself."""
    names = {parameter.name for parameter in model.get_params(floating=None)}
    if not isinstance(key, str) or key in names or key not in model.params:
        return key
    if model.params[key].name not in names:
        raise ValueError(f"To take another true value, {key} must be a zfit.Parameter, floating or not.")
    return model.params[key]


def _within(model: DetectorFoldedPDF, points: FloatArray) -> tuple[FloatArray, Any]:
    lower, upper = model._box(model.norm)
    points = points.copy()
    if model.n_obs > 1:
        points[:, -1] = lower[-1] + (points[:, -1] - lower[-1]) % (2 * np.pi)
    inside = ((lower <= points) & (points <= upper)).all(axis=1)
    return points[inside], inside


def _background_events(
    model: DetectorFoldedPDF, control: tuple[FloatArray, FloatArray] | None
) -> tuple[FloatArray, FloatArray]:
    """Events with weights that sum to one: the given ones, or quadrature nodes that follow the background's model."""
    if model._detector.background is None:
        return np.empty((0, model.n_obs)), np.empty(0)
    if control is None:
        grid = Translator().model(model).grid(np.empty(0))
        points, shares = grid.nodes, grid.weights * model._detector.background_term(model.n_obs)(grid.nodes)
    else:
        points, inside = _within(model, control[0])
        shares = control[1][inside]
    return points, shares / shares.sum()


def _fit(snapshot: Snapshot, truth: FloatArray, events: Channel, weights: FloatArray, is_random: Any) -> ClosurePoint:
    variables, free = snapshot.problem.variables, snapshot.free
    penalties, columns = snapshot.problem.parts[1:], events.columns(truth)
    density = events.model.weights(list(truth)) @ columns
    channel = events.standing_for(weights, density).knowing(truth, columns)
    problem = Problem(variables, (channel, *(penalty.expected(truth) for penalty in penalties)))
    minimum = minimise(problem, truth, free, restarts=False)

    # The unit is the expected error at the truth, where a phase may have no effect although it has one at the fit.
    asimov = problem.expected(truth)
    curvature = Curvature.at(asimov, truth, free, asimov.evaluate(truth, free))
    errors = curvature.errors
    shifts = variables.difference(minimum.values, truth)[free]
    bias = np.where(curvature.unmeasurable, np.nan, shifts / errors)
    scores = channel.scores(curvature.values, free) * weights * (is_random & (density > 0))
    noise = np.sqrt(np.diag(curvature.sandwich(scores @ scores.T))) / errors

    named = functools.partial(variables.named, free)
    return ClosurePoint(
        named(truth[free].tolist()),
        named(minimum.values[free].tolist()),
        named(errors.tolist()),
        named(bias.tolist()),
        named(noise.tolist()),
        _goodness_of_fit(channel, minimum.values, is_random, int((~curvature.unmeasurable).sum())),
        float(abs(weights[density <= 0]).sum() / weights.sum()),
        minimum.converged,
    )


def _goodness_of_fit(channel: Channel, values: FloatArray, is_random: Any, n_fitted: int) -> GoodnessOfFit:
    assert channel.event_weights is not None
    basis = harmonic_basis(len(channel.model.axes), _MOMENTS_ORDER[len(channel.model.axes)])
    shares, grid = channel.event_weights / channel.size, channel.model.grid(values)
    expected = grid.weights * (channel.model.weights(list(values)) @ grid.columns)
    means = basis.moments(channel.points, shares)
    residuals = (means - basis.moments(grid.nodes, expected))[1:]
    centring = np.eye(basis.size)[1:] - np.outer(means[1:], np.eye(basis.size)[0] / means[0])
    covariance = centring @ weighted_gram(basis, channel.points, shares**2 * is_random) @ centring.T
    return GoodnessOfFit(float(residuals @ np.linalg.solve(covariance, residuals)), len(residuals) - n_fitted)
