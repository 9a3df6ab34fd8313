"""The probability that an event passes the selection, as a function of its true angles."""

from __future__ import annotations

from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from .._checks import ANGLE_COUNTS, as_angles, as_flags, as_weights
from .._threads import one_thread
from .._typing import Angles, ByLabel, FloatArray, Weights
from ..harmonics import coefficients
from ..harmonics.basis import Basis, harmonic_basis, make_basis
from ..harmonics.products import multiply
from ..harmonics.sampling import warn_if_negative
from ..harmonics.series import Series
from ..positive.order import check_order, fit_best_order
from ..positive.sample import Sample
from ..positive.solver import Outcome, Solution, maximise
from ..positive.squares import squares_of
from .model import SeriesModel, check_real_covariance

_LADDERS = {1: (0, 1, 2, 3, 4, 6, 8, 12), 2: (0, 1, 2, 3, 4, 5, 6, 8), 3: (0, 1, 2, 3), 4: (0, 1, 2)}


class EfficiencyModel(SeriesModel):
    """An efficiency ε = Σ e_lm Y_lm(θ*, φ*), or Σ w_klm P_k(cos θ) Y_lm(θ*, φ*) in three angles.

    Only the three-angle form lets the two-angle efficiency follow the physics parameters. In four angles it is a series
    of Wigner functions.

    Parameters
    ----------
    coeffs
        The coefficients, keyed by l, (l, m), (k, l, m) or (k, n, l, m), the constant term included: a flat efficiency ε
        has e_00 = ε √(4π).
    harmonics
        ``"real"`` or ``"complex"``. By default complex if any coefficient is.
    covariance
        The covariance of real coefficients, in the order of ``coeffs``.
    """

    def __init__(
        self, coeffs: ByLabel[complex], *, harmonics: str | None = None, covariance: ArrayLike | None = None
    ) -> None:
        series = coefficients.from_mapping(coeffs, harmonics, family="tensor")
        if not series.coeffs[0] > 0:
            raise ValueError(
                f"The efficiency's constant coefficient {series.basis.labels[0]} must be given and positive, got "
                f"{series.coeffs[0]}. On the sphere it is the mean efficiency times sqrt(4 pi)."
            )
        check_real_covariance(coeffs, harmonics, covariance)
        self._set_known(series, covariance, coeffs)
        warn_if_negative(self._series, "efficiency")

    def _units(self, basis: Basis) -> FloatArray:
        return np.sqrt(basis.index[0, 0] + 0.5) if basis.family == "tensor" else super()._units(basis)

    @classmethod
    @one_thread
    def fit(
        cls,
        true: Angles,
        passed: ArrayLike,
        *,
        weights: Weights = None,
        l_max: int | None = None,
        k_max: int | None = None,
        progress: bool = False,
    ) -> Self:
        """Fit the pass/fail likelihood. Both ε and 1 − ε are sums of squares, so 0 ≤ ε ≤ 1 everywhere.

        Parameters
        ----------
        true
            True angles of all generated events, shape (events, 1 to 4).
        passed
            Which of them pass, shape (events,).
        weights
            Event weights, which may be negative.
        l_max
            The order of the series that is squared, so that `coeffs` reach twice that. By default it is chosen by
            Akaike's criterion, and `order` says how.
        k_max
            The same order for cos θ, with three or four angles. By default it equals ``l_max``.
        progress
            Show a progress bar.
        """
        points = as_angles(true, "true", n_angles=ANGLE_COUNTS)
        flags = as_flags(passed, len(points))
        event_weights = as_weights(weights, len(points), source=true)
        as_weights(event_weights[flags], flags.sum(), "the weights of the passing events")
        n_angles = points.shape[1]
        if k_max is not None and n_angles < 3:
            raise ValueError(f"k_max is the order in cos θ, so true must have three angles or four, got {n_angles}.")
        axes = harmonic_basis(n_angles, 0).axes
        outcomes = [
            Outcome(Sample.from_events(axes, points[flags], event_weights[flags])),
            Outcome(Sample.from_events(axes, points[~flags], event_weights[~flags]), sign=-1.0, offset=1.0),
        ]

        def fit(l: int) -> Solution:
            k = l if k_max is None else check_order(k_max, "k_max")
            squares = squares_of(make_basis("tensor", k, l) if n_angles == 3 else harmonic_basis(n_angles, l, k_max))
            basis = squares.basis
            return maximise(squares, outcomes, 0.5 * basis.integrals(basis.lower, basis.upper))

        return cls._from_solution(*fit_best_order(fit, l_max, _LADDERS[n_angles], "efficiency", progress))

    def __call__(self, true: Angles) -> FloatArray:
        """The efficiency at true angles of shape (events, n_angles)."""
        return self._series(as_angles(true, "true", n_angles=(self.n_angles,)))

    def _apply(self, terms: Series) -> Series:
        if self.n_angles > terms.n_angles:
            raise ValueError(
                f"The efficiency depends on {self.n_angles} angles, but the PDF describes {terms.n_angles}. "
                "Fit the efficiency with the PDF's angles."
            )
        return multiply(terms, self._series)
