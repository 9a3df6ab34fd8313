"""Ntuples as a collaboration's framework writes them.

Momenta are in MeV. The tree ``reco`` holds the preselected events, with lists of jets and the indices of the chosen
ones, which are −1 in failing events. ``truth`` holds all generated signal events, in another order; only the pair of
``runNumber`` and ``eventNumber`` identifies one. ``sumWeights`` has an entry for each batch.
"""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from pathlib import Path

import awkward as ak
import numpy as np

from .partons import Particles, Seed, check_counts, rate_weights
from .processes import CROSS_SECTIONS, LUMINOSITY, Batch, generate, generate_data
from .trees import Branches, concatenate, write_trees

_MEV = 1000.0
_FIRST_RUN = 310_000
_TRUE_PARTICLES = ("MC_lep", "MC_nu", "MC_b", "MC_spec")


def write_ntuples(
    folder: str | os.PathLike[str],
    *,
    seed: Seed = 1,
    luminosity: float = LUMINOSITY,
    simulation_size: float = 5.0,
    normalizations: Mapping[str, float] | None = None,
    **parameters: float,
) -> dict[str, Path]:
    """Write ``data.root``, ``tchannel.root``, ``ttbar.root`` and ``wjets.root``, and return their paths by name.

    Parameters
    ----------
    folder
        Files of these names in it are replaced.
    seed
        The same seed gives the same events.
    luminosity
        Of the data, in pb⁻¹.
    simulation_size
        How many times that luminosity each simulated sample has.
    normalizations
        Factors on the cross-sections in the data, by the process's name.
    **parameters
        The signal's decay in the data. The simulation has the Standard Model's.
    """
    counts = {process: round(simulation_size * luminosity * value) for process, value in CROSS_SECTIONS.items()}
    check_counts(**{f"the number of {process} events": n for process, n in counts.items()})
    rng, data_rng, *rngs = np.random.default_rng(seed).spawn(2 + len(counts))
    data = _trees(generate_data(luminosity, normalizations or {}, rate_weights(parameters), data_rng), rng)
    files = {"data": {"reco": {key: a for key, a in data["reco"].items() if not key.startswith("weight")}}}
    for (process, n), own_rng in zip(counts.items(), rngs, strict=True):
        files[process] = _trees(generate(process, n, rate_weights({}), own_rng, is_data=False), rng)
    Path(folder).mkdir(parents=True, exist_ok=True)
    return {name: write_trees(Path(folder, f"{name}.root"), **_with_jets(trees)) for name, trees in files.items()}


def _trees(batches: Iterable[Batch], rng: np.random.Generator) -> dict[str, Branches]:
    reco, truth, sums = [], [], []
    for run, batch in enumerate(batches, _FIRST_RUN):
        n = len(batch.weight_mc)
        shared: Branches = {"runNumber": np.full(n, run, np.int32), "eventNumber": np.arange(n, dtype=np.int64)}
        shared["weight_mc"] = batch.weight_mc.astype(np.float32)
        reco.append({key: values[batch.preselected] for key, values in (shared | _reco(batch)).items()})
        sums.append(batch.weight_mc.sum())
        if batch.truth is not None:
            for prefix, particle in zip(_TRUE_PARTICLES, batch.truth, strict=True):
                shared |= _coordinates(prefix, particle)
            truth.append(shared)
    joined = concatenate(reco)
    order = rng.permutation(len(joined["runNumber"]))
    trees = {
        "reco": {key: a[order] for key, a in joined.items()},
        "sumWeights": {"totalEventsWeighted": np.array(sums)},
    }
    return trees | ({"truth": concatenate(truth)} if truth else {})


def _reco(batch: Batch) -> Branches:
    """The jets have shape (events, 3), in order of falling pt, with those that were not found last."""
    seen, passed = batch.seen, batch.passed
    order = np.argsort(-np.column_stack([jet.pt for jet in seen.jets]) * batch.found, axis=1)
    each = [_coordinates("jet", jet) for jet in seen.jets]
    jets = {key: np.take_along_axis(np.column_stack([jet[key] for jet in each]), order, axis=1) for key in each[0]}
    jets["jet_pt_NOSYS"] = jets.pop("jet_pt")
    indices = {"bjet_index_NOSYS": order == 0, "specjet_index_NOSYS": order == batch.spectator_index[:, None]}
    numbers = {
        "lep_e": _MEV * seen.lepton.E,
        "met_met_NOSYS": _MEV * seen.missing.pt,
        "met_phi_NOSYS": seen.missing.phi,
        "weight_pileup": batch.weight_pileup,
        "weight_btag_NOSYS": batch.weight_btag,
    }
    return {
        **{key: values for key, values in _coordinates("lep", seen.lepton).items() if key != "lep_m"},
        **{key: values.astype(np.float32) for key, values in numbers.items()},
        **{key: np.where(passed, is_it.argmax(axis=1), -1).astype(np.int32) for key, is_it in indices.items()},
        **jets,
        "jet_btag": order == 0,
        "n_jets_NOSYS": batch.found.sum(axis=1, dtype=np.int32),
        "pass_NOSYS": passed,
    }


def _coordinates(prefix: str, particle: Particles) -> Branches:
    values = {"pt": _MEV * particle.pt, "eta": particle.eta, "phi": particle.phi, "m": _MEV * particle.mass}
    return {f"{prefix}_{key}": value.astype(np.float32) for key, value in values.items()}


def _with_jets(trees: Mapping[str, Branches]) -> dict[str, Mapping[str, np.ndarray | ak.Array]]:
    """The trees, with the jets that were found as a list for each event."""
    reco = dict(trees["reco"])
    counts = reco["n_jets_NOSYS"]
    found = np.arange(3) < counts[:, None]
    fields = {key.removeprefix("jet_"): reco.pop(key)[found] for key in list(reco) if key.startswith("jet_")}
    return {**trees, "reco": reco | {"jet": ak.unflatten(ak.zip(fields), counts)}}
