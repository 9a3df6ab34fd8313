"""``run --asimov``."""

import json
import sys

import pytest
import yaml
from matplotlib.figure import Figure
from matplotlib.text import Text

from zfit_sphharm.cli import main


@pytest.fixture
def command(config, tmp_path):
    del config["regions"], config["samples"]["wjets"]
    config["samples"]["ttbar"]["normalization"] = 0.1
    config["data"] = {"files": "not there.root", "cut": "no_such_branch"}
    config["systematics"] = {"jes": {"up": "JES__1up", "down": "JES__1down"}}
    config["fit"] |= {"float": ["f1"], "start": {"f1": 0.28}, "closure": False}
    config["intervals"] = [{"parameters": "f1"}, {"parameters": "polarization", "method": "cls"}]
    (path := tmp_path / "blind.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
    return ["run", str(path), "--out", str(tmp_path / "out"), "--asimov", "--hepdata"]


def test_the_expected_results_need_no_data_and_say_what_they_are(command, tmp_path, capsys, monkeypatch):
    texts, save = [], Figure.savefig

    def savefig(figure, *arguments, **keywords):
        texts.append({text.get_text() for text in figure.findobj(Text)})
        save(figure, *arguments, **keywords | {"dpi": 20})

    monkeypatch.setattr(Figure, "savefig", savefig)
    assert main(command) == 0
    content = json.loads((tmp_path / "out" / "result.json").read_text())
    assert (content["asimov"], content["inputs"]["data"], content["warnings"]) == (True, None, [])
    for name, truth in {"f1": 0.28, "mu_tchannel": 1, "mu_ttbar": 1, "jes": 0}.items():
        entry = content["parameters"][name]
        assert (content["asimov_truth"][name], entry["value"]) == pytest.approx(
            (truth, truth), abs=0.02 * entry["error"]
        )
    region, (profile, cls) = content["yields"]["all"], content["intervals"]
    assert region["data"] == pytest.approx(sum(part["fitted"] for part in region["components"].values()), rel=1e-3)
    assert content["breakdown"]["mu_tchannel"]["data"] > region["components"]["tchannel"]["expected"] ** -0.5
    assert profile["68%"][1] - profile["68%"][0] == pytest.approx(2 * content["parameters"]["f1"]["error"], rel=0.03)
    assert cls["95%"] == pytest.approx(cls["expected"]["95%"], abs=0.002)

    assert capsys.readouterr().out.startswith("ASIMOV")
    assert len(texts) == len(list((tmp_path / "out").glob("*.png"))) == 7
    assert all("Asimov set, not data" in own and not own & {"data", "observed"} for own in texts)
    comment, *tables = yaml.safe_load_all((tmp_path / "out/hepdata/submission.yaml").read_text())
    assert all("Asimov" in text for text in (comment["comment"], *(table["description"] for table in tables)))


def test_a_missing_extra_is_reported_before_any_work(command, tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "hepdata_lib", None)
    assert main(command) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert 'pip install ".[hepdata]"' in line
    assert not (tmp_path / "out").exists()
