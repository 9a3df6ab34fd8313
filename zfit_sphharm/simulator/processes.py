"""Three processes in a detector that counts and tags jets. Momenta are in GeV.

Every event has three jets, which the detector may miss. Only the first can be tagged, and the harder of the others
plays the spectator. An event passes with a lepton, missing momentum, the tag and one or two more jets.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from .._typing import BoolArray, FloatArray
from ..top.rate import M_B
from . import partons, smearing
from .nuisances import Nuisances, shift_jets, tag_factor
from .partons import Particles, Setting
from .smearing import Measured, choose, polar

SIGNAL = "tchannel"
#: Effective numbers, in pb, which make two jets rich in signal and three jets rich in top pairs.
CROSS_SECTIONS: Mapping[str, float] = MappingProxyType({SIGNAL: 6.0, "ttbar": 2.4, "wjets": 1.8})
#: In pb, of the events of all three that pass.
SELECTED_CROSS_SECTION = 3.07
#: In pb⁻¹.
LUMINOSITY = 10_000.0

_NEGATIVE_SHARE = {SIGNAL: 0.05, "ttbar": 0.02, "wjets": 0.1}
_POSITIVE_LEPTONS = {SIGNAL: partons.TOP_FRACTION, "ttbar": 0.5, "wjets": 0.57}
_SIMULATED_TAG_EFFICIENCY = 0.8
_BATCH = 30_000


class Rates(NamedTuple):
    """The weights of the signal's decay, and those of antitops if they have their own."""

    top: FloatArray
    antitop: FloatArray | None

    @classmethod
    def of(cls, parameters: Mapping[str, Setting], antitop: Mapping[str, Setting] | None) -> Rates:
        """Antitops have the same `parameters`, except those in `antitop`."""
        return cls(partons.rate_weights(parameters), partons.rate_weights(parameters, antitop) if antitop else None)

    def draw(self, charges: np.ndarray, rng: np.random.Generator) -> FloatArray:
        if self.antitop is None:
            return partons.draw_angles(len(charges), self.top, rng)
        return partons.draw_by_charge(charges, self.top, self.antitop, rng)


@dataclass(frozen=True)
class Batch:
    """Generated events, passing or not. Every array has one entry for each."""

    #: The true lepton, neutrino, b quark and spectator, and the drawn angles; None for backgrounds and data.
    truth: tuple[Particles, ...] | None
    true_angles: FloatArray | None
    #: The lepton's, ±1. The detector never mistakes it.
    charges: np.ndarray
    seen: Measured
    #: Which of the three jets would be found if they were hard enough, shape (events, 3).
    accepted: BoolArray
    is_data: bool
    #: The first jet is tagged if this uniform number is below the efficiency.
    tag_draw: FloatArray
    #: The tag's efficiency in data over that in the simulation.
    tag_ratio: FloatArray
    smearing_seed: int
    #: The generator's weights, and a scale factor. In data both are one.
    weight_mc: FloatArray
    weight_pileup: FloatArray

    def varied(self, nuisances: Nuisances) -> Batch:
        """The same events in another detector. The tag does not depend on the jets' energy scale."""
        moves_jets = nuisances.jes or nuisances.jer or nuisances.resolution
        return replace(
            self,
            seen=shift_jets(self.seen, nuisances, self.smearing_seed) if moves_jets else self.seen,
            tag_ratio=self.tag_ratio * tag_factor(_SIMULATED_TAG_EFFICIENCY * self.tag_ratio, nuisances.btag),
        )

    @property
    def weight_btag(self) -> FloatArray:
        return np.ones_like(self.tag_ratio) if self.is_data else self.tag_ratio

    @cached_property
    def found(self) -> BoolArray:
        """Which of the three jets were found, shape (events, 3)."""
        return self.accepted & (np.column_stack([jet.pt for jet in self.seen.jets]) > smearing.SMALLEST_JET_PT)

    @cached_property
    def preselected(self) -> BoolArray:
        """Whether the event passes all cuts but that on the missing momentum."""
        efficiency = _SIMULATED_TAG_EFFICIENCY * (self.tag_ratio if self.is_data else 1.0)
        is_central = np.abs(self.seen.jets[0].eta) < smearing.TRACKER_ETA
        tagged = self.found[:, 0] & is_central & (self.tag_draw < efficiency)
        return smearing.sees_lepton(self.seen.lepton) & tagged & self.found[:, 1:].any(axis=1)

    @cached_property
    def passed(self) -> BoolArray:
        return self.preselected & (self.seen.missing.pt > smearing.SMALLEST_MET)

    @property
    def spectator_index(self) -> np.ndarray:
        """1 or 2: the harder of the untagged jets that were found."""
        return 1 + np.argmax(np.column_stack([jet.pt for jet in self.seen.jets[1:]]) * self.found[:, 1:], axis=1)


def generate(process: str, n: int, rates: Rates, rng: np.random.Generator, *, is_data: bool) -> Iterator[Batch]:
    """`n` events of a process, a batch at a time."""
    if process not in CROSS_SECTIONS:
        raise ValueError(f"process must be one of {', '.join(CROSS_SECTIONS)}, got {process!r}")
    for start in range(0, n, _BATCH):
        yield _batch(process, min(_BATCH, n - start), rates, rng, is_data)


def generate_data(
    luminosity: float, normalizations: Mapping[str, float], rates: Rates, rng: np.random.Generator
) -> Iterator[Batch]:
    """A Poisson number of events of each process, with the mean luminosity × cross-section × normalisation."""
    if unknown := set(normalizations) - set(CROSS_SECTIONS):
        raise ValueError(f"normalizations must have keys among {', '.join(CROSS_SECTIONS)}, got {sorted(unknown)}")
    if not 0 < luminosity < np.inf:
        raise ValueError(f"luminosity must be positive, got {luminosity}")
    counts = rng.poisson([luminosity * value * normalizations.get(key, 1.0) for key, value in CROSS_SECTIONS.items()])
    if not counts.any():
        raise ValueError(f"the data must have an event, got none at a luminosity of {luminosity:g}")
    for process, n in zip(CROSS_SECTIONS, counts, strict=True):
        yield from generate(process, n, rates, rng, is_data=True)


def _batch(process: str, n: int, rates: Rates, rng: np.random.Generator, is_data: bool) -> Batch:
    charges = partons.draw_charges(n, _POSITIVE_LEPTONS[process], np.random.default_rng(_side_seed(rng)))
    angles = rates.draw(charges, rng) if process == SIGNAL else None
    if angles is not None:
        lepton, neutrino, *quarks = _single_top(angles, rng)
    else:
        lepton, neutrino, *quarks = _top_pair(n, rng) if process == "ttbar" else _w_and_jets(n, rng)
    seen = smearing.measure(lepton, neutrino, quarks, rng)
    accepted = np.column_stack([smearing.accepts_jet(jet, seen.lepton) for jet in seen.jets])
    tag_ratio = 0.7 + 0.5 * np.tanh(seen.jets[0].pt / 120)  # It depends on the jet's momentum, and so on the angles.
    smearing_seed = _side_seed(rng)
    detected = (charges, seen, accepted, is_data, rng.random(n), tag_ratio, smearing_seed)
    if is_data:
        return Batch(None, None, *detected, np.ones(n), np.ones(n))
    signs = np.where(rng.random(n) < _NEGATIVE_SHARE[process], -1.0, 1.0)
    truth = None if angles is None else (lepton, neutrino, *quarks[:2])
    return Batch(truth, angles, *detected, signs, rng.gamma(100, 0.01, n))


def _side_seed(rng: np.random.Generator) -> int:
    """The seed of a further stream, which takes no number from that of the kinematics."""
    return int(copy.deepcopy(rng).integers(2**63))


def _single_top(angles: FloatArray, rng: np.random.Generator) -> list[Particles]:
    top, spectator = partons.produce_single_top(len(angles), rng)
    particles = (*partons.decay(top, spectator, angles, rng), spectator, partons.radiate(len(angles), 22, rng))
    return list(map(polar, particles, (0, 0, M_B, 0, 0)))


def _top_pair(n: int, rng: np.random.Generator) -> list[Particles]:
    """One top decays to a lepton. Of the two b jets, one at random is lost."""
    unpolarised = partons.rate_weights({"polarization": 0.0})
    first, second = partons.produce_top_pair(n, rng)
    (lepton, neutrino, own_b), (*light, other_b) = (
        map(polar, partons.decay(top, other, partons.draw_angles(n, unpolarised, rng), rng), (0, 0, M_B))
        for top, other in ((first, second), (second, first))
    )
    return [lepton, neutrino, choose(rng.random(n) < 0.5, own_b, other_b), *light]


def _w_and_jets(n: int, rng: np.random.Generator) -> list[Particles]:
    w, *jets = partons.produce_w_and_jets(n, rng)
    return [polar(particle, 0) for particle in (*partons.decay_w(w, rng), *jets, partons.radiate(n, 16, rng))]
