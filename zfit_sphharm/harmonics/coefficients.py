"""Coefficients as users write them: ``{(l, m): value}``, for real or for complex harmonics."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from .._typing import ByLabel, FloatArray, Value
from . import wigner
from .basis import Basis, Label, make_basis
from .series import Series

_KEY_FORMS = {1: "l", 2: "(l, m)", 3: "(k, l, m)", 4: "(k, n, l, m)"}
_FAMILIES = {1: "legendre", 2: "spherical", 3: "m", 4: "wigner"}
_RULES = {"m": "|m| ≤ min(k, l)", "wigner": "|n| ≤ k and |m| ≤ min(k, l)"}

#: A `Label`, or l alone.
Key: TypeAlias = int | Sequence[int]


def as_label(key: Key) -> Label:
    """A key as a tuple of Python integers."""
    label = key if isinstance(key, tuple) else (key,)
    if len(label) not in _KEY_FORMS or not all(isinstance(i, numbers.Integral) for i in label):
        raise ValueError(
            f"A coefficient's key must be l, (l, m), (k, l, m) or (k, n, l, m), with integer entries, got {key!r}."
        )
    return tuple(map(int, label))


def basis_for(keys: Iterable[Key], n_angles: int | None = None, family: str | None = None) -> Basis:
    """The smallest orthonormal basis with all these keys. ``family`` replaces the usual one of as many angles."""
    labels = [as_label(key) for key in keys]
    if n_angles is None:
        if not labels:
            raise ValueError("At least one coefficient must be given, got none.")
        n_angles = len(labels[0])
    if family is None or len(make_basis(family, 0, 0).axes) != n_angles:
        family = _FAMILIES[n_angles]
    form = "(l, m, l', m')" if family == "pair" else _KEY_FORMS[n_angles]
    for label in labels:
        if len(label) != n_angles:
            raise ValueError(f"Keys must have the form {form} for {n_angles} angle(s), got {label}.")
    degrees = [max([0, *(label[i] for label in labels)]) for i in {1: [0], 2: [0], 3: [0, 1], 4: [0, 2]}[n_angles]]
    basis = make_basis(
        family, *degrees, *[max([0, *(abs(label[1]) for label in labels)])] if family == "wigner" else ()
    )
    if unknown := set(labels).difference(basis.labels):
        rule = _RULES.get(family, "|m| ≤ l")
        raise ValueError(f"Degrees must not be negative and orders must obey {rule}, got {min(unknown)}.")
    return basis


def is_complex_basis(harmonics: str | None, values: Iterable[complex] = ()) -> bool:
    """Check the ``harmonics`` argument of the public classes. None means complex if any of the values is."""
    if harmonics is None:
        return any(isinstance(value, numbers.Complex) and not isinstance(value, numbers.Real) for value in values)
    if harmonics not in ("real", "complex"):
        raise ValueError(f"harmonics must be 'real' or 'complex', got {harmonics!r}.")
    return harmonics == "complex"


def complex_harmonic(basis: Basis, label: Label) -> dict[Label, complex]:
    """A complex harmonic (Condon-Shortley phase) as a combination of the real functions of the basis."""
    if basis.family == "pair":
        sphere = make_basis("spherical", 0)
        first, second = complex_harmonic(sphere, label[:2]), complex_harmonic(sphere, label[2:])
        return {i + j: a * b for i, a in first.items() for j, b in second.items()}
    if basis.is_coupled and label != mirror(label):
        (_, n, _, m), factor = label, np.sqrt(0.5)
        factor *= wigner.sign(n, m)
        return (
            {label: factor, mirror(label): 1j * factor}
            if wigner.is_cosine(n, m)
            else {mirror(label): factor, label: -1j * factor}
        )
    *degrees, m = label
    if not degrees or m == 0:
        return {label: 1}
    # An M-function holds the phase twice.
    phase = (-1) ** m if m > 0 and basis.family != "m" else 1
    return {(*degrees, abs(m)): phase / np.sqrt(2), (*degrees, -abs(m)): 1j * np.sign(m) * phase / np.sqrt(2)}


def mirror(label: Label) -> Label:
    """The label with every order m negated."""
    orders = {1: (), 2: (1,), 3: (2,), 4: (1, 3)}[len(label)]
    return tuple(-i if position in orders else i for position, i in enumerate(label))


def from_mapping(
    coeffs: ByLabel[complex],
    harmonics: str | None = None,
    n_angles: int | None = None,
    family: str | None = None,
) -> Series:
    """The series with the given coefficients.

    The function must be real. For complex harmonics that fixes the coefficient of −m from that of m, so one of the two
    may be left out.
    """
    if not isinstance(coeffs, Mapping):
        raise TypeError(f"Coefficients must be a mapping such as {{(1, 0): 0.1}}, got {type(coeffs).__name__}.")
    basis = basis_for(coeffs, n_angles, family)
    position = {label: i for i, label in enumerate(basis.labels)}
    values = {as_label(key): _as_number(key, value) for key, value in coeffs.items()}
    is_complex = is_complex_basis(harmonics, coeffs.values())
    total = np.zeros(basis.size, complex)
    for label, value in values.items():
        for real_label, factor in (complex_harmonic(basis, label) if is_complex else {label: 1}).items():
            part = value * factor
            total[position[real_label]] += 2 * part.real if is_complex and mirror(label) not in values else part
    worst = int(np.argmax(abs(total.imag)))
    if abs(total[worst].imag) > 1e-9 * abs(total).max():
        advice = "give only m ≥ 0, with real values at m = 0" if is_complex else "pass harmonics='complex' for Y_l^m"
        raise ValueError(f"The series must be real, but the coefficient of {basis.labels[worst]} is not: {advice}.")
    return Series(basis, total.real.copy())


def _as_number(key: Key, value: complex) -> complex:
    if not isinstance(value, numbers.Complex):
        raise TypeError(f"The coefficient of {key} must be a number, got {type(value).__name__}.")
    if not np.isfinite(complex(value)):
        raise ValueError(f"The coefficient of {key} must be finite, got {value}.")
    return complex(value)


def to_mapping(series: Series, harmonics: str = "real") -> dict[Label, Value]:
    """The coefficients of a series in an orthonormal basis, in ascending order of their keys."""
    real = dict(sorted(zip(series.basis.labels, series.coeffs.tolist(), strict=True)))
    if not is_complex_basis(harmonics):
        return real
    return {
        label: complex(sum(real[i] * np.conj(factor) for i, factor in complex_harmonic(series.basis, label).items()))
        for label in real
    }


def sort_covariance(basis: Basis, covariance: FloatArray) -> FloatArray:
    """A covariance of coefficients, put in the order of `to_mapping`."""
    order = sorted(range(basis.size), key=basis.labels.__getitem__)
    return covariance[np.ix_(order, order)]
