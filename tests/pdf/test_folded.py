import numpy as np
import pytest
import zfit
from scipy import stats

import zfit_sphharm as sph

OBS = sph.angular_space()
SPHERE = ([-1, -np.pi], [1, np.pi])
POINTS = np.random.default_rng(0).uniform([-1, -1, -np.pi], [1, 1, np.pi], (6, 3))
EFFICIENCY_3 = {(0, 0, 0): 1.4, (1, 0, 0): 0.3, (0, 1, 1): 0.15, (1, 1, 0): 0.2, (2, 2, -1): 0.1}


def directions(angles):
    cos, phi = angles[:, -2:].T
    return np.column_stack([np.sqrt(1 - cos**2) * np.cos(phi), np.sqrt(1 - cos**2) * np.sin(phi), cos])


def gaussian_kernel(width):
    """The von Mises-Fisher density, shape (reconstructed, true)."""
    k = width**-2
    return lambda reco, true: (
        k / (2 * np.pi * -np.expm1(-2 * k)) * np.exp(k * (directions(reco) @ directions(true).T - 1))
    )


@pytest.mark.parametrize("efficiency_angles", [2, 3])
def test_two_observed_angles_match_quadrature(make_top, smooth, quadrature, efficiency_angles):
    top, _ = make_top()
    efficiency = sph.EfficiencyModel(smooth["efficiency"] if efficiency_angles == 2 else EFFICIENCY_3)
    folded = sph.DetectorFoldedPDF(top, obs=OBS, **smooth | {"efficiency": efficiency})
    nodes, weights = quadrature([-1, -1, -np.pi], [1, 1, np.pi], 64)
    accepted = weights * top.pdf(nodes).numpy() * efficiency(nodes[:, -efficiency_angles:])
    signal = gaussian_kernel(0.25)(POINTS, nodes) @ accepted / accepted.sum()
    expected = 0.8 * signal + 0.2 * sph.BackgroundModel(smooth["background"])(POINTS[:, 1:])
    np.testing.assert_allclose(folded.pdf(POINTS[:, 1:]), expected, rtol=1e-10)


@pytest.mark.parametrize("kernel", ["isotropic", "general"])
def test_three_observed_angles_match_quadrature(make_top, quadrature, kernel):
    top, _ = make_top()
    efficiency, sphere, weights = sph.EfficiencyModel(EFFICIENCY_3), *quadrature(*SPHERE, 64)
    migration = sph.MigrationModel({(1, 0, 1, 0): 0.2, (1, 1, 1, -1): 0.1, (0, 0, 2, 1): 0.1})
    resolution = sph.ResolutionExpansion.from_width(0.3) if kernel == "isotropic" else migration
    folded = sph.DetectorFoldedPDF(top, efficiency=efficiency, resolution=resolution)
    nodes, node_weights = quadrature([-1, -1, -np.pi], [1, 1, np.pi])
    rate = node_weights @ (top.pdf(nodes).numpy() * efficiency(nodes))
    for point, value in zip(POINTS, folded.pdf(POINTS), strict=True):
        true = np.column_stack([np.full(len(sphere), point[0]), sphere])
        reco = np.tile(point, (len(true), 1))
        smearing = gaussian_kernel(0.3)(reco[:1], true)[0] if kernel == "isotropic" else migration(true, reco)
        assert float(value) == pytest.approx(
            weights @ (smearing * top.pdf(true).numpy() * efficiency(true)) / rate, rel=1e-10
        )


def test_folded_coefficients_match_accepted_and_smeared_events(make_top, smooth):
    top, _ = make_top()
    rng, efficiency = np.random.default_rng(1), sph.EfficiencyModel(EFFICIENCY_3)
    true = top.sample(300_000).value().numpy()
    before = directions(true[rng.random(len(true)) < efficiency(true)])
    across = np.cross(before, rng.standard_normal(before.shape))
    cos = 1 + 0.25**2 * np.log(rng.uniform(np.exp(-2 / 0.25**2), 1, (len(before), 1)))
    after = cos * before + np.sqrt(1 - cos**2) * across / np.linalg.norm(across, axis=1)[:, None]
    reco = np.column_stack([after[:, 2], np.arctan2(after[:, 1], after[:, 0])])

    folded = sph.DetectorFoldedPDF(top, obs=OBS, efficiency=efficiency, resolution=smooth["resolution"])
    predicted = {key: value for key, value in folded.coefficients().items() if key != (0, 0)}
    functions = np.array([sph.BackgroundModel({key: 0.01})(reco) - 1 / (4 * np.pi) for key in predicted]) / 0.01
    residuals = functions.mean(axis=1) - list(predicted.values())
    chi2 = residuals @ np.linalg.solve(np.cov(functions) / len(reco), residuals)
    assert stats.chi2.sf(chi2, len(predicted)) > 1e-3


def test_a_response_from_coefficients_is_the_linear_map():
    true = sph.SphericalHarmonicPDF(OBS, {(1, 0): 0.1})
    response = {(0, 0): {(0, 0): 0.5, (2, 0): 0.05}, (1, 0): {(0, 0): 0.1, (1, 0): 0.3, (1, 1): 0.1}}
    c = 1 / np.sqrt(4 * np.pi)
    scale = c / (0.5 * c + 0.1 * 0.1)
    found = sph.DetectorFoldedPDF(true, response=response).coefficients()
    assert [found[1, 0], found[1, 1], found[2, 0]] == pytest.approx([0.03 * scale, 0.01 * scale, 0.05 * c * scale])


def test_the_signal_fraction_holds_within_the_range(make_top, smooth):
    top, _ = make_top()
    part = zfit.Space("cos_theta_star", -0.5, 0.9) * zfit.Space("phi_star", 0, 3)
    mixed, signal, background = (
        sph.DetectorFoldedPDF(top, obs=part, **smooth | {"signal_fraction": f}).pdf([[0.1, 1.0]]).numpy()[0]
        for f in (0.8, 1, 0)
    )
    assert mixed == pytest.approx(0.8 * signal + 0.2 * background, rel=1e-13)


@pytest.mark.parametrize("slot", ["efficiency", "background"])
def test_a_variation_passes_through_its_three_models(make_top, smooth, slot):
    top, _ = make_top(2)
    kind = sph.EfficiencyModel if slot == "efficiency" else sph.BackgroundModel
    up, down = kind(smooth[slot] | {(1, 0): 0.1}), kind(smooth[slot] | {(3, 1): 0.02})
    variation = sph.Variation("shape", up, down)
    varied = sph.DetectorFoldedPDF(top, variations=[variation], **smooth)
    for value, model in ((1, up), (0, smooth[slot]), (-1, down)):
        expected = sph.DetectorFoldedPDF(top, **smooth | {slot: model}).pdf(POINTS[:, 1:])
        np.testing.assert_allclose(varied.pdf(POINTS[:, 1:], params={"shape": value}), expected, rtol=1e-12)


def test_a_constrained_variation_adds_its_shift_to_the_error(make_top, simulated):
    top, parameters = make_top(2, floating=("f1",), f1_plus=0.0, f0_plus=0.0, delta_minus=0.0, polarization=0.9)
    mc, data = simulated["signal_mc"], simulated["data"].reco
    tilts = [np.where(mc.passed, 1 + sign * 0.05 * mc.true[:, 1], 1) for sign in (1, 0, -1)]
    generator = simulated["response"].generator
    up, nominal, down = (
        sph.DetectorResponse.fit(mc.true, mc.reco[:, 1:], mc.passed, weights=w, generator=generator, l_max=4)
        for w in tilts
    )
    detector = {"background": simulated["background"], "signal_fraction": 0.8}

    def fit(**more):
        model = sph.DetectorFoldedPDF(top, **detector, **more)
        result = sph.NewtonMinimizer().minimize(sph.HarmonicNLL(model, data, constraints=model.constraints))
        return result.params["f1"]["value"], result.hesse()[parameters["f1"]]["error"]

    shift = (fit(response=up)[0] - fit(response=down)[0]) / 2
    plain, varied = fit(response=nominal)[1], fit(response=nominal, variations=[sph.Variation("tilt", up, down)])[1]
    assert 0.8 * abs(shift) < np.sqrt(varied**2 - plain**2) < 1.05 * abs(shift)  # the data constrain it a little


def test_a_variation_without_its_constraint_warns(make_top, smooth):
    variation = sph.Variation("shape", sph.BackgroundModel({(1, 0): 0.1}), sph.BackgroundModel({(1, 0): -0.1}))
    model = sph.DetectorFoldedPDF(make_top(2)[0], variations=[variation], **smooth)
    with pytest.warns(sph.ReliabilityWarning, match="constraints=model.constraints"):
        sph.HarmonicNLL(model, POINTS)


def test_a_yield_is_not_dropped_silently(make_top):
    top, _ = make_top(2, pdf={"extended": 100.0})
    with pytest.warns(sph.ReliabilityWarning, match="extended=True"):
        assert not sph.DetectorFoldedPDF(top).is_extended
    assert sph.DetectorFoldedPDF(top, extended=True).get_yield() is top.get_yield()


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"background": {(1, 0): 0.1}}, ValueError, "signal_fraction must be given"),
        ({"signal_fraction": 0.8}, ValueError, "needs a background"),
        ({"background": {(1, 0): 0.1}, "signal_fraction": 80}, ValueError, r"must be in \[0, 1\], got 80"),
        ({"response": {(0, 0): {(0, 0): 1}}, "resolution": [0.5]}, ValueError, "give it alone"),
        ({"efficiency": sph.BackgroundModel({(1, 0): 0.1})}, TypeError, "must be a EfficiencyModel"),
        ({"response": "response.json"}, TypeError, "got str"),
        ({"resolution": 0.3}, ValueError, "from_width"),
        (
            {"obs": sph.angular_space(3), "background": {(1, 0): 0.1}, "signal_fraction": 0.8},
            ValueError,
            "all 3 observed",
        ),
        ({"response": {(0, 0): {(0, 0): 1}}}, ValueError, "beyond the true order"),
    ],
)
def test_bad_detectors_are_named(make_top, arguments, error, message):
    with pytest.raises(error, match=message):
        sph.DetectorFoldedPDF(make_top(2)[0], **arguments)
