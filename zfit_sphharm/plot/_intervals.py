"""Scans, contours and limits."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle

from .._colours import COLOURS
from .._typing import BoolArray, FloatArray
from ..hypotests import LowerLimit, UpperLimit
from ..inference.intervals import significance
from ..inference.scans import Scan
from ..simulator.partons import STANDARD_MODEL
from ..top.wilson import COEFFICIENTS
from ._style import axes_or_new, label_of

#: By the usual names. The polarisation depends on the production, so it has no single value.
_STANDARD_MODEL = {key: value for key, value in STANDARD_MODEL.items() if key != "polarization"} | {
    f"{key}_{part}": 0.0 for key in ("v_r", "g_l", "g_r", *COEFFICIENTS) for part in ("real", "imag")
}


def scan(
    result: Scan,
    *,
    levels: Sequence[float] = (0.68, 0.95),
    standard_model: Mapping[str, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The curve of one parameter or the regions of two, from `profile_likelihood` or `feldman_cousins`.

    Parameters
    ----------
    levels
        The confidence levels to mark.
    standard_model
        The values to mark, by name. By default those of parameters named like the PDF's arguments, and of
        ``g_r_real``, ``g_r_imag`` and so on.
    """
    ax, levels = axes_or_new(ax), sorted(levels)
    marks = [(_STANDARD_MODEL if standard_model is None else standard_model).get(name) for name in result.names]
    (_curve if len(result.names) == 1 else _regions)(ax, result, levels)
    if len(marks) == 2 and None not in marks:
        ax.plot(*np.array(marks), "*", color=COLOURS[2], markersize=11, label="Standard Model")
    else:
        for line, mark in zip((ax.axvline, ax.axhline), marks, strict=False):
            if mark is not None:
                line(mark, color=COLOURS[2], linestyle="--", label="Standard Model")
    ax.set_xlabel(label_of(result.names[0]))
    ax.legend()
    return ax


def _curve(ax: Axes, result: Scan, levels: Sequence[float]) -> None:
    (grid,) = result.grids
    if result.n_toys:
        values, heights, name = result.p_values, [1 - cl for cl in levels], "Feldman-Cousins"
        ax.set(ylabel="1 − CL", ylim=(0, 1.05))
    else:
        values, heights, name = result.statistic, [float(significance(1 - cl)) ** 2 for cl in levels], "profile"
        ax.set(ylabel=r"$-2\,\Delta\ln L$", ylim=(0, max(10, 1.5 * heights[-1])))
    ax.plot(grid, values, color=COLOURS[0], linewidth=2, marker="." if result.n_toys else "", label=name)
    for cl, height in zip(levels, heights, strict=True):
        ax.axhline(height, color="0.5", linewidth=0.8)
        ax.text(
            0.99, height, f"{100 * cl:g}%", transform=ax.get_yaxis_transform(), ha="right", va="bottom", color="0.3"
        )
    ax.set_xlim(*_view(grid, result.statistic < 12))


def _regions(ax: Axes, result: Scan, levels: Sequence[float]) -> None:
    heights = significance(result.p_values).T
    for i, cl in reversed(list(enumerate(levels))):
        alpha = 0.55 / (1 + i)
        filled = ax.contourf(
            *result.grids, heights, levels=[-1, float(significance(1 - cl))], colors=[COLOURS[0]], alpha=alpha
        )
        if result.radius < np.inf:
            filled.set_clip_path(Circle((0, 0), result.radius, transform=ax.transData))
        ax.fill([], [], color=COLOURS[0], label=f"{100 * cl:g}% CL", alpha=alpha)
    ax.plot(*(result.minima[0][name] for name in result.names), "+", color="black", markersize=9, label="best fit")
    near = result.p_values > 1e-4 if not result.n_toys else result.statistic < 18
    ax.set(xlim=_view(result.grids[0], near.any(axis=1)), ylim=_view(result.grids[1], near.any(axis=0)))
    ax.set_ylabel(label_of(result.names[1]))


def _view(grid: FloatArray, is_near: BoolArray | np.bool_) -> tuple[float, float]:
    """The range that holds the points of interest."""
    ends = grid[is_near][[0, -1]] if is_near.sum() > 1 else grid[[0, -1]]
    margin = 0.1 * (ends[1] - ends[0])
    return max(ends[0] - margin, grid[0]), min(ends[1] + margin, grid[-1])


def limit(test: UpperLimit | LowerLimit, *, alpha: float = 0.05, CLs: bool = True, ax: Axes | None = None) -> Axes:
    """The observed and expected p-values of an `UpperLimit` or a `LowerLimit`, with the 1σ and 2σ bands."""
    ax, order = axes_or_new(ax), np.argsort(test.poinull.values)
    grid, p = test.poinull.values[order], {key: values[order] for key, values in test.pvalues(CLs).items()}
    for n, colour in ((2, "#ffdf7f"), (1, "#85d1fb")):
        ax.fill_between(grid, p[f"expected_m{n}"], p[f"expected_p{n}"], color=colour, label=rf"expected $\pm{n}\sigma$")
    ax.plot(grid, p["expected"], "--", color="black", label="expected")
    ax.plot(grid, p["cls" if CLs else "clsb"], ".-", color="black", label="observed")
    ax.axhline(alpha, color=COLOURS[2], linewidth=1)
    ylabel = r"$\mathrm{CL}_s$" if CLs else r"$\mathrm{CL}_{s+b}$"
    ax.set(xlabel=label_of(test.poinull.name), ylabel=ylabel, xlim=(grid[0], grid[-1]), ylim=(0, 1.05))
    ax.locator_params(axis="x", nbins=6)
    ax.legend(frameon=False)
    return ax
