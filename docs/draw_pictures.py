"""Run the tutorial and the full demo, and keep their pictures: ``python docs/draw_pictures.py``."""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

from zfit_sphharm.cli import main

DOCS = Path(__file__).resolve().parent

with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    exec("\n".join(re.findall(r"^```python\n(.*?)^```", (DOCS / "tutorial.md").read_text("utf-8"), re.M | re.S)), {})
    for picture in Path(folder).glob("*.png"):
        shutil.copy(picture, DOCS / "pictures")
    if status := main(["demo", "--full", "--out", "demo"]):
        raise SystemExit(status)
    shutil.copy("demo/projections_two_jets.png", DOCS / "pictures" / "stacked.png")
    shutil.copy("demo/ranking_f1.png", DOCS / "pictures" / "ranking.png")
