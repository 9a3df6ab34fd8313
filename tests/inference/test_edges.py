"""Limits away from zero, parameters that enter squared or not at all, weights with constraints, and priors."""

import numpy as np
import pytest
import zfit
from numpy.testing import assert_allclose
from scipy import stats

import zfit_sphharm as sph
from zfit_sphharm import hypotests
from zfit_sphharm.likelihood.differences import differentiate, steps_for_density, steps_for_loss

COS, NEWTON, QUIET = sph.angular_space(1), sph.NewtonMinimizer(), {"seed": 1, "progress": False}
FIXED = np.linspace(-0.5, 0.5, 4)[:, None]


def measurement(observed, low, high):
    mu = zfit.Parameter("mu", (low + high) / 2, low, high)
    constraint = zfit.constraint.GaussianConstraint(mu, observed, sigma=1.0)
    return mu, NEWTON.minimize(sph.HarmonicNLL(sph.SphericalHarmonicPDF(COS, {1: 0.0}), FIXED, constraints=constraint))


@pytest.mark.parametrize("boundary", [-9.0, -2.0, 0.0, 3.0])
def test_qtilde_has_its_boundary_on_the_parameters_limit(boundary):
    mu, result = measurement(boundary - 0.5, boundary, boundary + 6)
    calculator, grid = (
        hypotests.AsymptoticCalculator(result, NEWTON),
        hypotests.POIarray(mu, boundary + np.linspace(0, 5.5, 56)),
    )
    limits = hypotests.UpperLimit(calculator, grid, hypotests.POI(mu, boundary), qtilde=True).upperlimit()
    assert limits["expected"] - boundary == pytest.approx(1.96, abs=2e-3)
    assert limits["observed"] - boundary == pytest.approx(stats.norm.isf(0.05 * stats.norm.cdf(-0.5)) - 0.5, abs=2e-3)
    assert hypotests.ConfidenceInterval(calculator, grid, qtilde=True).interval()["lower"] == boundary


def test_qtilde_still_ends_at_zero_for_a_parameter_that_may_be_negative():
    mu, result = measurement(-0.5, -6, 6)
    calculator, grid = hypotests.AsymptoticCalculator(result, NEWTON), hypotests.POIarray(mu, np.linspace(0, 5.5, 56))
    limit = hypotests.UpperLimit(calculator, grid, hypotests.POI(mu, 0), qtilde=True).upperlimit()["observed"]
    assert limit == pytest.approx(stats.norm.isf(0.05 * stats.norm.cdf(-0.5)) - 0.5, abs=2e-3)


def test_toys_that_are_never_as_extreme_give_a_bound_and_do_not_pin_an_interval():
    mu, result = measurement(6.0, -10, 20)
    calculator = hypotests.FrequentistCalculator(result, NEWTON, 199, **QUIET)
    with pytest.warns(sph.ReliabilityWarning, match="upper bound"):
        assert hypotests.Discovery(calculator, hypotests.POI(mu, 0)).result()[0] == pytest.approx(1 / 200)
    grid = 6 + np.array([-4.9, -0.8, 0.8, 4.9])
    interval = hypotests.ConfidenceInterval(calculator, hypotests.POIarray(mu, grid)).interval(0.05)
    assert (interval["lower"], interval["upper"]) == pytest.approx((4.04, 7.96), abs=0.25)
    assert sph.feldman_cousins(result, {mu: [*grid, 6]}, 199, **QUIET).interval(0.95) == pytest.approx(
        (4.04, 7.96), abs=0.25
    )


def squared(function, *parameters):
    c = zfit.ComposedParameter("c", function, params=list(parameters))
    x = np.linspace(-0.99, 0.99, 1001)[:, None]
    return sph.SphericalHarmonicPDF(COS, {1: c}), x


def test_a_parameter_that_enters_squared_is_measurable_at_zero_alone_and_in_a_combination():
    a, b = zfit.Parameter("a", 0.1, -0.5, 0.5), zfit.Parameter("b", 0.0, -0.5, 0.5)
    pdf, x = squared(lambda a: 0.1 + a * a, a)
    result = NEWTON.minimize(sph.HarmonicNLL(pdf, x))
    slope = np.sum(-np.sqrt(6) * x / (1 + 0.1 * np.sqrt(6) * x))  # of −ln L in c
    assert not result.unmeasurable
    assert result.hesse()[a]["error"] == pytest.approx((2 * slope) ** -0.5, rel=1e-2)
    assert sph.uncertainties(result)[a]["error"] == pytest.approx((2 * slope) ** -0.5, rel=1e-2)
    pdf, x = squared(lambda a, b: 0.1 + (a - b) ** 2, a, b)
    total = zfit.ComposedParameter("total", lambda a, b: a + b, params=[a, b])
    result = NEWTON.minimize(
        sph.HarmonicNLL(pdf, x, constraints=zfit.constraint.GaussianConstraint(total, 0.0, sigma=0.02))
    )
    assert result.hesse()[b]["error"] == pytest.approx(np.sqrt(0.02**2 + 1 / (2 * slope)) / 2, rel=1e-2)


def test_a_fourth_power_has_the_width_of_its_interval():
    a = zfit.Parameter("a", 0.0, -1, 1)
    result = NEWTON.minimize(sph.HarmonicNLL(*squared(lambda a: a * a, a)))
    assert result.hesse()[a]["error"] == pytest.approx(sph.profile_likelihood(result, a).interval(0.6827)[1], rel=0.05)


def test_a_flat_direction_costs_neither_correlations_nor_a_degree_of_freedom(make_top):
    top, p = make_top(2, floating=("f1", "delta_minus", "delta_plus", "polarization", "f0_plus"), f1_plus=0.0)
    data = top.sample(3000)
    result = NEWTON.minimize(sph.HarmonicNLL(top, data))
    assert set(result.unmeasurable) == {"delta_plus", "polarization", "f0_plus"}
    correlation = result.correlation(as_dict=True)
    assert np.isfinite(list(correlation.values())).all()
    assert correlation[p["f1"], p["delta_plus"]] == 0 < abs(correlation[p["f1"], p["delta_minus"]]) < 1
    of_fixed = zfit.constraint.GaussianConstraint(p["f1_plus"], 0.0, sigma=1.0)
    moments = sph.MomentsLoss(top, data, constraints=of_fixed, l_max=2)
    assert moments.goodness_of_fit(NEWTON.minimize(moments)).ndof == 8 - 3


@pytest.mark.parametrize(("centre", "error"), [(0.0, 1.0), (0.0, 300.0), (1e-9, 1e-6), (5e4, 0.1)])
def test_finite_differences_find_their_own_steps(centre, error):
    point, limits = np.array([centre]), (np.array([-np.inf]), np.array([np.inf]))

    def loss(x):
        return 1e7 + np.cosh((x[0] - centre) / error)

    def density(x):
        return stats.norm.pdf(centre + error * np.array([0.0, 2.0]), x[0], error) * error

    assert differentiate(loss, point, *limits, steps_for_loss(loss, point, *limits))[2] * error**2 == pytest.approx(
        1, rel=1e-3
    )
    second = differentiate(density, point, *limits, steps_for_density(density, point, *limits))[2][0, 0]
    assert_allclose(second * error**2, np.array([-1, 3]) * density(point), rtol=1e-3)


def test_minuit_has_the_right_errors_for_weights_with_a_constraint_or_with_one_yield(toy):
    c, n = zfit.Parameter("c", 0.0, -0.3, 0.3), zfit.Parameter("n", 900, 0, 5000)
    x, weights = toy.flat(300, 1), toy.rng.uniform(1, 5, 300)
    pdfs = [sph.SphericalHarmonicPDF(COS, {1: c}, extended=n), sph.SphericalHarmonicPDF(COS, {1: c})]
    constraint = zfit.constraint.GaussianConstraint(c, 0.0, sigma=0.02)
    result = zfit.minimize.Minuit().minimize(
        sph.HarmonicNLL(pdfs, [sph.angular_data(x, weights=weights), x], constraints=constraint)
    )
    squares = (np.sqrt(6) * x[:, 0] / (1 + np.sqrt(6) * result.params[c]["value"] * x[:, 0])) ** 2
    sandwich = np.sqrt(squares @ (weights**2 + 1) + 0.02**-2) / (squares @ (weights + 1) + 0.02**-2)
    assert [result.hesse()[p]["error"] for p in (c, n)] == pytest.approx([sandwich, np.linalg.norm(weights)], rel=0.01)
    moments = zfit.minimize.Minuit().minimize(sph.MomentsLoss(pdfs[1], sph.angular_data(x, weights=weights)))
    assert np.sqrt(moments.covariance()[0, 0]) == pytest.approx(moments.hesse()[c]["error"], rel=0.01)


def test_a_shared_variation_is_constrained_once_and_another_repetition_is_named(make_top, smooth):
    top, parameters = make_top(2, floating=("f1",))
    variation = sph.Variation.of_yields("rate", {"background": 1.01})
    models = [sph.DetectorFoldedPDF(top, **smooth, variations=[variation]) for _ in range(2)]
    first, second = (sph.HarmonicNLL(model, model.sample(100), constraints=model.constraints) for model in models)
    assert NEWTON.minimize(first + second).hesse()[variation.parameter]["error"] == pytest.approx(1, rel=1e-3)
    constraint = zfit.constraint.GaussianConstraint(parameters["f1"], 0.3, sigma=0.1)
    with pytest.warns(sph.ReliabilityWarning, match="same constraint on f1 more than once"):
        sph.HarmonicNLL(top, top.sample(100), constraints=[constraint, constraint])


def test_toys_keep_a_constraint_between_two_parameters():
    a, b = zfit.Parameter("a", 0, -10, 10), zfit.Parameter("b", 0, -10, 10)
    constraints = [
        zfit.constraint.GaussianConstraint(a, b, sigma=0.3),
        zfit.constraint.GaussianConstraint(b, 0.0, sigma=0.4),
    ]
    toys = sph.run_toys(
        sph.HarmonicNLL(sph.SphericalHarmonicPDF(COS, {1: 0.0}), FIXED, constraints=constraints), 200, **QUIET
    )
    assert_allclose(toys.errors["a"], 0.5)
    assert toys.values["a"].std() == pytest.approx(0.5, rel=0.16)


@pytest.mark.parametrize("limits", [(0, 1), (None, None)])
@pytest.mark.filterwarnings("ignore:Prior and bayesian")
def test_zfits_priors_are_used(limits):
    c = zfit.Parameter("c", 0.1, *limits, prior=zfit.prior.Normal(0.1, 1e-4))
    loss = sph.HarmonicNLL(sph.SphericalHarmonicPDF(COS, {1: c}), FIXED)
    ours, scipys = sph.LogPosterior(loss), sph.LogPosterior(loss, {c: stats.norm(0.1, 1e-4)})
    differences = [ours([x]) - scipys([x]) for x in 0.1 + 1e-4 * np.array([-3.3, 0.01, 1.7])]
    assert_allclose(differences, differences[0], atol=1e-3)
