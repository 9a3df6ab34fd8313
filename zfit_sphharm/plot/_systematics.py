"""What the nuisance parameters do to a fit, and what the fit does to them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from .._checks import check_count
from .._colours import COLOURS
from .._typing import FloatArray
from ..inference.impacts import Impacts
from ..inference.uncertainty import Uncertainties
from ._style import label_of

#: How many parameters a ranking and a matrix show by default.
MOST_RANKED, MOST_CORRELATED = 20, 25


def size_for_rows(n_rows: int, names: Iterable[str]) -> tuple[float, float]:
    """The size in inches of a figure with one of these names on each row."""
    return 6.2 + _room_for(names), 1.9 + n_rows * (0.3 if n_rows <= 30 else 0.17)


def size_for_matrix(n_rows: int, names: Iterable[str]) -> tuple[float, float]:
    room = _room_for(names)
    return 3 + 0.36 * n_rows + room, 1.8 + 0.36 * n_rows + 0.7 * room


def _room_for(names: Iterable[str]) -> float:
    return 0.09 * max(12, *map(len, names))


def ranking(
    impacts: Impacts,
    name: str,
    *,
    most: int = MOST_RANKED,
    labels: Mapping[str, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The constrained parameters with the largest impact on one result, and beside each its pull.

    Parameters
    ----------
    impacts
        What `impacts` returns.
    name
        That of a parameter or of a derived quantity.
    most
        How many to show.
    labels
        Texts to show in place of names.
    """
    if name in impacts.uncertainties.unmeasurable:
        raise ValueError(f"{name} is not measurable, so it has no ranking.")
    everything = impacts.ranking(name)
    shown = list(everything)[: check_count(most, "most")]
    ax = _axes_with_rows(ax, shown, labels, 2)
    shifts, rows = np.array([everything[key] for key in shown]), np.arange(len(shown))
    ax.barh(rows, shifts, 0.7, color=COLOURS[0], alpha=0.75, label=r"impact of $+1\sigma$")
    ax.barh(rows, -shifts, 0.7, color=COLOURS[1], alpha=0.75, label=r"impact of $-1\sigma$")
    reach, part = 1.15 * abs(shifts).max() or 1.0, f" (the largest {len(shown)} of {len(everything)})"
    ax.set_xlim(-reach, reach)
    ax.set_xlabel(f"impact on {_label(name, labels)}" + part * (len(shown) < len(everything)))
    ax.locator_params(axis="x", nbins=6)

    top = ax.twiny()
    _draw_pulls(top, [impacts.pulls.get(key, (np.nan, np.nan)) for key in shown])
    for edge in (-1, 1):
        top.axvline(edge, color="0.4", linewidth=0.8, linestyle=":")
    handles = ax.get_legend_handles_labels()[0] + top.get_legend_handles_labels()[0]
    ax.set_ylim(len(shown) + 0.6, -0.6)
    top.legend(handles=handles, ncols=3, loc="lower center", fontsize="small", framealpha=1, borderaxespad=0.2)
    return ax


def pulls(impacts: Impacts, *, labels: Mapping[str, str] | None = None, ax: Axes | None = None) -> Axes:
    """The fitted value and error of every constrained parameter, in units of its constraint.

    A new figure grows with their number. ``labels`` gives texts to show in place of names.
    """
    ax = _axes_with_rows(ax, list(impacts.pulls), labels)
    for n, colour in ((2, "#ffdf7f"), (1, "#85d1fb")):
        ax.axvspan(-n, n, color=colour, linewidth=0)
    _draw_pulls(ax, list(impacts.pulls.values()))
    ax.tick_params(top=True, labeltop=len(impacts.pulls) > 30)
    ax.grid(axis="y", color="0.5", alpha=0.25, linewidth=0.5)
    return ax


def correlations(
    errors: Uncertainties | Impacts,
    names: Sequence[str] | None = None,
    *,
    most: int = MOST_CORRELATED,
    labels: Mapping[str, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The correlations of the total errors, in per cent. The cells of what is not measurable are grey.

    Parameters
    ----------
    errors
        What `uncertainties` or `impacts` returns.
    names
        The parameters and derived quantities to show; by default all.
    most
        Of more than this many, those with the strongest correlations are shown. Given `impacts`, the unconstrained
        parameters come first, and then those that are most correlated with them.
    labels
        Texts to show in place of names.
    """
    constrained = errors.pulls if isinstance(errors, Impacts) else {}
    errors = errors.uncertainties if isinstance(errors, Impacts) else errors
    names = list(errors.names if names is None else names)
    if not names or not set(names) <= set(errors.names):
        raise ValueError(f"names must be one or more of {list(errors.names)}, got {names}.")
    covariance = errors.covariance[np.ix_(*[[errors.names.index(name) for name in names]] * 2)]
    with np.errstate(divide="ignore", invalid="ignore"):
        widths = np.sqrt(np.diag(covariance))
        widths[np.isinf(widths)] = np.nan
        matrix = covariance / np.outer(widths, widths)
    shown = _strongest(matrix, [name not in constrained for name in names], check_count(most, "most"))
    percent, texts = 100 * matrix[np.ix_(shown, shown)], [_label(names[i], labels) for i in shown]

    ax = (
        plt.subplots(figsize=size_for_matrix(len(shown), (names[i] for i in shown)), layout="constrained")[1]
        if ax is None
        else ax
    )
    colours = plt.get_cmap("RdBu_r").with_extremes(bad="0.8")
    image = ax.imshow(percent, cmap=colours, vmin=-100, vmax=100, aspect="auto")
    for (row, column), value in np.ndenumerate(percent):
        if abs(value) >= 0.5:
            colour = "white" if abs(value) > 60 else "black"
            ax.text(column, row, f"{value:.0f}".replace("-", "−"), ha="center", va="center", color=colour, size=8)
    ax.set_xticks(range(len(shown)), texts, rotation=45, ha="right", rotation_mode="anchor")
    ax.set_yticks(range(len(shown)), texts)
    part = f" ({len(shown)} of {len(names)} parameters)" * (len(shown) < len(names))
    ax.figure.colorbar(image, ax=ax, label=f"correlation in %{part}", shrink=0.8)
    return ax


def _strongest(matrix: FloatArray, is_free: Sequence[bool], most: int) -> list[int]:
    """The positions to show, in their own order."""
    others = np.nan_to_num(abs(matrix)) * (1 - np.eye(len(matrix)))
    priority = np.array(is_free) + others[:, np.flatnonzero(is_free) if any(is_free) else slice(None)].max(axis=1)
    return sorted(np.argsort(-priority, kind="stable")[:most].tolist())


def _label(name: str, labels: Mapping[str, str] | None) -> str:
    return (labels or {}).get(name) or label_of(name)


def _axes_with_rows(ax: Axes | None, names: Sequence[str], labels: Mapping[str, str] | None, spare: int = 0) -> Axes:
    """The first name is on top. A new figure has the height of `spare` more rows."""
    if not names:
        raise ValueError("The fit must have a constrained parameter, got none.")
    ax = plt.subplots(figsize=size_for_rows(len(names) + spare, names), layout="constrained")[1] if ax is None else ax
    texts = [_label(name, labels) for name in names]
    ax.set_yticks(range(len(names)), texts, size="medium" if len(names) <= 30 else "small")
    ax.set_ylim(len(names) - 0.4, -0.6)
    return ax


def _draw_pulls(ax: Axes, entries: Sequence[tuple[float, float]]) -> None:
    values, errors = np.transpose(entries)
    ax.axvline(0, color="0.4", linewidth=0.8)
    ax.errorbar(values, range(len(values)), xerr=errors, fmt="o", color="black", markersize=4, label="pull")
    reach = max(2.5, 1.05 * np.nan_to_num(abs(values) + errors, posinf=0).max())
    ax.set(xlabel=r"pull, $(\hat\nu - \nu_0)\,/\,\sigma_0$", xlim=(-reach, reach))
