import gc
import os
import weakref

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from zfit_sphharm import Events, ReliabilityWarning, read_events
from zfit_sphharm.events import OptionError, SampleReader, check_events
from zfit_sphharm.events.trees import RootTree

OPTIONS = {
    "tree": "reco",
    "nominal": "NOSYS",
    "cut": "pass_%SYS%",
    "regions": {"soft": "met_%SYS% < 50", "hard": "met_%SYS% >= 50"},
    "branches": {"bjet_pt": "bjet_pt_%SYS%", "met": "met_%SYS%"},
    "weight": "mc * sf_%SYS%",
}
TRUTH = {"tree": "truth", "match": ["event"], "weight": "mc"}


@pytest.fixture
def trees(sample):
    n, rows = sample.n_passed, np.flatnonzero(sample.passed)
    mc = np.linspace(1, 2, sample.n_events)
    reco = sample.without("bjet_pt") | {"event": rows, "mc": mc[rows], "sf_NOSYS": np.full(n, 0.9)}
    reco |= {"met_NOSYS": reco.pop("met"), "bjet_pt_NOSYS": sample.data["bjet_pt"], "pass_NOSYS": rows % 5 > 0}
    reco |= {"bjet_pt_JES": 1.1 * sample.data["bjet_pt"], "pass_JES": rows % 7 > 0, "sf_TAG": np.linspace(0.5, 1, n)}
    truth = sample.truth | {"event": np.arange(sample.n_events), "mc": mc}
    return {"reco": {name: values[::-1].copy() for name, values in reco.items()}, "truth": truth}


@pytest.fixture
def path(write_trees, trees):
    return write_trees(**trees)


@pytest.fixture
def branches_read(monkeypatch):
    names, array = [], RootTree._array

    def spy(self, key, start, stop):
        names.extend([key] if stop else [])
        return array(self, key, start, stop)

    monkeypatch.setattr(RootTree, "_array", spy)
    return names


def assert_same(first, second):
    for name in ("reco", "reco_weights", "weights"):
        assert_allclose(getattr(first, name), getattr(second, name))
    assert_array_equal(first.passed, second.passed)
    assert_array_equal(first.keys, second.keys)
    for name, region in second.regions.items():
        assert_same(first.regions[name], region)


@pytest.mark.parametrize(
    ("variation", "jets", "tag"), [(None, "NOSYS", "NOSYS"), ("JES", "JES", "NOSYS"), ("TAG", "NOSYS", "TAG")]
)
def test_each_branch_falls_back_on_its_own(path, variation, jets, tag):
    options = OPTIONS | {"truth": TRUTH, "cross_section": 2.0, "luminosity": 10.0}
    spelt_out = {
        "nominal": None,
        "cut": f"pass_{jets}",
        "regions": {"soft": "met_NOSYS < 50", "hard": "met_NOSYS >= 50"},
        "branches": {"bjet_pt": f"bjet_pt_{jets}", "met": "met_NOSYS"},
        "weight": f"mc * sf_{tag}",
    }
    expected = read_events(path, **options | spelt_out)
    assert_same(read_events(path, **options, variation=variation), expected)
    assert_same(SampleReader(path, step_size=30, **options).read_varied(variation), expected)


def test_a_written_nominal_is_not_varied(path, trees):
    events = read_events(path, **OPTIONS | {"weight": "sf_%SYS%/sf_NOSYS"}, variation="TAG")
    assert_allclose(events.reco_weights, (trees["reco"]["sf_TAG"] / 0.9)[trees["reco"]["pass_NOSYS"]])


@pytest.mark.parametrize(("nominal", "variation"), [("_nom", "_up"), ("", "_up")])
def test_the_coordinates_of_a_prefix_fall_back_one_by_one(write_trees, sample, nominal, variation):
    jet = {f"j{nominal}_{key}": sample.data[f"bjet_{key}"] for key in ("pt", "eta", "phi", "mass")}
    met = {f"MET_pt{nominal}": sample.data["met"], f"MET_phi{nominal}": sample.data["met_phi"]}
    varied = {"j_up_pt": 2 * sample.data["bjet_pt"], "MET_phi_up": -sample.data["met_phi"]}
    path = write_trees(events=sample.without("bjet", "met") | jet | met | varied)
    plain = write_trees(
        "plain.root", events=sample.data | {"bjet_pt": varied["j_up_pt"], "met_phi": varied["MET_phi_up"]}
    )
    options = {"branches": {"bjet": "j%SYS%", "met": "MET_pt%SYS%"}, "nominal": nominal}
    assert_allclose(read_events(path, **options).reco, sample.reco)
    assert_allclose(read_events(path, **options, variation=variation).reco, read_events(plain).reco)


def test_trees_files_and_sums_of_weights_are_varied_too(write_trees, sample):
    half = {name: values[:50] for name, values in sample.data.items()}
    sums = {"sum_NOSYS": (np.array([4.0]), np.array([0.0, 1])), "sum_pdf": (np.array([8.0]), np.array([0.0, 1]))}
    folder = write_trees("mc_NOSYS.root", t_NOSYS=sample.data, t_up=half, **sums).parent
    write_trees("mc_other.root", t_NOSYS={name: values[:20] for name, values in half.items()}, **sums)
    options = {
        "nominal": "NOSYS",
        "cross_section": 1,
        "luminosity": 1,
        "sum_of_weights": {"histogram": "sum_%SYS%", "bin": 1},
    }
    files = f"{folder}/mc_%SYS%.root:t_%SYS%"
    reader = SampleReader(files, **options)
    for variation, n, weight in (("up", 50, 1 / 4), ("other", 20, 1 / 4), ("pdf", sample.n_passed, 1 / 8)):
        for events in (reader.read_varied(variation), read_events(files, **options, variation=variation)):
            assert_allclose(events.reco, sample.reco[:n])
            assert_allclose(events.weights, weight)
    assert reader.known_variations() == {"up", "other", "pdf"}
    assert len(reader.read_varied(tree="t_up").reco) == 50
    assert len(reader.read_varied(files=folder / "mc_other.root").reco) == 20


def test_each_variation_with_lost_files_is_reported(write_trees, sample):
    for number, name in enumerate(("NOSYS_1", "NOSYS_2", "up_1", "down_1")):
        folder = write_trees(f"{name}.root", t={key: values[number::4] for key, values in sample.data.items()}).parent
    reader = SampleReader(folder / "%SYS%_*.root", nominal="NOSYS")
    for variation in ("up", "down"):
        with pytest.warns(ReliabilityWarning, match=f"{variation}_.*there are 1 files, and 2 nominal ones"):
            reader.read_varied(variation)
    reader = SampleReader([folder / "%SYS%_1.root", folder / "%SYS%_2.root"], nominal="NOSYS")
    with pytest.warns(ReliabilityWarning, match=r"NOSYS_2\.root: the nominal is read"):
        assert reader.read_varied("up").files == (f"{folder}/up_1.root:t", f"{folder}/NOSYS_2.root:t")


@pytest.mark.parametrize("function", [read_events, check_events])
def test_wrong_names(path, write_trees, trees, function):
    with pytest.raises(OptionError, match=r"nominal must say what %SYS% stands for.*branches\['bjet_pt'\]"):
        function(path, **OPTIONS | {"nominal": None})
    with pytest.raises(OptionError, match="since files is 'mc_%SYS%"):
        function("mc_%SYS%.root")
    with pytest.raises(OptionError, match="nominal must be given with variation"):
        function(path, variation="JES")
    with pytest.raises(OptionError, match="got 'JESS'; the nearest names are JES"):
        function(path, **OPTIONS, variation="JESS")
    del trees["reco"]["bjet_pt_JES"]
    with pytest.raises(OptionError, match=r"old\.root:reco: bjet_pt_JES must be in all files"):
        function([path, write_trees("old.root", **trees)], **OPTIONS, variation="JES")


def test_a_variation_reads_only_what_it_changes(path, branches_read):
    reader = SampleReader(path, **OPTIONS, truth=TRUTH, cross_section=3.0, luminosity=2.0)
    assert [reader.check_varied(name) for name in ("JES", "TAG", "MUON")] == [True, True, False]
    assert reader.known_variations() == {"JES", "TAG"}
    assert not branches_read
    nominal = reader.read()
    branches_read.clear()
    assert reader.read() is reader.read_varied("MUON") is reader.read_varied(cut="pass_NOSYS") is nominal

    tagged = reader.read_varied("TAG")
    assert branches_read == ["sf_TAG"]
    assert tagged.reco is nominal.reco
    assert tagged.regions["soft"].reco is nominal.regions["soft"].reco
    shifted = reader.read_varied("JES")
    assert not [name for name in branches_read if name.startswith("true_")]
    for events in (tagged, shifted, shifted.regions["hard"]):
        assert events.true is nominal.true
        assert events.weights is nominal.weights
    gone = weakref.ref(shifted.reco)
    del shifted, events
    gc.collect()
    assert gone() is None


def test_replaced_options(path):
    reader = SampleReader(path, **OPTIONS, truth=TRUTH, cross_section=3.0, luminosity=2.0)
    nominal = reader.read()
    assert_allclose(reader.read_varied(cross_section=6.0).reco_weights, 2 * nominal.reco_weights)
    assert_allclose(reader.read_varied(weight="mc").reco_weights, nominal.reco_weights / 0.9)
    assert reader.read_varied(cut="mc < 0").regions["soft"].reco.shape == (0, 3)
    with pytest.raises(OptionError, match="there is no branch 'sf_TAGG'"):
        reader.check_varied(weight="sf_TAGG")
    with pytest.raises(OptionError, match=r"must replace only.*got unit"):
        reader.read_varied(unit="MeV")


def test_a_weight_is_checked_in_the_events_that_only_the_variation_passes(write_trees, trees):
    trees["reco"]["sf_NOSYS"][~trees["reco"]["pass_NOSYS"]] = -999
    reader = SampleReader(write_trees(**trees), **OPTIONS)
    with pytest.raises(OptionError, match="must be filled"):
        reader.read_varied("JES")


def test_keys_follow_their_events_and_warnings_are_given_once(write_trees, trees, sample):
    trees["truth"] = {name: values[40:] for name, values in trees["truth"].items()}
    reader = SampleReader(write_trees(**trees), **OPTIONS, truth=TRUTH, cross_section=1.0, luminosity=1.0)
    with pytest.warns(ReliabilityWarning, match="no entry in the truth tree"):
        nominal = reader.read()
    varied = reader.read_varied("JES")
    assert len(varied.unmatched.keys) != len(nominal.unmatched.keys)
    angles = dict(zip(np.flatnonzero(sample.passed), sample.reco, strict=True))
    for events in (nominal, nominal.regions["hard"], nominal.unmatched, nominal.regions["soft"].unmatched):
        assert events.keys.dtype == np.int64
        assert_allclose(events.reco, [angles[key] for (key,) in events.keys])
    assert_array_equal(varied.keys[:, 0], 40 + np.flatnonzero(varied.passed))


def test_keys_are_unique_over_files_and_slices(write_trees, sample):
    def job(name, start, first_number):
        columns = {key: values[start : start + 30] for key, values in sample.data.items()}
        return write_trees(name, events=columns | {"n": first_number + np.arange(30), "zero": np.zeros(30, int)})

    first, second, again = job("a.root", 0, 0), job("b.root", 30, 30), job("c.root", 60, 0)
    assert read_events(first).keys is None
    assert_array_equal(read_events([first, second], identity=["n"]).keys, np.arange(60)[:, None])
    joined = Events.concatenate([read_events(path, identity="n") for path in (first, again)])
    for events in (joined, read_events([first, again], identity=["n"], weight="1")):
        assert_array_equal(events.keys, np.transpose(np.divmod(np.arange(60), 30)))
    with pytest.raises(OptionError, match="duplicate keys in 29 of 30"):
        read_events(first, identity=["zero"])
    with pytest.raises(OptionError, match="identity: there is no branch 'run'"):
        read_events(first, identity=["run", "n"])
    assert SampleReader(first, possible_identities=[["run"], ["met"], ["zero", "n"]]).read().keys.shape == (30, 2)
    assert SampleReader(first, possible_identities=[["zero"]]).read().keys is None


def test_the_usual_event_numbers_are_found(write_trees, sample):
    numbers = dict.fromkeys(("run", "luminosityBlock", "event"), np.arange(sample.n_passed, dtype=np.uint32))
    path = write_trees(events=sample.data | numbers)
    assert SampleReader(path, possible_identities=[]).read().keys.shape == (sample.n_passed, 3)
    assert SampleReader(path).read().keys is None


def test_a_reader_holds_no_descriptor_and_notices_a_new_file(path, write_trees, trees):
    reader = SampleReader(path, **OPTIONS)
    with path.open() as probe:
        lowest_free = probe.fileno()
    reader.read()
    with path.open() as probe:
        assert probe.fileno() <= lowest_free
    os.utime(path, (0, 0))
    with pytest.raises(OSError, match="has changed"):
        reader.read_varied("JES")
