"""A polarisation vector, four angles, and antitops with their own decay."""

import numpy as np
import pytest
import uproot
from numpy.testing import assert_allclose, assert_array_equal

from zfit_sphharm import read_events, write_samples
from zfit_sphharm.simulator.ntuples import write_ntuples
from zfit_sphharm.simulator.regions import draw_data, simulate

#: A longitudinal W with a left-handed b carries the top's spin, so the density is 1 + P · (the W's direction).
LONGITUDINAL = {"f1": 0.0, "f0_plus": 0.0}


def assert_polarised(angles, expected):
    phi, cos = angles.T[:2]
    moments = 3 * np.c_[np.sqrt(1 - cos**2) * np.cos(phi), np.sqrt(1 - cos**2) * np.sin(phi), cos]
    assert_allclose(moments.mean(axis=0), expected, atol=4 * np.sqrt(3 / len(angles)))


def test_the_particles_in_the_files_have_the_polarisation(tmp_path):
    sizes = {"n_signal_mc": 10_000, "n_background_mc": 10, "n_data": 10}
    paths = write_samples(tmp_path, polarization=(0.6, -0.4, 0.2), **sizes, **LONGITUDINAL)
    assert_polarised(read_events(paths["signal_mc"], n_angles=4).true, (0.6, -0.4, 0.2))


@pytest.mark.parametrize(
    ("given", "expected"), [({"polarization": -0.5}, (0, 0, -0.5)), ({"polarization_y": 0.4}, (0, 0.4, 0.9))]
)
def test_the_fourth_angle_changes_no_event(given, expected):
    three, four = (simulate("tchannel", 10_000, seed=1, n_angles=n, **given, **LONGITUDINAL) for n in (3, 4))
    assert_array_equal(four.true[:, 1:], three.true)
    assert_array_equal(four.reco[:, 1:], three.reco)
    assert_polarised(four.true, expected)
    assert np.cos(four.reco[:, 0] - four.true[four.passed, 0]).mean() > 0.7
    assert draw_data(seed=1, luminosity=50, n_angles=4, **given).reco.shape[1] == 4


def test_antitops_in_memory():
    sample = simulate("tchannel", 20_000, seed=1, n_angles=4, antitop={"polarization_x": 0.4}, **LONGITUDINAL)
    assert_polarised(sample.true[sample.charges > 0], (0, 0, 0.9))
    assert_polarised(sample.true[sample.charges < 0], (0.4, 0, 0.9))


def test_antitops_in_the_files(tmp_path):
    antitop = {"polarization": (0, 0.8, 0), **LONGITUDINAL}
    paths = write_ntuples(tmp_path, luminosity=300, antitop=antitop)
    branches = {f"true_{name}": f"MC_{name}" for name in ("lep", "nu", "b", "spec")}
    events = read_events(
        paths["tchannel"], tree="truth", branches=branches, cut="MC_lep_charge < 0", weight=False, n_angles=4
    )
    assert_polarised(events.true[events.passed], antitop["polarization"])
    with uproot.open(paths["tchannel"]) as file:
        reco, truth = (file[name].arrays() for name in ("reco", "truth"))
    assert_array_equal(reco.lep_charge, truth.MC_lep_charge[reco.eventNumber])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"polarization": (0.8, 0, 0.8)}, "length of at most 1"),
        ({"antitop": {"polarization_x": 0.8}}, "length of at most 1"),
        ({"polarization": (0.1, 0.2)}, "one number or three"),
        ({"polarization": 0.5, "polarization_x": 0.1}, "whole or by its components"),
        ({"n_angles": 2}, "n_angles must be 3, or 4"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        simulate("tchannel", 10, seed=1, **options)
