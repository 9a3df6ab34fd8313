"""The files of a finished analysis, and writing them."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from .._files import write_atomically
from .._typing import JSON
from .hepdata import ARCHIVE, OPTIONAL_TABLE, submission_files

_LONGEST_STEM = 100


@dataclass(frozen=True, repr=False)
class Report:
    """What `Analysis.report` returns. Printing it shows the text.

    Attributes
    ----------
    text
        The page to read, which is ``result.txt``.
    files
        The content of every file, by its name.
    """

    text: str
    files: dict[str, bytes]

    @property
    def content(self) -> dict[str, JSON]:
        """The data of ``result.json``."""
        return json.loads(self.files["result.json"])

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the files into a folder, which is made if need be. Each is replaced whole or not at all."""
        Path(folder).mkdir(parents=True, exist_ok=True)
        for name, content in self.files.items():
            write_atomically(Path(folder, name), content)

    def save_hepdata(self, folder: str | os.PathLike[str]) -> Path:
        """Write a submission to HEPData, and return the path of the archive to upload. It needs the extra ``hepdata``.

        The archive is ``folder/hepdata.tar.gz``, and the same files are in ``folder/hepdata``: the parameters with the
        parts of their errors, their covariance, the scans, and the unfolded coefficients with their covariance.
        """
        files, tables, archive = submission_files(self.content), Path(folder, "hepdata"), Path(folder, "hepdata.tar.gz")
        tables.mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            write_atomically(archive if name == ARCHIVE else tables / name, content)
        for path in tables.iterdir():  # HEPData refuses a folder with a table that the submission does not list
            if OPTIONAL_TABLE.fullmatch(path.name) and path.name not in files:
                path.unlink()
        return archive

    def __repr__(self) -> str:
        return self.text.rstrip("\n")


def check_writable(folder: str) -> None:
    path = Path(folder).absolute()
    existing = next(place for place in (path, *path.parents) if place.exists())
    if not (existing.is_dir() and os.access(existing, os.W_OK)):
        raise OSError(f"--out must be a folder that can be written to, but {existing} is not.")


def file_stem(*words: str, taken: Collection[str]) -> str:
    """A name that every file system takes, and that differs from those `taken` even where case does not count."""
    stem = unique = re.sub(r"[^A-Za-z0-9_+-]+", "_", "_".join(filter(None, words)))[:_LONGEST_STEM].rstrip("_")
    count = 1
    while unique.lower() in map(str.lower, taken):
        unique = f"{stem}_{(count := count + 1)}"
    return unique
