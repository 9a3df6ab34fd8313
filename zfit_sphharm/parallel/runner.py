"""Running toys here or on an executor, with progress, and so that no finished toy is lost."""

from __future__ import annotations

import concurrent.futures as futures
import itertools
import os
import pickle
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from tqdm.auto import tqdm

from .._checks import check_count
from .._threads import one_thread
from .._typing import FloatArray
from .._warnings import PerformanceWarning
from .checkpoint import Checkpoint, Rows
from .tasks import Executor, submitting, wait_for_any

Key = tuple[int, int]
_MOST_IN_FLIGHT = 1024
_worker = threading.local()


class Job(Protocol):
    """Picklable work whose row for each (point, toy) depends on nothing else."""

    def __call__(self, point: int, toy: int) -> list[float]: ...

    def block_at(self, point: int) -> int:
        """How many toys in a row are computed together, and so should go to one worker."""

    def fingerprint(self) -> str:
        """A text that differs for a job with other rows."""

    def adopts(self, rows: Rows) -> bool:
        """Whether rows that an earlier release saved under another fingerprint are this job's nevertheless."""


def _batches(job: Job, keys: Sequence[Key], size: int) -> Iterator[list[Key]]:
    """Whole blocks, until there are at least ``size`` toys."""
    batch: list[Key] = []
    for _, block in itertools.groupby(keys, lambda key: (key[0], key[1] // job.block_at(key[0]))):
        batch += block
        if len(batch) >= size:
            yield batch
            batch = []
    if batch:
        yield batch


@one_thread
def _run_batch(payload: bytes, keys: Sequence[Key]) -> Rows:
    """Each thread keeps a job of its own, since parts that go through TensorFlow hold state."""
    if getattr(_worker, "payload", None) != payload:
        _worker.job, _worker.payload = pickle.loads(payload), payload
    return {key: _worker.job(*key) for key in keys}


@dataclass(frozen=True)
class Runner:
    """The keyword arguments that all toy studies share; see `run_toys`."""

    executor: Executor | None = None
    checkpoint: str | os.PathLike[str] | None = None
    progress: bool = True
    batch_size: int = 10

    def __post_init__(self) -> None:
        if self.executor is not None:
            submitting(self.executor)
        check_count(self.batch_size, "batch_size")

    @one_thread
    def run(self, job: Job, keys: Sequence[Key], name: str) -> FloatArray:
        """The job's row for each (point, toy), in their order."""
        # This first toy also raises and warns here, and not on a worker, if the model cannot be sampled.
        fingerprint = job.fingerprint()
        file = None if self.checkpoint is None else Checkpoint(self.checkpoint, fingerprint, job.adopts)
        rows: Rows = {} if file is None else file.rows
        missing = [key for key in keys if key not in rows]
        done = len(keys) - len(missing)
        with tqdm(total=len(keys), initial=done, desc=name, unit="toy", leave=False, disable=not self.progress) as bar:

            def keep(finished: Rows) -> None:
                if file is not None:
                    file.append(finished)
                rows.update(finished)
                bar.update(len(finished))

            if self.executor is not None and missing:
                self._distribute(self.executor, job, missing, keep)
            for batch in _batches(job, [key for key in missing if key not in rows], 1):
                keep({key: job(*key) for key in batch})
        return np.array([rows[key] for key in keys])

    def _distribute(self, given: Executor, job: Job, keys: Sequence[Key], keep: Callable[[Rows], None]) -> None:
        executor = submitting(given)
        payload = pickle.dumps(job)
        running: set[futures.Future[Rows]] = set()
        batches = _batches(job, keys, self.batch_size)
        try:
            while True:
                for batch in itertools.islice(batches, _MOST_IN_FLIGHT - len(running)):
                    running.add(executor.submit(_run_batch, payload, batch))
                if not running:
                    return
                for future in wait_for_any(given, running):
                    keep(future.result())
                    running.remove(future)
        except Exception as error:
            if not (isinstance(error, futures.BrokenExecutor) or type(error).__name__ == "KilledWorker"):
                raise
            message = f"A worker died ({error}). The finished toys are kept, and the rest run in this process."
            warnings.warn(message, PerformanceWarning, stacklevel=5)
        finally:
            for future in running:
                if not future.cancel() and future.done() and future.exception() is None:
                    keep(future.result())
