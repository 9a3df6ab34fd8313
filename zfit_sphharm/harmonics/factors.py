"""The functions of one angle that every basis is a product of.

A polar angle has the associated Legendre functions, orthonormal in cos θ on [−1, 1] and without the Condon-Shortley
phase. An azimuth has 1, cos mφ (m > 0) and sin |m|φ (m < 0), orthonormal on a full turn.

Both kinds are trigonometric polynomials. So the recursion runs once, on a grid, to find their Fourier coefficients,
and each event needs only the cosines and sines of the multiples of its angles.
"""

from __future__ import annotations

from functools import cache, lru_cache

import numpy as np

from .._typing import ArrayLibrary, FloatArray, Value


def legendre_table(theta: FloatArray, l_max: int, m_max: int) -> FloatArray:
    """Orthonormal Legendre functions, indexed ``[l, m, angle]``, and zero for m > l.

    The recursion runs upwards in l on the normalised functions, which is stable and never overflows.
    """
    cos, sin = np.cos(theta), np.sin(theta)
    table = np.zeros((l_max + 1, m_max + 1, len(theta)))
    table[0, 0] = np.sqrt(0.5)
    for l in range(1, l_max + 1):
        m = np.arange(min(l, m_max + 1))[:, None]
        lag = np.sqrt(((l - 1) ** 2 - m * m) / abs(4 * (l - 1) ** 2 - 1))
        step = cos * table[l - 1, : len(m)] - lag * table[l - 2, : len(m)]
        table[l, : len(m)] = np.sqrt((4 * l * l - 1) / (l * l - m * m)) * step
        if l <= m_max:
            table[l, l] = np.sqrt(1 + 0.5 / l) * sin * table[l - 1, l - 1]
    return table


@lru_cache(maxsize=64)
def legendre_spectra(l_max: int, m_max: int) -> FloatArray:
    """p_l^m as coefficients of cos qθ for even m and of sin qθ for odd m, indexed ``[m, l, q]``."""
    theta = _turn(l_max)
    spectrum = np.fft.rfft(legendre_table(theta, l_max, m_max).swapaxes(0, 1)) / len(theta)
    spectrum[..., 1:] *= 2
    m, l, q = np.ogrid[: m_max + 1, : l_max + 1, : l_max + 1]
    return np.where(m % 2, -spectrum.imag, spectrum.real) * ((q <= l) & ((l - q) % 2 == 0))


def multiples(cos: FloatArray, sin: FloatArray, q_max: int) -> FloatArray:
    """cos qt and sin qt, indexed ``[0 or 1, q, event]``. All are NaN where the sine is."""
    table = np.empty((q_max + 1, 2, len(cos)))
    np.multiply(sin, 0, out=table[0, 1])
    np.add(table[0, 1], 1, out=table[0, 0])
    if q_max:
        table[1, 0], table[1, 1] = cos, sin
        twice = np.multiply(cos, 2, out=np.empty((2, len(cos))))
        for q in range(1, q_max):
            row = np.multiply(table[q], twice, out=table[q + 1])
            row -= table[q - 1]
    return table.swapaxes(0, 1)


def polar_multiples(cos: FloatArray, q_max: int) -> FloatArray:
    """The `multiples` of a polar angle; NaN where |cos θ| > 1."""
    with np.errstate(invalid="ignore"):
        return multiples(cos, np.sqrt((1 - cos) * (1 + cos)), q_max)


def fourier_norm(m: int) -> float:
    """The factor that makes cos mφ or sin mφ orthonormal."""
    return (np.pi if m else 2 * np.pi) ** -0.5


def fourier_table(phi: FloatArray, m_max: int) -> FloatArray:
    """Orthonormal azimuthal functions, indexed ``[m, angle]`` with negative m counted from the end."""
    orders = [*range(m_max + 1), *range(-m_max, 0)]
    return np.array([fourier_norm(m) * (np.sin if m < 0 else np.cos)(abs(m) * phi) for m in orders])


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
    return _antiderivative(legendre_table(theta, l_max, l_max) * -np.sin(theta))


@cache
def fourier_antiderivatives(m_max: int) -> FloatArray:
    """The azimuthal functions' antiderivatives as coefficients of ``waves(φ, m_max + 1)``, indexed ``[m]``."""
    return _antiderivative(fourier_table(_turn(m_max + 1), m_max))
