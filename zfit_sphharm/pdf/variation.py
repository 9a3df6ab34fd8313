"""A systematic uncertainty of the detector as a nuisance parameter."""

from __future__ import annotations

import zfit

from ..detector.model import DetectorModel
from ..folding.detector import slot_of
from .aliases import ParameterOrName


class Variation:
    """Two versions of a detector model, one standard deviation up and one down.

    The model follows a parabola in the nuisance parameter through ``down`` at −1, the nominal one at 0 and ``up`` at
    +1. To correlate two channels, or a response and a background, give their variations the same parameter.

    Parameters
    ----------
    parameter
        The name of a new nuisance parameter, or an existing zfit parameter.
    up, down
        Two responses, backgrounds, efficiencies or resolutions.
    component
        The name of the background that is varied, where there are several.

    Attributes
    ----------
    parameter
        The nuisance parameter.
    """

    def __init__(
        self, parameter: ParameterOrName, up: DetectorModel, down: DetectorModel, component: str | None = None
    ) -> None:
        if slot_of(up) != slot_of(down):
            raise TypeError(f"up and down must vary the same thing, got a {slot_of(up)} and a {slot_of(down)}.")
        if isinstance(parameter, str):
            parameter = zfit.Parameter(parameter, 0.0, -5.0, 5.0, stepsize=0.1)
        if not isinstance(parameter, zfit.interface.ZfitParameter):
            raise TypeError(f"parameter must be a name or a zfit parameter, got {type(parameter).__name__}.")
        self.parameter, self.up, self.down, self.component = parameter, up, down, component

    def __repr__(self) -> str:
        return f"Variation({self.parameter.name!r} of the {self.component or slot_of(self.up)})"
