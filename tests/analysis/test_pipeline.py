import json
import shutil
from pathlib import Path

import pytest
import uproot

import zfit_sphharm as sph

TRUTH = {"f1": 0.303553, "delta_minus": 0.0, "polarization": 0.9, "mu_tchannel": 1, "mu_ttbar": 1, "mu_wjets": 1}


def assert_recovers(content, truth):
    for name, value in truth.items():
        assert abs(content["parameters"][name]["value"] - value) < 3 * content["parameters"][name]["error"], name


def assert_same(content, reference, tolerance, scale=1):
    """The same result within a share of its errors, with every normalisation `scale` times as large."""
    for name, entry in reference["parameters"].items():
        factor = scale if name.startswith("mu_") else 1
        found = content["parameters"][name]
        assert found["value"] / factor == pytest.approx(entry["value"], abs=tolerance * entry["error"]), name
        assert found["error"] / factor == pytest.approx(entry["error"], rel=tolerance), name


def report_of(config, **fit):
    config["fit"] |= {"closure": False} | fit
    return sph.Analysis(config).report()


@pytest.fixture(scope="module")
def analysis(make_config):
    return sph.Analysis(make_config())


def test_each_step_returns_its_part_and_runs_once(analysis):
    assert list(analysis.read()) == ["data", "tchannel", "ttbar", "wjets"]
    shapes = analysis.fit_shapes()["three_jets"]
    assert {name: type(model) for name, model in shapes.items()} == {
        "signal": sph.DetectorResponse,
        "ttbar": sph.BackgroundModel,
        "wjets": sph.BackgroundModel,
    }
    assert analysis.fit_shapes()["three_jets"]["ttbar"] is shapes["ttbar"]
    assert list(analysis.build_models()["two_jets"].components) == list(shapes)
    lower, upper = sph.profile_likelihood(analysis.fit(), "f1").interval(0.68)
    f1 = analysis.report().content["parameters"]["f1"]
    assert lower < f1["value"] < upper


def test_the_result_is_the_truth_and_the_yields_add_up(analysis):
    content = analysis.report().content
    assert list(content["parameters"]) == list(TRUTH)
    assert_recovers(content, TRUTH)
    assert (content["closure"]["passed"], content["warnings"]) == (True, [])
    assert content["generator"]["f1"] == pytest.approx(TRUTH["f1"], abs=0.02)
    for name, region in content["yields"].items():
        events, ttbar = analysis.read()["ttbar"].regions[name], region["components"]["ttbar"]
        assert ttbar["expected"] == pytest.approx(events.reco_weights.sum())
        assert ttbar["fitted"] == pytest.approx(ttbar["expected"] * content["parameters"]["mu_ttbar"]["value"])
        assert region["data"] == len(analysis.read()["data"].regions[name].reco)
        assert sum(part["fitted"] for part in region["components"].values()) == pytest.approx(region["data"], rel=0.03)


def test_the_page_and_the_files(analysis, tmp_path):
    report = analysis.report()
    rows = {line.split()[0]: line.split()[1:] for line in reversed(report.text.splitlines()) if line}
    wjets = [region["components"]["wjets"] for region in report.content["yields"].values()]
    table = report.text[report.text.index("Yields") :]
    cells = next(line.split()[1:] for line in table.splitlines() if line.startswith("wjets"))
    assert list(map(float, cells)) == pytest.approx([w[key] for w in wjets for key in ("expected", "fitted")], abs=0.06)
    assert ("F_L" in rows, "F_R" in rows) == (True, False)
    assert [name for name, entry in report.content["derived"].items() if entry["determined_by_fixed"]] == ["F_R"]

    report.save(tmp_path / "new" / "folder")
    assert json.loads((tmp_path / "new/folder/result.json").read_text()) == report.content
    assert (tmp_path / "new/folder/projections_three_jets.png").read_bytes().startswith(b"\x89PNG")
    file = report.content["detector"]["background_two_jets_ttbar"]["file"]
    assert sph.load(tmp_path / "new/folder" / file).coeffs == analysis.fit_shapes()["two_jets"]["ttbar"].coeffs


def test_slices_add_up_to_their_sample(analysis, config, tmp_path):
    ttbar = config["samples"]["ttbar"]
    copy = tmp_path / "copy.root"
    copy.write_bytes(Path(ttbar["files"]).read_bytes())
    halves = [(ttbar.pop("files"), 0), (copy, 1)]
    ttbar["slices"] = [
        {"files": path, "cross_section": 2.4, "cut": f"pass_NOSYS && eventNumber % 2 == {odd}"} for path, odd in halves
    ]
    del ttbar["cross_section"]
    assert_same(report_of(config).content, analysis.report().content, 0.01)


def test_a_wrong_luminosity_and_wrong_cross_sections_move_the_normalizations_alone(make_config):
    right, wrong = make_config(), make_config()
    for config in (right, wrong):
        config["samples"]["wjets"]["normalization"] = "free"
    wrong["luminosity"] /= 1000
    wrong["samples"]["ttbar"]["cross_section"] *= 4
    found, reference = report_of(wrong).content, report_of(right).content
    for key in ("value", "error"):
        found["parameters"]["mu_ttbar"][key] *= 4
    assert_same(found, reference, 0.1, scale=1000)


def test_fixed_and_constrained_normalizations_with_couplings_in_one_region(config):
    del config["regions"]
    config["samples"]["ttbar"]["normalization"], config["samples"]["wjets"]["normalization"] = "fixed", 0.01
    report = report_of(config, form="couplings", float=["g_r_real", "polarization"])
    assert_recovers(report.content, {"g_r_real": 0, "polarization": 0.9, "mu_tchannel": 1})
    assert report.content["fixed"]["mu_ttbar"] == 1
    assert report.content["parameters"]["mu_wjets"]["statistical"] == pytest.approx(0.01, rel=0.02)
    assert "determine it: F_R, A_FB_N" in report.text
    assert {"projections.png", "response.json", "background_ttbar.json"} <= set(report.files)


def test_control_regions_and_samples_with_few_events_or_none(config):
    config["regions"] = {"$signal/μ$": "n_jets_NOSYS == 2", "control": "n_jets_NOSYS == 3 && lep_pt > 45000"}
    samples, rare = config["samples"], "pass_NOSYS && (n_jets_NOSYS == 2 || eventNumber % 30 == 0)"
    samples["tchannel"] |= {"cut": rare, "weight": "weight_mc * weight_btag_NOSYS * (n_jets_NOSYS == 2 ? 1 : 30)"}
    samples["_few $"] = samples["wjets"] | {"cut": "pass_NOSYS && n_jets_NOSYS == 2 && eventNumber % 400 == 0"}
    samples["negative"] = samples["wjets"] | {"cut": "pass_NOSYS && (n_jets_NOSYS == 2 || weight_mc < 0)"}
    samples["negative"]["cross_section"] = 0.01
    with pytest.warns(sph.ReliabilityWarning) as caught:
        report = report_of(config, closure=True)
    assert report.content["warnings"] == [str(w.message) for w in caught if w.category is sph.ReliabilityWarning]
    assert any("negative is left out of the region control" in text for text in report.content["warnings"])
    assert any("tchannel (fixed shape) has only" in text for text in report.content["warnings"])
    assert any("keeps its simulated shape" in text for text in report.content["warnings"])
    assert_recovers(report.content, TRUTH)
    signal, control = (region["components"] for region in report.content["yields"].values())
    assert list(control) == ["tchannel (fixed shape)", "ttbar", "wjets"]
    assert 0 < signal["_few $"]["simulated_events"] < 20
    assert not any("_few $ has only" in text for text in report.content["warnings"])
    assert "tchannel (fixed shape) in control: scaled with the signal" in report.text
    assert "mu_few" in report.content["parameters"]
    fixed, mu = control["tchannel (fixed shape)"], report.content["parameters"]["mu_tchannel"]["value"]
    assert fixed["fitted"] == pytest.approx(mu * fixed["expected"])
    assert f"in no region, and not used: {report.content['inputs']['data']['outside_regions']:,} of data" in report.text
    assert "projections__signal.png" in report.files


@pytest.mark.parametrize("signs", [[1], [1, 1, -1]])
def test_a_sample_of_one_event_or_three_leaves_the_result_alone(analysis, config, signs, tmp_path):
    wjets = config["samples"]["wjets"]
    with uproot.open(wjets["files"]) as file:
        numbers = file["reco"].arrays("eventNumber", cut="(pass_NOSYS != 0) & (n_jets_NOSYS == 2)")["eventNumber"]
    chosen = [f"(eventNumber == {number})" for number in numbers[: len(signs)]]
    weight = " + ".join(f"{sign} * {event}" for sign, event in zip(signs, chosen, strict=True))
    rare = {"cut": " || ".join(chosen), "weight": weight, "cross_section": 1 / config["luminosity"]}
    rare["files"] = shutil.copy(wjets["files"], tmp_path)
    config["samples"]["rare"] = wjets | rare | {"sum_of_weights": 1, "normalization": "fixed"}
    content = report_of(config).content
    found = content["yields"]["two_jets"]["components"]["rare"]
    assert (found["simulated_events"], found["expected"]) == (len(signs), pytest.approx(1))
    assert_same(content, analysis.report().content, 0.1)


def test_signal_without_truth_is_a_component_of_its_own(analysis, config, without_some_truth):
    config["samples"]["tchannel"]["files"] = without_some_truth
    with pytest.warns(sph.ReliabilityWarning):
        report = report_of(config, closure=True)
    whole, parts = (r.content["yields"]["two_jets"]["components"] for r in (analysis.report(), report))
    assert parts["tchannel (no truth)"]["expected"] == pytest.approx(0.05 * whole["tchannel"]["expected"], rel=0.2)
    together = parts["tchannel"]["expected"] + parts["tchannel (no truth)"]["expected"]
    assert together == pytest.approx(whole["tchannel"]["expected"])
    assert f"with no truth: {report.content['inputs']['tchannel']['without_truth']:,} of tchannel" in report.text
    assert report.content["closure"]["passed"]
    assert_same(report.content, analysis.report().content, 0.3)


@pytest.mark.parametrize(
    ("regions", "message"),
    [
        ({"two": "n_jets_NOSYS == 2", "four": "n_jets_NOSYS == 4"}, "The region four must have data, got 0 events"),
        ({"two": "n_jets_NOSYS == 2", "any": "n_jets_NOSYS > 0"}, "regions.any: .*at most one region"),
        ({"tiny": "lep_pt > 250000"}, "tchannel in tiny: A response needs at least 100 passing events"),
    ],
)
def test_regions_that_cannot_be_fitted(config, regions, message):
    del config["samples"]["wjets"], config["samples"]["ttbar"]
    with pytest.raises(ValueError, match=message):
        sph.Analysis(config | {"regions": regions}).fit_shapes()
