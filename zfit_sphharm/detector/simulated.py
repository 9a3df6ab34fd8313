"""What a fitted model remembers of its events, in the form that a calibration needs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .._typing import FloatArray
from ..harmonics.basis import product_basis
from ..harmonics.quadrature import exact_rule
from ..harmonics.series import Series

#: The order of a calibration's scores, by the number of angles. A `spectrum` reaches twice as far.
ORDER = {1: 10, 2: 8, 3: 6, 4: 5}


@dataclass(frozen=True, eq=False)
class Simulated:
    """One component's fitted shape in the observed angles, beside the moments of the events behind it.

    Event i has the share u_ik in the component's term k, and the share s_i = Σ_k reference_k u_ik of the whole.

    Attributes
    ----------
    shape, reference
        The normalised density, and the weights of the terms that it goes with.
    spectrum
        Σ s_i Y(x_i), to high order. Without events it is the shape.
    variance
        Σ s_i².
    is_tested_on_itself
        Whether the same events will be fitted, as in a closure test, so that their leverage must stay in.
    ratios, moments
        For several terms: the mean of u_ik/s_i over the events at x, and Σ u_ik Y(x_i) at least to the order of that.
    noise
        What the events' own pulls on the ratios add to the mean of their products.
    """

    shape: Series
    reference: FloatArray
    spectrum: Series
    variance: float = 0.0
    is_tested_on_itself: bool = False
    ratios: Series | None = None
    moments: Series | None = None
    noise: FloatArray | None = None

    def per_share(self, nodes: FloatArray) -> FloatArray:
        """The mean of u_ik/s_i at the nodes, shape (terms, nodes)."""
        return np.ones((1, len(nodes))) if self.ratios is None else self.ratios(nodes)

    def as_nodes(self, nodes: FloatArray, node_weights: FloatArray) -> FloatArray:
        """The weights (terms, nodes) with which the nodes of a rule stand for the u_ik."""
        shares = self.per_share(nodes) * self.spectrum(nodes) * node_weights
        if self.moments is not None and self.ratios is not None:
            # The ratios are a fit, so put back what they miss of the exact moments.
            basis = self.moments.basis
            rule, weights = nodes, shares
            if not np.isclose(node_weights.sum(), basis.volume):  # the nodes cover only a part of the angles
                rule, weights = exact_rule(product_basis(basis, self.spectrum.basis))
                weights = self.ratios(rule) * self.spectrum(rule) * weights
            shares += node_weights * basis.evaluate(self.moments.coeffs - basis.moments(rule, weights), nodes)
        return shares


def damping(gram: FloatArray, noise: FloatArray) -> FloatArray:
    """The matrix on the weights of fitted scores that takes out the sensitivity which is only their noise.

    In a direction where the noise has the share ρ of the scores' Gram matrix, a fit of new events would find only
    1 − ρ of any distance from the reference. So that direction is scaled by 1 − ρ, bent so as to stay positive.
    """
    unit, both = np.eye(len(gram)), (gram + gram.T) / 2 + noise
    both += 1e-12 * np.trace(both) * unit
    shares, directions = linalg.eigh(noise, both)
    rho = np.maximum(shares, 0) / np.maximum(1 - shares, 1e-9)
    return unit - (directions * (1 - 1 / (1 + rho + rho**2 + rho**3))) @ directions.T @ both


def is_same_sample(spectrum: Series | None, angles: FloatArray, weights: FloatArray) -> bool:
    """Whether these are the events behind a spectrum: their moments are far closer to it than by chance."""
    if spectrum is None:
        return False
    basis, shares = spectrum.basis, weights / weights.sum()
    differences = basis.moments(angles, shares) - spectrum.coeffs
    return bool(differences @ differences < 0.1 * (shares @ shares) * basis.size / basis.volume)
