"""The components of a region as one linear density: formulae for their weights, and for their numbers of events."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from .._typing import ArrayLibrary, FloatArray, Value
from ..harmonics.density import Formula, LinearDensity
from ..harmonics.series import Series
from .names import SIGNAL, SIGNAL_FRACTION, yield_key


@dataclass(frozen=True, eq=False)
class Component:
    """Signal or background: its nominal terms, then for each nuisance parameter ν those that go with ν and with ν².

    As a formula it gives weights for which the terms integrate to one.

    Attributes
    ----------
    integrals
        Those of the terms, over the norm range.
    reference_rates
        For a signal with a yield: each true term's integral times the efficiency at which the yield is given.
    """

    terms: Series
    integrals: FloatArray
    nominal: Formula
    nuisances: tuple[str, ...] = ()
    reference_rates: FloatArray | None = None

    def __call__(self, values: Mapping[str, Value], xp: ArrayLibrary) -> Value:
        return self.with_efficiency(values, xp)[0]

    def with_efficiency(self, values: Mapping[str, Value], xp: ArrayLibrary) -> tuple[Value, Value]:
        """The weights, and the efficiency over the one at which the yield is given."""
        weights = nominal = self.nominal(values, xp)
        if self.nuisances:
            powers = [power for key in self.nuisances for power in (values[key], values[key] * values[key])]
            weights = xp.concatenate([nominal, *(power * nominal for power in powers)])
        rate = xp.tensordot(self.integrals, weights, 1)
        if self.reference_rates is None:
            return weights / rate, 1.0
        return weights / rate, rate / xp.tensordot(self.reference_rates, nominal, 1)

    def shape(self, values: Mapping[str, float]) -> Series:
        """The nominal density at given parameter values, not normalised."""
        weights = self.nominal(values, np)
        return self.terms[: len(weights)].combine(weights)


def given_amounts(names: list[str], has_yields: bool, values: Mapping[str, Value]) -> dict[str, Value]:
    """Each component's yield as it is given, or else its share of the events."""
    if has_yields:
        return {name: values[yield_key(name)] for name in names}
    if len(names) == 1:
        return {SIGNAL: 1.0}
    return dict(zip(names, (values[SIGNAL_FRACTION], 1 - values[SIGNAL_FRACTION]), strict=True))


@dataclass(frozen=True, eq=False)
class Mixture:
    """Σ_c n_c p_c / Σ_c n_c over the components c, each p_c normalised over one box. The signal comes first.

    As a formula it gives the weights of the terms of `density`.
    """

    components: Mapping[str, Component]
    has_yields: bool

    def parts(self, values: Mapping[str, Value], xp: ArrayLibrary) -> tuple[list[Value], dict[str, Value]]:
        """The weights of each p_c, and each n_c."""
        amounts, weights = given_amounts(list(self.components), self.has_yields, values), []
        for name, component in self.components.items():
            own, efficiency = component.with_efficiency(values, xp)
            weights.append(own)
            amounts[name] = amounts[name] * efficiency
        return weights, amounts

    def __call__(self, values: Mapping[str, Value], xp: ArrayLibrary) -> Value:
        weights, amounts = self.parts(values, xp)
        if len(weights) == 1:
            return weights[0]
        scaled = xp.concatenate([amount * own for own, amount in zip(weights, amounts.values(), strict=True)])
        return scaled / sum(amounts.values()) if self.has_yields else scaled

    def shares(self, values: Mapping[str, Value], xp: ArrayLibrary = np) -> dict[str, Value]:
        amounts = self.parts(values, xp)[1]
        return {name: amount / sum(amounts.values()) for name, amount in amounts.items()}

    def density(self) -> LinearDensity:
        return LinearDensity(Series.stack([component.terms for component in self.components.values()]), self)

    def owners(self) -> list[str]:
        """The component of each term of `density`."""
        return [name for name, component in self.components.items() for _ in range(len(component.terms))]


@dataclass(frozen=True, eq=False)
class Yield:
    """The formula for the expected events of some components of a mixture with yields. It needs their inputs alone."""

    components: Mapping[str, Component]

    def __call__(self, values: Mapping[str, Value], xp: ArrayLibrary) -> Value:
        return sum(Mixture(self.components, True).parts(values, xp)[1].values())


@dataclass(frozen=True, eq=False)
class Portion:
    """The formula for one component's part of the input ``"total"``, in a mixture without yields."""

    names: list[str]
    name: str

    def __call__(self, values: Mapping[str, Value], xp: ArrayLibrary) -> Value:
        return values["total"] * given_amounts(self.names, False, values)[self.name]
