"""From a configuration to a `Plan`: the checks that span its sections."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager

from ...folding.names import SIGNAL
from ..parameters import (
    NUISANCE,
    Parameter,
    check_generator,
    check_together,
    chosen,
    decay_parameters,
    identifier,
    normalization,
    normalization_name,
)
from ..plan import DATA, Plan, Sample
from ..regions import fixed_signal_keys
from ..wording import one_of
from .document import Document, Place, read_document
from .intervals import resolve_intervals
from .sections import Configuration, validate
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
    parameters = _parameters(document, config)
    for name, entry in config.systematics.items():
        _check_names(document, ("systematics", name, "samples"), entry.samples or [], samples)
    variations = resolve_systematics(document, config, samples, parameters)
    for i, interval in enumerate(config.intervals):
        _check_names(document, ("intervals", i, "parameters"), interval.parameters, [*parameters, *config.systematics])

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
        intervals=resolve_intervals(config, parameters),
        profiles_simulation=True,
    )


@contextmanager
def _at(document: Document, *place: str) -> Iterator[None]:
    """Give the errors of a check their place."""
    try:
        yield
    except ValueError as error:
        raise document.error(place, str(error)) from None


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
            with _at(document, "samples", name, "generator"):
                if not is_signal:
                    raise ValueError("only the signal has a generator's density, and this sample has no truth")
                generator = check_generator(generator, "the generator")
        samples[name] = Sample(sample_sources(document, config, name), is_signal, sample.l_max, generator)
    return samples


def _parameters(document: Document, config: Configuration) -> dict[str, Parameter]:
    fit, decay = config.fit, decay_parameters(config.fit.form, config.fit.angles)
    factors = {normalization_name(name): normalization(sample.normalization) for name, sample in config.samples.items()}
    floating = fit.floating
    if floating is None:
        floating = [name for name, parameter in decay.items() if parameter.floating and name not in fit.fix]
    if named := [name for name in floating if name in factors]:
        raise document.error(("fit", "float"), f"whether {named[0]} floats is set by the normalization of its sample")
    _check_names(document, ("fit", "float"), floating, decay)

    parameters = {name: chosen(decay, name, None, floating=name in floating) for name in decay} | factors
    for name, value in fit.fix.items():
        with _at(document, "fit", "fix", name):
            if name in floating:
                raise ValueError("a parameter cannot be fixed and be listed under float")
            parameters[name] = chosen(parameters, name, value, floating=False)
    for name, value in fit.start.items():
        with _at(document, "fit", "start", name):
            if name not in floating:
                raise ValueError(f"the key {one_of(name, floating, 'a decay parameter that floats')}")
            parameters[name] = chosen(parameters, name, value, floating=True)
    with _at(document, "fit"):
        check_together(parameters, fit.form)
    return parameters


def _check_names(document: Document, place: Place, names: list[str], known: Collection[str]) -> None:
    for i, name in enumerate(names):
        if name not in known:
            raise document.error((*place, i), one_of(name, known))
        if name in names[:i]:
            raise document.error((*place, i), f"a name may be listed once, got {name} again")
