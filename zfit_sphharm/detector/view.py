"""The response in one set of reconstructed angles, as a positive carrier times low-order ratios.

The folded true function j is T_j(x) = c(x) r_j(x). The carrier c is the reconstructed spectrum of the simulation at a
reference point. It holds the holes and edges of the acceptance, and cancels from the score of a likelihood fit. The
ratio r_j is the mean of B_j(true)/ρ_reference(true) over the events reconstructed at x, found by regression. It is
smooth, and the reference's own ratio is exactly one, so the density cannot turn negative near the reference.

A fit is unbiased at the reference if ∫ c r_j equals the simulation's mean of r_j, which the carrier is made to obey.
Elsewhere the bias is a product of two truncation errors.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from .._typing import BoolArray, Fields, FloatArray
from ..harmonics.basis import Basis, harmonic_basis, product_basis
from ..harmonics.products import multiply
from ..harmonics.series import Series
from ..positive.order import OrderChoice, check_order, fit_best_order
from ..positive.sample import Sample, spectrum_basis
from ..positive.solver import Solution, event_gram, fit_density
from .simulated import ORDER, damping

_HIGHEST_ORDER = {1: 10, 2: 8, 3: 6, 4: 4}
_CARRIER_LADDERS = {1: (2, 4, 8), 2: (2, 4, 6), 3: (2, 3, 4), 4: (2, 3)}
MAX_RATIO_SIZE = 700
_RIDGE_EVENTS = 10
_CHUNK = 4096
#: How much harder than the likelihood itself the carrier is held to the means of the ratios, and to the low moments.
_HOLD_RATIOS, _HOLD_MOMENTS = 1e4, 10.0


@dataclass(frozen=True, eq=False)
class View:
    """The response of each true basis function.

    With weights normalised to the generated total and u_j = B_j(true)/ρ_generator(true), the moments are sums over
    the passing events.

    Attributes
    ----------
    carrier, ratios
        c and the stack r_j. Without a carrier, the ratios are the folded functions themselves.
    moments
        Σ w u_j Y.
    spectrum
        The moments of the normalised carrier's events, to high order.
    leverage
        Not used, but kept for the files that have it.
    pair_moments, pair_variances
        Σ w u_j u_k Y, and Σ w² u_j u_k Y to twice the order, for j ≤ k. The covariance of `moments` follows from them.
    noise
        The part of the mean of r_j r_k that is each event's own pull on the ratios, and that new events do not share.
    fine_moments
        `moments` to the order of a calibration, if the ratios have a lower one.
    """

    ratios: Series
    moments: Series
    carrier: Series | None = None
    spectrum: Series | None = None
    pair_moments: Series | None = None
    pair_variances: Series | None = None
    order: OrderChoice | None = None
    carrier_order: OrderChoice | None = None
    leverage: Series | None = None
    noise: FloatArray | None = None
    fine_moments: Series | None = None

    @cached_property
    def terms(self) -> Series:
        return self.ratios if self.carrier is None else multiply(self.carrier, self.ratios)

    @cached_property
    def damped_terms(self) -> Series:
        """The terms for new events; see `damping`."""
        if self.noise is None or self.carrier is None:
            return self.terms
        gram = self.terms.embed(self.ratios.basis).coeffs @ self.ratios.coeffs.T / self.carrier.integrate()
        return self.terms.combine(damping(gram, self.noise).T)

    def as_fields(self) -> Fields:
        return {field.name: getattr(self, field.name) for field in fields(self)}


@dataclass(frozen=True, eq=False)
class PassingEvents:
    """Reconstructed angles (events, angles), weights (events,), u_j (functions, events) and the reference's u."""

    reco: FloatArray
    weights: FloatArray
    per_generator: FloatArray
    reference: FloatArray


def check_ratio_order(n_angles: int, l_max: int) -> None:
    size = harmonic_basis(n_angles, check_order(l_max)).size
    if size > MAX_RATIO_SIZE or l_max > 40:
        raise ValueError(
            f"A response may have order 40 and {MAX_RATIO_SIZE} coefficients per term at most, but l_max={l_max} "
            f"needs {size} in {n_angles} angles. Choose a lower l_max."
        )


def fit_view(events: PassingEvents, l_max: int | None, carrier_l_max: int | None, progress: bool) -> View:
    reco, n_angles = events.reco, events.reco.shape[1]
    weights = events.weights * events.reference
    efficiency = weights.sum()
    weights = weights / efficiency
    targets = events.per_generator / events.reference

    highest = _HIGHEST_ORDER[n_angles] if l_max is None else int(l_max)
    regression = _Regression(reco, weights, targets, harmonic_basis(n_angles, highest))
    order = OrderChoice(highest, "given", {})
    if l_max is None:
        # Akaike's criterion balances bias and noise point by point. In a fit the noise averages out, the bias not.
        best = regression.best_order()
        order = OrderChoice(min(best.l_max + 1, highest), "one above the lowest AIC", best.scores)
    basis = harmonic_basis(n_angles, order.l_max)
    ratios = regression.solve(basis)

    spectrum = Series(spectrum_basis(n_angles), spectrum_basis(n_angles).moments(reco, weights))
    sample = Sample.from_events(basis.axes, reco, weights)
    held_ratios = _whitened(ratios, sample).scale(np.sqrt(_HOLD_RATIOS))

    def fit_carrier(l: int) -> Solution:
        root = harmonic_basis(n_angles, l)
        held_moments = _whitened(Series(root, np.eye(root.size)), sample).scale(np.sqrt(_HOLD_MOMENTS))
        held = Series.stack([held_ratios, held_moments])
        # What a fit is sensitive to is held to the exact events; for the rest of the shape the binned ones will do.
        return fit_density(root, sample.binned, (held, held.coeffs @ held.basis.moments(reco, weights)))

    ladder = _CARRIER_LADDERS[n_angles]
    carrier, carrier_order = fit_best_order(
        fit_carrier, carrier_l_max, ladder, f"response in {n_angles} angle(s)", progress
    )
    fine = harmonic_basis(n_angles, max(order.l_max, ORDER[n_angles]))
    moments = Series(fine, fine.moments(reco, events.weights * events.per_generator))
    return View(
        ratios,
        moments.embed(basis),
        carrier.series.scale(efficiency),
        spectrum,
        *_pair_moments(events, basis),
        order,
        carrier_order,
        noise=regression.noise(ratios, reco, weights, targets),
        fine_moments=moments if fine.size > basis.size else None,
    )


class _Regression:
    """Weighted least squares of the targets on the reconstructed angles, at any order up to that of a basis.

    A target scatters most where the reference is rare, so events are weighted down by the first ratio, that of a flat
    true density. This keeps the ratios accurate where the reference's events are.
    """

    def __init__(self, reco: FloatArray, weights: FloatArray, targets: FloatArray, basis: Basis) -> None:
        self.basis, self.means = basis, targets @ weights
        self.plain_moments = basis.moments(reco, weights)
        self.unit = weights @ weights
        centred = targets - self.means[:, None]
        self._accumulate(reco, weights, centred[:1])
        # Where the simulation is thin, a first pass at the full order would only be noise.
        first_order = self.best_order().l_max
        flat = self.solve(harmonic_basis(len(basis.axes), first_order), 1)[0](reco) / self.means[0]
        self._accumulate(reco, weights / np.maximum(flat, 0.3), centred)

    def _accumulate(self, reco: FloatArray, weights: FloatArray, centred: FloatArray) -> None:
        self.weights, weighted = weights, weights * centred
        self.gram, self.sums = event_gram(self.basis, reco, weights), self.basis.moments(reco, weighted)
        # With their signs, a few negative weights in the targets' long tails could cancel all the rest.
        self.squares = centred**2 @ abs(weights) * (weights.sum() / abs(weights).sum())

    def _equations(self, basis: Basis) -> tuple[FloatArray, FloatArray]:
        where = np.array([self.basis.positions[key] for key in basis.positions])[_fitted(basis)]
        gram, sums = self.gram[np.ix_(where, where)], self.sums[:, where]
        # A few evenly spread events, with the mean as their target, tame the ratios inside holes.
        ridge = _RIDGE_EVENTS * self.unit / basis.volume + 2 * max(0.0, -np.linalg.eigvalsh(gram)[0])
        return gram + ridge * np.eye(len(gram)), sums

    def _slopes(self, basis: Basis) -> tuple[FloatArray, FloatArray]:
        gram, sums = self._equations(basis)
        return np.linalg.solve(gram, sums.T).T.astype(float), sums

    def best_order(self) -> OrderChoice:
        scores = {}
        for l in range(min(2, self.basis.polar_degrees[-1]), self.basis.polar_degrees[-1] + 1):
            slopes, sums = self._slopes(harmonic_basis(len(self.basis.axes), l))
            unexplained = 1 - np.einsum("ja,ja->j", slopes, sums) / np.maximum(self.squares, 1e-300)
            scores[l] = np.log(np.maximum(unexplained, 1e-6)).sum() / self.unit + 2 * slopes.size
        return OrderChoice.best("lowest AIC", scores)

    def solve(self, basis: Basis, n_targets: int | None = None) -> Series:
        """The ratios, each shifted to have exactly its target's mean."""
        fitted, _ = self._slopes(basis)
        slopes = np.zeros((len(fitted), basis.size))
        slopes[:, _fitted(basis)] = fitted
        moments = Series(self.basis, self.plain_moments).embed(basis).coeffs
        slopes[:, 0] += (self.means[:n_targets] - slopes @ moments) * np.sqrt(basis.volume)
        return Series(basis, slopes)

    def noise(self, ratios: Series, reco: FloatArray, weights: FloatArray, targets: FloatArray) -> FloatArray:
        """Σ w e eᵀ h/(1 − h), with each event's residuals e and its leverage h."""
        inverse, noise = np.linalg.inv(self._equations(ratios.basis)[0]), np.zeros((len(targets), len(targets)))
        for start in range(0, len(weights), _CHUNK):
            chunk = slice(start, start + _CHUNK)
            values = ratios.basis.values(reco[chunk])
            residuals, values = targets[:, chunk] - ratios.coeffs @ values, values[_fitted(ratios.basis)]
            leverages = np.minimum(self.weights[chunk] * np.einsum("ae,ae->e", inverse @ values, values), 0.9)
            noise += (residuals * (weights[chunk] * leverages / (1 - leverages))) @ residuals.T
        return noise


def _fitted(basis: Basis) -> BoolArray:
    """The functions that a regression uses. In four angles, an order in φ costs one degree from the fourth on.

    The rest, half of all at order 4, would add more noise to the ratios than they follow of the detector.
    """
    degrees, orders = basis.index[0].max(axis=0), abs(basis.index[1][0]) * basis.is_coupled
    return degrees + orders <= max(degrees.max(), _HIGHEST_ORDER[4])


def _whitened(functions: Series, sample: Sample) -> Series:
    """Combinations of the functions that are orthonormal over the sample, floored where it has holes."""
    basis, binned = functions.basis, sample.binned
    gram = event_gram(basis, binned.angles, binned.weights) + 1e-2 / basis.volume * np.eye(basis.size)
    variances, directions = np.linalg.eigh(functions.coeffs @ gram @ functions.coeffs.T)
    kept = variances > 1e-10 * variances[-1]
    return functions.combine((directions[:, kept] / np.sqrt(variances[kept])).T)


def _pair_moments(events: PassingEvents, basis: Basis) -> tuple[Series, Series]:
    square = product_basis(basis, basis)
    j, k = np.triu_indices(len(events.per_generator))
    moments, variances = np.zeros((len(j), basis.size)), np.zeros((len(j), square.size))
    step = max(256, 2_000_000 // len(j))
    for start in range(0, len(events.weights), step):
        chunk = slice(start, start + step)
        products = events.weights[chunk] * events.per_generator[j, chunk] * events.per_generator[k, chunk]
        moments += basis.moments(events.reco[chunk], products)
        variances += square.moments(events.reco[chunk], products * events.weights[chunk])
    return Series(basis, moments), Series(square, variances)
