"""The zfit models and data of all regions."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import zfit

from .._typing import Fields
from ..fitting.asimov import asimov_data
from ..folding.names import BACKGROUND, SIGNAL, SIGNAL_FRACTION
from ..pdf.folded import DetectorFoldedPDF
from ..pdf.parameters import current, derived, scaled, unique_name
from ..pdf.spaces import angular_data, angular_space
from ..pdf.top import PolarizedTopDecayPDF
from ..top.couplings import COUPLINGS
from ..top.rate import VECTOR, Complex, polarization_in
from ..top.wilson import COEFFICIENTS
from .formulae import Share
from .parameters import Parameter, decay_parameters
from .plan import Plan
from .regions import Region
from .shapes import Shapes
from .starts import N_EVENTS, starting_parameters


@dataclass(frozen=True)
class Models:
    #: Those of the plan, with the limits and starting values that follow from the events.
    parameters: dict[str, Parameter]
    variables: dict[str, zfit.Parameter]
    #: By region.
    pdfs: dict[str, DetectorFoldedPDF]
    #: By parameter.
    constraints: dict[str, zfit.constraint.GaussianConstraint]
    #: For each systematic, the regions in which it has an effect.
    acts_in: dict[str, list[str]] = field(default_factory=dict)

    @property
    def floating(self) -> list[str]:
        return [name for name, parameter in self.parameters.items() if parameter.floating]

    def values(self) -> dict[str, float]:
        return {name: current(variable) for name, variable in self.variables.items()}

    def calibrated(self) -> Models:
        """The same models, calibrated at the parameters' present values."""
        return replace(self, pdfs={name: pdf.calibrated() for name, pdf in self.pdfs.items()})


def build_models(plan: Plan, regions: Sequence[Region], shapes: Mapping[str, Shapes]) -> Models:
    """Without the variations."""
    parameters = starting_parameters(plan, regions)
    names = {name: entry.identifier for name, entry in plan.systematics.items()}
    variables = {
        name: zfit.Parameter(names.get(name, name), *p[:3], floating=p.floating, label=name)
        for name, p in parameters.items()
    }
    pdfs, tops = {}, {}
    for region in regions:
        own = plan.splits.in_region(decay_parameters(plan.form, plan.angles), region.name)
        if (key := tuple(own.values())) not in tops:
            tops[key] = _true_pdf(plan, {argument: variables[name] for argument, name in own.items()})
        signal, backgrounds = shapes[region.name].signal, shapes[region.name].backgrounds
        folded = partial(
            DetectorFoldedPDF,
            tops[key],
            response=signal.get("response"),
            efficiency=signal.get("efficiency"),
            resolution=signal.get("resolution"),
        )
        if plan.has_yields:
            pdfs[region.name] = folded(background=backgrounds, yields=_yields(plan, region, variables))
        elif N_EVENTS in variables:
            pdfs[region.name] = folded(background=backgrounds, yields=_shares(region, variables), simulated_yields=())
        else:
            fraction = variables.get(SIGNAL_FRACTION)
            pdfs[region.name] = folded(background=backgrounds.get(BACKGROUND), signal_fraction=fraction)
    constraints = {
        name: zfit.constraint.GaussianConstraint(
            variables[name], parameter.constraint[0], sigma=parameter.constraint[1]
        )
        for name, parameter in parameters.items()
        if parameter.constraint is not None
    }
    return Models(parameters, variables, pdfs, constraints)


def build_data(region: Region, pdf: DetectorFoldedPDF) -> zfit.Data:
    """The region's events, or else those that the model expects at its present values."""
    if region.data is None:
        return asimov_data(pdf)
    weights = region.data.weights
    return angular_data(region.data.angles, weights=weights if (weights != 1).any() else None)


def _true_pdf(plan: Plan, variables: Mapping[str, zfit.Parameter]) -> PolarizedTopDecayPDF:
    arguments: Fields = {key: variable for key, variable in variables.items() if key not in VECTOR}
    arguments |= {"obs": angular_space(plan.angles), "polarization": polarization_in(variables)}
    for key in (key for key in (*COUPLINGS, *COEFFICIENTS) if f"{key}_real" in arguments):
        arguments[key] = Complex(arguments.pop(f"{key}_real"), arguments.pop(f"{key}_imag"))
    if plan.form == "wilson":
        return PolarizedTopDecayPDF.from_wilson(**arguments, convention=plan.convention)
    return (PolarizedTopDecayPDF if plan.form == "fractions" else PolarizedTopDecayPDF.from_couplings)(**arguments)


def _yields(plan: Plan, region: Region, variables: Mapping[str, zfit.Parameter]) -> dict[str, zfit.ComposedParameter]:
    """Each component's expected yield times the factor of its sample."""
    return {
        key: scaled(unique_name("yield"), variables[plan.factor(component.sample, region.name)], component.events.total)
        for key, component in region.components.items()
    }


def _shares(region: Region, variables: Mapping[str, zfit.Parameter]) -> dict[str, zfit.ComposedParameter]:
    """Yields in which the signal fraction covers the signal with a truth and that without."""
    signal = {key: part.events.total for key, part in region.components.items() if part.sample == SIGNAL}
    formulae = {key: Share(0.0, total / math.fsum(signal.values())) for key, total in signal.items()}
    formulae |= {BACKGROUND: Share(1.0, -1.0)} if SIGNAL_FRACTION in variables else {}
    inputs = {name: variables[name] for name in (N_EVENTS, SIGNAL_FRACTION) if name in variables}
    return {key: derived(unique_name("yield"), formula, inputs, ()) for key, formula in formulae.items()}
