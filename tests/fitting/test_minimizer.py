import functools
import pickle

import iminuit
import numpy as np
import pytest
import zfit
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import zfit_sphharm as sph
from zfit_sphharm.likelihood.newton import _minimise_quadratic
from zfit_sphharm.top.rate import PARAMETERS, terms, weights_from_fractions


def fit(pdf, data, **options):
    return sph.NewtonMinimizer(**options).minimize(sph.HarmonicNLL(pdf, data))


@given(st.integers(0, 10**6))
def test_the_step_is_the_minimum_of_its_quadratic_in_the_box(seed):
    rng = np.random.default_rng(seed)
    root, target, low, high = rng.normal(size=(7, 5)), rng.normal(size=7) * 3, -rng.random(5), rng.random(5)
    expected = optimize.lsq_linear(root, target, (low, high), method="bvls", tol=1e-14).x
    np.testing.assert_allclose(_minimise_quadratic(-root.T @ target, root.T @ root, low, high), expected, atol=1e-9)


def explicit_nll(columns, values):
    return -np.log(weights_from_fractions(*values) @ columns).sum()


def test_it_is_never_worse_than_minuit_across_the_box(make_top):
    """A short form of studies/minimizer_vs_minuit.py, with Minuit on the explicit formula."""
    top, parameters = make_top(floating=PARAMETERS)
    rng, sampler = np.random.default_rng(3), top.create_sampler(100)
    loss, limits = sph.HarmonicNLL(top, sampler), [(0, 1)] * 3 + [(-np.pi, np.pi)] * 2 + [(-1, 1)]
    for _ in range(20):
        truth = [rng.choice(ends) if rng.random() < 0.3 else rng.uniform(*ends) for ends in limits]
        sampler.resample(dict(zip(PARAMETERS, map(float, truth), strict=True)))
        zfit.param.set_values(list(parameters.values()), start := [0.3, 0.1, 0.1, 0.0, 0.0, 0.7])
        columns = terms(sampler.value().numpy())
        minuit = iminuit.Minuit(functools.partial(explicit_nll, columns), start, name=PARAMETERS)
        minuit.errordef, minuit.limits = 0.5, limits
        result = sph.NewtonMinimizer().minimize(loss)
        assert result.converged
        assert result.fmin < minuit.migrad().fval + 1e-3


def test_the_result_is_a_zfit_result(make_top):
    top, parameters = make_top()
    result = fit(top, top.sample(2000))
    assert isinstance(result, zfit.result.FitResult)
    assert result.valid
    assert result.edm < 1e-5
    assert [float(p.value()) for p in result.params] == list(result.values)
    np.testing.assert_allclose(result.covariance(), np.linalg.inv(result.loss.hessian(list(result.params))), rtol=1e-9)
    assert np.diag(result.correlation()) == pytest.approx(1)
    assert result.fmin == pytest.approx(float(result.loss.value()), rel=1e-14)
    error = result.hesse()[parameters["f1"]]["error"]
    assert "delta_minus" in str(result)
    result.freeze()
    assert pickle.loads(pickle.dumps(result)).params["f1"]["hesse"]["error"] == error


@pytest.mark.parametrize("start", [3.0, -3.0, 0.0])
def test_a_phase_crosses_pi(make_top, start):
    top, parameters = make_top(delta_minus=-3.05)
    data = top.sample(20_000)
    parameters["delta_minus"].set_value(start)
    result = fit(top, data)
    assert result.valid
    assert result.params["delta_minus"]["value"] == pytest.approx(-3.05, abs=0.06)


def test_a_phase_with_narrow_limits_stays_within_them(make_top):
    top, parameters = make_top(delta_minus=1.0)
    data = top.sample(2000)
    parameters["delta_minus"].set_value(0.0)
    parameters["delta_minus"].lower, parameters["delta_minus"].upper = -0.5, 0.5
    result = fit(top, data)
    assert (result.params["delta_minus"]["value"], result.at_limit) == (0.5, ["delta_minus"])


def test_the_corner_names_its_limits_and_its_flat_phase(make_top):
    top, _ = make_top(floating=PARAMETERS, f1_plus=0.0, f0_plus=0.0, polarization=1.0, delta_minus=3.14)
    events = top.sample(6000).value().numpy()
    # Without the events that look most right-handed, the fit wants negative fractions.
    weights, columns = weights_from_fractions(0.35, 0, 0, 0, 3.14, 1), terms(events)
    result = fit(top, events[(weights @ columns) > 0.012])
    assert result.converged
    assert not result.valid
    assert (result.at_limit, result.unmeasurable) == (["f1_plus", "f0_plus", "polarization"], ["delta_plus"])
    assert "not measurable: delta_plus" in str(result)
    errors = {parameter.name: entry["error"] for parameter, entry in result.hesse().items()}
    assert errors.pop("delta_plus") == np.inf
    assert all(0.001 < error < 0.1 for error in errors.values())


def test_a_dip_beside_the_cusp_does_not_pass_for_an_error(make_top):
    """At the Standard Model, √(f1+ f0+) often puts the minimum at a tiny f1+, where the Hessian is huge."""
    top, _ = make_top(floating=("f1", "f1_plus", "polarization"), f1_plus=0.0, f0_plus=6e-5, delta_plus=0.0)
    dips = 0
    for events in top.sample(30 * 2000).value().numpy().reshape(30, 2000, 3):
        result = fit(top, events)
        value, error = result.params["f1_plus"]["value"], sph.uncertainties(result)["f1_plus"]["error"]
        assert 0.005 < error < 0.04
        if 0 < value < 1e-4:
            dips += 1
            assert "f1_plus" in result.at_limit
    assert dips


def test_two_angles_measure_only_a_product(make_top):
    top, parameters = make_top(2, floating=("f1", "f0_plus", "polarization"), f1_plus=0.0)
    data = top.sample(5000)
    result = fit(top, data)
    assert result.unmeasurable == ["f0_plus", "polarization"]
    parameters["f0_plus"].set_value(0.0)
    parameters["f0_plus"].floating = False
    reduced = fit(top, data)
    assert result.fmin == pytest.approx(reduced.fmin, abs=1e-4)
    assert result.hesse()[parameters["f1"]]["error"] == pytest.approx(
        reduced.hesse()[parameters["f1"]]["error"], rel=0.01
    )


@pytest.mark.parametrize("n", [100_000, 600_000], ids=["thinned once", "thinned twice"])
def test_a_large_sample_gives_the_same_minimum_from_its_thinned_start(make_top, n):
    top, _ = make_top(2)
    loss = sph.HarmonicNLL(top, top.sample(n))
    result = sph.NewtonMinimizer().minimize(loss)
    assert result.fmin == pytest.approx(zfit.minimize.Minuit(tol=1e-6).minimize(loss).fmin, abs=1e-4)


def test_too_few_steps_are_not_called_success(make_top):
    top, parameters = make_top()
    data = top.sample(2000)
    zfit.param.set_values([parameters["f1"], parameters["delta_minus"]], [0.95, 2.5])
    result = fit(top, data, maxiter=2, restarts=False)
    assert not result.converged
    assert "not converged" in result.message


def test_other_losses_are_minimised_too(make_top):
    top, _ = make_top(2, floating=("f1", "delta_minus"))
    data, space = top.sample(2000), top.space.with_binning([6, 6])
    assert sph.NewtonMinimizer().minimize(zfit.loss.UnbinnedNLL(top, data)).fmin == pytest.approx(fit(top, data).fmin)
    binned = zfit.loss.BinnedNLL(top.to_binned(space), data.to_binned(space))
    result, reference = sph.NewtonMinimizer().minimize(binned), zfit.minimize.Minuit(tol=1e-6).minimize(binned)
    assert result.fmin == pytest.approx(reference.fmin, abs=1e-4)
    np.testing.assert_allclose(result.covariance(), reference.covariance(), rtol=0.02, atol=1e-7)

    x = zfit.Parameter("x", 0.0)
    chi2 = sph.NewtonMinimizer().minimize(zfit.loss.SimpleLoss(lambda p: ((p[0] - 2) / 0.5) ** 2, [x], errordef=1))
    assert (chi2.params[x]["value"], chi2.hesse()[x]["error"]) == pytest.approx((2, 0.5), rel=1e-4)


def test_a_minimum_with_a_negative_density_is_reported():
    pdf = sph.SphericalHarmonicPDF(sph.angular_space(), {(1, 0): zfit.Parameter("c", 0.0, -1, 1)})
    events = np.column_stack([np.append(np.linspace(0.1, 1, 14), -0.4), np.zeros(15)])
    with pytest.warns(sph.NegativeDensityWarning, match=r"falls to -0\.\d+ at \(-1.000"):
        fit(pdf, events)
    mixed = zfit.pdf.SumPDF(
        [pdf.copy(coeffs={(1, 0): 0.3}), pdf.copy(coeffs={(1, 0): -0.3})], zfit.Parameter("f", 0.5, 0.3, 0.7)
    )
    assert fit(mixed, events).converged  # both parts are negative somewhere, but their sum is not


def test_an_impossible_event_is_named():
    pdf = sph.SphericalHarmonicPDF(sph.angular_space(), {(1, 0): 0.3, (1, 1): zfit.Parameter("c", 0.0, -0.1, 0.1)})
    with pytest.raises(ValueError, match="not positive at 1 of 2 events, first in row 1"):
        fit(pdf, [[0.5, 0.0], [-1.0, 0.0]])
