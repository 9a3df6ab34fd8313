"""The components of a region as one linear density: formulae for their weights, and for their numbers of events."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy import linalg

from .._typing import ArrayLibrary, FloatArray, Value
from ..harmonics.density import Formula, LinearDensity
from ..harmonics.series import Series
from .effects import Deformation, odd_and_even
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
    deformation
        The variations that act on the weights. With one, the terms are those of the whole region.
    """

    terms: Series
    integrals: FloatArray
    nominal: Formula
    nuisances: tuple[str, ...] = ()
    reference_rates: FloatArray | None = None
    deformation: Deformation | None = None

    @property
    def keys(self) -> tuple[str, ...]:
        """Those of all its nuisance parameters."""
        return self.nuisances + (() if self.deformation is None else self.deformation.keys)

    def __call__(self, values: Mapping[str, Value], xp: ArrayLibrary) -> Value:
        return self.with_efficiency(values, _amounts([self], values, xp), xp)[0]

    def with_efficiency(self, values: Mapping[str, Value], amounts: Value, xp: ArrayLibrary) -> tuple[Value, Value]:
        """The weights, and the efficiency over the one at which the yield is given. See `_amounts`."""
        weights = nominal = self.nominal(values, xp)
        if self.nuisances:
            powers = [power for key in self.nuisances for power in (values[key], values[key] * values[key])]
            weights = xp.concatenate([nominal, *(power * nominal for power in powers)])
        factor = 1.0
        if self.deformation is not None:
            weights, factor = (
                self.deformation.weights(amounts, weights, nominal, xp),
                self.deformation.factor(amounts, xp),
            )
        rate = xp.tensordot(self.integrals, weights, 1)
        if self.reference_rates is None:
            return weights / rate, factor
        return weights / rate, factor * rate / xp.tensordot(self.reference_rates, nominal, 1)


def _amounts(components: Iterable[Component], values: Mapping[str, Value], xp: ArrayLibrary) -> Value:
    """`odd_and_even` of the nuisance parameters, which the components of a region share."""
    deformation = next(iter(components)).deformation
    return None if deformation is None else odd_and_even(deformation.keys, values, xp)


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

    Attributes
    ----------
    pruned
        The keys of the variations that were left out.
    doubts
        By component, independent changes of p_c for the noise that its variations add to the simulation's.
    """

    components: Mapping[str, Component]
    has_yields: bool
    pruned: tuple[str, ...] = ()
    doubts: Mapping[str, Series] = field(default_factory=dict)

    @property
    def is_deformed(self) -> bool:
        """Whether all components have the same terms."""
        return next(iter(self.components.values())).deformation is not None

    def parts(self, values: Mapping[str, Value], xp: ArrayLibrary) -> tuple[list[Value], dict[str, Value]]:
        """The weights of each p_c, and each n_c."""
        amounts, weights = given_amounts(list(self.components), self.has_yields, values), []
        shared = _amounts(self.components.values(), values, xp)
        for name, component in self.components.items():
            own, efficiency = component.with_efficiency(values, shared, xp)
            weights.append(own)
            amounts[name] = amounts[name] * efficiency
        return weights, amounts

    def __call__(self, values: Mapping[str, Value], xp: ArrayLibrary) -> Value:
        return self.with_total(values, xp)[0]

    def with_total(self, values: Mapping[str, Value], xp: ArrayLibrary) -> tuple[Value, Value]:
        """The weights, and Σ n_c."""
        weights, amounts = self.parts(values, xp)
        first, *others = amounts.values()
        if not others:
            return weights[0], first
        scaled = [amount * own for own, amount in zip(weights, amounts.values(), strict=True)]
        total = sum(scaled[1:], scaled[0]) if self.is_deformed else xp.concatenate(scaled)
        if not (self.has_yields or self.is_deformed):
            return total, 1.0
        return total / (n_events := sum(others, first)), n_events

    def shares(self, values: Mapping[str, Value], xp: ArrayLibrary = np) -> dict[str, Value]:
        amounts = self.parts(values, xp)[1]
        return {name: amount / sum(amounts.values()) for name, amount in amounts.items()}

    def density(self) -> LinearDensity:
        stacks = [component.terms for component in self.components.values()]
        return LinearDensity(stacks[0] if self.is_deformed else Series.stack(stacks), self)

    def split(self, values: Mapping[str, float]) -> dict[str, FloatArray]:
        """Each component's part of the weights of `density`."""
        weights, shares = self.parts(values, np)[0], self.shares(values)
        if not self.is_deformed:
            weights = list(linalg.block_diag(*weights))
        return {name: share * own for (name, share), own in zip(shares.items(), weights, strict=True)}


@dataclass(frozen=True, eq=False)
class Yield:
    """The formula for the expected events of some components of a mixture with yields. It needs their inputs alone."""

    components: Mapping[str, Component]

    def __call__(self, values: Mapping[str, Value], xp: ArrayLibrary) -> Value:
        return sum(Mixture(self.components, True).parts(values, xp)[1].values())


@dataclass(frozen=True, eq=False)
class Portion:
    """The formula for one component's part of the input ``"total"``, in a mixture without yields."""

    mixture: Mixture
    name: str

    def __call__(self, values: Mapping[str, Value], xp: ArrayLibrary) -> Value:
        return values["total"] * self.mixture.shares(values, xp)[self.name]
