"""The colours of the plots and of the report."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import cycle

#: Colours that stay distinct with any colour vision (Petroff, arXiv:2107.02270).
COLOURS = ("#3f90da", "#ffa90e", "#bd1f01", "#94a4a2", "#832db6", "#a96b59", "#e76300", "#b9ac70", "#717581", "#92dadd")


def colours_of(names: Iterable[str]) -> dict[str, str]:
    """A colour for each name, in order."""
    return dict(zip(names, cycle(COLOURS)))
