"""A result belongs to its fit, and a loss follows whatever zfit allows to change."""

import warnings

import numpy as np
import pytest
import zfit

import zfit_sphharm as sph

MASS, QUIET = zfit.Space("mass", -50, 50), {"seed": 1, "progress": False}
NEWTON = sph.NewtonMinimizer()


def figures(result, name):
    scan, toys = sph.profile_likelihood(result, "delta_minus"), sph.run_toys(result, 2, **QUIET)
    minos = result.errors(list(result.params)[1:], name=name)[0].popitem()[1]
    return [
        sph.uncertainties(result)["delta_minus"]["error"],
        *scan.interval(),
        *toys.errors["delta_minus"],
        minos["upper"],
    ]


def test_a_result_keeps_its_fixed_values_and_its_floating_set(make_top):
    top, parameters = make_top(2, floating=("f1", "delta_minus"))
    result = NEWTON.minimize(sph.HarmonicNLL(top, top.sample(2000)))
    before = figures(result, "before")
    parameters["polarization"].set_value(0.3)
    parameters["f1_plus"].floating, parameters["delta_minus"].floating = True, False
    assert figures(result, "after") == pytest.approx(before, rel=1e-3)
    assert float(parameters["polarization"].value()) == 0.3
    assert (parameters["f1_plus"].floating, parameters["delta_minus"].floating) == (True, False)
    assert (
        sph.profile_likelihood(result, {"f1_plus": [0.1, 0.2]}).statistic.min() >= 0
    )  # it floats now, so it may be scanned


def test_a_result_keeps_its_events_and_constraints_or_refuses(make_top):
    top, parameters = make_top(2, floating=("f1", "delta_minus"))
    sampler = top.create_sampler(1000)
    loss = sph.HarmonicNLL(top, sampler)
    ours, theirs = NEWTON.minimize(loss), zfit.minimize.Minuit().minimize(loss)
    before = sph.uncertainties(ours)["f1"]
    assert sph.uncertainties(theirs)["f1"]["error"] == pytest.approx(before["error"], rel=1e-2)
    sampler.resample()
    loss.add_constraints(zfit.constraint.GaussianConstraint(parameters["f1"], 0.3, sigma=0.001))
    assert sph.uncertainties(ours)["f1"] == pytest.approx(before)
    for stale in (ours.errors, lambda: sph.uncertainties(theirs), lambda: sph.run_toys(theirs, 1, **QUIET)):
        with pytest.raises(ValueError, match="has changed since this fit"):
            stale()


def test_a_fit_of_a_subset_is_scanned_as_that(make_top):
    top, parameters = make_top(1, floating=("f1", "f1_plus"))
    result = NEWTON.minimize(sph.HarmonicNLL(top, top.sample(3000)), params=[parameters["f1"]])
    low, high = sph.profile_likelihood(result, "f1").interval(0.6827)
    assert (high - low) / 2 == pytest.approx(result.hesse()[parameters["f1"]]["error"], rel=0.01)
    assert list(sph.run_toys(result, 1, **QUIET).values) == ["f1"]


@pytest.mark.parametrize("kind", [sph.HarmonicNLL, zfit.loss.UnbinnedNLL])
def test_a_loss_follows_constraints_weights_limits_and_cleared_graphs(kind, toy):
    mean, settings = zfit.Parameter("mean", 0, -1, 0.5), {"width": 2.0}
    width = zfit.ComposedParameter("width", lambda m: settings["width"] + 0 * m, params=[mean])
    x, weights = toy.rng.normal(1, 2, 400), toy.rng.uniform(0.5, 1.5, 400)
    loss = kind(zfit.pdf.Gauss(mean, width, MASS), data := zfit.Data(x, obs=MASS))

    def fitted():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sph.PerformanceWarning)
            return NEWTON.minimize(loss).params[mean]["value"]

    assert fitted() == pytest.approx(0.5)
    mean.upper = 3
    assert fitted() == pytest.approx(x.mean(), abs=1e-3)
    data._set_weights(weights)  # what the deprecated set_weights does
    assert fitted() == pytest.approx(np.average(x, weights=weights), abs=1e-3)
    loss.add_constraints(zfit.constraint.GaussianConstraint(mean, 0.0, sigma=0.1))
    assert fitted() == pytest.approx(x @ weights / (weights.sum() + 400), abs=1e-3)
    settings["width"] = 1.0
    zfit.run.clear_graph_cache()
    assert fitted() == pytest.approx(x @ weights / (weights.sum() + 100), abs=1e-3)


@pytest.mark.filterwarnings("ignore:set_yield")
def test_a_loss_follows_a_new_yield_and_moments_follow_new_weights(make_top):
    top, _ = make_top(2, floating=("f1",))
    data = top.sample(600)
    loss, moments = sph.HarmonicNLL(top, data), sph.MomentsLoss(top, data)
    top.set_yield(zfit.Parameter("n", 100, 0, 5000))
    assert NEWTON.minimize(loss).params["n"]["value"] == pytest.approx(600, rel=1e-3)
    data._set_weights(1 + 0.5 * np.asarray(data["cos_theta_star"]))
    assert float(moments.value()) == pytest.approx(float(sph.MomentsLoss(top, data).value()))


def test_a_copied_result_has_the_same_errors(make_top, smooth):
    background = sph.BackgroundModel(smooth["background"], covariance=np.diag([1e-4, 1e-4]))
    model = sph.DetectorFoldedPDF(make_top(2)[0], **smooth | {"background": background})
    result = NEWTON.minimize(sph.HarmonicNLL(model, model.sample(1000)))
    copied = zfit.dill.loads(zfit.dill.dumps(result))
    assert sph.uncertainties(copied)["f1"] == pytest.approx(sph.uncertainties(result)["f1"])
