"""Making the components of a region agree with their simulated events wherever a fit would notice.

With one component, its fitted shape cancels from the score. In a sum of separately fitted shapes it does not: they
differ in order and in noise, and a fit takes that for physics, with a bias of up to two standard deviations. So all
terms of a region get one carrier c, which holds the holes and edges of the acceptance and cancels from the score again:

    T_k = c Σ_j R_j A_jk.

R_j is the smooth ratio q of its component to the expected mixture (see `ratios`), for the signal times the response's
own ratio of the true function j. At the expected weights w they sum to one, Σ_j w_j R_j = 1, so they are the scores.

Let u_ik be the share of simulated event i in term k, so that the event weighs ω_i = Σ_k u_ik w_k, and

    G_jk = Σ_i ω_i R_j(x_i) R_k(x_i),        M_jk = Σ_i u_ik R_j(x_i).

A fit is unbiased at w if the model has the events' expected score, ∫ c R = M w, which the carrier is held to. It is
unbiased to first order around w if the score's slope in the fitted weights, Aᵀ G A, is that in the true ones, Aᵀ M.
So A = G⁻¹ M.

These sums must see each event as they would see a new one, but R and A were made from the same events. So an event's R
is taken with its own pull on the ratios undone, `damping` undoes that on the response's ratios, and `_own_leverage`
that on A. The events themselves are not needed: the nodes of a rule stand for them, with weights from their moments.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._threads import one_thread
from .._typing import FloatArray
from ..detector.simulated import ORDER, Simulated, damping
from ..harmonics.basis import harmonic_basis
from ..harmonics.products import multiply, weighted_gram
from ..harmonics.quadrature import exact_rule
from ..harmonics.series import Series
from ..positive.sample import Sample
from ..positive.solver import fit_density
from .ratios import fit_ratios

#: The rule is exact for a sample's moments times the product of two ratios.
_RULE_DEGREE = {1: 60, 2: 32, 3: 18, 4: 10}
#: The range of the order of the series whose square is the carrier. It needs some freedom to be held to the score, and
#: the moments that a model keeps reach twice as far as the highest.
_CARRIER_ORDERS = {1: (4, 12), 2: (3, 12), 3: (2, 6), 4: (3, 3)}
#: How much harder than by the likelihood itself the carrier is held to the expected score.
_HOLD = 1000.0
#: A fit does not see the carrier, but plots and toys do. So it is also held, more gently, to the moments of this order.
_LOW_ORDER, _LOW_HOLD = 2, 30.0
#: What is left of the score is mended by a factor Σ v R, which stays at least this.
_LOWEST_FACTOR = 0.5
#: Negative weights can spoil G, so it is kept above this share of the Gram matrix of the positive ones.
_LOWEST_GRAM = 0.2
#: The parameters of the decay that a typical fit measures besides the yields.
_MEASURED = 3


class Calibrated(NamedTuple):
    """A component's terms T, and the change of its shape whose scores its own events have on top of those of T."""

    terms: Series
    leverage: Series


@one_thread
def calibrate(components: Sequence[Simulated], shares: FloatArray) -> list[Calibrated]:
    """Each component, for a region that is expected to hold them in these shares."""
    region = _Region(components, shares / shares.sum())
    gram, moments = region.sums()
    relative, rotation = np.linalg.eigh(region.whitening.T @ gram @ region.whitening)
    root = region.whitening @ rotation / np.sqrt(np.maximum(relative, _LOWEST_GRAM))  # of G⁻¹
    inverse = np.linalg.pinv(root)
    matrix = damping(inverse.T @ inverse, region.noise) @ root @ root.T @ moments
    scores = moments @ (region.expected + _own_leverage(region, root, moments))

    degree = max(max(component.shape.basis.polar_degrees) for component in components)
    carrier = _fit_carrier(region, degree, scores)
    weighted = region.values * carrier(region.nodes) * region.node_weights
    integrals, missing = weighted.sum(axis=1), scores - weighted.sum(axis=1)
    mend = np.linalg.lstsq(weighted @ region.values.T, missing, rcond=1e-10)[0]
    total = region.expected + mend / max(1.0, -(mend @ region.values).min() / (1 - _LOWEST_FACTOR))

    # Two small changes of A make the terms sum to that total at w, and each integrate to the sum of its events.
    counts = region.events.sum(axis=1)
    matrix += np.outer(total - matrix @ region.expected, counts)
    matrix += np.outer(total, counts - integrals @ matrix) / (integrals @ total)
    own_scores = [
        pulls @ (component.reference @ region.events[own])
        for component, pulls, own in zip(components, region.pulls, region.slices, strict=True)
    ]
    calibrated = multiply(carrier, region.ratios.combine(np.vstack([matrix.T, own_scores @ root @ root.T])))
    return [Calibrated(calibrated[own], calibrated[len(matrix) + i]) for i, own in enumerate(region.slices)]


class _Region:
    """The ratios and the events of all components, on the nodes of one rule.

    Attributes
    ----------
    slices
        Where each component's terms lie.
    expected, variance
        w, and Σ ω_i².
    events
        u_ik, shape (terms, nodes), with the nodes for the events.
    ratios, values
        R, and its values at the nodes.
    whitening
        Columns that combine the R_j to independent functions of mean square one. There are K of them.
    per_share
        For each component, the mean of u_ik over the event's share s_i of that component.
    typical_shares
        For each component, the s_i of a typical event; zero if the events' leverage is to stay in.
    pulls
        For each component, how much one of its events has raised each R_j at its own place.
    noise
        What the events' pulls on a response's ratios add to G. They are spread about evenly over the angles.
    """

    def __init__(self, components: Sequence[Simulated], shares: FloatArray) -> None:
        ends = itertools.accumulate((len(component.reference) for component in components), initial=0)
        self.slices, self.shares = list(itertools.starmap(slice, itertools.pairwise(ends))), shares
        self.expected = np.concatenate([n * c.reference for n, c in zip(shares, components, strict=True)])
        self.typical_shares = [0.0 if c.is_tested_on_itself else c.variance for c in components]
        n_angles, variances = components[0].shape.n_angles, np.array([c.variance for c in components])
        self.variance = float(shares**2 @ variances)

        self.nodes, self.node_weights = nodes, node_weights = exact_rule(
            harmonic_basis(n_angles, _RULE_DEGREE[n_angles])
        )
        self.events = np.vstack([component.as_nodes(nodes, node_weights) for component in components])
        self.per_share = [component.per_share(nodes) for component in components]
        whole = np.array([c.reference @ self.events[own] for c, own in zip(components, self.slices, strict=True)])
        fit = fit_ratios(nodes, node_weights, whole, shares, variances)
        q = fit.series(nodes)

        # The product of two ratios is kept to the order of one, as closely as it can be where the events are.
        where = np.maximum(shares @ whole, 0) + 0.02 * node_weights / node_weights.sum()
        self.ratios = Series.stack(
            [
                fit.series[i] if c.ratios is None else _closest(self.per_share[i] * q[i], nodes, where, c.ratios)
                for i, c in enumerate(components)
            ]
        )
        self.values = self.ratios(nodes)
        sizes, directions = np.linalg.eigh((self.values * where) @ self.values.T)
        independent = sizes > 1e-10 * sizes[-1]
        self.whitening = directions[:, independent] / np.sqrt(sizes[independent])
        self.pulls = [
            typical * np.vstack([rise * own for rise, own in zip(fit.rises(i, q), self.per_share, strict=True)])
            for i, typical in enumerate(self.typical_shares)
        ]
        self.noise = np.zeros((len(self.expected), len(self.expected)))
        for component, own, ratio in zip(components, self.slices, q, strict=True):
            if component.noise is not None and not component.is_tested_on_itself:
                self.noise[own, own] = component.noise * max(np.average(ratio, weights=node_weights), 0)

    def sums(self) -> tuple[FloatArray, FloatArray]:
        """G and M, with each event's R as it would be without that event."""
        gram, moments = np.zeros((2, len(self.expected), len(self.expected)))
        for own, pulls in zip(self.slices, self.pulls, strict=True):
            left_out = self.values - pulls
            moments[:, own] = left_out @ self.events[own].T
            gram += (left_out * (self.expected[own] @ self.events[own])) @ left_out.T
        return gram, moments


def _closest(values: FloatArray, nodes: FloatArray, weights: FloatArray, at_least: Series) -> Series:
    """Weighted least squares for functions at the nodes, to the order of the ratios or of ``at_least``."""
    n_angles = at_least.n_angles
    basis = harmonic_basis(n_angles, max(ORDER[n_angles], *at_least.basis.polar_degrees))
    gram, sums = weighted_gram(basis, nodes, weights), basis.moments(nodes, values * weights)
    return Series(basis, np.linalg.solve(gram, sums.T).T.astype(float))


def _fit_carrier(region: _Region, degree: int, scores: FloatArray) -> Series:
    """The positive series of about this degree that fits the mixture's events, held to ∫ c R = ``scores``."""
    n_angles = region.ratios.n_angles
    root = harmonic_basis(n_angles, int(np.clip((degree + 1) // 2, *_CARRIER_ORDERS[n_angles])))
    mixture, low = region.expected @ region.events, harmonic_basis(n_angles, _LOW_ORDER)
    sample = Sample.from_events(root.axes, region.nodes, mixture).on_grid(region.nodes)
    sample = Sample(root.axes, sample.angles, sample.weights, sample.weights * max(region.variance, 1e-6))
    held, harmonics = (
        np.sqrt(_HOLD) * region.whitening.T,
        Series(low, np.sqrt(_LOW_HOLD * low.volume) * np.eye(low.size)),
    )
    functions = Series.stack([region.ratios.combine(held), harmonics])
    means = np.concatenate([held @ scores, harmonics(region.nodes) @ mixture])
    return fit_density(root, sample, (functions, means)).series


def _own_leverage(region: _Region, root: FloatArray, moments: FloatArray) -> FloatArray:
    """The shift of the expected weights that undoes each event's pull on A. ``root`` times its transpose is G⁻¹.

    A is a regression of the shares u_ik on K independent scores. Event i has the leverage h_i = R G⁻¹ R in it, so new
    events have an expected score that is lower than that of the own ones by

        b_k = Σ_i ω_i h_i (u_ik − ω_i Σ_j R_j A_jk).

    That vanishes if all events weigh the same; otherwise a fit shuns the components whose events weigh most. As in
    two-stage least squares, a fit of L parameters undoes (L + 1)/K of b by itself. The shift −(Aᵀ M)⁻¹ b does the rest.
    """
    whitened, slopes, rank = root.T @ region.values, root.T @ moments, root.shape[1]
    leverages, calibrated_scores = (whitened**2).sum(axis=0), slopes.T @ whitened
    deficit, information = np.zeros(len(moments)), slopes.T @ slopes
    for own, share, typical, per_share in zip(
        region.slices, region.shares, region.typical_shares, region.per_share, strict=True
    ):
        weighted = typical * leverages * region.events[own]  # s_i h_i u_ik
        deficit[own] += share * weighted.sum(axis=1)
        deficit -= share * calibrated_scores @ (region.expected[own] @ weighted)
        information[own, own] += weighted @ per_share.T  # its noise, which bounds the shift where there is no other
    n_fitted = min(len(region.slices) + _MEASURED, rank)
    return -(1 - (n_fitted + 1) / rank) * np.linalg.lstsq(information, deficit, rcond=1e-10)[0]
