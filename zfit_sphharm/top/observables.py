"""Observables of the decay, each a fixed combination of the weights of the terms in three or in four angles."""

from __future__ import annotations

import numpy as np

from .._typing import FloatArray
from . import rate


def helicity_fractions(n_angles: int = 3) -> dict[str, FloatArray]:
    """The shares of left-handed, longitudinal and right-handed W bosons."""
    right, left, longitudinal = np.eye(len(rate.term_series(n_angles)))[:3]
    return {"F_L": left, "F_0": longitudinal, "F_R": right}


def asymmetries(n_angles: int = 3) -> dict[str, FloatArray]:
    """The lepton's forward-backward asymmetries in the W rest frame, along T = −x and along N = y."""
    terms = rate.term_series(n_angles).marginal(3)

    def forward_minus_backward(phi: float) -> FloatArray:
        forward = terms.integrate([-1, -1, phi - np.pi / 2], [1, 1, phi + np.pi / 2])
        return 2 * forward - terms.integrate()

    return {"A_FB_T": forward_minus_backward(np.pi), "A_FB_N": forward_minus_backward(np.pi / 2)}
