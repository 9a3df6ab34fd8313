import awkward as ak
import numpy as np
import pytest
import uproot
from scipy import stats

from zfit_sphharm import read_events
from zfit_sphharm.events import SampleReader
from zfit_sphharm.simulator.ntuples import VARIATIONS, write_ntuples
from zfit_sphharm.simulator.processes import LUMINOSITY, SELECTED_CROSS_SECTION
from zfit_sphharm.simulator.regions import simulate, simulate_variations

BRANCHES = {"met": "met_met_NOSYS", "met_phi": "met_phi_NOSYS"} | {
    key: f"jet{suffix}[{jet}_index_NOSYS]"
    for jet in ("bjet", "specjet")
    for key, suffix in ((jet, ""), (f"{jet}_pt", "_pt_NOSYS"))
}
BRANCHES |= {f"true_{name}": f"MC_{name}" for name in ("lep", "nu", "b", "spec")}


@pytest.fixture(scope="module")
def paths(tmp_path_factory):
    return write_ntuples(tmp_path_factory.mktemp("ntuples"), simulation_size=0.7)


def test_the_layout_is_that_of_a_framework(paths):
    with uproot.open(paths["tchannel"]) as file:
        reco, truth, sums = (file[name].arrays() for name in ("reco", "truth", "sumWeights"))
    passing = reco[reco.pass_NOSYS]
    assert set(reco.bjet_index_NOSYS[~reco.pass_NOSYS].tolist()) == {-1}
    assert ak.all(passing.bjet_index_NOSYS == ak.argmax(passing.jet_btag, axis=1))
    assert ak.all(ak.sum(passing.jet_pt_NOSYS > 30_000, axis=1) == passing.n_jets_NOSYS)
    assert ak.all(reco.jet_pt_NOSYS[:, 0] >= reco.jet_pt_NOSYS[:, 1])
    assert ak.min(np.maximum(np.maximum(reco.jet_pt_NOSYS, reco.jet_pt_JES__1up), reco.jet_pt_JER__1up)) >= 30_000
    assert ak.all(reco.pass_NOSYS | reco.pass_JES__1up | reco.pass_JES__1down | reco.pass_JER__1up)
    assert len(set(truth.eventNumber.tolist())) < len(truth) == 42_000
    assert ak.any(reco.runNumber[1:] < reco.runNumber[:-1])
    assert ak.sum(sums.totalEventsWeighted) == pytest.approx(ak.sum(truth.weight_mc))


def test_the_files_hold_the_events_of_the_simulation_in_memory(paths):
    truth = {"tree": "truth", "match": ["runNumber", "eventNumber"], "weight": "weight_mc"}
    read = read_events(
        paths["tchannel"], tree="reco", branches=BRANCHES, unit="MeV", cut="pass_NOSYS", weight="weight_mc", truth=truth
    )
    drawn = simulate("tchannel", 42_000, seed=5)
    assert read.passed.mean() == pytest.approx(drawn.passed.mean(), abs=0.012)
    for ours, theirs in zip(
        (read.reco - read.true[read.passed]).T, (drawn.reco - drawn.true[drawn.passed]).T, strict=True
    ):
        assert stats.ks_2samp(ours, theirs).pvalue > 1e-3


def test_each_variation_in_the_files_is_that_of_its_nuisance_parameter(paths):
    reader = SampleReader(
        paths["tchannel"],
        tree="reco",
        branches={key: value.replace("NOSYS", "%SYS%") for key, value in BRANCHES.items()},
        unit="MeV",
        cut="pass_%SYS%",
        regions={"two": "n_jets_%SYS% == 2"},
        weight="weight_mc * weight_pileup * weight_btag_%SYS%",
        truth={"tree": "truth", "match": ["runNumber", "eventNumber"], "weight": "weight_mc"},
        nominal="NOSYS",
    )
    assert reader.known_variations() == set(VARIATIONS)
    settings = {name: nuisances._asdict() for name, nuisances in VARIATIONS.items()}
    seed = np.random.default_rng(1).spawn(3)[2]  # What write_ntuples gives to the signal
    for name, drawn in simulate_variations("tchannel", 42_000, seed=seed, variations=settings).items():
        read = reader.read_varied(name)
        assert np.array_equal(read.regions["two"].passed, drawn.n_jets == 2)
        assert np.allclose(read.reco_weights, (drawn.weights * drawn.scale_factors)[drawn.passed], rtol=1e-6)
        assert np.quantile(abs(read.reco - drawn.reco), 0.99) < 1e-4


def test_the_data_have_no_weights_and_the_documented_size(paths):
    with uproot.open(paths["data"]) as file:
        assert not [name for name in file["reco"].keys() if "weight" in name or "__1" in name]  # noqa: SIM118 (a tree is no dict)
        n_passing = np.sum(file["reco"]["pass_NOSYS"].array(library="np"))
    assert n_passing == pytest.approx(LUMINOSITY * SELECTED_CROSS_SECTION, rel=0.025)
