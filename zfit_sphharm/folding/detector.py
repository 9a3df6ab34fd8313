"""The public models that a PDF is folded with, checked and sorted by their roles."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._typing import Fields
from ..detector.background import BackgroundModel
from ..detector.efficiency import EfficiencyModel
from ..detector.interface import Stage, shape_of, transfer_of
from ..detector.migration import MigrationModel
from ..detector.model import DetectorModel
from ..detector.resolution import ResolutionExpansion
from ..detector.response import DetectorResponse
from .folding import Folding
from .names import BACKGROUND, SIGNAL

_SLOTS: dict[str, tuple[type, ...]] = {
    "efficiency": (EfficiencyModel,),
    "resolution": (ResolutionExpansion, MigrationModel),
    "response": (DetectorResponse,),
    "background": (BackgroundModel,),
}


@dataclass(frozen=True)
class Detector:
    """The arguments of these names of a folded PDF. ``background`` is one model, or several by name."""

    efficiency: EfficiencyModel | None = None
    resolution: ResolutionExpansion | MigrationModel | None = None
    response: DetectorResponse | None = None
    background: BackgroundModel | Mapping[str, BackgroundModel] | None = None

    def __post_init__(self) -> None:
        if self.response is not None and (self.efficiency is not None or self.resolution is not None):
            raise ValueError("A response already holds efficiency and resolution: give it alone, or give those two.")
        if SIGNAL in self.backgrounds:
            raise ValueError(f"A background cannot be named {SIGNAL!r}, which is the name of the folded PDF's own.")

    @classmethod
    def from_arguments(cls, **given: object) -> Detector:
        """Accept each model, or the coefficients that its constructor takes."""
        return cls(**{slot: _as_models(slot, value) for slot, value in given.items() if value is not None})

    def models(self) -> Fields:
        return {slot: getattr(self, slot) for slot in _SLOTS if getattr(self, slot) is not None}

    @property
    def backgrounds(self) -> Mapping[str, BackgroundModel]:
        if isinstance(self.background, BackgroundModel):
            return {BACKGROUND: self.background}
        return self.background or {}

    def component_of(self, model: DetectorModel, component: str | None) -> str:
        """The component that a varied model belongs to. ``component`` says which background."""
        slot = slot_of(model)
        if slot not in self.models():
            raise ValueError(f"A variation of the {slot} needs a nominal {slot}, got none.")
        names = list(self.backgrounds) if isinstance(model, BackgroundModel) else [SIGNAL]
        if component not in names and (component is not None or len(names) > 1):
            raise ValueError(f"The component of a variation of a {slot} must be one of {names}, got {component!r}.")
        return component or names[0]

    def with_model(self, model: DetectorModel, component: str) -> Detector:
        """A copy with a component's model of the same kind replaced."""
        is_background = isinstance(model, BackgroundModel)
        changes: Fields = {slot_of(model): {**self.backgrounds, component: model} if is_background else model}
        return replace(self, **changes)

    def folding(self) -> Folding:
        return Folding(
            None if self.efficiency is None else Stage(self.efficiency),
            None if self.resolution is None else Stage(self.resolution),
            None if self.response is None else transfer_of(self.response),
            {name: shape_of(model) for name, model in self.backgrounds.items()},
        )


def slot_of(model: object) -> str:
    for slot, kinds in _SLOTS.items():
        if isinstance(model, kinds):
            return slot
    raise TypeError(f"Expected a response, background, efficiency or resolution model, got {type(model).__name__}.")


def _as_models(slot: str, value: object) -> Any:
    if slot == "background" and isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return {name: _as_model(slot, model, f"background[{name!r}]") for name, model in value.items()} or None
    return _as_model(slot, value, slot)


def _as_model(slot: str, value: object, name: str) -> Any:
    if isinstance(value, _SLOTS[slot]):
        return value
    if isinstance(value, DetectorModel | str) or not (isinstance(value, Mapping) or slot == "resolution"):
        names = " or ".join(kind.__name__ for kind in _SLOTS[slot])
        raise TypeError(f"{name} must be a {names} or its coefficients, got {type(value).__name__}.")
    if slot == "resolution" and isinstance(value, Mapping) and any(np.shape(key) == (4,) for key in value):
        return MigrationModel(value)
    return _SLOTS[slot][0](value)
