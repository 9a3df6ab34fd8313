"""From the section ``fit`` to the parameters: which are split by region, which float, and where they start."""

from __future__ import annotations

from collections.abc import Collection, Mapping

from ..parameters import (
    Parameter,
    Splits,
    check_together,
    chosen,
    components,
    decay_parameters,
    identifier,
    normalization,
    normalization_name,
)
from ..wording import one_of
from .document import Document, Place
from .sections import Configuration


def resolve_splits(document: Document, config: Configuration) -> Splits:
    decay, given = decay_parameters(config.fit.form, config.fit.angles), config.fit.split
    known = [*decay, *map(normalization_name, config.samples), *config.systematics]
    if given and not config.regions:
        raise document.error(("fit", "split"), "parameters are split by region, but there is no section regions")
    labels: dict[str, dict[str, str]] = {}
    for i, name in enumerate(given):
        place: Place = ("fit", "split", name if isinstance(given, Mapping) else i)
        groups = given[name] if isinstance(given, Mapping) else {region: [region] for region in config.regions}
        for key in components(name, decay):
            if key not in known:
                raise document.error(place, one_of(name, known))
            if key in labels:
                raise document.error(place, f"a parameter may be split once, got {key} again")
            labels[key] = _labels(document, place, groups, config.regions)
    splits = Splits(labels)
    names = [name for key in known for name in splits.names(key)]
    if repeated := [name for name in names if names.count(name) > 1 and known.count(name) < 2]:
        raise document.error(("fit", "split"), f"two parameters would be called {repeated[0]}; rename a group")
    return splits


def _labels(
    document: Document, place: Place, groups: Mapping[str, list[str]], regions: Collection[str]
) -> dict[str, str]:
    labels = {}
    for group, members in groups.items():
        document.check_names((*place, group), members, regions)
        for region in members:
            if region in labels:
                raise document.error((*place, group), f"a region must be in one group, got {region} again")
            labels[region] = identifier(group)
    if missing := [region for region in regions if region not in labels]:
        raise document.error(place, f"every region must be in a group, but {missing[0]} is in none")
    if len(set(labels.values())) < max(len(groups), 2):
        raise document.error(place, f"must have two or more groups with regions and distinct names, got {list(groups)}")
    return labels


def resolve_parameters(document: Document, config: Configuration, splits: Splits) -> dict[str, Parameter]:
    """Those of the decay, and the normalisations. The name of a split parameter stands for all its parts."""
    fit, whole = config.fit, decay_parameters(config.fit.form, config.fit.angles)
    decay = {name: parameter for key, parameter in whole.items() for name in splits.names(key)}
    factors = {
        name: normalization(sample.normalization)
        for key, sample in config.samples.items()
        for name in splits.names(normalization_name(key))
    }

    def parts(name: str, value: float = 0.0) -> dict[str, float]:
        """One number for a polarisation in four angles means (0, 0, P)."""
        *others, last = components(name, whole)
        return {own: value * (key == last) for key in (*others, last) for own in splits.names(key)}

    fixed = {own for name in fit.fix for own in parts(name)}
    floating = [name for name, parameter in decay.items() if parameter.floating and name not in fixed]
    if fit.floating is not None:
        if named := [name for name in fit.floating if parts(name).keys() & factors]:
            message = f"whether {named[0]} floats is set by the normalization of its sample"
            raise document.error(("fit", "float"), message)
        document.check_names(("fit", "float"), fit.floating, dict.fromkeys([*whole, "polarization", *decay]))
        floating = [own for name in fit.floating for own in parts(name) if own == name or own not in fixed]

    parameters = {name: chosen(decay, name, None, floating=name in floating) for name in decay} | factors
    # The value of a part overrides that of the whole.
    for name in sorted(fit.fix, key=lambda name: -len(parts(name))):
        with document.at("fit", "fix", name):
            if name in (fit.floating or ()):
                raise ValueError("a parameter cannot be fixed and be listed under float")
            for own, value in parts(name, fit.fix[name]).items():
                parameters[own] = chosen(parameters, own, value, floating=own in floating)
    for name in sorted(fit.start, key=lambda name: -len(parts(name))):
        with document.at("fit", "start", name):
            if not (own_values := {k: v for k, v in parts(name, fit.start[name]).items() if k in floating}):
                raise ValueError(f"the key {one_of(name, floating, 'a decay parameter that floats')}")
            for own, value in own_values.items():
                parameters[own] = chosen(parameters, own, value, floating=True)
    with document.at("fit"):
        check_together(parameters, [splits.in_region(whole, region) for region in config.regions or [""]])
    return parameters
