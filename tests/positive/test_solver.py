import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

from zfit_sphharm import BackgroundModel, ReliabilityWarning
from zfit_sphharm.harmonics.basis import make_basis
from zfit_sphharm.harmonics.products import multiply
from zfit_sphharm.harmonics.series import Series
from zfit_sphharm.positive import solver
from zfit_sphharm.positive.sample import Sample
from zfit_sphharm.positive.squares import squares_of

ROOT = make_basis("spherical", 2)


def with_hole(x):
    return (x[:, 0] < 0.5) * (1 + 0.8 * np.cos(x[:, 1]) * np.sqrt(1 - x[:, 0] ** 2))


def test_the_start_does_not_matter(toy, kind):
    sample = Sample.from_events("cp", toy.draw(with_hole, 3000), toy.weights(kind, 3000))
    best, squares = solver.fit_density(ROOT, sample), squares_of(ROOT)
    integrals = squares.basis.integrals(squares.basis.lower, squares.basis.upper)
    for _ in range(3):
        root = Series(ROOT, toy.rng.normal(size=ROOT.size))
        start = multiply(root, root).coeffs + 0.01 * integrals
        other = solver.maximise(squares, [solver.Outcome(sample)], start / (start @ integrals), integrals[None])
        errors = np.sqrt(np.diag(best.covariance())[1:])
        assert abs((other.series - best.series).coeffs[1:] / errors).max() < 0.05


def test_no_squared_series_has_a_higher_likelihood(toy):
    angles = toy.draw(with_hole, 1000)
    values = ROOT.values(angles)

    def cost(flat):
        amplitude = flat.reshape(2, -1) @ values
        density = (amplitude**2).sum(0)
        slope = 2000 * flat / (flat @ flat) - 2 * ((amplitude / density) @ values.T).ravel()
        return -np.log(density / (flat @ flat)).sum(), slope

    rival = min(optimize.minimize(cost, toy.rng.normal(size=18), jac=True).fun for _ in range(10))
    assert rival - 5 < -BackgroundModel.fit(angles, l_max=2).log_likelihood < rival + 0.03


def test_deterministic_and_blind_to_the_unit_of_the_weights(toy):
    angles, weights = toy.draw(with_hole, 1000), toy.weights("negative", 1000)
    first, again, tiny = (BackgroundModel.fit(angles, weights=weights * unit, l_max=2) for unit in (1, 1, 2.0**-70))
    assert first.to_json() == again.to_json()
    assert_allclose(tiny._series.coeffs, first._series.coeffs, atol=1e-8)
    assert_allclose(tiny.covariance, first.covariance, atol=1e-10)


def test_merged_events_only_speed_the_fit_up(toy, monkeypatch):
    sample = Sample.from_events("cp", toy.draw(with_hole, 30_000), np.ones(30_000))
    assert len(sample.coarse.weights) < 15_000
    quick = solver.fit_density(ROOT, sample)
    monkeypatch.setitem(vars(sample), "coarse", sample)
    exact = solver.fit_density(ROOT, sample)
    errors = np.sqrt(np.diag(exact.covariance())[1:])
    assert abs((quick.series - exact.series).coeffs[1:] / errors).max() < 0.05
    assert_allclose(np.sqrt(np.diag(quick.covariance())[1:]), errors, rtol=0.02)


def test_a_negative_weight_goes_to_its_neighbour_across_the_seam():
    angles = np.array([[0, 3.1], [0, -3.1], [0, 2.5], [0.5, 0]])
    sample = Sample.from_events("cp", angles, np.array([-1.0, 3.0, 1.0, 0.0]))
    assert_array_equal(sample.angles, angles[1:3])
    assert (sample.weights.tolist(), sample.variances.tolist()) == ([2, 1], [10, 1])


def test_negative_weights_do_not_drift_towards_dense_regions(toy):
    # The fit must solve the score equations of the events as they were given, whose mean is zero at the truth.
    angles, weights = toy.draw(lambda x: 1 + 0.7 * x[:, 0], 3000, 3), toy.weights("negative", 3000)
    sample = Sample.from_events("ccp", angles, weights)
    solution = solver.fit_density(make_basis("m", 1, 0), sample)
    series, errors = solution.series, np.sqrt(np.diag(solution.covariance())[1:])

    def remaining_step(angles, weights):
        return abs((solution.sensitivity @ series.basis.moments(angles, weights / series(angles)))[1:] / errors).max()

    assert remaining_step(angles, weights) < 0.01 < remaining_step(sample.angles, sample.weights)


@pytest.mark.parametrize("family", [("m", 6, 6), ("tensor", 4, 4), ("pair", 3, 3)], ids=str)
def test_the_hessian_from_moments_is_the_direct_sum(toy, family):
    basis = make_basis(*family)
    angles, weights = toy.rng.uniform(basis.lower, basis.upper, (3100, len(basis.axes))), toy.weights("negative", 3100)
    values = basis.values(angles)
    assert_allclose(solver.event_gram(basis, angles, weights), (values * weights) @ values.T, atol=1e-12)


def test_a_fit_that_does_not_converge_says_so(toy, monkeypatch):
    monkeypatch.setattr(solver, "_MAX_ITERATIONS", 2)
    with pytest.warns(ReliabilityWarning, match="has not converged"):
        BackgroundModel.fit(toy.flat(100), l_max=1)


@pytest.mark.parametrize("copies", [1, 10])
def test_a_negative_weight_goes_to_the_nearest_positive_one_until_none_is_left(copies):
    rng = np.random.default_rng(copies)
    polar = np.repeat(rng.uniform(0.1, 3, 3000 // copies), copies) + rng.normal(0, 1e-6, 3000)
    weights = np.repeat(rng.choice([-1.0, 1.0], 3000 // copies, p=[0.2, 0.8]), copies) * rng.uniform(0.5, 1.5, 3000)
    expected, distances = weights.copy(), abs(polar - polar[:, None])
    while (givers := expected < 0).any():
        nearest = np.where(expected > 0, distances[givers], np.inf).argmin(axis=1)
        expected = np.maximum(expected, 0) + np.bincount(nearest, expected[givers], 3000)
    sample = Sample.from_events("c", np.cos(polar)[:, None], weights)
    assert_allclose(sample.weights, expected[expected > 0])
    assert sample.variances.sum() == pytest.approx(weights @ weights)
