"""The simulation's size and the weights of data inside the likelihood, and where the errors come from."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
import zfit
from numpy.testing import assert_allclose
from scipy import stats

import zfit_sphharm as sph
from zfit_sphharm import hypotests, plot
from zfit_sphharm.fitting.asimov import asimov_data
from zfit_sphharm.fitting.bands import relative_errors

ONE_SIGMA, QUIET = 0.682689, {"seed": 1, "progress": False}
SPACE = sph.angular_space(1)
#: c (P_1 normalised) with this slope makes the density (1 + slope x)/2.
PER_SLOPE = 1 / np.sqrt(6)


def fit(*arguments, **options):
    return sph.NewtonMinimizer().minimize(sph.HarmonicNLL(*arguments, **options))


def half_width(scan):
    return np.diff(scan.interval(ONE_SIGMA))[0] / 2


@pytest.fixture
def linear(toy):
    """Half the events are background whose slope is known to ±0.02, which moves the signal's by just as much."""
    c = zfit.Parameter("c", 0.1, -0.3, 0.3)
    background = sph.BackgroundModel({1: -0.1}, covariance=[[0.02**2]])
    model = sph.DetectorFoldedPDF(sph.SphericalHarmonicPDF(SPACE, {1: c}), background=background, signal_fraction=0.5)
    data = toy.flat(5000, 1)
    statistical = 2 / np.sqrt(1.5 * 4 * (data**2).sum())
    return c, model, data, statistical, np.hypot(statistical, 0.02)


def test_scans_limits_toys_and_posteriors_include_the_simulation_and_the_result_does_not(linear):
    c, model, data, statistical, total = linear
    result = fit(model, data)
    assert list(result.params) == [c]
    assert result.hesse()[c]["error"] == pytest.approx(statistical, rel=0.01)
    assert half_width(sph.profile_likelihood(result, c)) == pytest.approx(total, rel=0.01)
    assert half_width(sph.profile_likelihood(result, c, simulation=False)) == pytest.approx(statistical, rel=0.01)
    best = result.params[c]["value"]
    grid = best + total * np.linspace(-3, 3, 13)
    assert half_width(sph.feldman_cousins(result, {c: grid}, 1000, **QUIET)) == pytest.approx(total, rel=0.06)
    for exact in (False, True):
        toys = sph.run_toys(result, 200, exact=exact, **QUIET)
        assert toys.values["c"].std() == pytest.approx(total, rel=0.16)
        assert toys.errors["c"].mean() == pytest.approx(total, rel=0.02)
    calculator = hypotests.AsymptoticCalculator(result, sph.NewtonMinimizer())
    test = hypotests.UpperLimit(
        calculator, hypotests.POIarray(c, best + total * np.linspace(0, 4.5, 19)), hypotests.POI(c, best)
    )
    assert test.upperlimit()["expected"] - best == pytest.approx(1.96 * total, rel=0.02)
    posterior = sph.LogPosterior(result)
    assert posterior.names == ("c",)
    assert posterior([best]) - posterior([best + total]) == pytest.approx(0.5, rel=0.02)


def test_a_loss_can_hold_the_simulation_and_is_split_as_before(linear):
    c, model, data, statistical, total = linear
    result = fit(model, data, simulation=True)
    assert result.hesse()[c]["error"] == pytest.approx(total, rel=0.01)
    entry = sph.uncertainties(result)[c]
    assert (entry["statistical"], entry["simulation"]) == pytest.approx((statistical, 0.02), rel=0.01)
    assert half_width(sph.profile_likelihood(result, c)) == pytest.approx(total, rel=0.01)
    twice = sph.NewtonMinimizer().minimize(result.loss + result.loss.create_new())
    assert twice.hesse()[c]["error"] == pytest.approx(np.hypot(statistical / np.sqrt(2), 0.02), rel=0.01)


def test_zfits_own_loss_gets_it_from_the_model_and_it_counts_once(linear):
    c, model, data, _, total = linear
    own = model.with_simulation("mc")
    result = zfit.minimize.Minuit().minimize(
        zfit.loss.UnbinnedNLL(own, sph.angular_data(data), constraints=own.constraints)
    )
    assert result.hesse()[c]["error"] == pytest.approx(total, rel=0.01)
    assert sph.uncertainties(result)[c]["error"] == pytest.approx(total, rel=0.01)
    with pytest.raises(ValueError, match="already"):
        own.with_simulation()


@pytest.mark.filterwarnings("ignore::zfit_sphharm.PerformanceWarning")
def test_it_is_followed_through_a_floating_mass_peak(linear, toy):
    _, model, data, _, total = linear
    mass = zfit.Space("mass", -6, 6)
    product = zfit.pdf.ProductPDF([model, zfit.pdf.Gauss(zfit.Parameter("peak", 0, -1, 1), 1.0, mass)])
    result = fit(product, np.column_stack([data, toy.rng.normal(size=len(data))]), simulation=True)
    assert [entry["error"] for entry in result.hesse().values()] == pytest.approx([total, 5000**-0.5], rel=0.01)


def sweighted(rng, n):
    """Signal of slope 0.6 and as much background of slope −0.8, in two overlapping Gaussians of known yields."""

    def slope(value):
        x = rng.uniform(-1, 1, n)
        return np.where(rng.uniform(0, 2, n) < 1 + value * x, x, -x)

    mass = np.concatenate([rng.normal(0, 1, n), rng.normal(1.5, 1, n)])
    densities = stats.norm.pdf(mass, [[0], [1.5]])
    ratios = densities / densities.sum(axis=0)
    return np.concatenate([slope(0.6), slope(-0.8)])[:, None], np.linalg.solve(
        ratios @ ratios.T, ratios * ratios.sum(axis=1).mean()
    )[0]


def test_intervals_of_weighted_data_are_those_of_the_sandwich_in_every_direction(toy):
    parameters = [
        zfit.Parameter("a", 0.2, -0.4, 0.4),
        zfit.Parameter("b", 0, -0.2, 0.2),
        zfit.Parameter("n", 1e4, 0, 1e5),
    ]
    pdf = sph.SphericalHarmonicPDF(SPACE, {1: parameters[0], 2: parameters[1]}, extended=parameters[2])
    angles, weights = sweighted(toy.rng, 10_000)
    result = fit(pdf, sph.angular_data(angles, weights=weights))
    errors, naive = result.hesse(), result.hesse(weightcorr=False, name="naive")
    toys = sph.run_toys(result, 400, **QUIET)
    for parameter in parameters:
        scan, error = sph.profile_likelihood(result, parameter), errors[parameter]["error"]
        assert error > 1.3 * naive[parameter]["error"]
        assert half_width(scan) == pytest.approx(error, rel=0.02)
        assert scan.minima[0][parameter.name] == pytest.approx(result.params[parameter]["value"], abs=0.01 * error)
        minos = result.errors([parameter], name="minos")[0][parameter]
        assert (minos["upper"] - minos["lower"]) / 2 == pytest.approx(error, rel=0.02)
        assert toys.values[parameter.name].std() == pytest.approx(error, rel=0.12)


@pytest.mark.filterwarnings("ignore::zfit_sphharm.PerformanceWarning")
def test_weighted_data_that_cannot_be_covered_are_refused(toy):
    a = zfit.Parameter("a", 0.2, -0.3, 0.3)
    few = sph.angular_data(toy.flat(100, 1), weights=np.append(np.ones(99), 60.0))
    with pytest.raises(ValueError, match="got 7 effective ones"):
        sph.profile_likelihood(sph.HarmonicNLL(sph.SphericalHarmonicPDF(SPACE, {1: a}), few), a)
    mass = zfit.Space("mass", -6, 6)
    data = zfit.Data(toy.rng.normal(size=500), obs=mass, weights=toy.rng.uniform(0.5, 2, 500))
    with pytest.raises(ValueError, match="cannot be made to cover while a float"):
        sph.run_toys(sph.HarmonicNLL(zfit.pdf.Gauss(a, 1.0, mass), data), 2, **QUIET)


@pytest.fixture
def varied(linear):
    """Two more shifts of the background's slope, by 0.01 and by −0.03."""
    c, model, data, statistical, _ = linear
    ends = {"small": 0.01, "large": -0.03}
    variations = [sph.Variation(k, *(sph.BackgroundModel({1: -0.1 + s * x}) for s in (1, -1))) for k, x in ends.items()]
    return c, model.copy(variations=variations), data, statistical


@pytest.mark.parametrize("simulation", [False, True])
def test_the_breakdown_and_the_ranking_are_the_known_shifts(varied, simulation):
    c, model, data, statistical = varied
    result = fit(model, data, constraints=model.constraints, simulation=simulation)
    found = sph.impacts(result)
    assert list(found.ranking(c)) == ["large", "small"]
    assert found.ranking(c) == pytest.approx({"large": 0.03, "small": -0.01}, rel=0.01)
    assert found.pulls["large"] == pytest.approx((0, 1), abs=0.01)
    grouped = sph.impacts(result, {"small": "shape", "large": "shape"}).breakdown("c")
    assert grouped == pytest.approx({"data": statistical, "simulation": 0.02, "shape": np.hypot(0.01, 0.03)}, rel=0.01)
    assert np.linalg.norm(list(grouped.values())) == pytest.approx(found.uncertainties["c"]["error"])
    assert "large" in str(found)
    with pytest.raises(ValueError, match="Did you mean 'large'"):
        sph.impacts(result, {"larg": "shape"})


def test_a_pulled_and_constrained_variation_is_pointed_out(varied):
    c, model, data, _ = varied
    c.floating = False
    c.set_value(-0.05)
    model = model.copy(background={1: -0.1})
    with pytest.warns(sph.ReliabilityWarning) as caught:
        sph.impacts(fit(model, np.tile(data, (9, 1)), constraints=model.constraints))
    pulled, tight = (str(warning.message) for warning in caught if warning.category is sph.ReliabilityWarning)
    assert re.search(r"far from their priors: .*large = -[34]\.", pulled)
    assert "constrains these variations strongly: large" in tight


def test_the_band_is_the_error_of_the_fitted_counts(linear):
    _, model, data, statistical, _ = linear
    result, edges = fit(model, data), np.array([-1, -0.5, 0.5, 1.0])
    # The data measure the total slope, whatever the background's is.
    expected = statistical / 2 / PER_SLOPE * np.array([0.75, 0, 0.75])
    assert_allclose(relative_errors(result, model)({"cos_theta_star": edges}), expected, rtol=0.03, atol=1e-9)
    for figure in (plot.stacked_projections(model, data, result=result), plot.projections(model, data, result=result)):
        assert "uncertainty" in figure.axes[0].get_legend_handles_labels()[1]
        plt.close(figure)
    with pytest.raises(ValueError, match=r"one of those in result.loss.model"):
        plot.projections(model.copy(), data, result=result)
    plt.close("all")


def test_an_asimov_set_has_the_expected_errors_in_every_loss(linear):
    c, model, _, statistical, total = linear
    model = model.copy(extended=5000)
    for kind in (sph.HarmonicNLL, sph.MomentsLoss):
        result = sph.NewtonMinimizer().minimize(kind(model, asimov_data(model)))
        entry = sph.uncertainties(result)[c]
        assert (entry["value"], entry["statistical"]) == pytest.approx((0.1, statistical), rel=0.02)
        assert half_width(sph.profile_likelihood(result, c)) == pytest.approx(total, rel=0.02)
