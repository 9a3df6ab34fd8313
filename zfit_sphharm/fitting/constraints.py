"""Other measurements as zfit constraints."""

from __future__ import annotations

import numpy as np
import zfit
from numpy.typing import ArrayLike
from zfit.interface import ZfitPDF

from ..pdf.top import PolarizedTopDecayPDF


def helicity_constraint(
    pdf: ZfitPDF, f_0: float, f_plus: float, covariance: ArrayLike
) -> zfit.constraint.GaussianConstraint:
    """A Gaussian constraint from measured W helicity fractions.

    Parameters
    ----------
    pdf
        A `PolarizedTopDecayPDF` in any form, or a folded one.
    f_0, f_plus
        The measured longitudinal and right-handed fractions. The second may be slightly negative.
    covariance
        Their covariance, shape (2, 2).
    """
    top = getattr(pdf, "true_pdf", pdf)
    if not isinstance(top, PolarizedTopDecayPDF):
        raise TypeError(f"pdf must be a PolarizedTopDecayPDF, folded or not, got {type(top).__name__}.")
    if not (-0.5 < f_0 < 1.5 and -0.5 < f_plus < 1.5):
        raise ValueError(f"f_0 and f_plus must be fractions, not per cent, got {f_0} and {f_plus}.")
    matrix = np.asarray(covariance, float)
    if not (matrix.shape == (2, 2) and np.allclose(matrix, matrix.T, atol=0) and np.linalg.eigvalsh(matrix)[0] > 0):
        raise ValueError(f"covariance must be a symmetric, positive definite 2 × 2 matrix, got {matrix.tolist()}.")
    fractions = [top.helicity_fractions["F_0"], top.helicity_fractions["F_R"]]
    return zfit.constraint.GaussianConstraint(fractions, observation=[float(f_0), float(f_plus)], cov=matrix)
