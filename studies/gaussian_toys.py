"""The critical values of Gaussian toys beside those of toys with events, on the Standard Model's boundary and off it.

    python studies/gaussian_toys.py FOLDER [N_EXACT_TOYS [N_EVENTS]]

FOLDER has files like those of `zfit-sphharm demo`. The fits have three angles, with the simulation's size included.
"""

import sys

import numpy as np
import zfit
from common import USUAL, fit_detector, read_samples, top_pdf
from scipy import stats

import zfit_sphharm as sph
from zfit_sphharm.fitting.bridge import snapshot_of
from zfit_sphharm.fitting.complete import completed
from zfit_sphharm.likelihood.jobs import StatisticJob
from zfit_sphharm.likelihood.quick import quickened

LEVELS = np.array([0.68, 0.95])


def in_couplings():
    parts = [zfit.Parameter(f"g_r_{part}", 0, -1, 1) for part in ("real", "imag")]
    g_r, polarization = zfit.ComplexParameter.from_cartesian("g_r", *parts), zfit.Parameter("polarization", 0.9, -1, 1)
    return sph.PolarizedTopDecayPDF.from_couplings(sph.angular_space(3), g_r=g_r, polarization=polarization)


def compare(model, events, hypothesis, n_exact):
    snapshot = snapshot_of(sph.HarmonicNLL(model, events))
    truth, held = snapshot.at(hypothesis), {snapshot.position(name): value for name, value in hypothesis.items()}
    job = StatisticJob(completed(snapshot, truth=truth).problem.blank(), truth[None], snapshot.free, [1], [[held]])
    quick = quickened(job)
    assert quick is not job, "these events are too few for Gaussian toys"
    exact, fast = (np.array([own(0, toy)[-1] for toy in range(n)]) for own, n in ((job, n_exact), (quick, 20_000)))
    reach = np.sqrt(LEVELS * (1 - LEVELS) / n_exact)
    scatter = (np.quantile(fast, LEVELS + reach) - np.quantile(fast, LEVELS - reach)) / 2
    cells = zip(np.quantile(exact, LEVELS), scatter, np.quantile(fast, LEVELS), strict=True)
    print(
        f"{hypothesis}:",
        *("exact {:.2f} +- {:.2f}, Gaussian {:.2f};".format(*cell) for cell in cells),
        f"Kolmogorov-Smirnov p = {stats.ks_2samp(exact.round(3), fast.round(3)).pvalue:.2f}",
        flush=True,
    )


def main(folder, n_exact=1000, n_events=8000):
    data, signal, background = read_samples(folder)
    detector = fit_detector(signal, background) | {"signal_fraction": 0.8}
    fractions, couplings = (
        sph.DetectorFoldedPDF(top, **detector) for top in (top_pdf((*USUAL, "f1_plus"))[0], in_couplings())
    )
    print(f"Critical values at 68 % and 95 % for {n_events} events, from {n_exact} exact and 20,000 Gaussian toys")
    for model, hypothesis in (
        (fractions, {"f1_plus": 0.0}),
        (fractions, {"f1_plus": 0.03}),
        (fractions, {"polarization": 1.0}),
        (couplings, {"g_r_real": 0.0, "g_r_imag": 0.0}),
    ):
        compare(model, data.reco[:n_events], hypothesis, n_exact)


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
