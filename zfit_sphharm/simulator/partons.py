"""Parton-level events with fixed masses. The decay angles are exact; the production spectra are only plausible."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import vector

from .._typing import FloatArray
from ..top.kinematics import incoming_quark
from ..top.rate import M_B, M_TOP, M_W, PARAMETERS, VECTOR, check_length, check_value, terms, weights_from_fractions

#: One four-vector for each event.
Particles: TypeAlias = vector.MomentumNumpy4D
Seed: TypeAlias = int | np.random.Generator
#: The value of a decay parameter. Only the polarisation may be three numbers.
Setting: TypeAlias = float | Sequence[float]

#: The default truth: Standard Model couplings at leading order, and a polarisation typical of the t-channel.
STANDARD_MODEL: Mapping[str, float] = MappingProxyType(
    {
        "f1": 0.303553,
        "f1_plus": 0.0012628,
        "f0_plus": 5.99024e-5,
        "delta_plus": 0.0,
        "delta_minus": 0.0,
        "polarization": 0.9,
    }
)
#: Protons make more single tops than antitops.
TOP_FRACTION = 0.63

_BATCH = 50_000
# By the Cauchy-Schwarz inequality on the amplitudes, the rate is at most six times its mean.
_RATE_OVER_MEAN = 6


class Decay(NamedTuple):
    """The products of a top decay. In a hadronic decay, `lepton` and `neutrino` are the two light quarks."""

    lepton: Particles
    neutrino: Particles
    b: Particles


def check_counts(**counts: int) -> None:
    for name, count in counts.items():
        if not isinstance(count, int | np.integer) or count < 1:
            raise ValueError(f"{name} must be a positive integer, got {count!r}")


def rate_weights(*changes: Mapping[str, Setting]) -> FloatArray:
    """The 10 weights of the rate, or the 24 if the polarisation is given as a vector or by any of its components.

    Each mapping changes some parameters, starting from `STANDARD_MODEL`. One polarisation P stands for (0, 0, P).
    """
    values = dict(STANDARD_MODEL)
    for parameters in changes:
        given = _as_numbers(parameters)
        if "polarization" in given:
            values = {name: value for name, value in values.items() if name not in VECTOR}
        values |= given
    polarization = values.pop("polarization")
    if not values.keys() & VECTOR:
        return weights_from_fractions(**values, polarization=polarization)
    components = tuple(values.pop(name, default) for name, default in zip(VECTOR, (0, 0, polarization), strict=True))
    check_length(components)
    return weights_from_fractions(**values, polarization=components)


def _as_numbers(parameters: Mapping[str, Any]) -> dict[str, float]:
    """The checked parameters, with a vector as its components."""
    given = dict(parameters)
    if "polarization" in given and given.keys() & VECTOR:
        raise ValueError(f"the polarization must be given whole or by its components, got both in {list(given)}")
    if (shape := np.shape(given.get("polarization", 0))) == (3,):
        given |= zip(VECTOR, given.pop("polarization"), strict=True)
    elif shape:
        raise ValueError(f"polarization must be one number or three, got {given['polarization']!r}")
    for name in given:
        if name not in PARAMETERS + VECTOR:
            raise TypeError(f"a parameter must be one of {', '.join(PARAMETERS)}, got {name!r}")
    return {name: check_value(name, value) for name, value in given.items()}


def draw_angles(n: int, weights: FloatArray, rng: np.random.Generator) -> FloatArray:
    """Angles that follow the rate, by rejection: shape (n, 3) for 10 weights, and (n, 4) for 24."""
    limits = np.array([1, 1, np.pi] if len(weights) == 10 else [np.pi, 1, 1, np.pi])
    accepted, missing = [np.empty((0, len(limits)))], n
    while missing > 0:
        size = min(_BATCH, 2 * _RATE_OVER_MEAN * missing)
        trial = rng.uniform(-1, 1, (size, len(limits))) * limits
        height = rng.uniform(0, _RATE_OVER_MEAN / np.prod(2 * limits), size)
        accepted.append(trial[height < np.einsum("j,jn->n", weights, terms(trial))])
        missing -= len(accepted[-1])
    return np.concatenate(accepted)[:n]


def draw_by_charge(charges: np.ndarray, top: FloatArray, antitop: FloatArray, rng: np.random.Generator) -> FloatArray:
    """Angles that follow the weights `top` where the charge is positive, and `antitop` elsewhere."""
    if len(top) != len(antitop):  # One polarisation is a vector along z.
        top, antitop = (np.insert(each, 3, np.zeros(24 - len(each))) for each in (top, antitop))
    is_top = charges > 0
    drawn = np.concatenate([draw_angles(int(is_top.sum()), top, rng), draw_angles(int((~is_top).sum()), antitop, rng)])
    angles = np.empty_like(drawn)
    angles[np.argsort(~is_top, kind="stable")] = drawn
    return angles


def draw_charges(n: int, positive_fraction: float, rng: np.random.Generator) -> np.ndarray:
    return np.where(rng.random(n) < positive_fraction, 1, -1).astype(np.int32)


def produce_single_top(n: int, rng: np.random.Generator) -> tuple[Particles, Particles]:
    """A top and a spectator that balance in pt. As in the t-channel, the spectator is forward, the more so if soft."""
    hardness = rng.normal(0, 0.69, n)
    pt, phi = 62 * np.exp(hardness), rng.uniform(-np.pi, np.pi, n)
    eta = rng.choice([-1, 1], n) * rng.normal(2.45 - 0.6 * hardness, 1.25)
    return _particle(pt, phi + np.pi, rng.normal(0.19 * eta, 1.28), M_TOP), _particle(pt, phi, eta, 0.0)


def produce_top_pair(n: int, rng: np.random.Generator) -> tuple[Particles, Particles]:
    """Two central tops that balance in pt."""
    pt, phi = rng.gamma(2.6, 46, n), rng.uniform(-np.pi, np.pi, n)
    centre, offset = rng.normal(0, 0.95, n), rng.normal(0, 0.65, n)
    return _particle(pt, phi, centre + offset, M_TOP), _particle(pt, phi + np.pi, centre - offset, M_TOP)


def produce_w_and_jets(n: int, rng: np.random.Generator) -> tuple[Particles, Particles, Particles]:
    """A W boson that recoils against two jets, of which the first is central."""
    first, second = (
        _particle(18 + rng.gamma(2, 18, n), rng.uniform(-np.pi, np.pi, n), rng.normal(0, width, n), 0.0)
        for width in (1.3, 2.0)
    )
    recoil = first + second
    return _particle(recoil.pt, recoil.phi + np.pi, rng.normal(0, 1.4, n), M_W), first, second


def radiate(n: int, mean_pt: float, rng: np.random.Generator) -> Particles:
    """A further jet with a falling spectrum. Nothing recoils against it."""
    return _particle(1 + rng.exponential(mean_pt, n), rng.uniform(-np.pi, np.pi, n), rng.normal(0, 2, n), 0.0)


def decay_w(w: Particles, rng: np.random.Generator) -> tuple[Particles, Particles]:
    """The lepton and the neutrino of a left-handed W boson, whose density is (1 − cos)² about its line of flight."""
    n, flight = len(w), w.to_Vector3D().unit()
    cos = 1 - 2 * np.cbrt(rng.random(n))
    isotropic = vector.array(dict(zip("xyz", rng.normal(size=(3, n)), strict=True)))
    direction = flight * cos + flight.cross(isotropic).unit() * np.sqrt(1 - cos**2)
    lepton = _four_vector(direction * (M_W / 2), M_W / 2).boost_p4(w)
    return lepton, w - lepton


def decay(top: Particles, spectator: Particles, angles: FloatArray, rng: np.random.Generator) -> Decay:
    """Decay each top at the given helicity angles. If they are three, the azimuth φ around the spectator is random."""
    cos, cos_star, phi_star = angles.T[-3:]
    s = spectator.boostCM_of_p4(top).to_Vector3D().unit()
    if angles.shape[1] == 4:
        normal = s.cross(incoming_quark(spectator, top).to_Vector3D()).unit()
        y = normal * np.cos(angles[:, 0]) + s.cross(normal) * np.sin(angles[:, 0])
    else:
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


def _particle(pt: FloatArray, phi: FloatArray, rapidity: FloatArray, mass: float) -> Particles:
    mt = np.hypot(pt, mass)
    return vector.array(
        {"px": pt * np.cos(phi), "py": pt * np.sin(phi), "pz": mt * np.sinh(rapidity), "E": mt * np.cosh(rapidity)}
    )


def _four_vector(momentum: vector.VectorNumpy3D, energy: float) -> Particles:
    return vector.array({"px": momentum.x, "py": momentum.y, "pz": momentum.z, "E": np.full(len(momentum), energy)})
