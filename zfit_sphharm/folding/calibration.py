"""Making the fitted shapes of a region agree with the simulated events where a fit would notice.

With one component, its fitted shape cancels from the score. In a mixture it does not, so the truncation of each series
biases a fit, by up to two standard deviations. The cure is a small matrix A on the weights.

Let T_j be the terms of all components, w their expected weights, and u_ik the share of simulated event i in term k, so
that the event weighs ω_i = Σ_k u_ik w_k. The weights v that fit the simulated events best obey

    Σ_i ω_i φ_j(x_i) = ∫ T_j,        with the scores φ_j = T_j / p  and  p = Σ_j v_j T_j.

For other true weights they would change by A = dv/dw = G⁻¹ M, where

    G_jk = Σ_i ω_i φ_j(x_i) φ_k(x_i),        M_jk = Σ_i u_ik φ_j(x_i),        and A w = v.

So a fit of the terms T A is unbiased at w, and to first order around it, however coarse the shapes are.

The sums must see each event as they would see a new one, but both the shapes and A were made from the same events:

- An event has raised its own component's terms at its own place by the share ρ_i, its leverage. Its scores are taken
  with that undone, to first order: φ_j → φ_j − ρ_i (δ_j − π) φ_j. Here δ_j is one for the component's own terms and
  else zero, and π is the component's share of p.
- It has pulled A towards itself as well, which `_own_leverage` takes out.

The events themselves are not needed: the nodes of a quadrature rule stand for them, with weights from their moments.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._threads import one_thread
from .._typing import FloatArray
from ..detector.simulated import Simulated
from ..harmonics.basis import MAX_DEGREE, harmonic_basis
from ..harmonics.quadrature import exact_rule
from ..harmonics.series import Series

#: In the scores, p is at least this share of the expected density, and of the mean of the components' shapes. Without
#: that, a hole in the acceptance where p all but vanishes would steer the sums, although no event lies in it.
_FLOOR_OF_EXPECTED, _FLOOR_OF_SHAPES = 0.3, 0.02
#: Moments do not make G positive, so it is kept above this share of the model's own Gram matrix.
_LOWEST_GRAM = 0.1
#: The longest step of v, and the one at which it has converged, as the root mean square of the relative change of p.
_LONGEST_STEP, _TOLERANCE = 0.3, 1e-9
_MAX_STEPS = 60
#: The parameters of the decay that a typical fit measures besides the yields.
_MEASURED = 3


@one_thread
def calibrate(components: Sequence[Simulated], shares: FloatArray) -> list[Series]:
    """Each component's terms T A, for a region that is expected to hold the components in these shares."""
    region = _Region(components, shares / shares.sum())
    best = region.expected
    for _ in range(_MAX_STEPS):
        sums = region.sums(best)
        step = sums.inverse_gram @ sums.gradient
        length = float(np.sqrt(abs(step @ sums.gradient)))
        best = best + step * _LONGEST_STEP / max(length, _LONGEST_STEP)
        if length < _TOLERANCE:
            break
    matrix = sums.inverse_gram @ sums.moments
    target = best + _own_leverage(region, sums, matrix)
    # Share out what separates A w from the target in proportion to each term's events, which keeps the integrals.
    matrix += np.outer(target - matrix @ region.expected, region.terms.integrate())
    calibrated = region.terms.combine(matrix.T)
    return [calibrated[own] for own in region.slices]


@dataclass(frozen=True, eq=False)
class _Sums:
    """At some weights v: φ at the nodes, M, G⁻¹ with its rank, and the gradient of the simulation's ln L in v."""

    scores: FloatArray
    moments: FloatArray
    inverse_gram: FloatArray
    rank: int
    gradient: FloatArray


class _Region:
    """The terms and the events of all components, on the nodes of one rule."""

    def __init__(self, components: Sequence[Simulated], shares: FloatArray) -> None:
        self.components, self.shares = components, shares
        self.terms = Series.stack([component.terms for component in components])
        ends = itertools.accumulate((len(component.terms) for component in components), initial=0)
        self.slices = list(itertools.starmap(slice, itertools.pairwise(ends)))
        self.expected = np.concatenate([s * c.reference for s, c in zip(shares, components, strict=True)])

        n_angles = self.terms.n_angles
        degree = min(max(*self.terms.basis.degrees, 14) + (8 if n_angles == 3 else 30), MAX_DEGREE)
        nodes, self.node_weights = exact_rule(harmonic_basis(n_angles, degree))
        self.values = self.terms(nodes)
        #: u_ik and u_ik ρ_i, with the nodes for the events.
        self.events, self.rises = map(
            np.vstack, zip(*(c.as_nodes(nodes, self.node_weights) for c in components), strict=True)
        )
        mean_shape = np.concatenate([c.reference for c in components]) @ self.values / len(components)
        floor = np.maximum(_FLOOR_OF_EXPECTED * self.expected @ self.values, _FLOOR_OF_SHAPES * mean_shape)
        self.floor = np.maximum(floor, 1e-6 / self.terms.basis.volume)

    def sums(self, weights: FloatArray) -> _Sums:
        scores = self.values / np.maximum(weights @ self.values, self.floor)
        moments, gram = scores @ self.events.T, (scores * (self.expected @ self.events)) @ scores.T
        for own in self.slices:
            is_own = np.zeros((len(weights), 1))
            is_own[own] = 1
            undone = -(is_own - weights[own] @ scores[own]) * scores  # the change of φ per unit of ρ
            moments[:, own] += undone @ self.rises[own].T
            cross = (undone * (self.expected[own] @ self.rises[own])) @ scores.T
            gram += cross + cross.T

        # The same rule integrates the model, so that its error and the floor cancel from the gradient.
        model_gram = (scores * self.node_weights) @ self.values.T
        sizes, directions = np.linalg.eigh(model_gram)
        independent = sizes > 1e-10 * sizes[-1]
        whitening = directions[:, independent] / np.sqrt(sizes[independent])
        ratios, rotation = np.linalg.eigh(whitening.T @ gram @ whitening)
        root = whitening @ rotation / np.sqrt(np.maximum(ratios, _LOWEST_GRAM))
        return _Sums(scores, moments, root @ root.T, len(ratios), moments @ self.expected - model_gram @ weights)


def _own_leverage(region: _Region, sums: _Sums, matrix: FloatArray) -> FloatArray:
    """The shift of v that undoes each event's pull on A.

    A is a regression of the shares u_ik on K independent scores. Event i has the leverage h_i = φ G⁻¹ φ in it, so new
    events have an expected score that is lower than that of the own ones by

        b_k = Σ_i ω_i h_i (u_ik − ω_i Σ_j φ_j A_jk).

    That vanishes if all events weigh the same; otherwise a fit shuns the components with the fewest events. A fit of L
    parameters undoes (L + 1)/K of b by itself, as two-stage least squares does (Nagar, Econometrica 27 (1959) 575).
    """
    leverages = np.einsum("jn,jn->n", sums.inverse_gram @ sums.scores, sums.scores)
    calibrated_scores, deficit = matrix.T @ sums.scores, np.zeros(len(matrix))
    for own, component, share in zip(region.slices, region.components, region.shares, strict=True):
        weighted = share * component.variance * leverages * region.events[own]  # ω_i h_i u_ik, at the typical ω_i
        deficit[own] += weighted.sum(axis=1)
        deficit -= calibrated_scores @ (region.expected[own] @ weighted)
    n_fitted = min(len(region.slices) + _MEASURED, sums.rank)
    # A is near one wherever the components can be told apart, so G stands for Aᵀ G, which has no such bound.
    return -(1 - (n_fitted + 1) / sums.rank) * sums.inverse_gram @ deficit
