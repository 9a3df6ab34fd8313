import math

import awkward as ak
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from zfit_sphharm._checks import (
    ANGLE_COUNTS,
    ANGLE_NAMES,
    FOUR_ANGLES,
    as_angles,
    as_flags,
    as_weights,
    count_events,
    require,
)
from zfit_sphharm._plausible import doubt_angles, doubt_order, doubt_pairs

ANGLES = np.random.default_rng(1).uniform(-1, 1, (50, 3)) * [1, 1, np.pi]
ANGLES.flags.writeable = False
SHUFFLED = {"phi_star": ANGLES[:, 2], "run": np.arange(50), "cos_theta": ANGLES[:, 0], "cos_theta_star": ANGLES[:, 1]}


def with_column(index, values):
    angles = ANGLES.copy()
    angles[:, index] = values
    return angles


@pytest.mark.parametrize(
    "values",
    [
        pytest.param(ANGLES, id="array"),
        pytest.param(ANGLES.tolist(), id="list"),
        pytest.param(np.ma.array(ANGLES), id="masked"),
        pytest.param(SHUFFLED, id="mapping"),
        pytest.param(dict(zip("abc", ANGLES.T, strict=True)), id="mapping-by-position"),
        pytest.param(np.rec.fromarrays(list(SHUFFLED.values()), names=list(SHUFFLED)), id="structured"),
        pytest.param(pd.DataFrame(SHUFFLED).assign(sample="data"), id="pandas"),
        pytest.param(pd.DataFrame(ANGLES), id="pandas-by-position"),
        pytest.param(ak.Array(SHUFFLED), id="awkward-records"),
        pytest.param(ak.Array(ANGLES.tolist()), id="awkward-lists"),
    ],
)
def test_containers_give_the_same_array(values):
    angles = as_angles(values)
    assert type(angles) is np.ndarray
    assert_array_equal(angles, ANGLES, strict=True)
    assert not np.shares_memory(angles, ANGLES)


@pytest.mark.parametrize(
    "event",
    [
        ANGLES[0],
        tuple(ANGLES[0]),
        {name: values[0] for name, values in SHUFFLED.items()},
        pd.DataFrame(SHUFFLED).iloc[0],
        ak.Array(SHUFFLED)[0],
    ],
    ids=lambda event: type(event).__name__,
)
def test_single_event(event):
    assert_array_equal(as_angles(event), ANGLES[:1])


def test_zfit_data_brings_its_names_and_weights():
    import zfit

    weights = np.linspace(-1, 3, 50)
    data = zfit.Data(ANGLES[:, ::-1], obs=ANGLE_NAMES[::-1], weights=weights)
    assert_array_equal(as_angles(data), ANGLES)
    assert_array_equal(as_weights(None, 50, source=data), weights)
    with pytest.raises(ValueError, match="must be given once"):
        as_weights(weights, 50, source=data)

    plain = zfit.Data(ANGLES, obs=("a", "b", "c"))
    assert_array_equal(as_angles(plain), ANGLES)
    assert_array_equal(as_weights(None, 50, source=plain), np.ones(50))
    assert_array_equal(as_weights(weights, 50, source=plain), weights)


def test_fewer_angles():
    assert_array_equal(as_angles(SHUFFLED, n_angles=(2,)), ANGLES[:, 1:])
    assert_array_equal(as_angles(ANGLES[:, 0], n_angles=(1, 2, 3)), ANGLES[:, :1])
    assert_array_equal(as_angles({"run": np.arange(50), "cos_theta": ANGLES[:, 0]}, n_angles=(1,)), ANGLES[:, :1])


@given(st.floats(-4 * math.pi, 4 * math.pi))
def test_phi_is_wrapped_to_the_same_direction(phi):
    wrapped = as_angles([0.0, phi])[0, 1]
    assert abs(wrapped) <= math.pi
    rounded = math.pi < abs(phi) < math.pi + 4e-6
    assert abs(np.exp(1j * wrapped) - np.exp(1j * phi)) < (4e-6 if rounded else 1e-14)


def test_phi_from_zero_to_two_pi_loses_no_event_and_leaves_the_input():
    shifted = with_column(2, ANGLES[:, 2] % (2 * np.pi))
    before = shifted.copy()
    assert_allclose(as_angles(shifted), ANGLES, rtol=0, atol=1e-15)
    assert_array_equal(shifted, before)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rounding_beyond_a_limit_is_clipped(dtype):
    above = 1 + 2 * np.finfo(dtype).eps
    values = np.array([[above, np.float32(np.pi)], [-above, -np.float32(np.pi)]], dtype)
    assert_array_equal(as_angles(values), [[1, np.pi], [-1, -np.pi]])


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (with_column(1, np.linspace(0.1, 3, 50)), r"cos_theta_star must be in \[-1, 1\].* 0.1 to 3;.*theta given"),
        (with_column(0, np.linspace(1, 170, 50)), r"cos_theta must be .* 1 to 170;.*degrees"),
        (with_column(2, np.linspace(-170, 170, 50)), r"phi_star must be in radians.* -170 to 170;.*degrees"),
        (with_column(0, 1.001), "more than rounding"),
        (ANGLES[:, [0, 2, 1]], "cos_theta_star must be .*exchanged"),
        (ANGLES.T, r"got shape \(3, 50\).*transposed"),
        ([[0.1, 0.2], [0.3, 0.4], [-2.0, 3.0]], "transposed"),
        (ANGLES[:, 0], r"got shape \(50,\)"),
        (np.empty((0, 3)), "at least one event"),
        ([], "at least one event"),
        ({"cos_theta_star": [], "phi_star": []}, "at least one event"),
        ([[0.1, 0.2], [0.3]], "rows of equal length"),
        (ak.Array([[0.1, 0.2], [0.3]]), "rows of equal length"),
        (ANGLES * 1j, "real numbers"),
        ("data.root", "real numbers"),
        (None, "real numbers"),
        ({"cos_theta_star": [0.1, 0.2], "phi_star": [0.1]}, "equal length"),
        ({"cos_theta": [0.1], "cos_theta_star": [0.1]}, "must have the columns"),
        ({"phi_star": [0.1], "cosine": [0.1]}, "must have the columns"),
        (ak.Array({"cos_theta_star": [0.1, None], "phi_star": [0.1, 0.2]}), "first in row 1"),
    ],
)
def test_bad_angles_name_the_cause(values, message):
    with pytest.raises(ValueError, match=f"^reco.*{message}"):
        as_angles(values, "reco")


@pytest.mark.parametrize("filler", [np.nan, np.inf, -999])
@pytest.mark.parametrize("column", range(3))
def test_unfilled_values_count_only_in_selected_rows(filler, column):
    angles, rows = ANGLES.copy(), np.ones(50, bool)
    angles[[3, 20, 30], column] = filler
    rows[:10] = False
    with pytest.raises(ValueError, match=f"{ANGLE_NAMES[column]} must be .* 2 of 40 events, first in row 20"):
        as_angles(angles, rows=rows)
    rows[[20, 30]] = False
    assert_array_equal(as_angles(angles, rows=rows), ANGLES[rows])


def test_selection_of_another_length():
    with pytest.raises(ValueError, match="each of the 50 events"):
        as_angles(ANGLES, rows=np.ones(49, bool))


@pytest.mark.parametrize("container", [list, np.float32, pd.Series, ak.Array])
def test_weights_may_be_negative(container):
    assert_array_equal(as_weights(container([2, -1, 0]), 3), np.array([2.0, -1.0, 0.0]), strict=True)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, -1, 0], "positive sum, got 0"),
        ([1, np.nan, np.inf], "2 of 3 events, first in row 1"),
        ([1, 1], "each of the 3 events"),
        (np.ones((3, 2)), "one number per event"),
    ],
)
def test_bad_weights(weights, message):
    with pytest.raises(ValueError, match=message):
        as_weights(weights, 3)


@pytest.mark.parametrize("dtype", [bool, np.uint8, int, np.float32])
def test_flags_of_any_type(dtype):
    assert_array_equal(as_flags(np.array([1, 0, 1], dtype), 3), np.array([True, False, True]), strict=True)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([1, 2, 0], "such as 2 in 1 of 3 events, first in row 1"),
        ([1, np.nan, 0], "such as nan"),
        ([0, 0, 0], "no passing event"),
        ([1, 0], "each of the 3 events"),
    ],
)
def test_bad_flags(flags, message):
    with pytest.raises(ValueError, match=message):
        as_flags(flags, 3)


def test_require():
    assert require("math", "all") is math
    with pytest.raises(ImportError, match=r'pip install "\.\[mcmc\]".*pip install absent_package`'):
        require("absent_package.part", "mcmc")


FOUR = np.random.default_rng(2).uniform(-1, 1, (1000, 4)) * [np.pi, 1, 1, np.pi]
FOUR_BY_NAME = dict(zip(FOUR_ANGLES, FOUR.T, strict=True))


def test_phi_is_an_azimuth():
    assert count_events(FOUR) == 1000
    assert_allclose(as_angles(FOUR + np.array([2 * np.pi, 0, 0, 0]), n_angles=(4,)), FOUR, atol=1e-14)
    with pytest.raises(ValueError, match="phi must be in radians"):
        as_angles(FOUR * [180 / np.pi, 1, 1, 1], n_angles=(4,))
    with pytest.raises(ValueError, match="the order is phi, cos_theta, cos_theta_star, phi_star"):
        as_angles(np.roll(FOUR, -1, axis=1), n_angles=(4,))


@pytest.mark.parametrize(
    ("names", "allowed", "expected"),
    [
        (FOUR_ANGLES, ANGLE_COUNTS, 4),
        (("weight", *FOUR_ANGLES), ANGLE_COUNTS, 4),
        (FOUR_ANGLES, (2, 3), 3),
        ((*ANGLE_NAMES, "phi"), ANGLE_COUNTS, 3),
        ((*FOUR_ANGLES, "eta"), ANGLE_COUNTS, 3),
        (("eta", *ANGLE_NAMES, "phi"), (4,), 4),
    ],
)
def test_when_a_column_phi_is_the_fourth_angle(names, allowed, expected):
    table = {name: FOUR_BY_NAME.get(name, np.ones(1000)) for name in names}
    assert_allclose(as_angles(table, n_angles=allowed), FOUR[:, -expected:])


def test_four_numbers_are_cosines_where_that_is_allowed():
    assert as_angles([0.1, 0.2, 0.3, 0.4], n_angles=ANGLE_COUNTS).shape == (4, 1)
    assert as_angles([0.1, 0.2, 0.3, 0.4], n_angles=(3, 4)).shape == (1, 4)


def test_doubts_about_four_columns():
    assert not doubt_order(["Phi", "CosTheta", "x", "PhiStar"], "") + doubt_order(["CosThetaStar", "Phi"], "")
    assert "as phi, cos_theta" in doubt_order(["CosTheta", "CosThetaStar", "PhiStar", "Phi"], "")[0]
    assert not doubt_angles(FOUR, FOUR_ANGLES)
    assert doubt_angles(np.c_[abs(FOUR[:, 0]), FOUR[:, 1:]], FOUR_ANGLES)[0].startswith("phi fills only [0, pi]")


@pytest.mark.parametrize(
    ("reco", "cause"),
    [
        (FOUR * [-1, 1, 1, 1], "phi has the opposite sign or another origin"),
        (FOUR + np.array([np.pi, 0, 0, 0]), "phi has the opposite sign or another origin"),
        (FOUR + np.array([np.pi / 2, 0, 0, 0]), "phi has the opposite sign or another origin"),
        (FOUR[:, [3, 1, 2, 0]], "phi and phi_star look exchanged"),
        (FOUR * [1, 1, 1, -1], "phi_star has the opposite sign"),
    ],
)
def test_doubts_about_the_two_azimuths(reco, cause):
    noise = np.random.default_rng(3).normal(0, [0.8, 0.1, 0.1, 0.5], FOUR.shape)
    assert not doubt_pairs(FOUR, FOUR + noise) + doubt_pairs(FOUR, FOUR[:, 1:])
    assert cause in doubt_pairs(FOUR, reco + noise)[0]
