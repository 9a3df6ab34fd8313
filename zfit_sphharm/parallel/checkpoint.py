"""Finished toys on disk: JSON lines, a header and then ``[point, toy, row]`` for each toy, only ever appended to."""

from __future__ import annotations

import contextlib
import json
import os
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path

from .._files import write_atomically
from .._version import __version__
from .._warnings import ReliabilityWarning

FORMAT, FORMAT_VERSION = "zfit-sphharm toys", 1
Rows = dict[tuple[int, int], list[float]]


def is_from_version_0_1(path: str | os.PathLike[str]) -> bool:
    """Whether that version began this file, or one in this folder. Its toys know nothing of the simulation's size."""
    for file in Path(path).glob("*.jsonl") if Path(path).is_dir() else [Path(path)]:
        with contextlib.suppress(OSError, ValueError, AttributeError), file.open("rb") as lines:
            header = json.loads(lines.readline())
            if header.get("format") == FORMAT and ("written_by" not in header or "started_by" in header):
                return True
    return False


class Checkpoint:
    """The file of one study. Opening it drops a last line that an interruption cut short.

    A header without ``written_by`` is from version 0.1, whose fingerprint of some models cannot be computed any
    more. ``adopts`` then says whether the toys themselves belong to this study.
    """

    def __init__(self, path: str | os.PathLike[str], fingerprint: str, adopts: Callable[[Rows], bool]) -> None:
        self.path = Path(path)
        self.rows: Rows = {}
        fields = {"format": FORMAT, "format_version": FORMAT_VERSION, "fingerprint": fingerprint}
        fields_now = fields | {"written_by": __version__}
        header = (json.dumps(fields_now) + "\n").encode()
        content = self.path.read_bytes() if self.path.exists() else b""
        if header.startswith(content) or json.dumps(fields).encode().startswith(content):
            self.path.write_bytes(header)
            return
        *lines, unfinished = content.split(b"\n")
        found = self._read_header(lines[0] if lines else unfinished)
        for number, line in enumerate(lines[1:], start=2):
            try:
                if line.strip():
                    point, toy, row = json.loads(line)
                    self.rows[int(point), int(toy)] = [float(value) for value in row]
            except (ValueError, TypeError):
                raise ValueError(f"{self.path} is damaged in line {number}. Delete that line to resume.") from None
        if found.get("fingerprint") == fingerprint:
            os.truncate(self.path, len(content) - len(unfinished))
            return
        if "written_by" in found or not adopts(self.rows):
            raise ValueError(
                f"{self.path} holds the toys of another study: the model, its parameter values, the grid or the seed "
                "differs. Choose another path, or delete the file."
            )
        warnings.warn(
            f"{self.path} is from version 0.1, whose fingerprint of this study cannot be repeated. "
            f"Its {len(self.rows)} toys are kept, since they fit this study. If it has changed, delete the file.",
            ReliabilityWarning,
            stacklevel=5,
        )
        header = (json.dumps(fields_now | {"started_by": "0.1"}) + "\n").encode()
        write_atomically(self.path, header + b"".join(line + b"\n" for line in lines[1:]))

    def _read_header(self, line: bytes) -> dict[str, object]:
        try:
            header = json.loads(line)
        except ValueError:
            header = None
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise ValueError(f"{self.path} exists and is not a checkpoint of toys. Choose another path.")
        if header.get("format_version") != FORMAT_VERSION:
            raise ValueError(
                f"{self.path} has format version {header.get('format_version')}, but this release reads version "
                f"{FORMAT_VERSION}. Upgrade zfit-sphharm."
            )
        return header

    def append(self, rows: Mapping[tuple[int, int], list[float]]) -> None:
        with self.path.open("a", encoding="ascii", newline="\n") as file:
            file.write("".join(json.dumps([*key, row]) + "\n" for key, row in rows.items()))
