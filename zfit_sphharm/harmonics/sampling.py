"""Where a series is negative, and random angles drawn from it."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np

from .._typing import FloatArray
from .._warnings import NegativeDensityWarning
from .quadrature import resolving_rule
from .series import Series

#: A negative part below this share of the total is rounding, or too small for any sample to notice.
NEGLIGIBLE = 1e-6


@dataclass(frozen=True)
class NegativeRegion:
    """The lowest value of a normalised density, where it lies, and the integral of the negative part."""

    minimum: float
    at: tuple[float, ...]
    integral: float

    @classmethod
    def on_grid(cls, nodes: FloatArray, node_weights: FloatArray, density: FloatArray) -> NegativeRegion | None:
        """From a normalised density at the nodes of a quadrature rule; None if it is negative by rounding at most."""
        lowest = int(np.argmin(density))
        if density[lowest] >= -1e-12 * density.max():
            return None
        return cls(density[lowest], tuple(nodes[lowest].tolist()), float(-np.minimum(density, 0) @ node_weights))

    def __str__(self) -> str:
        where = ", ".join(f"{angle:.3f}" for angle in self.at)
        return f"the density falls to {self.minimum:.3g} at ({where}); its negative part is {self.integral:.2g} of it"


class Survey:
    """A stack of terms on a grid over a box, fine enough to find the extremes of any combination of them."""

    def __init__(self, terms: Series, lower: FloatArray, upper: FloatArray) -> None:
        self.terms, self.lower, self.upper = terms, lower, upper
        self.nodes, self.node_weights = resolving_rule(
            terms.basis, lower, upper, minimum=32 if terms.n_angles < 4 else 16
        )
        self.values = terms(self.nodes)

    def negative_region(self, weights: FloatArray) -> NegativeRegion | None:
        """Where ``weights @ terms`` is negative, or None."""
        density = weights @ self.values
        total = density @ self.node_weights
        if not total > 0:
            raise ValueError(f"The density must have a positive integral, got {total}. Check the parameter values.")
        return NegativeRegion.on_grid(self.nodes, self.node_weights, density / total)

    def sampler(self, weights: FloatArray) -> Sampler:
        """A sampler of ``weights @ terms``, with a warning if that is negative somewhere."""
        region = self.negative_region(weights)
        if region is not None and region.integral > NEGLIGIBLE:
            warnings.warn(f"No events are drawn where {region}.", NegativeDensityWarning, stacklevel=2)
        density = weights @ self.values
        ceiling = 1.2 * density.max()
        acceptance = np.maximum(density, 0) @ self.node_weights / self.node_weights.sum() / ceiling
        return Sampler(self.terms.combine(weights), self.lower, self.upper, ceiling, acceptance)


@dataclass(frozen=True)
class Sampler:
    """Accept-reject sampling of one series under a constant ceiling."""

    density: Series
    lower: FloatArray
    upper: FloatArray
    ceiling: float
    acceptance: float

    def __call__(self, n: int, rng: np.random.Generator) -> FloatArray:
        """``n`` events, shape (n, axes). Should a value pass the ceiling, the draw restarts under a higher one."""
        ceiling, missing = self.ceiling, n
        accepted = [np.empty((0, len(self.lower)))]
        while missing > 0:
            size = min(int((missing + 3 * np.sqrt(missing) + 4) / self.acceptance), 500_000)
            proposals = rng.uniform(self.lower, self.upper, (size, len(self.lower)))
            values = self.density(proposals)
            if values.max() > ceiling:
                ceiling, missing, accepted = 1.2 * values.max(), n, accepted[:1]
                continue
            accepted.append(proposals[rng.uniform(0, ceiling, size) < values])
            missing -= len(accepted[-1])
        return np.concatenate(accepted)[:n]


def warn_if_negative(series: Series, name: str) -> None:
    """Say where and by how much a function that should be positive is not."""
    region = Survey(series[None], series.basis.lower, series.basis.upper).negative_region(np.ones(1))
    if region is not None and region.integral > NEGLIGIBLE:
        warnings.warn(f"The {name} is negative: normalised, {region}.", NegativeDensityWarning, stacklevel=3)
