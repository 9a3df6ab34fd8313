"""From the sections of a configuration to the calls of `read_events`."""

from __future__ import annotations

import glob
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TypeAlias, cast

from pydantic import BaseModel

from ..plan import ReadOptions, Source
from .document import Document, Place
from .sections import Configuration, Data, Reading, Sample, Slice
from .values import VARIATION

#: Sections with their places, from the outermost to that which names the files.
Layers: TypeAlias = Sequence[tuple[Place, Reading]]

_INHERITED = ("tree", "unit", "cut", "weight", "truth", "cross_section", "sum_of_weights")


def data_source(document: Document, config: Configuration) -> Source:
    return _source(document, config, [((), config), (("data",), config.data)])


def sample_sources(document: Document, config: Configuration, name: str) -> tuple[Source, ...]:
    """One source for each slice of a sample."""
    sample, place = config.samples[name], ("samples", name)
    layers: Layers = [((), config), (("simulation",), config.simulation), (place, sample)]
    if sample.slices is None:
        return (_source(document, config, layers),)
    for key in ("cross_section", "sum_of_weights"):
        if isinstance(getattr(sample, key), float) and len(sample.slices) > 1:
            raise document.error((*place, key), "each slice is normalised on its own, so give this number in each")
    slices = [((*place, "slices", i), part) for i, part in enumerate(sample.slices)]
    return tuple(_source(document, config, [*layers, last]) for last in slices)


def _source(document: Document, config: Configuration, layers: Layers) -> Source:
    own_place, own = layers[-1]
    assert isinstance(own, Data | Sample | Slice)
    options: dict[str, object] = {"truth": False, "nominal": config.nominal, **config.neutrino.model_dump()}
    places: dict[tuple[str, ...], Place] = {(): own_place, ("files",): (*own_place, "files")}
    places |= {(key,): ("neutrino", key) for key in config.neutrino.model_fields_set}

    def take(option: tuple[str, ...], place: Place, value: object) -> object:
        return plain(document, config, value, option, place, places)

    branches = {}
    for place, section in layers:
        for key in (key for key in _INHERITED if key in section.model_fields_set):
            options[key] = take((key,), (*place, key), getattr(section, key))
        for key, value in section.branches.items():
            branches[key] = take(("branches", key), (*place, "branches", key), value)
    options |= {"branches": branches, "regions": take(("regions",), ("regions",), config.regions) or None}
    options["n_angles"] = max(config.fit.angles, 3)

    if options.get("cross_section") is not None:
        if config.luminosity is None:
            raise document.error(places["cross_section",], "a cross-section needs the key luminosity")
        options["luminosity"] = config.luminosity
    elif options.get("sum_of_weights") is not None:
        advice = "if its weights give the expected yield as they are, set sum_of_weights to null for it"
        raise document.error(own_place, f"must have a cross_section, since it has a sum_of_weights; {advice}")
    if not own.files:
        raise document.error(places["files",], "must name at least one file, got none")
    files = [str(take(("files",), places["files",], entry)) for entry in own.files]
    return Source(
        tuple(located(entry, document.folder) for entry in files),
        cast(ReadOptions, options),
        {option: document.where(place) for option, place in places.items()},
    )


def plain(
    document: Document,
    config: Configuration,
    value: object,
    option: tuple[str, ...],
    place: Place,
    places: dict[tuple[str, ...], Place],
) -> object:
    """A value as `read_events` takes it. Its place, and those of its parts, are added to `places`."""
    places[option] = place
    if isinstance(value, BaseModel):
        value = value.model_dump(exclude_none=True)
    if isinstance(value, Mapping):
        return {k: plain(document, config, item, (*option, k), (*place, k), places) for k, item in value.items()}
    if config.nominal is None and VARIATION in str(value):
        raise document.error(place, f"{VARIATION} needs the key nominal, which says what it stands for")
    return value


def located(entry: str, folder: Path) -> str:
    """A path or pattern that is relative to the configuration. The folder's own name is no pattern."""
    if "://" in entry or entry.startswith("~"):
        return entry
    is_pattern = glob.escape(entry) != entry and not (folder / entry).exists()
    return str(Path(glob.escape(str(folder)) if is_pattern else folder, entry))
