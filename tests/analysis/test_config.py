import json
import re
import shutil
import subprocess
import sys
from importlib import resources

import jsonschema
import pytest
import uproot
import yaml

import zfit_sphharm as sph
from zfit_sphharm.analysis.config.resolve import load_plan
from zfit_sphharm.analysis.config.sections import schema_text

SCHEMA = resources.files("zfit_sphharm.analysis.config").joinpath("schema.json").read_text("utf-8")
LAST = "  # fix: {f1_plus: 0} # or at a value of yours\n"


@pytest.fixture
def edited(template):
    """Writes the template with one replacement. Returns its path, and the line on which the new text ends."""
    path = template.with_name("edited.yaml")
    text = re.sub(r"(?s)\nsystematics:.*(?=\nfit:)", "", template.read_text("utf-8"))

    def edit(old, new):
        before, found, after = text.partition(old)
        assert found
        path.write_text(before + new + after, "utf-8")
        return path, (before + new).rstrip("\n").count("\n") + 1

    return edit


def test_the_schema_is_current():
    assert json.loads(SCHEMA) == json.loads(schema_text()), "write schema_text() to schema.json"


def test_the_schema_takes_the_template_and_refuses_faults(config, template):
    validator = jsonschema.Draft202012Validator(json.loads(SCHEMA))
    validator.check_schema(validator.schema)
    validator.validate(yaml.safe_load(template.read_text("utf-8")) | {"x-mine": 1})
    for fault in ({"lumi": 1}, {"unit": "TeV"}, {"format_version": 2}, {"fit": {"angles": 5}}, {"data": {}}):
        assert not validator.is_valid(config | fault)


@pytest.mark.validation
def test_the_reference_configuration_loads_as_it_stands(shared):
    path = shared / "analysis" / "analysis.yaml"
    jsonschema.validate(yaml.safe_load(path.read_text("utf-8")), json.loads(SCHEMA))
    sph.Analysis(path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("luminosity:", "luminosty:", r"luminosty: the key must be one of .*Did you mean luminosity\?"),
        ("    cross_section: 2.4", "    crosssection: 2.4", r"samples\.ttbar\.crosssection: .*mean cross_section\?"),
        ("  true_nu:", "  true_neu:", r"branches\.true_neu: .*Did you mean true_nu\?"),
        ("      match:", "      matches:", r"samples\.tchannel\.truth\.matches: .*Did you mean match\?"),
        ("format_version: 1", "new_key: 1\nformat_version: 2", "format_version: must be 1, got 2; upgrade"),
        ("unit: MeV", "unit: mev", r"unit: must be one of GeV, MeV, got 'mev'. Did you mean MeV\?"),
        ("luminosity: 1629", "luminosity: 1,629", "luminosity: must be a finite number, .* got '1,629'"),
        ("luminosity: 1629", "luminosity: 1:30", "luminosity: must be a finite number"),
        ("luminosity: 1629", "luminosity: true", "luminosity: must be a finite number"),
        ("cross_section: 2.4", "cross_section: -2.4", r"samples\.ttbar\.cross_section: must be positive"),
        ("cross_section: 2.4", "cross_section: 2,4", r"samples\.ttbar\.cross_section: "),
        ("normalization: 0.2", "normalization: fre", r"samples\.wjets\.normalization: .*Did you mean free\?"),
        ("normalization: 0.2", "normalization: 20", r"samples\.wjets\.normalization: .*0.06 for 6 %, got 20"),
        ("normalization: 0.2", "truth: true", r"samples\.wjets\.truth: only one sample may have a truth"),
        ("normalization: 0.2", "generator: {f1: 0.3}", r"samples\.wjets\.generator: only the signal"),
        ("# generator: {f1", "generator: {f_1", r"samples\.tchannel\.generator: .*Did you mean f1\?"),
        ("  wjets:", "  data:", r"samples\.data: the name data stands for the data"),
        ("  wjets:", "  ttbar+:", r"samples\.ttbar\+: the name ttbar stands for the sample ttbar"),
        ("cut: pass_%SYS%", "cut: pass_%SYS% &&", "cut: "),
        ("branch: totalEventsWeighted}", "bin: 1}", r"simulation\.sum_of_weights: must have tree and branch, or"),
        ("angles: 2", "angles: 5", r"fit\.angles: must be 2, 3 or 4"),
        ("form: fractions", "form: willson", r"fit\.form: .*Did you mean wilson"),
        ("[f1, delta_minus,", "[f1, deltaminus,", r"fit\.float\[1\]: .*Did you mean delta_minus\?"),
        ("[f1, delta_minus,", "[f1, mu_ttbar,", r"fit\.float: .*normalization of its sample"),
        (LAST, "  fix: {f1_plus: 2}\n", r"fit\.fix\.f1_plus: f1_plus must be in \[0, 1\], got 2"),
        (LAST, "  fix: {f1: 0.3}\n", r"fit\.fix\.f1: .*listed under float"),
        (LAST, "  fix: [f1_plus]\n", r"fit\.fix: must be a mapping, got a list"),
        (LAST, "  start: {f1_plus: 0.3}\n", r"fit\.start\.f1_plus: .*a decay parameter that floats"),
        (LAST, "systematics:\n  jes: {up: A, dwon: B}\n", r"systematics\.jes\.dwon: .*Did you mean down\?"),
        (LAST, "systematics:\n  jes: {group: B}\n", r"systematics\.jes: must have up or down, .* got neither"),
        (LAST, "systematics:\n  jes: {up: {wieght: w}}\n", r"systematics\.jes\.up\.wieght: .*mean weight\?"),
        (LAST, "systematics:\n  jes: {up: A, samples: [tbar]}\n", r"systematics\.jes\.samples\[0\]: .*mean ttbar\?"),
        (LAST, "systematics:\n  f1: {up: A}\n", r"systematics\.f1: this name is that of a parameter"),
        (LAST, "intervals:\n  - {parameters: [f1, polarisation]}\n", r"intervals\[0\]\.parameters\[1\]: .*ization\?"),
        (LAST, "intervals:\n  - {parameters: [f1], method: CLs}\n", r"intervals\[0\]\.method: .*Did you mean cls\?"),
        (LAST, "intervals:\n  - {parameters: [f1], toys: 9}\n", r"intervals\[0\]: toys .* go with feldman_cousins"),
        (LAST, "intervals:\n  - {parameters: f1, method: feldman_cousins, toys: 9}\n", r"intervals\[0\]: .*least 20"),
        # What only the files can tell:
        ("samples/wjets.root", "samples/wjet.root", r"samples\.wjets\.files: .*wjet\.root: no such file"),
        ("tree: reco", "tree: nominal", r"tree: .*data\.root.*'nominal'"),
        ("met: met_met_", "met: met_mte_", r"branches\.met: .*met_mte_NOSYS.*met_met_NOSYS"),
        ("three_jets: n_jets", "three_jets: njets", r"regions\.three_jets: .*njets_NOSYS.*n_jets_NOSYS"),
        ("* weight_pileup", "* weight_pu", r"simulation\.weight: .*tchannel\.root.*weight_pu.*weight_pileup"),
        ("normalization: 0.2", "cut: passes", r"samples\.wjets\.cut: .*wjets\.root.*passes"),
        ("[runNumber,", "[run,", r"samples\.tchannel\.truth\.match: .*runNumber"),
        ("{tree: sumWeights", "{tree: sums", r"simulation\.sum_of_weights\.tree: .*sumWeights"),
        ("# neutrino: {m_w: 80.385", "neutrino: {m_w: 80385", r"neutrino\.m_w: .*in GeV"),
    ],
)
def test_a_fault_names_its_file_line_and_key(edited, old, new, message):
    path, line = edited(old, new)
    with pytest.raises((ValueError, OSError), match=rf"edited\.yaml:{line}: {message}"):
        sph.Analysis(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: c.pop("format_version"), "format_version: this key is required"),
        (lambda c: c.pop("nominal"), "cut: %SYS% needs the key nominal"),
        (lambda c: c.pop("luminosity"), "tchannel.cross_section: a cross-section needs the key luminosity"),
        (lambda c: c["samples"]["ttbar"].pop("cross_section"), "samples.ttbar: must have a cross_section"),
        (lambda c: c["samples"]["ttbar"].pop("files"), "samples.ttbar: must have either files or slices"),
        (lambda c: c["samples"].pop("tchannel"), "samples: one sample must have a truth"),
        (lambda c: c.update(data="data.root"), "data: must be a mapping of keys, got 'data.root'"),
        (lambda c: c["samples"]["ttbar"].update(files=None, slices=[{"files": "a"}] * 2), "give this number in each"),
    ],
)
def test_faults_of_a_mapping(config, change, message):
    change(config)
    with pytest.raises(ValueError, match=f"^configuration: .*{message}"):
        sph.Analysis(config)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"up": "JES_1up"}, r"\.up: no branch .* has a form with %SYS% = JES_1up\. Did you mean JES__1up\?"),
        ({"up": "JER__1up", "down": "JER__1down"}, r"\.down: no branch .* = JER__1down"),
        ({"up": "NOSYS"}, r"\.up: must differ from the nominal"),
        ({"up": "JES__1up", "down": "JES__1up"}, ": up and down must differ"),
        ({"up": "JES__1up", "samples": []}, ": samples must name at least one"),
        ({"up": "JES__1up", "group": "data"}, r"\.group: the error already has a part named data"),
        ({"up": "JES__1up", "normalization": 0.1}, ": must have up or down, or else normalization, got both"),
        ({"normalization": 5}, r"\.normalization: .*0.05 for 5 %, got 5"),
        ({"normalization": {"up": 0.06, "down": 0.05}}, r"\.normalization: up and down must be factors"),
        ({"normalization": 0.1, "shape": True}, ": a normalization changes no shape"),
        ({"up": {"cut": None}}, r"\.up: cut must have a value, got nothing"),
        ({"up": {"tree": "reco"}}, r"\.up: .*changes nothing"),
        ({"up": {"tree": "reco_up"}}, r"\.up\.tree: in the sample tchannel: .*'reco_up'"),
        ({"down": {"weight": "weight_m"}}, r"\.down\.weight: in the sample tchannel: .*weight_mc"),
        ({"up": {"branches": {"met": "met_up"}}}, r"\.up\.branches\.met: in the sample tchannel: .*met_up"),
        ({"up": {"files": "a.root"}}, r"\.up\.files: this can stand for one sample only; name one of tchannel"),
        ({"up": {"cross_section": 3}}, r"\.up\.cross_section: this can stand for one sample only"),
        ({"up": {"files": "a.root"}, "samples": "tchannel"}, r"\.up\.files: in the sample tchannel: .*no such file"),
        ({"up": {"files": "a.root"}, "samples": "ttbar"}, r"\.up\.files: other files need a sum_of_weights"),
        ({"up": {"files": "a.root"}, "samples": "wjets"}, r"\.up\.files: .*one slice only, and wjets has 2"),
        ({"up": {"cross_section": 3}, "samples": "fakes"}, r"\.up\.cross_section: fakes is not normalised by a"),
    ],
)
def test_faults_of_a_systematic(config, entry, message):
    samples = config["samples"]
    samples["fakes"] = {"files": config["data"]["files"], "weight": 0.01, "sum_of_weights": None}
    samples["ttbar"]["sum_of_weights"] = 1e4
    samples["wjets"] = {
        "slices": [{"files": samples[name]["files"], "cross_section": 1} for name in ("ttbar", "wjets")]
    }
    with pytest.raises((ValueError, OSError), match=rf"^configuration: systematics\.mine{message}"):
        sph.Analysis(config | {"systematics": {"mine": entry}})


def test_a_chosen_sample_that_a_systematic_does_not_change_is_named(config, tmp_path):
    config["samples"]["fakes"] = {
        "files": shutil.copy(config["data"]["files"], tmp_path),
        "weight": 0.01,
        "sum_of_weights": None,
    }
    sph.Analysis(config | {"systematics": {"jes": {"up": "JES__1up"}}})
    with pytest.warns(sph.ReliabilityWarning, match=r"systematics\.jes\.up: this changes nothing in fakes"):
        sph.Analysis(config | {"systematics": {"jes": {"up": "JES__1up", "samples": ["ttbar", "fakes"]}}})


def test_names_that_zfit_refuses_get_distinct_ones(config):
    names = ["a b", "a+b", "nu_a_b", "μ", "ν", "No", "a.b-c"]
    plan = load_plan(config | {"systematics": {name: {"normalization": 0.1} for name in names}}, systematics=True)
    identifiers = [plan.systematics[name].identifier for name in names]
    assert identifiers == ["nu_a_b_2", "nu_a_b_3", "nu_a_b", "nu", "nu_2", "nu_No", "a.b-c"]


@pytest.mark.parametrize("spelling", ["1e4", "1.0E+4", "10_000", "010000", "'10000'", "+10000."])
def test_spellings_of_a_number(edited, spelling):
    plan = load_plan(edited("luminosity: 1629", f"luminosity: {spelling}")[0], systematics=True)
    assert plan.samples["ttbar"].slices[0].options["luminosity"] == pytest.approx(10_000)


def test_names_stay_as_written_and_own_keys_hold_anchors(edited):
    path, _ = edited("regions:", "x-cuts: [&few n_jets_%SYS% < 2]\nsystematics:\nregions:\n  no: *few\n  010: *few #")
    assert load_plan(path, systematics=True).regions == ("no", "010", "two_jets", "three_jets")


def test_inner_sections_replace_outer_ones(config):
    config["simulation"] |= {"tree": "nominal", "branches": {"lep": "muon"}}
    first = {"files": "a.root", "cross_section": "xsec", "unit": "GeV", "branches": {"met": "MET_%SYS%"}}
    second = {"files": ["b.root", "c.root"], "sum_of_weights": None, "weight": False}
    config["samples"]["wjets"] = {"cut": "loose", "slices": [first, second]}
    plan = load_plan(config, systematics=True)
    (a, b), (ttbar,) = ([source.options for source in plan.samples[name].slices] for name in ("wjets", "ttbar"))
    assert (a["tree"], a["cut"], a["unit"], a["cross_section"]) == ("nominal", "loose", "GeV", "xsec")
    assert [a["branches"][key] for key in ("lep", "met", "met_phi")] == ["muon", "MET_%SYS%", "met_phi_%SYS%"]
    assert (b["unit"], b["weight"], b["sum_of_weights"], b.get("luminosity")) == ("MeV", False, None, None)
    assert (ttbar["cut"], plan.data.options["tree"], plan.data.options.get("weight")) == ("pass_%SYS%", "reco", None)


def test_parameters(config):
    config["fit"] = {"form": "couplings", "fix": {"polarization": 0.8, "mu_ttbar": 1.1}, "start": {"g_r_real": 0.1}}
    parameters = load_plan(config, systematics=True).parameters
    assert [name for name, p in parameters.items() if p.floating] == ["g_r_real", "g_r_imag", "mu_tchannel", "mu_wjets"]
    assert [parameters[name].value for name in ("polarization", "mu_ttbar", "g_r_real")] == [0.8, 1.1, 0.1]
    assert (parameters["mu_wjets"].constraint, parameters["mu_tchannel"].constraint) == ((1, 0.2), None)


def test_paths_are_relative_to_the_file_and_every_file_is_checked(template, tmp_path):
    folder = shutil.copytree(template.parent, tmp_path / "run [2]")
    path = folder / "analysis.yaml"
    path.write_text(template.read_text("utf-8").replace("ttbar.root", "tt*.root"), "utf-8")
    sph.Analysis(path)
    with uproot.recreate(folder / "samples" / "ttz.root") as file:
        file.mktree("reco", {"x": float})
    with pytest.raises(ValueError, match=r"ttz\.root"):
        sph.Analysis(path)


def test_checking_and_reading_need_no_tensorflow(template):
    code = "import sys, zfit_sphharm as s; s.Analysis(sys.argv[1]).read(); print('tensorflow' in sys.modules)"
    run = subprocess.run([sys.executable, "-c", code, template], capture_output=True, text=True, check=True)
    assert run.stdout == "False\n"


@pytest.mark.parametrize(("owner", "name"), [("data", "the data"), ("ttbar", "the sample ttbar")])
def test_one_tree_is_not_read_twice(config, tmp_path, owner, name):
    (link := tmp_path / "link.root").symlink_to((config["samples"] | config)[owner]["files"])
    config["samples"]["wjets"] = {"files": f"{link}:reco", "sum_of_weights": None}
    config["samples"]["wjets"] |= {"weight": "1"} if owner == "data" else {}
    with pytest.raises(ValueError, match=rf"samples\.wjets\.files: .*link\.root:reco is read for {name} too"):
        sph.Analysis(config)
    config["samples"]["wjets"]["cut"] = "!pass_%SYS%"
    with pytest.warns(sph.ReliabilityWarning, match=rf"samples\.wjets\.files: .* {name} too\. Make sure"):
        sph.Analysis(config)
