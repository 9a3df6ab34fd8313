"""The functions of one angle that every basis is a product of.

A polar angle has the associated Legendre functions, orthonormal in cos θ on [−1, 1] and without the Condon-Shortley
phase. An azimuth has 1, cos mφ (m > 0) and sin |m|φ (m < 0), orthonormal on a full turn.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from .._typing import ArrayLibrary, FloatArray, Value


@cache
def _recursion(l: int) -> tuple[FloatArray, FloatArray]:
    m = np.arange(l, dtype=float)[:, None]
    a = np.sqrt((4 * l * l - 1) / (l * l - m * m))
    return a, a * np.sqrt(((l - 1) ** 2 - m * m) / abs(4 * (l - 1) ** 2 - 1))


def legendre_table(cos: FloatArray, l_max: int, m_max: int, sin: FloatArray | None = None) -> FloatArray:
    """Orthonormal Legendre functions, indexed ``[l, m, event]``. Entries with m > l are undefined.

    The recursion runs upwards in l on the normalised functions, which is stable and never overflows.
    """
    if sin is None:
        with np.errstate(invalid="ignore"):
            sin = np.sqrt((1 - cos) * (1 + cos))
    table = np.empty((l_max + 1, m_max + 1, len(cos)))
    table[0, 0] = np.sqrt(0.5) + 0 * sin  # NaN where |cos| > 1
    for l in range(1, l_max + 1):
        a, b = _recursion(l)
        n = min(l, m_max + 1)
        row = np.multiply(table[l - 1, :n], cos, out=table[l, :n])
        row *= a[:n]
        n = min(l - 1, m_max + 1)
        row[:n] -= b[:n] * table[l - 2, :n]
        if l <= m_max:
            np.multiply(table[l - 1, l - 1], np.sqrt(1 + 0.5 / l) * sin, out=table[l, l])
    return table


def fourier_table(phi: FloatArray, m_max: int) -> FloatArray:
    """Orthonormal azimuthal functions, indexed ``[m, event]`` with negative m counted from the end."""
    table = np.empty((2 * m_max + 1, len(phi)))
    table[0] = 1 / np.sqrt(2 * np.pi)
    if m_max:
        cos, sin = np.cos(phi), np.sin(phi)
        table[1], table[-1] = cos / np.sqrt(np.pi), sin / np.sqrt(np.pi)
        for m in range(1, m_max):
            np.subtract(table[m] * cos, table[-m] * sin, out=table[m + 1])
            np.add(table[-m] * cos, table[m] * sin, out=table[-m - 1])
    return table


def waves(angle: Value, q_max: int, xp: ArrayLibrary = np) -> Value:
    """The vector (t, cos t, …, cos q_max t, sin t, …, sin q_max t), in which antiderivatives are written."""
    phases = np.arange(q_max + 1.0) * angle
    return xp.concatenate([np.ones(1) * angle, xp.cos(phases[1:]), xp.sin(phases[1:])])


def _antiderivative(periodic_samples: FloatArray) -> FloatArray:
    spectrum = np.fft.rfft(periodic_samples) / periodic_samples.shape[-1]
    rest = 2 * spectrum[..., 1:] / np.arange(1, spectrum.shape[-1])
    return np.concatenate([spectrum[..., :1].real, rest.imag, rest.real], axis=-1)


def _turn(q_max: int) -> FloatArray:
    return np.linspace(0, 2 * np.pi, 2 * q_max + 1, endpoint=False)


@cache
def legendre_antiderivatives(l_max: int) -> FloatArray:
    """∫ p_l^m d(cos θ) as coefficients of ``waves(θ, l_max + 1)``, indexed ``[l, m]``.

    The integrand p_l^m sin θ is a trigonometric polynomial in θ, so one Fourier transform gives it exactly.
    """
    theta = _turn(l_max + 1)
    table = legendre_table(np.cos(theta), l_max, l_max, np.sin(theta))
    defined = np.tri(l_max + 1, dtype=bool)[..., None]
    return _antiderivative(np.where(defined, table, 0) * -np.sin(theta))


@cache
def fourier_antiderivatives(m_max: int) -> FloatArray:
    """The azimuthal functions' antiderivatives as coefficients of ``waves(φ, m_max + 1)``, indexed ``[m]``."""
    return _antiderivative(fourier_table(_turn(m_max + 1), m_max))
