"""Events that lie where their model is not normalised, which a likelihood would count nevertheless."""

from __future__ import annotations

import warnings

import numpy as np

from .._typing import BoolArray, FloatArray
from .._warnings import ReliabilityWarning
from ..harmonics.basis import POLAR
from ..likelihood.models import Model, SeriesLeaf


def warn_if_outside(model: Model, points: FloatArray) -> None:
    for i, axis in enumerate(model.axes):
        leaves = [leaf for leaf in model.leaves() if axis in leaf.axes]
        leaf, own = leaves[0], leaves[0].axes.index(axis)
        is_azimuth = all(isinstance(l, SeriesLeaf) and l.terms.basis.axes[l.axes.index(axis)] != POLAR for l in leaves)
        if count := _are_outside(points[:, i], leaf.lower[own], leaf.upper[own], is_azimuth).sum():
            message = (
                f"{count} of {len(points)} events lie outside the range that the PDF is normalised in, {axis} from "
                f"{leaf.lower[own]:g} to {leaf.upper[own]:g}. They count in the likelihood, as in zfit, and so bias "
                "the fit. Cut the data to that range, as with data.with_obs(pdf.norm)."
            )
            warnings.warn(message, ReliabilityWarning, stacklevel=6)


def _are_outside(values: FloatArray, lower: float, upper: float, is_azimuth: bool) -> BoolArray:
    margin = 1e-6 * min(upper - lower, 1.0)
    outside = (values < lower - margin) | (values > upper + margin)
    if is_azimuth and outside.any():
        return (values - lower + margin) % (2 * np.pi) > upper - lower + 2 * margin
    return outside
