"""Pulls of a fit of two regions with two backgrounds and free yields, over experiments that redraw data and simulation.

    python studies/region_pulls.py FILE [N_EXPERIMENTS [N_ANGLES]]

The simulation is small, has negative weights and scale factors, and its luminosity differs from sample to sample. The
carriers and the backgrounds are fitted at given orders, which saves two thirds of the time. With four angles,
the data have a transverse polarisation that the simulation lacks, and there is no fit of moments.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import zfit
from common import STANDARD_MODEL, USUAL, errors_of, print_pulls, run_experiments, top_pdf

import zfit_sphharm as sph
from zfit_sphharm.simulator.regions import draw_data, simulate

LUMINOSITY, REGIONS = 4000, (2, 3)
GENERATED = {"tchannel": 48_000, "ttbar": 10_000, "wjets": 15_000}
BACKGROUNDS = ("ttbar", "wjets")
TRUTH = {name: STANDARD_MODEL[name] for name in USUAL} | {f"mu_{process}": 1.0 for process in GENERATED}
VECTOR = {"polarization_x": 0.2, "polarization_y": -0.1, "polarization_z": 0.75}
#: By the number of angles: the orders of the carrier and of the backgrounds.
ORDERS = {3: (3, 2), 4: (2, 1)}


def region(top, normalizations, samples, n_jets):
    carrier_l_max, background_l_max = ORDERS[top.n_obs]
    weights = {name: sample.normalized_weights(name, LUMINOSITY) for name, sample in samples.items()}
    selected = {name: (weights[name] * s.scale_factors)[s.n_jets == n_jets] for name, s in samples.items()}
    signal = samples["tchannel"]
    response = sph.DetectorResponse.fit(
        signal.true,
        signal.reco_in(n_jets),
        signal.n_jets == n_jets,
        weights=weights["tchannel"],
        reco_weights=selected["tchannel"],
        carrier_l_max=carrier_l_max,
    )
    backgrounds = {
        name: sph.BackgroundModel.fit(samples[name].reco_in(n_jets), weights=selected[name], l_max=background_l_max)
        for name in BACKGROUNDS
    }
    yields = {
        "signal" if name == "tchannel" else name: sph.scaled(f"n_{name}_{n_jets}", mu, selected[name].sum())
        for name, mu in normalizations.items()
    }
    return sph.DetectorFoldedPDF(top, response=response, background=backgrounds, yields=yields)


def experiment(n_angles, seed):
    data_seed, *seeds = np.random.default_rng(seed).spawn(1 + len(GENERATED))
    samples = {
        name: simulate(name, n, seed=own, n_angles=n_angles)
        for (name, n), own in zip(GENERATED.items(), seeds, strict=True)
    }
    recorded = draw_data(seed=data_seed, luminosity=LUMINOSITY, n_angles=n_angles, **VECTOR if n_angles == 4 else {})
    top, normalizations = (
        top_pdf(n_angles=n_angles)[0],
        {name: zfit.Parameter(f"mu_{name}", 1, 0, 5) for name in GENERATED},
    )
    models = [region(top, normalizations, samples, n_jets) for n_jets in REGIONS]
    data = [recorded.reco_in(n_jets) for n_jets in REGIONS]
    losses = {"likelihood": sph.HarmonicNLL} | ({"moments": sph.MomentsLoss} if n_angles == 3 else {})
    return {method: errors_of(loss(models, data)) for method, loss in losses.items()}


if __name__ == "__main__":
    own = partial(experiment, int(sys.argv[3]) if sys.argv[3:] else 3)
    print_pulls(run_experiments(own, Path(sys.argv[1]), *map(int, sys.argv[2:3])), TRUTH | VECTOR)
