"""One region of an analysis: its true density, its models and its expectation, and how they become a mixture."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._threads import one_thread
from .._typing import ArrayLibrary, Box, FloatArray, Value
from ..harmonics.density import LinearDensity
from ..harmonics.series import Series
from .folding import Folding
from .mixture import Component, Mixture, given_amounts
from .names import SIGNAL, SIGNAL_FRACTION, yield_key


@dataclass(frozen=True)
class Shift:
    """The models at +1 and at −1 of the nuisance parameter ``key``."""

    key: str
    up: Folding
    down: Folding


@dataclass(frozen=True, eq=False)
class Region:
    """All that a folded PDF is made of.

    Attributes
    ----------
    names
        The components. If there is a signal, it is the first.
    point
        The inputs for which the components are calibrated. Without a response, the signal's yield is given there too.
    absent
        The components whose amount is the number zero. They take no part in the calibration.
    predicted
        The components whose yields are proportional to their simulation's sum of weights.
    """

    true: LinearDensity
    folding: Folding
    shifts: Sequence[Shift]
    box: Box
    names: list[str]
    has_yields: bool
    point: Mapping[str, float]
    absent: frozenset[str] = frozenset()
    predicted: frozenset[str] = frozenset()

    def __post_init__(self) -> None:
        if self.has_yields:
            self.shares()  # refuses yields with nothing in them

    @property
    def n_angles(self) -> int:
        return len(self.box[0])

    @property
    def present(self) -> list[str]:
        return [name for name in self.names if name not in self.absent]

    @property
    def is_calibrated(self) -> bool:
        return self.folding.needs_calibration(self.present)

    def shares(self) -> dict[str, float]:
        """The shares at `point` of the components that are present."""
        amounts = given_amounts(self.names, self.has_yields, self.point)
        total = sum(max(amount, 0.0) for amount in amounts.values())
        if not total > 0:
            raise ValueError(f"The yields must start with a positive sum, got {amounts}.")
        return {name: max(amounts[name], 0.0) / total for name in self.present}

    def expecting(self, amounts: Mapping[str, float]) -> Region:
        """The same region, calibrated for these numbers of events."""
        if self.has_yields:
            return replace(self, point={**self.point, **{yield_key(name): n for name, n in amounts.items()}})
        return replace(self, point={**self.point, SIGNAL_FRACTION: amounts[SIGNAL] / sum(amounts.values())})

    def tested_on(
        self,
        signal: tuple[FloatArray, FloatArray, FloatArray] | None,
        backgrounds: Mapping[str, tuple[FloatArray, FloatArray]],
    ) -> Region:
        """The region for a closure test, in which these events stand for new ones. See `Transfer.tested_on`."""
        nominal, response = self.folding, self.folding.response
        tested = replace(
            nominal,
            response=response if response is None or signal is None else response.tested_on(*signal),
            backgrounds={name: shape.tested_on(backgrounds.get(name)) for name, shape in nominal.backgrounds.items()},
        )

        def varied(folding: Folding) -> Folding:
            """The models that a variation leaves alone are the tested ones there too."""
            own = {name: shape for name, shape in folding.backgrounds.items() if shape is not nominal.backgrounds[name]}
            same_response = folding.response is nominal.response
            return replace(
                folding,
                response=(tested if same_response else folding).response,
                backgrounds={**tested.backgrounds, **own},
            )

        return replace(self, folding=tested, shifts=[Shift(s.key, varied(s.up), varied(s.down)) for s in self.shifts])

    def reference(self) -> Series:
        """The normalised true density at which the signal's yield is given."""
        if self.folding.response is not None and self.folding.response.generator is not None:
            return self.folding.response.generator.embed(self.folding.response.reference.basis)
        series = self.true.series(self.point)
        return series.scale(1 / series.integrate())

    @one_thread
    def mixture(self, *, measured: bool = False) -> Mixture:
        """With ``measured``, the terms hold the simulation's own moments, which need no calibration."""
        is_calibrated = self.is_calibrated and not measured
        known: dict[Folding, dict[str, Series]] = {}

        def terms_of(folding: Folding, name: str, true: Series = self.true.terms) -> Series:
            if not (is_calibrated and name in self.present):
                return folding.terms_of(name, true, self.n_angles, measured)
            if folding not in known:
                known[folding] = folding.calibrated(self.shares(), self.box)
            if name != SIGNAL or folding.response is None:
                return known[folding][name]
            return known[folding][name].combine(folding.response.in_true_basis(true))

        components = {}
        for name in self.names:
            own = self.folding.model_of(name)
            moving = [s for s in self.shifts if is_calibrated or s.up.model_of(name) != own]
            ends = {s.key: (terms_of(s.up, name), terms_of(s.down, name)) for s in moving}
            terms = with_parabolas(terms_of(self.folding, name), list(ends.values()))
            weights = self.true.weights if name == SIGNAL else constant
            rates = None
            if name == SIGNAL and self.has_yields:
                efficiency = terms_of(self.folding, name, self.reference()[None]).integrate(*self.box)
                rates = efficiency * self.true.terms.integrate()
            components[name] = Component(terms, terms.integrate(*self.box), weights, tuple(ends), rates)
        return Mixture(components, self.has_yields)


def with_parabolas(centre: Series, ends: Sequence[tuple[Series, Series]]) -> Series:
    """The nominal terms, then those that go with ν and with ν² for each pair of terms at ν = +1 and at −1."""
    parts = [centre]
    for up, down in ends:
        parts += [(up - down).scale(0.5), (up + down).scale(0.5) - centre]
    return Series.stack(parts)


def constant(values: Mapping[str, Value], xp: ArrayLibrary) -> Value:
    """The weight of a single term."""
    return xp.stack([np.float64(1)])
