import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import sph_harm_y

from zfit_sphharm.harmonics.basis import make_basis
from zfit_sphharm.harmonics.coefficients import complex_harmonic, from_mapping, sort_covariance, to_mapping
from zfit_sphharm.harmonics.series import Series

FAMILIES = [("legendre", 3), ("spherical", 3), ("m", 2, 3), ("tensor", 1, 2), ("pair", 1, 2)]


def complex_function(family, label, angles):
    def y(l, m, cos, phi=0):
        return sph_harm_y(l, m, np.arccos(cos), phi)

    if family == "legendre":
        return np.sqrt(2 * np.pi) * y(*label, 0, angles[:, 0])
    last = y(*label[-2:], *angles.T[-2:])
    if family in ("m", "tensor"):
        return np.sqrt(2 * np.pi) * y(label[0], label[2] * (family == "m"), angles[:, 0]) * last
    return y(*label[:2], *angles.T[:2]) * last if family == "pair" else last


def test_condon_shortley_phase():
    basis = make_basis("spherical", 1)
    values = dict(zip(basis.labels, basis.values(np.zeros((1, 2)))[:, 0], strict=True))
    y_1_1 = sum(factor * values[label] for label, factor in complex_harmonic(basis, (1, 1)).items())
    assert y_1_1 == pytest.approx(-0.3454941494713355, abs=1e-15)


@pytest.mark.parametrize("family", FAMILIES, ids=str)
def test_complex_coefficients_describe_the_same_function(family):
    basis, rng = make_basis(*family), np.random.default_rng(1)
    series, angles = Series(basis, rng.normal(size=basis.size)), rng.uniform(-1, 1, (20, len(basis.axes))) * basis.upper
    coeffs = to_mapping(series, "complex")
    total = sum(value * complex_function(basis.family, label, angles) for label, value in coeffs.items())
    assert_allclose(total, series(angles), atol=1e-13)


@given(st.sampled_from(FAMILIES), st.sampled_from(["real", "complex"]), st.integers(0, 2**32))
def test_round_trip(family, harmonics, seed):
    basis = make_basis(*family)
    series = Series(basis, np.random.default_rng(seed).normal(size=basis.size))
    coeffs = to_mapping(series, harmonics)
    assert list(coeffs) == sorted(coeffs)
    back = from_mapping(coeffs, harmonics, len(basis.axes), basis.family)
    assert back.basis == basis
    assert_allclose(back.coeffs, series.coeffs, atol=1e-14)


@pytest.mark.parametrize("half", [{(2, 1): 0.3 - 0.2j}, {(2, -1): -0.3 - 0.2j}])
def test_the_mirror_coefficient_may_be_left_out(half):
    assert_allclose(from_mapping(half).coeffs, from_mapping({(2, 1): 0.3 - 0.2j, (2, -1): -0.3 - 0.2j}).coeffs)


def test_numpy_keys_and_values():
    assert to_mapping(from_mapping({np.int64(1): np.float32(0.5)})) == {(0,): 0.0, (1,): 0.5}


def test_a_covariance_follows_the_keys():
    basis = make_basis("spherical", 2)
    series = Series(basis, np.arange(9.0))
    in_order = list(to_mapping(series).values())
    assert_allclose(sort_covariance(basis, np.outer(series.coeffs, series.coeffs)), np.outer(in_order, in_order))


@pytest.mark.parametrize(
    ("coeffs", "harmonics", "error", "message"),
    [
        ({(1, 2): 0.1}, None, ValueError, r"\|m\| ≤ l, got \(1, 2\)"),
        ({(1, 2, 2): 0.1}, None, ValueError, r"\|m\| ≤ min\(k, l\)"),
        ({(-1, 0): 0.1}, None, ValueError, "must not be negative"),
        ({(10**6, 0): 0.1}, None, ValueError, "between 0 and 120"),
        ({(1.0, 0): 0.1}, None, ValueError, "integer entries"),
        ({(1, 0): 0.1, (1, 1, 0): 0.1}, None, ValueError, r"form \(l, m\)"),
        ({(1, 2, 1, 0): 0.1}, None, ValueError, r"\|n\| ≤ k"),
        ({}, None, ValueError, "At least one"),
        ({(1, 0): np.nan}, None, ValueError, "must be finite"),
        ({(1, 0): "0.1"}, None, TypeError, "must be a number"),
        ([0.1], None, TypeError, "must be a mapping"),
        ({(1, 0): 0.1j}, None, ValueError, "must be real"),
        ({(1, 1): 0.1, (1, -1): 0.1}, "complex", ValueError, "give only m ≥ 0"),
        ({(1, 1): 0.1j}, "real", ValueError, "harmonics='complex'"),
        ({(1, 1): 0.1}, "Real", ValueError, "'real' or 'complex'"),
    ],
)
def test_refusals(coeffs, harmonics, error, message):
    with pytest.raises(error, match=message):
        from_mapping(coeffs, harmonics)
