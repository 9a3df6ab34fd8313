"""Time per toy of 500 events with three fits, here and in stock zfit + hepstats; and memory over 5,000 toys.

python benchmarks/toy_speed.py
"""

import resource
import time
import warnings
from pathlib import Path

import model
import zfit
from hepstats.hypotests import calculators

import zfit_sphharm as sph
from zfit_sphharm import hypotests


def seconds_per_toy(calculator, poi, tested, n_toys):
    calculator.generate_and_fit_toys(2, poi, tested)  # pays for tracing and for caches
    times = []
    for n in (2, 2 + n_toys):  # the difference leaves out the cost of each new hypothesis
        start = time.perf_counter()
        calculator.generate_and_fit_toys(n, poi, tested)
        times.append(time.perf_counter() - start)
    return (times[1] - times[0]) / n_toys


def resident_megabytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 1e6


if __name__ == "__main__":
    pdf, parameters = model.build()
    data, delta = sph.angular_data(model.sample(pdf, 500)), parameters["delta_minus"]
    poi = hypotests.POI(delta, 0.3)

    # Stock hepstats makes one more profile fit than it is asked for, so it gets one value where we get two.
    ours = hypotests.FrequentistCalculator(sph.HarmonicNLL(pdf, data), sph.NewtonMinimizer(), seed=1, progress=False)
    tested = hypotests.POIarray(delta, [0.3, 0.5])
    fast = seconds_per_toy(ours, poi, tested, 500)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        stock = calculators.FrequentistCalculator(zfit.loss.UnbinnedNLL(pdf, data), zfit.minimize.Minuit())
        slow = seconds_per_toy(stock, poi, hypotests.POIarray(delta, [0.3]), 20)
    print(f"per toy: {fast * 1e3:.1f} ms; stock zfit + hepstats {slow:.2f} s, {slow / fast:.0f} x")

    for done in range(1000, 5001, 1000):
        ours.generate_and_fit_toys(1000, poi, tested)
        print(f"after {done} more toys: {resident_megabytes():.0f} MB, {sum(ours.n_failed.values())} failed")
