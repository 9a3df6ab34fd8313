"""Finding sums of fitted shapes that were not calibrated together, and so would bias a fit."""

from __future__ import annotations

import warnings

import zfit
from zfit.interface import ZfitPDF

from .._warnings import ReliabilityWarning
from ..pdf.linear import LinearPDF, form_of
from .foreign import all_parts, components


def warn_if_not_calibrated(pdf: ZfitPDF) -> None:
    """Warn of a sum that puts a fitted response or background beside another fixed shape of the same angles."""
    for total in (part for part in all_parts(pdf) if isinstance(part, zfit.pdf.SumPDF)):
        leaves = [leaf for leaf in components(total) if isinstance(leaf, LinearPDF)]
        for fitted in filter(_is_fitted, leaves):
            others = [leaf for leaf in leaves if set(leaf.obs) & set(fitted.obs) and _is_apart(leaf, fitted)]
            if others:
                warnings.warn(
                    f"The sum adds {others[0].label} to {fitted.label}, whose shape was fitted to events, but the two "
                    "were not calibrated together. That can bias a fit by several standard deviations. Use one "
                    "DetectorFoldedPDF(pdf, response=..., background={name: model, ...}, yields={...}), and its "
                    "components where each needs a factor of its own.",
                    ReliabilityWarning,
                    stacklevel=2,
                )
                return


def _is_fitted(pdf: LinearPDF) -> bool:
    form = form_of(pdf)
    if form.region is None:
        return False
    return any(map(form.region.folding.has_events, [form.component] if form.component else form.region.present))


def _is_apart(other: LinearPDF, fitted: LinearPDF) -> bool:
    """Whether a PDF could have been calibrated with the fitted one, but was not. A floating shape could not."""
    region, own = form_of(other).region, form_of(fitted).region
    if region is None or own is None:
        return not other.get_params(floating=None, is_yield=False)
    # Copies of one region, as a saved sum is loaded, have the same models and calibration.
    return (region.names, region.point) != (own.names, own.point) or (len(own.present) == 1 and region is not own)
