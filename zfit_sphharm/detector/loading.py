"""Opening a saved detector model of any kind."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from .._typing import Fields
from . import files
from .background import BackgroundModel
from .efficiency import EfficiencyModel
from .interface import from_fields
from .migration import MigrationModel
from .model import DetectorModel
from .resolution import ResolutionExpansion
from .response import DetectorResponse

_KINDS: dict[str, type[DetectorModel]] = {
    cls.__name__: cls
    for cls in (BackgroundModel, DetectorResponse, EfficiencyModel, MigrationModel, ResolutionExpansion)
}


def load(path: str | os.PathLike[str]) -> Any:
    """Open a file written by a detector model's ``save``, and return a model of the same class.

    No code in the file is ever run. A damaged file, or one of a newer format, raises ValueError.
    """
    return from_json(Path(path).read_bytes(), str(path))


def from_record(record: Fields) -> DetectorModel:
    return from_fields(_KINDS[record["kind"]], record["fields"])


def from_json(text: str | bytes, source: str = "The detector model") -> DetectorModel:
    kind, fields = files.loads(text, source)
    return from_fields(_KINDS[kind], fields)
