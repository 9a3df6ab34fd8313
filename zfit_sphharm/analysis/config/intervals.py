"""From the section ``intervals`` to the plan's."""

from __future__ import annotations

from collections.abc import Collection, Mapping

from ..parameters import Parameter, Splits, components, decay_parameters, normalization_name
from ..plan import Alternative, Interval
from .document import Document
from .sections import Configuration

_DEFAULT_TOYS, _DEFAULT_SEED = 1000, 1
#: The Standard Model has next to none of these.
_RARE = ("f1_plus", "f0_plus")


def resolve_intervals(
    document: Document,
    config: Configuration,
    parameters: Mapping[str, Parameter],
    systematics: Collection[str],
    splits: Splits,
) -> tuple[Interval, ...]:
    """In four angles, ``polarization`` stands for the component along the spectator."""
    decay, found = decay_parameters(config.fit.form, config.fit.angles), []
    for i, entry in enumerate(config.intervals):
        names = [components(name, decay)[-1] for name in entry.parameters]
        document.check_names(("intervals", i, "parameters"), names, [*parameters, *systematics])
        toys = (entry.toys or _DEFAULT_TOYS) if entry.method == "feldman_cousins" else 0
        seed = _DEFAULT_SEED if entry.seed is None else entry.seed
        alternative = (
            _alternative(config, splits.whole(names[0]), parameters.get(names[0])) if entry.method == "cls" else None
        )
        found.append(Interval(tuple(names), entry.method, toys, seed, alternative))
    return tuple(found)


def _alternative(config: Configuration, key: str, parameter: Parameter | None) -> Alternative:
    """It depends on the configuration alone: a side that was chosen by the data would not cover."""
    if key in _RARE or key in map(normalization_name, config.samples):
        return Alternative(0.0, ("upper",))
    if parameter is None:  # a systematic
        return Alternative(0.0, ("lower", "upper"))
    value = decay_parameters(config.fit.form, config.fit.angles)[key].value if parameter.floating else parameter.value
    is_along = key in ("polarization", "polarization_z")
    if value == parameter.upper or (is_along and value > 0):
        return Alternative(value, ("lower",))
    if value == parameter.lower or is_along:
        return Alternative(value, ("upper",))
    return Alternative(value, ("lower", "upper"))
