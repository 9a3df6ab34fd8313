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
def test_an_example_recovers_its_truth(name, quadrature):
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
    if name == "drell_yan":  # each coefficient is a moment of the density
        points, weights = quadrature([-1, -np.pi], [1, np.pi])
        truth = dict(zip(found["TRUTH"], np.linspace(0.3, 0.02, 8), strict=True))
        means = np.array(found["terms"](*points.T))[1:] @ (weights * found["decay"].pdf(points, params=truth).numpy())
        moments = means * [20 / 3, 5, 20, 4, 4, 5, 5, 4] + np.eye(8)[0] * 2 / 3
        assert moments == pytest.approx(list(truth.values()))
    if name == "b_to_kstar_mu_mu":  # the norm is 32π/9, and FL and AFB are what their names say
        decay, truth = found["decay"], found["TRUTH"]
        points, weights = quadrature([-1, -1, -np.pi], [1, 1, np.pi], 20)
        density = weights * decay.pdf(points, params=truth, norm=False).numpy() * 9 / (32 * np.pi)
        cos_k, cos_l, _ = points.T
        moments = [density.sum(), density @ (5 * cos_k**2 - 1) / 2, density @ cos_l * 3 / 2]
        assert moments == pytest.approx([1, truth["FL"], truth["AFB"]])
    if name == "paper_method":
        assert [closure.passed for closure in found["closures"]] == [False, True]


@pytest.mark.parametrize("page", [page for page, blocks in BLOCKS.items() if blocks])
def test_the_code_of_a_page_runs_without_a_warning(page):
    namespace = {"__name__": "manual"}
    for block in BLOCKS[page]:
        exec(compile(block, page, "exec"), namespace)
    assert "sph" in namespace
