"""The errors, against the scatter of repeated experiments and against exact shifts."""

import numpy as np
import pytest
import zfit
from scipy import stats

import zfit_sphharm as sph

OBS = sph.angular_space()


def fit(model, data, loss=sph.HarmonicNLL, **options):
    return sph.NewtonMinimizer().minimize(loss(model, data, **options))


def test_errors_with_negative_weights_match_the_scatter(make_top):
    top, _ = make_top(2, polarization=0.6)
    rng, events = np.random.default_rng(1), top.sample(2500 * 150).value().numpy().reshape(150, 2500, 2)
    pulls = {sph.HarmonicNLL: [], sph.MomentsLoss: []}
    for sample in events:
        data = sph.angular_data(sample, weights=np.where(rng.random(2500) < 0.2, -1.0, 1.0))
        for loss, rows in pulls.items():
            result = fit(top, data, loss)
            rows.append((np.array(result.values) - [0.35, 0.3, 0.6]) / np.sqrt(np.diag(result.covariance())))
    for rows in pulls.values():
        assert np.mean(rows, axis=0) == pytest.approx(0, abs=4 / np.sqrt(150))
        assert np.std(rows, axis=0) == pytest.approx(1, abs=4 / np.sqrt(300))


@pytest.mark.parametrize("loss", [sph.HarmonicNLL, sph.MomentsLoss])
@pytest.mark.parametrize("slot", ["efficiency", "background"])
def test_a_known_covariance_gives_the_shift_of_a_refit(make_top, smooth, slot, loss):
    top, _ = make_top(2)
    kind, error = {"efficiency": sph.EfficiencyModel, "background": sph.BackgroundModel}[slot], 2e-3
    covariance = np.diag([error**2 * (key == (1, 0)) for key in smooth[slot]])
    model = sph.DetectorFoldedPDF(top, **smooth | {slot: kind(smooth[slot], covariance=covariance)})
    data = model.sample(200_000)
    errors = sph.uncertainties(fit(model, data, loss))
    moved = model.copy(**{slot: kind(smooth[slot] | {(1, 0): smooth[slot][1, 0] + error}, covariance=covariance)})
    shift = fit(moved, data, loss).params["f1"]["value"] - errors["f1"]["value"]
    assert errors["f1"]["simulation"] == pytest.approx(abs(shift), rel=0.05)
    assert errors["f1"]["error"] == pytest.approx(np.hypot(errors["f1"]["simulation"], errors["f1"]["statistical"]))


@pytest.mark.parametrize("limits", [(-1, 1), (-0.6, 0.8)])
def test_the_simulations_error_matches_its_scatter(limits):
    """One angle keeps the fits quick. studies/pulls.py repeats the full analysis."""
    space, rng = sph.angular_space(1), np.random.default_rng(2)
    true_pdf = sph.SphericalHarmonicPDF(space, {1: zfit.Parameter("c", 0.2, -0.4, 0.4), 2: 0.05})
    zfit.settings.set_seed(2)

    def detect(true):
        return np.clip(0.9 * true + 0.1 * rng.uniform(-1, 1, true.shape), -1, 1), rng.random(
            len(true)
        ) < 0.5 + 0.3 * true[:, 0]

    reco, passed = detect(true_pdf.sample(100_000).value().numpy())
    data = np.vstack([reco[passed], rng.uniform(-1, 1, (passed.sum(), 1))])
    seen = zfit.Space(space.obs, *limits)
    inside = (limits[0] < data[:, 0]) & (data[:, 0] < limits[1])
    fraction, values, errors = inside[: passed.sum()].sum() / inside.sum(), [], []
    for true in true_pdf.sample(80 * 3000).value().numpy().reshape(80, 3000, 1):
        response = sph.DetectorResponse.fit(true, *detect(true), l_max=6)
        background = sph.BackgroundModel.fit(rng.uniform(-1, 1, (1500, 1)), l_max=2)
        model = sph.DetectorFoldedPDF(
            true_pdf, seen, response=response, background=background, signal_fraction=fraction
        )
        found = sph.uncertainties(fit(model, data[inside]))["c"]
        values.append(found["value"])
        errors.append(found["simulation"])
    assert np.mean(errors) == pytest.approx(np.std(values), rel=3 / np.sqrt(160))


def test_channels_that_share_a_simulation_do_not_average_it_out(make_top, simulated):
    top, _ = make_top(2, f1_plus=0.0, f0_plus=0.0)
    detector = {key: simulated[key] for key in ("response", "background")}
    model, data = sph.DetectorFoldedPDF(top, signal_fraction=0.8, **detector), simulated["data"].reco
    whole = sph.uncertainties(fit(model, data))
    halves = sph.uncertainties(fit([model, model.copy()], [data[:2000], data[2000:]]))
    np.testing.assert_allclose(halves.simulation_covariance, whole.simulation_covariance, rtol=1e-3)

    mass = zfit.pdf.Gauss(172.0, 15.0, zfit.Space("mass", 100, 250))
    with_mass = sph.uncertainties(
        fit(zfit.pdf.ProductPDF([model, mass]), np.column_stack([data[:, 1:], np.full(4000, 170)]))
    )
    np.testing.assert_allclose(with_mass.simulation_covariance, whole.simulation_covariance, rtol=1e-3)


def test_derived_quantities_and_other_minimisers(make_top):
    top, parameters = make_top()
    result = zfit.minimize.Minuit().minimize(zfit.loss.UnbinnedNLL(top, top.sample(2000)))
    square = zfit.ComposedParameter("square", lambda f: f**2, params=[parameters["f1"]])
    errors = sph.uncertainties(result, [*top.helicity_fractions.values(), square])
    value, error = result.params["f1"]["value"], result.hesse()[parameters["f1"]]["error"]
    assert errors["F_0"] == pytest.approx(
        {"value": 1 - value, "error": error, "statistical": error, "simulation": 0}, rel=0.01
    )
    assert errors["F_R"]["error"] == pytest.approx(0.15 * error, rel=0.01)
    assert errors[square]["error"] == pytest.approx(2 * value * error, rel=0.01)
    assert f"{value:.4f}" in repr(errors)


def test_the_moments_fit_has_a_chi2_distribution(make_top, smooth):
    model = sph.DetectorFoldedPDF(make_top(2, polarization=0.6)[0], **smooth)
    p_values = []
    for sample in model.sample(60 * 5000).value().numpy().reshape(60, 5000, 2):
        loss = sph.MomentsLoss(model, sample, l_max=3)
        goodness = loss.goodness_of_fit(result := sph.NewtonMinimizer().minimize(loss))
        p_values.append(goodness.p_value)
    assert (goodness.ndof, goodness.chi2) == (12, pytest.approx(2 * result.fmin))
    assert stats.kstest(p_values, "uniform").pvalue > 1e-3
    assert zfit.minimize.Minuit().minimize(loss.create_new()).fmin == pytest.approx(result.fmin, abs=1e-3)
    wrong = sph.MomentsLoss(model.copy(efficiency={(0, 0): 1, (2, 2): 0.3}), sample)
    assert wrong.goodness_of_fit(sph.NewtonMinimizer().minimize(wrong)).p_value < 1e-6


@pytest.mark.parametrize("n_angles", [2, 3])
def test_unfolding_returns_the_true_coefficients(make_top, smooth, n_angles):
    top, _ = make_top(n_angles)
    model = sph.DetectorFoldedPDF(top, **smooth | {"background": {(0, 1, 0): -0.04, (1, 1, 1): 0.02}})
    chi2 = 0
    for sample in model.sample(20 * 20_000).value().numpy().reshape(20, 20_000, n_angles):
        unfolded, covariance = sph.MomentsLoss(model, sample).unfold()
        assert list(unfolded) == list(top.coefficients())
        residuals = (np.array(list(unfolded.values())) - list(top.coefficients().values()))[1:]
        chi2 += residuals @ np.linalg.solve(covariance[1:, 1:], residuals)
    assert 1e-3 < stats.chi2.sf(chi2, 20 * len(residuals)) < 1 - 1e-3


def test_what_moments_cannot_do_is_named(make_top, simulated):
    top, _ = make_top(2)
    data = top.sample(500)
    half = top.copy(obs=zfit.Space("cos_theta_star", 0, 1) * zfit.Space("phi_star", -np.pi, np.pi))
    with pytest.raises(ValueError, match="full range"):
        sph.MomentsLoss(half, half.sample(500))
    with pytest.raises(ValueError, match="at most the response's order"):
        sph.MomentsLoss(sph.DetectorFoldedPDF(top, response=simulated["response"]), data, l_max=9)
    with pytest.raises(ValueError, match="25 moments need 125 events"):
        sph.MomentsLoss(top, top.sample(50))
    with pytest.raises(ValueError, match="Raise l_max"):
        sph.MomentsLoss(top, data, l_max=1).unfold()
