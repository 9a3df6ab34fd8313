"""Columns and lists of text."""

from __future__ import annotations

import math
from collections.abc import Sequence

_WIDTH = 120


def aligned(columns: Sequence[Sequence[str]]) -> list[str]:
    """The rows. The first column is flush left, and the others flush right."""
    first, *others = ([cell.rjust(max(map(len, column))) for cell in column] for column in columns)
    rows = zip((cell.strip().ljust(len(cell)) for cell in first), *others, strict=True)
    return ["  ".join(row).rstrip() for row in rows]


def listed(start: str, entries: Sequence[str]) -> list[str]:
    """Lines that break only between the entries, which may have spaces. There is no line without an entry."""
    lines = [start + entry for entry in entries[:1]]
    for entry in entries[1:]:
        if len(lines[-1]) + len(entry) + 3 > _WIDTH:
            lines[-1:] = f"{lines[-1]},", f"    {entry}"
        else:
            lines[-1] += f", {entry}"
    return lines


def like_error(number: float, error: float, sign: str = "") -> str:
    """With the decimals that show three digits of the error."""
    digits = min(max(2 - math.floor(math.log10(error)), 0), 8) if 0 < error < math.inf else 4
    return f"{number:{sign}z.{digits}f}"
