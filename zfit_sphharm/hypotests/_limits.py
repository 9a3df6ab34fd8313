"""Limits and intervals from a scan of p-values."""

from __future__ import annotations

import warnings
from typing import NoReturn

import numpy as np
from hepstats import hypotests
from hepstats.hypotests.exceptions import POIRangeError
from hepstats.hypotests.parameters import POIarray

from .._typing import FloatArray
from .._warnings import ReliabilityWarning
from ..inference.intervals import accepted_segments, check_level
from ._calculators import ends_at_zero

_BANDS = {"expected": 0.0, "expected_p1": 1.0, "expected_m1": -1.0, "expected_p2": 2.0, "expected_m2": -2.0}


def _limit_of(test: hypotests.UpperLimit | hypotests.ConfidenceInterval, end: int) -> float:
    parameter = test.poinull.parameter
    if hasattr(test.calculator, "limits_of"):
        return float(test.calculator.limits_of(parameter)[end])
    return float(parameter.upper if end else parameter.lower)


class _OneSided(hypotests.UpperLimit):
    #: 0 for a lower limit and −1 for an upper one.
    _END: int

    def pvalues(self, CLs: bool = True) -> dict[str, FloatArray]:
        """``clsb``, ``clb`` and ``cls`` at each tested value, and the expected p-values."""
        # hepstats' discovery statistic is zero when the fit lies below the tested value, just as a lower limit needs.
        sides = {"onesided": bool(self._END), "onesideddiscovery": not self._END, "qtilde": self.qtilde}
        with np.errstate(divide="ignore", invalid="ignore"):
            clsb, clb = self.calculator.pvalue(self.poinull, self.poialt, **sides)
            expected = self.calculator.expected_pvalue(
                self.poinull, self.poialt, list(_BANDS.values()), CLs=CLs, **sides
            )
            return {"clsb": clsb, "clb": clb, "cls": clsb / clb} | dict(zip(_BANDS, expected, strict=True))

    def _limits(self, alpha: float, CLs: bool) -> dict[str, float | None]:
        check_level(alpha, "alpha")
        p_values = self.pvalues(CLs)
        curves = {"observed": p_values["cls" if CLs else "clsb"]} | {key: p_values[key] for key in _BANDS}
        limits = {key: self._crossing(curve, alpha) for key, curve in curves.items()}
        if missing := [key for key, limit in limits.items() if limit is None]:
            values = self.poinull.values
            message = (
                f"The scan of {self.poinull.name} from {values.min():g} to {values.max():g} does not enclose {missing}"
            )
            if {"observed", "expected"} & set(missing):
                raise POIRangeError(f"{message}. Extend it, or with toys run more of them.")
            warnings.warn(f"{message}, which are None.", ReliabilityWarning, stacklevel=3)
        return limits

    def _crossing(self, p_values: FloatArray, alpha: float) -> float | None:
        """The outermost accepted value. It is the parameter's own limit if the scan excludes nothing up to there."""
        known = np.isfinite(p_values)
        grid, first = np.unique(self.poinull.values[known], return_index=True)
        segments = accepted_segments(grid, p_values[known][first], alpha) if len(grid) else []
        if not segments:
            return None
        value = segments[self._END][self._END]
        return value if value != grid[self._END] or np.isclose(value, _limit_of(self, self._END)) else None


class UpperLimit(_OneSided):
    """hepstats' upper limit, with results that are numbers.

    Pass ``qtilde=True`` if the alternative lies on a limit of the parameter, as f1_plus = 0 does.
    """

    _END = -1

    def upperlimit(self, alpha: float = 0.05, CLs: bool = True, printlevel: int = 1) -> dict[str, float | None]:
        """The ``observed`` and ``expected`` limits, and the bands ``expected_p1``, ``_m1``, ``_p2`` and ``_m2``."""
        return self._limits(alpha, CLs)


class LowerLimit(_OneSided):
    """The mirror image of `UpperLimit`, for a limit such as P > 0.8. It takes the same arguments."""

    _END = 0

    def lowerlimit(self, alpha: float = 0.05, CLs: bool = True, printlevel: int = 1) -> dict[str, float | None]:
        """As `UpperLimit.upperlimit`. The bands ``_p1`` and ``_p2`` are the weaker limits, so here the lower ones."""
        return self._limits(alpha, CLs)

    def upperlimit(self, *arguments: object, **keywords: object) -> NoReturn:
        raise TypeError("A LowerLimit has no upper limit: call lowerlimit, or use UpperLimit.")


class ConfidenceInterval(hypotests.ConfidenceInterval):
    """hepstats' confidence interval, which is one-sided where it reaches a limit of the parameter."""

    def interval(self, alpha: float = 0.32, printlevel: int = 1) -> dict[str, float]:
        """The ``observed`` value, and the ``lower`` and ``upper`` ends of the interval."""
        check_level(alpha, "alpha")
        poi, name = self.poinull, self.poinull.name
        limits = [
            max(_limit_of(self, 0), 0.0) if ends_at_zero(poi, None, self.qtilde) else _limit_of(self, 0),
            _limit_of(self, -1),
        ]
        observed = float(self.calculator.bestfit.params[poi.parameter]["value"])
        centre = self.calculator.best_value(poi.parameter) if hasattr(self.calculator, "best_value") else observed
        grid, first = np.unique(np.append(np.clip(centre, limits[0], limits[1]), poi.values), return_index=True)
        segments = accepted_segments(grid, np.append(1.0, self.pvalues())[first], alpha)
        if len(segments) > 1:
            message = f"The accepted values of {name} form several stretches, {segments}. The interval spans them all."
            warnings.warn(message, ReliabilityWarning, stacklevel=2)
        bands = {"observed": observed}
        for side, end in (("lower", 0), ("upper", -1)):
            bands[side] = segments[end][end]
            if bands[side] == grid[end] != limits[end]:
                if not (np.isfinite(limits[end]) and self._accepts(limits[end], alpha)):
                    raise POIRangeError(f"The interval is still open at {name} = {grid[end]:g}. Extend the scan.")
                bands[side] = limits[end]
        bands["lower"] = max(bands["lower"], limits[0])
        return bands

    def _accepts(self, value: float, alpha: float) -> bool:
        tested = POIarray(self.poinull.parameter, [value])
        return bool(self.calculator.pvalue(poinull=tested, qtilde=self.qtilde, onesided=False)[0][0] > alpha)
