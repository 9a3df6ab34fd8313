"""Finished toys on disk: JSON lines, a header and then ``[point, toy, row]`` for each toy, only ever appended to."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from pathlib import Path

FORMAT, FORMAT_VERSION = "zfit-sphharm toys", 1
Rows = dict[tuple[int, int], list[float]]


class Checkpoint:
    """The file of one study. Opening it drops a last line that an interruption cut short."""

    def __init__(self, path: str | os.PathLike[str], fingerprint: str) -> None:
        self.path = Path(path)
        self.rows: Rows = {}
        header = json.dumps({"format": FORMAT, "format_version": FORMAT_VERSION, "fingerprint": fingerprint}) + "\n"
        content = self.path.read_bytes() if self.path.exists() else b""
        if header.encode().startswith(content):
            self.path.write_bytes(header.encode())
            return
        *lines, unfinished = content.split(b"\n")
        self._check_header(lines[0] if lines else unfinished, fingerprint)
        for number, line in enumerate(lines[1:], start=2):
            try:
                if line.strip():
                    point, toy, row = json.loads(line)
                    self.rows[int(point), int(toy)] = [float(value) for value in row]
            except (ValueError, TypeError):
                raise ValueError(f"{self.path} is damaged in line {number}. Delete that line to resume.") from None
        os.truncate(self.path, len(content) - len(unfinished))

    def _check_header(self, line: bytes, fingerprint: str) -> None:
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
        if header.get("fingerprint") != fingerprint:
            raise ValueError(
                f"{self.path} holds the toys of another study: the model, its parameter values, the grid or the seed "
                "differs. Choose another path, or delete the file."
            )

    def append(self, rows: Mapping[tuple[int, int], list[float]]) -> None:
        with self.path.open("a", encoding="ascii", newline="\n") as file:
            file.write("".join(json.dumps([*key, row]) + "\n" for key, row in rows.items()))
