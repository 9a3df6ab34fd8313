"""From true terms to reconstructed ones: the detector acts once, on the terms, and never inside a fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from .._typing import Box
from ..detector.interface import Stage
from ..detector.shape import Shape
from ..detector.transfer import Transfer
from ..harmonics.series import Series
from .calibration import Calibrated, calibrate
from .names import SIGNAL


@dataclass(frozen=True, eq=False)
class Folding:
    """The models of one region: what becomes of the signal, and each background by name."""

    efficiency: Stage | None = None
    resolution: Stage | None = None
    response: Transfer | None = None
    backgrounds: Mapping[str, Shape] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.response is not None and self.stages:
            raise ValueError("A response already holds efficiency and resolution: give it alone, or give those two.")

    @property
    def stages(self) -> list[Stage]:
        return [stage for stage in (self.efficiency, self.resolution) if stage is not None]

    @property
    def n_true(self) -> int:
        """How many true angles the signal's models depend on."""
        return max(
            [1 if self.response is None else self.response.reference.n_angles, *(s.n_angles for s in self.stages)]
        )

    def with_stage(self, old: Stage, new: Stage) -> Folding:
        return replace(self, efficiency=new) if old == self.efficiency else replace(self, resolution=new)

    def has_events(self, name: str) -> bool:
        """Whether a component's reconstructed shape is a truncated fit to events."""
        if name == SIGNAL:
            return self.response is not None and self.response.has_events
        return self.backgrounds[name].has_events

    @property
    def has_noise(self) -> bool:
        """Whether any model has an uncertainty."""
        shapes = self.backgrounds.values()
        is_fitted = self.has_events(SIGNAL) or any(shape.has_events or shape.covariance is not None for shape in shapes)
        return is_fitted or any(stage.fluctuated(1.0) for stage in self.stages)

    def fold(self, terms: Series, n_angles: int, measured: bool = False) -> Series:
        """The reconstructed signal terms in the observed angles, each scaled by its efficiency.

        With ``measured``, a response gives the simulation's own moments, which hold no model of their shape.
        """
        if self.response is not None:
            functions = self.response.view(n_angles).moments if measured else self.response.terms(n_angles)
            return functions.combine(self.response.in_true_basis(terms))
        terms = terms.flat_in_phi() if terms.n_angles == 3 < self.n_true else terms
        if n_angles > terms.n_angles:
            raise ValueError(f"obs must have at most the PDF's {terms.n_angles} angle(s), got {n_angles}.")
        if self.efficiency is not None:
            terms = self.efficiency.apply(terms)
        terms = terms.marginal(min(max(n_angles, 2), terms.n_angles))
        if self.resolution is not None:
            terms = self.resolution.apply(terms)
        return terms.marginal(n_angles)

    def terms_of(self, name: str, true: Series, n_angles: int, measured: bool = False) -> Series:
        """One component's stack of terms, as its own model has them."""
        if name == SIGNAL:
            return self.fold(true, n_angles, measured)
        shape = self.backgrounds[name]
        return (shape.measured(n_angles) if measured else shape.observed(n_angles))[None]

    def needs_calibration(self, names: list[str]) -> bool:
        """Whether these components are a mixture of truncated fits. A signal counts only through a response."""
        return len(names) > 1 and (self.has_events(SIGNAL) if SIGNAL in names else any(map(self.has_events, names)))

    def calibrated(self, expected: Mapping[str, float], box: Box) -> dict[str, Calibrated]:
        """The terms of the components in ``expected``, calibrated together for those yields within a box.

        The signal has one for each true function of the response.
        """
        n_angles, response = len(box[0]), self.response
        components = [
            response.simulated(n_angles)
            if name == SIGNAL and response is not None
            else self.backgrounds[name].simulated(n_angles)
            for name in expected
        ]
        inside = [component.shape.integrate(*box) for component in components]
        terms = dict(zip(expected, calibrate(components, np.divide(list(expected.values()), inside)), strict=True))
        if SIGNAL in terms and response is not None:
            terms[SIGNAL] = terms[SIGNAL]._replace(terms=terms[SIGNAL].terms.scale(response.efficiency()))
        return terms
