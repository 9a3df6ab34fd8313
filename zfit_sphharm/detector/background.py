"""The angular shape of the background."""

from __future__ import annotations

from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from .._checks import ANGLE_COUNTS, as_angles, as_weights
from .._threads import one_thread
from .._typing import Angles, ByLabel, FloatArray, Weights
from ..harmonics import coefficients
from ..harmonics.basis import harmonic_basis
from ..harmonics.sampling import warn_if_negative
from ..harmonics.series import Series
from ..positive.order import fit_best_order
from ..positive.sample import Sample, observed_columns, spectrum_basis
from ..positive.solver import fit_density
from .model import SeriesModel, check_real_covariance
from .shape import Shape

_LADDERS = {1: (0, 1, 2, 3, 4, 6, 8, 12), 2: (0, 1, 2, 3, 4, 5, 6, 8), 3: (0, 1, 2, 3, 4), 4: (0, 1, 2)}


class BackgroundModel(SeriesModel):
    """A normalised density β = Σ b Y of one to four reconstructed angles.

    Parameters
    ----------
    coeffs
        The coefficients b, keyed by l, (l, m), (k, l, m) or (k, n, l, m). The constant term may be left out; if it is
        given, the series is scaled to integrate to one.
    harmonics
        ``"real"`` or ``"complex"``. By default complex if any coefficient is.
    covariance
        The covariance of real coefficients, in the order of ``coeffs``.

    Examples
    --------
    >>> background = BackgroundModel({(1, 0): 0.05})
    >>> background([0.0, 1.0]).round(4)
    array([0.0796])
    """

    _FIELDS = (*SeriesModel._FIELDS, "spectrum", "variances", "leverage", "marginals")  # noqa: SLF001 (base class)
    #: The `Moments` of the fitted events.
    _spectrum: Series | None = None
    _variances: Series | None = None
    #: The same in each number of angles below `n_angles`. Truncated moments in more angles do not give them exactly.
    _marginals: list[dict[str, Series]] | None = None
    #: Not used, but kept for the files that have it.
    _leverage: Series | None = None

    def __init__(
        self, coeffs: ByLabel[complex], *, harmonics: str | None = None, covariance: ArrayLike | None = None
    ) -> None:
        series = coefficients.from_mapping(coeffs, harmonics)
        if series.basis.labels[0] not in map(coefficients.as_label, coeffs):
            series.coeffs[0] = series.basis.volume**-0.5
        if not series.coeffs[0] > 0:
            raise ValueError(f"The background's constant coefficient must be positive, got {series.coeffs[0]}.")
        check_real_covariance(coeffs, harmonics, covariance)
        self._set_known(series, covariance, coeffs, normalise=1 / series.integrate())
        warn_if_negative(self._series, "background")

    @classmethod
    @one_thread
    def fit(cls, angles: Angles, *, weights: Weights = None, l_max: int | None = None, progress: bool = False) -> Self:
        """Fit a squared series to events, by maximum likelihood.

        Parameters
        ----------
        angles
            Reconstructed angles of simulated or control events, shape (events, 1 to 4).
        weights
            Event weights, which may be negative.
        l_max
            The order of the series that is squared, so that `coeffs` reach twice that. By default it is chosen by
            Akaike's criterion, and `order` says how.
        progress
            Show a progress bar.
        """
        points = as_angles(angles, "the background's angles", n_angles=ANGLE_COUNTS)
        event_weights = as_weights(weights, len(points), source=angles)
        n_angles, share = points.shape[1], event_weights / event_weights.sum()
        sample = Sample.from_events(spectrum_basis(n_angles).axes, points, event_weights)
        solution, order = fit_best_order(
            lambda l: fit_density(harmonic_basis(n_angles, l), sample),
            l_max,
            _LADDERS[n_angles],
            "background",
            progress,
        )

        def seen_in(n: int) -> dict[str, Series]:
            basis = spectrum_basis(n)
            moments = Series(basis, basis.moments(observed_columns(points, n), np.stack([share, share**2])))
            return {"spectrum": moments[0], "variances": moments[1]}

        return cls._from_solution(
            solution, order, **seen_in(n_angles), marginals=list(map(seen_in, range(1, n_angles)))
        )

    def __call__(self, angles: Angles) -> FloatArray:
        """The density at angles of shape (events, n_angles)."""
        return self._series(as_angles(angles, n_angles=(self.n_angles,)))

    @cached_property
    def _shape(self) -> Shape:
        if self._spectrum is None or self._variances is None:
            return Shape(self._series, self._covariance)
        whole = {"spectrum": self._spectrum, "variances": self._variances}
        fewer = self._marginals or [{key: whole[key].marginal(n) for key in whole} for n in range(1, self.n_angles)]
        return Shape(self._series, self._covariance, [*fewer, whole])
