"""Folded PDFs with several backgrounds and yields, and their components."""

import numpy as np
import pytest
import zfit
from numpy.testing import assert_allclose

import zfit_sphharm as sph

STANDARD = {"f1": 0.303, "f1_plus": 0.0013, "f0_plus": 6e-5, "delta_plus": 0.0, "delta_minus": 0.0, "polarization": 0.9}
OBS, MASS = sph.angular_space(), zfit.Space("mass", 100, 250)
POINTS = np.random.default_rng(0).uniform([-1, -np.pi], [1, np.pi], (6, 2))
SHAPES = {"tilted": {(1, 0): -0.06}, "W+jets": {(2, 1): 0.03}}
EFFICIENCY = {(0, 0): 1.4, (1, 0): 0.5, (1, 1): 0.15}


def value(parameter):
    return float(parameter.value())


@pytest.fixture
def counts():
    return {"signal": zfit.Parameter("n", 3000, 0, 1e5), "tilted": zfit.Parameter("n_t", 800, 0, 1e5), "W+jets": 400}


@pytest.fixture
def fitted(make_top, simulated, counts):
    backgrounds = {"tilted": simulated["background"], "W+jets": SHAPES["W+jets"]}
    top, _ = make_top(2, **STANDARD)
    return sph.DetectorFoldedPDF(top, response=simulated["response"], background=backgrounds, yields=counts)


def test_the_density_and_the_yield_follow_the_efficiency(make_top, counts, quadrature):
    (top, parameters), efficiency = make_top(2), sph.EfficiencyModel(EFFICIENCY)
    model = sph.DetectorFoldedPDF(top, efficiency=efficiency, background=SHAPES, yields=counts)
    nodes, weights = quadrature([-1, -np.pi], [1, np.pi])
    before = weights @ (top.pdf(nodes).numpy() * efficiency(nodes))
    assert value(model.get_yield()) == pytest.approx(4200)

    parameters["f1"].set_value(0.8)
    n_signal = 3000 * weights @ (top.pdf(nodes).numpy() * efficiency(nodes)) / before
    assert abs(n_signal - 3000) > 100
    expected = 3000 * top.pdf(POINTS).numpy() * efficiency(POINTS) / before
    expected += 800 * sph.BackgroundModel(SHAPES["tilted"])(POINTS) + 400 * sph.BackgroundModel(SHAPES["W+jets"])(
        POINTS
    )
    for same in (model, model.copy(), model.calibrated()):
        assert_allclose(same.ext_pdf(POINTS), expected, rtol=1e-10)
        assert value(same.components["signal"].get_yield()) == pytest.approx(n_signal, rel=1e-10)


def test_the_signals_yield_follows_the_reweighted_simulation(make_top, simulated):
    mc, generator = simulated["signal_mc"], simulated["response"].generator
    top, _ = make_top(3, f1=0.1, polarization=0.0)
    at_generator = sph.SphericalHarmonicPDF(top.space, generator).pdf(mc.true[mc.passed]).numpy()
    expected = 1000 * np.mean(top.pdf(mc.true[mc.passed]).numpy() / at_generator)
    model = sph.DetectorFoldedPDF(top, OBS, response=simulated["response"], yields={"signal": 1000})
    assert abs(expected - 1000) > 30
    assert value(model.get_yield()) == pytest.approx(expected, rel=1e-3)


def test_the_components_sum_to_the_model(fitted, counts):
    assert list(fitted.components) == list(counts)
    assert fitted.components["tilted"].get_yield() is counts["tilted"]
    assert not fitted.components["W+jets"].get_params()
    single = fitted.copy(background=SHAPES["tilted"], signal_fraction=zfit.Parameter("f", 0.7), extended=900)
    for model in (fitted, single):
        assert_allclose(sum(part.ext_pdf(POINTS) for part in model.components.values()), model.ext_pdf(POINTS))
    assert not single.copy(extended=None).components["signal"].is_extended


def test_any_loss_gives_the_same_fit_and_errors(fitted):
    data = fitted.sample()
    ours = sph.HarmonicNLL(fitted, data)
    for loss in (
        zfit.loss.ExtendedUnbinnedNLL(fitted, data),
        sph.HarmonicNLL(zfit.pdf.SumPDF(list(fitted.components.values())), data),
    ):
        assert float(loss.value(full=True)) == pytest.approx(float(ours.value()), rel=1e-10)
        parameters = list(ours.get_params())
        assert_allclose(loss.gradient(parameters), ours.gradient(parameters), rtol=1e-7)
    whole, summed = (sph.uncertainties(sph.NewtonMinimizer().minimize(either)) for either in (ours, loss))
    for name in whole.names:
        assert summed[name] == pytest.approx(whole[name], rel=2e-3)


@pytest.mark.filterwarnings("ignore::zfit.util.warnings.AdvancedFeatureWarning")
def test_components_multiply_with_a_mass(make_top, simulated):
    rng, mc, control = np.random.default_rng(1), simulated["signal_mc"], simulated["background_mc"]
    counts = {"signal": zfit.Parameter("n", 2500, 0, 1e5), "background": zfit.Parameter("n_b", 1500, 0, 1e5)}
    detector = {slot: simulated[slot] for slot in ("response", "background")}
    model = sph.DetectorFoldedPDF(make_top(2, **STANDARD)[0], yields=counts, **detector)
    masses = {"signal": zfit.pdf.Gauss(172.0, 12.0, MASS), "background": zfit.pdf.Uniform(100, 250, MASS)}
    parts = [zfit.pdf.ProductPDF([c, masses[name]], extended=c.get_yield()) for name, c in model.components.items()]
    angles = np.vstack([mc.reco[:3000], control.reco[:1000]])[:, 1:]
    data = np.column_stack([angles, np.append(rng.normal(172, 12, 3000), rng.uniform(100, 250, 1000))])
    errors = sph.uncertainties(sph.NewtonMinimizer().minimize(sph.HarmonicNLL(zfit.pdf.SumPDF(parts), data)))
    for name, truth in {"f1": 0.303, "polarization": 0.9, "n": 3000, "n_b": 1000}.items():
        assert abs(errors[name]["value"] - truth) < 3 * errors[name]["error"]
        assert errors[name]["simulation"] > 0


def test_a_control_region_has_no_signal(make_top):
    top, _ = make_top(2)
    without, zero = (
        sph.DetectorFoldedPDF(top, background=SHAPES, yields=dict.fromkeys(SHAPES, 5) | more)
        for more in ({}, {"signal": 0})
    )
    assert list(without.components) == list(SHAPES)
    assert not without.get_params()
    assert_allclose(without.ext_pdf(POINTS), 5 * sum(sph.BackgroundModel(s)(POINTS) for s in SHAPES.values()))
    assert_allclose(zero.ext_pdf(POINTS), without.ext_pdf(POINTS))


def test_a_variation_of_one_background_adds_the_difference_of_its_models(fitted):
    up, down = (sph.BackgroundModel({(2, 1): 0.03, (1, 0): sign * 0.04}) for sign in (1, -1))
    varied = fitted.copy(variations=[sph.Variation("tilt", up, down, component="W+jets")])
    nominal = fitted.copy(background={"tilted": SHAPES["tilted"], "W+jets": SHAPES["W+jets"]})
    assert_allclose(varied.pdf(POINTS), fitted.pdf(POINTS), rtol=1e-9)
    varied = nominal.copy(variations=[sph.Variation("tilt", up, down, component="W+jets")])
    change = up(POINTS) - sph.BackgroundModel(SHAPES["W+jets"])(POINTS)
    change *= float(nominal.components["W+jets"].get_yield().value())
    assert_allclose(varied.ext_pdf(POINTS, params={"tilt": 1}), nominal.ext_pdf(POINTS) + change, rtol=1e-9)
    with pytest.raises(ValueError, match=r"must be one of \['tilted', 'W\+jets'\], got None"):
        fitted.copy(variations=[sph.Variation("tilt", up, down)])


@pytest.mark.filterwarnings("ignore:.*is EXPERIMENTAL")
def test_a_saved_model_keeps_its_calibration(fitted, counts):
    counts["tilted"].set_value(2500)
    for pdf in (fitted, *fitted.components.values()):
        (from_hs3,) = zfit.hs3.loads(zfit.hs3.dumps(pdf))["distributions"].values()
        for copy in (type(pdf).from_json(pdf.to_json()), from_hs3, zfit.dill.loads(zfit.dill.dumps(pdf))):
            assert_allclose(copy.ext_pdf(POINTS), pdf.ext_pdf(POINTS), rtol=1e-9)
    assert not np.allclose(fitted.calibrated().pdf(POINTS), fitted.pdf(POINTS), rtol=1e-4)


def test_a_sum_of_shapes_that_were_not_calibrated_together_warns(make_top, simulated, fitted):
    top, data = make_top(2, **STANDARD)[0], simulated["data"].reco[:100, 1:]
    signal = sph.DetectorFoldedPDF(top, response=simulated["response"])
    others = [
        sph.SphericalHarmonicPDF(OBS, simulated["background"].coeffs),
        signal.copy(background=simulated["background"], signal_fraction=0),
        fitted.components["tilted"].copy(extended=False),
    ]
    for other in others:
        with pytest.warns(sph.ReliabilityWarning, match=r"not calibrated together.*background=\{"):
            sph.HarmonicNLL(zfit.pdf.SumPDF([signal, other], 0.8), data)
    sph.HarmonicNLL(zfit.pdf.SumPDF([signal, sph.PositiveHarmonicPDF.floating(OBS, 1)], 0.8), data)
    sph.HarmonicNLL(zfit.pdf.SumPDF([top, others[0]], 0.8), data)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"yields": None, "signal_fraction": 0.8}, ValueError, "Several backgrounds need yields"),
        ({"signal_fraction": 0.8}, ValueError, "got both"),
        ({"extended": 100.0}, ValueError, "extended must be left out"),
        ({"yields": [1, 2, 3]}, TypeError, "must be a mapping"),
        ({"yields": {"signal": 1, "tilted": 1}}, ValueError, r"lacks \['W\+jets'\]"),
        ({"yields": {"tilted": 1, "W+jets": 1}}, ValueError, "For a control region"),
        ({"yields": {"signal": 1, "tilted": 1, "Wjets": 1}}, ValueError, r"Did you mean '?W\+jets"),
        ({"yields": {"signal": 1, "tilted": -1, "W+jets": 1}}, ValueError, "must not be negative"),
        ({"yields": dict.fromkeys(["signal", *SHAPES], 0)}, ValueError, "positive sum"),
        ({"background": {"signal": {(1, 0): 0.1}}}, ValueError, "cannot be named 'signal'"),
        ({"background": {"tilted": "file.json"}}, TypeError, r"background\['tilted'\] must be a BackgroundModel"),
        ({"simulated_yields": ["ttbar"]}, ValueError, "simulated_yields must be among"),
        ({"calibrated_at": {"tilted": 5}}, ValueError, "yield_tilted"),
    ],
)
def test_bad_amounts_are_named(make_top, counts, arguments, error, message):
    with pytest.raises(error, match=message):
        sph.DetectorFoldedPDF(
            make_top(2)[0], **{"efficiency": EFFICIENCY, "background": SHAPES, "yields": counts} | arguments
        )
