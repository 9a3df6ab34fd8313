"""Coverage of profile intervals over experiments that redraw data, simulation and the true nuisance parameters.

    python studies/systematics_coverage.py FILE [N_EXPERIMENTS]

Two regions in two angles, two backgrounds with free yields, and three variations from events. Each experiment is
fitted twice: as it is, and with as many events again of a further background, which sWeights from a mass fit subtract.

The variation jer adds random smearing to the simulated jets, and is mirrored. So that the truth can lie on the mirrored
side too, the nominal jets have three such units of variance already, and the data have 3 + ν.

P may exceed 1 here. Its true value is less than one error below that, and next to a limit profile intervals overcover.
"""

import sys
from pathlib import Path

import numpy as np
import zfit
from common import LIMITS, STANDARD_MODEL, USUAL, run_experiments, top_pdf
from scipy import stats

import zfit_sphharm as sph
from zfit_sphharm.simulator.regions import draw_data, simulate_variations

LUMINOSITY, REGIONS = 2000, (2, 3)
GENERATED = {"tchannel": 24_000, "ttbar": 8_000, "wjets": 8_000}
COMPONENTS = {"signal": "tchannel", "ttbar": "ttbar", "wjets": "wjets"}
SIDES = {"jes": (1, -1), "btag": (1, -1), "jer": (1,)}
NOMINAL_VARIANCE = 3.0
TESTED = (*USUAL, "mu_tchannel", "jes")
MASSES = stats.truncnorm(-5, 5, 170, 10), stats.uniform(120, 100)


def simulated(seeds):
    """By side of a variation, then by component: the sample."""
    sides = {None: {}} | {(name, side): {name: side} for name, own in SIDES.items() for side in own}
    sides = {side: own | {"resolution": np.sqrt(NOMINAL_VARIANCE)} for side, own in sides.items()}
    samples = {
        key: simulate_variations(process, GENERATED[process], seed=seed, variations=sides)
        for (key, process), seed in zip(COMPONENTS.items(), seeds, strict=True)
    }
    return {side: {key: own[side] for key, own in samples.items()} for side in sides}


def events_in(n_jets, samples):
    events = {}
    for key, sample in samples.items():
        weights, passed = sample.normalized_weights(COMPONENTS[key], LUMINOSITY), sample.n_jets == n_jets
        corrected = (weights * sample.scale_factors)[passed]
        events[key] = sph.Events(
            sample.reco_in(n_jets)[:, 1:], sample.true, passed, weights, corrected_weights=corrected
        )
    return events


def nominal_model(top, mu, events, label):
    signal = events["signal"]
    response = sph.DetectorResponse.fit(
        signal.true,
        signal.reco,
        signal.passed,
        weights=signal.weights,
        reco_weights=signal.reco_weights,
        l_max=4,
        carrier_l_max=3,
    )
    backgrounds = {
        key: sph.BackgroundModel.fit(own.reco, weights=own.reco_weights, l_max=2)
        for key, own in events.items()
        if key != "signal"
    }
    yields = {key: sph.scaled(f"n_{key}_{label}", mu[key], own.reco_weights.sum()) for key, own in events.items()}
    return sph.DetectorFoldedPDF(top, sph.angular_space(2), response=response, background=backgrounds, yields=yields)


def models(samples):
    top = top_pdf(limits=LIMITS | {"polarization": (-2, 2)})[0]
    mu = {key: zfit.Parameter(f"mu_{process}", 1, 0, 5) for key, process in COMPONENTS.items()}
    nuisances = {name: zfit.Parameter(name, 0, -5, 5) for name in SIDES}
    for n_jets in REGIONS:
        events = {side: events_in(n_jets, own) for side, own in samples.items()}
        model = nominal_model(top, mu, events[None], n_jets)
        variations = [
            sph.Variation.from_events(nuisances[name], model, events[None], *(events[name, side] for side in sides))
            for name, sides in SIDES.items()
        ]
        yield model.copy(variations=variations)


def with_sweights(angles, rng):
    """The events mixed with a background of other angles, and the weights of an extended fit of their masses."""
    n = rng.poisson(len(angles))
    other = np.column_stack([2 * rng.beta(3, 2, n) - 1, rng.vonmises(1.0, 0.5, n)])
    mass = np.concatenate(
        [shape.rvs(size, random_state=rng) for shape, size in zip(MASSES, (len(angles), n), strict=True)]
    )
    densities, yields = np.array([shape.pdf(mass) for shape in MASSES]), np.full(2, len(mass) / 2)
    for _ in range(10):
        ratios = densities / (yields @ densities)
        yields = yields + np.linalg.solve(ratios @ ratios.T, ratios.sum(axis=1) - 1)
    return sph.angular_data(np.vstack([angles, other]), weights=np.linalg.solve(ratios @ ratios.T, ratios)[0])


def experiment(seed):
    rng, data_seed, *seeds = np.random.default_rng(seed).spawn(2 + len(GENERATED))
    nuisances = dict(zip(SIDES, rng.standard_normal(len(SIDES)).tolist(), strict=True))
    truth = STANDARD_MODEL | {"mu_tchannel": 1.0} | nuisances
    detector = nuisances | {"jer": 0.0, "resolution": np.sqrt(max(NOMINAL_VARIANCE + nuisances["jer"], 0))}
    recorded = draw_data(seed=data_seed, luminosity=LUMINOSITY, nuisances=detector)
    pdfs, data = list(models(simulated(seeds))), [recorded.reco_in(n_jets)[:, 1:] for n_jets in REGIONS]
    row = {}
    for kind, events in (("plain", data), ("sWeighted", [with_sweights(angles, rng) for angles in data])):
        loss = sph.HarmonicNLL(pdfs, events, constraints=pdfs[0].constraints)
        result = sph.NewtonMinimizer().minimize(loss)
        scans = (sph.profile_likelihood(result, {name: [truth[name]]}) for name in TESTED)
        row[kind] = {scan.names[0]: float(scan.p_values[0]) for scan in scans}
    return row


if __name__ == "__main__":
    rows = run_experiments(experiment, Path(sys.argv[1]), *map(int, sys.argv[2:] or [500]))
    errors = (f"{100 * np.sqrt(cl * (1 - cl) / len(rows)):.1f}" for cl in (0.68, 0.95))
    print(f"{len(rows)} experiments. Coverage at 68 % and 95 %, with binomial errors of {' and '.join(errors)}:")
    for label in rows[0]:
        p_values = {name: np.array([row[label][name] for row in rows]) for name in TESTED}
        print(
            f"{label:26}",
            *(f"{name} {np.mean(p > 0.32):.1%}, {np.mean(p > 0.05):.1%};" for name, p in p_values.items()),
        )
