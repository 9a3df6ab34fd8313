"""Time and peak memory of fits of one and of ten million events: ``python benchmarks/large_fit.py``."""

import resource
import time

import model
from job import warm_time

import zfit_sphharm as sph

if __name__ == "__main__":
    pdf, parameters = model.build()
    for n in (10**6, 10**7):
        events, start = model.sample(pdf, n), time.perf_counter()
        fit = model.zfit_fit(sph.HarmonicNLL(pdf, events), sph.NewtonMinimizer(), parameters)
        fit()
        first = time.perf_counter() - start
        warm, peak = warm_time(fit)[0], resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
        print(f"{n:,} events: loss and first fit {first:.2f} s, warm fit {warm:.3f} s, peak memory {peak:.2f} GB")
