"""Coverage of Feldman-Cousins intervals for f1_plus and delta_minus, at the Standard Model and at an interior point.

    python studies/interval_coverage.py FOLDER [N_EXPERIMENTS [N_WORKERS]]

Each experiment has 1,000 events in three angles, with f1, f1_plus, delta_minus and polarization floating, and 39 toys
of its own. FOLDER keeps the checkpoints, from which the study resumes.
"""

import contextlib
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

POINTS = {
    "Standard Model": {},
    "interior": {"f1": 0.35, "f1_plus": 0.15, "delta_minus": 0.3, "polarization": 0.75},
}


def main(folder, n_experiments=1000, n_workers=1):
    from common import SMOOTH_DETECTOR, USUAL, top_pdf

    import zfit_sphharm as sph

    model = sph.DetectorFoldedPDF(top_pdf((*USUAL, "f1_plus"))[0], **SMOOTH_DETECTOR)
    loss = sph.HarmonicNLL(model, model.sample(1000))  # only the number of these events matters
    folder.mkdir(exist_ok=True)
    pool = ProcessPoolExecutor(n_workers, multiprocessing.get_context("spawn")) if n_workers > 1 else None
    with pool or contextlib.nullcontext():
        for seed, (point, name) in enumerate((point, name) for point in POINTS for name in ("f1_plus", "delta_minus")):
            options = {"truth": POINTS[point], "seed": seed, "executor": pool, "progress": sys.stderr.isatty()}
            toys = sph.coverage(loss, name, n_experiments, n_toys=39, checkpoint=folder / f"{seed}.jsonl", **options)
            wilks = sph.coverage(loss, name, n_experiments, n_toys=0, **options)
            print(f"{point}, {name}\n  Feldman-Cousins: {toys}\n  profile likelihood: {wilks}", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]), *map(int, sys.argv[2:]))
