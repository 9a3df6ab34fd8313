"""The formulae of composed parameters. They go to workers with the toys, so this module must not need TensorFlow."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from .._typing import ArrayLibrary, Value
from ..folding.names import SIGNAL_FRACTION
from .starts import N_EVENTS


@dataclass(frozen=True)
class Share:
    """The yield n_events × (offset + slope × signal_fraction)."""

    offset: float
    slope: float

    def __call__(self, values: Mapping[str, Value], xp: ArrayLibrary) -> Value:
        return values[N_EVENTS] * (self.offset + self.slope * values.get(SIGNAL_FRACTION, 1.0))
