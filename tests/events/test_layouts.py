"""Spellings of branches, records, and formats of files."""

import sys

import awkward as ak
import numpy as np
import pytest
import uproot
from numpy.testing import assert_allclose

from zfit_sphharm import ReliabilityWarning, read_events
from zfit_sphharm.events import check_events


def assert_reads(path, sample, atol=1e-10, **options):
    check_events(path, **options)
    assert_allclose(read_events(path, step_size=60, **options).reco, sample.reco, rtol=0, atol=atol)


def jets(sample, key):
    """A list of the b jet and the spectator for each event."""
    return ak.from_regular(np.stack([getattr(sample.particle(name), key) for name in ("bjet", "specjet")], axis=1))


def single(values):
    return ak.unflatten(values, 1)


@pytest.mark.parametrize(
    ("prefix", "names"),
    [
        ("b", {"pt": "b_pt", "eta": "b_eta", "phi": "b_phi", "mass": "b_m"}),
        ("b", {"pt": "b.PT", "eta": "b.Eta", "phi": "b.Phi", "mass": "b.Mass"}),
        ("b", {"pt": "bPt", "eta": "bEta", "phi": "bPhi", "E": "bE"}),
        ("b", {"px": "b_Px", "py": "b_Py", "pz": "b_Pz", "E": "b_e"}),
        ("b", {"px": "b.fP.fX", "py": "b.fP.fY", "pz": "b.fP.fZ", "E": "b.fE"}),
        ("b", {"pt": "bAuxDyn.pt", "eta": "bAuxDyn.eta", "phi": "bAuxDyn.phi", "mass": "bAuxDyn.m"}),
        ("b-jet 1", {key: f"b-jet 1_{key}" for key in ("pt", "eta", "phi", "mass")}),
    ],
)
def test_spellings(write_trees, sample, prefix, names):
    columns = {name: getattr(sample.particle("bjet"), key) for key, name in names.items()}
    assert_reads(write_trees(t=sample.without("bjet") | columns), sample, branches={"bjet": prefix})


def test_two_spellings_are_not_guessed_between(write_trees, sample):
    mass = sample.data["bjet_mass"]
    path = write_trees(t=sample.without("bjet_mass") | {"bjet_m": mass, "bjet_M": 2 * mass})
    with pytest.raises(ValueError, match="bjet_mass could be bjet_m or bjet_M"):
        read_events(path)
    assert_reads(path, sample, branches={"bjet_mass": "bjet_m"})
    with pytest.warns(ReliabilityWarning, match="bjet_mass could be bjet_mass or bjet_m"):
        assert_reads(write_trees(t=sample.data | {"bjet_m": 2 * mass}), sample)


def test_coordinates_that_do_not_go_together(write_trees, sample):
    b = sample.particle("bjet")
    path = write_trees(t=sample.without("bjet_mass") | {"bjet_e": b.E, "varied": 0.99 * b.pt})
    with pytest.warns(ReliabilityWarning, match="map bjet_E"):
        read_events(path, branches={"bjet_pt": "varied"})
    with pytest.warns(ReliabilityWarning, match=r"branches\['lep_E'\] is not used"):
        read_events(path, branches={"lep_mass": 0, "lep_E": "varied"})


def test_odd_names_may_be_absent_from_data(write_trees, sample):
    mapping = {"weight": "mc w", "passed": "is-good", "true_b": "gen-b", "true_nu": "gen nu"}
    assert_reads(write_trees(t=sample.data), sample, branches=mapping)
    path = write_trees(t=sample.data | {"mc w": sample.data["met"], "is-good": sample.data["met"] > 50})
    assert_allclose(read_events(path, branches=mapping).reco_weights, sample.data["met"][sample.data["met"] > 50])


def test_only_leptons_may_lack_a_mass(write_trees, sample, by_hand):
    columns = {name: values for name, values in sample.flat().items() if not name.endswith(("lep_mass", "nu_mass"))}
    path = write_trees(t=columns)
    assert_reads(path, sample)
    assert_allclose(read_events(path).true, sample.true, atol=1e-10)
    tau = sample.particle("lep").to_rhophieta().to_Vector4D(mass=np.full(sample.n_passed, 1.777))
    for mass in (1.777, "1.777"):
        assert_allclose(read_events(path, branches={"lep_mass": mass}).reco, by_hand(tau, *sample.visible[1:]))
    with pytest.raises(ValueError, match="lepton must have a mass below"):
        read_events(path, branches={"lep_mass": 105.66})
    with pytest.raises(ValueError, match="no branch 'bjet_mass'"):
        read_events(write_trees(t=sample.without("bjet_mass")))


def in_mev(columns, *endings):
    return {name: values * 1000 if name.endswith(endings) else values for name, values in columns.items()}


def test_the_masses_of_the_solver_are_in_gev(write_trees, sample, by_hand):
    masses = {"m_w": 78.0, "m_top": 160.0}
    events = read_events(write_trees(t=in_mev(sample.data, "_pt", "_mass", "met")), unit="MeV", **masses)
    assert_allclose(events.reco, by_hand(*sample.visible, **masses), atol=1e-9)
    assert abs(events.reco - sample.reco).max() > 0.1


@pytest.mark.parametrize(
    ("scaled", "unit", "message"),
    [
        (("_pt", "_mass"), "MeV", "met must be in the unit"),
        (("lep_pt", "met"), "MeV", "b must be in the unit"),
        (("_mass",), "GeV", "b must have a mass below"),
    ],
)
def test_mixed_units(write_trees, sample, scaled, unit, message):
    with pytest.raises(ValueError, match=message):
        read_events(write_trees(t=in_mev(sample.data, *scaled)), unit=unit)


@pytest.fixture(scope="module")
def nested(sample):
    lepton = {key: sample.data[f"lep_{key}"] for key in ("pt", "eta", "phi")}
    return ak.Array(
        {
            "Jet": ak.zip({"p4": ak.zip({key: jets(sample, key) for key in ("px", "py", "pz", "E")})}, depth_limit=2),
            "event": ak.zip({"lepton": ak.zip(lepton), "number": np.arange(sample.n_passed)}, depth_limit=1),
            "MET": ak.zip({"pt": sample.data["met"], "phi": sample.data["met_phi"]}),
            "label": ["text"] * sample.n_passed,
        }
    )


NESTED = {
    "branches": {"lep": "event.lepton", "bjet": "Jet.p4[0]", "specjet": "Jet.p4[1]", "met": "MET"},
    "cut": "len(Jet) == 2 && Jet.p4.E[1] > 0 && event.number >= 0",
}


def test_rntuple_with_records(tmp_path, sample, nested):
    with uproot.recreate(tmp_path / "nested.root") as file:
        file.mkrntuple("events", nested)
    assert_reads(tmp_path / "nested.root", sample, **NESTED)
    for cut, message in (("MET > 3", "got a record; choose a field, such as MET.pt"), ("label", "must hold numbers")):
        with pytest.raises(ValueError, match=message):
            read_events(tmp_path / "nested.root", **NESTED | {"cut": cut})


@pytest.mark.parametrize("extensionarray", [True, False])
def test_parquet(tmp_path, sample, nested, extensionarray):
    pytest.importorskip("pyarrow")
    path, style = tmp_path / "events.parquet", {"row_group_size": 50, "extensionarray": extensionarray}
    ak.to_parquet(nested, path, **style)
    assert_reads(path, sample, **NESTED)

    flat = {name: ak.mask(values, values != -999) for name, values in sample.flat().items()}
    ak.to_parquet(ak.Array(flat), path, **style)
    assert_reads(path, sample, tree="ignored")
    assert read_events(path).files == (str(path),)
    with pytest.raises(ValueError, match="must be finite and filled"):
        read_events(path, branches={"passed": "true"})
    with pytest.raises(ValueError, match="must be a ROOT file to hold the tree 'truth'"):
        read_events(path, truth={"tree": "truth"})
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(OSError, match="truncated"):
        read_events(path)


def test_parquet_names_its_extra(tmp_path, monkeypatch):
    (tmp_path / "events.parquet").write_bytes(b"PAR1")
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(ImportError, match=r"\[parquet\]"):
        read_events(tmp_path / "events.parquet")


def test_files_mapped_to_their_trees(write_trees, sample):
    path = write_trees(nominal=sample.data, varied=in_mev(sample.data, "met"))
    assert_reads({path: "nominal"}, sample)
    with pytest.raises(ValueError, match="got 'absent'"):
        read_events({write_trees(nominal=sample.data): "absent"})


@pytest.mark.skipif(sys.platform == "win32", reason="needs colons in a file name")
def test_a_file_name_with_double_colons(write_trees, sample, tmp_path):
    assert_reads(write_trees(t=sample.data).rename(tmp_path / "grid::site:1094::sample.root.1"), sample)


def test_delphes_layout(write_trees, sample):
    spelled = {"pt": "PT", "eta": "Eta", "phi": "Phi", "mass": "Mass"}
    columns = {f"Jet.{name}": jets(sample, key) for key, name in spelled.items()}
    columns |= {f"Muon.{spelled[key]}": single(sample.data[f"lep_{key}"]) for key in ("pt", "eta", "phi")}
    columns |= {"MissingET.MET": single(sample.data["met"]), "MissingET.Phi": single(sample.data["met_phi"])}
    columns["Jet.BTag"] = ak.from_regular(np.tile(np.uint32([1, 0]), (sample.n_passed, 1)))
    branches = {"lep": "Muon[0]", "bjet": "Jet[Jet.BTag > 0][0]", "specjet": "Jet[Jet.BTag == 0][0]"}
    for met in ("MissingET", "MissingET.MET", "MissingET[0]"):
        assert_reads(write_trees(Delphes=columns), sample, branches=branches | {"met": met})


def test_atlas_open_data_layout(write_trees, sample):
    columns = sample.without("lep", "bjet", "specjet")
    for key in ("pt", "eta", "phi", "e"):
        columns |= {f"jet_{key}": jets(sample, key), f"lep_{key}": single(getattr(sample.particle("lep"), key))}
    columns |= {"met_mpx": sample.data["met"], "met_mpy": sample.data["met"]}
    assert_reads(
        write_trees(analysis=columns), sample, branches={"lep": "lep[0]", "bjet": "jet[0]", "specjet": "jet[1]"}
    )


def test_top_cp_toolkit_layout(write_trees, sample):
    """Half of the leptons are electrons, and what a variation changes has a suffix."""
    is_muon = np.arange(sample.n_passed) % 2
    columns = {"met_met_NOSYS": sample.data["met"], "met_phi_NOSYS": sample.data["met_phi"], "is_muon": is_muon}
    for key, name in {"pt": "pt_NOSYS", "eta": "eta", "phi": "phi", "e": "e_NOSYS"}.items():
        lepton = getattr(sample.particle("lep"), key)
        columns[f"jet_{name}"] = jets(sample, key)
        columns[f"mu_{name}"] = ak.unflatten(lepton[is_muon == 1], is_muon)
        columns[f"el_{name}"] = ak.unflatten(lepton[is_muon == 0], 1 - is_muon)
    branches = {"lep": "is_muon ? mu[0] : el[0]", "lep_pt": "is_muon ? mu_pt_NOSYS[0] : el_pt_NOSYS[0]"}
    for i, name in enumerate(("bjet", "specjet")):
        branches |= {name: f"jet[{i}]", f"{name}_pt": f"jet_pt_NOSYS[{i}]", f"{name}_E": f"jet_e_NOSYS[{i}]"}
    assert_reads(write_trees(reco=columns), sample, branches=branches | {"met": "met_met_NOSYS"})


def test_categorical_columns_in_parquet(tmp_path, sample):
    pytest.importorskip("pyarrow")
    table, path = pytest.importorskip("pandas").DataFrame(sample.data), tmp_path / "events.parquet"
    table.assign(channel="muon", jets=2).astype({"channel": "category", "jets": "category"}).to_parquet(path)
    assert_reads(path, sample, cut="jets == 2")
    for step in (read_events, check_events):
        with pytest.raises(ValueError, match=r"channel must hold numbers, got .*string"):
            step(path, cut="channel == 1")
