"""Checkpoints that version 0.1 wrote for the losses below. They must keep resuming, so never write them anew."""

import contextlib
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import zfit

import zfit_sphharm as sph

FORMAT_1, MODELS = Path(__file__).parent / "format1", Path(__file__).parents[1] / "detector" / "format1"
QUIET = {"seed": 3, "progress": False}
AS_BEGUN = "goes on as it began"


def loss_of(kind):
    f1 = zfit.Parameter("f1", 0.3, 0, 1)
    top = sph.PolarizedTopDecayPDF(sph.angular_space(), f1, delta_minus=0.1, polarization=0.6)
    detector = {
        "known": {"efficiency": {(0, 0): 1.4, (1, 0): 0.2}, "background": {(1, 0): -0.06}, "signal_fraction": 0.8},
        "response": {"response": sph.load(MODELS / "response.json")},
        "mixed": {name: sph.load(MODELS / f"{name}.json") for name in ("response", "background")}
        | {"signal_fraction": 0.8},
    }[kind]
    return sph.HarmonicNLL(sph.DetectorFoldedPDF(top, **detector), np.tile([0.1, 1.0], (2000, 1)))


def saved(kind, tmp_path):
    path = Path(shutil.copy(FORMAT_1 / f"{kind}.jsonl", tmp_path))
    return path, [json.loads(line)[2][1] for line in path.read_text().splitlines()[1:]]


@pytest.mark.parametrize("kind", ["known", "response"])
def test_a_checkpoint_resumes_with_the_toys_of_its_seed(kind, tmp_path):
    path, values = saved(kind, tmp_path)
    before = path.read_text()
    with pytest.warns(sph.ReliabilityWarning, match=AS_BEGUN) if kind == "response" else contextlib.nullcontext():
        resumed = sph.run_toys(loss_of(kind), 22, checkpoint=path, **QUIET).values["f1"]
    assert path.read_text().startswith(before)
    assert len(path.read_text().splitlines()) == 23
    assert resumed[:20] == pytest.approx(values, rel=1e-12)
    anew = sph.run_toys(loss_of(kind), 22, simulation=False, exact=True, **QUIET)
    assert resumed == pytest.approx(anew.values["f1"], rel=1e-5)


@pytest.mark.filterwarnings(f"ignore:.*{AS_BEGUN}")
def test_a_checkpoint_of_another_calibration_keeps_its_toys(tmp_path):
    (path, values), loss = saved("mixed", tmp_path), loss_of("mixed")
    with pytest.warns(sph.ReliabilityWarning, match="Its 20 toys are kept"):
        assert sph.run_toys(loss, 21, checkpoint=path, **QUIET).values["f1"][:20] == pytest.approx(values, rel=1e-12)
    assert sph.run_toys(loss, 22, checkpoint=path, **QUIET).values["f1"][:20] == pytest.approx(values, rel=1e-12)
    with pytest.raises(ValueError, match="another study"):
        sph.run_toys(loss, 22, checkpoint=path, seed=4)


@pytest.mark.parametrize(("kind", "options"), [("mixed", {"truth": {"f1": 0.45}}), ("known", {"seed": 4})])
@pytest.mark.filterwarnings(f"ignore:.*{AS_BEGUN}")
def test_a_checkpoint_of_another_study_is_still_refused(kind, options, tmp_path):
    path, _ = saved(kind, tmp_path)
    with pytest.raises(ValueError, match="another study"):
        sph.run_toys(loss_of(kind), 21, checkpoint=path, **QUIET | options)
    assert path.read_text() == (FORMAT_1 / path.name).read_text()
