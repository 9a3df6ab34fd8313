"""Pulls over pseudo-experiments that redraw the data, the simulated signal and the simulated background.

    python studies/pulls.py FILE [N_EXPERIMENTS [N_ANGLES]]

Each experiment runs the default analysis, and the likelihood once more with a free signal fraction. Its simulation is
small, so that it matters for the error.
Finished experiments are appended to FILE, from which the study resumes.
"""

import json
import sys
from pathlib import Path

import numpy as np
import zfit
from common import STANDARD_MODEL, USUAL, fit_detector, simulate, top_pdf
from tqdm import trange
from zfit_sphharm.folding.matching import FRACTIONS

import zfit_sphharm as sph

N_DATA, N_GENERATED, N_BACKGROUND, SIGNAL_FRACTION = 8000, 30_000, 3000, 0.8
TRUTH = {name: STANDARD_MODEL[name] for name in USUAL} | {"signal_fraction": SIGNAL_FRACTION}


def experiment(seed, n_angles):
    fraction = np.random.default_rng([seed, 1]).binomial(N_DATA, SIGNAL_FRACTION) / N_DATA
    data, signal, background = simulate(
        seed=seed, n_data=N_DATA, n_signal_mc=N_GENERATED, n_background_mc=N_BACKGROUND, signal_fraction=fraction
    )
    detector = fit_detector(signal, background, n_angles)
    model = sph.DetectorFoldedPDF(
        top_pdf()[0], sph.angular_space(n_angles), signal_fraction=SIGNAL_FRACTION, **detector
    )
    free = model.copy(signal_fraction=zfit.Parameter("signal_fraction", SIGNAL_FRACTION, 0, 1))
    fits = {
        "likelihood": (sph.HarmonicNLL, model),
        "moments": (sph.MomentsLoss, model),
        "free fraction": (sph.HarmonicNLL, free),
    }
    row = {}
    for method, (loss, pdf) in fits.items():
        errors = sph.uncertainties(sph.NewtonMinimizer().minimize(loss(pdf, data.reco)))
        row[method] = {name: errors[name] for name in errors.names}
    return row


def main(path, n_experiments=300, n_angles=3):
    path.touch()
    for seed in trange(len(path.read_text().splitlines()), n_experiments, disable=None):
        row = experiment(seed, n_angles)
        with path.open("a") as file:
            print(json.dumps(row), file=file)
    rows = [json.loads(line) for line in path.read_text().splitlines()]
    print(
        f"{len(rows)} experiments: a mean is good to {len(rows) ** -0.5:.2f}, a width to {(2 * len(rows)) ** -0.5:.2f}"
    )
    for method in rows[0]:
        for name in rows[0][method]:
            value, error, statistical = (
                np.array([row[method][name][key] for row in rows]) for key in ("value", "error", "statistical")
            )
            shift = value - TRUTH[name]
            print(
                f"{method:15}{name:16} mean {np.mean(shift / error):+.2f}  width {np.std(shift / error):.2f}  "
                f"width with the statistical error alone {np.std(shift / statistical):.2f}"
            )
    fractions = [row["free fraction"]["signal_fraction"]["value"] for row in rows]
    print(f"The free fraction is {np.mean(fractions):.3f} on average, with a scatter of {np.std(fractions):.3f}.")
    print(f"It ends above {FRACTIONS[-1]}, with a warning, in {np.mean(np.greater(fractions, FRACTIONS[-1])):.1%}.")


if __name__ == "__main__":
    main(Path(sys.argv[1]), *map(int, sys.argv[2:]))
