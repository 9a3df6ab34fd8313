"""A χ² as a result."""

from __future__ import annotations

from dataclasses import dataclass

from scipy import stats


@dataclass(frozen=True)
class GoodnessOfFit:
    """A χ² with its degrees of freedom."""

    chi2: float
    ndof: int

    @property
    def p_value(self) -> float:
        return float(stats.chi2.sf(self.chi2, self.ndof)) if self.ndof > 0 else 1.0

    def __str__(self) -> str:
        return f"chi2/ndof = {self.chi2:.1f}/{self.ndof}, p = {self.p_value:.3g}"
