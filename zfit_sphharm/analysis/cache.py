"""A folder of records, each under a digest of all that it depends on.

An entry is the file ``KIND-DIGEST.entry``: a line with the SHA-256 of its name and its content, and then the content.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import re
import time
import warnings
import zipfile
from importlib import metadata
from pathlib import Path

from .._files import write_atomically
from .._version import __version__
from .._warnings import PerformanceWarning
from .records import Record, digest, from_bytes, to_bytes

_ENTRY = re.compile(r"[a-z]+-[0-9a-f]{64}\.entry")
_UNFINISHED = re.compile(rf"\.{_ENTRY.pattern}\.[0-9a-f]+\.tmp")
#: In seconds, the age from which on an unfinished file is not that of a run that is still writing it.
_ABANDONED = 3600


@functools.cache
def code_digest() -> str:
    """Of this package's version and source, since a version under development changes without a new number."""
    package = Path(__file__).parents[1]
    sources = sorted(path.relative_to(package).as_posix() for path in package.rglob("*.py"))
    return digest(__version__, [(package / name).read_text("utf-8") for name in sources])


@functools.cache
def _libraries() -> list[str]:
    return [metadata.version(name) for name in ("numpy", "scipy", "uproot", "awkward")]


class Cache:
    """With None for a folder, it holds nothing. No fault of the folder or of an entry is ever an error."""

    def __init__(self, folder: str | os.PathLike[str] | None) -> None:
        if not isinstance(folder, str | os.PathLike | None):
            raise TypeError(f"cache must be the path of a folder, or None, got {folder!r}.")
        self.folder = None if folder is None else Path(folder).expanduser().absolute()
        self._used: set[str] = set()
        self._fault: str | None = None

    def name(self, kind: str, inputs: object) -> str | None:
        """That of an entry. There is none without a folder, or if the inputs are not known."""
        if self.folder is None or inputs is None:
            return None
        self._used.add(name := f"{kind}-{digest(code_digest(), _libraries(), inputs)}.entry")
        return name

    def load(self, name: str | None) -> Record | None:
        """None if the entry is missing or damaged."""
        if self.folder is None or name is None:
            return None
        try:
            with (self.folder / name).open("rb") as file:
                checksum, content = file.readline(100), file.read()
            record = from_bytes(content) if checksum == _checksum(name, content) else None
        except (OSError, ValueError, LookupError, zipfile.BadZipFile):
            return None
        with contextlib.suppress(OSError):
            os.utime(self.folder / name)
        return record

    def store(self, name: str | None, record: Record) -> None:
        """Any thread may call this, so a fault waits for `warn_of_faults`."""
        if self.folder is None or name is None:
            return
        content = to_bytes(record)
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            write_atomically(self.folder / name, _checksum(name, content) + content)
        except OSError as error:
            self._fault = self._fault or error.strerror or str(error)

    def warn_of_faults(self) -> None:
        if self._fault is not None:
            message = f"The cache {self.folder} cannot be written ({self._fault}), so the next run repeats this work."
            warnings.warn(message, PerformanceWarning, stacklevel=2)

    def prune(self) -> None:
        """Of the entries that this run did not use, keep the latest, up to the size of those that it did."""
        if self.folder is None:
            return
        found = {}
        with contextlib.suppress(OSError):
            for path in self.folder.iterdir():
                with contextlib.suppress(OSError):
                    found[path] = path.stat()
        room = sum(status.st_size for path, status in found.items() if path.name in self._used)
        for path, status in sorted(found.items(), key=lambda item: -item[1].st_mtime_ns):
            is_unused = _ENTRY.fullmatch(path.name) and path.name not in self._used
            room -= status.st_size if is_unused else 0
            is_abandoned = _UNFINISHED.fullmatch(path.name) and time.time() - status.st_mtime > _ABANDONED
            if is_abandoned or (is_unused and room < 0):
                with contextlib.suppress(OSError):
                    path.unlink()


def _checksum(name: str, content: bytes) -> bytes:
    found = hashlib.sha256(name.encode())
    found.update(content)
    return f"{found.hexdigest()}\n".encode()
