"""The calibration of a region, against its own events and against events that its models have not seen."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import zfit
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

import zfit_sphharm as sph
from zfit_sphharm.detector.interface import shape_of, transfer_of
from zfit_sphharm.detector.simulated import is_same_sample
from zfit_sphharm.folding.calibration import calibrate
from zfit_sphharm.folding.ratios import fit_ratios
from zfit_sphharm.harmonics.basis import harmonic_basis
from zfit_sphharm.harmonics.quadrature import exact_rule

STANDARD = {"f1": 0.303, "f1_plus": 0.0013, "f0_plus": 6e-5, "delta_plus": 0.0, "delta_minus": 0.0, "polarization": 0.9}


def beta_sample(rng, a, b, n):
    return 2 * rng.beta(a, b, (n, 1)) - 1


def components_of(samples, l_max=1):
    return [shape_of(sph.BackgroundModel.fit(x, l_max=l_max)).simulated(1) for x in samples]


@given(st.lists(st.floats(0.05, 1), min_size=2, max_size=4), st.integers(0, 2), st.integers(0, 99))
def test_the_events_have_no_score_and_its_slope_is_the_models(shares, l_max, seed):
    """The two conditions of an unbiased fit, summed over the events themselves and not over their moments."""
    rng, shares = np.random.default_rng(seed), np.array(shares) / sum(shares)
    samples = [beta_sample(rng, 1 + i / 2, 2.5 - i / 2, 800) for i in range(len(shares))]
    terms = calibrate([replace(c, is_tested_on_itself=True) for c in components_of(samples, l_max)], shares)
    values = [np.vstack([own.terms(x) for own in terms]) for x in samples]
    scores = [own / (shares @ own) for own in values]
    true_slopes = np.array([own.mean(axis=1) for own in scores])
    assert_allclose([own.terms.integrate()[0] for own in terms], 1, atol=1e-9)
    assert_allclose(shares @ true_slopes, 1, atol=1e-4)
    assert_allclose(sum(n * own @ own.T / 800 for n, own in zip(shares, scores, strict=True)), true_slopes, atol=5e-3)


def test_a_pull_is_what_leaving_the_event_out_changes():
    nodes, node_weights = exact_rule(harmonic_basis(1, 120))
    events = np.array([1 + 0.05 * nodes[:, 0], 1 - 0.03 * nodes[:, 0] ** 3]) * node_weights / 2
    shares, variances, node, share = np.array([0.7, 0.3]), np.array([1e-6, 1e-5]), 40, 1e-8
    whole = fit_ratios(nodes, node_weights, events, shares, variances)
    fewer = events.copy()
    fewer[1, node] -= share
    fewer[1] /= fewer[1].sum()
    change = (whole.series - fit_ratios(nodes, node_weights, fewer, shares, variances).series)(nodes)[:, node]
    assert_allclose(shares @ whole.series(nodes), 1, atol=1e-12)
    assert_allclose(share * whole.rises(1, whole.series(nodes))[:, node], change, rtol=0.03)


def test_new_events_are_fitted_without_the_bias_of_a_small_simulation(toy):
    """The data are all the small simulations together, so that their scatter cancels from the mean."""
    small, large = beta_sample(toy.rng, 1, 1, 100 * 150), beta_sample(toy.rng, 1.5, 1.5, 15_000)
    (exact,), data = components_of([large], 2), np.vstack([small, large])

    def fitted(component):
        first, second = (own.terms(data)[0] for own in calibrate([component, exact], np.ones(2)))
        score = (first - second) / (first + second) * 2
        return 0.5 + score.sum() / (score @ score)

    own = components_of(np.split(small, 100))
    corrected = np.mean([fitted(component) for component in own])
    plain = np.mean([fitted(replace(component, is_tested_on_itself=True)) for component in own])
    assert abs(corrected - 0.5) < 0.3 * abs(plain - 0.5)


@pytest.mark.parametrize("with_background", [False, True])
def test_the_noise_of_a_small_response_does_not_pull_a_fit_towards_its_reference(with_background):
    """The data are the events of all simulations, reweighted from a flat density to one with the slope 0.8.

    Only the change that the reweighting makes is fitted, so that the events' own scatter cancels.
    """
    rng, n_each = np.random.default_rng(2), 2000
    true = rng.uniform(-1, 1, (20 * n_each, 1))
    phi = rng.uniform(-np.pi, np.pi, (2, *true.shape))
    reco = np.hstack([np.where(rng.random(true.shape) < 0.4, true, rng.uniform(-1, 1, true.shape)), phi[0]])
    other = np.hstack([beta_sample(rng, 2, 2, len(true)), phi[1]])[: len(true) * with_background]
    data, change = np.vstack([reco, other]), np.append(0.8 * true, np.zeros(len(other)))
    background = [shape_of(sph.BackgroundModel.fit(other, l_max=2)).simulated(2)] if with_background else []

    def slope(response):
        stacks = [response.terms(2)]
        if with_background:
            stacks = [own.terms for own in calibrate([response.simulated(2), *background], np.ones(2))]
        flat, linear, *rest = np.vstack([stack(data) for stack in stacks])
        score = linear / np.sqrt(6) / (flat / np.sqrt(2) + sum(rest))
        return change @ score / (score @ score)

    options = {"l_max": 6, "carrier_l_max": 2, "true_l_max": 1, "generator": {(0,): np.sqrt(0.5)}}
    responses = [
        transfer_of(sph.DetectorResponse.fit(own, seen, np.ones(n_each, bool), **options))
        for own, seen in zip(np.split(true, 20), np.split(reco, 20), strict=True)
    ]
    corrected = np.mean([slope(response) for response in responses])
    plain = np.mean([slope(replace(response, is_tested_on_itself=True)) for response in responses])
    assert plain < 0.76
    assert abs(corrected - 0.8) < 0.4 * abs(plain - 0.8), (corrected, plain)


def test_a_response_of_low_order_has_the_slope_of_its_events_beside_a_background(tmp_path):
    """The background gives the scores a finer structure than the response's ratios have."""
    rng, options = np.random.default_rng(3), {"l_max": 1, "true_l_max": 1, "generator": {(0,): np.sqrt(0.5)}}
    true, other = rng.uniform(-1, 1, (20_000, 1)), beta_sample(rng, 8, 4, 20_000)
    reco = np.where(rng.random(true.shape) < 0.8, true**3, rng.uniform(-1, 1, true.shape))
    sph.DetectorResponse.fit(true, reco, np.ones(len(true), bool), **options).save(tmp_path / "response.json")
    signal, data = transfer_of(sph.load(tmp_path / "response.json")).simulated(1), np.vstack([reco, other])

    def slope(signal):
        components = [replace(own, is_tested_on_itself=True) for own in (signal, *components_of([other], 4))]
        flat, linear, rest = np.vstack([own.terms(data) for own in calibrate(components, np.ones(2))])
        score = linear / np.sqrt(6) / (flat / np.sqrt(2) + rest)
        return true[:, 0] @ score[: len(true)] / (score @ score)

    assert slope(signal) == pytest.approx(1, abs=2e-3)
    assert abs(slope(replace(signal, moments=signal.moments.embed(signal.ratios.basis))) - 1) > 0.02


@pytest.mark.parametrize("with_events", [False, True])
@pytest.mark.parametrize("value", [0.05, 0.1, 0.25, 0.55, 0.8, 0.9, 1.0])
def test_a_free_fraction_closes_with_a_coarse_background(make_top, simulated, with_events, value):
    top, mc, control = make_top(2, **STANDARD)[0], simulated["signal_mc"], simulated["background_mc"].reco
    coarse, fraction = sph.BackgroundModel.fit(control, l_max=1), zfit.Parameter("fraction", value, 0, 1.5)
    model = sph.DetectorFoldedPDF(top, response=simulated["response"], background=coarse, signal_fraction=fraction)
    closure = sph.closure_test(model, mc.true, mc.reco, mc.passed, background=control if with_events else None)
    assert closure.largest_bias < 0.1, closure


def test_ten_backgrounds_close(make_top, simulated):
    top, mc, control = make_top(2, **STANDARD)[0], simulated["signal_mc"], simulated["background_mc"].reco[:, 1:]
    order = np.argsort(control[:, 0] + np.random.default_rng(1).normal(0, 1, len(control)))
    samples = {f"b{i}": part for i, part in enumerate(np.split(control[order], 10))}
    yields = {"signal": zfit.Parameter("n", 8000, 0, 1e5), "b0": zfit.Parameter("n_0", 900, 0, 1e5)}
    model = sph.DetectorFoldedPDF(
        top,
        response=simulated["response"],
        background={name: sph.BackgroundModel.fit(part, l_max=1) for name, part in samples.items()},
        yields=dict.fromkeys(samples, 300) | yields,
    )
    closure = sph.closure_test(model, mc.true, mc.reco, mc.passed, [{}, {"b0": 1200, "f1": 0.33}], background=samples)
    assert closure.largest_bias < 0.1, closure


@pytest.mark.parametrize(("n_events", "expected"), [(1, 5), (3, 300), (15, 1500), (None, 100)])
def test_the_density_is_positive_with_a_background_of_few_events_or_a_flat_one(make_top, simulated, n_events, expected):
    odd = {(0, 0): 1} if n_events is None else sph.BackgroundModel.fit(simulated["data"].reco[:n_events, 1:], l_max=0)
    model = sph.DetectorFoldedPDF(
        make_top(2, **STANDARD)[0],
        response=simulated["response"],
        background={"ttbar": simulated["background"], "odd": odd},
        yields={"signal": 3000, "ttbar": 1000, "odd": expected},
    )
    assert model.negative_region() is None


@pytest.mark.parametrize("value", [0.33, 0.6])
def test_a_fraction_means_the_same_as_a_number_as_a_parameter_and_as_yields(make_top, simulated, value):
    (top, _), points = make_top(2), simulated["data"].reco[:50, 1:]
    signal = sph.DetectorFoldedPDF(top, response=simulated["response"])
    fixed = signal.copy(background=simulated["background"], signal_fraction=value)
    free = fixed.copy(signal_fraction=zfit.Parameter("fraction", 0.9), calibrated_at={"signal_fraction": value})
    assert_allclose(free.pdf(points, params={"fraction": value}), fixed.pdf(points), rtol=1e-9)
    counted = fixed.copy(yields={"signal": 100 * value, "background": 100 * (1 - value)})
    for name, component in counted.components.items():
        assert_allclose(component.pdf(points), fixed.components[name].pdf(points), rtol=1e-7)
    assert_allclose(fixed.copy(signal_fraction=1).pdf(points), signal.pdf(points), rtol=1e-12)


def test_a_fit_far_from_its_calibration_warns_until_it_is_calibrated_again(make_top, simulated):
    fraction, mc = zfit.Parameter("fraction", 0.02, 0, 1.5), simulated["signal_mc"]
    detector = {slot: simulated[slot] for slot in ("response", "background")}
    model = sph.DetectorFoldedPDF(make_top(2, **STANDARD)[0], signal_fraction=fraction, **detector)
    data = np.vstack([mc.reco, simulated["background_mc"].reco[:1500]])
    with pytest.warns(sph.ReliabilityWarning, match=r"model\.calibrated\(\)"):
        sph.uncertainties(sph.NewtonMinimizer().minimize(sph.HarmonicNLL(model, data)))
    assert_allclose(model.copy().pdf(data[:9, 1:]), model.pdf(data[:9, 1:]), rtol=1e-9)
    found = sph.uncertainties(sph.NewtonMinimizer().minimize(sph.HarmonicNLL(model.calibrated(), data)))["fraction"]
    assert abs(found["value"] - len(mc.reco) / len(data)) < 2 * found["error"]


@pytest.mark.parametrize("suffix", ["", "-leverage"])
def test_files_of_format_1_are_calibrated_and_fit(make_top, suffix):
    folder = Path(__file__).parents[1] / "detector" / "format1"
    detector = {slot: sph.load(folder / f"{slot}{suffix}.json") for slot in ("response", "background")}
    top, _ = make_top(1, floating=("f1",), **STANDARD)
    model = sph.DetectorFoldedPDF(top, yields={"signal": 16_000, "background": 4000}, **detector)
    found = sph.uncertainties(sph.NewtonMinimizer().minimize(sph.HarmonicNLL(model, model.sample())))["f1"]
    assert abs(found["value"] - 0.303) < 3 * found["statistical"] < 0.1
    moments = transfer_of(detector["response"]).view(1).spectrum.coeffs
    assert model.components["signal"].coefficients()[1,] == pytest.approx(moments[1], abs=0.02)


def test_a_background_in_three_angles_keeps_the_exact_moments_in_two(toy):
    angles = toy.flat(500, 3)
    moments = shape_of(sph.BackgroundModel.fit(angles, l_max=0)).measured(2)
    expected = np.sqrt(2) * special.sph_harm_y(4, 2, np.arccos(angles[:, 1]), angles[:, 2]).real.mean()
    assert moments.coeffs[moments.basis.labels.index((4, 2))] == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("n_angles", [1, 2, 3])
def test_a_sample_is_told_from_an_independent_one(toy, n_angles):
    own, other = np.split(toy.flat(4000, n_angles), 2)
    spectrum = shape_of(sph.BackgroundModel.fit(own, l_max=0)).measured(n_angles)
    assert is_same_sample(spectrum, own[::-1], 1 + 0.01 * own[::-1, 0])
    assert not is_same_sample(spectrum, other, np.ones(len(other)))


def test_two_events_that_cancel_in_a_hole_do_not_decide_the_ratios():
    nodes, node_weights = exact_rule(harmonic_basis(1, 60))
    cosines, n = nodes[:, 0], 1000
    events = np.array([1 + 0.5 * cosines, 1 - 0.5 * cosines]) * node_weights * (cosines < 0.5)
    events /= events.sum(axis=1, keepdims=True)
    plain = fit_ratios(nodes, node_weights, events, np.full(2, 0.5), np.full(2, 1 / n))
    events[:, -1] = 1 / n, -1 / n
    disturbed = fit_ratios(nodes, node_weights, events, np.full(2, 0.5), np.full(2, 1 / n))
    assert disturbed.leverages.max() / (2 * n) <= 1
    assert_allclose(disturbed.series(nodes[cosines < 0.5]), plain.series(nodes[cosines < 0.5]), atol=0.1)
