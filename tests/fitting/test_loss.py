import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
import zfit

import zfit_sphharm as sph

MASS = zfit.Space("mass", 100, 250)
EXACT = {"numhess": False}


def assert_same(ours, theirs, tolerance=1e-9):
    parameters = list(theirs.get_params())
    assert set(ours.get_params()) == set(parameters)
    expected = theirs.value_gradient_hessian(parameters, full=True)
    for found, wanted in zip(ours.value_gradient_hessian(parameters), expected, strict=True):
        np.testing.assert_allclose(
            found, wanted, rtol=tolerance, atol=tolerance * np.abs(wanted).max(), equal_nan=False
        )


def with_weights(data, seed=0):
    """A fifth of them negative."""
    rng, n = np.random.default_rng(seed), int(data.num_entries)
    return data.with_weights(rng.uniform(0.5, 1.5, n) * np.where(rng.random(n) < 0.2, -1, 1))


def sample_of(model, n):
    """zfit's own sample of a sum mixes up the columns if the parts order their axes differently."""
    parts = [
        pdf.sample(size).with_obs(model.obs) for pdf, size in zip(model.pdfs, (7 * n // 10, 3 * n // 10), strict=True)
    ]
    return zfit.Data(np.vstack([part.value() for part in parts]), obs=model.space)


def mass_model(top, smooth, floating):
    mean = zfit.Parameter("mean", 172.0, 150, 200, floating=floating)
    yields = [zfit.Parameter("n_signal", 700, 0, 1e6), zfit.Parameter("n_other", 300, 0, 1e6)]
    shape = sph.SphericalHarmonicPDF(top.space, {(1, 0): zfit.Parameter("c", 0.05, -0.15, 0.15)})
    signal = zfit.pdf.ProductPDF(
        [sph.DetectorFoldedPDF(top, **smooth), zfit.pdf.Gauss(mean, 15.0, MASS)], extended=yields[0]
    )
    other = zfit.pdf.ProductPDF([zfit.pdf.Exponential(-0.01, MASS), shape], extended=yields[1])
    return zfit.pdf.SumPDF([signal, other]), mean


def test_a_weighted_constrained_simultaneous_fit_equals_zfits(make_top, smooth):
    top, parameters = make_top(floating=("f1", "f1_plus", "f0_plus", "delta_plus", "polarization"))
    scale = zfit.Parameter("scale", 0.9, 0, 2)
    fraction = zfit.ComposedParameter(
        "fraction", lambda s, f: 0.8 * zfit.z.numpy.sqrt(s) + 0.1 * f, params=[scale, parameters["f1"]]
    )
    folded = sph.DetectorFoldedPDF(top, obs=sph.angular_space(), **smooth | {"signal_fraction": fraction})
    mixed = zfit.pdf.SumPDF(
        [top, sph.SphericalHarmonicPDF(top.space, {(1, 1, 1): 0.02})], fracs=zfit.Parameter("share", 0.7)
    )
    data = [with_weights(folded.sample(400)), mixed.sample(300)]
    constraints = [
        sph.helicity_constraint(top, 0.69, 0.01, [[4e-4, -1e-4], [-1e-4, 2e-4]]),
        zfit.constraint.SimpleConstraint(lambda params: (params["scale"] - 1) ** 4, params={"scale": scale}),
    ]
    theirs = zfit.loss.UnbinnedNLL([folded, mixed], data, constraints=constraints, options=EXACT)
    assert_same(sph.HarmonicNLL([folded, mixed], data, constraints=constraints), theirs)
    assert_same(sph.HarmonicNLL(folded, data[0], constraints=constraints) + sph.HarmonicNLL(mixed, data[1]), theirs)


def test_an_extended_sum_of_products_equals_zfits(make_top, smooth):
    model, mean = mass_model(make_top(2)[0], smooth, floating=False)
    data = with_weights(sample_of(model, 900))
    ours, theirs = sph.HarmonicNLL(model, data), zfit.loss.ExtendedUnbinnedNLL(model, data, options=EXACT)
    assert_same(ours, theirs)
    mean.set_value(165.0)  # the cached mass shape must follow
    assert float(ours.value()) == pytest.approx(float(theirs.value()), rel=1e-12)
    mean.floating = True
    with pytest.warns(sph.PerformanceWarning, match="not linear in mean"):
        assert_same(ours, theirs, 1e-6)  # these derivatives are finite differences


def test_a_fit_that_is_not_linear_is_right(make_top, smooth):
    model, _ = mass_model(make_top(2)[0], smooth, floating=True)
    data = with_weights(sample_of(model, 3000))
    with pytest.warns(sph.PerformanceWarning):
        result = sph.NewtonMinimizer().minimize(sph.HarmonicNLL(model, data))
    reference = zfit.minimize.Minuit(tol=1e-5).minimize(zfit.loss.ExtendedUnbinnedNLL(model, data))
    assert result.fmin == pytest.approx(reference.fmin, abs=1e-3)

    def log_density(parameter, step):
        with parameter.set_value(reference.params[parameter]["value"] + step):
            return np.log(model.ext_pdf(data))

    # The sandwich by hand: zfit's own takes over a minute to trace.
    parameters = list(reference.params)
    scores = np.array([(log_density(p, 1e-5) - log_density(p, -1e-5)) / 2e-5 for p in parameters])
    influences = reference.covariance(parameters, weightcorr=False) @ scores * np.asarray(data.weights)
    for parameter, error in zip(parameters, np.linalg.norm(influences, axis=1), strict=True):
        if parameter.name not in result.at_limit:
            assert result.hesse()[parameter]["error"] == pytest.approx(error, rel=0.02)


def test_other_functors_are_evaluated_whole(make_top):
    top, _ = make_top(2, floating=("f1",))
    truncated = top.to_truncated(zfit.Space("cos_theta_star", -1, 1) * zfit.Space("phi_star", -np.pi, np.pi))
    data = top.sample(50)
    expected = float(zfit.loss.UnbinnedNLL(truncated, data).value())
    assert float(sph.HarmonicNLL(truncated, data).value()) == pytest.approx(expected, rel=1e-12)


def test_a_weighted_yield_has_the_error_of_its_weights(make_top):
    n = zfit.Parameter("n", 1000, 0, 1e5)
    top, _ = make_top(2, pdf={"extended": n})
    data = with_weights(top.sample(4000))
    result, weights = sph.NewtonMinimizer().minimize(sph.HarmonicNLL(top, data)), np.asarray(data.weights)
    assert result.params[n]["value"] == pytest.approx(weights.sum(), rel=1e-3)
    assert result.hesse()[n]["error"] == pytest.approx(np.sqrt(weights @ weights), rel=1e-2)
    assert result.hesse(weightcorr=False, name="plain")[n]["error"] == pytest.approx(np.sqrt(weights.sum()), rel=1e-2)
    for method in ("newton", "minuit_hesse"):
        error = result.hesse(method=method, weightcorr="sumw2", name=method)[n]["error"]
        assert error == pytest.approx(np.sqrt(weights @ weights), rel=1e-2)


def test_the_loss_follows_every_resample(make_top):
    top, _ = make_top(2)
    sampler = top.create_sampler(50)
    loss = sph.HarmonicNLL(top, sampler)
    for events in top.sample(50 * 200).value().numpy().reshape(200, 50, 2):  # enough for zfit's hash to repeat
        before = float(loss.value())
        sampler.update_data(events, guarantee_limits=True)
        assert float(loss.value()) != before
    sampler.resample(n=80)
    assert float(loss.value()) == pytest.approx(-np.log(top.pdf(sampler)).sum(), rel=1e-12)
    assert float(loss.create_new().value()) == float(loss.value())


@pytest.mark.parametrize(
    "minimizer",
    [lambda: zfit.minimize.Minuit(), lambda: zfit.minimize.Minuit(gradient="zfit"), zfit.minimize.ScipyLBFGSB],
)
def test_zfits_minimisers_and_errors_work(make_top, minimizer):
    top, parameters = make_top()
    loss, f1 = sph.HarmonicNLL(top, top.sample(3000)), parameters["f1"]
    result = minimizer().minimize(loss)
    newton = sph.NewtonMinimizer().minimize(loss)
    assert result.fmin == pytest.approx(newton.fmin, abs=2e-3)
    error = newton.hesse()[f1]["error"]
    for method in ("minuit_hesse", "hesse_np"):
        assert result.hesse(method=method, name=method)[f1]["error"] == pytest.approx(error, rel=0.01)
    assert result.errors([f1])[0][f1]["upper"] == pytest.approx(error, rel=0.03)


@pytest.mark.filterwarnings("ignore:The root finding did not converge")
def test_profile_errors_of_a_newton_result(make_top):
    top, parameters = make_top()
    result, f1 = sph.NewtonMinimizer().minimize(sph.HarmonicNLL(top, top.sample(3000))), parameters["f1"]
    low, high = sph.profile_likelihood(result, f1).interval(0.682689)
    for method in ("minuit_minos", "zfit_errors"):
        errors = result.errors([f1], method=method, name=method)[0][f1]
        assert errors["upper"] - errors["lower"] == pytest.approx(high - low, rel=0.01)
    assert float(f1.value()) == result.params[f1]["value"]


def test_values_at_other_parameters_and_in_a_graph(make_top):
    top, parameters = make_top(2, pdf={"extended": 90.0})
    loss = sph.HarmonicNLL(top, top.sample(100))
    here, there = float(loss.value()), float(loss.value(params={"f1": 0.5}))
    assert float(tf.function(loss.value, autograph=False)()) == pytest.approx(here, rel=1e-12)
    parameters["f1"].set_value(0.5)
    assert there == float(loss.value()) != here
    np.testing.assert_array_equal(loss.hessian(hessian="diag"), np.diag(loss.hessian()))


def test_a_nan_at_the_first_call_does_no_lasting_harm():
    c = zfit.Parameter("c", 0.1, -1, 1)
    pdf = sph.SphericalHarmonicPDF(sph.angular_space(), {(1, 0): c})
    zfit.settings.set_seed(1)
    loss = sph.HarmonicNLL(pdf, pdf.sample(2000))
    c.set_value(0.9)
    assert np.isnan(loss.value(full=False))
    assert sph.NewtonMinimizer().minimize(loss).params[c]["value"] == pytest.approx(0.1, abs=0.025)
    assert zfit.minimize.Minuit().minimize(loss).valid


def test_data_as_people_have_it(make_top):
    top, _ = make_top(2)
    events = top.sample(200).value().numpy().astype(np.float32).astype(float)
    expected = float(sph.HarmonicNLL(top, events).value())
    turned = np.column_stack([events[:, 0], events[:, 1] % (2 * np.pi)])
    frame = pd.DataFrame({"phi_star": events[:, 1], "run": 1, "cos_theta_star": events[:, 0]})
    reordered = zfit.Data(events[:, ::-1], obs=top.space.with_obs(top.obs[::-1]))
    single = zfit.Data.from_tensor(top.space, tf.constant(events, tf.float32), dtype=tf.float32)
    for data in (turned, events.tolist(), frame, reordered, single):
        assert float(sph.HarmonicNLL(top, data).value()) == pytest.approx(expected, rel=1e-12)


def test_bad_data_are_named(make_top, smooth):
    top, _ = make_top(2)
    data = top.sample(10)
    with pytest.raises(ValueError, match="positive sum"):
        sph.HarmonicNLL(top, data.with_weights(-np.ones(10)))
    with pytest.raises(ValueError, match="at least one event"):
        sph.HarmonicNLL(top, zfit.Data(np.full((3, 2), 7.0), obs=top.space))
    with pytest.raises(ValueError, match="NaN, inf or -999 in 1 of 2"):
        sph.HarmonicNLL(top, [[0.1, 0.2], [-999, -999]])
    with pytest.raises(ValueError, match="one data set for each model"):
        sph.HarmonicNLL([top, top], [data])
    with pytest.raises(ValueError, match="got 1 that are not"):
        sph.HarmonicNLL(mass_model(top, smooth, False)[0], np.array([[0.1, 0.2, 170], [0.1, 0.2, 300]]))
