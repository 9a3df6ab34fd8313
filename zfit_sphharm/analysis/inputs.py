"""The events of an analysis. Nothing here needs TensorFlow, so bad input is refused quickly."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from ..events import Events, OptionError, check_events, check_usable, read_events, read_slice
from .plan import DATA, Plan, Source
from .progress import Progress


def _sources(plan: Plan) -> dict[str, tuple[Source, ...]]:
    return {DATA: (plan.data,)} | {name: sample.slices for name, sample in plan.samples.items()}


def check_files(plan: Plan) -> None:
    """Refuse a missing file, tree or branch, without reading any event."""
    for sources in _sources(plan).values():
        for source in sources:
            with _placed(source):
                check_events(source.files, is_slice=len(sources) > 1, **source.options)


def read_samples(plan: Plan, progress: Progress) -> dict[str, Events]:
    """The data and each sample, by name."""
    progress.say("Reading events")
    return {name: _read_sample(sources, plan.angles, progress) for name, sources in _sources(plan).items()}


def _read_sample(sources: Sequence[Source], angles: int, progress: Progress) -> Events:
    events = Events.concatenate([_read(source, angles, progress, is_slice=len(sources) > 1) for source in sources])
    with _placed(sources[0]):
        check_usable(events)
    return events


def _read(source: Source, angles: int, progress: Progress, *, is_slice: bool) -> Events:
    read = read_slice if is_slice else read_events
    with _placed(source):
        events = read(source.files, **source.options, progress=progress.bars)
        if events.reco is None and events.passed.any():
            raise ValueError(f"{events.files[0]}: the file must hold reconstructed events, got true ones only")
        if events.reco is not None and events.reco.shape[1] < angles:
            advice = "fit.angles: 2" if source.places else "--angles 2"
            raise ValueError(f"{events.files[0]}: cos_theta is not stored, so the fit needs {advice}")
    return events


@contextmanager
def _placed(source: Source) -> Iterator[None]:
    """Start a message with the place in the configuration that it is about."""
    try:
        yield
    except (ValueError, OSError) as error:
        option = error.option if isinstance(error, OptionError) else ("files",) if isinstance(error, OSError) else ()
        if (place := source.place_of(tuple(option))) is None:
            raise
        raise (type(error) if isinstance(error, OSError) else ValueError)(f"{place}: {error}") from None
