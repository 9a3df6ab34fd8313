"""The toughest peer: one compiled, parallel loop for the likelihood and its exact gradient, under iminuit."""

import iminuit
import numba
import numpy as np
from job import LIMITS, SIGNAL_FRACTION, START, scipy_harmonics, signal_weights
from peers import _order, _rates


@numba.njit(parallel=True, fastmath=True, error_model="numpy")
def _likelihood(templates, w):
    """−ln L of six templates, then its derivatives in their weights."""
    value = d0 = d1 = d2 = d3 = d4 = d5 = 0.0
    t0, t1, t2, t3, t4, t5 = templates[0], templates[1], templates[2], templates[3], templates[4], templates[5]
    for i in numba.prange(templates.shape[1]):
        density = w[0] * t0[i] + w[1] * t1[i] + w[2] * t2[i] + w[3] * t3[i] + w[4] * t4[i] + w[5] * t5[i]
        inverse = 1 / density
        value += np.log(density)
        d0 += t0[i] * inverse
        d1 += t1[i] * inverse
        d2 += t2[i] * inverse
        d3 += t3[i] * inverse
        d4 += t4[i] * inverse
        d5 += t5[i] * inverse
    return -np.array([value, d0, d1, d2, d3, d4, d5])


def numba_iminuit(events, matrix):
    templates, rates, last = matrix @ scipy_harmonics(events, _order(matrix)), _rates(matrix), {}

    def weights(values):
        signal = np.array(signal_weights(*values))
        return np.append(SIGNAL_FRACTION * signal / (rates @ signal), 1 - SIGNAL_FRACTION)

    def likelihood(values):
        if (key := values.tobytes()) not in last:
            last.clear()
            last[key] = _likelihood(templates, weights(values))
        return last[key]

    def gradient(values):
        slopes = [
            weights(values + 1e-20j * axis).imag / 1e-20 for axis in np.eye(len(values))
        ]  # exact, by a complex step
        return slopes @ likelihood(values)[1:]

    def fit():
        minuit = iminuit.Minuit(
            lambda values: likelihood(values)[0], list(START.values()), grad=gradient, name=list(START)
        )
        minuit.errordef, minuit.limits = iminuit.Minuit.LIKELIHOOD, list(LIMITS.values())
        minuit.migrad()
        minuit.hesse()
        return minuit.values["delta_minus"], minuit.errors["delta_minus"]

    return fit
