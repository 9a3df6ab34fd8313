"""The functions of four angles (φ, θ, θ*, φ*), whose two azimuths turn together (arXiv:1702.03297).

Up to a norm and a sign, the function with the label (k, n, l, m) is

    cos(nφ + mφ*) d^k_nm(θ) p_l^|m|(cos θ*),        |n| ≤ k and |m| ≤ min(k, l),

if m > 0, or m = 0 and n ≥ 0. The label with both orders negated has the sine in place of the cosine. Those with n = 0
are the M-functions. Wigner's d is taken positive as θ → 0, and each is a short sum of Legendre functions.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy import special

from .._typing import FloatArray
from .factors import legendre_table

#: A sum of products of one wave for each azimuth. Each has its factor and its orders, which are negative for a sine.
Waves = tuple[tuple[float, tuple[int, ...]], ...]


def is_cosine(n: int, m: int) -> bool:
    return (m, n) >= (0, 0)


def legendre_order(n: int, m: int) -> int:
    """The power of sin θ in d^k_nm."""
    return abs(abs(m) - abs(n))


def waves(n: int, m: int) -> Waves:
    """The azimuthal factor in the orthonormal waves of φ and φ*, by the addition theorems."""
    if not (n and m):
        return ((1.0, (n, m)),)
    a, b, half = abs(n), abs(m), np.sqrt(0.5)
    if is_cosine(n, m):
        return (half, (a, b)), (-half * np.sign(n), (-a, -b))
    return (half, (a, -b)), (-half * np.sign(n), (-a, b))


@cache
def in_legendre_functions(n: int, m: int, k_max: int) -> FloatArray:
    """The orthonormal d^k_nm for k from max(|n|, |m|) up, as rows of coefficients of p_j for j from its order up."""
    (a, b), order = (abs(m - n), abs(m + n)), legendre_order(n, m)
    cos, weights = special.roots_legendre(k_max + 1)
    steps = np.arange(k_max + 1 - max(abs(n), abs(m)))[:, None]
    values = np.sqrt((1 - cos) ** a * (1 + cos) ** b) * special.eval_jacobi(steps, a, b, cos)
    rows = (values * weights) @ legendre_table(np.arccos(cos), k_max, order)[order:, order].T
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def sign(n: int, m: int) -> int:
    """That of d^k_nm(θ) d^l_m0(θ*) in the usual convention, against the positive functions."""
    return (-1) ** (max(n - m, 0) + max(m, 0))
