import json
import subprocess
import sys

import numpy as np
import pytest
import uproot

import zfit_sphharm as sph
from zfit_sphharm.cli import main

TRUTH = {"f1": 0.303553, "delta_minus": 0.0, "polarization": 0.9}
pytestmark = pytest.mark.filterwarnings("default::UserWarning")  # the command prints its warnings


@pytest.fixture
def fit(sample_files, simulated, tmp_path, capsys):
    """Runs a two-angle fit with a saved detector; returns the exit status, result.json and what was printed."""
    saved = [str(tmp_path / f"{name}.json") for name in ("response", "background")]
    simulated["response"].save(saved[0])
    simulated["background"].save(saved[1])

    def run(options="--signal-fraction 0.8", data=sample_files["data"], detector=saved):
        given = ["--detector", *detector] if detector else []
        status = main(
            ["fit", "--data", str(data), *given, "--angles", "2", "--out", str(tmp_path / "out"), *options.split()]
        )
        result = tmp_path / "out" / "result.json"
        return status, json.loads(result.read_text()) if result.exists() else None, capsys.readouterr()

    return run


def assert_recovers(result, truth):
    for name, value in truth.items():
        assert abs(result["parameters"][name]["value"] - value) < 3 * result["parameters"][name]["error"]


def test_the_demo_recovers_its_truth(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path), "--events", "3000", "--angles", "2"]) == 0
    printed, result = capsys.readouterr(), json.loads((tmp_path / "result.json").read_text())
    assert_recovers(result, TRUTH)
    assert_recovers(result["moments"], TRUTH)
    assert result["closure"]["passed"]
    assert result["warnings"] == []
    assert result["inputs"]["data"]["events"] == 3000
    assert (result["settings"]["angles"], result["versions"]["zfit-sphharm"]) == (2, sph.__version__)
    errors = [result["parameters"][name]["error"] for name in result["covariance"]["names"]]
    assert np.sqrt(np.diag(result["covariance"]["total"])) == pytest.approx(errors)
    assert (tmp_path / "result.txt").read_text() in printed.out
    assert f"{result['parameters']['f1']['value']:.4f}" in printed.out
    assert "Testing closure" in printed.err
    assert (tmp_path / "projections.png").read_bytes().startswith(b"\x89PNG")
    assert isinstance(sph.load(tmp_path / "response.json"), sph.DetectorResponse)


def test_a_saved_detector_gives_the_result_of_its_simulation(fit, sample_files):
    saved = fit()[1]
    files = f"--signal-mc {sample_files['signal_mc']} --background-mc {sample_files['background_mc']}"
    fitted = fit(f"{files} --signal-fraction 0.8 --no-closure", detector=None)[1]
    assert fitted["parameters"]["f1"] == pytest.approx(saved["parameters"]["f1"], rel=1e-6)
    assert saved["closure"] is None


def test_the_basic_model_fails_closure_aloud(fit, sample_files):
    status, result, printed = fit(f"--signal-mc {sample_files['signal_mc']} --model basic --l-max 2", detector=None)
    assert (status, result["closure"]["passed"]) == (0, False)
    assert "warning: The detector model fails its closure test" in printed.err
    assert any("closure" in warning for warning in result["warnings"])


def test_the_signal_fraction_may_be_fixed_constrained_or_free(fit):
    options = (
        "--fix signal_fraction=0.8",
        "--signal-fraction 0.8 --signal-fraction-error 0.01",
        "--float signal_fraction",
    )
    fixed, constrained, free = (fit(option)[1] for option in options)
    assert fixed["fixed"]["signal_fraction"] == 0.8
    errors = [result["parameters"]["signal_fraction"]["statistical"] for result in (constrained, free)]
    assert errors[0] == pytest.approx((0.01**-2 + errors[1] ** -2) ** -0.5, rel=0.05)
    assert_recovers(free, TRUTH | {"signal_fraction": 0.8})


def test_couplings_and_chosen_parameters(fit):
    result = fit("--signal-fraction 0.8 --couplings --fix polarization=0.9 m_top=172.5")[1]
    assert list(result["parameters"]) == ["g_r_real", "g_r_imag"]
    assert_recovers(result, {"g_r_real": 0, "g_r_imag": 0})

    _, result, printed = fit("--signal-fraction 0.8 --float f1_plus delta_plus --fix f0_plus=0 f1=0.22")
    assert result["parameters"]["delta_plus"]["error"] is None
    assert not result["parameters"]["delta_plus"]["measurable"]
    assert result["parameters"]["f1_plus"]["intervals"]["95%"][0] == 0
    assert "f1_plus is at a limit" in printed.out
    assert "does not describe the data's moments" in fit("--signal-fraction 0.8 --fix f1=0.6")[2].err


def test_wilson_coefficients_have_the_sign_of_their_convention(fit):
    warsaw, other = (fit(f"--signal-fraction 0.8 --wilson {name}")[1] for name in ("", "dim6top"))
    for part in ("real", "imag"):
        assert other["parameters"][f"c_tw_{part}"]["value"] == pytest.approx(
            -warsaw["parameters"][f"c_tw_{part}"]["value"], abs=0.01
        )
        assert other["derived"][f"g_r_{part}"]["value"] == pytest.approx(
            warsaw["derived"][f"g_r_{part}"]["value"], abs=1e-3
        )
    assert_recovers(warsaw, {"c_tw_real": 0, "c_tw_imag": 0})
    assert fit("--signal-fraction 0.8 --wilson --couplings")[0] == 1


def test_other_names_and_weights(fit, simulated, tmp_path):
    cos, phi = simulated["data"].reco[:, 1:].T
    with uproot.recreate(path := tmp_path / "mine.root") as file:
        file["other"] = {"x": [1.0]}
        file["ntuple"] = {"c": cos, "p": phi % (2 * np.pi), "w": np.full(len(cos), 0.25)}
    options = "--signal-fraction 0.8 --tree ntuple --branch cos_theta_star=c phi_star=p --data-weight w"
    mapped, plain = fit(options, data=path)[1], fit()[1]
    assert mapped["inputs"]["data"]["sum_of_passing_weights"] == 1000
    assert mapped["parameters"]["f1"]["value"] == pytest.approx(plain["parameters"]["f1"]["value"], abs=3e-4)
    assert mapped["parameters"]["f1"]["error"] == pytest.approx(plain["parameters"]["f1"]["error"], rel=0.05)


def test_bad_input_is_one_line_and_leaves_the_last_result_whole(fit, sample_files, tmp_path):
    before, content = fit()[1], sample_files["data"].read_bytes()
    for name, text in (("empty.root", b""), ("cut.root", content[: len(content) // 2]), ("text.root", b"a,b\n1,2\n")):
        (tmp_path / name).write_bytes(text)
    good = "--signal-fraction 0.8"
    cases = [({"data": tmp_path / name}, name) for name in ("empty.root", "cut.root", "text.root", "missing.root")] + [
        ({"options": ""}, "needs --signal-fraction"),
        ({"options": "--signal-fraction 80"}, "at most 1, got 80"),
        ({"options": f"{good} --float f1plus"}, "Did you mean f1_plus?"),
        ({"options": f"{good} --fix f1=2"}, "f1 must be in [0, 1]"),
        ({"options": f"{good} --fix f1 delta_minus polarization"}, "At least one parameter must float"),
        ({"options": f"{good} --branch lep=muon"}, "map other names with --branch"),
        ({"options": f"{good} --unit MeV"}, "look like GeV"),
        ({"options": f"{good} --angles 3"}, "must cover all 3 observed angles"),
        ({"options": f"{good} --out {tmp_path}/text.root/out"}, "--out must be a folder"),
        ({"detector": [str(tmp_path / "text.root")]}, "not valid JSON"),
        ({"detector": None}, "--signal-mc or as --detector"),
        ({"detector": None, "options": f"{good} --signal-mc {sample_files['signal_mc']}"}, "needs a background"),
        ({"detector": None, "options": f"--signal-mc {sample_files['data']}"}, "true_lep"),
    ]
    for arguments, cause in cases:
        status, result, printed = fit(**arguments | {"options": arguments.get("options", good) + " --quiet"})
        assert (status, result, printed.out) == (1, before, "")
        assert cause in printed.err
        assert len(printed.err.splitlines()) == 1


def test_help_loads_nothing_heavy():
    code = "import sys, zfit_sphharm.cli as c\ntry: c.main(['fit', '--help'])\nfinally: print(sorted(sys.modules))"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "--signal-fraction-error" in run.stdout
    assert not any(f"'{name}'" in run.stdout for name in ("numpy", "tensorflow", "uproot"))


@pytest.mark.validation
@pytest.mark.parametrize("angles", [2, 3])
def test_the_reference_data(shared, tmp_path, angles):
    files = [
        f"--{name.replace('_', '-')}={shared}/samples/{name}.root" for name in ("data", "signal_mc", "background_mc")
    ]
    assert main(["fit", *files, "--signal-fraction", "0.8", "--angles", str(angles), "--out", str(tmp_path)]) == 0
    result = json.loads((tmp_path / "result.json").read_text())
    assert_recovers(result, {"f1": 0.306, "delta_minus": 0.0, "polarization": 0.9})
    assert result["warnings"] == []
    for name, error in {"f1": 0.0073, "delta_minus": 0.018, "polarization": 0.0134}.items():
        assert angles == 2 or result["parameters"][name]["error"] < 1.15 * error
