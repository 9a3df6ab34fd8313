"""The warnings of a job as plain data, which can be sent from a worker, or stored, and given again.

Warning filters and the working folder belong to a process, and a worker may run jobs in several threads. So the first
job to start sets them, the last to end restores them, and each warning goes to the job of its own thread.
"""

from __future__ import annotations

import builtins
import contextlib
import threading
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeAlias

from .._warnings import NegativeDensityWarning, PerformanceWarning, ReliabilityWarning

#: The name of a warning's category, and its text.
Note: TypeAlias = Sequence[str]

_OURS = {kind.__name__: kind for kind in (ReliabilityWarning, NegativeDensityWarning, PerformanceWarning)}
_BUILT_IN = {
    name: kind for name, kind in vars(builtins).items() if isinstance(kind, type) and issubclass(kind, Warning)
}
_lock, _shared = threading.Lock(), contextlib.ExitStack()
#: By thread, the notes of the jobs that are running, the innermost last.
_running: dict[int, list[list[Note]]] = {}


def working_folder() -> str | None:
    """None if it has been deleted."""
    try:
        return str(Path.cwd())
    except OSError:
        return None


@contextlib.contextmanager
def noting(folder: str | None) -> Iterator[list[Note]]:
    """Collect this thread's warnings, and work in the folder if it exists."""
    notes, thread = list[Note](), threading.get_ident()
    with _lock:
        if not _running:
            _divert_warnings()
        if folder not in (None, working_folder()):
            with contextlib.suppress(OSError):
                _shared.enter_context(contextlib.chdir(str(folder)))
        _running.setdefault(thread, []).append(notes)
    try:
        yield notes
    finally:
        with _lock:
            _running[thread].pop()
            if not _running[thread]:
                del _running[thread]
            if not _running:
                _shared.close()


def repeat(notes: Iterable[Note]) -> None:
    for name, text in notes:
        warnings.warn(text, (_BUILT_IN | _OURS).get(name, UserWarning), stacklevel=2)


def _divert_warnings() -> None:
    _shared.enter_context(warnings.catch_warnings())
    for category in _OURS.values():
        warnings.simplefilter("always", category)
    show = warnings.showwarning

    def note(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        jobs = _running.get(threading.get_ident())
        if jobs and not issubclass(category, DeprecationWarning | ResourceWarning):  # those are not about the result
            jobs[-1].append((category.__name__, str(message)))
        else:
            show(message, category, *place, **more)

    warnings.showwarning = note
