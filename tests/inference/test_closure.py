import numpy as np
import pytest

import zfit_sphharm as sph

STANDARD = {"f1": 0.303, "f1_plus": 0.0013, "f0_plus": 6e-5, "delta_plus": 0.0, "delta_minus": 0.0, "polarization": 0.9}
TRUTHS = [
    {},
    {"f1": 0.36, "delta_minus": 0.25, "polarization": 0.6},
    {"polarization": 0.0},
    {"f1_plus": 0.1, "f0_plus": 0.1},
]


def close(model, mc, truths=TRUTHS, **options):
    return sph.closure_test(model, mc.true, mc.reco, mc.passed, truths, **options)


def test_the_response_closes_on_the_simulator(make_top, simulated):
    top, parameters = make_top(2, **STANDARD)
    model = sph.DetectorFoldedPDF(
        top, response=simulated["response"], background=simulated["background"], signal_fraction=0.8
    )
    for background in (simulated["background_mc"].reco, None):
        closure = close(model, simulated["signal_mc"], background=background)
        assert closure.passed
        assert closure.largest_bias < 0.2
    assert np.isnan(closure.points[2].bias["delta_minus"])
    assert "delta_minus = 0: not measurable" in repr(closure)
    assert float(parameters["f1"].value()) == 0.303


def test_the_basic_model_is_flagged_by_the_bias_of_a_real_fit(make_top, simulated):
    top, _ = make_top(2, **STANDARD | {"f1": 0.303553})
    mc = simulated["signal_mc"]
    efficiency = sph.EfficiencyModel.fit(mc.true[:, 1:], mc.passed, l_max=2)
    model = sph.DetectorFoldedPDF(
        top, efficiency=efficiency, resolution=sph.ResolutionExpansion.fit(mc.true[mc.passed], mc.reco, l_max=8)
    )
    closure = close(model, mc, None, generator=STANDARD | {"f1": 0.303553})
    assert not closure.passed
    assert "FAILED" in repr(closure)
    assert closure.points[0].goodness_of_fit.p_value < 1e-6
    plain = sph.NewtonMinimizer().minimize(sph.HarmonicNLL(model, mc.reco))
    assert closure.points[0].fitted["f1"] == pytest.approx(plain.params["f1"]["value"], abs=1e-4)


def test_a_fifth_of_negative_weights_closes(make_top, simulated):
    top, _ = make_top(2, **STANDARD)
    mc, weights = simulated["signal_mc"], np.where(np.random.default_rng(1).random(40_000) < 0.2, -1.0, 1.0)
    response = sph.DetectorResponse.fit(mc.true, mc.reco[:, 1:], mc.passed, weights=weights)
    assert (
        close(
            sph.DetectorFoldedPDF(top, response=response), mc, TRUTHS[:2], weights=weights, n_events=4000
        ).largest_bias
        < 0.2
    )


def test_bad_truths_are_named(make_top, simulated):
    top, _ = make_top(2)
    model, mc = sph.DetectorFoldedPDF(top.copy(f1_plus=0.0), response=simulated["response"]), simulated["signal_mc"]
    for truth, message in (
        ({"f1_plus": 0.1}, "must be a zfit.Parameter"),
        ({"F1": 0.3}, "got 'F1'"),
        ({"f1": 2}, "within its limits"),
    ):
        with pytest.raises(ValueError, match=message):
            close(model, mc, truth)


@pytest.mark.validation
def test_the_reference_samples_close(make_top, shared):
    mc, control = (sph.read_events(shared / "samples" / f"{name}_mc.root") for name in ("signal", "background"))
    response, background = sph.DetectorResponse.fit(mc.true, mc.reco, mc.passed), sph.BackgroundModel.fit(control.reco)
    top, _ = make_top(**STANDARD)
    for space in (sph.angular_space(2), sph.angular_space(3)):
        alone = sph.DetectorFoldedPDF(top, space, response=response)
        assert close(alone, mc).largest_bias < 0.2
        mixed = alone.copy(background=background, signal_fraction=0.8)
        assert close(mixed, mc, background=control.reco).largest_bias < 0.2

    efficiency = sph.EfficiencyModel.fit(mc.true[:, 1:], mc.passed, l_max=2)
    resolution = sph.ResolutionExpansion.fit(mc.true[mc.passed], mc.reco)
    basic = sph.DetectorFoldedPDF(top, sph.angular_space(2), efficiency=efficiency, resolution=resolution)
    assert abs(close(basic, mc, None).points[0].bias["f1"]) > 3


@pytest.mark.validation
def test_sherpas_true_angles_give_the_published_fit(make_top, shared):
    top, _ = make_top(**STANDARD)
    events = sph.read_events(shared / "samples" / "sherpa_tchannel.root")
    errors = sph.uncertainties(sph.NewtonMinimizer().minimize(sph.HarmonicNLL(top, events.true)))
    for name, known in {"f1": (0.299, 0.004), "delta_minus": (0.014, 0.014), "polarization": (0.974, 0.006)}.items():
        assert (errors[name]["value"], errors[name]["error"]) == pytest.approx(known, abs=1e-3)
