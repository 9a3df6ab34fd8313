import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from sympy.physics.quantum.spin import Rotation

from zfit_sphharm.harmonics.basis import harmonic_basis, make_basis
from zfit_sphharm.harmonics.coefficients import complex_harmonic, from_mapping, to_mapping
from zfit_sphharm.harmonics.products import multiply, weighted_gram
from zfit_sphharm.harmonics.quadrature import box_rule, exact_rule
from zfit_sphharm.harmonics.series import Series

quick = settings(max_examples=10, deadline=None, derandomize=True)
seeds = st.integers(0, 2**32 - 1)


def points(rng, n=7):
    return rng.uniform(-1, 1, (n, 4)) * [np.pi, 1, 1, np.pi]


def random_series(basis, rng):
    return Series(basis, rng.normal(size=basis.size))


def test_top_decay_has_24_functions():
    assert harmonic_basis(4, 2, 1).size == 24


def test_the_complex_functions_are_sympys_rotation_matrices():
    basis, x = make_basis("wigner", 2, 2, 2), points(np.random.default_rng(0))
    real, beta = dict(zip(basis.labels, basis.values(x), strict=True)), sympy.Symbol("beta")
    small_d = {
        (j, a, b): sympy.lambdify(beta, Rotation.d(j, a, b, beta).doit())
        for j in range(3)
        for a in range(-j, j + 1)
        for b in range(-j, j + 1)
    }
    for k, n, l, m in basis.labels:
        polar = small_d[k, n, m](np.arccos(x[:, 1])) * small_d[l, m, 0](np.arccos(x[:, 2]))
        expected = np.sqrt((2 * k + 1) * (2 * l + 1)) / (4 * np.pi) * polar * np.exp(1j * (n * x[:, 0] + m * x[:, 3]))
        found = sum(factor * real[label] for label, factor in complex_harmonic(basis, (k, n, l, m)).items())
        np.testing.assert_allclose(found, expected, atol=1e-13)


@pytest.mark.parametrize("degrees", [(1, 2, 1), (4, 3, 2), (3, 5, 3)])
def test_the_functions_are_orthonormal(degrees):
    basis = make_basis("wigner", *degrees)
    nodes, weights = exact_rule(basis)
    values = basis.values(nodes)
    np.testing.assert_allclose((values * weights) @ values.T, np.eye(basis.size), atol=1e-12)


@pytest.mark.parametrize("basis", [harmonic_basis(4, 3), harmonic_basis(3, 4), make_basis("pair", 2, 1)], ids=repr)
def test_sums_over_a_grid_are_those_over_its_points(basis):
    rng = np.random.default_rng(1)
    nodes, _ = box_rule(basis.axes, 0.9 * basis.lower, 0.7 * basis.upper, [9, 8, 10, 7][: len(basis.axes)])
    assert basis.on_grid(nodes) is not None
    values, rows, weights = basis.values(nodes), rng.normal(size=(2, basis.size)), rng.normal(size=(2, len(nodes)))
    np.testing.assert_allclose(basis.evaluate(rows, nodes), rows @ values, atol=1e-11)
    np.testing.assert_allclose(basis.moments(nodes, weights), weights @ values.T, atol=1e-11)
    np.testing.assert_allclose(weighted_gram(basis, nodes, weights[0]), (values * weights[0]) @ values.T, atol=1e-11)
    nodes[-3, 1] += 0.01
    assert basis.on_grid(nodes) is None


@quick
@given(seeds)
def test_integrals_and_marginals_agree_with_quadrature(seed):
    rng = np.random.default_rng(seed)
    series = random_series(make_basis("wigner", 3, 2, 2), rng)
    lower, upper = np.sort(points(rng, 2), axis=0)
    nodes, weights = box_rule("pccp", lower, upper, [16] * 4)
    assert series.integrate(lower, upper) == pytest.approx(series(nodes) @ weights, abs=1e-9)
    assert series.separated().integrate(lower, upper) == pytest.approx(series.integrate(lower, upper), abs=1e-12)
    x, turn = points(rng, 1), np.linspace(-np.pi, np.pi, 8, endpoint=False)
    around = series(np.column_stack([turn, np.repeat(x[:, 1:], 8, axis=0)]))
    assert series.marginal(3)(x[:, 1:])[0] == pytest.approx(2 * np.pi * around.mean(), abs=1e-12)


@quick
@given(seeds, st.sampled_from([("wigner", 2, 1, 1), ("m", 1, 2), ("tensor", 1, 2), ("spherical", 2), ("legendre", 3)]))
def test_products_are_exact(seed, family):
    rng = np.random.default_rng(seed)
    a, b, x = random_series(harmonic_basis(4, 2, 1), rng), random_series(make_basis(*family), rng), points(rng)
    own = x[:, -max(b.n_angles, 2) :][:, : b.n_angles]
    np.testing.assert_allclose(multiply(a, b)(x), a(x) * b(own), atol=1e-12)
    np.testing.assert_allclose((multiply(a, b) + a)(x), a(x) * (b(own) + 1), atol=1e-12)


@quick
@given(seeds, st.sampled_from(["real", "complex"]))
def test_coefficients_round_trip(seed, harmonics):
    series = random_series(harmonic_basis(4, 2, 1), np.random.default_rng(seed))
    np.testing.assert_allclose(from_mapping(to_mapping(series, harmonics), harmonics).coeffs, series.coeffs, atol=1e-12)
