"""From true terms to reconstructed ones: the detector acts once, on the terms, and never inside a fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..detector.background import BackgroundModel
from ..detector.efficiency import EfficiencyModel
from ..detector.migration import MigrationModel
from ..detector.model import DetectorModel
from ..detector.resolution import ResolutionExpansion
from ..detector.response import DetectorResponse
from ..detector.simulated import Simulated
from ..harmonics.series import Series
from .matching import FRACTIONS, match

_SLOTS: dict[str, tuple[type, ...]] = {
    "efficiency": (EfficiencyModel,),
    "resolution": (ResolutionExpansion, MigrationModel),
    "response": (DetectorResponse,),
    "background": (BackgroundModel,),
}


@dataclass(frozen=True)
class Detector:
    """The models that a PDF is folded with."""

    efficiency: EfficiencyModel | None = None
    resolution: ResolutionExpansion | MigrationModel | None = None
    response: DetectorResponse | None = None
    background: BackgroundModel | None = None

    def __post_init__(self) -> None:
        if self.response is not None and (self.efficiency is not None or self.resolution is not None):
            raise ValueError("A response already holds efficiency and resolution: give it alone, or give those two.")

    @classmethod
    def from_arguments(cls, **given: Any) -> Detector:
        """Accept each model, or the coefficients that its constructor takes."""
        return cls(**{slot: _as_model(slot, value) for slot, value in given.items() if value is not None})

    def models(self) -> dict[str, Any]:
        return {slot: getattr(self, slot) for slot in _SLOTS if getattr(self, slot) is not None}

    def with_model(self, model: DetectorModel) -> Detector:
        """A copy with the model of the same kind replaced."""
        slot = slot_of(model)
        if getattr(self, slot) is None:
            raise ValueError(f"A variation of the {slot} needs a nominal {slot}, got none.")
        changes: dict[str, Any] = {slot: model}
        return replace(self, **changes)

    def fold(self, terms: Series, n_angles: int) -> Series:
        """The reconstructed signal terms in the observed angles, each scaled by its efficiency."""
        if self.response is not None:
            return self.response._view(n_angles).terms.combine(self.response._in_true_basis(terms))
        if n_angles > terms.n_angles:
            raise ValueError(f"obs must have at most the PDF's {terms.n_angles} angle(s), got {n_angles}.")
        if self.efficiency is not None:
            terms = self.efficiency._apply(terms)
        terms = terms.marginal(min(max(n_angles, 2), terms.n_angles))
        if self.resolution is not None:
            terms = self.resolution._apply(terms)
        return terms.marginal(n_angles)

    def measured(self, terms: Series, n_angles: int) -> Series:
        """Like `fold`, but for a response the simulation's own moments, which hold no model of their shape."""
        if self.response is None:
            return self.fold(terms, n_angles)
        return self.response._view(n_angles).moments.combine(self.response._in_true_basis(terms))

    def background_term(self, n_angles: int, measured: bool = False) -> Series:
        """The normalised background in the observed angles: its fitted shape, or the moments of its events."""
        assert self.background is not None
        return self.background._measured(n_angles) if measured else self.background._observed(n_angles)

    def _simulated(self, n_angles: int) -> tuple[Simulated, Simulated] | None:
        if self.response is None or self.background is None:
            return None
        view, others = self.response._view(n_angles), self.background._simulated(n_angles)
        return None if view.spectrum is None or others is None else (Simulated(view.spectrum, view.leverage), others)

    def can_match(self, n_angles: int) -> bool:
        """Whether there are a response and a background that both come from events."""
        return self._simulated(n_angles) is not None

    def matched_backgrounds(self, n_angles: int) -> Series:
        """The background at each of `FRACTIONS`, matched to the response if it can be."""
        shape, samples = self.background_term(n_angles), self._simulated(n_angles)
        if self.response is None or samples is None:
            return Series.stack([shape] * len(FRACTIONS))
        return match(self.response._view(n_angles).terms, self.response._reference.coeffs, shape, *samples)


def slot_of(model: Any) -> str:
    for slot, kinds in _SLOTS.items():
        if isinstance(model, kinds):
            return slot
    raise TypeError(f"Expected a response, background, efficiency or resolution model, got {type(model).__name__}.")


def _as_model(slot: str, value: Any) -> Any:
    if isinstance(value, _SLOTS[slot]):
        return value
    if isinstance(value, DetectorModel | str) or not (isinstance(value, Mapping) or slot == "resolution"):
        names = " or ".join(kind.__name__ for kind in _SLOTS[slot])
        raise TypeError(f"{slot} must be a {names} or its coefficients, got {type(value).__name__}.")
    if slot == "resolution" and isinstance(value, Mapping) and any(np.shape(key) == (4,) for key in value):
        return MigrationModel(value)
    return _SLOTS[slot][0](value)
