"""The parameters of a fit, as plain numbers: their defaults, their ranges, and which of them float."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias

from ..simulator.partons import STANDARD_MODEL
from ..top import couplings, rate, wilson
from .wording import one_of

Form: TypeAlias = Literal["fractions", "couplings", "wilson"]
#: The limits of the Wilson coefficients, in TeV⁻², which are about those of the couplings.
_REACH = {"c_tw": 20.0, "c_bw": 20.0, "c_phi_tb": 60.0}


class Parameter(NamedTuple):
    """One parameter of the fit."""

    value: float
    lower: float
    upper: float
    floating: bool
    #: The centre and the width of a Gaussian constraint.
    constraint: tuple[float, float] | None = None


@dataclass(frozen=True)
class Splits:
    """For each parameter that differs between regions, the label of each region. Its parts are called NAME_LABEL."""

    labels: Mapping[str, Mapping[str, str]] = field(default_factory=dict)

    def name_in(self, key: str, region: str) -> str:
        return f"{key}_{self.labels[key][region]}" if key in self.labels else key

    def in_region(self, keys: Iterable[str], region: str) -> dict[str, str]:
        return {key: self.name_in(key, region) for key in keys}

    def names(self, key: str) -> list[str]:
        """Those of all parts."""
        return list(dict.fromkeys(self.name_in(key, region) for region in self.labels.get(key, [""])))

    def whole(self, name: str) -> str:
        """The parameter that a name is a part of, or else that name."""
        return next((key for key in self.labels if name in self.names(key)), name)

    def suffix(self, keys: Iterable[str], region: str) -> str:
        """That of a quantity which is derived from these parameters."""
        return "".join(dict.fromkeys(f"_{self.labels[key][region]}" for key in keys if key in self.labels))


def decay_parameters(form: Form, angles: int) -> dict[str, Parameter]:
    """The parameters of the decay, with their defaults."""
    # With two angles, a negative polarisation is the same as a positive one with both phases turned by π.
    along = Parameter(STANDARD_MODEL["polarization"], 0.0 if angles == 2 else -1.0, 1.0, True)
    across = along._replace(value=0.0)
    polarization = (
        dict(zip(rate.VECTOR, (across, across, along), strict=True)) if angles == 4 else {"polarization": along}
    )
    if form == "fractions":
        ranges = {name: rate.RANGES.get(name, (-math.pi, math.pi)) for name in rate.PARAMETERS[:-1]}
        return {n: Parameter(STANDARD_MODEL[n], *ranges[n], n in ("f1", "delta_minus")) for n in ranges} | polarization
    parts = {
        f"{key}_{part}": Parameter(0.0, -_REACH.get(key, 2.0), _REACH.get(key, 2.0), key in ("g_r", "c_tw"))
        for key in (wilson.COEFFICIENTS if form == "wilson" else couplings.COUPLINGS[1:])
        for part in rate.Complex._fields
    }
    parts |= {"c_phi_q3": Parameter(0.0, -10.0, 10.0, False)} if form == "wilson" else {}
    return parts | polarization | {name: Parameter(mass, 0.0, 1000.0, False) for name, mass in couplings.MASSES.items()}


def components(name: str, parameters: Collection[str]) -> tuple[str, ...]:
    """The three that ``polarization`` stands for in four angles, or else the name itself."""
    return rate.VECTOR if name == "polarization" and name not in parameters else (name,)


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


def check_together(parameters: Mapping[str, Parameter], decays: Iterable[Mapping[str, str]]) -> None:
    """``decays`` holds, for each region, the names that the parameters of the decay have there."""
    if not any(parameter.floating for parameter in parameters.values()):
        raise ValueError("At least one parameter must float, got none.")
    for names in decays:
        values = {key: parameters[name].value for key, name in names.items()}
        rate.check_length([values.get(key, 0.0) for key in rate.VECTOR])
        if "m_top" in values:
            couplings.check_masses(*(values[key] for key in couplings.MASSES))


def check_generator(values: Mapping[str, float], name: str) -> dict[str, float]:
    """All parameters of a generator's density."""
    for key in values:
        if key not in (*rate.PARAMETERS, *rate.VECTOR):
            raise ValueError(f"A parameter of {name} {one_of(key, (*rate.PARAMETERS, *rate.VECTOR))}")
    return rate.check_parameters(values, name)
