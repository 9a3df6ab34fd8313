"""Input that can be read, but would give a wrong number. The suite turns any other warning into an error."""

import os
import shutil

import awkward as ak
import numpy as np
import pytest
import uproot
from numpy.testing import assert_allclose

from zfit_sphharm import Events, ReliabilityWarning, read_events
from zfit_sphharm.simulator.flat import simulate_signal

SIGNAL = simulate_signal(4000, seed=3)
DATA = {
    name: values[SIGNAL["passed"]] for name, values in SIGNAL.items() if name.startswith(("lep", "bj", "sp", "met"))
}
N = len(DATA["met"])
ONES = np.ones(N)
ANGLES = ("cos_theta", "cos_theta_star", "phi_star")


def rows(columns, selection):
    return {name: values[selection] for name, values in columns.items()}


def without(columns, *names):
    return {name: values for name, values in columns.items() if name not in names}


def scaled(columns, factor, *names):
    return columns | {name: factor * columns[name] for name in names}


def warns(message):
    return pytest.warns(ReliabilityWarning, match=message)


def test_one_tree_under_two_names_is_refused(write_trees, tmp_path):
    path = write_trees(t=DATA)
    (tmp_path / "link.root").symlink_to(path)
    (tmp_path / "folder").symlink_to(tmp_path)
    for other in (tmp_path / "link.root", tmp_path / "folder" / path.name, f"{path}:t;1", tmp_path / "sam*.root"):
        with pytest.raises(ValueError, match="each tree must be given once"):
            read_events([path, other])


@pytest.mark.parametrize("columns", [DATA, SIGNAL])
@pytest.mark.parametrize("duplicate", [shutil.copy, os.link])
def test_a_copy(write_trees, tmp_path, columns, duplicate):
    paths = [write_trees("a.root", t=columns), tmp_path / "b.root"]
    duplicate(*paths)
    n = len(columns["met"])
    message = rf"b\.root:t: events are read twice.* {n} of {2 * n} .* in \S*a\.root"
    with warns(message):
        read_events(paths)
    with warns(message):
        Events.concatenate(map(read_events, paths))


def test_a_few_events_twice_in_one_tree(write_trees):
    with warns(f"read twice.* 2 of {N + 2} .* in this tree"):
        read_events(write_trees(t=rows(DATA, np.r_[:N, 7, 9])))


def test_rounded_angles_may_be_equal_by_chance(write_trees):
    angles = np.random.default_rng(0).uniform(-1, 1, (2, 20_000)) * [[1], [np.pi]]
    rounded = dict(zip(ANGLES[1:], angles.round(3), strict=True))
    assert len(np.unique(read_events(write_trees(t=rounded)).reco, axis=0)) < 20_000
    with warns("read twice"):
        read_events(write_trees(t=rows(rounded, np.r_[:20_000, :1000])))


def test_two_processings_of_the_same_data(write_trees):
    first = DATA | {"runNumber": np.full(N, 7), "eventNumber": np.arange(N)}
    paths = [write_trees("a.root", t=first), write_trees("b.root", t=rows(scaled(first, 1.01, "met"), slice(5, 15)))]
    with warns(rf"b\.root:t: 10 of {N + 10} passing events have the \(runNumber, eventNumber\).* \(7, 5\)"):
        assert read_events(paths).keys is None
    assert len(read_events(paths, weight="1").reco) == N + 10  # Simulated jobs may use the same numbers.


def test_an_earlier_cycle_that_is_no_backup(tmp_path):
    with uproot.recreate(tmp_path / "cycles.root") as file:
        for part in (rows(DATA, slice(100)), rows(DATA, slice(100, 130))):
            file.mktree("t", {name: values.dtype for name, values in part.items()}).extend(part)
    with warns("although t;1 has more entries"):
        assert len(read_events(tmp_path / "cycles.root").reco) == 30
    assert len(read_events(tmp_path / "cycles.root:t;2").reco) == 30


@pytest.mark.parametrize("factor", [1000, 0.001])
@pytest.mark.parametrize("name", ["lep", "bjet", "met", "true_lep", "true_nu", "true_b"])
@pytest.mark.parametrize("share", [1, 0.3])
def test_one_object_in_another_unit(write_trees, name, factor, share):
    factors = np.where(np.arange(4000) < share * 4000, factor, 1)
    columns = scaled(SIGNAL, factors, *(["met"] if name == "met" else [f"{name}_pt", f"{name}_mass"]))
    with pytest.raises(ValueError, match=r"must be in (the|one) unit.*MeV"):
        read_events(write_trees(t=columns))


def test_units_that_do_not_change_the_angles(write_trees):
    right = read_events(write_trees(t=SIGNAL))
    truth = [name for name in SIGNAL if name.startswith("true_") and name.endswith(("_pt", "_mass"))]
    columns = {name: values.astype(float) for name, values in SIGNAL.items()}
    events = read_events(write_trees(t=scaled(columns, 1000, "specjet_pt", "specjet_mass", *truth)))
    assert_allclose(events.reco, right.reco, atol=1e-8)
    assert_allclose(events.true, right.true, atol=1e-8)


@pytest.mark.parametrize(
    ("branches", "message"),
    [
        ({"true_b_mass": 4800}, "b must have all coordinates in one unit"),
        ({"specjet_mass": 8000}, "spectator must have all coordinates in one unit"),
        ({"true_lep_mass": "lep_charge > 0 ? 0.511 : 105.7"}, "lepton must have all coordinates in one unit"),
        ({"specjet_E": "specjet_pt * cosh(specjet_eta) / 1000"}, "energy well below its momentum"),
        ({"bjet_pt": "bjet_mass + 0", "bjet_mass": "bjet_pt + 0"}, "two coordinates are exchanged"),
    ],
)
def test_coordinates_of_one_object_in_two_units(write_trees, branches, message):
    with pytest.raises(ValueError, match=message):
        read_events(write_trees(t=SIGNAL), branches=branches)


def test_a_mass_in_gev_beside_momenta_in_mev(write_trees):
    with warns("bjet_mass of the b jet looks like GeV"):
        read_events(write_trees(t=scaled(DATA, 1000, "lep_pt", "bjet_pt", "specjet_pt", "met")), unit="MeV")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lep_eta": DATA["lep_phi"], "lep_phi": DATA["lep_eta"]}, "lep_phi does not go once round"),
        ({"specjet_eta": DATA["specjet_phi"], "specjet_phi": DATA["specjet_eta"]}, "specjet_phi does not go once"),
        ({"met_phi": DATA["met_phi"] / np.pi}, "met_phi does not go once round"),
        ({"bjet_eta": 2 * np.arctan(np.exp(-DATA["bjet_eta"]))}, "is it the polar angle"),
        ({f"specjet_{key}": DATA[f"bjet_{key}"] for key in ("pt", "eta", "phi", "mass")}, "are the same object"),
    ],
)
def test_another_quantity_in_a_coordinate(write_trees, change, message):
    with warns(message):
        read_events(write_trees(t=DATA | change))


def test_a_cut_or_another_convention_explains_a_range(write_trees):
    path = write_trees(t=DATA | {"met_phi": DATA["met_phi"] % (2 * np.pi)})
    assert len(read_events(path, cut="lep_phi > 0 && bjet_eta > 0").reco) > 200


@pytest.fixture
def stored(write_trees):
    events = read_events(write_trees("vectors.root", t=SIGNAL))
    true = {f"true_{name}": column for name, column in zip(ANGLES, events.true[events.passed].T, strict=True)}
    return write_trees(t=true | dict(zip(ANGLES, events.reco.T, strict=True)))


@pytest.mark.parametrize(
    ("branches", "message"),
    [
        ({"cos_theta": "cos_theta_star", "cos_theta_star": "cos_theta"}, "cos_theta_star look exchanged"),
        ({"cos_theta": "-cos_theta"}, "cos_theta has the opposite sign"),
        ({"phi_star": "-phi_star"}, "phi_star has the opposite sign"),
        ({"cos_theta_star": "-cos_theta_star", "phi_star": "phi_star + pi"}, "neutrino look exchanged"),
        ({"cos_theta": "cos_theta_star"}, "equal in all events"),
        ({"phi_star": "acos(cos(phi_star))"}, r"fills only \[0, pi\]"),
        ({"phi_star": "atan(tan(phi_star))"}, "arctan2"),
        ({"phi_star": "phi_star / pi"}, "in units of pi"),
        ({"cos_theta": "abs(cos_theta)"}, "never negative"),
        ({"cos_theta": "0 * cos_theta"}, "in all events; was it filled"),
    ],
)
def test_stored_angles_that_no_sample_has(stored, branches, message):
    read_events(stored, cut="cos_theta > 0")
    with warns(message):
        read_events(stored, branches=branches)


def test_a_truth_tree_in_another_order(write_trees):
    truth = {name: values[SIGNAL["passed"]][::-1] for name, values in SIGNAL.items() if name.startswith("true_")}
    with warns("same order"), warns("they are unrelated"):
        read_events(write_trees(reco=DATA, truth=truth), truth={"tree": "truth"})


@pytest.mark.parametrize(
    ("extra", "branches", "message"),
    [
        (("mu_pt", "mu_eta"), {"lep_pt": "mu_pt"}, "lep_eta is lep_eta, although mu_eta is beside mu_pt"),
        (("bjet_pt_up", "bjet_mass_up"), {"bjet_pt": "bjet_pt_up"}, "although bjet_mass_up is beside"),
        (("Puppi_pt", "Puppi_phi"), {"met_phi": "Puppi_phi"}, "met is met, although Puppi_pt is beside"),
        (("Puppi_pt", "Puppi_phi"), {"met": "Puppi_pt"}, "met_phi could be met_phi or Puppi_phi"),
    ],
)
def test_a_neighbour_with_a_rival(write_trees, extra, branches, message):
    path = write_trees(t=DATA | {name: DATA["lep_phi" if "phi" in name else "lep_pt"] for name in extra})
    with warns(message):
        read_events(path, branches=branches)


def test_coordinates_of_two_jets(write_trees):
    keys = ("pt", "eta", "phi", "mass")
    jets = {f"jet_{k}": ak.from_regular(np.stack([DATA[f"bjet_{k}"], DATA[f"specjet_{k}"]], axis=1)) for k in keys}
    path = write_trees(t=DATA | jets | {"jet_pt_up": jets["jet_pt"]})
    read_events(path, branches={"bjet": "jet[0]", "bjet_pt": "jet_pt_up[0]"})
    with warns(r"bjet_eta is jet_eta\[0\], with another index than jet_pt_up\[1\]"):
        read_events(path, branches={"bjet": "jet[0]", "bjet_pt": "jet_pt_up[1]"})


@pytest.mark.parametrize(
    ("extra", "options", "message"),
    [
        (["w"], {}, "all weights are 1.* there is w;"),
        (["ScaleFactor_MUON"], {}, "all weights are 1.*ScaleFactor_MUON"),
        (["weight", "weight_pileup", "sum_of_weights"], {}, "the weight is weight, without weight_pileup;"),
        (["genWeight", "puWeight"], {"weight": "puWeight"}, "without genWeight; it must be the whole product"),
        (["pass_NOSYS"], {}, "all events count as passing.*pass_NOSYS"),
        (["good_ejet"], {"branches": {"passed": "good_ejets"}, "cut": "met > 0"}, "to use 'good_ejet', map it"),
    ],
)
def test_branches_that_are_left_out(write_trees, extra, options, message):
    path = write_trees(t=DATA | dict.fromkeys(extra, ONES))
    with warns(message):
        read_events(path, **options)
    read_events(path, weight=extra[0], cut="true")
