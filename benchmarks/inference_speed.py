"""Time Feldman-Cousins toys and profile scans in (Re g_R, Im g_R), each beside its slow form in the same run.

    python benchmarks/inference_speed.py FOLDER

FOLDER has files like those of `zfit-sphharm demo`. Each time is for a new loss, with the simulation's size.
"""

import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np


def main(folder):
    import zfit

    import zfit_sphharm as sph
    from zfit_sphharm.fitting.bridge import snapshot_of
    from zfit_sphharm.likelihood.jobs import profile

    data, mc, control = (
        sph.read_events(Path(folder, f"{name}.root")) for name in ("data", "signal_mc", "background_mc")
    )
    parts = [zfit.Parameter(f"g_r_{part}", 0, -1, 1) for part in ("real", "imag")]
    top = sph.PolarizedTopDecayPDF.from_couplings(
        sph.angular_space(3),
        g_r=zfit.ComplexParameter.from_cartesian("g_r", *parts),
        polarization=zfit.Parameter("polarization", 0.9, -1, 1),
    )
    model = sph.DetectorFoldedPDF(
        top,
        response=sph.DetectorResponse.fit(mc.true, mc.reco, mc.passed, weights=mc.weights),
        background=sph.BackgroundModel.fit(control.reco, weights=control.reco_weights),
        signal_fraction=0.8,
    )

    def timed(task):
        result, start = sph.NewtonMinimizer().minimize(sph.HarmonicNLL(model, data.reco)), time.perf_counter()
        task(result)
        return time.perf_counter() - start

    def grid(result, n, reach=3.5):
        errors = sph.uncertainties(result)
        return {p: errors[p]["value"] + errors[p]["error"] * np.linspace(-reach, reach, n) for p in parts}

    def toys(n, **options):
        return (
            timed(lambda r: sph.feldman_cousins(r, {p: [0.0] for p in parts}, n, seed=1, progress=False, **options)) / n
        )

    def one_by_one(result):
        snapshot = snapshot_of(result)
        for point in np.reshape(np.meshgrid(*fine.values()), (2, -1)).T:
            profile(
                snapshot.problem,
                snapshot.values,
                snapshot.free,
                dict(zip(map(snapshot.position, parts), point, strict=True)),
            )

    first = sph.NewtonMinimizer().minimize(sph.HarmonicNLL(model, data.reco))
    coarse, fine = grid(first, 15), grid(first, 30)
    exact, quick = toys(30, exact=True, simulation=False), toys(1000)
    print(
        f"A toy of {len(data.reco):,} events: {1e3 * quick:.2f} ms in all; exact {exact:.2f} s, {exact / quick:.0f} x"
    )
    slow, fast = timed(one_by_one), timed(lambda result: sph.profile_likelihood(result, fine))
    print(
        f"A 30 x 30 profile: {fast:.2f} s; point by point and without the simulation {slow:.1f} s, {slow / fast:.1f} x"
    )
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        region = timed(lambda result: sph.feldman_cousins(result, coarse, 1000, seed=1, progress=False, executor=pool))
    print(f"A 15 x 15 region with 1,000 toys at each point, on two workers: {region:.0f} s")


if __name__ == "__main__":
    main(sys.argv[1])
