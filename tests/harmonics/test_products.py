import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial.legendre import leggauss, legval
from numpy.testing import assert_allclose
from sympy.physics.wigner import gaunt

from zfit_sphharm.harmonics.basis import make_basis
from zfit_sphharm.harmonics.coefficients import complex_harmonic, to_mapping
from zfit_sphharm.harmonics.products import map_sphere, mean_products, multiply, product_matrix, smear, weighted_gram
from zfit_sphharm.harmonics.quadrature import exact_rule
from zfit_sphharm.harmonics.series import Series

FAMILIES = [
    ("legendre", 3),
    ("spherical", 2),
    ("m", 1, 2),
    ("m", 3, 2),
    ("m", 0, 2),
    ("tensor", 2, 1),
    ("odd tensor", 2, 1),
]
KERNEL = np.array([0.5, 1.1, 0.9, 0.4])


def random_series(family, *stack, seed=1):
    basis = make_basis(*family)
    return Series(basis, np.random.default_rng(seed).normal(size=(*stack, basis.size)))


def random_angles(n=30):
    return np.random.default_rng(2).uniform(-1, 1, (n, 3)) * [1, 1, np.pi]


def at(series, angles):
    return series(angles[:, {1: [1], 2: [1, 2], 3: [0, 1, 2]}[series.n_angles]])


def sphere_rule(n=12):
    cos, weights = leggauss(n)
    nodes = np.array(list(itertools.product(cos, np.arange(2 * n) * np.pi / n)))
    return nodes, np.repeat(weights, 2 * n) * np.pi / n


@pytest.mark.parametrize(
    ("first", "second"), [((1, 0), (1, 0)), ((2, 1), (3, -2)), ((4, -3), (2, -2)), ((12, 5), (9, 2))]
)
def test_products_are_gaunt_coefficients(first, second):
    def real_and_imaginary(label):
        basis = make_basis("spherical", label[0])
        coeffs = np.array([complex_harmonic(basis, label).get(key, 0) for key in basis.labels], complex)
        return [(1, Series(basis, coeffs.real)), (1j, Series(basis, coeffs.imag))]

    total = 0
    for (i, a), (j, b) in itertools.product(real_and_imaginary(first), real_and_imaginary(second)):
        product = to_mapping(multiply(a, b), "complex")
        total = total + i * j * np.array(list(product.values()))
    exact = [(-1) ** m * float(gaunt(first[0], second[0], l, first[1], second[1], -m)) for l, m in product]
    assert_allclose(total, exact, atol=1e-13)


@pytest.mark.parametrize(("first", "second"), list(itertools.product(FAMILIES, repeat=2)), ids=str)
def test_products_hold_at_every_point(first, second):
    a, b, angles = random_series(first, 2, 1), random_series(second, 3, seed=3), random_angles()
    assert_allclose(at(multiply(a, b), angles), at(a, angles) * at(b, angles), atol=1e-12)


@given(st.lists(st.sampled_from(FAMILIES), min_size=3, max_size=3), st.integers(0, 2**32))
def test_products_of_products(families, seed):
    a, b, c = (random_series(family, seed=seed + i) for i, family in enumerate(families))
    angles = random_angles()
    assert_allclose(at(multiply(multiply(a, b), c), angles), at(a, angles) * at(b, angles) * at(c, angles), atol=1e-11)


@pytest.mark.parametrize("family", [("legendre", 5), ("spherical", 5), ("m", 2, 4), ("tensor", 1, 2)], ids=str)
def test_smear_is_a_convolution(family):
    series, (nodes, weights) = random_series(family, 2), sphere_rule()
    for target in random_angles(4):
        sines = np.sqrt((1 - nodes[:, 0] ** 2) * (1 - target[1] ** 2))
        kernel = legval(nodes[:, 0] * target[1] + sines * np.cos(nodes[:, 1] - target[2]), KERNEL) / (2 * np.pi)
        expected = at(series, np.column_stack([np.full(len(nodes), target[0]), nodes])) @ (kernel * weights)
        assert_allclose(at(smear(series, KERNEL), target[None])[:, 0], expected, atol=1e-12)


@pytest.mark.parametrize("family", FAMILIES[1:], ids=str)
def test_map_sphere_acts_at_fixed_cos_theta(family):
    series, factor, angles = random_series(family, 2), random_series(("spherical", 3), seed=4), random_angles()
    mapped = map_sphere(series, lambda part: multiply(smear(part, KERNEL), factor))
    assert_allclose(at(mapped, angles), at(smear(series, KERNEL), angles) * at(factor, angles), atol=1e-12)


@pytest.mark.parametrize("degree", [1, 7])
@pytest.mark.parametrize(
    ("name", "degrees"), [("spherical", (3,)), ("m", (2, 3)), ("m", (3, 1)), ("tensor", (1, 2)), ("pair", (1, 2))]
)
def test_product_matrix(name, degrees, degree):
    basis, density = make_basis(name, *degrees), random_series((name, *(degree for _ in degrees)))
    nodes, weights = exact_rule(make_basis(name, *(n + 4 for n in degrees)))
    expected = (basis.values(nodes) * weights * density(nodes)) @ basis.values(nodes).T
    assert_allclose(product_matrix(basis, density), expected, atol=1e-12)
    functions = random_series((name, *degrees), 2)
    assert_allclose(mean_products(functions, density), functions.coeffs @ expected @ functions.coeffs.T, atol=1e-10)


def test_weighted_gram_with_weights_of_both_signs():
    basis, angles, weights = make_basis("m", 1, 2), random_angles(5000), np.random.default_rng(5).normal(size=5000)
    values = basis.values(angles)
    assert_allclose(weighted_gram(basis, angles, weights), (values * weights) @ values.T, atol=1e-11)
