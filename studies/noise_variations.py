"""What variations that are pure noise do to a fit. Their parameters should stay at 0 ± 1, and move nothing.

    python studies/noise_variations.py [N_OF_EACH_KIND]

The analysis is that of systematics_coverage.py, drawn again after every fifth variation of each kind.
"""

import sys
import warnings
from dataclasses import replace

import numpy as np
import zfit
from common import USUAL, top_pdf
from systematics_coverage import COMPONENTS, GENERATED, LUMINOSITY, REGIONS, events_in, nominal_model

import zfit_sphharm as sph
from zfit_sphharm.simulator.regions import draw_data, simulate


def new_events(rng):
    samples = {key: simulate(process, GENERATED[process], seed=rng) for key, process in COMPONENTS.items()}
    return [events_in(n_jets, samples) for n_jets in REGIONS]


def times(regions, factors):
    return [
        {key: replace(own, corrected_weights=own.reco_weights * factors(len(own.reco))) for key, own in events.items()}
        for events in regions
    ]


def variations(kind, parameter, models, nominal, rng):
    """One for each region."""
    if kind == "refitted backgrounds":
        up, down = ([events["ttbar"] for events in new_events(rng)] for _ in range(2))
        fitted = [
            [sph.BackgroundModel.fit(e.reco, weights=e.reco_weights, l_max=2) for e in side] for side in (up, down)
        ]
        return [sph.Variation(parameter, *ends, component="ttbar") for ends in zip(*fitted, strict=True)]
    sides = {
        "random weights": lambda: [times(nominal, lambda n: rng.normal(1, 0.3, n)) for _ in range(2)],
        "half the events": lambda: [times(nominal, lambda n: 2.0 * rng.integers(2, size=n))],
        "independent samples": lambda: [new_events(rng)],
    }[kind]()
    return [sph.Variation.from_events(parameter, *own) for own in zip(models, nominal, *sides, strict=True)]


def measured(models, data, start):
    zfit.param.set_values(list(start), list(start.values()))  # where the simulation's size is taken
    loss = sph.HarmonicNLL(models, data, constraints=models[0].constraints, simulation=True)
    return sph.uncertainties(sph.NewtonMinimizer().minimize(loss))


def main(n=100):
    warnings.filterwarnings("ignore", "The varied events")
    rows = {kind: [] for kind in ("random weights", "half the events", "independent samples", "refitted backgrounds")}
    for rng in np.random.default_rng(1).spawn(n // 5):
        top, mu = top_pdf()[0], {key: zfit.Parameter(f"mu_{key}", 1, 0, 5) for key in COMPONENTS}
        nominal, recorded = new_events(rng), draw_data(seed=rng, luminosity=LUMINOSITY)
        models = [nominal_model(top, mu, events, i) for i, events in enumerate(nominal)]
        data = [recorded.reco_in(n_jets)[:, 1:] for n_jets in REGIONS]
        start = {p: float(p.value()) for p in models[0].get_params()}
        plain, names = measured(models, data, start), [*USUAL, *(p.name for p in mu.values())]
        for kind in 5 * list(rows):
            own = variations(kind, zfit.Parameter("noise", 0, -5, 5), models, nominal, rng)
            found = measured([model.copy(variations=[v]) for model, v in zip(models, own, strict=True)], data, start)
            shifts = [abs(found[name]["value"] - plain[name]["value"]) / plain[name]["error"] for name in names]
            rows[kind].append((found["noise"]["error"], max(shifts)))
    for kind, own in rows.items():
        errors, shifts = np.transpose(own)
        print(
            f"{kind:22}{len(own)} variations: error {errors.mean():.2f} on average and {errors.min():.2f} at least; "
            f"largest shift {shifts.mean():.3f} sigma on average and {shifts.max():.2f} at most"
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
