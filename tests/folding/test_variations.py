"""Variations on the weights, against a toy detector whose true changes are known."""

import dataclasses
import json

import numpy as np
import pytest
import zfit
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import zfit_sphharm as sph
from zfit_sphharm.folding.contrast import _shrink, credence
from zfit_sphharm.folding.effects import Effect

N_SIGNAL, N_BACKGROUND = 6000.0, 3000.0
POINTS = np.array([[0.3, 1.0], [-0.7, -2.0], [0.9, 0.2]])


def true_density(angles):
    return 1 - 0.6 * angles[:, 0] + 0.5 * np.sqrt(1 - angles[:, 0] ** 2) * np.cos(angles[:, 1])


def background_density(angles):
    return 1 + 0.6 * angles[:, 0] ** 3 + 0.3 * np.cos(2 * angles[:, 1]) * (1 - angles[:, 0] ** 2)


def simulate(toy, n=24_000):
    true = toy.draw(true_density, n)
    passed = toy.passes(0.7 - 0.2 * true[:, 0] ** 2)
    signal = sph.Events(toy.smear(true[passed], 0.2), true, passed, np.full(n, N_SIGNAL / 0.63 / n))
    other = toy.draw(background_density, n // 2)
    return {
        "signal": signal,
        "other": sph.Events(other, None, np.ones(n // 2, bool), np.full(n // 2, 2 * N_BACKGROUND / n)),
    }


def reweighted(samples, factor):
    return {k: dataclasses.replace(e, corrected_weights=e.reco_weights * factor(e.reco)) for k, e in samples.items()}


def tilt(size):
    return lambda reco: np.exp(size * (0.4 + reco[:, 0]))


def fit_shapes(samples, **options):
    signal, other = samples["signal"], samples["other"]
    weights = {"weights": signal.weights, "reco_weights": signal.reco_weights}
    response = sph.DetectorResponse.fit(
        signal.true, signal.reco, signal.passed, **weights, true_l_max=1, l_max=4, carrier_l_max=3
    )
    return {
        "response": response,
        "background": {"other": sph.BackgroundModel.fit(other.reco, weights=other.reco_weights, l_max=2)},
    }


@pytest.fixture(scope="module")
def nominal(new_toy):
    return simulate(new_toy(1))


@pytest.fixture(scope="module")
def shapes(nominal):
    return fit_shapes(nominal)


@pytest.fixture
def model(nominal, shapes):
    true = sph.SphericalHarmonicPDF(
        sph.angular_space(), {(1, 0): zfit.Parameter("c", -0.098, -0.15, 0.15), (1, 1): 0.081, (1, -1): 0.0}
    )
    yields = {key: events.reco_weights.sum() for key, events in nominal.items()}
    return sph.DetectorFoldedPDF(true, **shapes, yields=yields)


def pooled(samples):
    weights = np.concatenate([events.reco_weights for events in samples.values()])
    return sph.angular_data(np.vstack([events.reco for events in samples.values()]), weights=weights)


def fit(model, data, **options):
    return sph.NewtonMinimizer().minimize(sph.HarmonicNLL(model, data, constraints=model.constraints, **options))


def yields_of(model, **values):
    with zfit.param.set_values([p for p in model.get_params() if p.name in values], values):
        return [float(part.get_yield().value()) for part in model.components.values()]


def test_a_variation_moves_yields_and_fit_as_its_events_do_and_adds_no_column(model, nominal):
    up, down = reweighted(nominal, tilt(0.1)), reweighted(nominal, tilt(-0.05))
    variation = sph.Variation.from_events("tilt", model, nominal, up, down)
    varied = model.copy(variations=[variation])
    assert len(varied._density.terms) == len(model._density.terms)
    assert not varied.pruned
    centre = fit(model, pooled(nominal))
    value, error = centre.params["c"]["value"], centre.hesse(weightcorr=False)[model.true_pdf.get_params()[0]]["error"]
    for side, events in ((1, up), (-1, down)):
        expected = [own.reco_weights.sum() for own in events.values()]
        assert yields_of(varied, tilt=side, c=value) == pytest.approx(expected, rel=1e-3)
        assert abs(fit(model, pooled(events)).params["c"]["value"] - value) > 1.5 * error
        variation.parameter.set_value(side)
        variation.parameter.floating = False
        assert fit(varied, pooled(events)).params["c"]["value"] == pytest.approx(value, abs=0.05 * error)
        variation.parameter.floating = True


@pytest.mark.filterwarnings("ignore::zfit.util.warnings.ExperimentalFeatureWarning")
def test_the_fast_loss_equals_zfits_with_variations_and_survives_json(model, nominal, toy):
    variations = [
        sph.Variation.from_events(
            "tilt", model, nominal, reweighted(nominal, tilt(0.1)), reweighted(nominal, tilt(-0.05))
        ),
        sph.Variation.of_yields("rate", {"other": 1.2}),
    ]
    varied, data = model.copy(variations=variations), sph.angular_data(toy.flat(50))
    zfit.param.set_values([v.parameter for v in variations], [0.7, -1.3])
    ours = sph.HarmonicNLL(varied, data, constraints=varied.constraints)
    theirs = zfit.loss.ExtendedUnbinnedNLL(varied, data, constraints=varied.constraints)
    assert float(ours.value()) == pytest.approx(float(theirs.value(full=True)), rel=1e-10)
    assert_allclose(ours.hessian(), theirs.hessian(), rtol=1e-7)
    assert_allclose(
        sum(part.ext_pdf(POINTS) for part in varied.components.values()), varied.ext_pdf(POINTS), rtol=1e-10
    )
    loaded = type(varied).from_dict(json.loads(json.dumps(varied.to_dict())))
    assert_allclose(loaded.ext_pdf(POINTS), varied.ext_pdf(POINTS), rtol=1e-9)


def test_one_side_is_mirrored_shape_false_keeps_the_yield_and_yields_stay_positive(model, nominal):
    up = {"other": reweighted(nominal, tilt(1.5))["other"]}
    ratio = up["other"].reco_weights.sum() / N_BACKGROUND
    varied = model.copy(variations=[sph.Variation.from_events("big", model, nominal, up, shape=False)])
    for side in (-5, -1, 1, 5):
        assert yields_of(varied, big=side)[1] == pytest.approx(N_BACKGROUND * ratio**side, rel=0.01)
    other = varied.components["other"]
    assert_allclose(other.pdf(POINTS, params={"big": 2.0}), model.components["other"].pdf(POINTS), rtol=1e-10)


def test_a_normalisation_passes_through_both_ends_and_moves_a_signal_fraction(model, shapes):
    variation = sph.Variation.of_yields("rate", {"other": 1.5}, {"other": 0.1})
    varied = model.copy(variations=[variation])
    assert [yields_of(varied, rate=side)[1] / N_BACKGROUND for side in (1, 0, -1)] == pytest.approx([1.5, 1, 0.1])
    assert min(yields_of(varied, rate=side)[1] for side in np.linspace(-5, 5, 11)) > 0
    mixed = sph.DetectorFoldedPDF(model.true_pdf, **shapes, signal_fraction=0.5, variations=[variation], extended=100)
    assert yields_of(mixed, rate=1) == pytest.approx([40, 60])


def test_what_is_negligible_or_only_noise_is_pruned_and_keeps_its_prior(model, nominal, new_toy):
    toy = new_toy(2)
    ends = {
        "tiny": reweighted(nominal, tilt(1e-5)),
        "weights": reweighted(nominal, lambda reco: toy.rng.normal(1, 0.3, len(reco))),
        "smeared": {k: dataclasses.replace(e, reco=toy.smear(e.reco, 0.02)) for k, e in nominal.items()},
    }
    varied = model.copy(variations=[sph.Variation.from_events(name, model, nominal, up) for name, up in ends.items()])
    assert varied.pruned == list(ends)
    data = toy.draw(true_density, 9000)
    plain, errors = (sph.uncertainties(fit(own, data)) for own in (model, varied))
    assert [errors[name]["error"] for name in ends] == pytest.approx([1, 1, 1])
    assert errors["c"]["value"] == pytest.approx(plain["c"]["value"], abs=0.01 * plain["c"]["error"])


def test_pairing_by_keys_resolves_what_independent_samples_cannot(model, nominal, new_toy):
    keyed = {"other": dataclasses.replace(nominal["other"], keys=np.arange(12_000)[:, None] + 2**40)}
    order, other = new_toy(3).rng.permutation(12_000), reweighted(keyed, tilt(0.01))["other"]
    shuffled = sph.Events(other.reco[order], None, other.passed, other.reco_weights[order], keys=other.keys[order])
    paired, in_order = (
        model.copy(variations=[sph.Variation.from_events("tilt", model, keyed, {"other": up})])
        for up in (shuffled, other)
    )
    assert not paired.pruned
    assert_allclose(*(own.ext_pdf(POINTS, params={"tilt": 1}) for own in (paired, in_order)), rtol=1e-10)
    with pytest.warns(sph.ReliabilityWarning, match="give tilt a noise of"):
        apart = sph.Variation.from_events("tilt", model, nominal, reweighted(simulate(new_toy(4), 6000), tilt(0.01)))
    assert model.copy(variations=[apart]).pruned == ["tilt"]


def test_fitted_models_get_the_same_protection(model, nominal, new_toy):
    apart = [fit_shapes(simulate(new_toy(seed), 12_000))["background"]["other"] for seed in (5, 6)]
    tilted = [fit_shapes(reweighted(nominal, tilt(size)))["background"]["other"] for size in (0.1, -0.1)]
    varied = model.copy(variations=[sph.Variation("noise", *apart), sph.Variation("tilt", *tilted)])
    assert varied.pruned == ["noise"]
    grid, other = new_toy(7).flat(100_000), varied.components["other"]
    ends = [np.average(grid[:, 0], weights=other.pdf(grid, params={"tilt": side})) for side in (1, -1)]
    events = [reweighted(nominal, tilt(size))["other"] for size in (0.1, -0.1)]
    exact = [np.average(own.reco[:, 0], weights=own.reco_weights) for own in events]
    assert ends[0] - ends[1] == pytest.approx(exact[0] - exact[1], rel=0.1)


@given(st.integers(1, 12), st.integers(0, 10**6))
def test_noise_is_hardly_ever_kept_and_a_clear_change_nearly_whole(n, seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(n, n)) + 3 * np.eye(n)
    kept = [_shrink(root @ rng.normal(size=n), root @ root.T)[0] for _ in range(100)]
    assert np.mean(kept) < 0.03
    factor, doubt, _ = _shrink(root @ np.full(n, 30.0), root @ root.T)
    assert factor == pytest.approx(1 - 1 / 900)
    assert_allclose(doubt.T @ doubt, factor * root @ root.T, rtol=1e-6, atol=1e-9)


def test_a_shape_effect_that_is_not_significant_is_in_the_error_all_the_same(model, nominal):
    """The rate shows that the variation is real. Neighbours get opposite noise, so the change is the tilt alone."""
    model = model.copy(yields={"signal": zfit.Parameter("n", N_SIGNAL, 0, 1e5), "other": N_BACKGROUND})
    cos, phi = nominal["signal"].reco.T
    factor = 1 + 0.15 * (-1) ** np.argsort(np.lexsort([phi, cos.round(1)]))
    up = reweighted({"signal": nominal["signal"]}, lambda reco: 1.01 * tilt(0.004)(reco) * factor)
    varied = model.copy(variations=[sph.Variation.from_events("a", model, nominal, up)])
    centre, shifted = (fit(model, pooled(nominal | events)).params["c"]["value"] for events in ({}, up))
    without, within = (sph.uncertainties(fit(own, pooled(nominal)))["c"]["error"] for own in (model, varied))
    assert 0.5 < (within**2 - without**2) / (shifted - centre) ** 2 < 2


@given(st.integers(1, 20), st.integers(0, 99))
def test_harmless_noise_is_in_the_errors_and_gives_no_information(n, seed):
    changes = np.random.default_rng(seed).normal(size=(200, n))
    found = [_shrink(change, np.eye(n), 1.0) for change in changes]
    for change, (kept, doubt, _) in zip(changes, found, strict=True):
        assert_allclose(kept**2 * np.outer(change, change) + doubt.T @ doubt, np.outer(change, change), atol=1e-9)
    assert np.mean([kept**2 * change @ change for change, (kept, *_) in zip(changes, found, strict=True)]) < 1.5


def test_many_variations_need_few_steps_to_minuits_minimum(model, nominal, toy):
    """Their even parts bend the likelihood down far from the minimum."""
    variations = []
    for i, slopes in enumerate(toy.rng.normal(0, 0.02, (30, 2))):
        ends = (reweighted(nominal, lambda x, s=side * slopes: np.exp(np.cos(x) @ s)) for side in (1, -0.5))
        variations.append(sph.Variation.from_events(f"v{i}", model, nominal, *ends))
    varied = model.copy(variations=variations)
    loss = sph.HarmonicNLL(varied, pooled(reweighted(nominal, tilt(0.1))), constraints=varied.constraints)
    result = sph.NewtonMinimizer(maxiter=8).minimize(loss)
    assert result.converged
    assert zfit.minimize.Minuit().minimize(loss).fmin == pytest.approx(result.fmin, abs=2e-3)


def test_bad_variations_name_their_cause(model, nominal):
    up = reweighted(nominal, tilt(0.1))
    with pytest.raises(ValueError, match=r"got 'others'. Did you mean 'other'"):
        sph.Variation.from_events("a", model, nominal, {"others": up["other"]})
    with pytest.raises(ValueError, match=r"lacks \['signal'\]"):
        sph.Variation.from_events("a", model, {"other": nominal["other"]}, up)
    with pytest.raises(ValueError, match="a of signal: the signal's events must have their true angles"):
        sph.Variation.from_events("a", model, nominal, {"signal": up["other"]})
    with pytest.raises(ValueError, match=r"must be positive, such as 1.06"):
        sph.Variation.of_yields("a", {"other": -0.06})
    with pytest.raises(ValueError, match="Make it again with this model"):
        model.copy(obs=sph.angular_space(1), variations=[sph.Variation.from_events("a", model, nominal, up)])


def test_a_chance_excess_among_many_tests_is_dropped_and_a_clear_one_is_not():
    def whole(*lowest):
        return credence([Effect(np.zeros(2), p_values=(p_value, 0.3, 0.6, 0.9)) for p_value in lowest])

    assert whole(1e-3, 0.2, 0.5) < 0.01
    assert whole(1e-6, 0.2, 0.5) > 0.99
    assert credence([Effect(np.array([0.05, 0.0]))]) == 1
