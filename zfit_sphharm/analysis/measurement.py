"""The fit of the data, with its cross-checks."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import zfit

from .._warnings import ReliabilityWarning
from ..fitting.loss import HarmonicNLL
from ..fitting.minimizer import NewtonMinimizer, NewtonResult
from ..fitting.moments import MomentsLoss
from ..folding.detector import Detector
from ..folding.names import SIGNAL_FRACTION
from ..inference.closure import THRESHOLD, Closure, closure_test
from ..inference.scans import profile_likelihood
from ..inference.uncertainty import Uncertainties, uncertainties
from ..likelihood.goodness import GoodnessOfFit
from ..pdf.folded import DetectorFoldedPDF
from ..pdf.spaces import angular_data, angular_space
from ..pdf.top import PolarizedTopDecayPDF
from ..top.couplings import COUPLINGS, MASSES
from ..top.rate import PARAMETERS, Complex
from .inputs import Samples, observed
from .settings import Plan, Settings

#: Closure is tested at the result, and this many errors to either side.
_CLOSURE_REACH = 4
_POOR_P_VALUE = 1e-3


@dataclass(frozen=True)
class Measurement:
    """The parameters of ``model`` are at the likelihood's result."""

    model: DetectorFoldedPDF
    data: zfit.Data
    result: NewtonResult
    errors: Uncertainties
    #: The 68% and 95% profile-likelihood intervals of the parameters that ended at a limit.
    intervals: dict[str, dict[str, tuple[float, float]]]
    moments: tuple[Uncertainties, GoodnessOfFit] | None
    closure: Closure | None


def measure(
    settings: Settings, plans: Mapping[str, Plan], samples: Samples, detector: Detector, say: Callable[[str], None]
) -> Measurement:
    parameters = {name: zfit.Parameter(name, *plan[:3], floating=plan.floating) for name, plan in plans.items()}
    top = _true_pdf(settings, parameters)
    model = DetectorFoldedPDF(top, signal_fraction=parameters.get(SIGNAL_FRACTION), **detector.models())
    constraints = []
    if settings.signal_fraction_error is not None:
        fraction, error = parameters[SIGNAL_FRACTION], settings.signal_fraction_error
        constraints.append(zfit.constraint.GaussianConstraint(fraction, settings.signal_fraction, sigma=error))
    weights = samples.data.reco_weights
    data = angular_data(observed(samples.data, settings), weights=weights if (weights != 1).any() else None)

    say(f"Fitting {len(weights):,} events")
    result = NewtonMinimizer().minimize(HarmonicNLL(model, data, constraints=constraints))
    errors = uncertainties(result, top.helicity_fractions | top.asymmetries)
    scans = {name: profile_likelihood(result, name) for name in result.at_limit}
    intervals = {name: {f"{cl:.0%}": scan.interval(cl) for cl in (0.68, 0.95)} for name, scan in scans.items()}
    moments = _fit_moments(model, data, constraints)
    result.update_params()
    closure = None
    if settings.closure and samples.signal_mc is not None:
        say("Testing closure")
        size = weights.sum() ** 2 / (weights @ weights)
        closure = _test_closure(model, samples, _truths(plans, errors), constraints, size)
    return Measurement(model, data, result, errors, intervals, moments, closure)


def _true_pdf(settings: Settings, parameters: Mapping[str, Any]) -> PolarizedTopDecayPDF:
    space = angular_space(settings.angles)
    if not settings.couplings:
        return PolarizedTopDecayPDF(obs=space, **{name: parameters[name] for name in PARAMETERS})
    arguments: dict[str, Any] = {
        key: Complex(parameters[f"{key}_real"], parameters[f"{key}_imag"]) for key in COUPLINGS[1:]
    }
    return PolarizedTopDecayPDF.from_couplings(
        space, **arguments, **{n: parameters[n] for n in ("polarization", *MASSES)}
    )


def _fit_moments(model: DetectorFoldedPDF, data: zfit.Data, constraints: list[Any]) -> Any:
    try:
        loss = MomentsLoss(model, data, constraints=constraints)
    except ValueError as error:
        warnings.warn(f"There is no moments fit: {error}", ReliabilityWarning, stacklevel=2)
        return None
    result = NewtonMinimizer().minimize(loss)
    goodness = loss.goodness_of_fit(result)
    if goodness.p_value < _POOR_P_VALUE:
        message = (
            f"The model does not describe the data's moments ({goodness}). Check the simulation and the background."
        )
        warnings.warn(message, ReliabilityWarning, stacklevel=2)
    return uncertainties(result), goodness


def _truths(plans: Mapping[str, Plan], errors: Uncertainties) -> list[dict[str, float]]:
    def moved(name: str, sign: int) -> float:
        plan, entry = plans[name], errors[name]
        step = min(_CLOSURE_REACH * entry["error"], (plan.upper - plan.lower) / 8)
        return float(np.clip(entry["value"] + sign * step, plan.lower, plan.upper))

    return [{name: moved(name, sign) for name, plan in plans.items() if plan.floating} for sign in (0, 1, -1)]


def _test_closure(model: DetectorFoldedPDF, samples: Samples, truths: Any, constraints: Any, size: float) -> Closure:
    mc, control = samples.signal_mc, samples.background_mc
    assert mc is not None
    others: dict[str, Any] = (
        {} if control is None else {"background": control.reco, "background_weights": control.reco_weights}
    )
    closure = closure_test(
        model, mc.true, mc.reco, mc.passed, truths, weights=mc.weights, n_events=size, constraints=constraints, **others
    )
    if not closure.passed:
        warnings.warn(
            f"The detector model fails its closure test: the bias reaches {closure.largest_bias:.2f} sigma, and "
            f"{THRESHOLD} is allowed. Use the default model, a higher --l-max or more simulation, "
            "or quote the moments fit.",
            ReliabilityWarning,
            stacklevel=2,
        )
    return closure
