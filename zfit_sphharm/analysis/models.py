"""The zfit models and data of all regions."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import zfit

from ..fitting.asimov import asimov_data
from ..folding.names import BACKGROUND, SIGNAL, SIGNAL_FRACTION
from ..pdf.folded import DetectorFoldedPDF
from ..pdf.parameters import current, derived, scaled, unique_name
from ..pdf.spaces import angular_data, angular_space
from ..pdf.top import PolarizedTopDecayPDF
from ..top.couplings import COUPLINGS, MASSES
from ..top.rate import PARAMETERS, Complex
from .formulae import Share
from .parameters import Parameter, normalization_name
from .plan import Plan
from .regions import Region
from .shapes import Shapes
from .starts import N_EVENTS, starting_parameters


@dataclass(frozen=True)
class Models:
    #: Those of the plan, with the limits and starting values that follow from the events.
    parameters: dict[str, Parameter]
    variables: dict[str, zfit.Parameter]
    top: PolarizedTopDecayPDF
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
    top = _true_pdf(plan, variables)
    pdfs = {}
    for region in regions:
        signal, backgrounds = shapes[region.name].signal, shapes[region.name].backgrounds
        folded = partial(
            DetectorFoldedPDF,
            top,
            response=signal.get("response"),
            efficiency=signal.get("efficiency"),
            resolution=signal.get("resolution"),
        )
        if plan.has_yields:
            pdfs[region.name] = folded(background=backgrounds, yields=_yields(region, variables))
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
    return Models(parameters, variables, top, pdfs, constraints)


def build_data(region: Region, pdf: DetectorFoldedPDF) -> zfit.Data:
    """The region's events, or else those that the model expects at its present values."""
    if region.data is None:
        return asimov_data(pdf)
    weights = region.data.weights
    return angular_data(region.data.angles, weights=weights if (weights != 1).any() else None)


def _true_pdf(plan: Plan, variables: Mapping[str, zfit.Parameter]) -> PolarizedTopDecayPDF:
    space = angular_space(plan.angles)
    if plan.form == "fractions":
        return PolarizedTopDecayPDF(obs=space, **{name: variables[name] for name in PARAMETERS})
    v_r, g_l, g_r = (Complex(variables[f"{key}_real"], variables[f"{key}_imag"]) for key in COUPLINGS[1:])
    others = {name: variables[name] for name in ("polarization", *MASSES)}
    return PolarizedTopDecayPDF.from_couplings(space, v_r=v_r, g_l=g_l, g_r=g_r, **others)


def _yields(region: Region, variables: Mapping[str, zfit.Parameter]) -> dict[str, zfit.ComposedParameter]:
    """Each component's expected yield times the factor of its sample."""
    return {
        key: scaled(unique_name("yield"), variables[normalization_name(component.sample)], component.events.total)
        for key, component in region.components.items()
    }


def _shares(region: Region, variables: Mapping[str, zfit.Parameter]) -> dict[str, zfit.ComposedParameter]:
    """Yields in which the signal fraction covers the signal with a truth and that without."""
    signal = {key: part.events.total for key, part in region.components.items() if part.sample == SIGNAL}
    formulae = {key: Share(0.0, total / math.fsum(signal.values())) for key, total in signal.items()}
    formulae |= {BACKGROUND: Share(1.0, -1.0)} if SIGNAL_FRACTION in variables else {}
    inputs = {name: variables[name] for name in (N_EVENTS, SIGNAL_FRACTION) if name in variables}
    return {key: derived(unique_name("yield"), formula, inputs, ()) for key, formula in formulae.items()}
