"""Making the components of a region agree with their simulated events wherever a fit would notice.

With one component, its fitted shape cancels from the score. In a mixture it does not: the shapes have different orders
and noise, and a fit takes those differences for physics, with a bias of up to two standard deviations. Two steps cure
that.

**One carrier.** A positive fit c to the expected mixture of all events holds the holes and edges of the acceptance for
every component. Term j becomes c R_j, where R_j is its component's smooth ratio q (see `ratios`), for the signal
times the response's own ratio of the true function j. So c cancels from the score again.

**A matrix on the weights.** Let w be the expected weights, and u_ik the share of simulated event i in term k, so that
the event weighs ω_i = Σ_k u_ik w_k. The weights v that fit the simulated events best obey

    Σ_i ω_i φ_j(x_i) = ∫ c R_j,        with the scores φ_j = R_j / Σ_k v_k R_k.

For other true weights they would change by A = dv/dw = G⁻¹ M, where

    G_jk = Σ_i ω_i φ_j(x_i) φ_k(x_i),        M_jk = Σ_i u_ik φ_j(x_i),        and A w = v.

So a fit of the terms c R A is unbiased at w, and to first order around it, however coarse the shapes are.

The sums must see each event as they would see a new one, but the ratios and A were made from the same events. So an
event's scores are taken with its own pull on the ratios undone, to first order, and `_own_leverage` does the same
for A. The events themselves are not needed: the nodes of a rule stand for them, with weights from their moments.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._threads import one_thread
from .._typing import FloatArray
from ..detector.simulated import Simulated
from ..harmonics.basis import harmonic_basis
from ..harmonics.products import multiply, weighted_gram
from ..harmonics.quadrature import exact_rule
from ..harmonics.series import Series
from ..positive.sample import Sample
from ..positive.solver import fit_density, whitened
from .ratios import ORDER, fit_ratios

#: The rule is exact for a sample's moments times a score that has twice the order of the ratios.
_RULE_DEGREE = {1: 60, 2: 32, 3: 18}
#: The order of the series whose square is the carrier, at most: the moments that a model keeps reach twice as far.
_HIGHEST_CARRIER = {1: 12, 2: 12, 3: 6}
#: How much harder than by the likelihood itself the carrier is held to the means of the ratios.
_HOLD = 100.0
#: Σ v R is near one. In the scores it is at least this, so that no hole in the acceptance can steer the sums.
_FLOOR = 0.3
#: Negative weights can spoil G, so it is kept above this share of the model's own Gram matrix.
_LOWEST_GRAM = 0.1
#: The longest step of v, and the one at which it has converged, as the root mean square of the change of Σ v R.
_LONGEST_STEP, _TOLERANCE = 0.3, 1e-9
_MAX_STEPS = 60
#: The parameters of the decay that a typical fit measures besides the yields.
_MEASURED = 3


@one_thread
def calibrate(components: Sequence[Simulated], shares: FloatArray) -> list[Series]:
    """Each component's terms c R A, for a region that is expected to hold the components in these shares."""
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
    matrix += np.outer(target - matrix @ region.expected, region.events.sum(axis=1))
    calibrated = multiply(region.carrier, region.ratios.combine(matrix.T))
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
    """The carrier, the ratios and the events of all components, on the nodes of one rule.

    Attributes
    ----------
    slices
        Where each component's terms lie.
    expected
        w.
    events
        u_ik, shape (terms, nodes), with the nodes for the events.
    per_share
        For each component, the mean of u_ik/s_i.
    typical_shares
        For each component, the share s_i of a typical event; zero if the events' leverage is to stay in.
    pulls
        For each component, how much one of its events has raised each R_j at its own place.
    """

    def __init__(self, components: Sequence[Simulated], shares: FloatArray) -> None:
        ends = itertools.accumulate((len(component.reference) for component in components), initial=0)
        self.slices, self.shares = list(itertools.starmap(slice, itertools.pairwise(ends))), shares
        self.expected = np.concatenate([n * c.reference for n, c in zip(shares, components, strict=True)])
        self.typical_shares = [0.0 if c.is_tested_on_itself else c.variance for c in components]

        n_angles, variances = components[0].shape.n_angles, np.array([c.variance for c in components])
        nodes, node_weights = exact_rule(harmonic_basis(n_angles, _RULE_DEGREE[n_angles]))
        events = [component.as_nodes(nodes, node_weights) for component in components]
        whole = np.array([component.reference @ own for component, own in zip(components, events, strict=True)])
        fit, mixture = fit_ratios(nodes, node_weights, whole, shares, variances), shares @ whole
        q, self.events = fit.series(nodes), np.vstack(events)

        # The product of two ratios is kept to the order of one, as closely as it can be where the events are.
        where = np.maximum(mixture, 0) + 0.02 * node_weights / node_weights.sum()
        self.ratios = Series.stack(
            [
                fit.series[i] if c.ratios is None else _closest(c.ratios(nodes) * q[i], nodes, where, c.ratios)
                for i, c in enumerate(components)
            ]
        )
        degree = max(max(component.shape.basis.polar_degrees) for component in components)
        self.carrier = _fit_carrier(nodes, mixture, shares**2 @ variances, degree, self.ratios)
        self.values, self.carrier_weights = self.ratios(nodes), self.carrier(nodes) * node_weights

        self.per_share = [component.per_share(nodes) for component in components]
        self.pulls = []
        for is_own, share, typical in zip(np.eye(len(shares)), shares, self.typical_shares, strict=True):
            rises = typical * fit.leverages * (is_own[:, None] - share * q)
            self.pulls.append(np.vstack([rise * own for rise, own in zip(rises, self.per_share, strict=True)]))

    def sums(self, weights: FloatArray) -> _Sums:
        total = np.maximum(weights @ self.values, _FLOOR)
        scores = self.values / total
        moments, gram = scores @ self.events.T, (scores * (self.expected @ self.events)) @ scores.T
        for own, pulls in zip(self.slices, self.pulls, strict=True):
            undone = (scores * (weights @ pulls) - pulls) / total  # the change of φ if the event had been left out
            moments[:, own] += undone @ self.events[own].T
            cross = (undone * (self.expected[own] @ self.events[own])) @ scores.T
            gram += cross + cross.T

        # With the model's own Gram matrix in place of its integrals, the floor cancels from the gradient.
        model_gram = (scores * self.carrier_weights) @ self.values.T
        sizes, directions = np.linalg.eigh(model_gram)
        independent = sizes > 1e-10 * sizes[-1]
        whitening = directions[:, independent] / np.sqrt(sizes[independent])
        relative, rotation = np.linalg.eigh(whitening.T @ gram @ whitening)
        root = whitening @ rotation / np.sqrt(np.maximum(relative, _LOWEST_GRAM))
        return _Sums(scores, moments, root @ root.T, len(relative), moments @ self.expected - model_gram @ weights)


def _fit_carrier(nodes: FloatArray, mixture: FloatArray, variance: float, degree: int, ratios: Series) -> Series:
    """The positive series of about this degree that fits the mixture's events, held to their means of the ratios."""
    n_angles = nodes.shape[1]
    root = harmonic_basis(n_angles, int(np.clip((degree + 1) // 2, 1, _HIGHEST_CARRIER[n_angles])))
    sample = Sample.from_events(root.axes, nodes, mixture)
    sample = Sample(root.axes, sample.angles, sample.weights, sample.weights * max(variance, 1e-6))
    held = whitened(ratios, sample).scale(np.sqrt(_HOLD))
    return fit_density(root, sample, (held, held(nodes) @ mixture)).series


def _closest(values: FloatArray, nodes: FloatArray, weights: FloatArray, at_least: Series) -> Series:
    """Weighted least squares for functions at the nodes, to the order of the ratios or of ``at_least``."""
    n_angles = at_least.n_angles
    basis = harmonic_basis(n_angles, max(ORDER[n_angles], *at_least.basis.polar_degrees))
    gram, sums = weighted_gram(basis, nodes, weights), basis.moments(nodes, values * weights)
    return Series(basis, np.linalg.solve(gram, sums.T).T.astype(float))


def _own_leverage(region: _Region, sums: _Sums, matrix: FloatArray) -> FloatArray:
    """The shift of v that undoes each event's pull on A.

    A is a regression of the shares u_ik on K independent scores. Event i has the leverage h_i = φ G⁻¹ φ in it, so new
    events have an expected score that is lower than that of the own ones by

        b_k = Σ_i ω_i h_i (u_ik − ω_i Σ_j φ_j A_jk).

    That vanishes if all events weigh the same; otherwise a fit shuns the components whose events weigh most. As in
    two-stage least squares, a fit of L parameters undoes (L + 1)/K of b by itself. The shift A (Aᵀ G A)⁻¹ b makes
    up for the rest.
    """
    leverages = np.einsum("jn,jn->n", sums.inverse_gram @ sums.scores, sums.scores)
    calibrated_scores, deficit = matrix.T @ sums.scores, np.zeros(len(matrix))
    information = matrix.T @ sums.moments
    for own, share, typical, per_share in zip(
        region.slices, region.shares, region.typical_shares, region.per_share, strict=True
    ):
        weighted = typical * leverages * region.events[own]  # s_i h_i u_ik
        deficit[own] += share * weighted.sum(axis=1)
        deficit -= share * calibrated_scores @ (region.expected[own] @ weighted)
        information[own, own] += weighted @ per_share.T  # its noise, which bounds the shift where it says nothing else
    n_fitted = min(len(region.slices) + _MEASURED, sums.rank)
    return -(1 - (n_fitted + 1) / sums.rank) * matrix @ np.linalg.lstsq(information, deficit, rcond=1e-10)[0]
