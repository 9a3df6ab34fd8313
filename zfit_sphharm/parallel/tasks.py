"""Single jobs on an executor, with the results, warnings and errors that they would have here.

A job that fails on a worker, for whatever reason, is run again in this process. If the job is at fault, that raises its
error. If the worker was, the result is there all the same, with a warning.
"""

from __future__ import annotations

import concurrent.futures as futures
import contextlib
import pickle
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Collection, Hashable
from typing import TYPE_CHECKING, Any, Generic, TypeAlias, TypeVar

from .._threads import one_thread
from .._warnings import PerformanceWarning
from .notes import Note, noting, repeat, working_folder

if TYPE_CHECKING:
    from distributed import Client

Executor: TypeAlias = "futures.Executor | Client"
_T = TypeVar("_T")
#: In seconds, how long a cluster may be without any worker, and how often it is asked.
_PATIENCE, _POLL = 60.0, 1.0
_worker = threading.local()


class Scratch:
    """What jobs make once and share. Each worker has its own, and keeps only that of the latest jobs."""

    def __init__(self, token: str | None = None) -> None:
        self.token, self._made = token or uuid.uuid4().hex, dict[Hashable, Any]()

    def get(self, key: Hashable, make: Callable[[], _T]) -> _T:
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

    def clear(self) -> None:
        self._made.clear()

    def __reduce__(self) -> tuple[Callable[[str], Scratch], tuple[str]]:
        return _scratch_of_worker, (self.token,)


def _scratch_of_worker(token: str) -> Scratch:
    if not hasattr(_worker, "scratch") or _worker.scratch.token != token:
        _worker.scratch = Scratch(token)
    return _worker.scratch


@one_thread
def _run(job: Callable[[], _T], folder: str | None = None) -> tuple[_T, list[Note]]:
    with noting(folder) as notes:
        return job(), notes


def _run_pickled(payload: bytes, folder: str | None) -> tuple[Any, list[Note]]:
    return _run(pickle.loads(payload), folder)


def submitting(executor: Executor) -> futures.Executor:
    """What takes jobs: the executor itself, or that of a dask client."""
    if not hasattr(executor, "submit"):
        raise TypeError(f"executor must be a concurrent.futures executor or a dask client, got {executor!r}.")
    return executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor


def wait_for_any(executor: Executor, running: Collection[futures.Future[_T]]) -> set[futures.Future[_T]]:
    """Those that are done. A cluster that has lost its workers or its scheduler is a ``BrokenExecutor``."""
    last_seen = time.monotonic()
    while not (done := futures.wait(running, _POLL, futures.FIRST_COMPLETED).done):
        try:
            last_seen = time.monotonic() if getattr(executor, "nthreads", lambda: True)() else last_seen
        except Exception as error:
            raise futures.BrokenExecutor(f"the scheduler does not answer: {_described(error)}") from None
        if time.monotonic() - last_seen > _PATIENCE:
            raise futures.BrokenExecutor(f"the cluster has had no worker for {_PATIENCE:.0f} s")
    return done


class Workers:
    """An executor or a dask client, for as long as it works; or with None, this process alone."""

    def __init__(self, executor: Executor | None = None) -> None:
        if executor is not None:
            submitting(executor)
        self.executor = executor

    def start(self, job: Callable[[], _T], keep: Callable[[_T, list[Note]], None] | None = None) -> Task[_T]:
        """Without workers, the job waits until its result is asked for. ``keep`` gets that as soon as it is there."""
        if (given := self.executor) is None:
            return Task(job, keep)
        payload, folder = pickle.dumps(job, pickle.HIGHEST_PROTOCOL), working_folder()
        try:
            with noting(None):  # dask finds every job large
                future = submitting(given).submit(_run_pickled, payload, folder)
        except Exception as error:  # Each kind of executor has its own.
            self._give_up(_described(error))
            return Task(job, keep)
        return Task(job, keep, future, self._wait)

    def lend(self, study: Callable[[Executor | None], _T]) -> _T:
        """Run something that takes an executor itself. If that goes away meanwhile, it is run again without."""
        if self.executor is not None:
            try:
                return study(self.executor)
            except ValueError:
                raise
            except Exception as error:  # If the study itself is at fault, it fails again.
                self._give_up(_described(error))
        return study(None)

    def _wait(self, future: futures.Future[Any]) -> None:
        """Until the job is done, or the workers are given up."""
        try:
            if self.executor is not None and not future.done():
                wait_for_any(self.executor, [future])
        except futures.BrokenExecutor as error:
            self._give_up(str(error))

    def _give_up(self, reason: str) -> None:
        if self.executor is not None:
            self.executor = None
            message = f"The workers cannot be used ({reason}). The remaining jobs run in this process."
            warnings.warn(message, PerformanceWarning, stacklevel=2)


class Task(Generic[_T]):
    """A job that has been started. Without a future it runs here."""

    def __init__(
        self,
        job: Callable[[], _T],
        keep: Callable[[_T, list[Note]], None] | None = None,
        future: futures.Future[tuple[_T, list[Note]]] | None = None,
        wait: Callable[[futures.Future[Any]], None] | None = None,
    ) -> None:
        self._job, self._keep, self._future, self._wait = job, keep, future, wait
        self._lock, self._outcome = threading.Lock(), list[tuple[_T, list[Note]]]()
        if future is not None:
            future.add_done_callback(self._collect)

    def result(self) -> _T:
        """Wait for it, and give the job's warnings."""
        future, failure = self._future, None
        if future is not None and self._wait is not None:
            self._wait(future)
            if future.done():
                self._collect(future)
                failure = futures.CancelledError() if future.cancelled() else future.exception()
            with contextlib.suppress(Exception):  # a dask client may be closed
                future.cancel()
            self._future = None
        if not self._outcome:
            self._finish(_run(self._job))
            if failure is not None:
                message = f"A worker failed ({_described(failure)}). Its job was run in this process."
                warnings.warn(message, PerformanceWarning, stacklevel=2)
        value, notes = self._outcome[0]
        repeat(notes)
        return value

    def _collect(self, future: futures.Future[tuple[_T, list[Note]]]) -> None:
        if not future.cancelled() and future.exception() is None:
            self._finish(future.result())

    def _finish(self, outcome: tuple[_T, list[Note]]) -> None:
        with self._lock:
            if not self._outcome:
                self._outcome.append(outcome)
                if self._keep is not None:
                    self._keep(*outcome)


def _described(error: BaseException) -> str:
    """Without the name that dask makes up for each job, so that one cause gives one warning."""
    kind = type(error).__name__
    if kind == "KilledWorker":
        return "its process was killed, perhaps for lack of memory"
    text = str(error).partition("\n")[0]
    return text if type(error) is futures.BrokenExecutor else ": ".join(filter(None, [kind, text]))
