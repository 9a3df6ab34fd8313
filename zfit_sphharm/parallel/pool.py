"""Workers that this process starts, or a cluster that it connects to, for the length of a ``with`` block."""

from __future__ import annotations

import concurrent.futures as futures
import contextlib
import importlib
import multiprocessing
import pickle
import queue
import signal
import threading
from collections.abc import Callable
from functools import partial
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

from tqdm import tqdm

from .._checks import require

if TYPE_CHECKING:
    from distributed import Client

_P = ParamSpec("_P")
_T = TypeVar("_T")
#: In seconds, how long a scheduler may take to answer.
_CONNECTING = 15.0


def connect(address: str) -> Client:
    """A client of a dask scheduler."""
    distributed = require("distributed", "dask")
    try:
        return distributed.Client(address, timeout=_CONNECTING, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OSError(
            f"The scheduler {address} cannot be reached ({error}). Check the address, such as tcp://host:8786."
        ) from None


class SpawnedPool(futures.ThreadPoolExecutor):
    """Fresh processes, each served by a thread. Where they can, they share one import of the module ``preload``.

    The processes of a ``ProcessPoolExecutor`` share one pipe, so one that is killed breaks them all, and if it was
    sending its result the pool waits for ever. Here each has its own: only its job fails, and another takes its place.
    Shutting down ends the jobs that still run.
    """

    def __init__(self, n_workers: int, preload: str) -> None:
        super().__init__(n_workers)
        self._preload, self._lock, self._is_closed = preload, threading.Lock(), False
        self._started: list[BaseProcess] = []
        self._idle: queue.SimpleQueue[Connection | None] = queue.SimpleQueue()
        if has_server := "forkserver" in multiprocessing.get_all_start_methods():
            from multiprocessing import forkserver

            forkserver.set_forkserver_preload([preload])
            forkserver.ensure_running()
        self._context: Any = multiprocessing.get_context("forkserver" if has_server else "spawn")
        for _ in range(n_workers):  # asking the server for a process would wait for its import
            self._idle.put(None if has_server else self._spawn())

    def submit(self, function: Callable[_P, _T], /, *args: _P.args, **kwargs: _P.kwargs) -> futures.Future[_T]:
        return super().submit(self._call, partial(function, *args, **kwargs))

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = True) -> None:
        super().shutdown(wait=False, cancel_futures=cancel_futures)
        with self._lock:
            self._is_closed = True
        for process in self._started:
            process.kill()
            process.join()
        super().shutdown(wait)
        while not self._idle.empty():
            if connection := self._idle.get():
                connection.close()

    def _spawn(self) -> Connection:
        with self._lock:
            if self._is_closed:
                raise futures.BrokenExecutor("the workers were shut down")
            ours, theirs = self._context.Pipe()
            with theirs:
                process = self._context.Process(target=_serve, args=(theirs, self._preload), daemon=True)
                process.start()
            self._started.append(process)
        return ours

    def _call(self, job: Callable[[], _T]) -> _T:
        payload, connection = pickle.dumps(job), self._idle.get()
        try:
            connection = connection or self._spawn()
            connection.send_bytes(payload)
            answer = connection.recv_bytes()
        except (EOFError, OSError):
            if connection is not None:
                connection.close()
            connection = None
            raise futures.BrokenExecutor("its process was killed, perhaps for lack of memory") from None
        finally:
            self._idle.put(connection)
        result, error = pickle.loads(answer)
        if error is not None:
            raise error
        return result


def _serve(connection: Connection, preload: str) -> None:
    """Answer jobs until the other end is gone. An interruption is for that end to handle."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    tqdm.set_lock(threading.RLock())  # Its own is a semaphore of the system, which a killed process leaves behind.
    importlib.import_module(preload)
    with contextlib.suppress(EOFError, OSError):
        while True:
            connection.send(_answer(connection.recv_bytes()))


def _answer(payload: bytes) -> tuple[Any, Exception | None]:
    try:
        return pickle.loads(payload)(), None
    except Exception as error:
        return None, error
