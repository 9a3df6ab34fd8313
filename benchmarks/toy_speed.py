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


def compare(name, pdf, parameter, value, n_toys):
    """Stock hepstats makes one more profile fit than it is asked for, so it tests one value where we test two."""
    zfit.settings.set_seed(1)
    data, poi, tested = (
        pdf.sample(500),
        hypotests.POI(parameter, value),
        hypotests.POIarray(parameter, [value, 1.5 * value]),
    )
    ours = hypotests.FrequentistCalculator(sph.HarmonicNLL(pdf, data), sph.NewtonMinimizer(), seed=1, progress=False)
    fast = seconds_per_toy(ours, poi, tested, n_toys)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        stock = calculators.FrequentistCalculator(zfit.loss.UnbinnedNLL(pdf, data), zfit.minimize.Minuit())
        slow = seconds_per_toy(stock, poi, hypotests.POIarray(parameter, [value]), 8)
    print(f"{name}: {fast * 1e3:.2f} ms per toy; stock zfit + hepstats {slow:.2f} s, {slow / fast:.0f} x", flush=True)
    return lambda n: ours.generate_and_fit_toys(n, poi, tested)


if __name__ == "__main__":
    coeffs = {key: zfit.Parameter(f"c{i}", 0.04, -0.1, 0.1) for i, key in enumerate([(1, 0), (2, 0), (1, 1)])}
    more_toys = compare(
        "three coefficients", sph.SphericalHarmonicPDF(sph.angular_space(), coeffs), coeffs[1, 0], 0.04, 400
    )
    for name, floating, n_toys in (("folded top decay, three parameters", False, 300), ("with f1_plus", True, 50)):
        pdf, parameters = model.build()
        parameters["f1_plus"].floating = floating
        compare(name, pdf, parameters["delta_minus"], 0.3, n_toys)
    for done in range(1000, 5001, 1000):
        more_toys(1000)
        print(f"after {done} more toys of the first model: {resident_megabytes():.0f} MB", flush=True)
