"""The fit of the data."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import zfit

from .._warnings import ReliabilityWarning
from ..fitting.loss import HarmonicNLL
from ..fitting.minimizer import NewtonMinimizer, NewtonResult
from ..folding.names import SIGNAL_FRACTION
from ..inference.impacts import impacts
from ..inference.scans import profile_likelihood
from ..inference.uncertainty import Uncertainties, uncertainties
from ..pdf.parameters import current
from ..pdf.top import PolarizedTopDecayPDF
from ..top.wilson import COEFFICIENTS
from .budget import Budget, with_own_names
from .determined import determined
from .models import Models, build_data
from .parameters import decay_parameters
from .plan import LEVELS, Plan
from .progress import Progress
from .regions import Region

#: The models are calibrated again if a yield ends further than this share from where they were calibrated.
_LARGEST_MOVE = 0.2
_MOST_CALIBRATIONS = 4


@dataclass(frozen=True)
class Measurement:
    """The parameters of ``models`` are at the likelihood's result."""

    models: Models
    #: By region.
    data: dict[str, zfit.Data]
    #: The values before the fit, at which an Asimov set is made.
    start: dict[str, float]
    result: NewtonResult
    #: Under the user's names.
    errors: Uncertainties
    #: None unless the likelihood holds the simulation's size.
    budget: Budget | None
    #: The 68% and 95% profile-likelihood intervals of the parameters that ended at a limit.
    intervals: dict[str, dict[str, tuple[float, float]]]
    #: The derived quantities that follow from the fixed parameters.
    determined: tuple[str, ...]
    #: The fitted number of events, by region and component. It is empty if a signal fraction mixes the samples.
    yields: dict[str, dict[str, float]]


def measure(plan: Plan, regions: Sequence[Region], models: Models, progress: Progress) -> Measurement:
    start, data = models.values(), {region.name: build_data(region, models.pdfs[region.name]) for region in regions}
    n_events = sum(len(region.data.weights) for region in regions if region.data is not None)
    progress.say("Fitting the Asimov set" if plan.is_asimov else f"Fitting {n_events:,} events")
    calibrated_at, result = _scales(plan, models), _minimize(models, data)
    for _ in range(_MOST_CALIBRATIONS):
        fitted = _scales(plan, models)
        if all(abs(new - old) <= _LARGEST_MOVE * old for old, new in zip(calibrated_at, fitted, strict=True)):
            break
        progress.say("Calibrating at the fitted yields, and fitting again")
        models, calibrated_at = models.calibrated(), fitted
        result = _minimize(models, data)

    quantities, budget = _derived(plan, models), None
    derived = {name: quantity.parameter for name, quantity in quantities.items()}
    if plan.profiles_simulation:
        result = _minimize(models, data, simulation=True)
        groups = {entry.identifier: entry.group for entry in plan.systematics.values() if entry.group is not None}
        budget = Budget.of(impacts(result, groups=groups, derived=derived), plan.own_names)
    errors = with_own_names(budget.impacts.uncertainties if budget else uncertainties(result, derived), plan.own_names)
    intervals = _intervals_at_limits(plan, models, result)
    result.update_params()
    at_result = {name: models.parameters[name]._replace(value=value) for name, value in models.values().items()}
    yields = {
        name: {key: current(component.get_yield()) for key, component in pdf.components.items()}
        for name, pdf in models.pdfs.items()
        if plan.has_yields
    }
    keys = decay_parameters(plan.form, plan.angles)
    decays = {r: {key: at_result[plan.splits.name_in(key, r)] for key in keys} for r in models.pdfs}
    given = {region: determined(decay, plan.form, plan.angles, plan.convention) for region, decay in decays.items()}
    not_measured = tuple(name for name, quantity in quantities.items() if quantity.key in given[quantity.region])
    return Measurement(models, data, start, result, errors, budget, intervals, not_measured, yields)


class _Quantity(NamedTuple):
    key: str
    #: One that it holds for.
    region: str
    parameter: zfit.ComposedParameter


def _derived(plan: Plan, models: Models) -> dict[str, _Quantity]:
    """By name. One that depends on a split parameter is split like it."""
    keys, found = list(decay_parameters(plan.form, plan.angles)), dict[str, _Quantity]()
    unpolarised = [key for key in keys if not key.startswith("polarization")]
    for region, pdf in models.pdfs.items():
        top = pdf.true_pdf
        assert isinstance(top, PolarizedTopDecayPDF)
        kinds = [(top.helicity_fractions, unpolarised), (top.asymmetries, keys)]
        for coefficient, coupling in COEFFICIENTS.items() if plan.form == "wilson" else ():
            for part in ("_real", "_imag"):
                if plan.parameters[plan.splits.name_in(coefficient + part, region)].floating:
                    kinds.append(({coupling + part: top.couplings[coupling + part]}, [coefficient + part]))
        for quantities, inputs in kinds:
            found |= {
                key + plan.splits.suffix(inputs, region): _Quantity(key, region, q) for key, q in quantities.items()
            }
    return found


def _intervals_at_limits(plan: Plan, models: Models, result: NewtonResult) -> dict[str, dict[str, tuple[float, float]]]:
    found = {}
    for name in (plan.own_names.get(key, key) for key in result.at_limit):
        try:
            scan = profile_likelihood(result, [models.variables[name]])
            found[name] = {level: scan.interval(cl) for level, cl in LEVELS.items()}
        except ValueError as error:
            warnings.warn(f"{name} is at a limit, but has no interval: {error}", ReliabilityWarning, stacklevel=2)
    return found


def _minimize(models: Models, data: Mapping[str, zfit.Data], simulation: bool = False) -> NewtonResult:
    pdfs, constraints = list(models.pdfs.values()), list(models.constraints.values())
    loss = HarmonicNLL(pdfs, list(data.values()), constraints=constraints, simulation=simulation)
    result = NewtonMinimizer().minimize(loss)
    result.update_params()
    return result


def _scales(plan: Plan, models: Models) -> list[float]:
    """Numbers in proportion to the present yield of each sample."""
    values = models.values()
    if plan.has_yields:
        return [values[name] for name in plan.factors()]
    return [values[SIGNAL_FRACTION], 1 - values[SIGNAL_FRACTION]] if SIGNAL_FRACTION in values else []
