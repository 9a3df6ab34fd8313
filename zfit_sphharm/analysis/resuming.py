"""Toys that go on where an earlier run stopped.

A checkpoint has no checksum, and only one run may append to it. So it lives in a temporary folder, and the cache holds
a copy that is renewed as the toys come in.
"""

from __future__ import annotations

import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from .cache import Cache

_T = TypeVar("_T")
#: In seconds, the most work that is lost if the process is killed.
_EVERY = 10.0


def resumed(cache: Cache, inputs: object, study: Callable[[Path | None], _T]) -> _T:
    """Run a study that takes the path of a checkpoint, with the toys that the cache has for these inputs."""
    if (name := cache.name("toys", inputs)) is None:
        return study(None)
    with tempfile.TemporaryDirectory() as folder:
        path, is_over = Path(folder, "toys.jsonl"), threading.Event()
        path.write_bytes((cache.load(name) or "").encode())

        def keep() -> None:
            while not is_over.wait(_EVERY):
                cache.store(name, path.read_text("ascii"))

        (keeper := threading.Thread(target=keep, daemon=True)).start()
        try:
            return study(path)
        except ValueError as error:
            if not str(error).startswith(str(path)):
                raise
            path.write_bytes(b"")  # the toys were those of another study
            return study(path)
        finally:
            is_over.set()
            keeper.join()
            cache.store(name, path.read_text("ascii"))
