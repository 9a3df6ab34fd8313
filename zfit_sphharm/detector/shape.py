"""The inside of a `BackgroundModel`: what the layers above mix in."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._typing import FloatArray
from ..harmonics.products import mean_products
from ..harmonics.series import Series
from .model import independent_shifts
from .simulated import Simulated, is_same_sample

#: The moments of a sample, weighted by each event's share w/Σw (``spectrum``) and by its square (``variances``).
Moments = Mapping[str, Series]


@dataclass(frozen=True, eq=False)
class Shape:
    """A normalised density of the reconstructed angles.

    Attributes
    ----------
    series, covariance
        The density, and the covariance of its coefficients if that is known.
    events
        The moments of the fitted events in one angle, in two and so on. It is empty for known coefficients.
    is_tested_on_itself
        As in `Simulated`.
    """

    series: Series
    covariance: FloatArray | None = None
    events: Sequence[Moments] = ()
    is_tested_on_itself: bool = False

    @property
    def has_events(self) -> bool:
        return bool(self.events)

    def observed(self, n_angles: int) -> Series:
        """The density in the observed angles."""
        if n_angles > self.series.n_angles:
            raise ValueError(
                f"The background must describe all {n_angles} observed angles, got one of {self.series.n_angles}. "
                "Fit it with all of them, or observe fewer."
            )
        return self.series.marginal(n_angles)

    def measured(self, n_angles: int) -> Series:
        """The best estimate of the low moments: those of the events, if there were any."""
        shape = self.observed(n_angles)
        return self.events[n_angles - 1]["spectrum"] if self.events else shape

    def simulated(self, n_angles: int) -> Simulated:
        variance = float(self.events[0]["variances"].integrate()) if self.events else 0.0
        return Simulated(
            self.observed(n_angles), np.ones(1), self.measured(n_angles), variance, self.is_tested_on_itself
        )

    def tested_on(self, events: tuple[FloatArray, FloatArray] | None) -> Shape:
        """The shape for a closure test on these angles and weights, or with None on events that follow it exactly.

        Its own events have their leverage in them, so for those a calibration must not take it out.
        """
        if events is None:
            return Shape(self.series)
        return replace(self, is_tested_on_itself=is_same_sample(self.measured(events[0].shape[1]), *events))

    def covariance_of(self, functions: Series) -> FloatArray:
        """The covariance of ∫ f β for a stack of functions f. The sum of the events' weights fluctuates too."""
        if self.events:
            return mean_products(functions, self.events[functions.n_angles - 1]["variances"])
        if self.covariance is None:
            return np.zeros((len(functions), len(functions)))
        shifts = Series(self.series.basis, independent_shifts(self.covariance)).marginal(functions.n_angles)
        changes = functions.coeffs @ shifts.embed(functions.basis).coeffs.T
        return changes @ changes.T
