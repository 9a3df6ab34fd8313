"""Stock hepstats with our PDFs. The tests of its faults fail once it mends them: then update docs/inference.md."""

import hepstats.hypotests as stock
import numpy as np
import pytest
import zfit
from hepstats.hypotests import calculators
from hepstats.hypotests.exceptions import POIRangeError
from hepstats.splot import compute_sweights

import zfit_sphharm as sph
from zfit_sphharm import hypotests
from zfit_sphharm.hypotests import POI, POIarray

SETUPS = {"zfit": (zfit.loss.UnbinnedNLL, zfit.minimize.Minuit), "ours": (sph.HarmonicNLL, sph.NewtonMinimizer)}


def simple(n=1000, **keywords):
    zfit.settings.set_seed(1)
    c = zfit.Parameter("c", 0.1, -0.3, 0.3)
    pdf = sph.SphericalHarmonicPDF(sph.angular_space(1), {1: c, 2: zfit.Parameter("d", 0.05, -0.2, 0.2)}, **keywords)
    return pdf, pdf.sample(n), c


@pytest.mark.parametrize("setup", SETUPS)
def test_intervals_and_discovery_work(make_top, smooth, setup):
    (top, parameters), (loss, minimizer) = make_top(2), SETUPS[setup]
    model, delta = sph.DetectorFoldedPDF(top, **smooth), parameters["delta_minus"]
    result = minimizer().minimize(loss(model, model.sample(4000)))
    calculator, scan = calculators.AsymptoticCalculator(result, minimizer()), sph.profile_likelihood(result, delta)
    interval = stock.ConfidenceInterval(calculator, POIarray(delta, np.linspace(0.1, 0.5, 13))).interval()
    assert (interval["lower"], interval["upper"]) == pytest.approx(scan.interval(0.68), abs=2e-3)
    significance = stock.Discovery(calculator, POI(delta, 0)).result()[1]
    assert significance**2 == pytest.approx(sph.profile_likelihood(result, {delta: [0]}).statistic[0], abs=0.01)


@pytest.mark.parametrize("setup", SETUPS)
def test_toys_work(setup):
    (pdf, data, c), (loss, minimizer) = simple(), SETUPS[setup]
    calculator = calculators.FrequentistCalculator(loss(pdf, data), minimizer(), ntoysnull=5)
    assert stock.Discovery(calculator, POI(c, -0.1)).result()[0] == 0
    fits = calculator.get_toys_null(POI(c, -0.1))[POI(c, -0.1)].bestfit
    assert len(set(fits)) == 5
    assert fits == pytest.approx(-0.1, abs=0.1)


@pytest.mark.filterwarnings("ignore::zfit.util.warnings.AdvancedFeatureWarning")
def test_an_extended_limit_has_the_right_p_values_but_no_numbers():
    pdf, data, c = simple(extended=zfit.Parameter("n", 1000, 0, 1e4))
    result, scan = (
        zfit.minimize.Minuit().minimize(zfit.loss.ExtendedUnbinnedNLL(pdf, data)),
        POIarray(c, np.linspace(0.01, 0.22, 8)),
    )
    limit = stock.UpperLimit(calculators.AsymptoticCalculator(result, zfit.minimize.Minuit()), scan, POI(c, 0))
    ours = hypotests.UpperLimit(hypotests.AsymptoticCalculator(result, zfit.minimize.Minuit()), scan, POI(c, 0))
    for key in ("clsb", "expected"):
        np.testing.assert_allclose(limit.pvalues()[key], ours.pvalues()[key], atol=5e-3)
    if np.lib.NumpyVersion(np.__version__) >= "2.4.0":
        assert limit.upperlimit(CLs=False)["observed"] is None


def test_sweights_work(make_top):
    yields = [zfit.Parameter("n_signal", 1500, 0, 1e4), zfit.Parameter("n_other", 1000, 0, 1e4)]
    top, _ = make_top(2, floating=(), pdf={"extended": yields[0]})
    model = zfit.pdf.SumPDF([top, sph.SphericalHarmonicPDF(top.space, {(1, 1): 0.1}, extended=yields[1])])
    data = model.sample()
    result = sph.NewtonMinimizer().minimize(sph.HarmonicNLL(model, data))
    for parameter, weights in compute_sweights(model, data).items():
        assert weights.sum() == pytest.approx(result.params[parameter]["value"], rel=1e-3)


def test_fault_the_asimov_total_is_the_number_of_bins():
    pdf, data, c = simple()
    calculator = calculators.AsymptoticCalculator(
        zfit.loss.UnbinnedNLL(pdf, data), zfit.minimize.Minuit(), asimov_bins=30
    )
    assert np.sum(calculator.asimov_dataset(POI(c, 0))[0].values()) == pytest.approx(30)
    # And a second alternative gets the first one's values.
    first, second = (calculator.asimov_nll(POIarray(c, [0.2]), POI(c, value)) for value in (0, 0.1))
    assert first == second


def test_fault_a_loss_subclass_has_no_asimov_set_in_two_angles(make_top):
    top, parameters = make_top(2)
    calculator = calculators.AsymptoticCalculator(sph.HarmonicNLL(top, top.sample(300)), sph.NewtonMinimizer())
    with pytest.raises(ValueError):  # noqa: PT011
        calculator.asimov_dataset(POI(parameters["f1"], 0.3))


@pytest.mark.filterwarnings("ignore:Multiple roots")
def test_fault_an_interval_at_a_limit_raises():
    pdf, data, c = simple()
    c.set_value(0.04)
    c.upper = 0.05
    calculator = calculators.AsymptoticCalculator(sph.HarmonicNLL(pdf, data), sph.NewtonMinimizer())
    with pytest.raises(POIRangeError):
        stock.ConfidenceInterval(calculator, POIarray(c, np.linspace(-0.05, 0.05, 9))).interval(0.05)


def test_fault_toys_fluctuate_neither_yields_nor_constraints():
    n, nuisance = zfit.Parameter("n", 300, 0, 1e4), zfit.Parameter("nuisance", 0.0, -5, 5)
    pdf, data, _ = simple(300, extended=n)
    loss = sph.HarmonicNLL(pdf, data, constraints=zfit.constraint.GaussianConstraint(nuisance, 0.0, sigma=1.0))
    calculator = calculators.FrequentistCalculator(loss, sph.NewtonMinimizer(), ntoysnull=4)
    assert np.ptp(calculator.get_toys_null(POI(n, 100))[POI(n, 100)].bestfit) < 0.5
    assert abs(float(nuisance.value())) < 1e-2
