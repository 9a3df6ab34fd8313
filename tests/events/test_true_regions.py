"""Regions that have only some of the generated events."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from zfit_sphharm import ReliabilityWarning, read_events
from zfit_sphharm.analysis.reading import _record_of, events_of
from zfit_sphharm.analysis.records import from_bytes, to_bytes
from zfit_sphharm.events import Events, OptionError, SampleReader, check_events, read_slice

pytestmark = pytest.mark.filterwarnings("ignore:.*(not among its generated|no entry in the truth)")

REGIONS = {"soft": "q > 0 && lep_pt < 40", "hard": "q > 0 && lep_pt >= 40", "minus": "q < 0"}
GENERATED = {"soft": "true_q > 0", "hard": "true_q > 0"}
TRUTH = {"tree": "truth", "match": ["event"], "weight": "w", "regions": GENERATED}
OPTIONS = {"tree": "reco", "weight": "w * sf", "regions": REGIONS, "truth": TRUTH}
N_LOST = 40


def rows(columns, selection):
    return {name: values[selection] for name, values in columns.items()}


@pytest.fixture(scope="module")
def flat(sample):
    """Every fifth charge is mistaken."""
    number = np.arange(sample.n_events)
    charge = np.where(number % 3, 1, -1)
    extra = {"event": number, "true_q": charge, "q": np.where(number % 5, charge, -charge)}
    return sample.flat() | extra | {"w": 1 + number / 100, "sf": 1 - number / 1000}


@pytest.fixture(scope="module")
def trees(sample, flat):
    """The truth lacks the first events, and `reco` runs backwards."""
    reco = {name: flat[name][sample.passed][::-1] for name in (*sample.data, "event", "q", "w", "sf")}
    truth = {name: flat[name][N_LOST:] for name in (*sample.truth, "event", "true_q", "w")}
    return {"reco": reco, "truth": truth}


def assert_hard_region(events, sample, flat, n_lost=N_LOST, factor=1.0):
    region, generated = events.regions["hard"], (flat["true_q"] > 0) & (flat["event"] >= n_lost)
    selected = sample.passed & (flat["q"] > 0) & (flat["lep_pt"] >= 40)
    assert_allclose(region.true, sample.true[generated], atol=1e-10)
    assert_allclose(region.weights, factor * flat["w"][generated])
    assert_array_equal(region.passed, selected[generated])
    for part, expected in ((region, selected & generated), (region.unmatched, selected & ~generated)):
        order = np.argsort(part.keys[:, -1])
        assert_array_equal(part.keys[order, -1], np.flatnonzero(expected))
        assert_allclose(part.reco[order], sample.reco[expected[sample.passed]], atol=1e-10)
        assert_allclose(part.reco_weights[order], factor * (flat["w"] * flat["sf"])[expected])
    assert region.true is events.regions["soft"].true
    assert region.weights is events.regions["soft"].weights
    assert events.regions["minus"].true is events.true
    assert events.outside_regions == 0


def test_with_a_truth_tree(write_trees, sample, flat, trees):
    n_wrong = np.sum((sample.passed & (flat["q"] > 0) & (flat["true_q"] < 0) & (flat["lep_pt"] >= 40))[N_LOST:])
    with pytest.warns(ReliabilityWarning, match=f" {n_wrong} of .* passing events of the region hard are not among"):
        events = read_events(write_trees(**trees), step_size=70, **OPTIONS)
    assert_hard_region(events, sample, flat)
    assert_hard_region(events_of(from_bytes(to_bytes(_record_of(events)))), sample, flat)


def test_with_the_truth_in_the_same_tree(write_trees, sample, flat):
    options = OPTIONS | {"truth": {"weight": "w", "regions": GENERATED}, "identity": ["event"]}
    assert_hard_region(read_events(write_trees(reco=flat), **options), sample, flat, n_lost=0)


def test_in_files_and_slices(write_trees, sample, flat, trees):
    paths = [
        write_trees(f"{low}.root", **{k: rows(t, (low <= t["event"]) & (t["event"] < high)) for k, t in trees.items()})
        for low, high in ((0, 150), (150, 400), (400, 400))
    ]
    options = OPTIONS | {"cross_section": 3.0, "luminosity": 4.0, "sum_of_weights": 2.0}
    assert_hard_region(read_events(paths, **options), sample, flat, factor=6)
    slices = [read_events(path, **options) for path in paths[:2]]
    assert_hard_region(Events.concatenate(slices), sample, flat, factor=6)
    with pytest.raises(ValueError, match="all slices must have the same regions in their truth"):
        Events.concatenate([slices[0], read_events(paths[1], **OPTIONS | {"truth": TRUTH | {"regions": {}}})])


def test_a_file_without_passing_events_adds_its_generated_ones(write_trees, trees):
    path = write_trees(reco=rows(trees["reco"], slice(0)), truth=trees["truth"])
    with pytest.warns(ReliabilityWarning, match="no event of this slice passes"):
        region = read_slice(path, **OPTIONS).regions["hard"]
    assert_allclose(region.weights, trees["truth"]["w"][trees["truth"]["true_q"] > 0])


def test_variations_share_the_generated_events(write_trees, sample, flat, trees):
    reader = SampleReader(write_trees(**trees), **OPTIONS | {"weight": "2 * w * sf", "cut": "lep_pt < 50"})
    varied, nominal = reader.read_varied(weight="w * sf", cut=None), reader.read()
    assert_hard_region(varied, sample, flat)
    for events in (varied, reader.read_varied(cut="lep_pt < 0")):
        assert events.regions["hard"].true is nominal.regions["soft"].true
        assert events.regions["hard"].weights is nominal.regions["soft"].weights


@pytest.mark.parametrize(
    ("regions", "message", "option"),
    [
        ({"top": "true_q > 0"}, "which are soft, hard, minus; got 'top'", ("top",)),
        ({"soft": "q > 0"}, r":truth: truth\['regions'\]\['soft'\]: there is no branch 'q'", ("soft",)),
        ("true_q > 0", "must be a mapping of names to expressions", ()),
    ],
)
def test_wrong_regions(write_trees, trees, regions, message, option):
    with pytest.raises(OptionError, match=message) as error:
        check_events(write_trees(**trees), **OPTIONS | {"truth": TRUTH | {"regions": regions}})
    assert error.value.option == ("truth", "regions", *option)
