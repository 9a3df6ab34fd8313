"""Which files a call of `read_events` would open, and what tells whether they are still the same."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from .files import Entry, find_files, is_remote, list_entries
from .variations import SYS, Naming

#: So many bytes are read at each of so many places. ROOT and Parquet files describe themselves at their two ends.
_BLOCK, _PLACES = 16_384, 5


class Stamp(NamedTuple):
    """The state of a local file."""

    resolved: str
    size: int
    modified: int
    digest: str


def files_of(files: Sequence[str], tree: str | None, nominal: str | None, variation: str | None = None) -> list[Entry]:
    """The single files with their trees. No remote file is opened, so those keep their nominal names."""
    naming = Naming(nominal or SYS, variation or nominal or SYS)
    entries = [
        entry._replace(path=naming.nominal_form(entry.path)) if is_remote(entry.path) else entry
        for entry in list_entries(files)
    ]
    return find_files(entries, tree, naming, [])


def stamp_of(path: str) -> Stamp | None:
    """None for a remote file, of which nothing reliable can be known without reading it."""
    if is_remote(path):
        return None
    status, digest = Path(path).stat(), hashlib.sha256()
    if Path(path).is_file():
        with Path(path).open("rb") as file:
            for place in range(_PLACES):
                file.seek(max(status.st_size - _BLOCK, 0) * place // (_PLACES - 1))
                digest.update(file.read(_BLOCK))
    return Stamp(str(Path(path).resolve()), status.st_size, status.st_mtime_ns, digest.hexdigest())
