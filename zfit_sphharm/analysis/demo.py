"""The inputs of ``zfit-sphharm demo``: simulated files, and the analysis of them."""

from __future__ import annotations

import re
from importlib import resources
from pathlib import Path
from string import Template

from .._files import write_atomically
from ..simulator.flat import write_samples
from ..simulator.ntuples import write_ntuples
from ..simulator.partons import STANDARD_MODEL
from ..simulator.processes import CROSS_SECTIONS, SELECTED_CROSS_SECTION
from .parameters import normalization_name
from .settings import Settings

_SIGNAL_FRACTION = 0.8


def write_simple(folder: str, *, seed: int, events: int, angles: int) -> Settings:
    """Write flat ntuples of one region and one background, and return the options of their fit."""
    sizes = {"n_data": events, "n_signal_mc": 12 * events, "n_background_mc": 6 * events // 5}
    paths = write_samples(f"{folder}/samples", seed=seed, signal_fraction=_SIGNAL_FRACTION, **sizes)
    data, signal, background = ([str(paths[name])] for name in ("data", "signal_mc", "background_mc"))
    return Settings(data, folder, signal, background, signal_fraction=_SIGNAL_FRACTION, angles=angles)


def write_full(folder: str, *, seed: int, events: int, angles: int) -> Path:
    """Write a framework's ntuples of two regions and two backgrounds, and return the path of their configuration."""
    luminosity = round(events / SELECTED_CROSS_SECTION)
    template = Template(resources.files(__package__).joinpath("template.yaml").read_text(encoding="utf-8"))
    path = Path(folder, "analysis.yaml")
    if path.exists() and not _is_filled_from(template, path.read_text("utf-8", "replace")):
        raise FileExistsError(f"{path} has been edited, and the demo would replace it. Choose another --out.")
    write_ntuples(Path(folder, "samples"), seed=seed, luminosity=luminosity)
    write_atomically(path, template.substitute(CROSS_SECTIONS, luminosity=luminosity, angles=angles))
    return path


def _is_filled_from(template: Template, text: str) -> bool:
    """Whether the text differs from the template only in what the demo's options set."""
    any_number = "\0"
    pattern = re.escape(template.substitute(CROSS_SECTIONS, luminosity=any_number, angles=any_number))
    return re.fullmatch(pattern.replace(any_number, r"\d+"), text) is not None


def truth(full: bool) -> str:
    values = {name: STANDARD_MODEL[name] for name in ("f1", "delta_minus", "polarization")}
    values |= dict.fromkeys(map(normalization_name, CROSS_SECTIONS), 1.0) if full else {}
    return f"True values: {', '.join(f'{name} = {value:.4g}' for name, value in values.items())}"
