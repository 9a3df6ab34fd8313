"""The examples, and the Python blocks of the README and the manual, run as they stand."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

ROOT = Path(__file__).resolve().parents[1]
TOP = {"f1": 0.3036, "delta_minus": 0.0, "polarization": 0.9}
BLOCKS = {
    page.relative_to(ROOT).as_posix(): re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("name", sorted(path.stem for path in (ROOT / "examples").glob("*.py")))
def test_an_example_recovers_its_truth(name):
    found = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert Path(f"{name}.png").stat().st_size > 10_000
    if name == "limits":
        lower, upper = found["toys"].interval(0.95)
        assert lower <= 0.0013 < min(upper, found["limits"]["observed"])
        assert len(found["region"].minima) == 2
        return
    for parameter, truth in found.get("TRUTH", TOP).items():
        assert abs(found["errors"][parameter]["value"] - truth) < 3.5 * found["errors"][parameter]["error"]
    if name == "jpsi_polarization":
        ratio = np.divide(*found["decay"].pdf(np.array([[0.6, 0.5], [0.0, np.pi / 4]]), params=found["TRUTH"]).numpy())
        assert ratio == pytest.approx(1 + 0.4 * 0.36 - 0.1 * 0.64 * np.cos(1.0) + 0.15 * 0.96 * np.cos(0.5))
    if name == "paper_method":
        assert [closure.passed for closure in found["closures"]] == [False, True]


@pytest.mark.parametrize("page", [page for page, blocks in BLOCKS.items() if blocks])
def test_the_code_of_a_page_runs_without_a_warning(page):
    namespace = {"__name__": "manual"}
    for block in BLOCKS[page]:
        exec(compile(block, page, "exec"), namespace)
    assert "sph" in namespace
