"""Where the costly steps get their results: from the cache, from a worker, or by computing them here."""

from __future__ import annotations

import collections
import os
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple, TypeVar

from ..parallel.notes import repeat
from ..parallel.tasks import Executor, Scratch, Task, Workers
from .cache import Cache, code_digest
from .progress import Progress
from .records import Record, flattened, restored

_T = TypeVar("_T")
#: How many jobs are started before the first result is taken. Each holds its arguments until then.
_AHEAD = 64


class Started(NamedTuple):
    """Its ``result`` waits for the record, and gives the warnings that came with it."""

    result: Callable[[], Record]
    is_cached: bool


class Jobs:
    """The workers and the cache of one analysis."""

    def __init__(
        self, progress: Progress, executor: Executor | None = None, cache: str | os.PathLike[str] | None = None
    ) -> None:
        self.workers, self.cache, self.scratch, self._progress = Workers(executor), Cache(cache), Scratch(), progress

    @property
    def are_spread(self) -> bool:
        return self.workers.executor is not None

    @property
    def bars(self) -> bool:
        """Whether jobs show progress bars. Those of several workers would run into each other."""
        return self._progress.bars and not self.are_spread

    def start(self, kind: str, inputs: object, job: Callable[[], Record], *, here: bool = False) -> Started:
        """``inputs`` is all that the job's record and warnings depend on, or None if that is not known."""
        name = self.cache.name(kind, inputs)
        if (entry := self.cache.load(name)) is not None:
            return Started(partial(_recalled, *entry), True)

        def keep(*entry: Record) -> None:
            self.cache.store(name, entry)

        checked = partial(_run, job, code_digest())
        return Started((Task(checked, keep) if here else self.workers.start(checked, keep)).result, False)

    def has(self, kind: str, inputs: object) -> bool:
        """Whether `start` would find this in the cache."""
        return self.cache.load(self.cache.name(kind, inputs)) is not None

    def ahead(self, starting: Iterable[_T]) -> Iterator[_T]:
        """The items of an iterable that starts jobs, which is kept far enough ahead for the workers to be busy."""
        waiting: collections.deque[_T] = collections.deque()
        for item in starting:
            waiting.append(item)
            if len(waiting) > _AHEAD * self.are_spread:
                yield waiting.popleft()
        while waiting:
            yield waiting.popleft()


def _run(job: Callable[[], Record], code: str) -> Record:
    if code != code_digest():
        raise RuntimeError("it has another version of zfit-sphharm")
    return restored(*flattened(job()))


def _recalled(record: Record, notes: list[list[str]]) -> Record:
    repeat(notes)
    return record
