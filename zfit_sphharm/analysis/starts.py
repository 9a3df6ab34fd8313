"""The limits and starting values of the parameters that follow from the events."""

from __future__ import annotations

from collections.abc import Sequence

from ..folding.names import BACKGROUND
from .parameters import Parameter
from .plan import Plan
from .regions import Region

#: The size of the data, which floats where a signal fraction is shared out among more than two components.
N_EVENTS = "n_events"
#: A sample's yield may reach this many times the data's, which is no limit to any fit.
_REACH = 10


def starting_parameters(plan: Plan, regions: Sequence[Region]) -> dict[str, Parameter]:
    """The parameters with finite limits. Free normalisations start where the model has the data's size."""
    parameters, n_data = dict(plan.parameters), sum(region.size for region in regions)
    if not plan.has_yields:
        if set(regions[0].fixed_shapes) - {BACKGROUND}:
            parameters[N_EVENTS] = Parameter(n_data, 0.0, _REACH * n_data, True)
        return parameters
    expected = dict.fromkeys(plan.factors(), 0.0)
    for region in regions:
        for component in region.components.values():
            expected[plan.factor(component.sample, region.name)] += component.events.total
    if empty := [name for name, total in expected.items() if not total]:
        raise ValueError(f"{empty[0]} must scale some events, but its sample has none in its regions. Split it less.")
    start = {name: parameters[name].value * total for name, total in expected.items()}
    free = [name for name in expected if parameters[name].floating and parameters[name].constraint is None]
    n_free, n_left = sum(start[name] for name in free), n_data - sum(start[name] for name in start if name not in free)
    scale = n_left / n_free if min(n_left, n_free) > 0 and not plan.is_asimov else 1
    for name, total in expected.items():
        value = parameters[name].value * (scale if name in free else 1)
        parameters[name] = parameters[name]._replace(value=value, upper=_REACH * max(n_data / total, value))
    return parameters
