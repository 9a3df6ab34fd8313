"""Angles of signal, two backgrounds and data in two regions, in memory: what pull studies draw many times.

The events are those that `write_ntuples` puts in files. The regions are ``n_jets == 2`` and ``n_jets == 3``.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from .._typing import BoolArray, FloatArray
from ..top.kinematics import helicity_angles, solve_neutrino
from .partons import Seed, check_counts, rate_weights
from .processes import CROSS_SECTIONS, LUMINOSITY, Batch, generate, generate_data
from .smearing import choose


@dataclass(frozen=True, eq=False)
class Sample:
    """Generated events. Every array but `reco` has one entry for each, passing or not."""

    #: The reconstructed angles of the passing events, shape (passing, 3).
    reco: FloatArray
    #: The true angles, shape (events, 3); None for backgrounds and data.
    true: FloatArray | None
    #: 2 or 3, and 0 for a failing event.
    n_jets: np.ndarray
    #: The generator's weights, ±1.
    weights: FloatArray
    #: They change the efficiency, and not the generator's density.
    scale_factors: FloatArray

    @property
    def passed(self) -> BoolArray:
        return self.n_jets > 0

    def reco_in(self, n_jets: int) -> FloatArray:
        """The reconstructed angles of one region."""
        return self.reco[self.n_jets[self.passed] == n_jets]

    def normalized_weights(self, process: str, luminosity: float = LUMINOSITY) -> FloatArray:
        """The generator's weights, scaled so that their sum is the number of events that the process makes."""
        return self.weights * (luminosity * CROSS_SECTIONS[process] / self.weights.sum())


def simulate(process: str, n: int, *, seed: Seed, **parameters: float) -> Sample:
    """Generate `n` events of ``"tchannel"``, ``"ttbar"`` or ``"wjets"``, of which about 30 % pass.

    `parameters` are the decay parameters of the signal, by default those of the Standard Model.
    """
    check_counts(n=n)
    return _sample(generate(process, n, rate_weights(parameters), np.random.default_rng(seed), is_data=False))


def draw_data(
    *,
    seed: Seed,
    luminosity: float = LUMINOSITY,
    normalizations: Mapping[str, float] | None = None,
    **parameters: float,
) -> Sample:
    """Unweighted events of all processes, with the tagging efficiency that the scale factors describe.

    The number of each process is Poisson, and `normalizations` scales its mean, by the process's name.
    """
    rng = np.random.default_rng(seed)
    return _sample(generate_data(luminosity, normalizations or {}, rate_weights(parameters), rng))


def _sample(batches: Iterable[Batch]) -> Sample:
    parts = [
        (_reco(b), b.true_angles, b.found.sum(axis=1) * b.passed, b.weight_mc, b.weight_pileup * b.weight_btag)
        for b in batches
    ]
    reco, true, *others = zip(*parts, strict=True)
    return Sample(np.concatenate(reco), None if true[0] is None else np.concatenate(true), *map(np.concatenate, others))


def _reco(batch: Batch) -> FloatArray:
    seen, rows = batch.seen, batch.passed
    if not rows.any():
        return np.empty((0, 3))
    lepton, b, missing = seen.lepton[rows], seen.jets[0][rows], seen.missing[rows]
    spectator = choose(batch.spectator_index == 1, seen.jets[1], seen.jets[2])[rows]
    neutrino = solve_neutrino(lepton=lepton, b=b, met=missing.pt, met_phi=missing.phi)
    return helicity_angles(lepton=lepton, neutrino=neutrino, b=b, spectator=spectator)
