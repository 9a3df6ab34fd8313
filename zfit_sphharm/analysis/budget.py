"""Where the errors of a fit come from, under the names that the user gave."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TypeVar

from ..inference.impacts import Impacts
from ..inference.uncertainty import Uncertainties

_T = TypeVar("_T")


@dataclass(frozen=True)
class Budget:
    """What `Impacts` gives, for every parameter and derived quantity."""

    #: It has zfit's names.
    impacts: Impacts
    breakdown: dict[str, dict[str, float]]
    ranking: dict[str, dict[str, float]]
    pulls: dict[str, tuple[float, float]]

    @classmethod
    def of(cls, impacts: Impacts, own_names: Mapping[str, str]) -> Budget:
        def renamed(mapping: Mapping[str, _T]) -> dict[str, _T]:
            return {own_names.get(key, key): value for key, value in mapping.items()}

        names = impacts.uncertainties.names
        breakdown = renamed({name: renamed(impacts.breakdown(name)) for name in names})
        ranking = renamed({name: renamed(impacts.ranking(name)) for name in names})
        return cls(impacts, breakdown, ranking, renamed(impacts.pulls))


def with_own_names(errors: Uncertainties, own_names: Mapping[str, str]) -> Uncertainties:
    names, at_limit, unmeasurable = (
        tuple(own_names.get(name, name) for name in some)
        for some in (errors.names, errors.at_limit, errors.unmeasurable)
    )
    return replace(errors, names=names, at_limit=at_limit, unmeasurable=unmeasurable)
