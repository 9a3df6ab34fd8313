"""Data and a model in bins."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import hist
import numpy as np
import zfit
from matplotlib.axes import Axes
from numpy.typing import ArrayLike, NDArray

from .._typing import Fields, FloatArray
from ..fitting.binning import bin_shares
from ..fitting.bridge import ASIMOV, events_of
from ..fitting.loss import as_data
from ..pdf.aliases import DataLike
from ..pdf.parameters import current
from ..pdf.spaces import box_of

PDF: TypeAlias = zfit.pdf.BasePDF
AxesGrid: TypeAlias = NDArray[np.object_] | Sequence[Sequence[Axes]]


class Comparison(NamedTuple):
    observed: hist.Hist
    #: The expected counts of each component, and their sum.
    components: dict[str, FloatArray]
    expected: FloatArray
    #: (data − model) over the error that the model expects.
    pulls: FloatArray


def draw_band(ax: Axes, edges: FloatArray, centres: FloatArray, errors: FloatArray) -> None:
    style: Fields = {"facecolor": "none", "edgecolor": "0.25", "hatch": "//////", "linewidth": 0}
    ax.stairs(centres + errors, edges, baseline=centres - errors, fill=True, label="uncertainty", **style)


def edges_of(model: PDF, axis: str, bins: int | ArrayLike) -> FloatArray:
    if axis not in model.obs:
        raise ValueError(f"The axis must be one of {model.obs}, got {axis!r}.")
    if np.ndim(bins):
        return np.asarray(bins, float)
    lower, upper = box_of(model.norm.with_obs(axis))
    return np.linspace(lower[0], upper[0], np.asarray(bins).item() + 1)


def compare(model: PDF, data: DataLike, edges: dict[str, FloatArray]) -> Comparison:
    data = as_data(data, model)
    points, weights = events_of(data)
    weights = np.ones(len(points)) if weights is None else weights
    observed = hist.Hist(*(hist.axis.Variable(axis) for axis in edges.values()), storage=hist.storage.Weight())
    columns = [points[:, model.obs.index(name)] for name in edges]
    # An event on the upper limit belongs to the last bin.
    columns = [np.where(c == e[-1], np.nextafter(c, -np.inf), c) for c, e in zip(columns, edges.values(), strict=True)]
    observed.fill(*columns, weight=weights)
    total = current(model.get_yield()) if model.is_extended else weights.sum()
    components = {name: total * shares for name, shares in bin_shares(model, edges).items()}
    expected = np.sum(list(components.values()), axis=0)
    variance = expected * (weights @ weights) / weights.sum()
    if data.label == ASIMOV:  # its nodes are too few to fill bins, and its weights are counts
        variance = expected * weights.sum() / total
        observed[...] = np.stack([variance, variance], axis=-1)
    pulls = (observed.values() - expected) / np.sqrt(np.where(variance > 0, variance, np.nan))
    return Comparison(observed, components, expected, pulls)
