"""A model, and a model against data."""

from __future__ import annotations

from collections.abc import Sequence

import matplotlib.pyplot as plt
import mplhep
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from zfit.result import FitResult

from .._colours import COLOURS
from .._typing import FloatArray
from ..detector.background import BackgroundModel
from ..fitting.bands import relative_errors
from ..fitting.binning import bin_shares
from ..fitting.loss import as_data
from ..pdf.aliases import DataLike
from ..pdf.harmonic import SphericalHarmonicPDF
from ..pdf.spaces import angular_space
from ._binned import PDF, AxesGrid, compare, draw_band, edges_of
from ._style import draw_map, label_of


def projection(
    model: PDF,
    data: DataLike,
    axis: str,
    *,
    bins: int | ArrayLike = 25,
    ax: Axes | None = None,
    pull_ax: Axes | None = None,
    result: FitResult | None = None,
) -> tuple[Axes, Axes | None]:
    """Data and model along one axis, with the model's components and the pulls.

    Parameters
    ----------
    model
        A PDF, which may be a sum or a product. It is scaled to its yield, or else to the data.
    data
        Anything that `HarmonicNLL` takes.
    axis
        The name of an observable.
    bins
        A number of bins, or their edges.
    ax, pull_ax
        If only ``ax`` is given, no pulls are drawn. A pull is (data − model) over the error that the model expects.
    result
        The fit of the model. With it, a hatched band shows the model's total uncertainty after the fit.
    """
    edges = edges_of(model, axis, bins)
    observed, components, expected, pulls = compare(model, data, {axis: edges})
    if ax is None:
        ax, pull_ax = plt.subplots(2, sharex=True, height_ratios=(3, 1), layout="constrained")[1]
    assert ax is not None
    errors = np.sqrt(observed.variances())
    mplhep.histplot(
        observed, yerr=errors, ax=ax, histtype="errorbar", color="black", markersize=6, label="data", flow="none"
    )
    total = ax.stairs(expected, edges, baseline=None, color=COLOURS[0], label="fit")
    total.set_linewidth(2)
    if result is not None:
        draw_band(ax, edges, expected, expected * relative_errors(result, model)({axis: edges}))
    for i, (name, counts) in enumerate(components.items() if len(components) > 1 else ()):
        ax.stairs(counts, edges, baseline=None, color=COLOURS[1 + i % 5], linestyle="--", linewidth=1.5, label=name)
    rows = np.ceil(len(ax.legend(frameon=False, ncols=2, loc="upper center").texts) / 2)
    ax.set(ylabel="events per bin", xlim=(edges[0], edges[-1]), ylim=(0, max(1.25, 0.95 + 0.15 * rows) * ax.dataLim.y1))
    ax.set_xlabel("")
    ax.locator_params(axis="x", nbins=6)
    (ax if pull_ax is None else pull_ax).set_xlabel(label_of(axis))
    if pull_ax is not None:
        reach = max(3.5, 1.1 * np.nanmax(abs(pulls)))
        pull_ax.axhspan(-2, 2, color="0.93")
        pull_ax.stairs(np.nan_to_num(pulls), edges, fill=True, color=COLOURS[0], label="pull")
        pull_ax.set(ylabel="pull", ylim=(-reach, reach))
    return ax, pull_ax


def projections(
    model: PDF, data: DataLike, *, bins: int = 25, axes: AxesGrid | None = None, result: FitResult | None = None
) -> Figure:
    """A `projection` on every observable, side by side. ``axes`` may be an array of shape (2, observables)."""
    if axes is None:
        size = (4.2 * model.n_obs, 4.4)
        axes = plt.subplots(2, model.n_obs, sharex="col", height_ratios=(3, 1), figsize=size, layout="constrained")[1]
    grid, data = np.reshape(np.asarray(axes, object), (2, model.n_obs)), as_data(data, model)
    for axis, (ax, pull_ax) in zip(model.obs, grid.T, strict=True):
        projection(model, data, axis, bins=bins, ax=ax, pull_ax=pull_ax, result=result)
    return grid[0, 0].figure


def _sphere(model: PDF, names: Sequence[str] | None, bins: tuple[int, int]) -> dict[str, FloatArray]:
    if model.n_obs < 2:
        raise ValueError(f"A map needs a cosine and an azimuth, got {model.obs}.")
    if names is None:
        names = ("cos_theta_star", "phi_star") if "phi_star" in model.obs else model.obs[-2:]
    return {name: edges_of(model, name, n) for name, n in zip(names, bins, strict=True)}


def density_map(model: PDF | BackgroundModel, *, obs: Sequence[str] | None = None, ax: Axes | None = None) -> Axes:
    """The density of a PDF or of a `BackgroundModel` on the sphere. Where it is negative it is shown in red.

    ``obs`` names the cosine and the azimuth, and any other axes are integrated out.
    """
    if isinstance(model, BackgroundModel):
        model = SphericalHarmonicPDF(angular_space(model.n_angles), model.coeffs)
    edges = _sphere(model, obs, (40, 60))
    cos, phi = edges.values()
    density = np.sum(list(bin_shares(model, edges).values()), axis=0) / np.outer(np.diff(cos), np.diff(phi))
    colours = plt.get_cmap("viridis").with_extremes(under="red")
    return draw_map(ax, cos, phi, density, list(edges), "density", cmap=colours, vmin=0)


def residual_map(
    model: PDF,
    data: DataLike,
    *,
    bins: tuple[int, int] = (12, 18),
    obs: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The pulls of the data against the model on the sphere, in bins of the cosine and of the azimuth."""
    edges = _sphere(model, obs, bins)
    (cos, phi), pulls = edges.values(), compare(model, data, edges).pulls
    reach = max(4.0, np.nanmax(abs(pulls)))
    return draw_map(ax, cos, phi, pulls, list(edges), "pull", cmap="RdBu_r", vmin=-reach, vmax=reach)
