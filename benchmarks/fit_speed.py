"""Time one warm fit, minimum and covariance, for this package and for its peers, all in one run.

    python benchmarks/fit_speed.py [--root-python PYTHON] [--sizes 1e4 1e5 1e6]

RooFit is timed only if PYTHON, from an environment with ``pip install --only-binary :all: root scipy``, is given.
The compiled peer is timed only if numba is installed.
"""

import argparse
import importlib.util
import json
import subprocess
import tempfile
import time
from pathlib import Path

import model
import numpy as np
import peers
import zfit
from job import scipy_harmonics, warm_time

import zfit_sphharm as sph


def time_roofit(python, events, matrix):
    with tempfile.TemporaryDirectory() as folder:
        np.savez(file := Path(folder, "job.npz"), events=events, matrix=matrix)
        output = subprocess.run([python, peers.__file__, file], check=True, capture_output=True, text=True).stdout
    return json.loads(output.splitlines()[-1])


def time_ours(pdf, parameters, events, budget=2.0):
    return warm_time(model.zfit_fit(sph.HarmonicNLL(pdf, events), sph.NewtonMinimizer(), parameters), budget)


def compare(sizes, root_python):
    (pdf, parameters), matrix = model.build(), model.folded_matrix()
    for n in sizes:
        events = model.sample(pdf, n)
        timings = {"HarmonicNLL + NewtonMinimizer": time_ours(pdf, parameters, events)}
        timings["NumPy + iminuit"] = warm_time(peers.numpy_iminuit(events, matrix))
        if importlib.util.find_spec("numba"):
            timings["numba + iminuit"] = warm_time(importlib.import_module("compiled").numba_iminuit(events, matrix))
        if root_python:
            timings["RooFit"] = time_roofit(root_python, events, matrix)
        if n <= 100_000:
            plain = zfit.loss.UnbinnedNLL(pdf, sph.angular_data(events))
            timings["our PDF, UnbinnedNLL + Minuit"] = warm_time(
                model.zfit_fit(plain, zfit.minimize.Minuit(), parameters)
            )
            timings["hand-written zfit"] = warm_time(peers.handwritten_zfit(events, matrix))
        ours = timings["HarmonicNLL + NewtonMinimizer"][0]
        print(f"\n{n:,} events")
        for name, (seconds, (value, error)) in timings.items():
            print(f"  {name:32}{seconds:9.4f} s {seconds / ours:7.1f} x   delta_minus = {value:.4f} +- {error:.4f}")


def time_terms(n=1_000_000):
    pdf, _ = model.build()
    events, matrix = model.sample(pdf, n), model.folded_matrix()
    data = sph.angular_data(events)
    ours, _ = warm_time(lambda: sph.HarmonicNLL(pdf, data).value())
    start = time.perf_counter()
    matrix @ scipy_harmonics(events, 6)
    loop = time.perf_counter() - start
    print(f"\nA new loss and its first value, {n:,} events: {ours:.3f} s; SciPy loop {loop:.2f} s, {loop / ours:.0f} x")


def time_orders(n=100_000):
    print(f"\nOrder of the series, {n:,} events")
    for order in (4, 8, 16):
        pdf, parameters = model.build(order)
        times = [time_ours(pdf, parameters, events, 0.3)[0] for events in np.split(model.sample(pdf, 9 * n), 9)]
        print(f"  {order:2}: {np.median(times):.4f} s, the median over nine samples")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--root-python")
    parser.add_argument("--sizes", nargs="+", type=lambda text: int(float(text)), default=[10**4, 10**5, 10**6])
    arguments = parser.parse_args()
    compare(arguments.sizes, arguments.root_python)
    time_terms()
    time_orders()
