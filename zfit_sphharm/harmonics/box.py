"""The squared series |Σ g_lm Y_l^m|² from fractions and phases that fill a box (arXiv:1304.5639, section 3.1).

The paper's fractions are nested sums, so their region is not a box. Here each is a share of the one before:

- ``fraction_l``: of the weight in degrees from l − 1 up, the share in degrees from l up;
- ``fraction_l_m``: of degree l's weight in orders from |m| − 1 up, the share in orders from |m| up;
- ``split_l_m``: of the weight in ±m, the share in +m;
- ``phase_l_m``: the phase of g_lm. That of g_00 is zero.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache

import numpy as np

from .._typing import ArrayLibrary, FloatArray, Value
from .basis import Label, make_basis
from .coefficients import complex_harmonic
from .density import LinearDensity
from .quadrature import exact_rule
from .series import Series

MAX_ORDER = 6


def key_of(prefix: str, label: Label) -> str:
    """A name such as ``phase_2_m1`` for the label (2, −1)."""
    return "_".join([prefix, *(str(index).replace("-", "m") for index in label)])


def box_labels(l_max: int) -> dict[str, list[Label]]:
    """The labels of the fractions, the splits and the phases of one order."""
    degrees = range(1, l_max + 1)
    pairs: list[Label] = [(l, m) for l in degrees for m in range(1, l + 1)]
    phases: list[Label] = [(l, m) for l in degrees for m in range(-l, l + 1)]
    return {"fraction": [*((l,) for l in degrees), *pairs], "split": pairs, "phase": phases}


def _break_stick(length: Value, shares: list[Value], xp: ArrayLibrary) -> list[Value]:
    """The square roots of the pieces, when each share of what is left is passed on."""
    pieces = []
    for share in shares:
        pieces.append(length * xp.sqrt(1 - share))
        length = length * xp.sqrt(share)
    return [*pieces, length]


@cache
def _matrices(l_max: int) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Re Y and Im Y at the nodes of an exact rule, and the map from values there to the square's coefficients."""
    root, square = make_basis("spherical", l_max), make_basis("spherical", 2 * l_max)
    nodes, weights = exact_rule(square)
    real = dict(zip(root.labels, root.values(nodes), strict=True))
    columns = [sum(factor * real[i] for i, factor in complex_harmonic(root, label).items()) for label in sorted(real)]
    harmonics = np.array(columns, complex).T
    return harmonics.real.copy(), harmonics.imag.copy(), square.values(nodes) * weights


class SquaredSeries:
    """The linear coefficients b_lm, as a formula of the fractions and phases."""

    def __init__(self, l_max: int) -> None:
        self.l_max = l_max

    def __call__(self, values: Mapping[str, Value], xp: ArrayLibrary) -> Value:
        degrees = range(1, self.l_max + 1)
        first, *others = _break_stick(1.0, [values[key_of("fraction", (l,))] for l in degrees], xp)
        moduli, phases = [first], [np.float64(0)]
        for l, length in zip(degrees, others, strict=True):
            orders = range(1, l + 1)
            middle, *pairs = _break_stick(length, [values[key_of("fraction", (l, m))] for m in orders], xp)
            split = [_break_stick(pairs[m - 1], [values[key_of("split", (l, m))]], xp) for m in orders]
            moduli += [*(minus for minus, _ in reversed(split)), middle, *(plus for _, plus in split)]
            phases += [values[key_of("phase", (l, m))] for m in range(-l, l + 1)]
        modulus, phase = xp.stack(moduli), xp.stack(phases)
        g_real, g_imag = modulus * xp.cos(phase), modulus * xp.sin(phase)
        y_real, y_imag, to_coefficients = _matrices(self.l_max)
        real = xp.tensordot(y_real, g_real, 1) - xp.tensordot(y_imag, g_imag, 1)
        imag = xp.tensordot(y_real, g_imag, 1) + xp.tensordot(y_imag, g_real, 1)
        return xp.tensordot(to_coefficients, real * real + imag * imag, 1)


def box_density(l_max: int) -> LinearDensity:
    if not 1 <= l_max <= MAX_ORDER:
        raise ValueError(f"The order of a series of fractions and phases must be 1 to {MAX_ORDER}, got {l_max}.")
    basis = make_basis("spherical", 2 * l_max)
    return LinearDensity(Series(basis, np.eye(basis.size)), SquaredSeries(l_max))
