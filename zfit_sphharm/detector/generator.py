"""The true angular density of a simulated sample, by which its events are reweighted."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy import linalg, optimize, stats

from .._checks import FOUR_ANGLES, warn
from .._plausible import doubt_angles
from .._typing import Fields, FloatArray, TrueDensity
from ..harmonics import coefficients
from ..harmonics.basis import Basis, harmonic_basis
from ..harmonics.series import Series
from ..harmonics.sums import chunks
from ..positive.sample import Sample
from ..positive.solver import event_gram
from ..top import rate
from ..top.couplings import fraction_weights

_UNLIKELY = 1e-5
_REMEMBERED = 2
_recent: dict[tuple[object, ...], Fields] = {}


@dataclass(frozen=True, eq=False)
class Generator:
    """A density, its value at each event, and for a fitted one the two matrices of its sandwich covariance."""

    series: Series
    at_events: FloatArray
    sensitivity: FloatArray | None = None
    spread: FloatArray | None = None

    def in_units_of(self, scale_factor: float) -> Generator:
        """The same fit with every weight times the mean scale factor, so that they compare with the passing events'."""
        if self.sensitivity is None or self.spread is None:
            return self
        return replace(self, sensitivity=self.sensitivity / scale_factor, spread=self.spread * scale_factor**2)


def true_density(description: TrueDensity, n_angles: int, name: str) -> Series:
    """A normalised density from the top decay's parameters by name, or from coefficients."""
    if not isinstance(description, Mapping):
        raise TypeError(f"{name} must be a mapping of parameters or coefficients, got {type(description).__name__}.")
    if not all(isinstance(key, str) for key in description):
        series = coefficients.from_mapping(description, n_angles=n_angles)
        series.coeffs[0] = series.coeffs[0] or series.basis.volume**-0.5
        if series.coeffs[0] < 0:
            raise ValueError(f"The constant coefficient of {name} must be positive, got {series.coeffs[0]}.")
        return series.scale(1 / series.integrate())
    values = rate.check_parameters(cast(Mapping[str, float], description), name)
    terms = rate.term_series(3 if "polarization" in values else 4)
    return terms.combine(fraction_weights(values, np)).in_angles(n_angles)


def decay_parameters(density: Series) -> dict[str, float] | None:
    """The parameters of top decay whose density is closest to this one, in the mean square; None for another decay.

    A phase or fraction that has next to no effect stays near zero, where the search starts.
    """
    if density.n_angles < 3:
        return None
    both = Series.stack([density, rate.term_series(density.n_angles)]).coeffs
    target, terms = both[0], both[1:]
    names = rate.PARAMETERS if density.n_angles == 3 else (*rate.PARAMETERS[:-1], *rate.VECTOR)
    limits = np.transpose([rate.RANGES.get(name, (-np.pi, np.pi)) for name in names])

    def point(delta_minus: float, polarization: float) -> FloatArray:
        return np.array([0.3, 1e-3, 1e-3, 0.0, delta_minus, *np.zeros(len(names) - 6), polarization])

    def residuals(values: FloatArray) -> FloatArray:
        weights = fraction_weights(dict(zip(names, values, strict=True)), np)
        return np.append(weights @ terms - target, 1e-5 * (values - starts[0]))

    starts = [point(0, 0.5), point(0, -0.5), point(2, 0.5), point(-2, 0.5)]
    fits = [optimize.least_squares(residuals, start, bounds=limits, gtol=1e-14) for start in starts]
    best = min(fits, key=lambda fit: fit.cost)
    if np.linalg.norm(best.fun) > 0.1 * np.linalg.norm(target):
        return None
    return dict(zip(names, best.x.tolist(), strict=True))


def find_generator(true: FloatArray, weights: FloatArray, basis: Basis, known: TrueDensity | None) -> Generator:
    """The given density, or else the series in ``basis`` that fits the true angles best."""
    if known is None:
        fit = fit_generator(true, weights, basis)
        warn(fit["doubts"])
        return Generator(**fit["fields"])
    series = true_density(known, true.shape[1], "generator")
    at_events = series(true)
    if not (at_events > 0).all():
        raise ValueError(f"generator must be positive at every event, but is not at {np.sum(at_events <= 0)} of them.")
    return Generator(series, at_events)


def fit_generator(true: FloatArray, weights: FloatArray, basis: Basis, known: Fields | None = None) -> Fields:
    """The fields of the fitted `Generator`, and the ``doubts`` about it. ``known`` is the same from another process.

    The last few are remembered, since the responses of all regions and a closure test need the same one.
    """
    key = basis, *(hashlib.sha256(np.ascontiguousarray(array).data).digest() for array in (true, weights))
    if (fit := known or _recent.get(key)) is None:
        shares, names = weights / weights.sum(), FOUR_ANGLES[-true.shape[1] :] if true.shape[1] > 1 else ("cosine",)
        generator, doubts = _fit(true, shares, basis), doubt_angles(true, [f"The true {name}" for name in names])
        fit = {
            "fields": vars(generator),
            "doubts": doubts + (_doubt_fit(basis, true, shares) or _doubt_decay(generator)),
        }
    _recent[key] = fit
    for old in list(_recent)[:-_REMEMBERED]:
        _recent.pop(old, None)
    return fit


def _fit(true: FloatArray, weights: FloatArray, basis: Basis) -> Generator:
    sample = Sample.from_events(basis.axes, true, weights)
    if len(sample.weights) < 10 * basis.size:
        raise ValueError(
            f"At least {10 * basis.size} generated events are needed to find their density, got {len(sample.weights)}."
        )
    flat = coeffs = basis.integrals(basis.lower, basis.upper) / basis.volume
    if sample.coarse is not sample and (rough := _newton(basis, sample.coarse, flat)) is not None:
        # Mix in enough of the flat density to be positive at every event.
        share = 1e-3 - 2 * min(basis.evaluate(rough[0], sample.angles).min() * basis.volume, 0)
        coeffs = (rough[0] + share * flat) / (1 + share)
    if (found := _newton(basis, sample, coeffs)) is None:
        raise ValueError(
            "The true angles fit no series of this order: do they cover all directions? If the sample was cut when "
            "it was generated, pass its density before the cuts as generator=."
        )
    if sample.moved is not None:
        found = _newton(basis, sample, found[0], sample.lost_score(Series(basis, found[0]))) or found
    coeffs, density, hessian = found
    norm = Series(basis, coeffs).integrate()
    series, density, hessian = Series(basis, coeffs / norm), density / norm, hessian * norm**2
    spread = event_gram(basis, sample.angles, sample.variances / density**2)
    sensitivity, at_events = linalg.inv(hessian), np.maximum(series(true), density.min())
    if weights.min() < 0:
        # The fit keeps the density at each of its events above the amount by which that one event moves it. An event
        # whose weight was cancelled needs the same floor, or its 1/ρ could outweigh all the others.
        for chunk in chunks(len(true), basis.size):
            values = basis.values(true[chunk])
            floor = np.sqrt(abs(weights[chunk]) * np.einsum("ae,ae->e", sensitivity @ values, values))
            np.maximum(at_events[chunk], floor, out=at_events[chunk])
    return Generator(series, at_events, sensitivity, spread)


def _newton(
    basis: Basis, sample: Sample, coeffs: FloatArray, lost_score: FloatArray | float = 0.0
) -> tuple[FloatArray, FloatArray, FloatArray] | None:
    """Damped Newton steps on Σ w ln ρ − ∫ρ, which is concave and whose maximum is normalised.

    Returns the coefficients, the density at the events and the Hessian, or None if there is no maximum.
    """
    integrals, roots = basis.integrals(basis.lower, basis.upper), np.sqrt(sample.weights)
    density = basis.evaluate(coeffs, sample.angles)
    for _ in range(200):
        hessian, gradient = np.zeros((basis.size, basis.size)), lost_score - integrals
        for chunk in chunks(len(density), basis.size):
            scores = basis.values(sample.angles[chunk]) * (roots[chunk] / density[chunk])
            hessian, gradient = hessian + scores @ scores.T, gradient + scores @ roots[chunk]
        step = np.linalg.lstsq(hessian, gradient, rcond=None)[0]
        change = basis.evaluate(step, sample.angles)
        length = min(1.0, 0.7 / max(np.max(-change / density), 1e-9))
        coeffs, density = coeffs + length * step, density + length * change
        if step @ gradient < 1e-14:
            # Steps also stall on the way to infinity, once the Hessian has lost its digits.
            is_normalised = abs((integrals - lost_score) @ coeffs - sample.weights.sum()) < 1e-4
            return (coeffs, density, hessian) if is_normalised else None
    return None


def _doubt_fit(basis: Basis, true: FloatArray, weights: FloatArray) -> list[str]:
    chi2, n_moments = _beyond(basis, true, weights)
    if stats.chi2.sf(chi2, n_moments) >= _UNLIKELY:
        return []
    advice = (
        "Pass all generated events, failing ones too; if they were cut when generated, pass their density before the "
        "cuts as generator=; for another decay, raise true_l_max or true_k_max."
    )
    exchanged = {3: [1, 0, 2], 4: [0, 2, 1, 3]}.get(true.shape[1])
    if exchanged and stats.chi2.sf(*_beyond(basis, true[:, exchanged], weights)) >= _UNLIKELY:
        which = "first two columns" if true.shape[1] == 3 else "two cosines"
        advice = f"The {which} look exchanged: the order is {', '.join(FOUR_ANGLES[-true.shape[1] :])}."
    return [
        f"The true angles have structure beyond order {basis.polar_degrees} (χ² = {chi2:.0f} for {n_moments} moments), "
        f"so reweighting them will be biased. {advice}"
    ]


def _beyond(basis: Basis, true: FloatArray, weights: FloatArray) -> tuple[float, int]:
    """The χ² of the moments in the next two orders, and their number."""
    degrees = basis.polar_degrees
    wider = harmonic_basis(true.shape[1], degrees[-1] + 2, degrees[0] + 2)
    beyond = np.array([label not in set(basis.labels) for label in wider.labels])
    moments = wider.moments(true, weights)[beyond]
    covariance = event_gram(wider, true, weights**2)[np.ix_(beyond, beyond)]
    return float(moments @ np.linalg.lstsq(covariance, moments, rcond=None)[0]), int(beyond.sum())


def _doubt_decay(generator: Generator) -> list[str]:
    """A density that is made of the ten terms of top decay, but with weights that no decay has.

    The terms R and L have the weights r and l, and times cos θ the weights P r and −P l. So t = (P r) l + (−P l) r is
    zero for any couplings and polarisation. Exchanging lepton and neutrino in a share s of the events turns L into R
    and keeps the sign of its slope, which gives t = −2 P s (1 − s) f1².
    """
    series, sensitivity, spread = generator.series, generator.sensitivity, generator.spread
    if series.n_angles < 3 or sensitivity is None or spread is None:
        return []
    if series.basis.polar_degrees[0] < 1 or series.basis.polar_degrees[-1] < 2:
        return []
    terms = rate.term_series(series.n_angles).embed(series.basis).coeffs
    projection = np.linalg.pinv(terms.T)
    weights = projection @ series.coeffs
    if np.linalg.norm(weights @ terms - series.coeffs) > 0.1 * np.linalg.norm(series.coeffs):
        return []
    used = [0, 1, -7, -6]
    right, left, right_slope, left_slope = weights[used]
    t = right_slope * left + left_slope * right
    gradient = np.array([left_slope, right_slope, left, right]) @ projection[used] @ sensitivity
    error = np.sqrt(gradient @ spread @ gradient)
    if min(right, left) < 0.01 or right_slope * left_slope < 0 or abs(t) < 5 * error:
        return []
    return [
        f"The true angles are those of no top decay: right-handed W bosons make up {100 * right:.0f} %, and follow "
        "the spin as the left-handed ones do. The true lepton and neutrino look exchanged in some events, as when a "
        "framework orders them by charge. If the density is meant, as for another decay, pass it as generator=."
    ]
