"""The job that every peer fits: top decay in two angles, folded to a given order, with four free parameters."""

import time

import numpy as np

TRUTH = {"f1": 0.35, "f1_plus": 0.15, "delta_minus": 0.3, "polarization": 0.8}
START = {"f1": 0.3, "f1_plus": 0.1, "delta_minus": 0.0, "polarization": 0.7}
LIMITS = {"f1": (0, 1), "f1_plus": (0, 1), "delta_minus": (-np.pi, np.pi), "polarization": (0, 1)}
SIGNAL_FRACTION = 0.8


def labels(order):
    return [(l, m) for l in range(order + 1) for m in range(-l, l + 1)]


def scipy_harmonics(events, order):
    """Real harmonics, shape (functions, events), from a loop over SciPy's complex ones."""
    from scipy.special import sph_harm_y

    theta, rows = np.arccos(events[:, 0]), np.empty(((order + 1) ** 2, len(events)))
    for row, (l, m) in zip(rows, labels(order), strict=True):
        value = sph_harm_y(l, abs(m), theta, events[:, 1]) * (np.sqrt(2) * (-1) ** m if m else 1)
        row[:] = value.imag if m < 0 else value.real
    return rows


def signal_weights(f1, f1_plus, delta_minus, polarization, xp=np):
    """The weights of the five terms that remain with f0_plus = 0."""
    left = f1 * (1 - f1_plus)
    mixed = polarization * xp.sqrt(left * (1 - f1))
    return [f1 * f1_plus, left, 1 - f1, mixed * xp.cos(delta_minus), mixed * xp.sin(delta_minus)]


def warm_time(fit, budget=2.0):
    """The median seconds of repeated calls after a first one, and the last result."""
    result, times = fit(), []
    while len(times) < 3 or (sum(times) < budget and len(times) < 50):
        start = time.perf_counter()
        result = fit()
        times.append(time.perf_counter() - start)
    return float(np.median(times)), result
