"""From the findings to the files of the report."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence

from ..folding.names import BACKGROUND, SIGNAL
from .content import content
from .findings import Findings, Shape
from .report import Report, file_stem
from .text import page


def assemble(findings: Findings, drawn: Mapping[str, bytes], warnings: Sequence[str]) -> Report:
    """``result.json`` comes last, so a folder that has a new one has all the rest."""
    saved: dict[str, Shape] = {}
    for shape in findings.all_shapes():
        region = shape.region if findings.plan.regions else ""
        component = "" if shape.component in (SIGNAL, BACKGROUND) else shape.component
        saved[file_stem(shape.role, region, component, taken=saved)] = shape
    texts = {f"{stem}.json": shape.model.to_json() for stem, shape in saved.items()}
    texts["result.txt"] = page(findings)
    texts["result.json"] = json.dumps(content(findings, saved, warnings), indent=2, allow_nan=False) + "\n"
    return Report(texts["result.txt"], {**drawn, **{name: text.encode() for name, text in texts.items()}})
