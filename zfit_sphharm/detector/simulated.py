"""What a fitted model remembers of its events, in the form that a calibration needs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._typing import FloatArray
from ..harmonics.series import Series


@dataclass(frozen=True, eq=False)
class Simulated:
    """One component's fitted terms T_k in the observed angles, beside the moments of the events behind them.

    Event i has the share u_ik in term k, and the share s_i = Σ_k reference_k u_ik of the whole component.

    Attributes
    ----------
    terms, reference
        The stack T_k, and the weights at which it is the component's normalised density.
    spectrum
        Σ s_i Y(x_i), to high order. None if there are no events, so that the terms are exact.
    leverage
        The same with each s_i times ρ_i, the share by which the event has raised the fitted terms at its own place.
    variance
        Σ s_i², or zero if the leverage is to stay in.
    ratios, moments
        For several terms: the mean of u_ik/s_i over the events at x, and Σ u_ik Y(x_i) to the order of that.
    """

    terms: Series
    reference: FloatArray
    spectrum: Series | None = None
    leverage: Series | None = None
    variance: float = 0.0
    ratios: Series | None = None
    moments: Series | None = None

    def as_nodes(self, nodes: FloatArray, node_weights: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Weights (terms, nodes) with which the nodes of a rule stand for the events: for u_ik, and for u_ik ρ_i."""
        if self.spectrum is None:
            return self.terms(nodes) * node_weights, np.zeros((len(self.terms), len(nodes)))
        per_share = node_weights * (np.ones((1, 1)) if self.ratios is None else self.ratios(nodes))
        shares = per_share * self.spectrum(nodes)
        if self.moments is not None:  # the ratios are a fit, so put back what they miss of the exact moments
            basis = self.moments.basis
            shares += node_weights * basis.evaluate(self.moments.coeffs - basis.moments(nodes, shares), nodes)
        return shares, per_share * (0.0 if self.leverage is None else self.leverage(nodes))


def is_same_sample(spectrum: Series | None, angles: FloatArray, weights: FloatArray) -> bool:
    """Whether these are the events behind a spectrum: their moments are far closer to it than by chance."""
    if spectrum is None:
        return False
    basis, shares = spectrum.basis, weights / weights.sum()
    differences = basis.moments(angles, shares) - spectrum.coeffs
    return bool(differences @ differences < 0.1 * (shares @ shares) * basis.size / basis.volume)
