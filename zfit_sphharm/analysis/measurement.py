"""The fit of the data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ..fitting.loss import HarmonicNLL
from ..fitting.minimizer import NewtonMinimizer, NewtonResult
from ..folding.names import SIGNAL_FRACTION
from ..inference.scans import profile_likelihood
from ..inference.uncertainty import Uncertainties, uncertainties
from ..pdf.parameters import current
from .determined import determined
from .models import Models
from .parameters import normalization_name
from .plan import Plan
from .progress import Progress
from .regions import Region

#: The models are calibrated again if a yield ends further than this share from where they were calibrated.
_LARGEST_MOVE = 0.2
_MOST_CALIBRATIONS = 4


@dataclass(frozen=True)
class Measurement:
    """The parameters of ``models`` are at the likelihood's result."""

    models: Models
    result: NewtonResult
    errors: Uncertainties
    #: The 68% and 95% profile-likelihood intervals of the parameters that ended at a limit.
    intervals: dict[str, dict[str, tuple[float, float]]]
    #: The derived quantities that follow from the fixed parameters.
    determined: tuple[str, ...]
    #: The fitted number of events, by region and component. It is empty if a signal fraction mixes the samples.
    yields: dict[str, dict[str, float]]


def measure(plan: Plan, regions: Sequence[Region], models: Models, progress: Progress) -> Measurement:
    progress.say(f"Fitting {sum(len(region.data.weights) for region in regions):,} events")
    calibrated_at, result = _scales(plan, models), _minimize(models)
    for _ in range(_MOST_CALIBRATIONS):
        fitted = _scales(plan, models)
        if all(abs(new - old) <= _LARGEST_MOVE * old for old, new in zip(calibrated_at, fitted, strict=True)):
            break
        progress.say("Calibrating at the fitted yields, and fitting again")
        models, calibrated_at = models.calibrated(), fitted
        result = _minimize(models)

    errors = uncertainties(result, models.top.helicity_fractions | models.top.asymmetries)
    scans = {name: profile_likelihood(result, name) for name in result.at_limit}
    intervals = {name: {f"{cl:.0%}": scan.interval(cl) for cl in (0.68, 0.95)} for name, scan in scans.items()}
    result.update_params()
    at_result = {name: models.parameters[name]._replace(value=value) for name, value in models.values().items()}
    yields = {
        name: {key: current(component.get_yield()) for key, component in pdf.components.items()}
        for name, pdf in models.pdfs.items()
        if plan.has_yields
    }
    return Measurement(models, result, errors, intervals, determined(at_result, plan.form, plan.angles), yields)


def _minimize(models: Models) -> NewtonResult:
    loss = HarmonicNLL(list(models.pdfs.values()), list(models.data.values()), constraints=models.constraints)
    result = NewtonMinimizer().minimize(loss)
    result.update_params()
    return result


def _scales(plan: Plan, models: Models) -> list[float]:
    """Numbers in proportion to the present yield of each sample."""
    values = models.values()
    if plan.has_yields:
        return [values[normalization_name(sample)] for sample in plan.samples]
    return [values[SIGNAL_FRACTION], 1 - values[SIGNAL_FRACTION]] if SIGNAL_FRACTION in values else []
