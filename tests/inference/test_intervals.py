import pickle
import sys

import numpy as np
import pytest
import zfit
from scipy import stats

import zfit_sphharm as sph


def gaussian_measurement(observed, lower=0.0):
    """A loss that is a unit Gaussian in mu, from a constraint on a parameter that the events know nothing of."""
    mu = zfit.Parameter("mu", 1.0, lower, 10)
    pdf = sph.SphericalHarmonicPDF(sph.angular_space(1), {1: 0.1})
    return sph.HarmonicNLL(pdf, [[0.0]], constraints=zfit.constraint.GaussianConstraint(mu, observed, sigma=1.0)), mu


@pytest.mark.parametrize(("observed", "published"), [(-1.0, (0.0, 0.81)), (1.5, (0.22, 3.14))])
def test_feldman_and_cousins_table(observed, published):
    """The 90% intervals of their table X (arXiv:physics/9711021)."""
    loss, mu = gaussian_measurement(observed)
    grid = np.unique(np.clip(np.add.outer(published, [-0.3, 0.3]), 0, None))
    scan = sph.feldman_cousins(loss, {mu: grid}, 1000, seed=1, progress=False)
    assert scan.interval(0.9) == pytest.approx(published, abs=0.15)
    assert scan.n_failed == 0
    with pytest.raises(ValueError, match="cannot resolve"):
        scan.interval(0.9999)


def test_a_profile_interval_is_one_sided_at_a_limit():
    loss, mu = gaussian_measurement(0.4)
    assert sph.profile_likelihood(loss, mu).interval(0.95) == pytest.approx((0, 0.4 + 1.959964), abs=1e-4)
    with pytest.raises(ValueError, match="still open at mu = 1"):
        sph.profile_likelihood(loss, {"mu": [0, 0.5, 1]}).interval()
    with pytest.raises(ValueError, match="within its limits"):
        sph.profile_likelihood(loss, {mu: [-1, 1]})
    with pytest.raises(ValueError, match="one of the loss's independent ones"):
        sph.profile_likelihood(loss, "nu")


def test_an_interval_across_pi_has_two_stretches(make_top):
    top, _ = make_top(2, delta_minus=np.pi, polarization=0.6)
    top.params["polarization"].lower = 0
    (start, inner), (outer, end) = sph.profile_likelihood(
        sph.HarmonicNLL(top, top.sample(2000)), "delta_minus"
    ).intervals(0.999)
    assert (start, end) == pytest.approx((-np.pi, np.pi))
    assert inner + 2 * np.pi - outer < 1


def test_a_region_is_the_ellipse_of_the_covariance(make_top):
    top, parameters = make_top()
    result = sph.NewtonMinimizer().minimize(sph.HarmonicNLL(top, top.sample(20_000)))
    pair = [parameters["f1"], parameters["polarization"]]
    grids = {p: result.params[p]["value"] + result.hesse()[p]["error"] * np.linspace(-3, 3, 13) for p in pair}
    (line,) = sph.profile_likelihood(result, grids).contours(0.95)
    shifts = line - [result.params[p]["value"] for p in pair]
    distances = np.einsum("ni,ij,nj->n", shifts, np.linalg.inv(result.covariance(pair)), shifts)
    assert distances == pytest.approx(stats.chi2.ppf(0.95, 2), rel=0.08)


def test_a_toy_region_agrees_with_wilks_inside_the_box(make_top):
    top, _ = make_top(2, floating=("f1", "delta_minus"))
    result = sph.NewtonMinimizer().minimize(sph.HarmonicNLL(top, top.sample(1000)))
    grids = {p: result.params[p]["value"] + result.hesse()[p]["error"] * np.array([0.8, 9]) for p in result.params}
    toys = sph.feldman_cousins(result, grids, 300, seed=1, progress=False)
    assert toys.p_values[0, 0] == pytest.approx(stats.chi2.sf(toys.statistic[0, 0], 2), abs=0.1)
    assert toys.region(0.95).tolist() == [[True, False], [False, False]]


@pytest.mark.parametrize(("n_angles", "n_solutions"), [(2, 2), (3, 1)])
def test_the_second_solution_in_g_r_is_found_when_the_data_allow_it(n_angles, n_solutions):
    real, imag = zfit.Parameter("g_r_real", 0.0, -0.5, 1.2), zfit.Parameter("g_r_imag", 0.0, -0.5, 0.5)
    g_r, polarization = zfit.ComplexParameter.from_cartesian("g_r", real, imag), zfit.Parameter("P", 0.9, -1, 1)
    top = sph.PolarizedTopDecayPDF.from_couplings(sph.angular_space(n_angles), g_r=g_r, polarization=polarization)
    zfit.settings.set_seed(1)
    scan = sph.profile_likelihood(sph.HarmonicNLL(top, top.sample(3000)), [real, imag])
    assert sorted(m["g_r_real"] for m in scan.minima) == pytest.approx([0, 0.77][:n_solutions], abs=0.04)
    assert len(scan.contours(0.95)) == n_solutions


def test_a_helicity_constraint_is_the_gaussian_of_the_fractions(make_top):
    top, _ = make_top()
    covariance = [[4e-4, -1e-4], [-1e-4, 2e-4]]
    expected = -stats.multivariate_normal.logpdf([0.65, 0.35 * 0.15], [0.69, -0.008], covariance)
    assert float(
        sph.helicity_constraint(sph.DetectorFoldedPDF(top), 0.69, -0.008, covariance).value()
    ) == pytest.approx(expected)
    with pytest.raises(ValueError, match="not per cent"):
        sph.helicity_constraint(top, 69, 0, covariance)
    with pytest.raises(ValueError, match="positive definite"):
        sph.helicity_constraint(top, 0.69, 0, [0.02, 0.01])


def test_the_posterior_of_a_bounded_gaussian_with_a_prior():
    loss, mu = gaussian_measurement(0.5)
    posterior = sph.sample_posterior(loss, {mu: stats.norm(0, 1)}, seed=1, n_steps=1500, progress=False)
    exact = stats.truncnorm(-0.25 / np.sqrt(0.5), np.inf, 0.25, np.sqrt(0.5))
    assert posterior.converged
    assert posterior.effective_size["mu"] > 500
    assert posterior.interval(mu, 0.68, "central") == pytest.approx(exact.ppf([0.16, 0.84]), abs=0.08)
    assert posterior.interval("mu", 0.95, "upper")[1] == pytest.approx(exact.ppf(0.95), abs=0.12)
    assert posterior.interval("mu", 0.9)[0] < 0.02
    assert "R-hat" in repr(posterior)


def test_a_short_chain_warns_and_follows_its_seed(make_top):
    top, _ = make_top(delta_minus=np.pi)
    loss = sph.HarmonicNLL(top, top.sample(500))
    with pytest.warns(sph.ReliabilityWarning, match="Raise n_steps"):
        first, second = (sph.sample_posterior(loss, seed=1, n_steps=40, progress=False) for _ in range(2))
    assert not first.converged
    np.testing.assert_array_equal(first.samples["f1"], second.samples["f1"])
    assert np.ptp(first.samples["delta_minus"]) < 1


def test_the_log_posterior(make_top, monkeypatch):
    top, parameters = make_top(floating=("f1",))
    loss = sph.HarmonicNLL(top, top.sample(100))
    posterior = pickle.loads(pickle.dumps(sph.LogPosterior(loss, {"f1": stats.beta(2, 3)})))
    assert posterior([0.4]) == pytest.approx(stats.beta.logpdf(0.4, 2, 3) - float(loss.value(params={"f1": 0.4})))
    assert posterior([1.1]) == -np.inf
    parameters["polarization"].floating, parameters["polarization"].upper = True, None
    with pytest.raises(ValueError, match="polarization must have limits or a prior"):
        sph.LogPosterior(loss)
    monkeypatch.setitem(sys.modules, "emcee", None)
    with pytest.raises(ImportError, match=r'pip install ".\[mcmc\]"'):
        sph.sample_posterior(loss, seed=1)
