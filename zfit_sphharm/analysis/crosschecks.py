"""What tells whether a fit can be trusted: a second fit by moments, and closure."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._typing import FloatArray
from .._warnings import ReliabilityWarning
from ..fitting.minimizer import NewtonMinimizer
from ..fitting.moments import MomentsLoss
from ..harmonics.basis import Label
from ..inference.closure import closure_study
from ..inference.uncertainty import Uncertainties, uncertainties
from ..likelihood.balls import moved_inside
from ..likelihood.closure import THRESHOLD, Closure, ClosureStudy
from ..likelihood.goodness import GoodnessOfFit
from ..likelihood.reweighting import Simulation
from ..parallel.tasks import Task, Workers
from .budget import with_own_names
from .measurement import Measurement
from .parameters import decay_parameters
from .plan import Plan
from .regions import Region

#: Closure is tested at the result, and this many errors to either side.
_CLOSURE_REACH = 4
_POOR_P_VALUE = 1e-3


class Moments(NamedTuple):
    errors: Uncertainties
    goodness_of_fit: GoodnessOfFit


class Unfolded(NamedTuple):
    """The coefficients of the true density, or the reason why there are none."""

    coefficients: dict[Label, float]
    covariance: FloatArray | None = None
    failure: str | None = None


@dataclass(frozen=True)
class CrossChecks:
    """None stands for a check that was not run."""

    moments: Moments | None
    unfolded: Unfolded
    closure: Closure | None


def start_closure(
    plan: Plan, regions: Sequence[Region], measurement: Measurement, workers: Workers
) -> Task[Closure] | None:
    """None if it is not to be tested."""
    measurement.result.update_params()
    return (
        workers.start(_closure_study(plan, regions, measurement)) if plan.closure and plan.signal is not None else None
    )


def check_by_moments(plan: Plan, measurement: Measurement) -> CrossChecks:
    """The parameters are left at the likelihood's result."""
    measurement.result.update_params()
    try:
        return CrossChecks(*_fit_moments(plan, measurement), closure=None)
    finally:
        measurement.result.update_params()


def with_closure(plan: Plan, checks: CrossChecks, closure: Closure) -> CrossChecks:
    if not closure.passed:
        warnings.warn(
            f"The detector model fails its closure test: the bias reaches {closure.largest_bias:.2f} sigma, and "
            f"{THRESHOLD} is allowed. Use {'the default model, ' * (plan.model != 'response')}a higher l_max or more "
            "simulation, or quote the moments fit.",
            ReliabilityWarning,
            stacklevel=2,
        )
    return replace(checks, closure=closure)


def _fit_moments(plan: Plan, measurement: Measurement) -> tuple[Moments | None, Unfolded]:
    pdfs, constraints = list(measurement.models.pdfs.values()), list(measurement.models.constraints.values())
    try:
        loss = MomentsLoss(pdfs, list(measurement.data.values()), constraints=constraints)
    except ValueError as error:
        warnings.warn(f"There is no moments fit: {error}", ReliabilityWarning, stacklevel=2)
        return None, Unfolded({}, failure=str(error))
    try:
        if plan.splits.labels.keys() & decay_parameters(plan.form, plan.angles):
            raise ValueError("The decay is split by region, so there is no one true density.")
        unfolded = Unfolded(*loss.unfold(free_yields=True))
    except ValueError as error:
        unfolded = Unfolded({}, failure=str(error))
    result = NewtonMinimizer().minimize(loss)
    goodness = loss.goodness_of_fit(result)
    if goodness.p_value < _POOR_P_VALUE:
        message = (
            f"The model does not describe the data's moments ({goodness}). Check the simulation and the background."
        )
        warnings.warn(message, ReliabilityWarning, stacklevel=2)
    return Moments(with_own_names(uncertainties(result), plan.own_names), goodness), unfolded


def _truths(plan: Plan, measurement: Measurement) -> list[dict[str, float]]:
    factors = plan.factors()

    def moved(name: str, sign: int) -> float:
        parameter, entry = measurement.models.parameters[name], measurement.errors[name]
        furthest = entry["value"] / 4 if name in factors else (parameter.upper - parameter.lower) / 8
        step = min(_CLOSURE_REACH * entry["error"], furthest)
        return float(np.clip(entry["value"] + sign * step, parameter.lower, parameter.upper))

    names = [name for name in measurement.models.floating if name not in plan.systematics]
    snapshot, truths = measurement.result.snapshot, []
    for sign in (0, 1, -1):
        values = snapshot.at({name: moved(name, sign) for name in names})
        for ball in snapshot.problem.variables.balls:
            values = moved_inside(ball, values, snapshot.free)
        truths.append({name: float(values[snapshot.position(name)]) for name in names})
    return truths


def _closure_study(plan: Plan, regions: Sequence[Region], measurement: Measurement) -> ClosureStudy:
    """Of the nominal models on the nominal simulation. Its unit, the error without systematics, is the stricter."""
    assert plan.signal is not None
    models, truths, generator = measurement.models, _truths(plan, measurement), plan.samples[plan.signal].generator
    pdfs = [pdf.copy(variations=None) if plan.systematics else pdf for pdf in models.pdfs.values()]
    constraints = [constraint for name, constraint in models.constraints.items() if name not in plan.systematics]
    simulations = []
    for region in regions:
        mc, others = region.generated, region.fixed_shapes.items()
        signal = {key: getattr(mc, key, None) for key in ("true", "reco", "passed", "weights", "reco_weights")}
        angles, weights = {key: c.events.angles for key, c in others}, {key: c.events.weights for key, c in others}
        simulations.append(
            Simulation(**signal, background=angles or None, background_weights=weights, generator=generator)
        )
    data = regions[0].data
    n_events = None if pdfs[0].is_extended or data is None else data.effective
    return closure_study(pdfs, simulations, truths, n_events, constraints)
