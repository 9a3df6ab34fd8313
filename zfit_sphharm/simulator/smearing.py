"""A toy detector: Gaussian smearing and the cuts of a single-top selection. Momenta are in GeV."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import vector

from .._typing import BoolArray, FloatArray
from .partons import Particles

TRACKER_ETA, SMALLEST_MET, SMALLEST_JET_PT = 2.5, 25.0, 30.0
_LEPTON_RESOLUTION = 0.02
_JET_STOCHASTIC, _JET_CONSTANT, _JET_SMALLEST_SCALE = 1.0, 0.05, 0.05
_JET_ANGULAR_RESOLUTION = 0.02
_MET_NOISE = 12.0


class Measured(NamedTuple):
    """What the detector sees of each event."""

    lepton: Particles
    jets: list[Particles]
    missing: vector.MomentumNumpy2D


def polar(particle: Particles, mass: float) -> Particles:
    """The particle in (pt, eta, phi, mass), with its known mass in place of one that carries rounding errors."""
    masses = np.full(len(particle), mass)
    return vector.array({"pt": particle.pt, "eta": particle.eta, "phi": particle.phi, "mass": masses})


def measure(lepton: Particles, neutrino: Particles, quarks: list[Particles], rng: np.random.Generator) -> Measured:
    """Smear the lepton and one jet per quark. What they gain, the missing momentum loses."""
    n = len(lepton)
    seen_lepton = _distort(lepton, rng.normal(1, _LEPTON_RESOLUTION, n), np.zeros((2, n)))
    jets = []
    for quark in quarks:
        scale = rng.normal(1, np.sqrt(_JET_STOCHASTIC**2 / quark.E + _JET_CONSTANT**2))
        shifts = rng.normal(0, _JET_ANGULAR_RESOLUTION, (2, n))
        jets.append(_distort(quark, np.maximum(scale, _JET_SMALLEST_SCALE), shifts))

    px, py = rng.normal([neutrino.px, neutrino.py], _MET_NOISE)
    for true, seen in zip([lepton, *quarks], [seen_lepton, *jets], strict=True):
        px, py = px + true.px - seen.px, py + true.py - seen.py
    return Measured(seen_lepton, jets, vector.array({"px": px, "py": py}))


def select(lepton: Particles, b_jet: Particles, spectator_jet: Particles, missing: vector.MomentumNumpy2D) -> BoolArray:
    """Which events pass the cuts."""
    has_jets = sees_jet(b_jet, lepton, TRACKER_ETA) & sees_jet(spectator_jet, lepton)
    return sees_lepton(lepton) & has_jets & (missing.pt > SMALLEST_MET)


def sees_lepton(lepton: Particles) -> BoolArray:
    return (lepton.pt > 25) & (np.abs(lepton.eta) < TRACKER_ETA)


def sees_jet(jet: Particles, lepton: Particles, largest_eta: float = 4.5) -> BoolArray:
    return (jet.pt > SMALLEST_JET_PT) & accepts_jet(jet, lepton, largest_eta)


def accepts_jet(jet: Particles, lepton: Particles, largest_eta: float = 4.5) -> BoolArray:
    """The cuts on the direction of a jet."""
    return (np.abs(jet.eta) < largest_eta) & (lepton.deltaR(jet) > 0.4)


def choose(condition: BoolArray, if_true: Particles, if_false: Particles) -> Particles:
    """In each event, one of two particles."""
    return np.where(condition, if_true, if_false).view(type(if_true))


def _distort(particle: Particles, scale: FloatArray, shifts: FloatArray) -> Particles:
    phi = (particle.phi + shifts[1] + np.pi) % (2 * np.pi) - np.pi
    return vector.array(
        {"pt": particle.pt * scale, "eta": particle.eta + shifts[0], "phi": phi, "mass": particle.mass * scale}
    )
