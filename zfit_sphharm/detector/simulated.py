"""What a fitted model remembers of its events."""

from __future__ import annotations

from dataclasses import dataclass

from .._typing import FloatArray
from ..harmonics.series import Series


@dataclass(frozen=True, eq=False)
class Simulated:
    """The moments of a sample, weighted by each event's share w/Σw, by that times its leverage, and by its square."""

    spectrum: Series
    leverage: Series | None
    variances: Series | None = None

    def at(self, nodes: FloatArray) -> tuple[FloatArray, FloatArray | float]:
        return self.spectrum(nodes), 0.0 if self.leverage is None else self.leverage(nodes)


def is_same_sample(spectrum: Series | None, angles: FloatArray, weights: FloatArray) -> bool:
    """Whether these are the events behind a spectrum: their moments are far closer to it than by chance."""
    if spectrum is None:
        return False
    basis, shares = spectrum.basis, weights / weights.sum()
    differences = basis.moments(angles, shares) - spectrum.coeffs
    return bool(differences @ differences < 0.1 * (shares @ shares) * basis.size / basis.volume)
