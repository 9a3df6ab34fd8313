"""Angles of signal, two backgrounds and data in two regions, in memory: what pull studies draw many times.

The events are those that `write_ntuples` puts in files. The regions are ``n_jets == 2`` and ``n_jets == 3``.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from .._typing import BoolArray, FloatArray
from ..top.kinematics import check_angle_count, helicity_angles, solve_neutrino
from .nuisances import Nuisances
from .partons import Seed, Setting, check_counts
from .processes import CROSS_SECTIONS, LUMINOSITY, Batch, Rates, generate, generate_data
from .smearing import choose

Name = TypeVar("Name")


@dataclass(frozen=True, eq=False)
class Sample:
    """Generated events. Every array but `reco` has one entry for each, passing or not."""

    #: The reconstructed angles of the passing events, shape (passing, 3 or 4).
    reco: FloatArray
    #: The true angles, shape (events, 3 or 4); None for backgrounds and data.
    true: FloatArray | None
    #: 2 or 3, and 0 for a failing event.
    n_jets: np.ndarray
    #: The generator's weights, ±1.
    weights: FloatArray
    #: They change the efficiency, and not the generator's density.
    scale_factors: FloatArray
    #: The lepton's charge, ±1.
    charges: np.ndarray

    @property
    def passed(self) -> BoolArray:
        return self.n_jets > 0

    def reco_in(self, n_jets: int) -> FloatArray:
        """The reconstructed angles of one region."""
        return self.reco[self.n_jets[self.passed] == n_jets]

    def normalized_weights(self, process: str, luminosity: float = LUMINOSITY) -> FloatArray:
        """The generator's weights, scaled so that their sum is the number of events that the process makes."""
        return self.weights * (luminosity * CROSS_SECTIONS[process] / self.weights.sum())


def simulate(
    process: str,
    n: int,
    *,
    seed: Seed,
    nuisances: Mapping[str, float] | None = None,
    n_angles: int = 3,
    antitop: Mapping[str, Setting] | None = None,
    **parameters: Setting,
) -> Sample:
    """Generate `n` events of ``"tchannel"``, ``"ttbar"`` or ``"wjets"``, of which about 30 % pass.

    `parameters` are the decay parameters of the signal, by default those of the Standard Model. `nuisances` gives
    ``jes``, ``jer`` and ``btag`` in units of their uncertainties. They do not change which events are generated,
    and neither does `n_angles`, which is 4 to have φ before the other angles. `antitop` gives the decay
    parameters in which antitops differ from tops.
    """
    variations = {"": nuisances or {}}
    return simulate_variations(
        process, n, seed=seed, variations=variations, n_angles=n_angles, antitop=antitop, **parameters
    )[""]


def simulate_variations(
    process: str,
    n: int,
    *,
    seed: Seed,
    variations: Mapping[Name, Mapping[str, float]],
    n_angles: int = 3,
    antitop: Mapping[str, Setting] | None = None,
    **parameters: Setting,
) -> dict[Name, Sample]:
    """What `simulate` gives for each of several `nuisances`, from events that are generated once.

    The samples share their `true` and `weights`, and those with the same jets also `reco` and `n_jets`.

    Examples
    --------
    >>> samples = simulate_variations("ttbar", 100, seed=1, variations={"nominal": {}, "up": {"btag": 1}})
    >>> samples["up"].reco is samples["nominal"].reco
    True
    """
    check_counts(n=n)
    settings = {name: Nuisances.of(values) for name, values in variations.items()}
    batches = generate(process, n, Rates.of(parameters, antitop), np.random.default_rng(seed), is_data=False)
    return _samples(batches, settings, n_angles)


def draw_data(
    *,
    seed: Seed,
    luminosity: float = LUMINOSITY,
    normalizations: Mapping[str, float] | None = None,
    nuisances: Mapping[str, float] | None = None,
    n_angles: int = 3,
    antitop: Mapping[str, Setting] | None = None,
    **parameters: Setting,
) -> Sample:
    """Unweighted events of all processes, with the tagging efficiency that the scale factors describe.

    The number of each process is Poisson, and `normalizations` scales its mean, by the process's name. The
    `nuisances` change the true response to jets and the true tagging efficiency, as they do in `simulate`.
    """
    rng = np.random.default_rng(seed)
    batches = generate_data(luminosity, normalizations or {}, Rates.of(parameters, antitop), rng)
    return _samples(batches, {"": Nuisances.of(nuisances)}, n_angles)[""]


def _samples(batches: Iterable[Batch], settings: Mapping[Name, Nuisances], n_angles: int) -> dict[Name, Sample]:
    check_angle_count(n_angles)
    true, weights, charges = [], [], []
    selections: dict[Name, list[tuple[FloatArray, np.ndarray]]] = {}
    scale_factors: dict[Name, list[FloatArray]] = {name: [] for name in settings}
    #: For each setting, the first one that selects the same events.
    alike: dict[Name, Name] = {}
    for batch in batches:
        true += [] if batch.true_angles is None else [_true(batch, n_angles)]
        weights.append(batch.weight_mc)
        charges.append(batch.charges)
        first: dict[Nuisances, Name] = {}
        for name, nuisances in settings.items():
            varied = batch.varied(nuisances)
            scale_factors[name].append(varied.weight_pileup * varied.weight_btag)
            alike[name] = first.setdefault(nuisances if batch.is_data else nuisances._replace(btag=0.0), name)
            if alike[name] == name:
                counts = varied.found.sum(axis=1) * varied.passed
                selections.setdefault(name, []).append((_reco(varied, n_angles), counts))

    all_true, all_weights = np.concatenate(true) if true else None, np.concatenate(weights)
    all_charges = np.concatenate(charges)
    reco = {name: np.concatenate([angles for angles, _ in parts]) for name, parts in selections.items()}
    n_jets = {name: np.concatenate([counts for _, counts in parts]) for name, parts in selections.items()}
    return {
        name: Sample(
            reco[other], all_true, n_jets[other], all_weights, np.concatenate(scale_factors[name]), all_charges
        )
        for name, other in alike.items()
    }


def _true(batch: Batch, n_angles: int) -> FloatArray:
    """The drawn angles, with φ from the particles if it was left to chance."""
    assert batch.true_angles is not None
    assert batch.truth is not None
    if batch.true_angles.shape[1] >= n_angles:
        return batch.true_angles[:, -n_angles:]
    lepton, neutrino, b, spectator = batch.truth
    phi = helicity_angles(lepton=lepton, neutrino=neutrino, b=b, spectator=spectator, n_angles=4)[:, 0]
    return np.column_stack([phi, batch.true_angles])


def _reco(batch: Batch, n_angles: int) -> FloatArray:
    seen, rows = batch.seen, batch.passed
    if not rows.any():
        return np.empty((0, n_angles))
    lepton, b, missing = seen.lepton[rows], seen.jets[0][rows], seen.missing[rows]
    spectator = choose(batch.spectator_index == 1, seen.jets[1], seen.jets[2])[rows]
    neutrino = solve_neutrino(lepton=lepton, b=b, met=missing.pt, met_phi=missing.phi)
    return helicity_angles(lepton=lepton, neutrino=neutrino, b=b, spectator=spectator, n_angles=n_angles)
