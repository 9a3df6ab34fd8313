import inspect

import hepstats.hypotests as stock
import numpy as np
import pytest
import zfit
from hepstats.hypotests import calculators
from hepstats.hypotests.exceptions import POIRangeError
from scipy import optimize, stats

import zfit_sphharm as sph
from zfit_sphharm import hypotests
from zfit_sphharm.hypotests import POI, AsymptoticCalculator, FrequentistCalculator, POIarray
from zfit_sphharm.likelihood import jobs

NEWTON = sph.NewtonMinimizer()


def gaussian_measurement(observed, lower=-10, upper=10):
    mu = zfit.Parameter("mu", 0.5 * (lower + upper), lower, upper)
    pdf = sph.SphericalHarmonicPDF(sph.angular_space(1), {1: 0.1})
    return sph.HarmonicNLL(pdf, [[0.0]], constraints=zfit.constraint.GaussianConstraint(mu, observed, sigma=1.0)), mu


@pytest.mark.parametrize("name", ["AsymptoticCalculator", "FrequentistCalculator", "UpperLimit", "ConfidenceInterval"])
def test_names_and_signatures_are_hepstats(name):
    ours, theirs = getattr(hypotests, name), getattr(calculators, name, None) or getattr(stock, name)
    assert issubclass(ours, theirs)
    expected = list(inspect.signature(theirs).parameters)
    assert list(inspect.signature(ours).parameters)[: len(expected)] == expected


@pytest.mark.parametrize("n_angles", [1, 2, 3])
@pytest.mark.parametrize("loss", [zfit.loss.UnbinnedNLL, sph.HarmonicNLL])
def test_the_asimov_statistic_is_the_divergence(make_top, quadrature, n_angles, loss):
    top, parameters = make_top(n_angles, floating=("f1",))
    f1, calculator = parameters["f1"], AsymptoticCalculator(loss(top, top.sample(700)), NEWTON)
    nodes, weights = quadrature(*np.reshape(top.space.v1.limits, (2, -1)), 48)
    for alternative in (0.3, 0.35):  # the second must not get the values of the first
        true, tested = (top.pdf(nodes, params={"f1": value}).numpy() for value in (alternative, 0.4))
        found = calculator.qalt(POIarray(f1, [0.4]), POI(f1, alternative), onesided=True, onesideddiscovery=False)
        assert found[0] == pytest.approx(2 * 700 * weights @ (true * np.log(true / tested)), rel=1e-4)


def test_the_asimov_fit_of_a_full_model_returns_its_truth(make_top, smooth):
    mass, n = zfit.Space("mass", 100, 250), zfit.Parameter("n", 800, 0, 1e4)
    top, parameters = make_top(2)
    fraction = zfit.Parameter("fraction", 0.8, 0, 1)
    folded = sph.DetectorFoldedPDF(top, **smooth | {"signal_fraction": fraction})
    signal = zfit.pdf.ProductPDF([folded, zfit.pdf.Gauss(172.0, 8.0, mass)], extended=n)
    other = zfit.pdf.ProductPDF(
        [sph.SphericalHarmonicPDF(top.space, {(2, 0): 0.02}), zfit.pdf.Exponential(-0.01, mass)], extended=400.0
    )
    models = [zfit.pdf.SumPDF([signal, other]), top.copy(obs=sph.angular_space(3))]
    constraint = zfit.constraint.GaussianConstraint(fraction, 0.75, sigma=0.03)
    loss = sph.HarmonicNLL(models, [models[0].sample(), models[1].sample(500)], constraints=constraint)
    calculator, hypothesis = AsymptoticCalculator(loss, NEWTON), POI(n, 600.0)
    assert [np.sum(data.weights) for data in calculator.asimov_dataset(hypothesis)] == pytest.approx([1000, 500])
    expected = NEWTON.minimize(calculator.asimov_loss(hypothesis))
    n.set_value(600.0)
    profiled = NEWTON.minimize(loss, params=[fraction, *top.get_params()])
    assert expected.params[n]["value"] == pytest.approx(600, abs=0.2)
    for parameter in (fraction, parameters["f1"], parameters["delta_minus"]):
        assert expected.params[parameter]["value"] == pytest.approx(profiled.params[parameter]["value"], abs=3e-4)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("observed", "qtilde"), [(0.7, False), (0.7, True), (-0.8, True)])
def test_limits_of_a_gaussian_measurement(sign, observed, qtilde):
    """Upper limits above an alternative at 0, and their mirror images below one at 6."""
    origin, limits = (0, (0 if qtilde else -10, 10)) if sign > 0 else (6, (0, 6 if qtilde else 16))
    loss, mu = gaussian_measurement(origin + sign * observed, *limits)
    arguments = (
        AsymptoticCalculator(loss, NEWTON),
        POIarray(mu, origin + sign * np.linspace(0, 5, 21)),
        POI(mu, origin),
        qtilde,
    )
    found = hypotests.UpperLimit(*arguments).upperlimit() if sign > 0 else hypotests.LowerLimit(*arguments).lowerlimit()

    def exact(x):
        return origin + sign * optimize.brentq(lambda m: stats.norm.cdf(x - m) / stats.norm.cdf(x) - 0.05, 0, 9)

    bands = {
        "observed": observed,
        "expected": 0,
        "expected_p1": 1,
        "expected_m1": -1,
        "expected_p2": 2,
        "expected_m2": -2,
    }
    assert found == pytest.approx({key: exact(x) for key, x in bands.items()}, abs=3e-3)


def test_a_scan_that_is_too_short_says_so():
    loss, mu = gaussian_measurement(0.0)
    calculator = AsymptoticCalculator(loss, NEWTON)
    with pytest.raises(POIRangeError, match="does not enclose"):
        hypotests.UpperLimit(calculator, POIarray(mu, [0.5, 1, 1.5]), POI(mu, 0)).upperlimit()
    with pytest.warns(sph.ReliabilityWarning, match="expected_p2"):
        assert (
            hypotests.UpperLimit(calculator, POIarray(mu, [0.5, 1, 2, 3]), POI(mu, 0)).upperlimit()["expected_p2"]
            is None
        )
    with pytest.raises(POIRangeError, match=r"still open at mu = 0\.5"):
        hypotests.ConfidenceInterval(calculator, POIarray(mu, [-2, -1, 0.5])).interval()


@pytest.mark.parametrize(("observed", "end"), [(0.6, 1.0), (0.6, 0.9), (1.3, 1.0)])
def test_an_interval_is_one_sided_at_a_limit(observed, end):
    loss, mu = gaussian_measurement(observed, -5, 1)
    test = hypotests.ConfidenceInterval(AsymptoticCalculator(loss, NEWTON), POIarray(mu, np.linspace(-3, end, 17)))
    lower = observed - np.sqrt(stats.chi2.ppf(0.95, 1) + max(observed - 1, 0) ** 2)
    assert test.interval(0.05) == pytest.approx({"observed": min(observed, 1), "lower": lower, "upper": 1}, abs=2e-3)


def test_toy_and_asymptotic_p_values_of_the_phase_agree(make_top, smooth):
    top, parameters = make_top(2, polarization=0.7)
    model, delta = sph.DetectorFoldedPDF(top, **smooth), parameters["delta_minus"]
    result = NEWTON.minimize(sph.HarmonicNLL(model, model.sample(1000)))
    error = result.hesse()[delta]["error"]
    tested, alternative = (
        POIarray(delta, [result.params[delta]["value"] + error]),
        POI(delta, result.params[delta]["value"] - error / 2),
    )
    toys = FrequentistCalculator(result, NEWTON, 400, 400, seed=1, progress=False)
    asymptotic = AsymptoticCalculator(result, NEWTON)
    np.testing.assert_allclose(toys.pvalue(tested, alternative), asymptotic.pvalue(tested, alternative), atol=3 * 0.024)
    thrown = toys.get_toys_null(tested)[tested[0]].bestfit
    assert thrown.mean() == pytest.approx(tested.values[0], abs=4 * error / 20)
    assert set(toys.n_failed.values()) == {0}


def test_toys_fluctuate_the_yield_and_resume(make_top, tmp_path, monkeypatch):
    n = zfit.Parameter("n", 500, 0, 1e4)
    top, _ = make_top(1, floating=("f1",), pdf={"extended": n})
    loss, hypothesis = sph.HarmonicNLL(top, top.sample(500)), POI(n, 100.0)

    def fits():
        calculator = FrequentistCalculator(loss, NEWTON, 150, seed=3, checkpoint=tmp_path / "toys", progress=False)
        return calculator.get_toys_null(hypothesis)[hypothesis].bestfit

    first = fits()
    assert (first.mean(), first.std()) == pytest.approx((100, 10), abs=2.5)
    monkeypatch.setattr(jobs.StatisticJob, "__call__", None)
    np.testing.assert_allclose(fits(), first, rtol=1e-9, atol=1e-12)


def test_toys_fluctuate_constraints_and_give_limits():
    loss, mu = gaussian_measurement(0.5, 0, 10)
    calculator = FrequentistCalculator(loss, NEWTON, 500, 300, seed=1, progress=False)
    limits = hypotests.UpperLimit(
        calculator, POIarray(mu, [0.2, 1.0, 1.8, 2.6, 4.5]), POI(mu, 0), qtilde=True
    ).upperlimit(alpha=0.1)
    assert limits["observed"] == pytest.approx(0.5 - stats.norm.ppf(0.1 * stats.norm.cdf(0.5)), abs=0.25)
    assert limits["expected"] == pytest.approx(stats.norm.ppf(0.95), abs=0.25)


def test_failed_toys_are_counted(monkeypatch):
    loss, mu = gaussian_measurement(0.5)
    statistic, outcomes = jobs.statistic, iter([True, False] * 5)
    monkeypatch.setattr(jobs, "statistic", lambda *fits: statistic(*fits) if next(outcomes) else np.nan)
    calculator = FrequentistCalculator(loss, NEWTON, 10, seed=1, progress=False)
    with pytest.warns(sph.ReliabilityWarning, match="5 of 10 toys failed"):
        calculator.pvalue(POIarray(mu, [2.0]))
    assert calculator.n_failed == {POI(mu, 2.0): 5}
