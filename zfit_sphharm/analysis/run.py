"""The steps of the analysis, in order."""

from __future__ import annotations

import io
import json
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from .._files import write_atomically
from .inputs import fit_detector, load_saved, read_samples
from .settings import Settings


def run(settings: Settings, say: Callable[[str], None], progress: bool, warnings: Sequence[str]) -> tuple[str, bool]:
    """Run the analysis and write its files. Returns the table, and whether the fit converged.

    Nothing is written before everything is computed, so a failure leaves an earlier result as it was. ``warnings`` is
    the list that the caller collects them in.
    """
    folder = Path(settings.out)
    _check_writable(folder)
    saved = load_saved(settings)
    plans = settings.parameters(has_background=bool(settings.background_mc) or "background" in saved)
    say("Reading events")
    samples = read_samples(settings, progress)
    detector = fit_detector(settings, samples, saved, say, progress)

    say("Loading zfit")
    from . import measurement, report

    found = measurement.measure(settings, plans, samples, detector, say)
    say("Plotting")
    files: dict[str, str | bytes] = {f"{slot}.json": model.to_json() for slot, model in detector.models().items()}
    files |= _pictures(found.model, found.data)
    files["result.txt"] = (table := report.table(found, plans, detector)) + "\n"
    content = report.document(found, settings, plans, samples, detector, warnings)
    files["result.json"] = json.dumps(content, indent=2, allow_nan=False) + "\n"
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        write_atomically(folder / name, text)
    return f"{table}\n\nWritten to {folder}: {', '.join(sorted(files))}", found.result.converged


def _check_writable(folder: Path) -> None:
    existing = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    if not (existing.is_dir() and os.access(existing, os.W_OK)):
        raise OSError(f"--out must be a folder that can be written to, but {existing} is not.")


def _pictures(model: Any, data: Any) -> dict[str, bytes]:
    from matplotlib.figure import Figure

    from .. import plot

    wide, square = Figure((4.2 * model.n_obs, 4.4), layout="constrained"), Figure(layout="constrained")
    plot.projections(model, data, axes=wide.subplots(2, model.n_obs, sharex="col", height_ratios=(3, 1)))
    plot.residual_map(model, data, ax=square.subplots())
    pictures = {}
    for name, figure in (("projections.png", wide), ("residuals.png", square)):
        figure.savefig(buffer := io.BytesIO(), format="png", dpi=130)
        pictures[name] = buffer.getvalue()
    return pictures
