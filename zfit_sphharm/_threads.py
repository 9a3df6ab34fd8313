"""Linear algebra on one thread.

The matrices here are too small to gain from more, and on a busy machine the waiting threads of OpenBLAS make the same
work ten times slower. One thread also makes sums independent of the number of cores.
"""

from __future__ import annotations

import contextlib
import threading

from threadpoolctl import ThreadpoolController


class _OneThread(contextlib.ContextDecorator):
    """A decorator or context that may be nested, and entered from several threads."""

    def __init__(self) -> None:
        self._lock, self._depth = threading.Lock(), 0
        self._controller: ThreadpoolController | None = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._depth:
                if self._controller is None:
                    import scipy.linalg  # noqa: F401  (it brings a BLAS of its own, which must be loaded to be found)

                    self._controller = ThreadpoolController().select(user_api="blas")
                self._limit = self._controller.limit(limits=1)
            self._depth += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._depth -= 1
            if not self._depth:
                self._limit.restore_original_limits()


one_thread = _OneThread()
