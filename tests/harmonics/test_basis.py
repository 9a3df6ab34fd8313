import numpy as np
import pytest
import sympy
from numpy.testing import assert_allclose
from scipy.special import eval_legendre, sph_harm_y

from zfit_sphharm.harmonics.basis import harmonic_basis, make_basis, product_basis, union
from zfit_sphharm.harmonics.quadrature import exact_rule

FAMILIES = [("legendre", 7), ("spherical", 5), ("m", 2, 4), ("m", 4, 2), ("tensor", 3, 2), ("odd tensor", 3, 2)]
FAMILIES += [("pair", 2, 3), ("legendre", 0), ("spherical", 0), ("m", 0, 0)]


def real_harmonic(l, m, cos, phi):
    y = sph_harm_y(l, abs(m), np.arccos(cos), phi)
    return np.where(m == 0, y.real, np.sqrt(2) * (-1.0) ** m * np.where(m > 0, y.real, y.imag))


def points(basis, n=40):
    """Random angles, and those where recursions are at their worst: at and near the poles and φ = 0, ±π."""
    rng = np.random.default_rng(1)
    edges = np.array([1, -1, 0, 0.9999, -0.9997, 1e-3, -4e-3])
    fractions = [rng.permutation(np.r_[edges, rng.uniform(-1, 1, n)]) for _ in basis.axes]
    return np.column_stack(fractions) * basis.upper


def oracle(basis, angles):
    label = np.array(basis.labels).T[:, :, None]
    if basis.family == "legendre":
        return np.sqrt(label[0] + 0.5) * eval_legendre(label[0], angles[:, 0])
    last = real_harmonic(*label[-2:], *angles.T[-2:])
    if basis.family == "spherical":
        return last
    if basis.family == "pair":
        return real_harmonic(*label[:2], *angles.T[:2]) * last
    order = {"m": abs(label[2]), "tensor": 0, "odd tensor": 1}[basis.family]
    return np.sqrt(2 * np.pi) * (-1.0) ** order * sph_harm_y(label[0], order, np.arccos(angles[:, 0]), 0).real * last


@pytest.mark.parametrize("family", [*FAMILIES, ("legendre", 40), ("spherical", 40), ("m", 40, 40)], ids=str)
def test_values_agree_with_scipy(family):
    basis = make_basis(*family)
    angles = points(basis, 10 if basis.size > 5000 else 100)
    assert_allclose(basis.values(angles), oracle(basis, angles), rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize(("l", "m"), [(40, 0), (40, 1), (39, 20), (40, 40)])
def test_high_orders_agree_with_exact_arithmetic(l, m):
    basis, cosines = make_basis("spherical", 40), [-1023 / 1024, 0.375, 1 - 2.0**-20]
    z = sympy.Symbol("z")
    norm = sympy.sqrt((2 * l + 1) * sympy.factorial(l - m) / sympy.factorial(l + m) / (2 if m else 4) / sympy.pi)
    exact = (
        norm * (1 - z**2) ** sympy.Rational(m, 2) * sympy.diff(sympy.legendre(l, z), z, m) * sympy.cos(m / sympy.S(2))
    )
    values = basis.values(np.column_stack([cosines, np.full(3, 0.5)]))[basis.labels.index((l, m))]
    assert_allclose(values, [float(exact.subs(z, sympy.Rational(c))) for c in cosines], rtol=0, atol=1e-12)


def test_the_dipoles_point_along_the_axes():
    basis = make_basis("spherical", 1)
    along_x_y_z = basis.values(np.array([[0, 0], [0, np.pi / 2], [1, 0]]))
    dipoles = along_x_y_z[[basis.labels.index(label) for label in [(1, 1), (1, -1), (1, 0)]]]
    assert_allclose(dipoles, np.sqrt(3 / (4 * np.pi)) * np.eye(3), atol=1e-15)


def test_the_rate_needs_nine_m_functions_besides_the_constant():
    assert harmonic_basis(3, l_max=2, k_max=1).size == 10


@pytest.mark.parametrize("family", FAMILIES, ids=str)
def test_orthonormal(family):
    basis = make_basis(*family)
    nodes, weights = exact_rule(basis)
    values = basis.values(nodes)
    assert_allclose((values * weights) @ values.T, np.eye(basis.size), atol=1e-13)


@pytest.mark.parametrize("stack", [(), (2,), (3, 4)], ids=str)
@pytest.mark.parametrize(
    "family", [*FAMILIES, ("spherical", 2), ("spherical", 7), ("spherical", 12), ("m", 7, 7)], ids=str
)
def test_sums_agree_with_the_values_on_every_route(family, stack):
    basis, rng = make_basis(*family), np.random.default_rng(2)
    angles = points(basis, 4300)  # more than one chunk
    values = basis.values(angles)
    coeffs, weights = rng.normal(size=(*stack, basis.size)), rng.normal(size=(*stack, len(angles))) / 64
    assert_allclose(
        basis.evaluate(coeffs / np.sqrt(basis.size), angles), coeffs @ values / np.sqrt(basis.size), atol=1e-12
    )
    assert_allclose(basis.moments(angles, weights), weights @ values.T, atol=1e-12)


@pytest.mark.parametrize("family", [("legendre", 40), ("spherical", 7), ("spherical", 40)], ids=str)
def test_a_single_series_of_high_order_agrees_with_scipy(family):
    basis = make_basis(*family)
    angles, coeffs = points(basis), np.random.default_rng(3).normal(size=basis.size) / np.sqrt(basis.size)
    assert_allclose(basis.evaluate(coeffs, angles), coeffs @ oracle(basis, angles), rtol=0, atol=1e-12)


@pytest.mark.parametrize("family", [("legendre", 0), ("spherical", 1), ("spherical", 4), ("m", 3, 3)], ids=str)
def test_no_events_and_impossible_cosines(family):
    basis = make_basis(*family)
    none, ones = np.empty((0, len(basis.axes))), np.ones(basis.size)
    assert basis.values(none).shape == (basis.size, 0)
    assert basis.evaluate(ones, none).shape == (0,)
    assert basis.moments(none, np.empty(0)).tolist() == [0] * basis.size
    angles = np.array([[1.5], [0.5], [np.nan]]) * np.ones(len(basis.axes))
    assert np.isnan(basis.evaluate(ones, angles)).tolist() == [True, False, True]


def test_the_number_of_angles_is_checked():
    with pytest.raises(ValueError, match=r"shape \(events, 2\), got \(5, 3\)"):
        make_basis("spherical", 1).values(np.zeros((5, 3)))


@pytest.mark.parametrize(
    ("family", "message"),
    [
        (("spherical", 10**9), "between 0 and 120"),
        (("legendre", -1), "between 0 and 120"),
        (("m", 120, 120), "at most 60,000 coefficients"),
        (("pair", 120, 120), "at most 60,000 coefficients"),
        (("cubic", 1), "Unknown family"),
    ],
)
def test_refusals_state_the_limit(family, message):
    with pytest.raises(ValueError, match=message):
        make_basis(*family)


def test_unions_and_products_of_bases():
    m, tensor = make_basis("m", 1, 3), make_basis("tensor", 2, 1)
    assert union([m, make_basis("m", 2, 2)]) == make_basis("m", 2, 3)
    assert set(union([m, tensor]).positions) >= set(m.positions) | set(tensor.positions)
    with pytest.raises(ValueError, match="same axes"):
        union([m, make_basis("spherical", 1)])
    with pytest.raises(ValueError, match="one family"):
        product_basis(m, tensor)
