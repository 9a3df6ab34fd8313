"""A toy detector: Gaussian smearing and the cuts of a single-top selection. Momenta are in GeV."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import vector

from .._typing import BoolArray, FloatArray

_LEPTON_RESOLUTION = 0.02
_JET_STOCHASTIC, _JET_CONSTANT, _JET_SMALLEST_SCALE = 1.0, 0.05, 0.05
_JET_ANGULAR_RESOLUTION = 0.02
_MET_NOISE = 12.0


class Measured(NamedTuple):
    """What the detector sees of each event."""

    lepton: Any
    jets: list[Any]
    missing: Any


def polar(particle: Any, mass: float) -> Any:
    """The particle in (pt, eta, phi, mass), with its known mass in place of one that carries rounding errors."""
    masses = np.full(len(particle), mass)
    return vector.array({"pt": particle.pt, "eta": particle.eta, "phi": particle.phi, "mass": masses})


def measure(lepton: Any, neutrino: Any, quarks: list[Any], rng: np.random.Generator) -> Measured:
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


def select(lepton: Any, b_jet: Any, spectator_jet: Any, missing: Any) -> BoolArray:
    """Which events pass the cuts."""
    passed = (lepton.pt > 25) & (np.abs(lepton.eta) < 2.5) & (missing.pt > 25)
    for jet, largest_eta in ((b_jet, 2.5), (spectator_jet, 4.5)):
        passed &= (jet.pt > 30) & (np.abs(jet.eta) < largest_eta) & (lepton.deltaR(jet) > 0.4)
    return passed


def _distort(particle: Any, scale: FloatArray, shifts: FloatArray) -> Any:
    phi = (particle.phi + shifts[1] + np.pi) % (2 * np.pi) - np.pi
    return vector.array(
        {"pt": particle.pt * scale, "eta": particle.eta + shifts[0], "phi": phi, "mass": particle.mass * scale}
    )
