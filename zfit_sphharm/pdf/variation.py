"""A systematic uncertainty of the detector or of the simulation as a nuisance parameter."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import zfit

from .._checks import nearest_names
from ..detector.model import DetectorModel
from ..events import Events
from ..folding.detector import slot_of
from ..folding.effects import Effect
from ..folding.variations import effect_of_events, warn_of_noise
from .aliases import ParameterOrName
from .linear import LinearPDF, form_of

if TYPE_CHECKING:
    from zfit.interface import ZfitParameter


class Variation:
    """A change of a folded PDF by one standard deviation up and down, and the nuisance parameter that goes with it.

    `from_events` is the form to use on simulation, and `of_yields` that for a normalisation. This constructor takes two
    versions of a detector model. If they and the nominal one were fitted to events, the variation is found from what
    they remember of those, and their noise is taken out. Otherwise the model follows a parabola through ``down`` at −1,
    the nominal one at 0 and ``up`` at +1. To correlate regions or components, give their variations one parameter.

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
        self.parameter, self.up, self.down, self.component = _as_nuisance(parameter), up, down, component

    @classmethod
    def from_events(
        cls,
        parameter: ParameterOrName,
        model: LinearPDF,
        nominal: Mapping[str, Events],
        up: Mapping[str, Events],
        down: Mapping[str, Events] | None = None,
        *,
        shape: bool = True,
    ) -> Variation:
        """The variation of one region's yields and shapes that its varied simulation shows. Nothing is fitted again.

        Events are paired by their ``keys``, or else by position if ``passed`` has one length. The variation keeps none.

        Parameters
        ----------
        parameter
            As for the constructor.
        model
            The region's `DetectorFoldedPDF`. Give the variation to a copy of it, as ``model.copy(variations=[...])``.
        nominal, up, down
            By the name of a component, its `Events` in this region, all normalised alike. The signal's need their
            truth. A component that is not in ``up`` or ``down`` does not vary there. Without ``down``, ``up`` is
            mirrored.
        shape
            False keeps the change of the yields alone.
        """
        region = form_of(model).region if isinstance(model, LinearPDF) else None
        if region is None:
            raise TypeError(f"model must be a DetectorFoldedPDF, got {type(model).__name__}.")
        sides = {"nominal": nominal, "up": up} | ({} if down is None else {"down": down})
        for side, samples in sides.items():
            if not (isinstance(samples, Mapping) and all(isinstance(events, Events) for events in samples.values())):
                raise TypeError(f"{side} must map the names of components to Events, such as {{'signal': events}}.")
            check_components(samples, region.names, side)
        varied = [name for name in region.present if name in up or name in (down or {})]
        if missing := [name for name in varied if name not in nominal]:
            raise ValueError(f"nominal must hold every component that varies, but lacks {missing}.")
        nuisance, effects, noises = _as_nuisance(parameter), {}, {}
        for name in varied:
            ends = [samples.get(name, nominal[name]) for samples in sides.values()]
            try:
                effects[name], noises[name] = effect_of_events(region, name, ends, shape)
            except ValueError as error:
                raise ValueError(f"{nuisance.name} of {name}: {error}.") from None
        warn_of_noise(nuisance.name, noises)
        return MeasuredVariation(nuisance, effects)

    @classmethod
    def of_yields(
        cls, parameter: ParameterOrName, up: Mapping[str, float], down: Mapping[str, float] | None = None
    ) -> Variation:
        """A variation of normalisations alone, such as ``up={"ttbar": 1.06}``.

        ``up`` and ``down`` are the factors on the components' events at ±1. Without ``down`` they are 1/``up``.
        """
        effects = {}
        for name in {**up, **(down or {})}:
            upper = up.get(name, 1.0)
            factors = [upper, 1 / upper if down is None and upper else (down or {}).get(name, 1.0)]
            if not all(0 < factor < np.inf for factor in factors):
                raise ValueError(f"The factors on {name} must be positive, such as 1.06 for 6 %, got {factors}.")
            effects[name] = Effect(np.array([[0.5, -0.5], [0.5, 0.5]]) @ np.log(factors))
        return MeasuredVariation(parameter, effects)

    def __repr__(self) -> str:
        return f"Variation({self.parameter.name!r} of the {self.component or slot_of(self.up)})"


class MeasuredVariation(Variation):
    """A variation that is given by its effect on each component. ``is_noise`` marks the simulation's size."""

    def __init__(self, parameter: ParameterOrName, effects: Mapping[str, Effect], is_noise: bool = False) -> None:
        self.parameter, self.effects, self.is_noise = _as_nuisance(parameter), dict(effects), is_noise

    def __repr__(self) -> str:
        return f"Variation({self.parameter.name!r} of {', '.join(self.effects) or 'nothing'})"


def check_components(given: Mapping[str, object], names: list[str], what: str) -> None:
    for name in given:
        if name not in names:
            nearest = "".join(f" Did you mean {match!r}?" for match in nearest_names(name, names))
            raise ValueError(f"The components of {what} must be among {names}, got {name!r}.{nearest}")


def _as_nuisance(parameter: ParameterOrName) -> ZfitParameter:
    if isinstance(parameter, str):
        return zfit.Parameter(parameter, 0.0, -5.0, 5.0, stepsize=0.1)
    if not isinstance(parameter, zfit.interface.ZfitParameter):
        raise TypeError(f"parameter must be a name or a zfit parameter, got {type(parameter).__name__}.")
    return parameter
