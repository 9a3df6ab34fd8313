"""Where a whole model is negative. Single terms and components may be; only their total counts."""

from __future__ import annotations

import numpy as np

from .._threads import one_thread
from .._typing import FloatArray
from ..harmonics.sampling import NegativeRegion
from .channel import channels_of
from .models import Model, SeriesLeaf
from .problem import Problem


@one_thread
def negative_region(model: Model, values: FloatArray) -> NegativeRegion | None:
    """Where the density is negative, or None. Only a model with a negative series in it is searched."""
    weights = {leaf: leaf.weights(list(values)) for leaf in model.leaves() if isinstance(leaf, SeriesLeaf)}
    if all((leaf_weights @ leaf.grid(values).columns).min() >= 0 for leaf, leaf_weights in weights.items()):
        return None
    grid = model.grid(values)
    return NegativeRegion.on_grid(grid.nodes, grid.weights, model.weights(list(values)) @ grid.columns)


def describe_undefined(problem: Problem, values: FloatArray) -> str:
    """Why the likelihood is not finite."""
    start = ", ".join(f"{name}={value:.4g}" for name, value in zip(problem.variables.names, values, strict=True))
    causes = ["the polarisation is longer than 1"] * (not problem.variables.are_within_balls(values))
    for channel in channels_of(problem):
        with np.errstate(all="ignore"):
            density = channel.model.weights(list(values)) @ channel.columns(values)
        if (bad := ~(density > 0)).any():
            row = bad.argmax()
            causes.append(
                f"the density is not positive at {bad.sum()} of {len(bad)} events, first in row {row} at "
                f"{channel.points[row].round(3).tolist()}, where it is {density[row]:.3g}"
            )
        if not channel.expected_size(values) > 0:
            causes.append(f"the yield is {channel.expected_size(values):g}")
    cause = "; ".join(causes) or "it or its derivatives are not finite"
    return f"The likelihood is undefined at the start ({start}) and at the other points tried: {cause}."
