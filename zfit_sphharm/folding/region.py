"""One region of an analysis: its true density, its models and its expectation, and the terms that follow from them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._threads import one_thread
from .._typing import Box, FloatArray
from ..harmonics.density import LinearDensity
from ..harmonics.series import Series
from .calibration import Calibrated
from .contrast import Expectation
from .effects import Effect
from .folding import Folding
from .mixture import given_amounts
from .names import SIGNAL, SIGNAL_FRACTION, yield_key
from .span import Span

#: What calibrates a region. An analysis puts a function here that remembers, or that asks a worker.
CALIBRATE: ContextVar[Callable[[Folding, Mapping[str, float], Box], dict[str, Calibrated]]] = ContextVar(
    "calibrate", default=Folding.calibrated
)


@dataclass(frozen=True)
class Shift:
    """The models at +1 and at −1 of the nuisance parameter ``key``, which differ in one component."""

    key: str
    component: str
    up: Folding
    down: Folding


@dataclass(frozen=True, eq=False)
class Region:
    """All that a folded PDF is made of.

    Attributes
    ----------
    shifts
        The variations that are given as models.
    names
        The components. If there is a signal, it is the first.
    point
        The inputs for which the components are calibrated. Without a response, the signal's yield is given there too.
    absent
        The components whose amount is the number zero. They take no part in the calibration.
    predicted
        The components whose yields are proportional to their simulation's sum of weights.
    effects
        The other variations, by their keys and then by component.
    carries_noise
        Whether some of those stand for the simulation's size, so that it must not be counted again.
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
    effects: Mapping[str, Mapping[str, Effect]] = field(default_factory=dict)
    carries_noise: bool = False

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
    def keys(self) -> list[str]:
        """Those of all nuisance parameters."""
        return [*(shift.key for shift in self.shifts), *self.effects]

    @property
    def is_calibrated(self) -> bool:
        return self.folding.needs_calibration(self.present)

    def size(self) -> float | None:
        """The sum of the yields at `point`, if there are any."""
        return sum(max(self.point[yield_key(name)], 0.0) for name in self.names) if self.has_yields else None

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
        return replace(self, folding=tested)

    def reference(self) -> Series:
        """The normalised true density at which the signal's yield is given."""
        if self.folding.response is not None and self.folding.response.generator is not None:
            return self.folding.response.generator.embed(self.folding.response.reference.basis)
        series = self.true.series(self.point)
        return series.scale(1 / series.integrate())

    def true_functions(self) -> Series:
        """The true basis that the signal's models cover, as a stack."""
        basis = self.true.terms.basis if self.folding.response is None else self.folding.response.reference.basis
        return Series(basis, np.eye(basis.size))

    def in_true_functions(self, true: Series) -> FloatArray:
        response = self.folding.response
        return true.embed(self.true.terms.basis).coeffs if response is None else response.in_true_basis(true)

    @cached_property
    @one_thread
    def calibration(self) -> dict[str, Calibrated]:
        """That of each component that is present; nothing if the region needs none."""
        return CALIBRATE.get()(self.folding, self.shares(), self.box) if self.is_calibrated else {}

    def terms_of(self, name: str, true: Series | None = None, measured: bool = False) -> Series:
        """A component's terms. The signal's go with ``true``, by default the terms of the true density.

        With ``measured`` they hold the simulation's own moments, which need no calibration.
        """
        true = self.true.terms if true is None else true
        if measured or name not in self.calibration:
            return self.folding.terms_of(name, true, self.n_angles, measured)
        terms = self.calibration[name].terms
        return terms.combine(self.in_true_functions(true)) if name == SIGNAL else terms

    @cached_property
    @one_thread
    def span(self) -> Span:
        """The scores of the components that are present, at the signal's reference."""
        references: dict[str, FloatArray] = {name: np.ones(1) for name in self.present}
        order = 0
        if SIGNAL in references:
            true, reference = self.true.terms, self.reference()
            references[SIGNAL] = np.linalg.lstsq(self.in_true_functions(true).T, self.in_true_functions(reference))[
                0
            ].astype(float)
            response = self.folding.response
            order = max((true if response is None else response.view(self.n_angles).ratios).basis.polar_degrees)
        return Span({name: self.terms_of(name) for name in self.present}, references, self.shares(), self.box, order)

    @cached_property
    @one_thread
    def expectations(self) -> dict[str, Expectation]:
        span, found = self.span, {}
        for name in self.present:
            reference, norms, leverage = np.ones(1), np.ones(1), np.zeros(len(span.scores))
            if name == SIGNAL:
                reference, norms = self.in_true_functions(self.reference()), self.true_functions().integrate()
            if name in self.calibration:
                leverage = span.values @ (self.calibration[name].leverage(span.nodes) * span.node_weights)
                leverage -= (span.integrals @ leverage) * span.means[name]  # it does not change the rate
            found[name] = Expectation(reference, norms, span.means[name], leverage)
        return found
