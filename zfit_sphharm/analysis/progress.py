"""Telling the user what is going on."""

from __future__ import annotations

import sys
import time


class Progress:
    """Prints a line for each step on the standard error, with the time since it was made."""

    def __init__(self, shown: bool) -> None:
        self._shown, self._start = shown, time.monotonic()
        #: Whether long steps show progress bars, which would only clutter a log file.
        self.bars = shown and sys.stderr.isatty()

    def say(self, text: str, is_cached: bool = False) -> None:
        if self._shown:
            text += " (from the cache)" * is_cached
            print(f"[{time.monotonic() - self._start:3.0f} s] {text}", file=sys.stderr, flush=True)
