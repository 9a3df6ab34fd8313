"""The inside of a `DetectorResponse`: what the layers above fold with."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._typing import FloatArray
from ..harmonics.basis import AXES, product_basis
from ..harmonics.quadrature import exact_rule
from ..harmonics.series import Series
from ..positive.sample import observed_columns
from .simulated import Simulated, is_same_sample
from .view import View


@dataclass(frozen=True, eq=False)
class Transfer:
    """The linear map from true functions to reconstructed ones.

    Attributes
    ----------
    reference
        The true density at which the ratios are one. Its basis is the one that the response covers.
    views
        The response in one angle, in two and so on, as far as they were given.
    generator
        The density that the events were generated from.
    generator_sensitivity, generator_spread
        If that was fitted: the inverse Hessian of its likelihood and the covariance of the gradient.
    is_tested_on_itself
        As in `Simulated`.
    """

    reference: Series
    views: Sequence[View]
    generator: Series | None = None
    generator_sensitivity: FloatArray | None = None
    generator_spread: FloatArray | None = None
    is_tested_on_itself: bool = False

    @property
    def has_events(self) -> bool:
        return self.views[0].spectrum is not None

    def view(self, n_angles: int) -> View:
        if n_angles not in AXES:
            raise ValueError(f"n_angles must be 1, 2, 3 or 4, got {n_angles!r}.")
        if n_angles > len(self.views):
            raise ValueError(
                f"The response must cover all {n_angles} observed angles, got one of {len(self.views)}. "
                "Fit it with all of them, or observe fewer."
            )
        return self.views[n_angles - 1]

    def efficiency(self) -> float:
        """The share of events that pass, for the reference density."""
        return float(self.reference.coeffs @ self.views[-1].moments.integrate())

    def in_true_basis(self, terms: Series) -> FloatArray:
        """The coefficients of true terms in the basis that the response covers."""
        basis = self.reference.basis
        if terms.n_angles < min(len(basis.axes), 3):
            raise ValueError(
                f"The response was built on {len(basis.axes)} true angles, but the PDF describes {terms.n_angles}. "
                "Fit the response with the PDF's angles as `true`."
            )
        terms = terms.in_angles(len(basis.axes))
        inside = terms.embed(basis)
        if abs((terms - inside).coeffs).max() > 1e-12:
            *first, last = terms.basis.polar_degrees
            needed = ", ".join([f"true_l_max={last}", *(f"true_k_max={k}" for k in first)])
            raise ValueError(
                f"The PDF reaches order {terms.basis.polar_degrees}, beyond the true order {basis.polar_degrees} of "
                f"the response. Fit the response with a higher true_l_max or true_k_max: {needed}."
            )
        return inside.coeffs

    def terms(self, n_angles: int) -> Series:
        """What each true function is reconstructed as."""
        view = self.view(n_angles)
        return view.terms if self.is_tested_on_itself else view.damped_terms

    def simulated(self, n_angles: int) -> Simulated:
        """The passing events of a fitted response, with a term for each true function."""
        view, reference, per_passing = self.view(n_angles), self.reference.coeffs, 1 / self.efficiency()
        if view.carrier is None or view.spectrum is None or view.pair_variances is None:
            raise ValueError("Only a response that was fitted to events can be calibrated.")
        variance = reference @ view.pair_variances.integrate()[self._pairs()] @ reference * per_passing**2
        shape = view.carrier.scale(per_passing)
        moments = (view.moments if view.fine_moments is None else view.fine_moments).scale(per_passing)
        return Simulated(
            shape, reference, view.spectrum, variance, self.is_tested_on_itself, view.ratios, moments, view.noise
        )

    def tested_on(self, true: FloatArray, reco: FloatArray, per_generator: FloatArray) -> Transfer:
        """The response for a closure test on these passing events, with their weights over the generator's density.

        Its own events have their leverage in them, so for those a calibration must not take it out.
        """
        n_true = min(true.shape[1], self.reference.n_angles)
        weights = per_generator * self.reference.marginal(n_true)(observed_columns(true, n_true))
        return replace(self, is_tested_on_itself=is_same_sample(self.view(reco.shape[1]).spectrum, reco, weights))

    def _pairs(self) -> np.ndarray:
        """Where the pair (j, k) of true functions lies among a view's pair moments."""
        n_true = self.reference.basis.size
        pairs = np.zeros((n_true, n_true), int)
        pairs[np.triu_indices(n_true)] = np.arange(n_true * (n_true + 1) // 2)
        return np.maximum(pairs, pairs.T)

    def covariance_of(self, functions: Series) -> FloatArray:
        """The covariance of Q = Σ_j ∫ f_j T_j, for functions with coefficients (quantities, true functions, size).

        Q is the sum of q_i = w_i Σ_j u_j f_j(x_i) over the passing events, so its covariance is Σ q_i q_iᵀ. A generator
        density that was fitted to the same events takes their true fluctuations out again: with D = −dQ/d(generator),
        its sensitivity S and its spread V, it adds D S V S Dᵀ and removes D S Oᵀ and its transpose, where
        O = Σ q_i w_i u is what Q and the generator's gradient have in common.
        """
        view, n_quantities = self.view(functions.n_angles), len(functions)
        if view.pair_variances is None or view.pair_moments is None:
            return np.zeros((n_quantities, n_quantities))
        functions, pairs = functions.embed(view.moments.basis), self._pairs()
        nodes, node_weights = exact_rule(product_basis(functions.basis, functions.basis))
        values, variances = functions(nodes), view.pair_variances(nodes) * node_weights
        weighted = np.stack([np.einsum("qkn,kn->qn", values, variances[row]) for row in pairs], axis=1)
        covariance = values.reshape(n_quantities, -1) @ weighted.reshape(n_quantities, -1).T
        if self.generator_sensitivity is not None:
            slope = np.einsum("qja,jka->qk", functions.coeffs, view.pair_moments.coeffs[pairs])
            slope = slope @ self.generator_sensitivity
            overlap = slope @ weighted.sum(-1).T
            covariance += slope @ self.generator_spread @ slope.T - overlap - overlap.T
        return (covariance + covariance.T) / 2
