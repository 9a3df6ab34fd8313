"""One sample's files, in a form that a worker can read, and that says what its events depend on."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from .._checks import FOUR_ANGLES
from ..events import Events, OptionError, SampleReader, check_events, check_usable
from ..events.sample import generated_members, members, with_regions
from ..events.stamps import Stamp, files_of, stamp_of
from ..parallel.tasks import Scratch
from .plan import Side, Source
from .records import Record

_PLAIN_FIELDS = ("reco", "true", "passed", "weights", "corrected_weights", "keys")


@dataclass(frozen=True)
class Slice:
    """The files that one reader reads. It is made where it is first needed, and stays in the `scratch`."""

    name: tuple[str, int]
    source: Source
    is_one_of_several: bool
    identities: list[Sequence[str]] | None
    scratch: Scratch
    bars: bool

    @property
    def reader(self) -> SampleReader:
        return self.scratch.get(self.name, self._open)

    def check(self) -> None:
        with placed(self.source):
            check_events(self.source.files, is_slice=self.is_one_of_several, **self.source.options)

    def inputs(self, side: Side | None = None, stamp: Callable[[str], Stamp | None] = stamp_of) -> object:
        """All that the nominal events depend on, or what a side adds. None if a file is remote, or cannot be read."""
        source, variation = self.source, side.variation if side else None
        try:
            files = files_of(
                side.files if side and side.files else source.files, None, source.options.get("nominal"), variation
            )
            stamps = [stamp(path) for path, _ in files]
        except (OSError, ValueError):  # The checks of the files say what is wrong.
            return None
        given = (side.files, side.options) if side else (source.files, source.options)
        return None if None in stamps else (given, variation, files, stamps, self.is_one_of_several, self.identities)

    def require(self, inputs: object, side: Side | None = None) -> None:
        """Refuse what was read from other files than those that the analysis began with."""
        if inputs is not None and self.inputs(side) != inputs:
            files = side.files if side and side.files else self.source.files
            with placed(side or self.source):
                raise OSError(f"{', '.join(files)}: the files have changed since the analysis began")

    def read(self, inputs: object) -> Record:
        """The nominal events, for `events_of`."""
        with placed(self.source):
            events = self.reader.read()
        self.require(inputs)
        return _record_of(events)

    def keep(self) -> None:
        """Read the nominal events into the `scratch`."""
        self.reader.read()

    def _open(self) -> SampleReader:
        with placed(self.source):
            return SampleReader(
                self.source.files,
                is_slice=self.is_one_of_several,
                progress=self.bars,
                possible_identities=self.identities,
                repeats_doubts=True,
                **self.source.options,
            )


def read_varied(slices: Sequence[Slice], side: Side, n_angles: int) -> Events | None:
    """None if the sample does not change. The events are not kept."""
    with placed(side, slices[0].name[0]):
        varied = [
            part.reader.read_varied(side.variation, side.files, **side.options_for(part.source)) for part in slices
        ]
        if all(events is part.reader.read() for events, part in zip(varied, slices, strict=True)):
            return None
        events = joined(varied)
        check_usable(events)
        check_angles(events, slices[0].source, n_angles)
    return events


def joined(slices: Sequence[Events]) -> Events:
    return slices[0] if len(slices) == 1 else Events.concatenate(slices)


def check_angles(events: Events, source: Source, n_angles: int) -> None:
    if events.reco is None and events.passed.any():
        raise ValueError(f"{events.files[0]}: the file must hold reconstructed events, got true ones only")
    if events.reco is not None and (n_stored := events.reco.shape[1]) < n_angles:
        advice = f"fit.angles: {n_stored}" if source.places else f"--angles {n_stored}"
        raise ValueError(f"{events.files[0]}: {FOUR_ANGLES[-n_stored - 1]} is not stored, so the fit needs {advice}")


def _record_of(events: Events) -> Record:
    unmatched = events.unmatched and _record_of(events.unmatched)
    plain = {name: getattr(events, name) for name in _PLAIN_FIELDS}
    masks = {"regions": members(events), "generated": generated_members(events)}
    return {"plain": plain, "files": events.files, **masks, "unmatched": unmatched}


def events_of(record: Record) -> Events:
    unmatched = record["unmatched"] and events_of(record["unmatched"])
    events = Events(**record["plain"], files=tuple(record["files"]), unmatched=unmatched)
    return with_regions(events, record["regions"], record["generated"])


@contextmanager
def placed(source: Source | Side, sample: str | None = None) -> Iterator[None]:
    """Start a message with the place in the configuration that it is about, and the sample if that leaves it open."""
    try:
        yield
    except (ValueError, OSError) as error:
        option = error.option if isinstance(error, OptionError) else ("files",) if isinstance(error, OSError) else ()
        if (place := source.place_of(tuple(option))) is None:
            raise
        place += f": in the sample {sample}" if sample else ""
        raise (type(error) if isinstance(error, OSError) else ValueError)(f"{place}: {error}") from None
