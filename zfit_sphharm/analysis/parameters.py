"""The parameters of a fit, as plain numbers: their defaults, their ranges, and which of them float."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from typing import Literal, NamedTuple, TypeAlias

from ..simulator.partons import STANDARD_MODEL
from ..top import couplings, rate
from .wording import one_of

Form: TypeAlias = Literal["fractions", "couplings"]


class Parameter(NamedTuple):
    """One parameter of the fit."""

    value: float
    lower: float
    upper: float
    floating: bool
    #: The centre and the width of a Gaussian constraint.
    constraint: tuple[float, float] | None = None


def decay_parameters(form: Form, angles: int) -> dict[str, Parameter]:
    """The parameters of the decay, with their defaults."""
    # With two angles, a negative polarisation is the same as a positive one with both phases turned by π.
    polarization = {"polarization": Parameter(STANDARD_MODEL["polarization"], 0.0 if angles == 2 else -1.0, 1.0, True)}
    if form == "couplings":
        parts = [f"{key}_{part}" for key in couplings.COUPLINGS[1:] for part in ("real", "imag")]
        masses = {name: Parameter(value, 0.0, 1000.0, False) for name, value in couplings.MASSES.items()}
        return {name: Parameter(0.0, -2.0, 2.0, name.startswith("g_r")) for name in parts} | polarization | masses
    ranges = {name: rate.RANGES.get(name, (-math.pi, math.pi)) for name in rate.PARAMETERS}
    return {n: Parameter(STANDARD_MODEL[n], *ranges[n], n in ("f1", "delta_minus")) for n in ranges} | polarization


def identifier(sample: str) -> str:
    """A sample's name in the characters that zfit allows: ``W+jets`` becomes ``W_jets``."""
    return re.sub(r"[^A-Za-z0-9_.-]+", "_", sample).lstrip("_.-").rstrip("_") or "sample"


def normalization_name(sample: str) -> str:
    return f"mu_{identifier(sample)}"


def normalization(kind: str | float) -> Parameter:
    """The factor on a sample's expected yield: ``"free"``, ``"fixed"``, or constrained to a relative uncertainty."""
    return Parameter(1.0, 0.0, math.inf, kind != "fixed", None if isinstance(kind, str) else (1.0, kind))


#: The parameter of a systematic, in its standard deviations.
NUISANCE = Parameter(0.0, -5.0, 5.0, True, (0.0, 1.0))


def chosen(parameters: Mapping[str, Parameter], name: str, value: float | None, *, floating: bool) -> Parameter:
    """The parameter of this name, floating or fixed. With no value it keeps its default."""
    if name not in parameters:
        raise ValueError(f"The parameter {one_of(name, parameters)}")
    parameter = parameters[name]
    if value is not None and not (parameter.lower <= value <= parameter.upper and math.isfinite(value)):
        raise ValueError(f"{name} must be in [{parameter.lower:g}, {parameter.upper:g}], got {value:g}.")
    value = parameter.value if value is None else value
    return parameter._replace(value=value, floating=floating, constraint=parameter.constraint if floating else None)


def check_together(parameters: Mapping[str, Parameter], form: Form) -> None:
    if not any(parameter.floating for parameter in parameters.values()):
        raise ValueError("At least one parameter must float, got none.")
    if form == "couplings":
        couplings.check_masses(*(parameters[name].value for name in couplings.MASSES))


def check_generator(values: Mapping[str, float], name: str) -> dict[str, float]:
    """All six parameters of a generator's density."""
    for key in values:
        if key not in rate.PARAMETERS:
            raise ValueError(f"A parameter of {name} {one_of(key, rate.PARAMETERS)}")
    return rate.check_parameters(values, name)
