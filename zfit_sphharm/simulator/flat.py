"""A small simulator of single-top events, for examples and tests.

Use `write_samples` for a set of ROOT files, and `simulate_signal` or `simulate_background` for branches in memory. The
decay follows the rate exactly, but production and detector are toys: they are no basis for a measurement.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
import vector

from .._checks import PLACEHOLDER
from .._typing import FloatArray
from ..top.rate import M_B
from .partons import STANDARD_MODEL as STANDARD_MODEL
from .partons import (
    TOP_FRACTION,
    Particles,
    Seed,
    Setting,
    check_counts,
    decay,
    draw_angles,
    draw_charges,
    produce_single_top,
    produce_top_pair,
    rate_weights,
)
from .smearing import choose, measure, polar, select
from .trees import Branches, concatenate, write_trees

_BATCH = 30_000


def simulate_signal(n: int, *, seed: Seed, **parameters: Setting) -> Branches:
    """Generate `n` t-channel events, of which about 36 % pass the selection.

    Parameters
    ----------
    n
        The number of generated events.
    seed
        The same seed gives the same events.
    **parameters
        Any of ``f1``, ``f1_plus``, ``f0_plus``, ``delta_plus``, ``delta_minus`` and ``polarization``. The others are
        those of `STANDARD_MODEL`. The polarisation is one number P for (0, 0, P), or three, which may also be given as
        ``polarization_x``, ``polarization_y`` and ``polarization_z``.

    Returns
    -------
    branches
        Arrays of shape (n,): the true particles, the reconstructed ones (−999 in failing events), ``lep_charge``,
        ``passed`` and ``weight``.
    """
    check_counts(n=n)
    weights, rng = rate_weights(parameters), np.random.default_rng(seed)
    return concatenate([_signal(min(_BATCH, n - start), weights, rng) for start in range(0, n, _BATCH)])


def simulate_background(n: int, *, seed: Seed) -> Branches:
    """Generate top pairs with one leptonic decay until `n` events pass the selection.

    The b jet is either of the two at random, and the harder light jet plays the spectator.

    Returns
    -------
    branches
        Arrays of shape (n,): the reconstructed particles, ``lep_charge`` and ``weight``.
    """
    check_counts(n=n)
    rng = np.random.default_rng(seed)
    return _passing(n, lambda size: _background(size, rng)) | {"weight": np.ones(n, np.float32)}


def write_samples(
    folder: str | os.PathLike[str],
    *,
    seed: Seed = 1,
    n_signal_mc: int = 300_000,
    n_background_mc: int = 30_000,
    n_data: int = 25_000,
    signal_fraction: float = 0.8,
    **parameters: Setting,
) -> dict[str, Path]:
    """Write independent samples of pseudo-data, signal and background, each as a flat TTree ``events``.

    Parameters
    ----------
    folder
        Where ``data.root``, ``signal_mc.root`` and ``background_mc.root`` go. Files of these names are replaced.
    seed
        The same seed gives the same events. The size of one sample does not change the others.
    n_signal_mc
        Generated signal events, passing or not.
    n_background_mc, n_data
        Events after the selection.
    signal_fraction
        The share of signal in the data, exact to the nearest event.
    **parameters
        The truth of the signal, both in the data and in the simulation; see `simulate_signal`.

    Returns
    -------
    paths
        The files, under the keys ``"data"``, ``"signal_mc"`` and ``"background_mc"``.
    """
    check_counts(n_signal_mc=n_signal_mc, n_background_mc=n_background_mc, n_data=n_data)
    if not 0 <= signal_fraction <= 1:
        raise ValueError(f"signal_fraction must be in [0, 1], got {signal_fraction}")
    data_rng, signal_rng, background_rng = np.random.default_rng(seed).spawn(3)
    samples = {
        "data": _data(n_data, signal_fraction, rate_weights(parameters), data_rng),
        "signal_mc": simulate_signal(n_signal_mc, seed=signal_rng, **parameters),
        "background_mc": simulate_background(n_background_mc, seed=background_rng),
    }
    Path(folder).mkdir(parents=True, exist_ok=True)
    return {name: write_trees(Path(folder, f"{name}.root"), events=branches) for name, branches in samples.items()}


def _signal(n: int, weights: FloatArray, rng: np.random.Generator) -> Branches:
    top, spectator = produce_single_top(n, rng)
    products = decay(top, spectator, draw_angles(n, weights, rng), rng)
    lepton, neutrino, b, spectator = map(polar, (*products, spectator), (0, 0, M_B, 0))
    seen = measure(lepton, neutrino, [b, spectator], rng)
    return {
        **_flatten(true_lep=lepton, true_nu=neutrino, true_b=b, true_spec=spectator),
        **_reconstructed(seen.lepton, seen.jets[0], seen.jets[1], seen.missing),
        "lep_charge": draw_charges(n, TOP_FRACTION, rng),
        "weight": np.ones(n, np.float32),
    }


def _background(n: int, rng: np.random.Generator) -> Branches:
    unpolarised = rate_weights({"polarization": 0.0})
    first, second = produce_top_pair(n, rng)
    lepton, neutrino, b = map(polar, decay(first, second, draw_angles(n, unpolarised, rng), rng), (0, 0, M_B))
    hadronic = map(polar, decay(second, first, draw_angles(n, unpolarised, rng), rng), (0, 0, M_B))
    seen = measure(lepton, neutrino, [b, *hadronic], rng)
    own_b, light, other_light, other_b = seen.jets
    b_jet = choose(rng.random(n) < 0.5, own_b, other_b)
    spectator_jet = choose(light.pt > other_light.pt, light, other_light)
    return _reconstructed(seen.lepton, b_jet, spectator_jet, seen.missing) | {"lep_charge": draw_charges(n, 0.5, rng)}


def _data(n: int, signal_fraction: float, weights: FloatArray, rng: np.random.Generator) -> Branches:
    n_signal = round(n * signal_fraction)
    signal = _passing(n_signal, lambda size: _signal(size, weights, rng))
    background = _passing(n - n_signal, lambda size: _background(size, rng))
    order = rng.permutation(n)
    return {name: values[order] for name, values in concatenate([signal, background]).items()}


def _passing(n: int, generate: Callable[[int], Branches]) -> Branches:
    """What an experiment would record of the first `n` events that pass."""
    batches: list[Branches] = []
    while n > 0 or not batches:
        batch = generate(min(_BATCH, 3 * n + 10))
        rows = np.flatnonzero(batch.pop("passed"))[:n]
        batches.append({name: batch[name][rows] for name in batch if not name.startswith(("true_", "weight"))})
        n -= len(rows)
    return concatenate(batches)


def _reconstructed(
    lepton: Particles, b_jet: Particles, spectator_jet: Particles, missing: vector.MomentumNumpy2D
) -> Branches:
    passed = select(lepton, b_jet, spectator_jet, missing)
    branches = _flatten(lep=lepton, bjet=b_jet, specjet=spectator_jet) | {"met": missing.pt, "met_phi": missing.phi}
    filled = {name: np.where(passed, values, PLACEHOLDER).astype(np.float32) for name, values in branches.items()}
    return {**filled, "passed": passed}


def _flatten(**particles: Particles) -> Branches:
    return {
        f"{name}_{coordinate}": getattr(particle, coordinate).astype(np.float32)
        for name, particle in particles.items()
        for coordinate in ("pt", "eta", "phi", "mass")
    }
