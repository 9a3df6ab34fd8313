"""Turning figures into PNG files, which workers can do while the analysis goes on."""

from __future__ import annotations

import io
import threading
from functools import partial
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure

from ..parallel.tasks import Task, Workers

#: Matplotlib's fonts and formulae cannot be drawn by two threads at once.
_drawing = threading.Lock()


def start_rendering(figure: Figure, workers: Workers) -> Task[bytes]:
    """In the style that this process has now."""
    style = {key: mpl.rcParams[key] for key in mpl.rcParams if key != "backend"}
    return workers.start(partial(_render, figure, style))


def _render(figure: Figure, style: dict[Any, Any]) -> bytes:
    with _drawing, mpl.rc_context({key: value for key, value in style.items() if mpl.rcParams[key] != value}):
        figure.savefig(buffer := io.BytesIO(), format="png", dpi=130)
    return buffer.getvalue()
