"""Fits of several regions with yields: closure, moments, and errors against the scatter of repeated simulations."""

import numpy as np
import pytest
import zfit
from scipy import optimize, special, stats

import zfit_sphharm as sph
from zfit_sphharm.simulator.regions import draw_data, simulate

STANDARD = {
    "f1": 0.3036,
    "f1_plus": 0.0013,
    "f0_plus": 6e-5,
    "delta_plus": 0.0,
    "delta_minus": 0.0,
    "polarization": 0.9,
}
BACKGROUNDS, LUMINOSITY = ("ttbar", "wjets"), 4000
TRUTHS = [{}, {"f1": 0.36, "delta_minus": 0.25, "polarization": 0.6}, {"mu_ttbar": 1.3, "mu_wjets": 0.7}]


def fit(loss):
    return sph.uncertainties(sph.NewtonMinimizer().minimize(loss))


@pytest.fixture(scope="module")
def regions():
    """For two and for three jets: the events as closure_test takes them, the models, and the expected yields."""
    sizes = {"tchannel": 60_000, "ttbar": 20_000, "wjets": 20_000}
    samples, found = {name: simulate(name, n, seed=i) for i, (name, n) in enumerate(sizes.items())}, []
    weights, mc = {name: s.normalized_weights(name, LUMINOSITY) for name, s in samples.items()}, samples["tchannel"]
    for n in (2, 3):
        reco = {name: s.reco_in(n)[:, 1:] for name, s in samples.items()}
        full = {name: (weights[name] * s.scale_factors)[s.n_jets == n] for name, s in samples.items()}
        signal = {"true": mc.true, "reco": reco["tchannel"], "passed": mc.n_jets == n}
        signal |= {"weights": weights["tchannel"], "reco_weights": full["tchannel"]}
        others = {
            "background": {b: reco[b] for b in BACKGROUNDS},
            "background_weights": {b: full[b] for b in BACKGROUNDS},
        }
        models = {b: sph.BackgroundModel.fit(reco[b], weights=full[b]) for b in BACKGROUNDS}
        detector = {"response": sph.DetectorResponse.fit(**signal), "background": models}
        found.append((signal | others, detector, {name: own.sum() for name, own in full.items()}))
    return found


@pytest.fixture
def models(make_top, regions):
    top, mu = make_top(2, **STANDARD)[0], {name: zfit.Parameter(f"mu_{name}", 1, 0, 5) for name in regions[0][2]}
    return [
        sph.DetectorFoldedPDF(
            top,
            yields={
                "signal" if p == "tchannel" else p: sph.scaled(f"n_{p}_{i}", mu[p], n) for p, n in expected.items()
            },
            **detector,
        )
        for i, (_, detector, expected) in enumerate(regions)
    ]


def events_of(regions):
    return {key: [events[key] for events, _, _ in regions] for key in regions[0][0]}


def test_two_regions_close_in_the_parameters_and_the_yields(models, regions):
    closure = sph.closure_test(models, truths=TRUTHS, **events_of(regions))
    assert len(closure.points[0].bias) == 6
    assert max(map(abs, closure.points[0].bias.values())) < 0.1
    assert closure.passed, closure
    assert closure.n_events == pytest.approx(sum(sum(expected.values()) for _, _, expected in regions), rel=0.01)
    larger = sph.closure_test(models, n_events=4 * closure.n_events, **events_of(regions))
    assert larger.points[0].errors["mu_ttbar"] == pytest.approx(closure.points[0].errors["mu_ttbar"] / 2, rel=1e-6)


def test_closure_finds_backgrounds_that_are_exchanged(models, regions):
    events = events_of(regions)
    for key in ("background", "background_weights"):
        events[key] = [dict(zip(BACKGROUNDS[::-1], own.values(), strict=True)) for own in events[key]]
    assert sph.closure_test(models, **events).largest_bias > 2


def test_a_control_region_closes_alone_and_beside_a_signal_region(models, regions):
    (events, detector, _), both = regions[1], events_of(regions)
    yields = {name: models[1].components[name].get_yield() for name in BACKGROUNDS}
    control = sph.DetectorFoldedPDF(models[1].true_pdf, background=detector["background"], yields=yields)
    others = {key: events[key] for key in ("background", "background_weights")}
    alone = sph.closure_test(control, None, None, None, [{}, TRUTHS[2]], **others)
    assert list(alone.points[0].bias) == ["mu_ttbar", "mu_wjets"]
    assert alone.largest_bias < 0.1
    both |= {"reco": [both["reco"][0], None], "true": both["true"][0]}
    assert sph.closure_test([models[0], control], **both).largest_bias < 0.1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda events: {"reco": events["reco"][:1]}, "an entry for each of the 2 models"),
        (lambda events: {"true": None}, "needs true, reco and passed"),
        (lambda events: {"background": events["background"][0]["ttbar"]}, "must be a mapping"),
        (lambda events: {"background": {"top": events["background"][0]["ttbar"]}}, "the same keys"),
        (lambda events: {"truths": {"ttbar": 5}}, "must be a zfit.Parameter"),
    ],
)
def test_wrong_events_for_closure_are_named(models, regions, change, message):
    with pytest.raises(ValueError, match=message):
        sph.closure_test(models, **events_of(regions) | change(events_of(regions)))


def test_likelihood_and_moments_agree_on_new_data(models):
    truth = {"f1": 0.3036, "delta_minus": 0.0, "polarization": 0.9, "mu_tchannel": 1, "mu_ttbar": 1.2, "mu_wjets": 1}
    recorded = draw_data(seed=7, luminosity=LUMINOSITY, normalizations={"ttbar": 1.2})
    data = [recorded.reco_in(n) for n in (2, 3)]
    likelihood, loss = fit(sph.HarmonicNLL(models, data)), sph.MomentsLoss(models, data)
    moments, goodness = fit(loss), loss.goodness_of_fit()
    assert (goodness.ndof, goodness.p_value > 1e-3) == (2 * 25 - 6, True)
    for name, value in truth.items():
        assert abs(likelihood[name]["value"] - value) < 3.5 * likelihood[name]["error"]
        assert abs(moments[name]["value"] - likelihood[name]["value"]) < likelihood[name]["error"]
        assert moments[name]["simulation"] == pytest.approx(likelihood[name]["simulation"], rel=0.25)


def test_two_regions_unfold_to_their_true_density(make_top, smooth):
    top, _ = make_top(2)
    first = sph.DetectorFoldedPDF(top, **smooth)
    second = first.copy(
        background={"a": {(1, 1): 0.05}, "b": {(2, 0): 0.05}}, yields={"signal": 9e3, "a": 4e3, "b": 3e3}
    )
    control = sph.DetectorFoldedPDF(top, background={"a": {(1, 1): 0.05}}, yields={"a": 2000})
    chi2 = 0
    for _ in range(10):
        loss = sph.MomentsLoss([first, second, control], [first.sample(10_000), second.sample(), control.sample()])
        unfolded, covariance = loss.unfold()
        residuals = (np.array(list(unfolded.values())) - list(top.coefficients().values()))[1:]
        chi2 += residuals @ np.linalg.solve(covariance[1:, 1:], residuals)
    assert 1e-3 < stats.chi2.sf(chi2, 10 * len(residuals)) < 1 - 1e-3


@pytest.mark.parametrize("loss", [sph.HarmonicNLL, sph.MomentsLoss])
@pytest.mark.parametrize("is_predicted", [True, False])
def test_the_simulations_error_of_a_yield_matches_its_scatter(loss, is_predicted):
    """One angle keeps the fits quick. The scale factors are far from one, and only they know the data's efficiency."""
    rng = np.random.default_rng(2)
    true_pdf = sph.SphericalHarmonicPDF(sph.angular_space(1), {1: zfit.Parameter("c", 0.0, -0.4, 0.4)})
    mu = zfit.Parameter("mu", 1, 0, 5)

    def background(n):
        return 2 * rng.beta(3, 3, (rng.poisson(n), 1)) - 1

    generated = rng.uniform(-1, 1, (200_000, 1))
    data = np.vstack([generated[rng.random(200_000) < 0.2 + 0.1 * generated[:, 0]], background(20_000)])
    found = []
    for true in rng.uniform(-1, 1, (60, 4000, 1)):
        passed, control = rng.random(4000) < 0.5, background(1000)
        full = 50 * (0.4 + 0.2 * true[passed, 0])
        response = sph.DetectorResponse.fit(
            true, true[passed], passed, weights=np.full(4000, 50), reco_weights=full, l_max=4, carrier_l_max=2
        )
        n_signal, n_background = (full.sum(), 20 * len(control)) if is_predicted else (40_000, 20_000)
        model = sph.DetectorFoldedPDF(
            true_pdf,
            response=response,
            background=sph.BackgroundModel.fit(control, l_max=2),
            yields={"signal": sph.scaled("n", mu, n_signal), "background": n_background},
            simulated_yields=None if is_predicted else (),
        )
        found.append(fit(loss(model, data)))
    for name, truth in {"mu": 1, "c": 0}.items():
        values, errors = (np.array([own[name][key] for own in found]) for key in ("value", "simulation"))
        assert errors.mean() == pytest.approx(values.std(), rel=3 / np.sqrt(120))
        assert abs(values.mean() - truth) < 3 * np.hypot(found[0][name]["statistical"], values.std() / np.sqrt(60))


@pytest.mark.parametrize("seed", range(4))
def test_the_moments_do_not_shun_a_background_for_its_small_simulation(seed):
    """Against a χ² whose whole covariance follows the fraction. A fixed one gives over a standard deviation more."""
    rng, slope = np.random.default_rng(seed), 0.9

    def draw(n, slope):
        cosines = rng.uniform(-1, 1, 4 * n)
        cosines = cosines[2 * rng.random(4 * n) < 1 + slope * cosines][:n]
        return np.column_stack([cosines, rng.uniform(-np.pi, np.pi, n)])

    def moments(angles):
        labels = [(l, m) for l in range(1, 5) for m in range(-l, l + 1)]
        values = [special.sph_harm_y(l, abs(m), np.arccos(angles[:, 0]), angles[:, 1]) for l, m in labels]
        values = np.array([y.imag if m < 0 else y.real for (_, m), y in zip(labels, values, strict=True)])
        return values.mean(axis=1), np.cov(values) / len(angles)

    control, data = draw(400, -0.3), np.vstack([draw(2000, slope), draw(2000, -0.3)])
    (of_control, noise), (of_data, scatter), dipole = moments(control), moments(data), slope / np.sqrt(12 * np.pi)

    def chi2(f):
        residuals = of_data - f * dipole * np.eye(24)[1] - (1 - f) * of_control
        return residuals @ np.linalg.solve(scatter + (1 - f) ** 2 * noise, residuals)

    best = optimize.minimize_scalar(chi2, bounds=(0, 1), method="bounded").x
    error = 1e-3 * np.sqrt(2 / (chi2(best + 1e-3) + chi2(best - 1e-3) - 2 * chi2(best)))
    model = sph.DetectorFoldedPDF(
        sph.SphericalHarmonicPDF(sph.angular_space(), {(1, 0): dipole}),
        background=sph.BackgroundModel.fit(control, l_max=1),
        signal_fraction=zfit.Parameter("fraction", 0.5, 0, 1),
    )
    found = fit(sph.MomentsLoss(model, data))["fraction"]
    assert found["value"] == pytest.approx(best, abs=0.25 * error)
    assert found["error"] == pytest.approx(error, rel=0.1)
