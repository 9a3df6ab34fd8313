"""What the plots share: axes, labels and maps of the sphere."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from .._typing import FloatArray

_COMPLEX = {"v_r": "V_R", "g_l": "g_L", "g_r": "g_R", "c_tw": "C_{tW}", "c_bw": "C_{bW}", "c_phi_tb": r"C_{\varphi tb}"}
_LABELS = {
    "phi": r"$\phi$",
    "cos_theta": r"$\cos\theta$",
    "cos_theta_star": r"$\cos\theta^*$",
    "phi_star": r"$\phi^*$",
    "f1": "$f_1$",
    "f1_plus": "$f_1^+$",
    "f0_plus": "$f_0^+$",
    "delta_plus": r"$\delta_+$",
    "delta_minus": r"$\delta_-$",
    "polarization": "$P$",
    "polarization_x": "$P_x$",
    "polarization_y": "$P_y$",
    "polarization_z": "$P_z$",
} | {
    f"{key}_{part}": rf"$\mathrm{{{short}}}\,{symbol}$"
    for key, symbol in _COMPLEX.items()
    for part, short in (("real", "Re"), ("imag", "Im"))
}
SPHERE = ("cos_theta_star", "phi_star")


def label_of(name: str) -> str:
    return _LABELS.get(name, literal(name))


def literal(name: str) -> str:
    """A name that Matplotlib takes neither for a formula nor for a label to hide."""
    return " " * name.startswith("_") + name.replace("$", r"\$")


def axes_or_new(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def draw_map(
    ax: Axes | None,
    cos: FloatArray,
    phi: FloatArray,
    values: FloatArray,
    names: Sequence[str],
    label: str,
    **style: Any,
) -> Axes:
    """Cells between the edges, in which equal areas are equal solid angles. Map projections are drawn as such."""
    ax = axes_or_new(ax)
    if ax.name == "rectilinear":
        ax.set(xlabel=label_of(names[1]), ylabel=label_of(names[0]))
    mesh = ax.pcolormesh(phi, cos if ax.name == "rectilinear" else np.arcsin(cos), values, rasterized=True, **style)
    ax.figure.colorbar(mesh, ax=ax, label=label)
    return ax
