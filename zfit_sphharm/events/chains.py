"""The decays t → W b → l ν b in the particle record of one generated event."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from .._typing import FloatArray

_TOP, _W, _PHOTON = 6, 24, 22
_LIGHT_QUARKS, _LEPTONS, _RESONANCES = (1, 2, 3, 4), (11, 13, 15), (_TOP, 23, _W, 25)
_INCOMING, _FINAL = -1, 1


class Particle(Protocol):
    """A line of an LHE event. Mothers count from 1, and 0 stands for none."""

    id: int
    status: int
    mother1: int
    mother2: int
    px: float
    py: float
    pz: float
    e: float


class Chain(NamedTuple):
    """One leptonic decay. Momenta are (px, py, pz, E)."""

    lepton_id: int
    lepton: FloatArray
    neutrino: FloatArray
    #: The top less lepton and neutrino, and so the b quark with all that was radiated in the top's decay.
    b: FloatArray
    spectator: FloatArray | None


class Record:
    """The particles of an event as a family tree. They are known by their position."""

    def __init__(self, particles: Sequence[Particle]) -> None:
        self._particles = particles
        self._children: list[list[int]] = [[] for _ in particles]
        for child, particle in enumerate(particles):
            for mother in {particle.mother1, particle.mother2} - {0}:
                if not 0 < mother <= len(particles):
                    raise ValueError(f"a mother must be one of the {len(particles)} particles, got {mother}")
                self._children[mother - 1].append(child)
        #: The last copy of each top.
        self.tops = self._last_copies(range(len(particles)), _TOP)

    @property
    def has_stable_w(self) -> bool:
        return any(abs(particle.id) == _W and particle.status == _FINAL for particle in self._particles)

    def chains(self) -> list[Chain]:
        """The leptonic decays, in the order of their tops."""
        spectator = self._spectator() if len(self.tops) == 1 else None
        return [chain for top in self.tops if (chain := self._chain(top, spectator))]

    def _chain(self, top: int, spectator: FloatArray | None) -> Chain | None:
        """A generator may leave out a W that is far from its mass shell, and list the leptons under the top."""
        bosons = self._last_copies(self._descendants([top]), _W)
        parent = bosons[0] if bosons else top
        if not self._children[parent]:
            name = "W of a top" if bosons else "top"
            raise ValueError(f"the {name} must be decayed, got no daughters; let the generator or MadSpin decay it")
        daughters = {abs(self._particles[each].id): each for each in self._children[parent]}
        flavour = next((each for each in _LEPTONS if each in daughters and each + 1 in daughters), None)
        if flavour is None:
            return None
        photons = [each for each in self._children[parent] if bosons and self._particles[each].id == _PHOTON]
        lepton, neutrino = self._momentum(daughters[flavour], *photons), self._momentum(daughters[flavour + 1])
        b = self._momentum(top) - lepton - neutrino
        return Chain(self._particles[daughters[flavour]].id, lepton, neutrino, b, spectator)

    def _spectator(self) -> FloatArray | None:
        """The light quark with the highest pt among the final ones that come from no top or boson."""
        resonances = [place for place, particle in enumerate(self._particles) if _is_produced(particle, _RESONANCES)]
        products = self._descendants(resonances)
        quarks = [
            self._momentum(place)
            for place, particle in enumerate(self._particles)
            if particle.status == _FINAL and abs(particle.id) in _LIGHT_QUARKS and place not in products
        ]
        return max(quarks, key=lambda quark: quark[0] ** 2 + quark[1] ** 2, default=None)

    def _last_copies(self, places: Iterable[int], kind: int) -> list[int]:
        """The particles of a kind that do not become themselves again, as they do in radiating or recoiling."""
        return [
            place
            for place in sorted(places)
            if _is_produced(self._particles[place], (kind,))
            and all(self._particles[child].id != self._particles[place].id for child in self._children[place])
        ]

    def _descendants(self, mothers: Iterable[int]) -> set[int]:
        found: set[int] = set()
        while mothers := {child for mother in mothers for child in self._children[mother]} - found:
            found.update(mothers)
        return found

    def _momentum(self, *places: int) -> FloatArray:
        particles = [self._particles[place] for place in places]
        return np.array([(each.px, each.py, each.pz, each.e) for each in particles]).sum(axis=0)


def _is_produced(particle: Particle, kinds: Sequence[int]) -> bool:
    return abs(particle.id) in kinds and particle.status != _INCOMING
