"""The section ``systematics``: what each kind does to the models, and what the report says of them."""

import io
import math
import tarfile
import weakref

import numpy as np
import pytest
import yaml
from hepdata_validator.full_submission_validator import FullSubmissionValidator

import zfit_sphharm as sph
from zfit_sphharm.analysis import effects

WEIGHT = "weight_mc * weight_pileup * weight_btag_%SYS%"
TILT = f"{WEIGHT} * (lep_pt > 50000 ? 1.2 : 1)"
JES = "JET_JES Effective-1"
SYSTEMATICS = {
    JES: {"up": "JES__1up", "down": "JES__1down", "group": "jets"},
    "btag": {"up": "BTAG__1up", "down": "BTAG__1down", "group": "jets"},
    "tiny": {"up": {"weight": f"1.000001 * {WEIGHT}"}},
    "tilt": {"up": {"weight": TILT}, "samples": "tchannel"},
    "tilt.down": {"down": {"weight": TILT}, "samples": "tchannel"},
    "flat": {"up": {"weight": TILT}, "samples": "tchannel", "shape": False},
    "on": {"normalization": 0.02},
    "uneven": {"normalization": {"up": 1.06, "down": 0.97}, "samples": ["ttbar"]},
    "below": {"normalization": {"down": 0.9}, "samples": ["wjets"]},
    "veto": {"up": {"cut": "pass_%SYS% && (n_jets_%SYS% == 3 || eventNumber % 10 != 0)"}, "samples": "wjets"},
    "rate": {"up": {"cross_section": 2.64}, "samples": "ttbar"},
}


@pytest.fixture(scope="module")
def analysis(make_config):
    config = make_config() | {"systematics": SYSTEMATICS}
    config["intervals"] = [{"parameters": JES}, {"parameters": "f1_plus", "method": "cls"}]
    return sph.Analysis(config)


@pytest.fixture(scope="module")
def report(analysis):
    return analysis.report()


def moved(model, name, value):
    """The factor on each component's yield, and on the density at some points, with one parameter away from 0."""
    parameters = {parameter.label: parameter for parameter in model.get_params()}
    points = np.array([[-0.7, 0.5], [0.0, 2.0], [0.7, -1.0]])

    def state(at):
        with parameters[name].set_value(at):
            yields = [float(part.get_yield().value()) for part in model.components.values()]
            return np.array(yields), model.components["signal"].pdf(points).numpy()

    (yields, density), (nominal_yields, nominal_density) = state(value), state(0)
    return dict(zip(model.components, yields / nominal_yields, strict=True)), density / nominal_density


@pytest.mark.parametrize(
    ("name", "value", "factors"),
    [
        ("on", 1, {"signal": 1.02, "ttbar": 1.02, "wjets": 1.02}),
        ("uneven", 1, {"ttbar": 1.06}),
        ("uneven", -1, {"ttbar": 0.97}),
        ("below", -1, {"wjets": 0.9}),
        ("below", 1, {"wjets": 1 / 0.9}),
        ("rate", 1, {"ttbar": 1.1}),
    ],
)
def test_a_normalization_scales_its_samples_in_every_region(analysis, name, value, factors):
    for model in analysis.build_models().values():
        found, shape = moved(model, name, value)
        assert found == pytest.approx(dict.fromkeys(found, 1) | factors, rel=1e-6)
        assert shape == pytest.approx(1)


def test_a_side_is_mirrored_and_may_lose_its_shape(analysis, config):
    config["samples"]["tchannel"]["weight"] = TILT
    nominal, tilted = (a.read()["tchannel"].regions["two_jets"] for a in (analysis, sph.Analysis(config)))
    ratio, model = tilted.reco_weights.sum() / nominal.reco_weights.sum(), analysis.build_models()["two_jets"]
    up, shape = moved(model, "tilt", 1)
    assert up == pytest.approx({"signal": ratio, "ttbar": 1, "wjets": 1}, abs=0.1 * (ratio - 1))
    assert shape[2] - shape[0] > 0.03  # a hard lepton flies along the W
    assert moved(model, "tilt", -1)[0]["signal"] == pytest.approx(1 / ratio, abs=0.1 * (ratio - 1))
    down, same = moved(model, "tilt.down", -1)
    assert (down, same) == (pytest.approx(up), pytest.approx(shape))
    flat, unchanged = moved(model, "flat", 1)
    assert (flat, unchanged) == (pytest.approx(up, abs=0.1 * (ratio - 1)), pytest.approx(1))


def test_a_replaced_cut_reaches_only_its_sample(analysis, report, config):
    two, _ = analysis.build_models().values()
    assert moved(two, "veto", 1)[0] == pytest.approx({"signal": 1, "ttbar": 1, "wjets": 0.9}, abs=0.02)
    assert report.content["systematics"]["veto"] == {"group": None, "samples": ["wjets"], "regions": ["two_jets"]}
    assert "on wjets; only in two_jets" in report.text
    assert report.content["inputs"]["data"]["passing"] == sph.Analysis(config).read()["data"].passed.sum()


def test_every_systematic_is_reported_under_its_own_name(report):
    content = report.content
    assert list(content["parameters"])[-len(SYSTEMATICS) :] == list(content["systematics"]) == list(SYSTEMATICS)
    assert content["covariance"]["names"] == list(content["parameters"])
    assert content["pruned"] == ["tiny"]
    assert [content["parameters"]["tiny"][key] for key in ("value", "error")] == pytest.approx([0, 1], abs=1e-6)
    assert "pruned, as negligible or pure noise: tiny" in report.text
    jes = content["parameters"][JES]
    assert 0.4 < jes["error"] < 1
    assert content["pulls"][JES] == pytest.approx({key: jes[key] for key in ("value", "error")})
    assert content["intervals"][0]["68%"] == pytest.approx(jes["value"] + np.array([-1, 1]) * jes["error"], abs=0.1)
    assert not any(b"nu_JET" in report.files[name] for name in ("result.txt", "result.json"))
    assert {"ranking_f1.png", "ranking_mu_tchannel.png", "pulls.png", "correlations.png"} <= set(report.files)


def test_the_parts_of_an_error_add_up_and_the_cross_checks_hold(report):
    content = report.content
    for name, truth in {"f1": 0.303553, "polarization": 0.9, "mu_tchannel": 1}.items():
        entry, parts, ranking = content["parameters"][name], content["breakdown"][name], content["ranking"][name]
        assert entry["value"] == pytest.approx(truth, abs=3 * entry["error"])
        assert set(parts) == {"data", "simulation", "jets", "mu_wjets", *SYSTEMATICS} - {JES, "btag"}
        assert math.hypot(*parts.values()) == pytest.approx(entry["error"])
        assert parts["jets"] == pytest.approx(math.hypot(ranking[JES], ranking["btag"]))
        assert list(ranking.values()) == sorted(ranking.values(), key=abs, reverse=True)
        assert content["moments"]["parameters"][name]["value"] == pytest.approx(entry["value"], abs=entry["error"])
    # The luminosity divides the signal's factor, and shifts the constraint of W+jets by a tenth of its width.
    mu, ranking = content["parameters"]["mu_tchannel"], content["ranking"]["mu_tchannel"]
    shift = content["parameters"]["mu_wjets"]["value"] * ranking["mu_wjets"] / 0.2 - mu["value"]
    assert ranking["on"] == pytest.approx(math.log(1.02) * shift, rel=0.03)
    parts = content["breakdown"]["mu_tchannel"]
    printed = next(line for line in report.text.splitlines() if line.startswith("mu_tchannel")).split()[1:]
    rest = math.sqrt(mu["error"] ** 2 - parts["data"] ** 2 - parts["simulation"] ** 2)
    numbers = [mu["value"], mu["error"], parts["data"], parts["simulation"], rest]
    assert list(map(float, printed)) == pytest.approx(numbers, abs=0.01 * mu["error"])
    assert (content["closure"]["passed"], content["warnings"]) == (True, [])


@pytest.mark.filterwarnings("ignore:unclosed file:ResourceWarning")  # the validator leaves them open
def test_the_export_to_hepdata_is_valid_and_exact(report, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tables := tmp_path / "out" / "hepdata").mkdir(parents=True)
    (tables / "scan_9.yaml").write_text("of an earlier run")
    archive = report.save_hepdata("out")
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    validator = FullSubmissionValidator(autoload_remote_schemas=False)
    assert validator.validate(directory=str(tables)), validator.get_messages()
    with tarfile.open(fileobj=io.BytesIO(archive.read_bytes())) as file:
        packed = {name: file.extractfile(name).read() for name in file.getnames()}
    assert packed == {path.name: path.read_bytes() for path in tables.iterdir()}

    def column(table):
        return yaml.load(packed[f"{table}.yaml"], yaml.CSafeLoader)["dependent_variables"][0]["values"]

    content, f1 = report.content, column("parameters")[0]
    assert f1["value"] == pytest.approx(content["parameters"]["f1"]["value"], rel=1e-15)
    errors = {error["label"]: error["symerror"] for error in f1["errors"]}
    assert errors == pytest.approx(content["breakdown"]["f1"], rel=1e-15)
    for table, numbers in {
        "covariance": content["covariance"]["total"],
        "scan_1": content["intervals"][0]["scan"]["statistic"],
        "scan_2_upper": content["intervals"][1]["scans"]["upper"]["cls"],
        "coefficients": content["unfolded"]["values"],
        "covariance_of_coefficients": content["unfolded"]["covariance"],
    }.items():
        assert [cell["value"] for cell in column(table)] == pytest.approx(np.ravel(numbers), rel=1e-15, abs=0), table


def test_awkward_components_are_varied_one_systematic_at_a_time(config, without_some_truth, monkeypatch, tmp_path):
    """Signal without a truth, a region without a response, and a sample that a variation empties or brings in."""
    samples, few = config["samples"], "pass_%SYS% && (n_jets_%SYS% == 2 || eventNumber % 30 == 0)"
    samples["tchannel"] |= {"files": without_some_truth, "cut": few}
    samples["wjets"]["cut"] = "pass_%SYS% && n_jets_%SYS% == 2"
    config["systematics"] = {
        "all": {"up": {"weight": f"1.1 * {WEIGHT}"}, "samples": "tchannel"},
        "gone": {"up": {"cut": "pass_%SYS% && n_jets_%SYS% == 2"}, "samples": "ttbar"},
        "new": {"up": {"cut": "pass_%SYS%"}, "samples": "wjets"},
        "other": {"up": {"files": samples["wjets"]["files"]}, "samples": "ttbar", "shape": False},
    }
    read, alive = effects.read_varied, []

    def read_varied(*arguments):
        assert not any(events() for events in alive)
        alive.append(weakref.ref(events := read(*arguments)))
        return events

    monkeypatch.setattr(effects, "read_varied", read_varied)
    analysis = sph.Analysis(config)
    with pytest.warns(sph.ReliabilityWarning) as caught:
        two, three = analysis.build_models().values()
    assert len(alive) == 4
    assert any("new brings" in str(w.message) and "wjets into the region three_jets" in str(w.message) for w in caught)

    def factors(model, name):
        parameter = next(parameter for parameter in model.get_params() if parameter.name == name)
        with parameter.set_value(1):
            varied = {key: float(part.get_yield().value()) for key, part in model.components.items()}
        return {key: varied[key] / float(part.get_yield().value()) for key, part in model.components.items()}

    assert factors(two, "all") == pytest.approx({"signal": 1.1, "tchannel_no_truth": 1.1, "ttbar": 1, "wjets": 1})
    assert factors(three, "all") == pytest.approx({"tchannel_fixed_shape": 1.1, "ttbar": 1})
    assert factors(three, "gone")["ttbar"] < 0.2
    ttbar, wjets = (analysis.read()[name].regions["two_jets"].reco_weights.sum() for name in ("ttbar", "wjets"))
    expected = wjets / ttbar * samples["ttbar"]["cross_section"] / samples["wjets"]["cross_section"]
    assert factors(two, "other")["ttbar"] == pytest.approx(expected, rel=0.05)
