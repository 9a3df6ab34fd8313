"""Parton-level events with fixed masses. The decay angles are exact; the production spectra are only plausible."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import vector

from .._typing import FloatArray
from ..top.rate import M_B, M_TOP, M_W, terms

_BATCH = 50_000
# By the Cauchy-Schwarz inequality on the amplitudes, the rate is at most six times its mean of 1 / (8 pi).
_RATE_OVER_MEAN = 6


class Decay(NamedTuple):
    """The products of a top decay. In a hadronic decay, `lepton` and `neutrino` are the two light quarks."""

    lepton: Any
    neutrino: Any
    b: Any


def draw_angles(n: int, weights: FloatArray, rng: np.random.Generator) -> FloatArray:
    """Angles of shape (n, 3) that follow the rate with these ten weights, by rejection."""
    accepted, missing = [np.empty((0, 3))], n
    while missing > 0:
        size = min(_BATCH, 2 * _RATE_OVER_MEAN * missing)
        trial = rng.uniform(-1, 1, (size, 3)) * [1, 1, np.pi]
        height = rng.uniform(0, _RATE_OVER_MEAN / (8 * np.pi), size)
        accepted.append(trial[height < np.einsum("j,jn->n", weights, terms(trial))])
        missing -= len(accepted[-1])
    return np.concatenate(accepted)[:n]


def produce_single_top(n: int, rng: np.random.Generator) -> tuple[Any, Any]:
    """A top and a spectator that balance in pt. As in the t-channel, the spectator is forward, the more so if soft."""
    hardness = rng.normal(0, 0.69, n)
    pt, phi = 62 * np.exp(hardness), rng.uniform(-np.pi, np.pi, n)
    eta = rng.choice([-1, 1], n) * rng.normal(2.45 - 0.6 * hardness, 1.25)
    return _particle(pt, phi + np.pi, rng.normal(0.19 * eta, 1.28), M_TOP), _particle(pt, phi, eta, 0.0)


def produce_top_pair(n: int, rng: np.random.Generator) -> tuple[Any, Any]:
    """Two central tops that balance in pt."""
    pt, phi = rng.gamma(2.6, 46, n), rng.uniform(-np.pi, np.pi, n)
    centre, offset = rng.normal(0, 0.95, n), rng.normal(0, 0.65, n)
    return _particle(pt, phi, centre + offset, M_TOP), _particle(pt, phi + np.pi, centre - offset, M_TOP)


def decay(top: Any, spectator: Any, angles: FloatArray, rng: np.random.Generator) -> Decay:
    """Decay each top at the given helicity angles, and at a random azimuth around the spectator."""
    cos, cos_star, phi_star = angles.T
    s = spectator.boostCM_of_p4(top).to_Vector3D().unit()
    isotropic = vector.array(dict(zip("xyz", rng.normal(size=(3, len(angles))), strict=True)))
    y = s.cross(isotropic).unit()
    z = s * cos + y.cross(s) * np.sqrt(1 - cos**2)
    across = y.cross(z) * np.cos(phi_star) + y * np.sin(phi_star)
    direction = z * cos_star + across * np.sqrt(1 - cos_star**2)

    energy = (M_TOP**2 + M_W**2 - M_B**2) / (2 * M_TOP)
    momentum = np.sqrt(energy**2 - M_W**2)
    w = _four_vector(z * momentum, energy)
    lepton = _four_vector(direction * (M_W / 2), M_W / 2).boost_p4(w).boost_p4(top)
    w = w.boost_p4(top)
    return Decay(lepton, w - lepton, top - w)


def _particle(pt: FloatArray, phi: FloatArray, rapidity: FloatArray, mass: float) -> Any:
    mt = np.hypot(pt, mass)
    return vector.array(
        {"px": pt * np.cos(phi), "py": pt * np.sin(phi), "pz": mt * np.sinh(rapidity), "E": mt * np.cosh(rapidity)}
    )


def _four_vector(momentum: Any, energy: float) -> Any:
    return vector.array({"px": momentum.x, "py": momentum.y, "pz": momentum.z, "E": np.full(len(momentum), energy)})
