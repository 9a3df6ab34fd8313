"""Slices of a sample that have no events, or none that pass."""

import numpy as np
import pytest
import uproot

import zfit_sphharm as sph
from zfit_sphharm.simulator.trees import write_trees


def add_slice(sample, path, emptied=(), dropped=(), **options):
    """Give a sample a second slice: a copy of its file with some trees emptied or dropped."""
    with uproot.open(sample["files"]) as file:
        names = set(file.keys(cycle=False)) - set(dropped)
        trees = {name: file[name].arrays(filter_name="/^(?!njet$)/", how=dict) for name in names}
    for name in names & set(emptied):
        trees[name] = {key: values[:0] for key, values in trees[name].items()}
    cross_section = {"cross_section": sample.pop("cross_section")}
    second = {"files": write_trees(path, **trees), **cross_section, **options}
    sample["slices"] = [{"files": sample.pop("files"), **cross_section}, second]


@pytest.fixture(scope="module")
def whole(template):
    return sph.Analysis(template).read()


@pytest.mark.parametrize("name", ["tchannel", "ttbar"])
@pytest.mark.parametrize(
    ("change", "copies_of_truth"),
    [
        ({"cut": "eventNumber < 0"}, 2),
        ({"emptied": ["reco"]}, 2),
        ({"dropped": ["reco"]}, 2),
        ({"emptied": ["reco", "truth", "sumWeights"]}, 1),
    ],
)
def test_a_slice_without_passing_events_adds_only_its_truth(config, whole, tmp_path, name, change, copies_of_truth):
    add_slice(config["samples"][name], tmp_path / "slice.root", **change)
    with pytest.warns(sph.ReliabilityWarning) as caught:
        events = sph.Analysis(config).read()[name]
    assert any("no event of this slice passes" in str(warning.message) for warning in caught)
    for region, expected in whole[name].regions.items():
        np.testing.assert_array_equal(events.regions[region].reco, expected.reco)
        np.testing.assert_array_equal(events.regions[region].reco_weights, expected.reco_weights)
    if name == "tchannel":
        assert len(events.true) == copies_of_truth * len(whole[name].true)
        assert events.weights.sum() == pytest.approx(copies_of_truth * whole[name].weights.sum())


def test_some_slice_must_have_passing_events(config, tmp_path):
    add_slice(config["samples"]["ttbar"], tmp_path / "slice.root", emptied=["reco"])
    config["samples"]["ttbar"]["cut"] = "eventNumber < 0"
    with pytest.raises(ValueError, match=r"samples\.ttbar.*and 1 more: the selection .* got no passing event"):
        sph.Analysis(config).read()
