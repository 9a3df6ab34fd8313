"""The part of a change of a region's density that a fit can notice, as a change of the weights of its terms.

A fit sees a change δp only through the sums ∫ δp T_j/p, with the terms T_j and their expected mixture p. Combine the
terms to F = Wᵀ T such that ∫ F Fᵀ/p is the unit matrix, and call R = F/p the scores. Then δp acts as

    Σ_a F_a ∫ R_a δp,

which is a sum of the region's own terms. For events, the integral is the sum of their weights times R.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from .._typing import Box, FloatArray
from ..detector.simulated import ORDER
from ..harmonics.basis import POLAR, harmonic_basis
from ..harmonics.products import weighted_gram
from ..harmonics.quadrature import box_rule
from ..harmonics.series import Series


class Span:
    """The terms and the scores of one region.

    Parameters
    ----------
    terms, references
        Each component's terms, and the weights for which they are its expected shape.
    shares
        The components' expected shares.
    order
        The least order of the scores.

    Attributes
    ----------
    whitening, functions, scores
        W, F and R. The scores are the closest series of low order, which is exact for a calibrated region.
    integrals
        ∫ F, which is how the scores combine to the function one.
    shapes, means
        Each component's normalised shape at the nodes, and the means of the scores over it.
    """

    def __init__(
        self,
        terms: Mapping[str, Series],
        references: Mapping[str, FloatArray],
        shares: Mapping[str, float],
        box: Box,
        order: int,
    ) -> None:
        stack, n_angles = Series.stack(list(terms.values())), len(box[0])
        basis = harmonic_basis(n_angles, max(ORDER[n_angles], order))
        is_circle = np.isclose(box[1] - box[0], 2 * np.pi)
        # The rule holds for two scores times a term, or times a sample's moments, which reach twice their order.
        degrees = np.maximum(stack.basis.degrees, np.multiply(2, basis.degrees)) + np.multiply(2, basis.degrees)
        counts = [
            degree + (2 if axis == POLAR else 1 if whole else 12)
            for axis, degree, whole in zip(basis.axes, degrees.tolist(), is_circle, strict=True)
        ]
        self.box = box
        self.nodes, self.node_weights = nodes, node_weights = box_rule(basis.axes, *box, counts)
        at_nodes = stack(nodes)
        ends = np.cumsum([len(own) for own in terms.values()])[:-1]
        shapes = {name: references[name] @ own for name, own in zip(terms, np.split(at_nodes, ends), strict=True)}
        self.shapes = {name: shape / (shape @ node_weights) for name, shape in shapes.items()}
        mixture = np.maximum(sum(shares[name] * shape for name, shape in self.shapes.items()), 0)

        gram, moments = (
            weighted_gram(basis, nodes, mixture * node_weights),
            basis.moments(nodes, at_nodes * node_weights),
        )
        ratios = np.linalg.solve(gram + 1e-7 * np.trace(gram) / basis.size * np.eye(basis.size), moments.T).T
        self.whitening = whitening(ratios @ moments.T)
        self.functions, self.scores = stack.combine(self.whitening.T), Series(basis, self.whitening.T @ ratios)
        self._moments, self.values = Series(basis, self.whitening.T @ moments), self.scores(nodes)
        self.integrals = self.functions.integrate(*box)
        self.means = {name: self.values @ (shape * node_weights) for name, shape in self.shapes.items()}

    def as_moments(self, sums: FloatArray) -> Series:
        """The moments within the box of the change that has these sums, shape (..., scores)."""
        return self._moments.combine(sums)

    def as_sums(self, moments: Series) -> FloatArray:
        """The inverse of `as_moments`. It serves for the moments of another calibration of the same region too."""
        return moments.embed(self.scores.basis).coeffs @ self.scores.coeffs.T


def whitening(gram: FloatArray) -> FloatArray:
    """Columns W with Wᵀ gram W = 1, one for each direction that is independent of the others."""
    diagonal = np.diag(gram)
    scale = np.where(diagonal > 1e-24 * diagonal.max(), 1 / np.sqrt(np.maximum(diagonal, 1e-300)), 0)
    sizes, directions = np.linalg.eigh(gram * np.outer(scale, scale))
    independent = sizes > 1e-9 * sizes[-1]
    return scale[:, None] * directions[:, independent] / np.sqrt(sizes[independent])
