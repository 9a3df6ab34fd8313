"""What an analysis is asked to do, checked before any work starts."""

from __future__ import annotations

import difflib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ..folding.names import SIGNAL_FRACTION
from ..positive.order import check_order
from ..simulator.flat import STANDARD_MODEL
from ..top import couplings, rate

_COUPLING_PARTS = [f"{key}_{part}" for key in couplings.COUPLINGS[1:] for part in ("real", "imag")]


class Plan(NamedTuple):
    """One parameter of the fit."""

    value: float
    lower: float
    upper: float
    floating: bool


@dataclass(frozen=True)
class Settings:
    """The options of ``zfit-sphharm fit``. A value of None in ``floating`` or ``fixed`` stands for the default."""

    data: Sequence[str]
    out: str
    signal_mc: Sequence[str] = ()
    background_mc: Sequence[str] = ()
    detector: Sequence[str] = ()
    signal_fraction: float | None = None
    signal_fraction_error: float | None = None
    angles: int = 3
    couplings: bool = False
    floating: Mapping[str, float | None] = field(default_factory=dict)
    fixed: Mapping[str, float | None] = field(default_factory=dict)
    model: str = "response"
    l_max: int | None = None
    background_l_max: int | None = None
    tree: str | None = None
    branches: Mapping[str, str] = field(default_factory=dict)
    weight: str | None = None
    data_weight: str | None = None
    no_weights: bool = False
    unit: str = "GeV"
    closure: bool = True

    def __post_init__(self) -> None:
        if not (self.signal_mc or self.detector):
            raise ValueError("The detector must be given, as --signal-mc or as --detector.")
        if self.no_weights and (self.weight or self.data_weight):
            raise ValueError("--no-weights cannot go with --weight or --data-weight.")
        if self.signal_fraction is not None and not 0 < self.signal_fraction <= 1:
            raise ValueError(f"--signal-fraction must be above 0 and at most 1, got {self.signal_fraction}.")
        if self.signal_fraction_error is not None:
            if self.signal_fraction is None or SIGNAL_FRACTION in self.fixed:
                raise ValueError("--signal-fraction-error needs --signal-fraction, and lets it float.")
            if not 0 < self.signal_fraction_error < math.inf:
                raise ValueError(f"--signal-fraction-error must be positive, got {self.signal_fraction_error}.")
        if both := sorted(set(self.floating) & set(self.fixed)):
            raise ValueError(f"A parameter cannot both float and be fixed, got {both}.")
        for option, order in (("--l-max", self.l_max), ("--background-l-max", self.background_l_max)):
            if order is not None:
                check_order(order, option)

    def parameters(self, has_background: bool) -> dict[str, Plan]:
        """Every parameter of the model, by name."""
        plans = self._defaults() | self._signal_fraction(has_background)
        for name, value in {**self.floating, **self.fixed}.items():
            if name not in plans:
                nearest = "".join(f" Did you mean {match}?" for match in difflib.get_close_matches(name, plans, 1))
                raise ValueError(f"The parameter must be one of {', '.join(plans)}, got {name!r}.{nearest}")
            plan = plans[name]
            if value is not None and not plan.lower <= value <= plan.upper:
                raise ValueError(f"{name} must be in [{plan.lower:g}, {plan.upper:g}], got {value:g}.")
            plans[name] = plan._replace(value=plan.value if value is None else value, floating=name in self.floating)
        if not any(plan.floating for plan in plans.values()):
            raise ValueError("At least one parameter must float, got none.")
        if self.couplings:
            couplings.check_masses(*(plans[name].value for name in couplings.MASSES))
        return plans

    def _defaults(self) -> dict[str, Plan]:
        # With two angles, a negative polarisation is the same as a positive one with both phases turned by π.
        lowest = 0.0 if self.angles == 2 else -1.0
        polarization = {"polarization": Plan(STANDARD_MODEL["polarization"], lowest, 1.0, True)}
        if self.couplings:
            masses = {name: Plan(value, 0.0, 1000.0, False) for name, value in couplings.MASSES.items()}
            return (
                {name: Plan(0.0, -2.0, 2.0, name.startswith("g_r")) for name in _COUPLING_PARTS} | polarization | masses
            )
        ranges = {name: rate.RANGES.get(name, (-math.pi, math.pi)) for name in rate.PARAMETERS}
        return {n: Plan(STANDARD_MODEL[n], *ranges[n], n in ("f1", "delta_minus")) for n in ranges} | polarization

    def _signal_fraction(self, has_background: bool) -> dict[str, Plan]:
        is_named = SIGNAL_FRACTION in self.floating or SIGNAL_FRACTION in self.fixed
        if not has_background:
            if self.signal_fraction not in (None, 1) or self.signal_fraction_error is not None or is_named:
                raise ValueError(
                    "A signal fraction needs a background: give --background-mc, or a saved one in --detector."
                )
            return {}
        value = self.fixed.get(SIGNAL_FRACTION) if self.signal_fraction is None else self.signal_fraction
        if value is None and SIGNAL_FRACTION not in self.floating:
            raise ValueError("A background needs --signal-fraction, or --float signal_fraction.")
        return {
            SIGNAL_FRACTION: Plan(0.8 if value is None else value, 0.0, 1.0, self.signal_fraction_error is not None)
        }
