"""From the section ``intervals`` to the plan's."""

from __future__ import annotations

from collections.abc import Mapping

from ..parameters import Parameter, decay_parameters, normalization_name
from ..plan import Alternative, Interval
from .sections import Configuration

_DEFAULT_TOYS, _DEFAULT_SEED = 1000, 1
#: The Standard Model has next to none of these.
_RARE = ("f1_plus", "f0_plus")


def resolve_intervals(config: Configuration, parameters: Mapping[str, Parameter]) -> tuple[Interval, ...]:
    return tuple(
        Interval(
            tuple(entry.parameters),
            entry.method,
            (entry.toys or _DEFAULT_TOYS) if entry.method == "feldman_cousins" else 0,
            _DEFAULT_SEED if entry.seed is None else entry.seed,
            _alternative(config, entry.parameters[0], parameters) if entry.method == "cls" else None,
        )
        for entry in config.intervals
    )


def _alternative(config: Configuration, name: str, parameters: Mapping[str, Parameter]) -> Alternative:
    """It depends on the configuration alone: a side that was chosen by the data would not cover."""
    if name in _RARE or name in map(normalization_name, config.samples):
        return Alternative(0.0, ("upper",))
    if name in config.systematics:
        return Alternative(0.0, ("lower", "upper"))
    value = config.fit.fix.get(name, decay_parameters(config.fit.form, config.fit.angles)[name].value)
    if value == parameters[name].upper or (name == "polarization" and value > 0):
        return Alternative(value, ("lower",))
    if value == parameters[name].lower or name == "polarization":
        return Alternative(value, ("upper",))
    return Alternative(value, ("lower", "upper"))
