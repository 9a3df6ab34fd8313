"""What each systematic does to each component. A job holds the varied events of one sample, and keeps none."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from .._warnings import ReliabilityWarning
from ..events import Events
from ..folding import region as folding
from ..folding.effects import Effect
from ..folding.names import SIGNAL
from ..folding.variations import effect_of_events, warn_of_noise
from .inputs import Inputs
from .jobs import Jobs, Started
from .plan import Plan, Systematic
from .progress import Progress
from .reading import Slice, joined, read_varied
from .records import Record, digest
from .regions import Region, split_sample

#: How many lines of progress all systematics get at most.
_MOST_LINES = 10


@dataclass(frozen=True)
class _Setting:
    """What all jobs share."""

    #: By region: its nominal model, and the largest yield that does not matter.
    models: Mapping[str, folding.Region]
    negligible: Mapping[str, float]
    has_regions: bool
    signal: str | None
    angles: int


def measure_effects(
    plan: Plan,
    inputs: Inputs,
    regions: Sequence[Region],
    expected: Mapping[str, folding.Region],
    jobs: Jobs,
    progress: Progress,
) -> dict[str, dict[str, dict[str, Effect]]]:
    """By systematic, region and component, for the systematics that read events."""
    names = [name for name, systematic in plan.systematics.items() if systematic.sides]
    if not names:
        return {}
    setting = _Setting(expected, {r.name: r.negligible for r in regions}, bool(plan.regions), plan.signal, plan.angles)
    nominal = digest(setting.negligible, plan.regions, plan.signal, [(r.folding, r.point) for r in expected.values()])
    for model in expected.values():
        model.calibration  # noqa: B018 (it goes to the workers with the model)

    def start(name: str, sample: str) -> Started:
        entry = plan.systematics[name]
        files = [inputs.inputs(sample, side) for side in (None, *entry.sides.values())]
        key = nominal, plan.angles, name, entry.has_shape, entry.not_in, sample, files
        job = partial(_effects, setting, name, entry, inputs.slices[sample], files)
        return jobs.start("effects", None if any(None in own for own in files) else key, job)

    starting = ((name, start(name, sample)) for name in names for sample in inputs.affected[name])
    records: dict[str, dict[str, dict[str, Record]]] = {}
    for name, started in jobs.ahead(starting):
        if name not in records and len(records) % -(-len(names) // _MOST_LINES) == 0:
            progress.say(f"Preparing systematic {len(records) + 1} of {len(names)}, {name}", started.is_cached)
        own = records.setdefault(name, {})
        for region, parts in started.result().items():
            own.setdefault(region, {}).update(parts)
    return {
        name: {r: _restored(plan.systematics[name], model, own[r]) for r, model in expected.items() if own.get(r)}
        for name, own in records.items()
    }


def _restored(systematic: Systematic, model: folding.Region, records: Mapping[str, Record]) -> dict[str, Effect]:
    own = {key: records[key] for key in model.names if key in records}
    warn_of_noise(systematic.identifier, {key: record["noise"] for key, record in own.items()})
    return {key: Effect(**record["effect"], box=record["box"] and tuple(record["box"])) for key, record in own.items()}


def _effects(
    setting: _Setting, name: str, systematic: Systematic, slices: Sequence[Slice], files: Sequence[Sequence[object]]
) -> Record:
    """Those on one sample, by region and component. ``files`` are its inputs: the nominal's, and then each side's."""
    sample, scratch = slices[0].name[0], slices[0].scratch
    setting = scratch.get("setting", lambda: setting)  # the first one, whose models know the nominal sums
    sides = [read_varied(slices, side, setting.angles) for side in systematic.sides.values()]
    for side, own in zip((None, *systematic.sides.values()), files, strict=True):
        for part, inputs in zip(slices, own, strict=True):
            part.require(inputs, side)
    nominal = scratch.get(("nominal", sample), lambda: joined([part.reader.read() for part in slices]))

    found: dict[str, dict[str, Record]] = {}
    for region, model in setting.models.items():
        if region in systematic.not_in:
            continue
        centre = scratch.get(("parts", sample, region), partial(_by_component, setting, sample, region, nominal))
        ends = [{} if events is None else _by_component(setting, sample, region, events, name) for events in sides]
        for key in (key for key in centre if any(key in end for end in ends)):
            events = [centre[key], *(end.get(key, centre[key]) for end in ends)]
            try:
                effect, noise = effect_of_events(model, key, events, systematic.has_shape)
            except ValueError as error:
                subject = f"The systematic {name} in the region {region}: {systematic.identifier} of {key}"
                raise ValueError(f"{subject}: {error}.") from None
            fields = {
                "rates": effect.rates,
                "shapes": effect.shapes,
                "doubt": effect.doubt,
                "p_values": effect.p_values,
            }
            found.setdefault(region, {})[key] = {"effect": fields, "box": effect.box, "noise": noise}
    return found


def _by_component(
    setting: _Setting, sample: str, region: str, events: Events, systematic: str | None = None
) -> dict[str, Events]:
    """A sample's events in a region, nominal or varied, sorted into the components that the region has."""
    found, names = {}, setting.models[region].names
    inside = events.regions[region] if setting.has_regions else events
    for key, label, part in split_sample(sample, inside, sample == setting.signal, SIGNAL in names):
        if key in names:
            found[key] = part
        elif systematic is not None and (total := part.reco_weights.sum()) >= setting.negligible[region]:
            message = (
                f"The systematic {systematic} brings {total:.3g} events of {label} into the region {region}, which "
                "has no nominal ones to give them a shape. They are left out of the variation."
            )
            warnings.warn(message, ReliabilityWarning, stacklevel=2)
    return found
