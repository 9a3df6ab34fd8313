"""Tables, spaces and true angles whose names or content say that they are not what they are taken for."""

import numpy as np
import pandas as pd
import pytest
import zfit
from numpy.testing import assert_allclose

import zfit_sphharm as sph
from zfit_sphharm._checks import ANGLE_NAMES, as_angles, as_weights
from zfit_sphharm.detector.generator import find_generator
from zfit_sphharm.harmonics.basis import harmonic_basis
from zfit_sphharm.simulator.partons import draw_angles, rate_weights

ANGLES = draw_angles(20_000, rate_weights({}), np.random.default_rng(1))
WEIGHTS = 1 + 0.5 * ANGLES[:, 1]


def warns(message):
    return pytest.warns(sph.ReliabilityWarning, match=message)


@pytest.mark.parametrize("n_angles", [2, 3])
def test_a_dataframe_of_zfit_keeps_its_weights(n_angles):
    table = sph.angular_data(ANGLES[:, -n_angles:], weights=WEIGHTS).to_pandas()
    for frame in (table, table.rename(columns=dict(zip(ANGLE_NAMES, "abc", strict=True)))):
        data = sph.angular_data(frame)
        assert_allclose(data.value(), ANGLES[:, -n_angles:])
        assert_allclose(data.weights, WEIGHTS)
        assert_allclose(as_weights(None, len(frame), source=frame), WEIGHTS)
    assert_allclose(sph.angular_data(table, weights=2 * WEIGHTS).weights, 2 * WEIGHTS)


@pytest.mark.parametrize("name", ["weight", "sig_sw", "w"])
@pytest.mark.parametrize("kind", [dict, pd.DataFrame, lambda columns: pd.DataFrame(columns).to_records(index=False)])
def test_a_column_of_weights_is_neither_an_angle_nor_ignored(name, kind):
    table = kind({"c": ANGLES[:, 1], "p": ANGLES[:, 2], name: WEIGHTS})
    with warns(f"there is the column '{name}'") as caught:
        assert not sph.angular_data(table).has_weights
    assert [each.filename for each in caught] == [__file__]
    assert_allclose(sph.angular_data(table, weights=table[name]).value(), ANGLES[:, 1:])


@pytest.mark.parametrize("names", [("cos_theta_star", "cos_theta", "phi_star"), ("CosThetaStar", "x", "phi")])
def test_axes_whose_names_contradict_their_order(names):
    space = zfit.Space(names[0], -1, 1) * zfit.Space(names[1], -1, 1) * zfit.Space(names[2], -np.pi, np.pi)
    with warns(f"taken by position.*named {', '.join(names)}"):
        sph.PolarizedTopDecayPDF(obs=space, f1=0.3, polarization=0.9)
    with warns("taken by position"):
        sph.angular_data(ANGLES, space)


def test_columns_whose_names_contradict_their_order():
    as_angles(pd.DataFrame(ANGLES, columns=["CosTheta", "CosThetaStar", "PhiStar"]))
    with warns("named true_cos_theta_star, true_cos_theta"):
        as_angles(pd.DataFrame(ANGLES, columns=["true_cos_theta_star", "true_cos_theta", "true_phi_star"]))


def test_a_half_filled_range_is_odd_only_in_the_full_space():
    folded = np.column_stack([ANGLES[:, 1], abs(ANGLES[:, 2])])
    sph.angular_data(folded, zfit.Space("c", -1, 1) * zfit.Space("p", 0, np.pi))
    with warns(r"phi_star fills only \[0, pi\]"):
        sph.angular_data(folded)


def generator_of(angles):
    return find_generator(angles, np.ones(len(angles)), harmonic_basis(3, 2, 1), None)


def test_true_cosines_in_the_other_order():
    with warns("first two columns look exchanged"):
        generator_of(ANGLES[:, [1, 0, 2]])


def test_a_lepton_that_is_the_neutrino_in_some_events():
    exchanged = ANGLES.copy()
    exchanged[::3, 1] *= -1
    exchanged[::3, 2] -= np.pi * np.sign(exchanged[::3, 2])
    with warns("lepton and neutrino look exchanged"):
        generator_of(exchanged)


@pytest.mark.parametrize("parameters", [{}, {"f1_plus": 0.35, "f0_plus": 0.35}, {"f1_plus": 0.5, "polarization": 0.0}])
def test_anomalous_couplings_are_no_fault(parameters):
    generator = generator_of(draw_angles(20_000, rate_weights(parameters), np.random.default_rng(2)))
    assert generator.series.integrate() == pytest.approx(1)
