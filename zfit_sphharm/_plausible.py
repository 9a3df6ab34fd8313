"""Angles that are within their limits, but that no real sample has. Each function returns its doubts as sentences."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from itertools import combinations

import numpy as np

from ._typing import FloatArray

#: With this many events, none of the signs below appears by chance.
ENOUGH = 200

_ORDER = ("costheta", "costhetastar", "phistar")
_EDGE = 1 + 1e-6


def doubt_order(names: Sequence[Hashable], what: str) -> list[str]:
    """Names such as ``CosThetaStar`` that are taken by position, but say that the position is wrong."""
    plain = [re.sub("^(true|reco|gen)|[^a-z]", "", str(name).lower().replace("*", "star")) for name in names]
    if len(plain) == 4:  # Among fewer columns, "phi" is a usual name for φ*.
        order = ("phi", *_ORDER)
        is_in_order = all(name == expected or name not in order for name, expected in zip(plain, order, strict=True))
    else:
        places = [_ORDER.index(name) for name in plain if name in _ORDER]
        is_in_order = places == sorted(places) and _ORDER[-1] not in plain[:-1]
    if is_in_order and not (len(plain) == 3 and plain[0] == _ORDER[1]):
        return []
    first = "phi, " if len(plain) == 4 else ""
    return [
        f"{what} are taken by position as {first}cos_theta, cos_theta_star, phi_star, but are named "
        f"{', '.join(map(str, names))}; put them in that order"
    ]


def doubt_angles(angles: FloatArray, names: Sequence[str | None]) -> list[str]:
    """Columns that are copies, or that fill only a telling part of their range. One without a name is skipped."""
    if len(angles) < ENOUGH:
        return []
    columns = [(name, column) for name, column in zip(names, angles.T, strict=True) if name]
    doubts = [
        f"{first} and {second} are equal in all events; is one column given twice?"
        for (first, a), (second, b) in combinations(columns, 2)
        if np.array_equal(a, b)
    ]
    for place, (name, column) in enumerate(zip(names, angles.T, strict=True)):
        is_azimuth = len(names) == 4 if place == 0 else place == len(names) - 1
        if name and (cause := _doubt_range(column.min(), column.max(), is_azimuth)):
            doubts.append(f"{name} {cause}")
    return doubts


def _doubt_range(low: float, high: float, is_azimuth: bool) -> str | None:
    if low == high:
        return f"is {low:g} in all events; was it filled?"
    if not is_azimuth:
        return (
            "is never negative; is it an absolute value, a square or a sine?" if 0 <= low < 0.1 < 0.9 < high else None
        )
    if -_EDGE <= low < -0.9 and 0.9 < high <= _EDGE:
        return "fills only [-1, 1]; is it a cosine, or in units of pi?"
    if 0 <= low < 0.3 and np.pi - 0.3 < high <= np.pi * _EDGE:
        return "fills only [0, pi]; an arccos or an absolute value loses its sign, and with it that of the phases"
    if -np.pi / 2 * _EDGE <= low < -1.4 and 1.4 < high <= np.pi / 2 * _EDGE:
        return "fills only [-pi/2, pi/2]; was it computed with arctan, and not arctan2?"
    return None


def doubt_pairs(true: FloatArray, reco: FloatArray) -> list[str]:
    """Reconstructed angles that do not follow the true ones of the same rows. The last columns are compared."""
    n_events, n_angles = len(reco), min(true.shape[1], reco.shape[1], 3)
    if n_events < ENOUGH or n_angles < 2:
        return []
    clear = max(0.2, 6 / np.sqrt(n_events))
    phi_cause = _doubt_phi(true, reco, clear) if true.shape[1] == reco.shape[1] == 4 else None
    true, reco = true[:, -n_angles:], reco[:, -n_angles:]
    if not (np.ptp(true, axis=0).all() and np.ptp(reco, axis=0).all()):
        return []
    cosines = np.corrcoef(true[:, :-1].T, reco[:, :-1].T)[: n_angles - 1, n_angles - 1 :]
    direct = np.diag(cosines)
    same_phi, mirrored_phi = _covariance(reco[:, -1], true[:, -1]).real, abs(_covariance(reco[:, -1], -true[:, -1]))

    if n_angles == 3 and min(cosines[0, 1], cosines[1, 0]) > abs(direct).max() + clear:
        cause = "cos_theta and cos_theta_star look exchanged in one of the two"
    elif direct[-1] < -clear and same_phi < -clear:
        cause = "the lepton and the neutrino look exchanged in one of the two"
    elif direct.min() < -clear:
        cause = f"{'cos_theta_star' if direct[-1] < -clear else 'cos_theta'} has the opposite sign in one of the two"
    elif same_phi < -clear or mirrored_phi > abs(same_phi) + clear:
        cause = "phi_star has the opposite sign or origin in one of the two"
    elif max(abs(cosines).max(), abs(same_phi)) + 4 / np.sqrt(n_events) < 0.2:
        cause = "they are unrelated, as if the rows were in another order"
    elif phi_cause:
        cause = phi_cause
    else:
        return []
    return [f"the reconstructed angles do not follow the true ones: {cause}"]


def _doubt_phi(true: FloatArray, reco: FloatArray, clear: float) -> str | None:
    """What is wrong with the first of four angles. A covariance that differs by `clear` is no accident."""
    same, mirrored = _covariance(reco[:, 0], true[:, 0]), _covariance(reco[:, 0], -true[:, 0])
    crossed = min(_covariance(reco[:, 0], true[:, -1]).real, _covariance(reco[:, -1], true[:, 0]).real)
    if crossed > abs(same) + clear:
        return "phi and phi_star look exchanged in one of the two"
    if max(abs(same), abs(mirrored)) > same.real + clear:
        return "phi has the opposite sign or another origin in one of the two"
    return None


def _covariance(first: FloatArray, second: FloatArray) -> complex:
    """That of exp(iφ) for two azimuths. Its phase is the angle by which the first leads."""
    a, b = (turn - turn.mean() for turn in (np.exp(1j * first), np.exp(1j * second)))
    return complex(np.mean(a * b.conj()))
