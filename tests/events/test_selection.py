"""Cuts, regions, and objects picked from lists."""

from collections import Counter

import awkward as ak
import numpy as np
import pytest
import uproot
from numpy.testing import assert_allclose, assert_array_equal

from zfit_sphharm import ReliabilityWarning, read_events
from zfit_sphharm.events import Events

INDEXED = {"bjet": "Jet[b_index]", "specjet": "Jet[1 - b_index]"}
REGIONS = {"soft": "lep_pt < 35", "hard": "lep_pt > 50", "empty": "lep_pt < 0"}


@pytest.fixture(scope="module")
def jagged(sample):
    """Passing events have the two jets in either order, and the others have none and the index -1."""
    b_index = np.arange(sample.n_passed) % 2
    columns = {name: values for name, values in sample.flat().items() if "jet_" not in name and name != "passed"}
    for key in ("pt", "eta", "phi", "mass"):
        pairs = np.stack([sample.data[f"bjet_{key}"], sample.data[f"specjet_{key}"]], axis=1)
        columns[f"Jet_{key}"] = ak.unflatten(
            np.where(b_index[:, None], pairs[:, ::-1], pairs).ravel(), 2 * sample.passed
        )
    columns["Jet_tag"] = ak.unflatten(np.eye(2)[b_index].ravel(), 2 * sample.passed)
    columns["b_index"] = np.full(sample.n_events, -1)
    columns["b_index"][sample.passed] = b_index
    return columns | {"nJet": 2 * sample.passed.astype(np.uint32)}


@pytest.mark.parametrize(
    "branches",
    [
        INDEXED,
        {"bjet": "Jet[argmax(Jet_tag)]", "specjet": "Jet[Jet_tag < 0.5][0]"},
        {"bjet": "b_index == 0 ? Jet[0] : Jet[-1]", "specjet": "Jet[argsort(Jet_tag)[0]]"},
    ],
)
def test_objects_from_lists(write_trees, sample, jagged, branches):
    events = read_events(write_trees(t=jagged), cut="nJet >= 2 && Jet_pt[1] > 0", branches=branches, step_size=150)
    assert_array_equal(events.passed, sample.passed)
    assert_allclose(events.reco, sample.reco, atol=1e-10)
    assert_allclose(events.true, sample.true, atol=1e-10)


def test_a_stored_minus_one_is_not_the_last_jet(write_trees, sample, jagged):
    rows = np.flatnonzero(sample.passed)[[30, -1]]
    index = jagged["b_index"].copy()
    index[rows] = -1
    message = rf"Jet_pt\[b_index\] .* out of range in 2 of {sample.n_passed} events, first in row {rows[0]}"
    with pytest.raises(ValueError, match=message) as caught:
        read_events(write_trees(t=jagged | {"b_index": index}), cut="nJet == 2", branches=INDEXED, step_size=50)
    assert caught.value.option == ("branches", "bjet")


def test_a_cut_needs_a_guard_which_the_flag_can_be(write_trees, sample, jagged):
    options = {"cut": "Jet_pt[b_index] > 60", "branches": INDEXED}
    with pytest.raises(ValueError, match=f"cut: .* out of range in {(~sample.passed).sum()} of 400 events"):
        read_events(write_trees(t=jagged), **options)
    events = read_events(write_trees(t=jagged | {"passed": sample.passed}), **options)
    assert_array_equal(events.passed, sample.flat()["bjet_pt"] > 60)
    assert len(events.true) == 400


def test_a_weight_in_the_cut_is_refused(write_trees, sample):
    with pytest.raises(ValueError, match=r"cut: .* must be true/false"):
        read_events(write_trees(t=sample.data), cut="0.5 * (lep_pt > 40)")


def test_failing_events_need_a_weight_only_beside_the_truth(write_trees, sample, jagged):
    path, options = write_trees(t=jagged), {"cut": "nJet == 2", "branches": INDEXED, "weight": "Jet_pt[b_index]"}
    assert_allclose(read_events(path, truth=False, **options).reco_weights, sample.data["bjet_pt"])
    with pytest.raises(ValueError, match=r"weight: .* out of range"):
        read_events(path, **options)
    events = read_events(path, truth={"weight": "true_b_pt"}, **options)
    assert_allclose(events.reco_weights, sample.data["bjet_pt"])
    assert_allclose(events.weights, sample.truth["true_b_pt"])


def test_a_product_does_not_hide_a_placeholder(write_trees, sample):
    factor = np.where(np.arange(sample.n_passed) == 7, -999, 1.0)
    with pytest.raises(ValueError, match=r"must be filled.* in 1 of .* first in row 7"):
        read_events(write_trees(t=sample.data | {"sf": factor}), weight="lep_pt * sf")


def test_regions(write_trees, sample):
    events = read_events(write_trees(t=sample.flat()), regions=REGIONS, weight="true_b_pt", step_size=150)
    pt = sample.data["lep_pt"]
    assert events.outside_regions == np.sum((pt >= 35) & (pt <= 50)) > 0
    for name, inside in {"soft": pt < 35, "hard": pt > 50, "empty": pt < 0}.items():
        region = events.regions[name]
        assert region.true is events.true
        assert region.weights is events.weights
        assert_array_equal(np.flatnonzero(region.passed), np.flatnonzero(sample.passed)[inside])
        assert_allclose(region.reco, sample.reco[inside], atol=1e-10, strict=True)
        assert_allclose(region.reco_weights, sample.truth["true_b_pt"][region.passed])


def test_regions_must_not_overlap(write_trees, sample):
    rows = np.flatnonzero(sample.flat()["lep_pt"] > 60)
    message = f"both 'hard' and 'harder' in {len(rows)} of {sample.n_passed} events, first in row {rows[0]}"
    with pytest.raises(ValueError, match=message):
        read_events(write_trees(t=sample.flat()), regions=REGIONS | {"harder": "lep_pt > 60"}, step_size=100)


def test_each_needed_branch_is_read_once_in_a_chunk(write_trees, jagged, monkeypatch):
    path, reads, array = write_trees(t=jagged), Counter(), uproot.TBranch.array

    def counted(branch, **options):
        reads[branch.name] += 1
        assert options["entry_stop"] - options["entry_start"] == 200
        return array(branch, **options)

    monkeypatch.setattr(uproot.TBranch, "array", counted)
    read_events(path, cut="nJet > 1 && Jet_pt[0] > 0", branches=INDEXED, regions=REGIONS, truth=False, step_size=200)
    assert reads == {name: 2 for name in jagged if not name.startswith(("true_", "Jet_tag"))}


def test_concatenate_refuses_slices_that_differ(write_trees, sample):
    first, second = (write_trees(name, t=sample.flat()) for name in ("a.root", "b.root"))
    events = read_events(first)
    for other, message in (
        (read_events(f"{first.parent}/./a.root:t"), "each tree must be given once"),
        (read_events(second, regions=REGIONS), "the same regions"),
        (read_events(second, truth=False), "the same true angles"),
        (second, "one or more Events"),
    ):
        with pytest.raises(ValueError, match=message):
            Events.concatenate([events, other])


def test_a_flag_that_only_some_files_have_is_noticed(write_trees, sample):
    flag, other = np.ones(sample.n_passed, bool), sample.data | {"met": 1.1 * sample.data["met"]}
    paths = [write_trees("a.root", t=sample.data | {"ok": flag}), write_trees("b.root", t=other)]
    with pytest.warns(ReliabilityWarning, match=r"b\.root:t: there is no pass flag"):
        read_events(paths, branches={"passed": "ok"})
    with pytest.raises(ValueError, match="no branch 'ok'"):
        read_events(paths, branches={"passed": "ok == 1"})
