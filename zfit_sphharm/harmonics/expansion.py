"""A user's functions of the angles as exact series in the smallest basis, or the reason why they are none."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._typing import JSON, BoolArray, FloatArray
from .basis import AZIMUTH, POLAR, Basis, harmonic_basis
from .series import Series

#: One function of the angles that returns all terms, or a function or a number for each.
Terms: TypeAlias = Callable[..., Sequence[ArrayLike] | FloatArray] | Sequence[Callable[..., ArrayLike] | float]

_ORDERS = (2, 4, 8, 16)
#: An order is not tried if its grid would have more nodes than about this.
_MAX_NODES = 100_000
_N_POINTS = 2000
#: Relative to a term's size: a coefficient that is only rounding, and the largest difference from its series.
_ROUNDING, _TOLERANCE = 1e-13, 1e-11
#: A finite series ends on a coefficient above this. That of exp(cos θ) fades into rounding instead.
_CLEAR_END = 1e-8
_RULE = (
    "A term must be a polynomial in each cos θ, times sin^m θ for each θ if it has cos mφ or sin mφ. So sin θ cos φ is "
    "one, and sin θ, cos φ and |cos θ| are none. The function is given the cosines, not the polar angles."
)


@dataclass(frozen=True, eq=False, repr=False)
class Expansion(Series):
    """A stack of terms that `expand` has found to be exact."""

    def __repr__(self) -> str:
        return f"<{len(self)} of order {self.basis.polar_degrees}>"

    def to_json(self) -> JSON:
        degrees = self.basis.polar_degrees
        return {"n_angles": self.n_angles, "l_max": degrees[-1], "k_max": degrees[0], "coeffs": self.coeffs.tolist()}

    @classmethod
    def from_json(cls, data: JSON) -> Expansion:
        return cls(harmonic_basis(data["n_angles"], data["l_max"], data["k_max"]), np.array(data["coeffs"], float))


def expand(terms: Terms, n_angles: int) -> Expansion:
    """The terms in the smallest `harmonic_basis` that holds them, checked at points that were not used to find them.

    Examples
    --------
    >>> expand(lambda cos, phi: [1, (1 - cos**2) * np.cos(2 * phi)], 2)
    <2 of order (2,)>
    """
    function = partial(evaluate, terms)
    points = _random_points(harmonic_basis(n_angles, 0))
    values = function(points)
    sizes = abs(values).max(axis=1)
    for order in (order for order in _ORDERS if (2 * order + 1) ** n_angles <= _MAX_NODES):
        series = Series.from_function(function, harmonic_basis(n_angles, order, order))
        shares = abs(series.coeffs) / (np.where(sizes > 0, sizes, 1)[:, None] * np.sqrt(series.basis.volume))
        series = Series(series.basis, np.where(shares > _ROUNDING, series.coeffs, 0.0))
        degrees = _highest_degrees(series.basis, shares > _ROUNDING)
        is_endless = (degrees != _highest_degrees(series.basis, shares > _CLEAR_END)).any(axis=1)
        highest = degrees.max(axis=0).tolist()
        series = series.embed(harmonic_basis(n_angles, highest[-1], highest[0]))
        misses = abs(series(points) - values).max(axis=1)
        is_inexact = misses > _TOLERANCE * sizes
        if not (is_inexact | is_endless).any():
            return Expansion(series.basis, series.coeffs)

    i, *others = np.flatnonzero(is_inexact | is_endless).tolist()
    reason = _fault_in_azimuth(lambda angles: function(angles)[i] / sizes[i], points, series.basis.axes)
    if reason is None and is_inexact[i]:
        reason = f"up to order {order}, the highest, its series misses it by {misses[i] / sizes[i]:.2g} of its size"
    also = f" The same goes for the terms at {others}." if others else ""
    raise ValueError(f"terms[{i}] is no finite series of harmonics: {reason or 'its series never ends'}.{also} {_RULE}")


def evaluate(terms: Terms, angles: FloatArray) -> FloatArray:
    """The values of the terms, shape (terms, events), at angles of shape (events, axes)."""
    if callable(terms):
        found = terms(*angles.T.copy())
        if not isinstance(found, list | tuple) and getattr(found, "ndim", 0) != 2:
            raise TypeError(f"terms must return a list with an entry for each term, got one {type(found).__name__}.")
    else:
        found = [term(*angles.T.copy()) if callable(term) else term for term in terms]
    if not len(found):
        raise ValueError("There must be at least one term, got none.")
    return np.array([_checked(term, f"terms[{i}]", angles) for i, term in enumerate(found)])


def _checked(term: ArrayLike, name: str, angles: FloatArray) -> FloatArray:
    values = np.asarray(term)
    if values.dtype.kind not in "biufc" or values.shape not in ((), (len(angles),)):
        got = f"shape {values.shape}" if values.ndim else repr(term)
        raise TypeError(f"{name} must be a number, or an array with one for each of {len(angles)} points, got {got}.")
    values = np.broadcast_to(values, len(angles))
    if not (is_finite := np.isfinite(values)).all():
        raise ValueError(
            f"{name} must be finite at all angles, got {values[is_finite.argmin()]} at {angles[is_finite.argmin()]}. "
            "Are its arguments in the order of the axes?"
        )
    if values.dtype.kind == "c" and abs(values.imag).max() > _TOLERANCE * abs(values).max():
        raise ValueError(f"{name} must be real, got complex values. Give its .real and its .imag as two terms.")
    return values.real.astype(float)


def _random_points(basis: Basis) -> FloatArray:
    """They are even in θ and not in cos θ, so that some lie close to the poles."""
    angles = np.random.default_rng(0).uniform(-np.pi, np.pi, (_N_POINTS, len(basis.axes)))
    return np.where([axis == POLAR for axis in basis.axes], np.cos(angles), angles)


def _highest_degrees(basis: Basis, is_present: BoolArray) -> NDArray[np.int64]:
    """Of each term in each cosine, shape (terms, cosines)."""
    degrees = basis.index[0][[axis == POLAR for axis in basis.axes]]
    return (is_present[:, None] * degrees).max(axis=2)


def _fault_in_azimuth(term: Callable[[FloatArray], FloatArray], points: FloatArray, axes: str) -> str | None:
    """Why a term of size one is no smooth function on the sphere, if an azimuth is the cause."""

    def differ(first: dict[int, float], second: dict[int, float]) -> bool:
        a, b = points.copy(), points.copy()
        a[:, list(first)], b[:, list(second)] = list(first.values()), list(second.values())
        return bool(abs(term(a) - term(b)).max() > 1e-3)

    azimuths, cosines = ([i for i, axis in enumerate(axes) if axis == kind] for kind in (AZIMUTH, POLAR))
    if any(differ({i: -np.pi}, {i: np.pi}) for i in azimuths):
        return "it differs between φ = −π and φ = π"
    poles = [{i: sign * (1 - 1e-14)} for i in cosines for sign in (1, -1)]
    if len(azimuths) == 1 and any(differ(pole, pole | {azimuths[0]: 1.0}) for pole in poles):
        return "it depends on φ at cos θ = ±1, where φ has no meaning"
    return None
