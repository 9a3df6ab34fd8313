"""An upper limit on f1_plus far from its boundary, from toys and from the asymptotic formulae.

python studies/toys_vs_asymptotics.py [N_TOYS]
"""

import sys

import numpy as np
import zfit
from common import SMOOTH_DETECTOR, USUAL, top_pdf
from scipy import stats

import zfit_sphharm as sph
from zfit_sphharm import hypotests

TRUTH = {"f1": 0.35, "f1_plus": 0.3, "delta_minus": 0.3, "polarization": 0.7}


def main(n_toys=1500):
    top, parameters = top_pdf((*USUAL, "f1_plus"))
    model, poi = sph.DetectorFoldedPDF(top, **SMOOTH_DETECTOR), parameters["f1_plus"]
    zfit.settings.set_seed(1)
    result = sph.NewtonMinimizer().minimize(sph.HarmonicNLL(model, model.sample(2000, params=TRUTH)))
    error = result.hesse()[poi]["error"]
    alternative, scan = hypotests.POI(poi, 0.3), hypotests.POIarray(poi, 0.3 + error * np.linspace(0.5, 4.5, 9))
    asymptotic = hypotests.AsymptoticCalculator(result, sph.NewtonMinimizer())
    toys = hypotests.FrequentistCalculator(result, sph.NewtonMinimizer(), n_toys, n_toys, seed=1, progress=False)

    print(f"f1_plus = {result.params[poi]['value']:.4f} ± {error:.4f}")
    for name, calculator in (("asymptotic", asymptotic), ("toys", toys)):
        limits = hypotests.UpperLimit(calculator, scan, alternative).upperlimit()
        print(f"{name:11}" + "  ".join(f"{key} {value:.4f}" for key, value in limits.items() if value is not None))
    # The scatter of a toy limit, for a Gaussian measurement: n toys must find the tail of 0.05 times CLb.
    tails = 0.05 * stats.norm.cdf([(result.params[poi]["value"] - 0.3) / error, 0, 1, -1, 2, -2])
    scatter = error * np.sqrt(tails * (1 - tails) / n_toys) / stats.norm.pdf(stats.norm.ppf(tails))
    print(f"their scatter, from the null toys alone: {scatter.round(4)}")
    medians = np.sqrt([np.median(q) for q in toys.qalt(scan, alternative).values()])
    expected = np.sqrt(asymptotic.qalt(scan, alternative, onesided=True, onesideddiscovery=False))
    print(f"median sqrt(q) of toys, ± {1.25 / np.sqrt(n_toys):.3f}: {medians.round(2)}\nAsimov: {expected.round(2)}")
    print(f"failed toys: {sum(toys.n_failed.values())}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
