"""A limit on f1_plus with its time, and the expected errors for a sample of the size of ATLAS's (arXiv:1707.05393).

    python studies/sensitivity.py FOLDER

FOLDER holds data.root, signal_mc.root and background_mc.root.
"""

import sys
import time

import numpy as np
import zfit
from common import USUAL, fit_detector, read_samples, top_pdf

import zfit_sphharm as sph
from zfit_sphharm import hypotests

N_SIGNAL, N_BACKGROUND = 4395, 4544
NEWTON = sph.NewtonMinimizer()


def limit(data, detector):
    start = time.perf_counter()
    top, parameters = top_pdf((*USUAL, "f1_plus"))
    result = NEWTON.minimize(sph.HarmonicNLL(sph.DetectorFoldedPDF(top, signal_fraction=0.8, **detector), data.reco))
    scan, zero = (
        hypotests.POIarray(parameters["f1_plus"], np.linspace(0, 0.1, 21)),
        hypotests.POI(parameters["f1_plus"], 0),
    )
    limits = hypotests.UpperLimit(hypotests.AsymptoticCalculator(result, NEWTON), scan, zero, qtilde=True).upperlimit()
    print(
        f"95% CLs limits on f1_plus in {time.perf_counter() - start:.1f} s:",
        {k: round(v, 4) for k, v in limits.items()},
    )


def coupling_pdf():
    g_r = zfit.ComplexParameter.from_cartesian(
        "g_r", zfit.Parameter("g_r_real", 0, -0.5, 0.5), zfit.Parameter("g_r_imag", 0, -0.5, 0.5)
    )
    return sph.PolarizedTopDecayPDF.from_couplings(
        sph.angular_space(3), g_r=g_r, polarization=zfit.Parameter("P", 0.9, -1, 1)
    )


def expected_errors(model, n_events, loss, n_toys=20):
    """The mean statistical errors over toys."""
    truth, rows = {p.name: float(p.value()) for p in model.get_params()}, []
    for events in np.split(np.asarray(model.sample(n_events * n_toys).value()), n_toys):
        errors = sph.uncertainties(NEWTON.minimize(loss(model, events)))
        rows.append([errors[name]["statistical"] for name in truth])
    return dict(zip(truth, np.mean(rows, axis=0), strict=True))


def main(folder):
    data, signal, background = read_samples(folder)
    detector = fit_detector(signal, background)
    limit(data, detector)

    zfit.settings.set_seed(1)
    total = N_SIGNAL + N_BACKGROUND
    mixed = detector | {"signal_fraction": N_SIGNAL / total}
    cases = {
        "no detector, no background": ({}, N_SIGNAL, sph.HarmonicNLL),
        "detector, no background": ({"response": detector["response"]}, N_SIGNAL, sph.HarmonicNLL),
        "likelihood": (mixed, total, sph.HarmonicNLL),
        "18 moments": (mixed, total, lambda model, events: sph.MomentsLoss(model, events, l_max=2)),
    }
    for name, (models, n_events, loss) in cases.items():
        errors = {}
        for top in (top_pdf()[0], coupling_pdf()):
            errors |= expected_errors(sph.DetectorFoldedPDF(top, **models), n_events, loss)
        print(
            f"{name:28}f1 {errors['f1']:.4f}  delta_minus/pi {errors['delta_minus'] / np.pi:.4f}  "
            f"Re g_R {errors['g_r_real']:.4f}  Im g_R {errors['g_r_imag']:.4f}",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1])
