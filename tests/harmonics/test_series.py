import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial.legendre import leggauss
from numpy.testing import assert_allclose

from zfit_sphharm.harmonics.basis import make_basis
from zfit_sphharm.harmonics.quadrature import box_rule
from zfit_sphharm.harmonics.series import Series

FAMILIES = [("legendre", 6), ("spherical", 5), ("m", 3, 2), ("tensor", 2, 2), ("odd tensor", 2, 2)]
fractions = st.floats(-1, 1)


def random_series(family, *stack):
    basis = make_basis(*family)
    return Series(basis, np.random.default_rng(1).normal(size=(*stack, basis.size)) / np.sqrt(basis.size))


def rule(axis, lower, upper, n=24):
    """Gauss-Legendre in the angle itself."""
    if axis == "c":
        theta, weights = rule("p", np.arccos(upper), np.arccos(lower), n)
        return np.cos(theta), weights * np.sin(theta)
    nodes, weights = leggauss(n)
    return (upper + lower) / 2 + (upper - lower) / 2 * nodes, (upper - lower) / 2 * weights


def quadrature(function, rules):
    nodes, weights = (np.stack(np.meshgrid(*part), -1).reshape(-1, len(rules)) for part in zip(*rules, strict=True))
    return function(nodes) @ weights.prod(1)


@given(st.sampled_from(FAMILIES), st.lists(st.tuples(fractions, fractions), min_size=3, max_size=3))
def test_box_integrals(family, limits):
    series = random_series(family, 2)
    lower, upper = np.sort(limits[: series.n_angles]).T * series.basis.upper
    expected = quadrature(series, list(map(rule, series.basis.axes, lower, upper)))
    assert_allclose(series.integrate(lower, upper), expected, atol=1e-12)
    nodes, weights = box_rule(series.basis.axes, lower, upper, [24] * series.n_angles)
    assert_allclose(series(nodes) @ weights, expected, atol=1e-12)


@pytest.mark.parametrize("family", [("legendre", 40), ("spherical", 40)], ids=str)
def test_box_integrals_at_high_order(family):
    series = random_series(family)
    lower, upper = [-0.97, -2.0][: series.n_angles], [1.0, 4.0][: series.n_angles]  # the azimuth crosses π
    expected = quadrature(series, [rule(*axis, n=110) for axis in zip(series.basis.axes, lower, upper, strict=True)])
    assert series.integrate(lower, upper) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("family", FAMILIES[:4], ids=str)
def test_only_the_constant_has_a_full_integral(family):
    series = random_series(family)
    assert series.integrate() == pytest.approx(series.coeffs[0] * np.sqrt(series.basis.volume), abs=1e-14)


@pytest.mark.parametrize("stack", [(), (12,)], ids=str)
@pytest.mark.parametrize("family", FAMILIES[1:], ids=str)
def test_integrate_out_any_axes(family, stack):
    series = random_series(family, *stack)
    axes, points = series.basis.axes, np.array([[0.3, -0.6, 0.9], [-0.8, 0.1, -0.5]])[:, : series.n_angles]
    for gone in itertools.chain(*(itertools.combinations(range(len(axes)), n) for n in range(1, len(axes)))):
        kept = [i for i in range(len(axes)) if i not in gone]
        values = series.integrate_out(dict.fromkeys(gone, (-0.7, 0.95)))(points[:, kept])
        for point, value in zip(points, values.T, strict=True):
            rules = [rule(axis, -0.7, 0.95) if i in gone else ([point[i]], [1.0]) for i, axis in enumerate(axes)]
            assert_allclose(value, quadrature(series, rules), atol=1e-13)


@pytest.mark.parametrize("family", FAMILIES[2:], ids=str)
def test_marginals(family):
    series, cos, phi = random_series(family), ([0.4], [1.0]), ([-2.0], [1.0])
    over_cos, over_phi = rule("c", -1, 1), rule("p", -np.pi, np.pi)
    assert_allclose(series.marginal(2)(np.array([[0.4, -2.0]])), quadrature(series, [over_cos, cos, phi]), atol=1e-13)
    assert_allclose(series.marginal(1)(np.array([[0.4]])), quadrature(series, [over_cos, cos, over_phi]), atol=1e-13)


def test_a_marginal_cannot_gain_angles():
    with pytest.raises(ValueError, match="at most the 2 angle"):
        random_series(("spherical", 1)).marginal(3)


@pytest.mark.parametrize("family", FAMILIES[2:], ids=str)
def test_projection_gives_the_moments(family):
    series, basis = random_series(family), make_basis("m", 2, 3)
    rules = [rule("c", -1, 1), rule("c", -1, 1), rule("p", -np.pi, np.pi)]
    expected = quadrature(lambda nodes: basis.values(nodes) * series(nodes), rules)
    assert_allclose(series.project(basis).coeffs, expected, atol=1e-12)


def test_sums_and_stacks_across_families():
    parts = [random_series(family) for family in FAMILIES[2:]]
    angles = np.random.default_rng(2).uniform(-1, 1, (20, 3))
    values = np.array([part(angles) for part in parts])
    assert_allclose((parts[0] + parts[1].scale(2) - parts[2])(angles), [1, 2, -1] @ values, atol=1e-13)
    assert_allclose(Series.stack(parts)(angles), values, atol=1e-13)
    assert_allclose(Series.stack(parts).combine(np.array([1, 0, 3]))(angles), [1, 0, 3] @ values, atol=1e-13)


def test_the_number_of_coefficients_is_checked():
    with pytest.raises(ValueError, match="needs 4 coefficients"):
        Series(make_basis("spherical", 1), np.ones(3))
