"""The background shape with which a fit of signal plus background is unbiased.

With background, the carrier no longer cancels from the score. So the truncation of both fitted shapes would bias a fit,
by up to half a standard deviation of 20,000 events. To remove that, the mixture of the two simulated samples is fitted
with all terms free, and whatever the signal terms take beyond the reference is counted as background.

That fit must see the simulated events as it would see new ones. But each has raised its own shape at its own place, by
its leverage, so its score is taken with that rise undone: a leave-one-out estimate, to first order.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from .._typing import ArrayLibrary, FloatArray, Value
from ..detector.simulated import Simulated
from ..harmonics.basis import MAX_DEGREE, harmonic_basis
from ..harmonics.quadrature import exact_rule
from ..harmonics.series import Series
from .names import SIGNAL_FRACTION

#: The signal fractions f at which the match is made.
FRACTIONS = (0.1, 0.4, 0.7, 0.9)


def _powers(fraction: Value, xp: ArrayLibrary) -> Value:
    """1, f, f⁴ and f¹⁶. They follow the match's rise as 1/(1 − f), but stay finite, so f = 1 is the pure signal."""
    squares = [fraction]
    for _ in range(4):
        squares.append(squares[-1] * squares[-1])
    return xp.stack([np.float64(1), *squares[::2]])


_LAGRANGE = np.linalg.inv([_powers(fraction, np) for fraction in FRACTIONS]).T


def interpolation(values: Mapping[str, Value], xp: ArrayLibrary) -> Value:
    """The formula for the weights that interpolate between the shapes at `FRACTIONS`."""
    return xp.tensordot(_LAGRANGE, _powers(values[SIGNAL_FRACTION], xp), 1)


def match(signal: Series, reference: FloatArray, shape: Series, signals: Simulated, backgrounds: Simulated) -> Series:
    """The matched background at each of `FRACTIONS`, normalised.

    Parameters
    ----------
    signal, reference
        The folded terms, and their weights at the reference.
    shape
        The fitted background.
    signals, backgrounds
        The events behind them.
    """
    terms, reference = Series.stack([signal, shape]), reference / (reference @ signal.integrate())
    degree = min(max(*terms.basis.degrees, 10) + (6 if terms.n_angles == 3 else 30), MAX_DEGREE)
    nodes, node_weights = exact_rule(harmonic_basis(terms.n_angles, degree))
    values, is_background = terms(nodes), np.eye(len(terms))[-1, :, None]
    (signal_events, signal_leverage), (other_events, other_leverage) = signals.at(nodes), backgrounds.at(nodes)

    matched = []
    for fraction in FRACTIONS:
        weights = start = np.append(fraction * reference, 1 - fraction)
        positive = start @ values
        observed = fraction * signal_events + (1 - fraction) * other_events
        rise = fraction * signal_leverage - (1 - fraction) * other_leverage
        for _ in range(6):
            density = weights @ values
            # Without the floor, single events in a hole of the acceptance would steer the match.
            relative = values / np.maximum(density, 0.5 * positive)
            # A score is a term over the mixture, so it depends on the shapes through the background's share alone.
            undone = (is_background - weights[-1] * relative[-1]) * rise
            scores = relative * node_weights
            residuals = (scores * (observed - density + undone)).sum(axis=1)
            weights = weights + np.linalg.lstsq(scores @ values.T, residuals, rcond=1e-12)[0]
        excess = weights - np.append(start[:-1], 0)
        matched.append(excess / (excess @ terms.integrate()))
    return terms.combine(np.array(matched))
