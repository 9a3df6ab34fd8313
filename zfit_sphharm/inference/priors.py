"""Priors as plain, picklable functions that return a log-density."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np
from scipy import ndimage
from scipy.interpolate import PchipInterpolator

from ..pdf.spaces import box_of
from ..pdf.upstream import ZfitPrior

#: A table is refined where its logarithm is within this of the highest, until its steps there are below the next.
_DEPTH, _SMOOTH = 60.0, 0.02


class Distribution(Protocol):
    def logpdf(self, x: float, /) -> float: ...


#: A frozen ``scipy.stats`` distribution, one of zfit's priors, or a function that returns the log-density.
Prior: TypeAlias = Distribution | ZfitPrior | Callable[[float], float]


def log_density(prior: Prior, span: tuple[float, float]) -> Callable[[float], float]:
    if isinstance(prior, ZfitPrior):
        return _tabulated(prior, span)
    if not callable(function := getattr(prior, "logpdf", prior)):
        raise TypeError(f"A prior must be a scipy.stats distribution, a zfit prior or a log-density, got {prior!r}.")
    return function


@dataclass(frozen=True)
class _Table:
    curve: PchipInterpolator

    def __call__(self, x: float) -> float:
        return float(np.nan_to_num(self.curve(x), nan=-np.inf))


def _tabulated(prior: ZfitPrior, span: tuple[float, float]) -> _Table:
    """zfit takes longer for one value than a likelihood does, so its prior is interpolated."""
    (low,), (high,) = box_of(prior.pdf.space)
    low, high = max(low, span[0]), min(high, span[1])
    if not low < high:
        raise ValueError(f"The prior {prior.name} must allow some of the values in {span}, but allows none.")
    centre, far = np.clip(0.0, low, high), np.geomspace(1e-9, 1e12, 4000)
    points = np.linspace(low, high, 4001) if np.isfinite(high - low) else centre + np.concatenate([-far, [0.0], far])
    points = np.unique(points.clip(low, high))
    for _ in range(12):
        values = np.nan_to_num(np.asarray(prior.log_pdf(points), float).ravel(), nan=-1e30, neginf=-1e30, posinf=700.0)
        table, is_near = PchipInterpolator(points, values, extrapolate=False), values > values.max() - _DEPTH
        is_steep = ndimage.maximum_filter1d(abs(np.diff(values)), 3) > _SMOOTH  # a peak lies between two steep steps
        is_rough = (is_near[1:] | is_near[:-1]) & is_steep & (np.diff(points) > 1e-12)
        if not is_rough.any() or len(points) > 50_000:
            break
        inner = points[:-1][is_rough, None] + np.diff(points)[is_rough, None] * np.arange(1, 4) / 4
        points = np.union1d(points, inner)
    return _Table(table)
