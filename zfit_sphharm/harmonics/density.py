"""The one object behind every PDF: fixed terms, and weights that follow the parameters."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from .._typing import ArrayLibrary, BoolArray, FloatArray, Value
from .series import Series

#: A function of real parameters by name, written for any array library. It must be picklable.
Formula: TypeAlias = Callable[[Mapping[str, Value], ArrayLibrary], Value]


@dataclass(frozen=True, eq=False)
class LinearDensity:
    """The unnormalised density Σ_j w_j(parameters) T_j(angles).

    Attributes
    ----------
    terms
        The stack T_j.
    weights
        The formula for the vector w_j.
    """

    terms: Series
    weights: Formula

    def series(self, values: Mapping[str, float]) -> Series:
        """The density at given parameter values."""
        return self.terms.combine(self.weights(values, np))

    def used(self, constants: Mapping[str, float | None]) -> BoolArray:
        """False for a term whose weight the constants make zero, as f0_plus = 0 does. The other inputs are None."""
        arbitrary = zip(constants.items(), np.random.default_rng(0).uniform(0.2, 0.8, len(constants)), strict=True)
        with np.errstate(all="ignore"):
            return self.weights({key: other if own is None else own for (key, own), other in arbitrary}, np) != 0


@dataclass(frozen=True)
class Multiple:
    """A number times the one input."""

    factor: float

    def __call__(self, values: Mapping[str, Value], xp: ArrayLibrary) -> Value:
        return self.factor * values["parameter"]


@dataclass(frozen=True)
class Coefficients:
    """Weights that are the parameters themselves, after a leading one for the fixed term."""

    keys: tuple[str, ...]

    def __call__(self, values: Mapping[str, Value], xp: ArrayLibrary) -> Value:
        return xp.stack([np.float64(1), *(values[key] for key in self.keys)])


@dataclass(frozen=True, eq=False)
class LinearForm:
    """A quantity that is a fixed combination of the weights."""

    weights: Formula
    factors: FloatArray

    def __call__(self, values: Mapping[str, Value], xp: ArrayLibrary) -> Value:
        return xp.tensordot(self.factors, self.weights(values, xp), 1)
