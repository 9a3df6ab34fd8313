"""The events of an analysis. Nothing here needs TensorFlow, so bad input is refused quickly."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from .._checks import nearest_names
from .._warnings import ReliabilityWarning
from ..events import Events, OptionError, SampleReader, check_events, check_usable
from .plan import DATA, Plan, Side, Source, Systematic
from .progress import Progress


class Inputs:
    """The files of a plan. Making it refuses a missing file, tree, branch or variation, and reads no event."""

    def __init__(self, plan: Plan, progress: Progress) -> None:
        self._angles = plan.angles
        self._sources: dict[str, Sequence[Source]] = {} if plan.data is None else {DATA: [plan.data]}
        self._sources |= {name: sample.slices for name, sample in plan.samples.items()}
        self._readers: dict[str, list[SampleReader]] = {}
        for name, sources in self._sources.items():
            is_varied = any(name in entry.samples and entry.sides for entry in plan.systematics.values())
            identities = _identities(plan) if is_varied else None
            self._readers[name] = [_reader(source, len(sources) > 1, identities, progress) for source in sources]
        #: For each systematic, the samples that it changes.
        self.affected = {name: self._check(entry) for name, entry in plan.systematics.items()}

    def read(self) -> dict[str, Events]:
        """The data and each sample, by name."""
        return {name: self._read(name) for name in self._sources}

    def read_varied(self, sample: str, side: Side) -> Events | None:
        """None if the sample does not change. The events are not kept."""
        pairs = list(zip(self._sources[sample], self._readers[sample], strict=True))
        with _placed(side, sample):
            slices = [
                reader.read_varied(side.variation, side.files, **side.options_for(source)) for source, reader in pairs
            ]
            if all(events is reader.read() for events, (_, reader) in zip(slices, pairs, strict=True)):
                return None
            events = _joined(slices)
            check_usable(events)
            self._check_angles(events, pairs[0][0])
        return events

    def _read(self, name: str) -> Events:
        sources, slices = self._sources[name], []
        for source, reader in zip(sources, self._readers[name], strict=True):
            with _placed(source):
                slices.append(reader.read())
                self._check_angles(slices[-1], source)
        events = _joined(slices)
        with _placed(sources[0]):
            check_usable(events)
        return events

    def _check_angles(self, events: Events, source: Source) -> None:
        if events.reco is None and events.passed.any():
            raise ValueError(f"{events.files[0]}: the file must hold reconstructed events, got true ones only")
        if events.reco is not None and events.reco.shape[1] < self._angles:
            advice = "fit.angles: 2" if source.places else "--angles 2"
            raise ValueError(f"{events.files[0]}: cos_theta is not stored, so the fit needs {advice}")

    def _check(self, systematic: Systematic) -> tuple[str, ...]:
        if not systematic.sides:
            return systematic.samples
        found = [(side, self._changed_by(side, systematic.samples)) for side in systematic.sides.values()]
        affected = tuple(name for name in systematic.samples if any(name in changed for _, changed in found))
        for side, changed in found:
            if lacking := [
                name for name in (systematic.samples if systematic.is_chosen else affected) if name not in changed
            ]:
                message = f"{side.place_of(())}: this changes nothing in {', '.join(lacking)}, so the nominal is used."
                warnings.warn(message, ReliabilityWarning, stacklevel=2)
        return affected

    def _changed_by(self, side: Side, samples: Sequence[str]) -> list[str]:
        """Those of the samples that a side changes, of which there must be one."""
        changed = []
        for name in samples:
            pairs = zip(self._sources[name], self._readers[name], strict=True)
            with _placed(side, name):
                differs = [r.check_varied(side.variation, side.files, **side.options_for(s)) for s, r in pairs]
            changed += [name] * any(differs)
        if changed:
            return changed
        fault = f"this is what {', '.join(samples)} read already, so it changes nothing"
        if side.variation is not None:
            known = {value for name in samples for reader in self._readers[name] for value in reader.known_variations()}
            fault = f"no branch that is read from {', '.join(samples)} has a form with %SYS% = {side.variation}."
            fault += "".join(f" Did you mean {name}?" for name in nearest_names(side.variation, known))
        raise ValueError(f"{side.place_of(())}: {fault}")


def _identities(plan: Plan) -> list[Sequence[str]]:
    """What identifies the signal's events in its truth tree probably identifies those of every sample."""
    truths = [source.options.get("truth") for sample in plan.samples.values() for source in sample.slices]
    return list({tuple(truth["match"]): None for truth in truths if isinstance(truth, dict) and truth.get("match")})


def _reader(source: Source, is_slice: bool, identities: list[Sequence[str]] | None, progress: Progress) -> SampleReader:
    with _placed(source):
        check_events(source.files, is_slice=is_slice, **source.options)
        return SampleReader(
            source.files, is_slice=is_slice, progress=progress.bars, possible_identities=identities, **source.options
        )


def _joined(slices: Sequence[Events]) -> Events:
    return slices[0] if len(slices) == 1 else Events.concatenate(slices)


@contextmanager
def _placed(source: Source | Side, sample: str | None = None) -> Iterator[None]:
    """Start a message with the place in the configuration that it is about, and the sample if that leaves it open."""
    try:
        yield
    except (ValueError, OSError) as error:
        option = error.option if isinstance(error, OptionError) else ("files",) if isinstance(error, OSError) else ()
        if (place := source.place_of(tuple(option))) is None:
            raise
        place += f": in the sample {sample}" if sample else ""
        raise (type(error) if isinstance(error, OSError) else ValueError)(f"{place}: {error}") from None
