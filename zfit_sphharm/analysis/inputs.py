"""The events of an analysis. Nothing here needs TensorFlow, so bad input is refused quickly."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Mapping, Sequence
from functools import partial

from .._checks import nearest_names
from .._warnings import ReliabilityWarning
from ..events import Events, check_usable
from ..events.stamps import stamp_of
from .jobs import Jobs
from .overlaps import check_overlaps
from .plan import DATA, Plan, Side, Source, Systematic
from .reading import Slice, check_angles, events_of, joined, placed


class Inputs:
    """The files of a plan. Making it refuses a missing file, tree, branch or variation, and reads no event."""

    def __init__(self, plan: Plan, jobs: Jobs) -> None:
        self._plan, self._jobs, self._stamp = plan, jobs, functools.cache(stamp_of)
        sources: dict[str, Sequence[Source]] = {} if plan.data is None else {DATA: [plan.data]}
        sources |= {name: sample.slices for name, sample in plan.samples.items()}
        #: Those of the data and of each sample, by name.
        self.slices: dict[str, list[Slice]] = {}
        for name, own in sources.items():
            is_varied = any(name in entry.samples and entry.sides for entry in plan.systematics.values())
            common = len(own) > 1, _identities(plan) if is_varied else None, jobs.scratch, jobs.bars
            self.slices[name] = [Slice((name, i), source, *common) for i, source in enumerate(own)]

        every = {(name, "", ""): self.inputs(name) for name in sources}
        for key, entry in plan.systematics.items():
            every |= {
                (name, key, end): self.inputs(name, entry.sides[end]) for end in entry.sides for name in entry.samples
            }
        is_known = not any(None in own for own in every.values())
        changed = jobs.start("checks", every if is_known else None, self._check_files, here=True).result()
        check_overlaps(sources)
        #: For each systematic, the samples that it changes.
        self.affected = {name: _affected(entry, changed[name]) for name, entry in plan.systematics.items()}

    def inputs(self, sample: str, side: Side | None = None) -> list[object]:
        """`Slice.inputs` of each slice, with the files as they were at first."""
        return [part.inputs(side, self._stamp) for part in self.slices[sample]]

    def read(self) -> dict[str, Events]:
        """The data and each sample, by name."""
        started = {
            part.name: self._jobs.start("events", inputs, partial(part.read, inputs))
            for name, own in self.slices.items()
            for part, inputs in zip(own, self.inputs(name), strict=True)
        }
        if self._jobs.are_spread and any(self._plan.signal in own for own in self.affected.values()):
            # Variations need the nominal events in every worker, and one is idle now, while another reads the signal.
            for part in self.slices[str(self._plan.signal)]:
                if not started[part.name].is_cached:
                    self._jobs.workers.start(part.keep)
        found = {}
        for name, own in self.slices.items():
            slices = []
            for part in own:
                slices.append(events_of(started.pop(part.name).result()))
                with placed(part.source):
                    check_angles(slices[-1], part.source, self._plan.angles)
            found[name] = joined(slices)
            with placed(own[0].source):
                check_usable(found[name])
        return found

    def _check_files(self) -> dict[str, dict[str, list[str]]]:
        """For each side of each systematic, the samples that it changes."""
        for own in self.slices.values():
            for part in own:
                part.check()
        return {
            name: {end: self._changed_by(side, entry.samples) for end, side in entry.sides.items()}
            for name, entry in self._plan.systematics.items()
        }

    def _changed_by(self, side: Side, samples: Sequence[str]) -> list[str]:
        """Those of the samples that a side changes, of which there must be one."""
        changed = []
        for name in samples:
            readers = [(part.reader, side.options_for(part.source)) for part in self.slices[name]]
            with placed(side, name):
                differs = [reader.check_varied(side.variation, side.files, **options) for reader, options in readers]
            changed += [name] * any(differs)
        if changed:
            return changed
        fault = f"this is what {', '.join(samples)} read already, so it changes nothing"
        if side.variation is not None:
            parts = [part for name in samples for part in self.slices[name]]
            known = {value for part in parts for value in part.reader.known_variations()}
            fault = f"no branch that is read from {', '.join(samples)} has a form with %SYS% = {side.variation}."
            fault += "".join(f" Did you mean {name}?" for name in nearest_names(side.variation, known))
        raise ValueError(f"{side.place_of(())}: {fault}")


def _affected(systematic: Systematic, changed: Mapping[str, Sequence[str]]) -> tuple[str, ...]:
    if not systematic.sides:
        return systematic.samples
    affected = tuple(name for name in systematic.samples if any(name in own for own in changed.values()))
    expected = systematic.samples if systematic.is_chosen else affected
    for end, side in systematic.sides.items():
        if lacking := [name for name in expected if name not in changed[end]]:
            message = f"{side.place_of(())}: this changes nothing in {', '.join(lacking)}, so the nominal is used."
            warnings.warn(message, ReliabilityWarning, stacklevel=2)
    return affected


def _identities(plan: Plan) -> list[Sequence[str]]:
    """What identifies the signal's events in its truth tree probably identifies those of every sample."""
    truths = [source.options.get("truth") for sample in plan.samples.values() for source in sample.slices]
    return list({tuple(truth["match"]): None for truth in truths if isinstance(truth, dict) and truth.get("match")})
