"""From a configuration to a `Plan`: the checks that span its sections."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping

from ..._warnings import ReliabilityWarning
from ...folding.names import SIGNAL
from ..parameters import NUISANCE, Splits, check_generator, decay_parameters, identifier
from ..plan import DATA, Plan, Sample
from ..regions import fixed_signal_keys
from .document import Document, read_document
from .fit import resolve_parameters, resolve_splits
from .intervals import resolve_intervals
from .sections import Configuration, Truth, validate
from .sources import data_source, sample_sources
from .systematics import resolve_systematics

_SPELLINGS = {"weight=False": "weight: false", "generator=": "generator", "give the unit as MeV": "set unit: MeV"}


def load_plan(
    source: str | os.PathLike[str] | Mapping[str, object], *, systematics: bool, asimov: bool = False
) -> Plan:
    """The plan of a file or of a mapping. It can leave out the configuration's systematics, and its data."""
    if not isinstance(source, str | os.PathLike | Mapping):
        raise TypeError(f"The configuration must be a path or a mapping, got {type(source).__name__}.")
    document = Document(source) if isinstance(source, Mapping) else read_document(source)
    config = validate(document)
    data, samples = None if asimov else data_source(document, config), _samples(document, config)
    splits = resolve_splits(document, config)
    parameters = resolve_parameters(document, config, splits)
    for name, entry in config.systematics.items():
        document.check_names(("systematics", name, "samples"), entry.samples or [], samples)
    variations = resolve_systematics(document, config, samples, parameters, splits)
    intervals = resolve_intervals(document, config, parameters, variations, splits)

    _warn_if_undivided(document, config, splits)

    variations = variations if systematics else {}
    return Plan(
        data,
        samples,
        parameters | dict.fromkeys(variations, NUISANCE),
        has_yields=True,
        angles=config.fit.angles,
        form=config.fit.form,
        closure=config.fit.closure,
        settings=config.model_dump(by_alias=True, exclude_unset=True),
        spellings=_SPELLINGS,
        regions=tuple(config.regions),
        left_out=() if systematics else tuple(config.systematics),
        systematics=variations,
        intervals=intervals,
        splits=splits,
        convention=config.fit.convention,
        profiles_simulation=True,
    )


def _warn_if_undivided(document: Document, config: Configuration, splits: Splits) -> None:
    is_divided = any(isinstance(sample.truth, Truth) and sample.truth.regions for sample in config.samples.values())
    split = [key for key in decay_parameters(config.fit.form, config.fit.angles) if key in splits.labels]
    if split and not is_divided:
        message = (
            f"{document.where(('fit', 'split'))}: all regions are measured against one generator's density. If "
            f"{split[0]} differs between them in the simulation too, that biases it. Give each its own generated "
            "events with the key regions of the signal's truth."
        )
        warnings.warn(message, ReliabilityWarning, stacklevel=4)


def _samples(document: Document, config: Configuration) -> dict[str, Sample]:
    signals = [name for name, sample in config.samples.items() if sample.truth is not False]
    if not signals:
        raise document.error(("samples",), "one sample must have a truth, which makes it the signal; got none")
    if len(signals) > 1:
        message = f"only one sample may have a truth, and {signals[0]} has; make the parts of the signal its slices"
        raise document.error(("samples", signals[1], "truth"), message)
    samples = {}
    taken = {DATA: "the data", **dict.fromkeys([SIGNAL, *fixed_signal_keys(signals[0])], "the signal")}
    for name, sample in config.samples.items():
        is_signal, generator = name in signals, sample.generator
        if (key := identifier(name)) in taken and not (is_signal and key == SIGNAL):
            raise document.error(("samples", name), f"the name {key} stands for {taken[key]}; choose another")
        taken[key] = f"the sample {name}"
        if generator is not None:
            with document.at("samples", name, "generator"):
                if not is_signal:
                    raise ValueError("only the signal has a generator's density, and this sample has no truth")
                generator = check_generator(generator, "the generator")
        samples[name] = Sample(sample_sources(document, config, name), is_signal, sample.l_max, generator)
    return samples
