"""A loss at one moment, which no later change of its zfit objects reaches."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .._typing import FloatArray, Value
from ..likelihood import jet
from ..likelihood.channel import channels_of
from ..likelihood.problem import Problem
from ..pdf.aliases import ParameterOrName, ParameterValues, Real
from ..pdf.parameters import as_real
from .translator import Constraint, Translator


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A loss as it is now: its problem, the values of all its parameters, and the positions of the floating ones."""

    problem: Problem
    values: FloatArray
    free: list[int]
    translator: Translator
    #: Those among the problem's parts, one by one.
    constraints: Sequence[Constraint] = ()
    #: Whether the problem has the simulation's size in it, and is corrected for weights.
    is_complete: bool = False

    def position(self, parameter: ParameterOrName) -> int:
        """The position of an independent parameter, given as itself or by name."""
        names = self.problem.variables.names
        name = parameter if isinstance(parameter, str) else getattr(parameter, "name", parameter)
        if name not in names:
            raise ValueError(f"The parameter must be one of the loss's independent ones, {list(names)}, got {name!r}.")
        return names.index(name)

    def floating(self, parameters: Iterable[ParameterOrName]) -> list[int]:
        """The positions of some parameters, which must float and differ."""
        positions = [self.position(parameter) for parameter in parameters]
        if not set(positions) <= set(self.free) or len(set(positions)) < len(positions):
            names = [self.problem.variables.names[position] for position in positions]
            raise ValueError(f"The parameters must be floating and different from each other, got {names}.")
        return positions

    @property
    def has_real_weights(self) -> bool:
        return any(channel.is_weighted for channel in channels_of(self.problem))

    @property
    def is_in_numpy(self) -> bool:
        """Whether no floating parameter goes through TensorFlow, which takes one set of values at a time."""
        return not any(position in self.free for function in self.translator.traced for position in function.positions)

    def evaluate(self, quantities: Iterable[Real], varied: Sequence[int]) -> list[Value]:
        """Composed parameters at these values, with their derivatives. Parameters outside the loss are constants."""
        translator = Translator()
        for parameter in self.translator.parameters:
            translator.position(parameter)
        functions = [translator.source(as_real(quantity, "A derived quantity")) for quantity in quantities]
        values = np.append(self.values, translator.values()[len(self.values) :])
        return [function(jet.seed(values, varied)) for function in functions]

    def at(self, values: ParameterValues) -> FloatArray:
        """The present values with some replaced, by a mapping or by those of a fit result."""
        result, variables = self.values.copy(), self.problem.variables
        for parameter, value in getattr(values, "params", values or {}).items():
            i = self.position(parameter)
            result[i] = value["value"] if isinstance(value, Mapping) else value
            if not (variables.periodic[i] or variables.lower[i] <= result[i] <= variables.upper[i]):
                raise ValueError(
                    f"{variables.names[i]} must be within its limits [{variables.lower[i]:g}, {variables.upper[i]:g}], "
                    f"got {result[i]:g}."
                )
        return result
