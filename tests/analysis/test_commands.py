"""``run``, ``demo --full``, and the options with which ``fit`` reads a framework's ntuples."""

import json
import shlex

import pytest
import yaml

import zfit_sphharm as sph
from zfit_sphharm.cli import main

pytestmark = pytest.mark.filterwarnings("default::UserWarning")  # the command prints its warnings


def result_in(folder):
    return json.loads((folder / "result.json").read_text())


def test_the_full_demo_leaves_a_configuration_that_runs_again(tmp_path, capsys):
    demo = ["demo", "--full", "--events", "3000", "--angles", "2", "--out", str(tmp_path)]
    assert main(demo) == 0
    printed, first = capsys.readouterr(), result_in(tmp_path)
    assert (tmp_path / "result.txt").read_text("utf-8") in printed.out
    assert "True values: f1 = 0.3036, delta_minus = 0, polarization = 0.9, mu_tchannel = 1" in printed.out

    config = tmp_path / "analysis.yaml"
    edited = config.read_text("utf-8").replace("JER__1up", "JER_up").replace("  - {", "  # {") + "  closure: no\n"
    config.write_bytes(edited.replace("\n", "\r\n").encode("utf-16"))
    again = [*shlex.split(printed.out.rpartition("zfit-sphharm ")[2]), "--quiet"]
    for command, cause in ((again, "Did you mean JER__1up?"), ([*demo, "--quiet"], "has been edited")):
        assert main(command) == 1
        (line,) = capsys.readouterr().err.splitlines()
        assert cause in line
        assert result_in(tmp_path) == first

    assert main([*again, "--no-systematics"]) == 0
    printed, second = capsys.readouterr(), result_in(tmp_path)
    with_them, without = (result["parameters"]["mu_tchannel"] for result in (first, second))
    assert without["value"] == pytest.approx(with_them["value"], abs=without["error"])
    assert without["error"] < with_them["error"]
    assert (second["systematics_left_out"], second["closure"]) == (list(first["systematics"]), None)
    assert "WITHOUT the systematics jes" in printed.out
    assert (first["warnings"], second["warnings"], printed.err) == ([], [], "")
    assert [entry["failure"] for entry in first["intervals"]] == [None, None]


@pytest.fixture
def fit(config, tmp_path):
    """Runs ``fit`` on the three-jet events of the demo's ntuples. Returns the exit status."""

    def run(options, signal=config["samples"]["tchannel"]["files"]):
        branches = [f"{key}={value}".replace("%SYS%", "NOSYS") for key, value in config["branches"].items()]
        files = ["--data", config["data"]["files"], "--background-mc", config["samples"]["ttbar"]["files"]]
        shared = """--tree reco --unit MeV --angles 2 --quiet --cut 'pass_NOSYS && n_jets_NOSYS == 3'
            --weight 'weight_mc * weight_pileup * weight_btag_NOSYS'
            --truth-tree truth --truth-match runNumber eventNumber --truth-weight weight_mc"""
        given = ["--signal-mc", str(signal), "--out", str(tmp_path), "--branch", *branches]
        return main(["fit", *files, *given, *shlex.split(f"{shared} {options}")])

    return run


def test_fit_is_a_short_way_to_write_a_configuration(fit, config, tmp_path):
    options = "--luminosity 1629 --signal-cross-section 6 --background-cross-section 2.4 --no-closure"
    options += " --sum-of-weights sumWeights:totalEventsWeighted --generator f1=0.3 polarization=0.9 --solver-m-w 79"
    assert fit(options) == 0
    del config["samples"]["wjets"], config["regions"]
    config["samples"]["tchannel"]["generator"] = {"f1": 0.3, "polarization": 0.9}
    config |= {"cut": "pass_NOSYS && n_jets_NOSYS == 3", "neutrino": {"m_w": 79}}
    (path := tmp_path / "same.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
    loss = sph.Analysis(path).fit().loss  # fit adds the simulation's size to the errors only afterwards
    plain = sph.NewtonMinimizer().minimize(sph.HarmonicNLL(loss.model, loss.data))
    long, short = sph.uncertainties(plain), result_in(tmp_path)
    for name, other in (("f1", "f1"), ("mu_signal", "mu_tchannel"), ("mu_background", "mu_ttbar")):
        assert {key: short["parameters"][name][key] for key in long[other]} == pytest.approx(long[other], rel=1e-4)
    assert short["generator"]["f1"] == pytest.approx(0.3, abs=1e-4)

    assert fit(options.replace("--solver-m-w 79", "")) == 0
    assert abs(result_in(tmp_path)["parameters"]["f1"]["value"] - long["f1"]["value"]) > 1e-4


def test_a_signal_fraction_covers_signal_without_truth(fit, without_some_truth, tmp_path):
    assert fit("--float signal_fraction --no-closure") == 0
    whole = result_in(tmp_path)["parameters"]["signal_fraction"]
    assert fit("--float signal_fraction", signal=without_some_truth) == 0
    result = result_in(tmp_path)
    assert result["inputs"]["signal_mc"]["without_truth"] > 100
    assert result["parameters"]["signal_fraction"]["value"] == pytest.approx(whole["value"], abs=0.4 * whole["error"])
    assert result["parameters"]["n_events"]["value"] == pytest.approx(result["inputs"]["data"]["passing"], rel=0.03)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--signal-cross-section 6", "need --luminosity"),
        ("--luminosity 1 --signal-cross-section 6", "--background-mc goes with --background-cross-section"),
        ("--luminosity 1 --signal-fraction 0.5", "cannot go with --signal-fraction"),
        ("--signal-fraction 0.5 --generator f1=0.3 polarisation=0.9", "Did you mean polarization?"),
        ("--signal-fraction 0.5 --cut njets==3", "njet"),
        ("--signal-fraction 0.5 --model basic", "cannot take scale factors"),
    ],
)
def test_bad_options_of_fit(fit, capsys, tmp_path, options, cause):
    assert fit(options) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert not list(tmp_path.iterdir())


@pytest.mark.validation
def test_the_reference_analysis(shared, tmp_path):
    assert main(["run", str(shared / "analysis" / "analysis.yaml"), "--out", str(tmp_path)]) == 0
    result = result_in(tmp_path)
    reference = {
        "f1": (0.291, 0.017),
        "delta_minus": (-0.084, 0.032),
        "polarization": (0.898, 0.034),
        "mu_tchannel": (0.985, 0.023),
        "mu_ttbar": (1.037, 0.027),
        "mu_wjets": (0.996, 0.067),
        "jes": (0.28, 0.49),
    }
    for name, (value, error) in reference.items():
        assert result["parameters"][name]["value"] == pytest.approx(value, abs=0.5 * error), name
        assert result["parameters"][name]["error"] == pytest.approx(error, rel=0.12), name
    expected = [part["expected"] for region in result["yields"].values() for part in region["components"].values()]
    assert expected == pytest.approx([12_048, 2753, 3441, 3942, 6278, 619], abs=1)
    assert result["closure"]["passed"]
    assert result["parameters"]["jer"]["error"] > 0.85
    lower, upper = result["intervals"][0]["68%"]
    assert (upper - lower) / 2 == pytest.approx(result["parameters"]["polarization"]["error"], rel=0.03)
    assert [entry["failure"] for entry in result["intervals"]] == [None] * 3
    assert result["warnings"] == []
