"""From true terms to reconstructed ones: the detector acts once, on the terms, and never inside a fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..harmonics.basis import MAX_DEGREE, harmonic_basis
from ..harmonics.quadrature import exact_rule
from ..harmonics.series import Series
from .background import BackgroundModel
from .efficiency import EfficiencyModel
from .migration import MigrationModel
from .model import DetectorModel
from .resolution import ResolutionExpansion
from .response import DetectorResponse

_SLOTS: dict[str, tuple[type, ...]] = {
    "efficiency": (EfficiencyModel,),
    "resolution": (ResolutionExpansion, MigrationModel),
    "response": (DetectorResponse,),
    "background": (BackgroundModel,),
}
#: The signal fraction at which a background is matched to a response. The match hardly depends on it.
_MATCHING_FRACTION = 0.7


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
        """The normalised background in the observed angles, matched to the response if both come from events.

        With ``measured`` it holds the moments of its events instead.
        """
        assert self.background is not None
        if measured:
            return self.background._measured(n_angles)
        shape = self.background._observed(n_angles)
        if self.response is None or self.background._spectrum is None:
            return shape
        view = self.response._view(n_angles)
        if view.spectrum is None:
            return shape
        others = self.background._measured(n_angles).scale(1 - _MATCHING_FRACTION)
        events = view.spectrum.scale(_MATCHING_FRACTION) + others
        reference = self.response._reference.coeffs
        return _match(view.terms, reference / (reference @ view.terms.integrate()), shape, events)


def _match(signal: Series, reference: np.ndarray, background: Series, events: Series) -> Series:
    """The background plus the small admixture of signal terms with which a fit of the simulated mixture closes.

    With background, the carrier no longer cancels from the score, and the truncation of both fitted shapes would
    bias a fit by up to half a standard deviation of 20,000 events. So the mixture of the two samples is fitted with
    all terms free, and whatever the signal terms take beyond the reference is counted as background.
    """
    terms = Series.stack([signal, background])
    degree = min(max(terms.basis.degrees) + (6 if terms.n_angles == 3 else 30), MAX_DEGREE)
    nodes, node_weights = exact_rule(harmonic_basis(terms.n_angles, degree))
    values, observed = terms(nodes), events(nodes)
    weights = start = np.append(_MATCHING_FRACTION * reference, 1 - _MATCHING_FRACTION)
    positive = start @ values
    for _ in range(4):
        density = weights @ values
        scores = values * node_weights / np.maximum(density, 0.5 * positive)
        weights = weights + np.linalg.lstsq(scores @ values.T, scores @ (observed - density), rcond=1e-12)[0]
    matched = terms.combine(weights - np.append(start[:-1], 0))
    return matched.scale(1 / matched.integrate())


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
