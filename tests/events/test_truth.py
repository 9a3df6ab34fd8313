"""A truth tree of its own, scale factors, and normalisation."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from zfit_sphharm import ReliabilityWarning, read_events
from zfit_sphharm.events import Events, OptionError, check_events

TRUTH = {"tree": "truth", "match": ["run", "event"], "weight": "w"}
OPTIONS = {"weight": "w * sf", "truth": TRUTH}
REGIONS = {"soft": "lep_pt < 40", "hard": "lep_pt >= 40"}
SUMS = {"tree": "sums", "branch": "total"}


def rows(columns, selection):
    return {name: values[selection] for name, values in columns.items()}


@pytest.fixture(scope="module")
def trees(sample):
    """Only both keys identify an event, no float tells the event numbers apart, and `reco` runs backwards."""
    number = np.arange(sample.n_events)
    shared = {"run": (number % 2).astype(np.int32), "event": np.uint64(2**63) + (number // 2).astype(np.uint64)}
    shared["w"] = np.resize([1.5, 0.0, 2.0, -0.5, 1.0], sample.n_events)
    reco = sample.data | rows(shared, sample.passed) | {"sf": np.linspace(0.8, 1.2, sample.n_passed)}
    return {
        "reco": rows(reco, slice(None, None, -1)),
        "truth": sample.truth | shared,
        "sums": {"total": np.array([300.0, 700.0])},
    }


def full_weights(trees):
    return (trees["reco"]["w"] * trees["reco"]["sf"])[::-1]


def test_join_with_scale_factors(write_trees, sample, trees):
    events = read_events(write_trees(**trees), tree="reco", regions=REGIONS, step_size=90, **OPTIONS)
    assert_array_equal(events.passed, sample.passed)
    assert_allclose(events.true, sample.true, atol=1e-10)
    assert_allclose(events.reco, sample.reco, atol=1e-10)
    assert_allclose(events.weights, trees["truth"]["w"])
    assert_allclose(events.reco_weights, full_weights(trees))
    assert events.unmatched is None
    soft = sample.data["lep_pt"] < 40
    assert_allclose(events.regions["soft"].reco, sample.reco[soft], atol=1e-10)
    assert_allclose(events.regions["soft"].reco_weights, full_weights(trees)[soft])


def test_a_scale_factor_can_stand_on_a_zero_weight(write_trees, sample, trees):
    events = read_events(write_trees(**trees), tree="reco", weight="w + 0.25", truth=TRUTH)
    assert_allclose(events.reco_weights, trees["truth"]["w"][sample.passed] + 0.25)


def test_files_are_joined_one_by_one(write_trees, sample, trees):
    """The second file has the same keys for other events, and the third job selected nothing."""
    backwards = trees | {"truth": rows(trees["truth"], slice(None, None, -1))}
    paths = [write_trees("a.root", **trees), write_trees("b.root", **backwards)]
    paths.append(write_trees("c.root", **trees | {"reco": rows(trees["reco"], slice(0))}))
    with pytest.warns(ReliabilityWarning, match="read twice"):
        events = read_events(paths, tree="reco", regions=REGIONS, **OPTIONS)
    assert_array_equal(events.passed, np.r_[sample.passed, sample.passed[::-1], np.zeros(400, bool)])
    assert_allclose(events.reco, np.r_[sample.reco, sample.reco[::-1]], atol=1e-10)
    assert_allclose(events.true, np.r_[sample.true, sample.true[::-1], sample.true], atol=1e-10)


@pytest.mark.parametrize("name", ["reco", "truth"])
def test_duplicate_keys(write_trees, trees, name):
    n = len(trees[name]["run"])
    path = write_trees(**trees | {name: rows(trees[name], np.r_[:n, 5, 3])})
    with pytest.raises(OptionError, match=f":{name}: .* duplicate keys in 2 of {n + 2} events, first in row {n}"):
        read_events(path, tree="reco", **OPTIONS)


def test_events_without_truth_are_reported_and_kept(write_trees, sample, trees):
    lost = np.arange(sample.n_passed) % 10 == 0
    kept = np.delete(np.arange(400), np.flatnonzero(sample.passed)[lost])
    weights, slices = full_weights(trees), []
    message = (
        f"{lost.sum()} of {sample.n_passed} passing events, with {100 * weights[lost].sum() / weights.sum():.3g} %"
    )
    for name, cross_section in (("a.root", 2), ("b.root", 3)):
        path = write_trees(name, **trees | {"truth": rows(trees["truth"], kept)})
        scale = {"cross_section": cross_section, "luminosity": 1000, "sum_of_weights": SUMS}
        with pytest.warns(ReliabilityWarning, match=message):
            slices.append(read_events(path, regions=REGIONS, **scale, **OPTIONS))
    assert_allclose(slices[0].reco, sample.reco[~lost], atol=1e-10)
    assert_allclose(slices[0].unmatched.reco, sample.reco[lost][::-1], atol=1e-10)

    with pytest.warns(ReliabilityWarning, match="read twice"):
        events, soft = Events.concatenate(slices), sample.data["lep_pt"] < 40
    assert events.regions["soft"].true is events.true
    assert_allclose(events.weights, np.outer([2, 3], trees["truth"]["w"][kept]).ravel())
    assert_allclose(events.regions["soft"].reco_weights, np.outer([2, 3], weights[soft & ~lost]).ravel())
    for unmatched in (events.regions["soft"].unmatched, events.unmatched.regions["soft"]):
        assert unmatched.true is None
        assert_allclose(unmatched.reco_weights, np.outer([2, 3], weights[soft & lost][::-1]).ravel())


def test_no_match_at_all(write_trees, trees):
    path = write_trees(**trees | {"truth": trees["truth"] | {"run": trees["truth"]["run"] + 7}})
    with pytest.raises(OptionError, match="a match for none"):
        read_events(path, tree="reco", **OPTIONS)


def test_one_weight_serves_both_trees(write_trees, sample, trees):
    path = write_trees(**trees)
    with pytest.warns(ReliabilityWarning, match="the weight is w, without sf"):
        from_truth = read_events(path, tree="reco", truth=TRUTH)
    for events in (read_events(path, tree="reco", weight="w", truth=TRUTH | {"weight": None}), from_truth):
        assert_allclose(events.weights, trees["truth"]["w"])
        assert_allclose(events.reco_weights, trees["truth"]["w"][sample.passed])
    with pytest.warns(ReliabilityWarning, match="not the scale factors alone"):
        read_events(path, tree="reco", weight="sf", truth=TRUTH)


def test_trees_in_the_same_order(write_trees, sample):
    reco = {name: values for name, values in sample.flat().items() if name not in sample.truth}
    with pytest.warns(ReliabilityWarning, match="same order"):
        events = read_events(write_trees(reco=reco, truth=sample.truth), truth={"tree": "truth"})
    assert_allclose(events.true[events.passed], sample.true[sample.passed], atol=1e-10)


def test_exchanged_lepton_and_neutrino(write_trees, sample):
    columns, charge = sample.flat(), np.resize([1, 1, -1], 400)
    for key in ("pt", "eta", "phi", "mass"):
        pair = np.array([columns[f"true_lep_{key}"], columns[f"true_nu_{key}"]])
        columns[f"first_{key}"], columns[f"second_{key}"] = np.where(charge > 0, pair, pair[::-1])
    path = write_trees(t=columns | {"q": charge})
    with pytest.warns(ReliabilityWarning, match=f"look exchanged in {np.sum(charge[sample.passed] < 0)} of"):
        read_events(path, branches={"true_lep": "first", "true_nu": "second"})
    events = read_events(path, branches={"true_lep": "q > 0 ? first : second", "true_nu": "q > 0 ? second : first"})
    assert_allclose(events.true, sample.true, atol=1e-10)


@pytest.mark.parametrize(
    ("source", "total"),
    [(250, 250), ("stored / 2", 20), (SUMS, 2000), ({"histogram": "Book_*_NOSYS", "bin": 2}, 160), (None, 640)],
)
@pytest.mark.parametrize("cross_section", [6, "xsec * 2"])
def test_normalisation(write_trees, sample, trees, source, total, cross_section):
    constants = {"xsec": np.full(sample.n_passed, 3.0), "stored": np.full(sample.n_passed, 40.0)}
    contents = trees | {"reco": trees["reco"] | constants, "Book_1_NOSYS": (np.array([9.0, 80, 7]), np.arange(4.0))}
    paths = [write_trees(name, **contents) for name in ("a.root", "b.root")]
    scale = {"cross_section": cross_section, "luminosity": 10, "sum_of_weights": source}
    with pytest.warns(ReliabilityWarning, match="read twice"):
        events = read_events(paths, tree="reco", **scale, **OPTIONS)
    assert_allclose(events.weights, np.tile(trees["truth"]["w"], 2) * 60 / total)
    assert_allclose(events.reco_weights, np.tile(full_weights(trees), 2) * 60 / total)


def test_jobs_without_events_count_in_the_sum_of_weights(write_trees, sample, trees):
    paths = [
        write_trees("a.root", reco=sample.data, sums=trees["sums"]),
        write_trees("b.root", reco={"unused": np.zeros(0)}, sums=trees["sums"]),
        write_trees("c.root", sums=trees["sums"]),
    ]
    with pytest.warns(ReliabilityWarning, match=r"c\.root: there is no tree of events"):
        events = read_events(paths, tree="reco", cross_section=6, luminosity=1000, sum_of_weights=SUMS)
    assert_allclose(events.reco_weights, np.full(sample.n_passed, 2.0))


def test_slices_that_carry_their_cross_sections(write_trees, sample):
    ones, slices = np.ones(50), {2: rows(sample.data, slice(50)), 6: rows(sample.data, slice(50, 100))}
    paths = [write_trees(f"{x}.root", t=t | {"xsec": x * ones, "total": 4 * ones}) for x, t in slices.items()]
    events = read_events(paths, cross_section="xsec", luminosity=2, sum_of_weights="total")
    assert_allclose(events.reco_weights, np.r_[ones, 3 * ones])
    assert_allclose(read_events(paths, weight="xsec / 2").reco_weights, np.r_[ones, 3 * ones])
    with pytest.warns(ReliabilityWarning, match="cross-sections from 2 to 6"):
        read_events(paths)
    with pytest.warns(ReliabilityWarning, match="cross-sections from 2 to 6"):
        read_events(paths, cross_section=2, luminosity=2, sum_of_weights=8)
    with pytest.raises(OptionError, match="read each slice on its own"):
        read_events(paths, cross_section="xsec", luminosity=2, sum_of_weights=8)
    with pytest.raises(OptionError, match="must be positive"):
        read_events(paths, cross_section="xsec", luminosity=2, sum_of_weights="total - 4")


SCALE = {"cross_section": 1, "luminosity": 1}


@pytest.mark.parametrize(
    ("change", "option", "message"),
    [
        ({"tree": "rec"}, ("tree",), "must be one of reco"),
        ({"tree": None}, ("tree",), "several trees"),
        ({"cut": "lep_ptt > 3"}, ("cut",), "no branch 'lep_ptt'; the nearest names are lep_pt"),
        ({"cut": "lep_pt >"}, ("cut",), "must be an expression"),
        ({"cut": "lep_pt[0] > 3"}, ("cut",), "must be a list"),
        ({"cut": True}, ("cut",), "in a string"),
        ({"regions": {"a": "met > 0", "b": "nope"}}, ("regions", "b"), "no branch 'nope'"),
        ({"regions": ["met > 0"]}, ("regions",), "a mapping"),
        ({"weight": "w * fs"}, ("weight",), "no branch 'fs'"),
        ({"branches": {"bjet": "jet[0]"}}, ("branches", "bjet"), "no branch 'jet_pt'"),
        ({"branches": {"bjet": "2 * bjet"}}, ("branches", "bjet"), "must be a prefix"),
        ({"branches": {"bjet_pt": "pt / 1000"}}, ("branches", "bjet_pt"), "no branch 'pt'"),
        ({"branches": {"true_b": "MC_b"}}, ("branches", "true_b"), ":truth: there is no branch 'MC_b_pt'"),
        ({"branches": {"lep_m": "0"}}, ("branches", "lep_m"), "lep_mass"),
        ({"truth": "truth"}, ("truth",), "or a mapping"),
        ({"truth": TRUTH | {"tree": "parton"}}, ("truth", "tree"), "must be one of"),
        ({"truth": TRUTH | {"match": ["run", "sf"]}}, ("truth", "match"), "no branch 'sf'"),
        ({"truth": TRUTH | {"match": "w"}}, ("truth", "match"), "whole numbers"),
        ({"truth": TRUTH | {"match": []}}, ("truth", "match"), "must name the branches to match"),
        ({"truth": TRUTH | {"tree": None}}, ("truth", "match"), "must name the tree"),
        ({"truth": TRUTH | {"weight": None}}, ("truth", "weight"), "the event weight needs 'sf'"),
        ({"truth": {"keys": ["run"]}}, ("truth", "keys"), "one of tree, match, weight"),
        ({"luminosity": 1}, ("cross_section",), "must be given with luminosity"),
        ({"cross_section": 1}, ("luminosity",), "must be given with cross_section"),
        (SCALE | {"cross_section": -1}, ("cross_section",), "a positive number"),
        (SCALE | {"cross_section": "xs"}, ("cross_section",), "no branch 'xs'"),
        (SCALE | {"truth": False}, ("sum_of_weights",), "only a truth tree"),
        (SCALE | {"sum_of_weights": {"tree": "sums"}}, ("sum_of_weights",), "tree and branch"),
        (SCALE | {"sum_of_weights": SUMS | {"tree": "Runs"}}, ("sum_of_weights", "tree"), "got 'Runs'"),
        (SCALE | {"sum_of_weights": SUMS | {"branch": "t"}}, ("sum_of_weights", "branch"), "no branch 't'"),
        (SCALE | {"sum_of_weights": {"histogram": "g", "bin": 1}}, ("sum_of_weights", "histogram"), "are h"),
        (SCALE | {"sum_of_weights": {"histogram": "h", "bin": 0}}, ("sum_of_weights", "bin"), "counted from 1"),
        (SCALE | {"sum_of_weights": {"histogram": "h", "bin": 3}}, ("sum_of_weights", "bin"), "from 1 to 2"),
        ({"m_w": 80385}, ("m_w",), "in GeV"),
        ({"m_top": 70}, ("m_top",), "above m_w"),
    ],
)
def test_checking_raises_what_reading_does(write_trees, trees, change, option, message):
    path, errors = write_trees(**trees, h=(np.ones(2), np.arange(3.0))), []
    for function in (check_events, read_events):
        with pytest.raises(OptionError, match=message) as caught:
            function(path, **{"tree": "reco"} | OPTIONS | change)
        errors.append(pickle.loads(pickle.dumps(caught.value)))
    assert errors[0].option == errors[1].option == option
    assert str(errors[0]) == str(errors[1])
    assert "\n" not in str(errors[0])


def test_checking_reads_no_event(write_trees, trees):
    path = write_trees(**trees | {"reco": trees["reco"] | {"met": trees["reco"]["met"] * np.nan}})
    check_events(path, tree="reco", progress=True, **OPTIONS)
    with pytest.raises(ValueError, match="met must be finite"):
        read_events(path, tree="reco", **OPTIONS)
