"""Ntuples as a collaboration's framework writes them.

Momenta are in MeV. The tree ``reco`` holds the events that pass any variation (in data, the preselected ones), with
lists of jets and the indices of the chosen ones, which are −1 in failing events. What a variation changes has a branch
that ends in its name, beside the one that ends in ``NOSYS``. ``truth`` holds all generated signal events, in another
order; only the pair of ``runNumber`` and ``eventNumber`` identifies one. ``sumWeights`` has an entry for each batch.
"""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from types import MappingProxyType

import awkward as ak
import numpy as np

from .nuisances import Nuisances
from .partons import Particles, Seed, Setting, check_counts
from .processes import CROSS_SECTIONS, LUMINOSITY, Batch, Rates, generate, generate_data
from .trees import Branches, concatenate, write_trees

#: The variations in the simulated files.
VARIATIONS: Mapping[str, Nuisances] = MappingProxyType(
    {
        "JES__1up": Nuisances(jes=1),
        "JES__1down": Nuisances(jes=-1),
        "JER__1up": Nuisances(jer=1),
        "BTAG__1up": Nuisances(btag=1),
        "BTAG__1down": Nuisances(btag=-1),
    }
)

_NOMINAL = "NOSYS"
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
    antitop: Mapping[str, Setting] | None = None,
    **parameters: Setting,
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
    antitop
        Decay parameters in which antitops differ from tops, in the data and in the simulation alike.
    **parameters
        The signal's decay in the data, as for `simulate_signal`. The simulation has the Standard Model's.
    """
    counts = {process: round(simulation_size * luminosity * value) for process, value in CROSS_SECTIONS.items()}
    check_counts(**{f"the number of {process} events": n for process, n in counts.items()})
    rng, data_rng, *rngs = np.random.default_rng(seed).spawn(2 + len(counts))
    data = _trees(generate_data(luminosity, normalizations or {}, Rates.of(parameters, antitop), data_rng), rng)
    files = {"data": {"reco": {key: a for key, a in data["reco"].items() if not key.startswith("weight")}}}
    for (process, n), own_rng in zip(counts.items(), rngs, strict=True):
        files[process] = _trees(generate(process, n, Rates.of({}, antitop), own_rng, is_data=False), rng)
    Path(folder).mkdir(parents=True, exist_ok=True)
    return {name: write_trees(Path(folder, f"{name}.root"), **_with_jets(trees)) for name, trees in files.items()}


def _trees(batches: Iterable[Batch], rng: np.random.Generator) -> dict[str, Branches]:
    reco, truth, sums = [], [], []
    for run, batch in enumerate(batches, _FIRST_RUN):
        n = len(batch.weight_mc)
        shared: Branches = {"runNumber": np.full(n, run, np.int32), "eventNumber": np.arange(n, dtype=np.int64)}
        shared["weight_mc"] = batch.weight_mc.astype(np.float32)
        varied = {} if batch.is_data else {name: batch.varied(nuisances) for name, nuisances in VARIATIONS.items()}
        versions = {_NOMINAL: batch} | varied
        kept = batch.preselected if batch.is_data else np.any([each.passed for each in versions.values()], axis=0)
        reco.append({key: values[kept] for key, values in (shared | _reco(versions)).items()})
        sums.append(batch.weight_mc.sum())
        if batch.truth is not None:
            for prefix, particle in zip(_TRUE_PARTICLES, batch.truth, strict=True):
                shared |= _coordinates(prefix, particle)
            truth.append(shared | {"MC_lep_charge": batch.charges})
    joined = concatenate(reco)
    order = rng.permutation(len(joined["runNumber"]))
    trees = {
        "reco": {key: a[order] for key, a in joined.items()},
        "sumWeights": {"totalEventsWeighted": np.array(sums)},
    }
    return trees | ({"truth": concatenate(truth)} if truth else {})


def _reco(versions: Mapping[str, Batch]) -> Branches:
    """The jets have shape (events, 3), in order of falling nominal pt, with those that no variation finds last."""
    nominal = versions[_NOMINAL]
    seen, stored = nominal.seen, np.any([batch.found for batch in versions.values()], axis=0)
    order = np.argsort(-np.column_stack([jet.pt for jet in seen.jets]) * stored, axis=1)
    each = [_coordinates("jet", jet) for jet in seen.jets]
    branches = {
        **{key: values for key, values in _coordinates("lep", seen.lepton).items() if key != "lep_m"},
        "lep_e": (_MEV * seen.lepton.E).astype(np.float32),
        "lep_charge": nominal.charges,
        "weight_pileup": nominal.weight_pileup.astype(np.float32),
        **{key: _in_order([jet[key] for jet in each], order) for key in ("jet_eta", "jet_phi", "jet_m")},
        "jet_btag": order == 0,
        "njet": stored.sum(axis=1),
    }
    for name, batch in versions.items():
        moves_jets = batch.seen is not seen
        if batch is nominal or moves_jets:
            branches |= {f"{key}_{name}": values for key, values in _selection(batch, order).items()}
        if not moves_jets:
            branches[f"weight_btag_{name}"] = batch.weight_btag.astype(np.float32)
    return branches


def _selection(batch: Batch, order: np.ndarray) -> Branches:
    """The branches that depend on the momenta of the jets."""
    indices = {"bjet_index": order == 0, "specjet_index": order == batch.spectator_index[:, None]}
    return {
        "jet_pt": _in_order([_MEV * jet.pt for jet in batch.seen.jets], order),
        "met_met": (_MEV * batch.seen.missing.pt).astype(np.float32),
        "met_phi": batch.seen.missing.phi.astype(np.float32),
        **{key: np.where(batch.passed, is_it.argmax(axis=1), -1).astype(np.int32) for key, is_it in indices.items()},
        "n_jets": batch.found.sum(axis=1, dtype=np.int32),
        "pass": batch.passed,
    }


def _in_order(columns: list[np.ndarray], order: np.ndarray) -> np.ndarray:
    return np.take_along_axis(np.column_stack(columns), order, axis=1).astype(np.float32)


def _coordinates(prefix: str, particle: Particles) -> Branches:
    values = {"pt": _MEV * particle.pt, "eta": particle.eta, "phi": particle.phi, "m": _MEV * particle.mass}
    return {f"{prefix}_{key}": value.astype(np.float32) for key, value in values.items()}


def _with_jets(trees: Mapping[str, Branches]) -> dict[str, Mapping[str, np.ndarray | ak.Array]]:
    """The trees, with the jets that any variation finds as a list for each event."""
    reco = dict(trees["reco"])
    counts = reco.pop("njet")
    found = np.arange(3) < counts[:, None]
    fields = {key.removeprefix("jet_"): reco.pop(key)[found] for key in list(reco) if key.startswith("jet_")}
    return {**trees, "reco": reco | {"jet": ak.unflatten(ak.zip(fields), counts)}}
