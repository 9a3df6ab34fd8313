"""Whether a translated model gives what zfit gives, at a few events and at two points of its parameters."""

from __future__ import annotations

import weakref
from collections.abc import Sequence

import numpy as np
import tensorflow as tf
import zfit
from zfit.interface import ZfitPDF

from .._typing import FloatArray
from ..likelihood.models import Model
from ..likelihood.sources import Source
from .traced import assigned, density_at, events_in, moved

#: zfit integrates some PDFs numerically, to about a tenth of this.
_TOLERANCE = 3e-5
#: The verdicts, by the kinds of the leaves. A PDF is translated for every loss and every plot.
_KNOWN: weakref.WeakKeyDictionary[ZfitPDF, dict[tuple[str, ...], bool]] = weakref.WeakKeyDictionary()


def density_agrees(pdf: ZfitPDF, model: Model, parameters: Sequence[zfit.Parameter], values: FloatArray) -> bool:
    known, kinds = _KNOWN.setdefault(pdf, {}), tuple(type(leaf).__name__ for leaf in model.leaves())
    if kinds not in known:
        events = events_in(pdf)
        known[kinds] = all(
            _has_density(pdf, model, events, parameters, at) for at in (values, moved(parameters, values))
        )
    return known[kinds]


def _has_density(
    pdf: ZfitPDF, model: Model, events: FloatArray, parameters: Sequence[zfit.Parameter], values: FloatArray
) -> bool:
    with assigned(parameters, values), np.errstate(all="ignore"):
        try:
            theirs = np.asarray(density_at(pdf, tf.constant(events)))
        except tf.errors.InvalidArgumentError:  # zfit has no density at these values
            return True
        return _are_close(model.density(events, values), theirs)


def yield_agrees(pdf: ZfitPDF, source: Source, parameters: Sequence[zfit.Parameter], values: FloatArray) -> bool:
    def has_yield(at: FloatArray) -> bool:
        with assigned(parameters, at), np.errstate(all="ignore"):
            return _are_close(np.array(source(list(at))), np.asarray(pdf.get_yield().value()))

    return has_yield(values) and has_yield(moved(parameters, values))


def _are_close(ours: FloatArray, theirs: FloatArray) -> bool:
    scale = np.max(abs(theirs), initial=0.0, where=np.isfinite(theirs))
    return bool((np.isclose(ours, theirs, _TOLERANCE, 1e-10 * scale) | ~np.isfinite(theirs)).all())
