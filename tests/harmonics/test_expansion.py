import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

from zfit_sphharm.harmonics.expansion import expand


def sine(cos):
    return np.sqrt(1 - cos**2)


@given(st.integers(0, 4), st.integers(0, 5), st.integers(0, 5), st.floats(-3, 3), st.integers(-8, 8))
def test_a_product_of_powers_is_exact_in_the_smallest_basis(m, i, j, phase, exponent):
    def term(a, b, phi):
        return 10.0**exponent * a**i * b**j * (sine(a) * sine(b)) ** m * np.cos(m * phi + phase)

    series = expand([1, term], 3)
    assert series.basis.polar_degrees == (i + m, j + m)
    points = np.random.default_rng(1).uniform(-1, 1, (50, 3)) * [1, 1, np.pi]
    assert_allclose(series(points)[1], term(*points.T), atol=1e-12 * 10.0**exponent)


@pytest.mark.parametrize(("l", "m"), [(0, 0), (1, 1), (5, 2), (16, 9)])
def test_a_harmonic_of_scipy_has_one_coefficient(l, m):
    series = expand(lambda cos, phi: [special.sph_harm_y(l, m, np.arccos(cos), phi).real], 2)
    expected = [(0.5**0.5 if m else 1) * (label == (l, m)) for label in series.basis.labels]
    assert_allclose(abs(series.coeffs[0]), expected, atol=1e-12)


def test_one_angle_matches_numpys_legendre_series():
    series = expand(lambda cos: np.array([cos**16, 0 * cos]), 1)
    expected = np.polynomial.legendre.poly2leg([0] * 16 + [1]) / np.sqrt(np.arange(17) + 0.5)
    assert_allclose(series.coeffs, [expected, np.zeros(17)], atol=1e-13)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (lambda cos, phi: abs(cos), "misses it by"),
        (lambda cos, phi: sine(cos), "misses it by"),
        (lambda cos, phi: cos**2 + 1e-7 * abs(cos), "misses it by"),
        (lambda cos, phi: cos > 0.999, "misses it by"),
        (lambda cos, phi: special.eval_legendre(17, cos), "up to order 16"),
        (lambda cos, phi: np.cos(cos) ** 2, "not the polar angles"),
        (lambda cos, phi: np.exp(cos), "never ends"),
        (lambda cos, phi: np.cos(2 * phi), "depends on φ at cos θ = ±1"),
        (lambda cos, phi: sine(cos) * phi, "differs between φ = −π and φ = π"),
        (lambda cos, phi: np.where(cos > 0, np.nan, 1), "must be finite"),
        (lambda cos, phi: sine(cos) * np.exp(1j * phi), "must be real"),
        (lambda cos, phi: cos[:3], r"got shape \(3,\)"),
        (lambda cos, phi: None, "got None"),
    ],
)
def test_a_term_that_is_no_series_is_named(term, message):
    with pytest.raises((TypeError, ValueError), match=rf"terms\[1\] .*{message}"):
        expand([1, term, lambda cos, phi: cos], 2)


def test_an_azimuth_needs_the_sines_of_both_polar_angles():
    with pytest.raises(ValueError, match=r"terms\[0\] .* depends on φ"):
        expand(lambda a, b, phi: [sine(b) * np.cos(phi)], 3)
