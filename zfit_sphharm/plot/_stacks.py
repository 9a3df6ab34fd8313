"""Data against the stacked components of a model, with their ratio."""

from __future__ import annotations

from collections.abc import Mapping

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.typing import ColorType
from zfit.result import FitResult

from .._colours import colours_of
from .._typing import FloatArray
from ..fitting.bands import relative_errors
from ..fitting.loss import as_data
from ..pdf.aliases import DataLike
from ._binned import PDF, AxesGrid, Comparison, compare, draw_band, edges_of
from ._style import label_of


def stacked_projections(
    model: PDF,
    data: DataLike,
    *,
    bins: int = 20,
    labels: Mapping[str, str] | None = None,
    colors: Mapping[str, ColorType] | None = None,
    axes: AxesGrid | None = None,
    result: FitResult | None = None,
) -> Figure:
    """On every observable, the data over the stacked components of the model, and below them data / model.

    The signal is on top, and the other components follow from the largest down to the smallest.

    Parameters
    ----------
    model
        A PDF, such as a `DetectorFoldedPDF` with backgrounds, or a sum. It is scaled to its yield, or else to the data.
    data
        Anything that `HarmonicNLL` takes.
    bins
        The number of bins along each observable.
    labels, colors
        By the component's name. Give the colours to keep them the same in several regions.
    axes
        An array of shape (2, observables).
    result
        The fit of the model. With it, a hatched band shows the model's total uncertainty after the fit.
    """
    if axes is None:
        size = (4.2 * model.n_obs, 4.4)
        axes = plt.subplots(2, model.n_obs, sharex="col", height_ratios=(3, 1), figsize=size, layout="constrained")[1]
    grid, data = np.reshape(np.asarray(axes, object), (2, model.n_obs)), as_data(data, model)
    errors_in = None if result is None else relative_errors(result, model)
    for axis, (ax, ratio_ax) in zip(model.obs, grid.T, strict=True):
        edges = edges_of(model, axis, bins)
        comparison = compare(model, data, {axis: edges})
        _draw_stack(ax, comparison, edges, labels or {}, colors or {})
        _draw_ratio(ratio_ax, comparison, edges)
        if errors_in is not None:
            errors = errors_in({axis: edges})
            draw_band(ax, edges, comparison.expected, comparison.expected * errors)
            draw_band(ratio_ax, edges, np.ones(len(errors)), errors)
        ratio_ax.set_xlabel(label_of(axis))
    first = grid[0, 0]
    handles, texts = first.get_legend_handles_labels()
    first.legend(handles[::-1], texts[::-1], frameon=False, ncols=2, loc="upper center", fontsize="small")
    for ax in grid[0]:
        ax.set_ylim(0, (1.1 + 0.1 * np.ceil(len(texts) / 2)) * ax.dataLim.y1)
    return first.figure


def _draw_stack(
    ax: Axes, comparison: Comparison, edges: FloatArray, labels: Mapping[str, str], colors: Mapping[str, ColorType]
) -> None:
    components = comparison.components
    colour_of = {**colours_of(components), **colors}
    below = np.zeros(len(edges) - 1)
    for name in sorted(components, key=lambda name: (name == "signal", components[name].sum())):
        above = below + components[name]
        ax.stairs(above, edges, baseline=below, fill=True, color=colour_of[name], label=labels.get(name, name))
        below = above
    _draw_points(ax, edges, comparison.observed.values(), np.sqrt(comparison.observed.variances()), "data")
    ax.set(ylabel="events per bin", xlim=(edges[0], edges[-1]))
    ax.locator_params(axis="x", nbins=6)


def _draw_ratio(ax: Axes, comparison: Comparison, edges: FloatArray) -> None:
    expected = np.where(comparison.expected > 0, comparison.expected, np.nan)
    ratio, errors = comparison.observed.values() / expected, np.sqrt(comparison.observed.variances()) / expected
    ax.axhline(1, color="0.5", linewidth=0.8)
    _draw_points(ax, edges, ratio, errors, "ratio")
    reach = max(0.05, 1.1 * np.nanmax(abs(ratio - 1) + errors))
    ax.set(ylabel="data / fit", xlim=(edges[0], edges[-1]), ylim=(max(1 - reach, 0), 1 + reach))


def _draw_points(ax: Axes, edges: FloatArray, values: FloatArray, errors: FloatArray, label: str) -> None:
    ax.errorbar((edges[1:] + edges[:-1]) / 2, values, errors, fmt="o", color="black", markersize=3.5, label=label)
