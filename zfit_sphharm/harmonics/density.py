"""The one object behind every PDF: fixed terms, and weights that follow the parameters."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from .._typing import ArrayLibrary, FloatArray, Value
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
