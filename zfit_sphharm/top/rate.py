"""The angular rate of t → W b → l ν b as ten terms with ten weights (arXiv:1304.5639, section 2).

The density per d(cos θ) d(cos θ*) dφ* is ``weights @ terms(angles)``. With R, L and 0 for the W helicities, the terms
are: R, L, 0; the same three times cos θ; the cosine and sine parts of the R-0 interference; those of the L-0 one.

In four angles the polarisation is a vector, and the last seven terms come once for each of its components, which makes
24 (arXiv:1702.03297). There z is along the spectator, y along z × (the light quark's direction), and the W has the
angles (θ, φ). The spin in the frame of the decay is

    s = (r cos θ − P_z sin θ,  P_y cos φ − P_x sin φ,  r sin θ + P_z cos θ),        r = P_x cos φ + P_y sin φ.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from .._typing import ArrayLibrary, FloatArray, Value
from ..harmonics.basis import harmonic_basis
from ..harmonics.series import Series

M_TOP, M_W, M_B = 172.5, 80.4, 4.8
PARAMETERS = ("f1", "f1_plus", "f0_plus", "delta_plus", "delta_minus", "polarization")
PHASES = ("delta_plus", "delta_minus")
FRACTIONS = ("f1", "f1_plus", "f0_plus")
VECTOR = ("polarization_x", "polarization_y", "polarization_z")
RANGES = dict.fromkeys(FRACTIONS, (0.0, 1.0)) | dict.fromkeys(("polarization", *VECTOR), (-1.0, 1.0))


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
    """The 10 terms at angles of shape (events, 3), or the 24 at (events, 4), as an array of shape (terms, events)."""
    cos, cos_star, phi_star = angles.T[-3:]
    sin, sin_star = np.sqrt((1 - cos) * (1 + cos)), np.sqrt((1 - cos_star) * (1 + cos_star))
    diagonal = [0.75 * (1 + cos_star) ** 2, 0.75 * (1 - cos_star) ** 2, 1.5 * sin_star**2]
    plus, minus = (1.5 * np.sqrt(2) * sin_star * (1 + sign * cos_star) for sign in (1, -1))

    def polarised(s_x: Value, s_y: Value, s_z: Value) -> list[FloatArray]:
        along, across = s_x * np.cos(phi_star) + s_y * np.sin(phi_star), s_x * np.sin(phi_star) - s_y * np.cos(phi_star)
        return [*(s_z * term for term in diagonal), plus * along, -plus * across, minus * along, minus * across]

    along_z = polarised(-sin, 0.0, cos)
    if angles.shape[1] == 3:
        return np.stack([*diagonal, *along_z]) / (8 * np.pi)
    c, s = np.cos(angles[:, 0]), np.sin(angles[:, 0])
    along_x, along_y = polarised(c * cos, -s, c * sin), polarised(s * cos, c, s * sin)
    return np.stack([*diagonal, *along_x, *along_y, *along_z]) / (16 * np.pi**2)


@cache
def term_series(n_angles: int = 3) -> Series:
    """The `terms` of three or of four angles, as series in which they are exact."""
    return Series.from_function(terms, harmonic_basis(n_angles, 2, 1))


def polarization_in(values: Mapping[str, Value]) -> Value:
    """The one polarisation among some values, or else the tuple of its three components."""
    return values["polarization"] if "polarization" in values else tuple(values[key] for key in VECTOR)


def check_value(key: str, value: float) -> float:
    """Refuse a value outside the physical range of the parameter ``key``."""
    lower, upper = RANGES.get(key, (-np.inf, np.inf))
    if not (lower <= value <= upper and np.isfinite(value)):
        raise ValueError(f"{key} must be {f'in [{lower:g}, {upper:g}]' if key in RANGES else 'finite'}, got {value}.")
    return float(value)


def check_length(components: Sequence[float]) -> None:
    if not (length := float(np.linalg.norm(components))) <= 1 + 1e-9:
        raise ValueError(
            f"The polarization must have a length of at most 1, got {length:.4g} from {tuple(components)}."
        )


def check_parameters(values: Mapping[str, Value], name: str) -> dict[str, float]:
    """All six parameters, checked; or eight, if the polarisation is given as three numbers or by its components.

    The right-handed fractions, the phases and the components are zero if left out.
    """
    given = dict(values)
    if np.shape(given.get("polarization", 0)) == (3,) and not given.keys() & VECTOR:
        given |= zip(VECTOR, given.pop("polarization"), strict=True)
    keys = (*PARAMETERS[:-1], *VECTOR) if given.keys() & VECTOR else PARAMETERS
    complete = {key: 0.0 for key in keys if key not in ("f1", "polarization")} | given
    if set(complete) != set(keys):
        raise ValueError(f"{name} must give f1 and polarization, and only keys of {keys}, got {list(values)}.")
    checked = {key: check_value(key, value) for key, value in complete.items()}
    check_length([checked.get(key, 0.0) for key in VECTOR])
    return checked


def _weights(squares: Sequence[Value], plus: Complex, minus: Complex, polarization: Value, xp: ArrayLibrary) -> Value:
    right, zero_plus, zero_minus, left = squares
    polarised = xp.stack([right, -left, zero_minus - zero_plus, *plus, *minus])
    components = polarization if isinstance(polarization, tuple) else (polarization,)
    return xp.concatenate([xp.stack([right, left, zero_plus + zero_minus]), *(p * polarised for p in components)])


def weights_from_fractions(
    f1: Value,
    f1_plus: Value,
    f0_plus: Value,
    delta_plus: Value,
    delta_minus: Value,
    polarization: Value,
    xp: ArrayLibrary = np,
) -> Value:
    """The 10 weights from the six parameters of the paper, or the 24 if the polarisation is a tuple."""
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
    """The weights from the four helicity amplitudes, normalised to a total rate of one."""
    right, zero_plus, zero_minus, left = amplitudes
    squares = [amplitude.squared() for amplitude in amplitudes]
    weights = _weights(squares, right.times_conjugate(zero_plus), left.times_conjugate(zero_minus), polarization, xp)
    return weights / xp.sum(xp.stack(squares))
