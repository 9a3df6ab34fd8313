"""Run the tutorial, and keep the pictures that it saves: ``python docs/draw_pictures.py``."""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parent

with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    exec("\n".join(re.findall(r"^```python\n(.*?)^```", (DOCS / "tutorial.md").read_text("utf-8"), re.M | re.S)), {})
    for picture in Path(folder).glob("*.png"):
        shutil.copy(picture, DOCS / "pictures")
