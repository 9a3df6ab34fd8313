"""Files that frameworks wrote, against selections by hand."""

import awkward as ak
import numpy as np
import pytest
import uproot
import vector
from numpy.testing import assert_allclose, assert_array_equal

from zfit_sphharm import helicity_angles, read_events
from zfit_sphharm.events import check_events

pytestmark = pytest.mark.validation

POLAR = {"pt": "pt", "eta": "eta", "phi": "phi", "mass": "mass"}


def load(path, *patterns):
    with uproot.open(path) as tree:
        return tree.arrays(filter_name=list(patterns))


def particle(table, pattern, names, index=None):
    """One object of each event, which is massless if `names` has three coordinates."""
    columns = {key: table[pattern.format(name)] for key, name in names.items()}
    if index is not None:
        columns = {key: values[np.arange(len(table)), index] for key, values in columns.items()}
    columns = {key: np.asarray(values, float) for key, values in columns.items()}
    return vector.array(columns if len(columns) == 4 else columns | {"mass": np.zeros(len(table))})


def size_and_azimuth(px, py):
    px, py = np.asarray(px, float), np.asarray(py, float)
    return np.hypot(px, py), np.arctan2(py, px)


def test_nanoaod(shared, by_hand):
    path = shared / "outside" / "nanoAOD_2015_CMS_Open_Data_ttbar.root"
    events = read_events(
        [shared / "outside" / "nano_dy_empty.root", path],
        cut="nMuon >= 1 && nJet >= 2",
        weight="genWeight * Muon_pt[0]",
        branches={"lep": "Muon[0]", "bjet": "Jet[argmax(Jet_btagCSVV2)]", "specjet": "Jet[1]", "met": "MET_pt"},
    )
    table = load(f"{path}:Events", "Muon_*", "Jet_*", "MET_p*", "genWeight")
    passed = (ak.num(table.Muon_pt) >= 1) & (ak.num(table.Jet_pt) >= 2)
    table = table[passed]
    b, jet = (
        particle(table, "Jet_{}", POLAR, i) for i in (ak.to_numpy(ak.argmax(table.Jet_btagCSVV2, axis=1)).data, 1)
    )
    expected = by_hand(particle(table, "Muon_{}", POLAR, 0), b, jet, table.MET_pt, table.MET_phi)
    assert_array_equal(events.passed, passed)
    assert_allclose(events.reco, expected, atol=1e-9)
    assert_allclose(events.reco_weights, table.genWeight * table.Muon_pt[:, 0], rtol=1e-6)


def test_physlite(shared, by_hand):
    path = f"{shared}/outside/uproot-issue-798.root:CollectionTree"
    events = read_events(
        path,
        unit="MeV",
        cut="len(AnalysisMuonsAuxDyn.pt) >= 1 && len(AnalysisJetsAuxDyn.pt) >= 2",
        weight="EventInfoAuxDyn.mcEventWeights[0]",
        branches={
            "lep": "AnalysisMuons[0]",
            "bjet": "AnalysisJetsAuxDyn[0]",
            "specjet": "AnalysisJetsAuxDyn.[1]",
            "met": "MET_Core_AnalysisMET[1]",
        },
    )
    kinematics = r"/^Analysis(Muons|Jets)AuxDyn\.(pt|eta|phi|m)$/"
    table = load(path, kinematics, "MET_Core_AnalysisMETAuxDyn.mp?", "EventInfoAuxDyn.mcEventWeights")
    table = table[(ak.num(table["AnalysisMuonsAuxDyn.pt"]) >= 1) & (ak.num(table["AnalysisJetsAuxDyn.pt"]) >= 2)]
    muon = particle(table, "AnalysisMuonsAuxDyn.{}", {key: key for key in ("pt", "eta", "phi")}, 0)
    b, jet = (particle(table, "AnalysisJetsAuxDyn.{}", POLAR | {"mass": "m"}, i) for i in (0, 1))
    met = size_and_azimuth(*(table[f"MET_Core_AnalysisMETAuxDyn.mp{axis}"][:, 1] for axis in "xy"))
    assert_allclose(events.reco, by_hand(muon, b, jet, *met, m_w=80385, m_top=172500), atol=1e-9)
    assert_allclose(events.reco_weights, table["EventInfoAuxDyn.mcEventWeights"][:, 0])


def test_a_class_that_cannot_be_read_is_not_called_damage(shared):
    angles = {"cos_theta_star": "AnalysisMuons", "phi_star": "0"}
    with pytest.raises(ValueError, match="AnalysisMuons must hold numbers, got the class DataVector"):
        read_events(f"{shared}/outside/uproot-issue-798.root:CollectionTree", branches=angles, weight=False)


@pytest.mark.parametrize(
    ("name", "muon", "jet", "weight"),
    [("uproot-HZZ.root", "Muon", "Jet", "EventWeight"), ("uproot-HZZ-objects.root", "muonp4", "jetp4", "eventweight")],
)
def test_components_and_lorentz_vectors(shared, by_hand, name, muon, jet, weight):
    options = {
        "cut": "NMuon > 0 && NJet > 1" if muon == "Muon" else "muonp4.size() > 0 && len(jetp4.fP.fX) > 1",
        "weight": weight,
        "branches": {"lep": f"{muon}[0]", "bjet": f"{jet}[0]", "specjet": f"{jet}[1]", "met": "MET"},
    }
    check_events(shared / "outside" / name, **options)
    events = read_events(shared / "outside" / name, **options)
    table = load(f"{shared}/outside/uproot-HZZ.root:events", "Muon_*", "Jet_*", "MET_p?")
    table = table[(ak.num(table.Muon_E) > 0) & (ak.num(table.Jet_E) > 1)]
    names = {"px": "Px", "py": "Py", "pz": "Pz", "E": "E"}
    objects = [particle(table, pattern, names, i) for pattern, i in (("Muon_{}", 0), ("Jet_{}", 0), ("Jet_{}", 1))]
    assert_allclose(events.reco, by_hand(*objects, *size_and_azimuth(table.MET_px, table.MET_py)), atol=1e-9)


@pytest.mark.parametrize("prefix", ["Jet", "Jet.", "Jet/Jet"])
def test_split_branches_of_delphes(shared, by_hand, prefix):
    """The file has neither leptons nor missing momentum, so a track and a generated jet stand in for them."""
    path = f"{shared}/outside/uproot-issue513.root:Delphes"
    branches = {"lep": "Track[argmax(Track.PT)]", "bjet": f"{prefix}[0]", "specjet": f"{prefix}[1]", "lep_mass": 0}
    events = read_events(
        path,
        cut="len(Jet) > 4 && Jet/Jet.PT[4] > 0",
        weight="Event.Weight",
        branches=branches | {"met": "GenJet.PT[2]"},
    )
    table = load(path, r"/^(Jet|GenJet|Track)\.(PT|Eta|Phi|Mass)$/")
    table = table[ak.num(table["Jet.PT"]) > 4]
    names = {"pt": "PT", "eta": "Eta", "phi": "Phi"}
    track = particle(table, "Track.{}", names, ak.to_numpy(ak.argmax(table["Track.PT"], axis=1)).data)
    b, jet = (particle(table, "Jet.{}", names | {"mass": "Mass"}, i) for i in (0, 1))
    assert_allclose(events.reco, by_hand(track, b, jet, table["GenJet.PT"][:, 2], table["GenJet.Phi"][:, 2]), atol=1e-9)


@pytest.mark.parametrize(
    ("name", "cross_section", "yields"),
    [
        ("tchannel", 8.0, [12_048, 3942]),
        ("ttbar", 7.5, [2753, 6278]),
        ("wjets", 6.25, [3441, 619]),
        ("data", None, [12_040 + 2733 + 3483, 3950 + 6449 + 650]),
    ],
)
def test_the_reference_analysis(shared, by_hand, name, cross_section, yields):
    path = shared / "analysis" / f"{name}.root"
    branches = {"met": "met_met_NOSYS"} | {f"true_{parton}": f"MC_{parton}" for parton in ("lep", "nu", "b", "spec")}
    for jet in ("bjet", "specjet"):
        branches |= {jet: f"jet[{jet}_index_NOSYS]", f"{jet}_pt": f"jet_pt_NOSYS[{jet}_index_NOSYS]"}
    options = {
        "truth": name == "tchannel" and {"tree": "truth", "match": ["runNumber", "eventNumber"], "weight": "weight_mc"}
    }
    if cross_section:
        options["weight"] = "weight_mc * weight_pileup * weight_btag_NOSYS"
        options["sum_of_weights"] = {"tree": "sumWeights", "branch": "totalEventsWeighted"}
        options |= {"cross_section": cross_section, "luminosity": 10_000}
    regions = {str(n): f"n_jets_NOSYS == {n}" for n in (2, 3)}
    events = read_events(path, tree="reco", unit="MeV", cut="pass_NOSYS", regions=regions, branches=branches, **options)
    assert_allclose([region.reco_weights.sum() for region in events.regions.values()], yields, atol=0.5)

    table = load(f"{path}:reco", "*NOSYS", "lep_*", "jet_*", "*Number")
    table = table[table.pass_NOSYS & (table.n_jets_NOSYS == 3)]
    if name == "tchannel":
        truth = load(f"{path}:truth", "*")
        row_of = {
            key: row for row, key in enumerate(zip(truth.runNumber.tolist(), truth.eventNumber.tolist(), strict=True))
        }
        rows = [row_of[key] for key in zip(table.runNumber.tolist(), table.eventNumber.tolist(), strict=True)]
        table, truth = table[np.argsort(rows)], truth[np.sort(rows)]
        roles = {"lepton": "lep", "neutrino": "nu", "b": "b", "spectator": "spec"}
        partons = {role: particle(truth, f"MC_{key}_{{}}", POLAR | {"mass": "m"}) for role, key in roles.items()}
        assert_allclose(events.true[events.regions["3"].passed], helicity_angles(**partons), atol=1e-9)
        assert_allclose(events.weights.sum(), 80_000)
    names = POLAR | {"pt": "pt_NOSYS", "mass": "m"}
    b, jet = (particle(table, "jet_{}", names, np.asarray(table[f"{key}_index_NOSYS"])) for key in ("bjet", "specjet"))
    lepton = particle(table, "lep_{}", {"pt": "pt", "eta": "eta", "phi": "phi", "E": "e"})
    expected = by_hand(lepton, b, jet, table.met_met_NOSYS, table.met_phi_NOSYS, m_w=80385, m_top=172500)
    assert_allclose(events.regions["3"].reco, expected, atol=1e-8)
