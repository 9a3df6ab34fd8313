"""The angular rate of t → W b → l ν b as ten terms with ten weights (arXiv:1304.5639, section 2).

The density per d(cos θ) d(cos θ*) dφ* is ``weights @ terms(angles)``. With R, L and 0 for the W helicities, the terms
are: R, L, 0; the same three times cos θ; the cosine and sine parts of the R-0 interference; those of the L-0 one.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from .._typing import ArrayLibrary, FloatArray, Value
from ..harmonics.basis import make_basis
from ..harmonics.series import Series

M_TOP, M_W, M_B = 172.5, 80.4, 4.8
PARAMETERS = ("f1", "f1_plus", "f0_plus", "delta_plus", "delta_minus", "polarization")
PHASES = ("delta_plus", "delta_minus")
FRACTIONS = ("f1", "f1_plus", "f0_plus")
RANGES = {"f1": (0.0, 1.0), "f1_plus": (0.0, 1.0), "f0_plus": (0.0, 1.0), "polarization": (-1.0, 1.0)}


class Complex(NamedTuple):
    """A complex number as two real ones, so that any real array library can carry it."""

    real: Value
    imag: Value

    def times_conjugate(self, other: Complex) -> Complex:
        return Complex(self.real * other.real + self.imag * other.imag, self.imag * other.real - self.real * other.imag)

    def squared(self) -> Value:
        return self.real * self.real + self.imag * self.imag


class Amplitudes(NamedTuple):
    """A(λ_W, λ_b) for (+1, +½), (0, +½), (0, −½) and (−1, −½), with any common norm."""

    right: Complex
    zero_plus: Complex
    zero_minus: Complex
    left: Complex


def terms(angles: FloatArray) -> FloatArray:
    """The ten terms, shape (10, events), at angles of shape (events, 3)."""
    cos, cos_star, phi = angles.T
    sin, sin_star = np.sqrt((1 - cos) * (1 + cos)), np.sqrt((1 - cos_star) * (1 + cos_star))
    diagonal = [0.75 * (1 + cos_star) ** 2, 0.75 * (1 - cos_star) ** 2, 1.5 * sin_star**2]
    plus, minus = (-1.5 * np.sqrt(2) * sin * sin_star * (1 + sign * cos_star) for sign in (1, -1))
    interference = [plus * np.cos(phi), -plus * np.sin(phi), minus * np.cos(phi), minus * np.sin(phi)]
    return np.stack([*diagonal, *(cos * term for term in diagonal), *interference]) / (8 * np.pi)


@cache
def term_series() -> Series:
    """The ten terms as series of M-functions, in which they are exact."""
    return Series.from_function(terms, make_basis("m", 1, 2))


def check_value(key: str, value: float) -> float:
    """Refuse a value outside the physical range of the parameter ``key``."""
    lower, upper = RANGES.get(key, (-np.inf, np.inf))
    if not (lower <= value <= upper and np.isfinite(value)):
        raise ValueError(f"{key} must be {f'in [{lower:g}, {upper:g}]' if key in RANGES else 'finite'}, got {value}.")
    return float(value)


def check_parameters(values: Mapping[str, float], name: str) -> dict[str, float]:
    """All six parameters, checked. The right-handed fractions and the phases are zero if left out."""
    complete = dict.fromkeys(("f1_plus", "f0_plus", *PHASES), 0.0) | dict(values)
    if set(complete) != set(PARAMETERS):
        raise ValueError(f"{name} must give f1 and polarization, and only keys of {PARAMETERS}, got {list(values)}.")
    return {key: check_value(key, value) for key, value in complete.items()}


def _weights(squares: Sequence[Value], plus: Complex, minus: Complex, polarization: Value, xp: ArrayLibrary) -> Value:
    right, zero_plus, zero_minus, left = squares
    polarised = xp.stack([right, -left, zero_minus - zero_plus, *plus, *minus])
    return xp.concatenate([xp.stack([right, left, zero_plus + zero_minus]), polarization * polarised])


def weights_from_fractions(
    f1: Value,
    f1_plus: Value,
    f0_plus: Value,
    delta_plus: Value,
    delta_minus: Value,
    polarization: Value,
    xp: ArrayLibrary = np,
) -> Value:
    """The ten weights from the six parameters of the paper."""
    f0 = 1 - f1
    right, zero_plus = f1 * f1_plus, f0 * f0_plus
    left, zero_minus = f1 * (1 - f1_plus), f0 * (1 - f0_plus)
    plus, minus = xp.sqrt(right * zero_plus), xp.sqrt(left * zero_minus)
    return _weights(
        [right, zero_plus, zero_minus, left],
        Complex(plus * xp.cos(delta_plus), plus * xp.sin(delta_plus)),
        Complex(minus * xp.cos(delta_minus), minus * xp.sin(delta_minus)),
        polarization,
        xp,
    )


def weights_from_amplitudes(amplitudes: Amplitudes, polarization: Value, xp: ArrayLibrary = np) -> Value:
    """The ten weights from the four helicity amplitudes, normalised to a total rate of one."""
    right, zero_plus, zero_minus, left = amplitudes
    squares = [amplitude.squared() for amplitude in amplitudes]
    weights = _weights(squares, right.times_conjugate(zero_plus), left.times_conjugate(zero_minus), polarization, xp)
    return weights / xp.sum(xp.stack(squares))
