"""The detector models."""

from __future__ import annotations

import hist
import mplhep
import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from .._colours import COLOURS
from ..detector.efficiency import EfficiencyModel
from ..detector.interface import series_of
from ..detector.migration import MigrationModel
from ..detector.resolution import ResolutionExpansion, cos_deviations, direction_pairs
from ..detector.response import DetectorResponse
from ..harmonics.basis import Label
from ._style import SPHERE, axes_or_new, draw_map


def efficiency_map(efficiency: EfficiencyModel, *, ax: Axes | None = None) -> Axes:
    """The efficiency on the sphere of true lepton directions. Any further angles are averaged over."""
    if not isinstance(efficiency, EfficiencyModel) or efficiency.n_angles < 2:
        raise TypeError(f"efficiency must be an EfficiencyModel of two angles or more, got {efficiency!r}.")
    cos, phi = np.linspace(-1, 1, 81), np.linspace(-np.pi, np.pi, 121)
    centres = np.stack(np.meshgrid(*((edges[1:] + edges[:-1]) / 2 for edges in (cos, phi)), indexing="ij"), axis=-1)
    series = series_of(efficiency)
    values = series.marginal(2)(centres.reshape(-1, 2)) * 4 * np.pi / series.basis.volume
    return draw_map(ax, cos, phi, values.reshape(centres.shape[:2]), SPHERE, "efficiency", vmin=0)


def resolution(
    model: ResolutionExpansion,
    true: ArrayLike | None = None,
    reco: ArrayLike | None = None,
    *,
    weights: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The density of the deviation Θ, over the histogram of the events if they are given as for the model's ``fit``."""
    if not isinstance(model, ResolutionExpansion):
        raise TypeError(f"model must be a ResolutionExpansion, got {type(model).__name__}.")
    ax, deviation = axes_or_new(ax), np.linspace(0, np.pi, 600)
    if (true is None) != (reco is None):
        raise ValueError("true and reco must be given together, got one of them.")
    if true is not None and reco is not None:
        pairs, event_weights = direction_pairs(true, reco, weights)
        observed = hist.Hist(hist.axis.Regular(60, 0, np.nextafter(np.pi, 4)), storage=hist.storage.Weight())
        observed.fill(np.arccos(cos_deviations(pairs)[:, 0]), weight=event_weights / event_weights.sum() * 60 / np.pi)
        errors = np.sqrt(observed.variances())
        mplhep.histplot(observed, yerr=errors, ax=ax, histtype="errorbar", color="black", markersize=5, label="events")
    density = model(np.cos(deviation)) * np.sin(deviation)
    ax.plot(deviation, density, color=COLOURS[0], linewidth=2, label="model")
    ax.set(xlabel=r"$\Theta$ [rad]", ylabel="density per rad", xlim=(0, np.pi), yscale="log")
    ax.set_ylim(1e-4 * density.max(), 2 * density.max())
    ax.legend(frameon=False)
    return ax


def response_matrix(
    model: DetectorResponse | MigrationModel, *, n_angles: int | None = None, l_max: int = 2, ax: Axes | None = None
) -> Axes:
    """What each true basis function is reconstructed as, up to the degree ``l_max`` and in ``n_angles`` angles."""
    rows: dict[Label, dict[Label, float]] = {}
    if isinstance(model, MigrationModel):
        for key, value in model.coefficients(degree=l_max).items():
            rows.setdefault(key[:2], {})[key[2:]] = value
    elif isinstance(model, DetectorResponse):
        rows = model.coefficients(n_angles)
    else:
        raise TypeError(f"model must be a DetectorResponse or a MigrationModel, got {type(model).__name__}.")
    shown = [key for key in next(iter(rows.values())) if max(key) <= l_max]
    matrix, ax = np.array([[row[key] for key in shown] for row in rows.values()]), axes_or_new(ax)
    reach = abs(matrix).max()
    ax.figure.colorbar(
        ax.imshow(matrix, cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto"), ax=ax, label="response"
    )
    ax.set_xticks(range(len(shown)), [",".join(map(str, key)) for key in shown], rotation=90)
    ax.set_yticks(range(len(rows)), [",".join(map(str, key)) for key in rows])
    ax.set(xlabel="reconstructed function", ylabel="true function")
    return ax
