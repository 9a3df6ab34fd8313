"""Parameters by region, four angles and Wilson coefficients in a configuration."""

import json

import numpy as np
import pytest

import zfit_sphharm as sph
from zfit_sphharm.analysis.config.resolve import load_plan
from zfit_sphharm.simulator.ntuples import write_ntuples
from zfit_sphharm.top import rate

CHARGES = {"top": "lep_charge > 0", "antitop": "lep_charge < 0"}
ANTITOP = {"polarization_x": 0.45, "polarization_z": 0.5}


def by_charge(config, **fit):
    config["regions"], config["fit"] = CHARGES, fit
    config["samples"]["tchannel"]["truth"]["regions"] = {name: f"MC_{cut}" for name, cut in CHARGES.items()}
    return config


def floating(plan):
    return [name for name, parameter in plan.parameters.items() if parameter.floating and not name.startswith("mu_")]


def test_polarization_stands_for_its_components_in_four_angles(config):
    config["fit"] = {
        "angles": 4,
        "float": ["f1", "polarization"],
        "start": {"polarization": 0.7},
        "fix": {"polarization_y": 0.1},
    }
    plan = load_plan(config | {"intervals": [{"parameters": ["polarization"]}]}, systematics=True)
    assert floating(plan) == ["f1", "polarization_x", "polarization_z"]
    assert [plan.parameters[name].value for name in rate.VECTOR] == [0, 0.1, 0.7]
    assert plan.intervals[0].parameters == ("polarization_z",)


def test_regions_can_be_grouped_and_one_part_fixed(config):
    by_charge(config, split={"f1": {"a": ["top", "forward"], "b": "antitop"}}, fix={"f1_b": 0.4})
    config["regions"] = CHARGES | {"forward": "lep_charge == 0"}
    plan = load_plan(config, systematics=True)
    assert [plan.splits.name_in("f1", region) for region in plan.regions] == ["f1_a", "f1_b", "f1_a"]
    assert floating(plan) == ["f1_a", "delta_minus", "polarization"]
    assert plan.parameters["f1_b"].value == 0.4


@pytest.mark.parametrize(
    ("fit", "message"),
    [
        ({"split": ["polarisation"]}, r"fit\.split\[0\]: .*Did you mean polarization\?"),
        ({"split": {"f1": {"a": ["top"], "b": ["antitpo"]}}}, r"fit\.split\.f1\.b\[0\]: .*Did you mean antitop\?"),
        ({"split": {"f1": {"a": ["top"]}}}, "antitop is in none"),
        ({"split": {"f1": {"a": ["top"], "b": ["top", "antitop"]}}}, "got top again"),
        ({"split": {"f1": {"a": ["top", "antitop"]}}}, "two or more groups"),
        ({"split": {"f1": {"plus": ["top"], "minus": ["antitop"]}}}, "two parameters would be called f1_plus"),
        ({"angles": 4, "split": ["polarization", "polarization_x"]}, "got polarization_x again"),
        ({"angles": 4, "start": {"polarization_x": 0.8}}, "length of at most 1"),
        ({"convention": "dim6top"}, "goes with the form wilson"),
        ({"form": "wilson", "convention": "sm"}, r"fit\.convention: convention must be one of"),
    ],
)
def test_faults_are_named(config, fit, message):
    with pytest.raises(ValueError, match=message):
        load_plan(by_charge(config, **fit), systematics=True)


def test_a_split_decay_with_one_generator_gets_a_warning(config):
    config["fit"] = {"split": ["polarization"]}
    with pytest.warns(sph.ReliabilityWarning, match="one generator's density"):
        load_plan(config, systematics=True)


@pytest.mark.filterwarnings("ignore:The varied events")
def test_a_normalisation_and_a_systematic_act_in_their_own_regions(config):
    config["fit"] = {"angles": 2, "split": ["mu_ttbar", "jes", "lumi"], "closure": False}
    config["systematics"] = {"jes": {"up": "JES__1up", "down": "JES__1down"}, "lumi": {"normalization": 0.1}}
    for region, model in sph.Analysis(config).build_models().items():
        names = {parameter.name for parameter in model.get_params()}
        assert {name for name in names if name.endswith("_jets")} == {
            f"{key}_{region}" for key in config["fit"]["split"]
        }


@pytest.fixture(scope="module")
def by_charges(make_config, tmp_path_factory):
    """Four angles, Wilson coefficients and a systematic, with antitops that differ in data and simulation alike."""
    folder, config = tmp_path_factory.mktemp("charges"), make_config()
    write_ntuples(folder, seed=1, luminosity=4000, simulation_size=3, antitop=ANTITOP)
    config["data"]["files"] = str(folder / "data.root")
    for name, section in config["samples"].items():
        section |= {"files": str(folder / f"{name}.root"), "l_max": 3 if name == "tchannel" else 1}
    config |= {"luminosity": 4000, "systematics": {"btag": {"up": "BTAG__1up", "down": "BTAG__1down"}}}
    analysis = sph.Analysis(by_charge(config, angles=4, form="wilson", convention="dim6top", split=["polarization"]))
    return analysis, json.loads(analysis.report().files["result.json"])


def test_tops_and_antitops_get_their_own_polarisations(by_charges):
    result = by_charges[1]
    truth = {"c_tw_real": 0, "c_tw_imag": 0, "mu_tchannel": 1}
    for region, own in (("top", {"polarization_z": 0.9}), ("antitop", ANTITOP)):
        truth |= {f"{name}_{region}": own.get(name, 0) for name in rate.VECTOR}
        generated = [result["generators"][region][name] for name in rate.VECTOR]
        assert generated == pytest.approx([own.get(name, 0) for name in rate.VECTOR], abs=0.04)
    for name, value in truth.items():
        assert abs(result["parameters"][name]["value"] - value) < 3.5 * result["parameters"][name]["error"], name
    assert result["parameters"]["polarization_x_antitop"]["error"] < 0.1
    assert result["closure"]["passed"]
    assert result["moments"]["p_value"] > 1e-3


def test_derived_quantities_follow_the_splits_and_the_convention(by_charges):
    derived, c_tw = by_charges[1]["derived"], by_charges[1]["parameters"]["c_tw_real"]
    assert set(derived) == {"F_L", "F_0", "F_R", "g_r_real", "g_r_imag"} | {
        f"A_FB_{x}_{r}" for x in "TN" for r in CHARGES
    }
    assert derived["g_r_real"]["value"] == pytest.approx(-np.sqrt(2) * 0.24622**2 * c_tw["value"])


@pytest.mark.filterwarnings("ignore::zfit.util.warnings.ExperimentalFeatureWarning")
def test_models_of_four_angles_are_saved_whole(by_charges, tmp_path):
    point = np.array([[1.0, 0.3, -0.2, 2.0]])
    model, shapes = by_charges[0].build_models()["top"], by_charges[0].fit_shapes()["top"]
    for name, shape in shapes.items():
        shape.save(tmp_path / name)
        assert sph.load(tmp_path / name).coeffs == shape.coeffs
    np.testing.assert_allclose(type(model).from_json(model.to_json()).pdf(point), model.pdf(point), rtol=1e-9)
