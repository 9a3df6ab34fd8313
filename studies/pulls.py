"""Pulls over pseudo-experiments that redraw the data, the simulated signal and the simulated background.

    python studies/pulls.py FILE [N_EXPERIMENTS [N_ANGLES [SIGNAL_FRACTION]]]

Each experiment runs the default analysis of one region, and the likelihood twice more with a free signal fraction: with
the polarisation within its physical limits, and without them, since a limit within reach narrows any pull. The
simulation is small, so that it matters for the error.
"""

import functools
import sys
from pathlib import Path

import numpy as np
import zfit
from common import (
    LIMITS,
    STANDARD_MODEL,
    USUAL,
    errors_of,
    fit_detector,
    print_pulls,
    run_experiments,
    simulate,
    top_pdf,
)

import zfit_sphharm as sph

N_DATA, N_GENERATED, N_BACKGROUND = 8000, 30_000, 3000


def experiment(seed, n_angles, expected):
    fraction = np.random.default_rng([seed, 1]).binomial(N_DATA, expected) / N_DATA
    data, signal, background = simulate(
        seed=seed, n_data=N_DATA, n_signal_mc=N_GENERATED, n_background_mc=N_BACKGROUND, signal_fraction=fraction
    )
    detector = fit_detector(signal, background, n_angles)
    model = sph.DetectorFoldedPDF(top_pdf()[0], sph.angular_space(n_angles), signal_fraction=expected, **detector)
    free = model.copy(signal_fraction=zfit.Parameter("signal_fraction", expected, 0, 1))
    unbounded = free.copy(pdf=top_pdf(limits=LIMITS | {"polarization": (-2, 2)})[0])
    return {
        "likelihood": errors_of(sph.HarmonicNLL(model, data.reco)),
        "moments": errors_of(sph.MomentsLoss(model, data.reco)),
        "free fraction": errors_of(sph.HarmonicNLL(free, data.reco)),
        "and P unbounded": errors_of(sph.HarmonicNLL(unbounded, data.reco)),
    }


def main(path, n_experiments="300", n_angles="3", signal_fraction="0.8"):
    run = functools.partial(experiment, n_angles=int(n_angles), expected=float(signal_fraction))
    truth = {name: STANDARD_MODEL[name] for name in USUAL} | {"signal_fraction": float(signal_fraction)}
    print_pulls(run_experiments(run, Path(path), int(n_experiments)), truth)


if __name__ == "__main__":
    main(*sys.argv[1:])
