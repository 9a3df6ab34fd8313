"""A likelihood for weighted events whose ratio has the usual distribution.

With the events' scores s, the weighted likelihood has the curvature H = Σ w s sᵀ, while its gradient scatters by
V = Σ w² s sᵀ. Take the directions in which V is one and H is diagonal, with the entries h. The estimate has the
variance 1/h² there. The likelihood to the power α = max h implies 1/(α h), which is right along one direction and too
little along the others. Gaussian noise on the weights makes up the rest, and leaves the minimum where it is.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._typing import FloatArray
from ..folding.span import whitening
from . import jet
from .channel import Channel

#: The Gaussian limit needs this many effective events, (Σw)²/Σw², for each direction that a channel measures.
_EVENTS_PER_DIRECTION = 10
#: The noise may lower the density at an event of negative weight to this share of the best fit's, unhindered.
_KNEE = 0.3


def corrected(
    channel: Channel, values: FloatArray, free: Sequence[int], names: Sequence[str]
) -> tuple[Channel, FloatArray]:
    """The channel to the power α, and the directions of the noise on its weights, shape (terms, directions)."""
    weights, n_terms = channel.event_weights, len(channel.model.integrals())
    if not channel.is_weighted or weights is None:
        return channel, np.zeros((n_terms, 0))
    if weights.min() == weights.max():
        return channel.scaled(1 / weights[0]), np.zeros((n_terms, 0))
    advice = "The errors of uncertainties() are still right."
    if shapes := [names[i] for i in channel.model.shape_parameters if i in free]:
        raise ValueError(
            f"Intervals, limits and toys of weighted data cannot be made to cover while {', '.join(shapes)} float(s), "
            f"since the model is not linear there. Fix them, or fit the events without weights. {advice}"
        )
    scores = channel.scores(values, free)
    if not scores.any():
        return channel, np.zeros((n_terms, 0))
    unit = whitening(channel.spread(values, free))
    effective = channel.size**2 / (weights @ weights)
    sizes, rotation = np.linalg.eigh(unit.T @ (scores * weights) @ scores.T @ unit)
    if effective < _EVENTS_PER_DIRECTION * len(sizes) or not sizes[0] > 0:
        raise ValueError(
            f"Intervals, limits and toys of weighted data need enough events for their estimates to be Gaussian, got "
            f"{effective:.0f} effective ones for {len(sizes)} parameter(s)"
            f"{'' if sizes[0] > 0 else ', with negative weights that outweigh the others'}. Fit the events without "
            "weights, with a PDF for the variable that the weights came from."
        )
    power, (normalised, expected) = sizes[-1], channel.prediction(values, free)
    relative = normalised if expected is None else normalised * expected / jet.value_of(expected)
    missing = np.sqrt(np.maximum(1 / sizes**2 - 1 / (power * sizes), 0))
    columns = channel.columns(values)
    knees = _KNEE * (jet.value_of(normalised) @ columns) * (weights < 0) if weights.min() < 0 else None
    return replace(channel.scaled(power), knees=knees).knowing(values, columns), (
        relative.gradient @ unit @ rotation * missing
    )[:, :-1]
