"""Time a warm fit with 100 variations beside one with none, and the making of a variation beside a refit.

    python benchmarks/variations.py

Two regions in three angles, with two backgrounds and free yields. The events are the simulator's.
"""

import resource
import time
from dataclasses import replace

import numpy as np
import zfit
from job import warm_time

import zfit_sphharm as sph
from zfit_sphharm.simulator.regions import draw_data, simulate_variations

GENERATED = {"signal": ("tchannel", 300_000), "ttbar": ("ttbar", 120_000), "wjets": ("wjets", 90_000)}
REGIONS, N_VARIATIONS = (2, 3), 100
START = {"f1": (0.35, 0, 1), "delta_minus": (0.1, -np.pi, np.pi), "polarization": (0.8, -1, 1)}


def events_of(process, sample, n_jets):
    weights, passed = sample.normalized_weights(process), sample.n_jets == n_jets
    return sph.Events(
        sample.reco_in(n_jets), sample.true, passed, weights, corrected_weights=(weights * sample.scale_factors)[passed]
    )


def fit_shapes(events):
    signal, others = events["signal"], {key: own for key, own in events.items() if key != "signal"}
    return {
        "response": sph.DetectorResponse.fit(
            signal.true, signal.reco, signal.passed, weights=signal.weights, reco_weights=signal.reco_weights
        ),
        "background": {key: sph.BackgroundModel.fit(own.reco, weights=own.reco_weights) for key, own in others.items()},
    }


def tilted(events, slopes):
    return {
        key: replace(own, corrected_weights=own.reco_weights * np.exp(slope[0] + np.cos(own.reco) @ slope[1:]))
        for (key, own), slope in zip(events.items(), slopes, strict=True)
    }


def timed(task):
    start = time.perf_counter()
    return task(), time.perf_counter() - start


def warm_fit(models, data, **options):
    loss = sph.HarmonicNLL(models, data, constraints=models[0].constraints, **options)
    starts = {p: START[p.name][0] if p.name in START else float(p.name.startswith("mu")) for p in loss.get_params()}

    def fit():
        for parameter, value in starts.items():
            parameter.assign(value)
        return sph.NewtonMinimizer().minimize(loss).hesse()

    return warm_time(fit)[0]


def main():
    sides, rng = {"nominal": {}, "up": {"jes": 1}, "down": {"jes": -1}}, np.random.default_rng(1)
    samples = {key: simulate_variations(*own, seed=rng, variations=sides) for key, own in GENERATED.items()}
    nominal, up, down = (
        [{key: events_of(GENERATED[key][0], own[side], n_jets) for key, own in samples.items()} for n_jets in REGIONS]
        for side in sides
    )
    shapes, refit = timed(lambda: list(map(fit_shapes, nominal)))
    top = sph.PolarizedTopDecayPDF(
        sph.angular_space(3), **{name: zfit.Parameter(name, *own) for name, own in START.items()}
    )
    mu, models = {key: zfit.Parameter(f"mu_{key}", 1, 0, 5) for key in GENERATED}, []
    for i, events in enumerate(nominal):
        yields = {key: sph.scaled(f"{key}_{i}", mu[key], own.reco_weights.sum()) for key, own in events.items()}
        models.append(sph.DetectorFoldedPDF(top, **shapes[i], yields=yields))

    def variation(name, *ends):
        parameter = zfit.Parameter(name, 0, -5, 5)
        return timed(
            lambda: [sph.Variation.from_events(parameter, *own) for own in zip(models, nominal, *ends, strict=True)]
        )

    first, made = variation("first", up, down)[1], [variation("jes", up, down)]
    for i in range(1, N_VARIATIONS):
        slopes = rng.normal(0, 0.01, (len(GENERATED), 4))
        made.append(variation(f"weights_{i}", *([tilted(own, side * slopes) for own in nominal] for side in (1, -0.8))))
    kinematic, weights = made[0][1], np.median([seconds for _, seconds in made[1:]])
    print(f"A refit of one side's models: {refit:.1f} s. Both sides of the first variation: {first:.2f} s")
    print(f"Of a later one that moves the events: {kinematic:.2f} s, 1/{refit / kinematic:.0f}")
    print(f"Of one of the weights alone: {weights:.3f} s, 1/{refit / weights:.0f}")

    varied = [model.copy(variations=[own[i] for own, _ in made]) for i, model in enumerate(models)]
    recorded = draw_data(seed=rng)
    data, n_pruned = (
        [recorded.reco_in(n_jets) for n_jets in REGIONS],
        len(set.intersection(*(set(m.pruned) for m in varied))),
    )
    for simulation in (False, True):
        plain, full = (warm_fit(own, data, simulation=simulation) for own in (models, varied))
        print(
            f"A warm fit of {sum(map(len, data)):,} events, {simulation=}: {plain:.3f} s; with {N_VARIATIONS} "
            f"variations, {n_pruned} of them pruned: {full:.3f} s, {full / plain:.1f} x"
        )
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB")


if __name__ == "__main__":
    main()
