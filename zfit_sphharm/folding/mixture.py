"""The folded signal, the background and their variations as one linear density."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .._threads import one_thread
from .._typing import ArrayLibrary, FloatArray, Value
from ..harmonics.density import Formula, LinearDensity
from ..harmonics.series import Series
from .detector import Detector
from .matching import interpolation
from .names import SIGNAL_FRACTION


@dataclass(frozen=True)
class Shift:
    """The detector at +1 and at −1 of the nuisance parameter ``key``."""

    key: str
    up: Detector
    down: Detector


@dataclass(frozen=True, eq=False)
class Component:
    """Signal or background: its nominal terms, then for each nuisance parameter ν those that go with ν and with ν².

    As a formula it gives weights for which the terms integrate to one.
    """

    terms: Series
    integrals: FloatArray
    nominal: Formula
    nuisances: tuple[str, ...]

    def __call__(self, values: Mapping[str, Value], xp: ArrayLibrary) -> Value:
        weights = self.nominal(values, xp)
        if self.nuisances:
            powers = [power for key in self.nuisances for power in (values[key], values[key] * values[key])]
            weights = xp.concatenate([weights, *(power * weights for power in powers)])
        return weights / xp.tensordot(self.integrals, weights, 1)

    def shape(self, values: Mapping[str, float]) -> Series:
        """The nominal density at given parameter values, not normalised."""
        weights = self.nominal(values, np)
        return self.terms[: len(weights)].combine(weights)


@dataclass(frozen=True, eq=False)
class Mixture:
    """f_s × signal + (1 − f_s) × background, each normalised over one box."""

    signal: Component
    background: Component | None

    @classmethod
    @one_thread
    def fold(
        cls,
        true: LinearDensity,
        detector: Detector,
        shifts: Sequence[Shift],
        lower: FloatArray,
        upper: FloatArray,
        *,
        fraction: float | None = None,
        measured: bool = False,
    ) -> Mixture:
        """Fold a true density.

        ``fraction`` is the signal fraction if it is a constant, for which one background term is enough. With
        ``measured``, the terms hold the simulation's own moments and no fitted shape.
        """
        n_angles = len(lower)

        def component(terms_of: Callable[[Detector], Series], nominal: Formula, moving: list[Shift]) -> Component:
            parts = [centre := terms_of(detector)]
            for shift in moving:
                up, down = terms_of(shift.up), terms_of(shift.down)
                parts += [(up - down).scale(0.5), (up + down).scale(0.5) - centre]
            terms = Series.stack(parts)
            return Component(terms, terms.integrate(lower, upper), nominal, tuple(shift.key for shift in moving))

        signal = component(
            lambda d: (d.measured if measured else d.fold)(true.terms, n_angles),
            true.weights,
            [shift for shift in shifts if shift.up.background is detector.background],
        )
        if detector.background is None:
            return cls(signal, None)
        moving = [s for s in shifts if s.up.background is not detector.background or detector.response is not None]
        if measured or not detector.can_match(n_angles):
            return cls(signal, component(lambda d: d.background_term(n_angles, measured), _one, moving))
        if fraction is None:
            return cls(signal, component(lambda d: d.matched_backgrounds(n_angles), interpolation, moving))
        weights = interpolation({SIGNAL_FRACTION: fraction}, np)
        return cls(signal, component(lambda d: d.matched_backgrounds(n_angles).combine(weights), _one, moving))

    def density(self) -> LinearDensity:
        if self.background is None:
            return LinearDensity(self.signal.terms, self.signal)
        return LinearDensity(Series.stack([self.signal.terms, self.background.terms]), self)

    def __call__(self, values: Mapping[str, Value], xp: ArrayLibrary) -> Value:
        assert self.background is not None
        fraction = values[SIGNAL_FRACTION]
        return xp.concatenate([fraction * self.signal(values, xp), (1 - fraction) * self.background(values, xp)])


def _one(values: Mapping[str, Value], xp: ArrayLibrary) -> Value:
    return xp.stack([np.float64(1)])
