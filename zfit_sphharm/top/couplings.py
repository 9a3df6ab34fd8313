"""The helicity amplitudes of the general Wtb vertex, and the three ways to give the weights of the rate.

The vertex is γ^μ (V_L P_L + V_R P_R) + i σ^{μν} q_ν (g_L P_L + g_R P_R) / m_W. The b mass is kept.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from .._typing import ArrayLibrary, Value
from . import rate
from .rate import Amplitudes, Complex

COUPLINGS = ("v_l", "v_r", "g_l", "g_r")
AMPLITUDES = ("a_right", "a_zero_plus", "a_zero_minus", "a_left")
MASSES = {"m_top": rate.M_TOP, "m_w": rate.M_W, "m_b": rate.M_B}


def check_masses(m_top: float, m_w: float, m_b: float) -> None:
    if not (m_w > 0 and m_b >= 0 and m_w + m_b < m_top < np.inf):
        raise ValueError(
            f"The masses must obey m_top > m_w + m_b, m_w > 0 and m_b ≥ 0, got m_top={m_top}, m_w={m_w}, m_b={m_b}."
        )


def amplitudes_from_couplings(
    v_l: Complex, v_r: Complex, g_l: Complex, g_r: Complex, m_top: Value, m_w: Value, m_b: Value, xp: ArrayLibrary = np
) -> Amplitudes:
    """The four amplitudes, up to a common norm."""
    e_w = (m_top * m_top + m_w * m_w - m_b * m_b) / (2 * m_top)
    momentum = xp.sqrt(e_w * e_w - m_w * m_w)
    p, u = xp.sqrt(m_top - e_w + momentum), (e_w + momentum) / m_w
    n, d = m_b / p, 1 / u  # √(E_b − k) and (E_W − k)/m_W, without their cancellations

    def pair(v: Complex, v_other: Complex, g: Complex, g_other: Complex) -> tuple[Complex, Complex]:
        parts = list(zip(v, v_other, g, g_other, strict=True))
        transverse = (np.sqrt(2) * (p * (a - u * c) - n * (b - d * e)) for a, b, c, e in parts)
        return Complex(*transverse), Complex(*(p * (u * a - c) - n * (d * b - e) for a, b, c, e in parts))

    left, zero_minus = pair(v_l, v_r, g_r, g_l)
    right, zero_plus = pair(v_r, v_l, g_l, g_r)
    return Amplitudes(right, zero_plus, zero_minus, left)


def _complex(values: Mapping[str, Value], key: str) -> Complex:
    return Complex(values[f"{key}_real"], values[f"{key}_imag"])


def fraction_weights(values: Mapping[str, Value], xp: ArrayLibrary) -> Value:
    decay = {key: values[key] for key in rate.PARAMETERS[:-1]}
    return rate.weights_from_fractions(**decay, polarization=rate.polarization_in(values), xp=xp)


def amplitude_weights(values: Mapping[str, Value], xp: ArrayLibrary) -> Value:
    amplitudes = Amplitudes(*(_complex(values, key) for key in AMPLITUDES))
    return rate.weights_from_amplitudes(amplitudes, rate.polarization_in(values), xp)


def coupling_weights(values: Mapping[str, Value], xp: ArrayLibrary) -> Value:
    arguments = {key: _complex(values, key) for key in COUPLINGS} | {key: values[key] for key in MASSES}
    return rate.weights_from_amplitudes(amplitudes_from_couplings(**arguments, xp=xp), rate.polarization_in(values), xp)
