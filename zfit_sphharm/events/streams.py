"""A local file that can give up its descriptor, so that thousands of files can stay open to uproot."""

from __future__ import annotations

import io
import os
from pathlib import Path
from typing import Any


class Stream(io.RawIOBase):
    """Reads a file, which it opens again after a `rest`."""

    def __init__(self, path: str) -> None:
        self._file: io.BufferedReader | None = None
        self._path, self._position = Path(path).absolute(), 0
        self._file = self._path.open("rb")
        self._state = self._current_state()

    def rest(self) -> None:
        if self._file is not None:
            self._position = self._file.tell()
            self._file.close()
            self._file = None

    def check_unchanged(self) -> None:
        if self._current_state() != self._state:
            raise OSError(f"{self._path}: the file has changed since its nominal events were read")

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._awake().seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        return self._awake().readinto(buffer)

    def close(self) -> None:
        self.rest()
        super().close()

    def _awake(self) -> io.BufferedReader:
        if self._file is None:
            self._file = self._path.open("rb")
            self._file.seek(self._position)
        return self._file

    def _current_state(self) -> tuple[int, int]:
        status = self._path.stat()
        return status.st_size, status.st_mtime_ns
