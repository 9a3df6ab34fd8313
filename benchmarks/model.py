"""The benchmark's job, built with this package."""

import numpy as np
import zfit
from job import LIMITS, SIGNAL_FRACTION, START, TRUTH, labels, scipy_harmonics

import zfit_sphharm as sph


def _coefficients(function, order):
    cos, weights = np.polynomial.legendre.leggauss(40)
    nodes = np.array([(c, phi) for c in cos for phi in np.linspace(-np.pi, np.pi, 64, endpoint=False)])
    c, phi = nodes.T
    values = function(c, np.sqrt(1 - c * c), phi) * np.repeat(weights, 64) * 2 * np.pi / 64
    return dict(zip(labels(order), scipy_harmonics(nodes, order) @ values, strict=True))


def detector(order):
    """Efficiency, resolution and background, such that the folded series has this order."""

    def efficiency(c, s, phi):
        return 0.4 * (1 + 0.3 * c * (1 - c) + 0.2 * s * np.cos(phi) + 0.1 * (s * c) ** 2 * np.cos(2 * phi))

    l = np.arange(order + 1)
    return {
        "efficiency": _coefficients(efficiency, order - 2),
        "resolution": (l + 0.5) * np.exp(-0.045 * l * (l + 1)),
        "background": _coefficients(lambda c, s, phi: 1 - 0.4 * c + 0.3 * s * np.cos(phi) + 0.5 * c**4, order),
    }


def build(order=6):
    """The folded PDF at the truth, and its parameters by name."""
    parameters = {name: zfit.Parameter(name, TRUTH[name], *LIMITS[name]) for name in TRUTH}
    top = sph.PolarizedTopDecayPDF(obs=sph.angular_space(), **parameters)
    return sph.DetectorFoldedPDF(top, signal_fraction=SIGNAL_FRACTION, **detector(order)), parameters


def sample(pdf, n):
    zfit.settings.set_seed(1)
    return np.asarray(pdf.sample(n, params=TRUTH).value())


def zfit_fit(loss, minimizer, parameters):
    """Minimum and covariance from the common start, as a function that returns delta_minus and its error."""

    def fit():
        for name, value in START.items():
            parameters[name].assign(value)
        result = minimizer.minimize(loss)
        delta = parameters["delta_minus"]
        return float(result.params[delta]["value"]), float(result.hesse()[delta]["error"])

    return fit


def folded_matrix(order=6):
    """For the peers: the coefficients of the five signal terms and of the background, shape (6, functions)."""
    terms = build(order)[0]._density.terms
    columns = [terms.basis.labels.index(label) for label in labels(order)]
    return terms.coeffs[[0, 1, 2, 8, 9, 10]][:, columns]
