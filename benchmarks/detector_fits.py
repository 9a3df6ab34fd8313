"""Time and peak memory of each detector model's fit at its default order, on the package's own simulation.

    python benchmarks/detector_fits.py [--sizes 3e5 3e6] [--models response ...] [--negative-weights]

A size is the number of generated signal events, of which about 36 % pass, and also that of selected background
events. Each fit runs in a process of its own, on one thread. The exit status is 1 if a target is missed.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from scipy.special import sph_harm_y
from threadpoolctl import threadpool_limits

import zfit_sphharm as sph
from zfit_sphharm.harmonics.basis import make_basis
from zfit_sphharm.harmonics.series import Series

MODELS = ("response", "background", "efficiency", "resolution", "migration")
SECONDS_PER_300_000, GIGABYTES, SPEED_UP = 20, 2, 20


def simulate(folder, n):
    paths = sph.write_samples(folder, n_signal_mc=n, n_background_mc=n, n_data=1)
    signal, background = sph.read_events(paths["signal_mc"]), sph.read_events(paths["background_mc"])
    np.savez(folder / "angles.npz", true=signal.true, reco=signal.reco, passed=signal.passed, control=background.reco)


def fit(folder, name, n, negative_share):
    """The order, wall and CPU seconds, and the peak resident memory in GB."""
    with np.load(folder / "angles.npz") as file:
        angles, reco, passed = file["control" if name == "background" else "true"][:n], file["reco"], file["passed"][:n]
    reco, weights = reco[: passed.sum()], np.where(np.random.default_rng(1).random(n) < negative_share, -1.0, 1.0)
    model, arguments, weights = {
        "response": (sph.DetectorResponse, (angles, reco, passed), weights),
        "background": (sph.BackgroundModel, (angles,), weights),
        "efficiency": (sph.EfficiencyModel, (angles, passed), weights),
        "resolution": (sph.ResolutionExpansion, (angles[passed], reco), weights[passed]),
        "migration": (sph.MigrationModel, (angles[passed], reco), weights[passed]),
    }[name]
    wall, cpu = time.perf_counter(), time.process_time()
    with threadpool_limits(1):
        order = model.fit(*arguments, weights=weights).l_max
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return order, time.perf_counter() - wall, time.process_time() - cpu, peak / 1e9


def evaluate(n_series, n=1_000_000, l_max=6):
    """CPU seconds for a stack of spherical series, and for SciPy to give just the harmonics with m ≥ 0."""
    basis, rng = make_basis("spherical", l_max), np.random.default_rng(1)
    series, angles = (
        Series(basis, rng.normal(size=(n_series, basis.size))),
        rng.uniform(basis.lower, basis.upper, (n, 2)),
    )

    def loop(angles):
        theta, phi = np.arccos(angles[:, 0]), angles[:, 1].copy()
        for l in range(l_max + 1):
            for m in range(l + 1):
                sph_harm_y(l, m, theta, phi)

    def seconds(function):
        start = time.process_time()
        function(angles)
        return time.process_time() - start

    with threadpool_limits(1):
        return np.min([(seconds(series), seconds(loop)) for _ in range(2)], axis=0)


def in_new_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--sizes", nargs="+", type=lambda text: int(float(text)), default=[300_000, 3_000_000])
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS)
    parser.add_argument("--negative-weights", action="store_true", help="give a fifth of the events the weight -1")
    options, met = parser.parse_args(), []

    for n_series in (6, 9):
        ours, scipy = in_new_process(evaluate, n_series)
        met.append(scipy >= SPEED_UP * ours)
        print(
            f"{n_series} series of order 6 at 1e6 events: {ours:.2f} s; SciPy {scipy:.1f} s; {scipy / ours:.0f} times"
        )

    print(f"\n{'model':<11}{'events':>10}{'l_max':>7}{'wall/s':>8}{'CPU/s':>8}{'peak/GB':>9}", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        in_new_process(simulate, Path(folder), max(options.sizes))
        for n in options.sizes:
            for name in options.models:
                order, wall, cpu, peak = in_new_process(fit, Path(folder), name, n, 0.2 * options.negative_weights)
                met.append(cpu < SECONDS_PER_300_000 * max(n / 300_000, 1) and peak < GIGABYTES)
                note = "" if met[-1] else "  target missed"
                print(f"{name:<11}{n:>10,}{order:>7}{wall:>8.1f}{cpu:>8.1f}{peak:>9.2f}{note}", flush=True)
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
