"""An angular resolution that is the same in every direction."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .._checks import as_angles, as_weights
from .._threads import one_thread
from .._typing import Angles, ByLabel, FloatArray, Weights
from .._warnings import ReliabilityWarning
from ..harmonics import coefficients
from ..harmonics.basis import MAX_DEGREE, Basis, make_basis
from ..harmonics.products import smear
from ..harmonics.series import Series
from ..positive.order import OrderChoice, check_order, fit_best_order
from ..positive.sample import Sample
from ..positive.solver import Solution, fit_density
from .model import SeriesModel

_LADDER = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 60)


class ResolutionExpansion(SeriesModel):
    """The density R = Σ r_l P_l(cos Θ) of the angle Θ between the true and the reconstructed lepton direction.

    Folding scales degree l by 2 r_l / (2l + 1), so degrees beyond the last coefficient vanish. cos θ is not smeared.

    Parameters
    ----------
    coeffs
        r_0, r_1, … as a sequence or keyed by l. They are scaled so that ∫ R d(cos Θ) = 1, which is r_0 = ½.
    covariance
        Their covariance.

    Examples
    --------
    >>> ResolutionExpansion.from_width(0.3).attenuation[:3].round(3)
    array([1.   , 0.91 , 0.754])
    """

    def __init__(self, coeffs: ByLabel[float] | ArrayLike, *, covariance: ArrayLike | None = None) -> None:
        if not isinstance(coeffs, Mapping):
            if np.ndim(coeffs) != 1:
                raise ValueError(
                    f"The resolution must be a sequence of Legendre coefficients, got {coeffs!r}. "
                    "For a width, use ResolutionExpansion.from_width."
                )
            coeffs = dict(enumerate(np.asarray(coeffs).tolist()))
        series = coefficients.from_mapping(coeffs, "real", n_angles=1)
        if not series.coeffs[0] > 0:
            raise ValueError(f"The resolution's coefficient r_0 must be given and positive, got {series.coeffs[0]}.")
        self._set_known(series, covariance, coeffs, normalise=0.5 / series.coeffs[0])
        if (largest := abs(self.attenuation).max()) > 1 + 1e-9:
            message = f"No positive kernel has these coefficients: 2 r_l / (2l + 1) reaches {largest:.3g}, above 1."
            warnings.warn(message, ReliabilityWarning, stacklevel=2)

    def _units(self, basis: Basis) -> FloatArray:
        return np.sqrt(np.arange(basis.size) + 0.5)

    @classmethod
    def from_width(cls, width: float, *, l_max: int = MAX_DEGREE) -> Self:
        """The von Mises-Fisher kernel R ∝ exp(cos Θ / width²), up to degree ``l_max``.

        For a small width it is a Gaussian of that standard deviation, in radians, along each of two directions.
        """
        if not 0 <= width < np.inf:
            raise ValueError(f"width must be a finite angle in radians, not negative, got {width}.")
        l = np.arange(make_basis("legendre", check_order(l_max)).size)
        if width < 1e-4:  # the Bessel functions fail here, and their limit is exact to rounding
            factors = np.exp(-0.5 * l * (l + 1) * width**2)
        else:
            factors = special.ive(l + 0.5, width**-2) / special.ive(0.5, width**-2)
        return cls((l + 0.5) * factors)

    @classmethod
    @one_thread
    def fit(
        cls, true: Angles, reco: Angles, *, weights: Weights = None, l_max: int | None = None, progress: bool = False
    ) -> Self:
        """Fit a squared Legendre series to the deviations, by maximum likelihood.

        Parameters
        ----------
        true, reco
            True and reconstructed angles of the same passing events, shape (events, 2 or 3). Only θ* and φ* are used.
        weights
            Event weights, which may be negative.
        l_max
            The order of the series that is squared, so that `coeffs` reach twice that. By default it is chosen by
            Akaike's criterion, and `order` says how.
        progress
            Show a progress bar.
        """
        pairs, event_weights = direction_pairs(true, reco, weights)
        return cls._from_solution(*fit_deviations(pairs, event_weights, l_max, progress))

    @property
    def attenuation(self) -> FloatArray:
        """The factors 2 r_l / (2l + 1) = ⟨P_l(cos Θ)⟩ by which folding scales each degree."""
        return self._series.coeffs / self._units(self._series.basis)

    def __call__(self, cos_deviation: ArrayLike) -> FloatArray:
        """The density per d(cos Θ)."""
        return self._series(as_angles(np.reshape(cos_deviation, (-1, 1)), "cos_deviation", n_angles=(1,)))

    def _apply(self, terms: Series) -> Series:
        return smear(terms, self._series.coeffs * self._units(self._series.basis))


def direction_pairs(true: Angles, reco: Angles, weights: Weights) -> tuple[FloatArray, FloatArray]:
    """True and reconstructed (cos θ*, φ*) side by side, shape (events, 4), and the checked weights."""
    before, after = as_angles(true, "true")[:, -2:], as_angles(reco, "reco")[:, -2:]
    if len(before) != len(after):
        raise ValueError(
            f"true and reco must hold the same events, got {len(before)} and {len(after)}. "
            "Pass true[passed] if reco holds only the passing events."
        )
    source = true if getattr(reco, "weights", None) is None else reco
    return np.hstack([before, after]), as_weights(weights, len(after), source=source)


def cos_deviations(pairs: FloatArray) -> FloatArray:
    """The cosine of the angle between the two directions of each pair, shape (events, 1)."""
    cos_u, phi_u, cos_v, phi_v = pairs.T
    cosine = cos_u * cos_v + np.sqrt((1 - cos_u**2) * (1 - cos_v**2)) * np.cos(phi_u - phi_v)
    return np.clip(cosine, -1, 1)[:, None]


def fit_deviations(
    pairs: FloatArray, weights: FloatArray, l_max: int | None, progress: bool
) -> tuple[Solution, OrderChoice]:
    """The squared series of the deviations.

    One that is a little too wide for the peak costs hardly any likelihood, but its far tail biases the low degrees,
    which are all that folding uses. So an order counts only if it has the events' ⟨P_2⟩ to within their error.
    """
    deviations, shares = cos_deviations(pairs), weights / weights.sum()
    sample = Sample.from_events("c", deviations, weights)
    values = special.eval_legendre(2, deviations[:, 0])
    measured = shares @ values
    error = float(np.linalg.norm(shares * (values - measured)))

    def attenuation(solution: Solution) -> float:
        return float(solution.series.coeffs[2] / np.sqrt(2.5))

    solution, order = fit_best_order(
        lambda l: fit_density(make_basis("legendre", l), sample.coarse),
        l_max,
        _LADDER,
        "resolution",
        progress,
        ("lowest AIC with the events' mean of P_2", lambda tried: abs(attenuation(tried) - measured) <= error),
    )
    if l_max is None and abs(attenuation(solution) - measured) > max(1e-3, 4 * error):
        warnings.warn(
            f"The deviations are too narrow for a series of order {order.l_max}: it scales degree 2 by "
            f"{attenuation(solution):.4f}, and the events by {measured:.4f}. Use ResolutionExpansion.from_width, or a "
            "DetectorResponse.",
            ReliabilityWarning,
            stacklevel=3,
        )
    log_likelihood = float(sample.weights @ np.log(solution.series(sample.angles)))
    return replace(solution, log_likelihood=log_likelihood), order
