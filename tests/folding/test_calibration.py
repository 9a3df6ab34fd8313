"""The match of a background to a response, against refits and against events that the models have not seen."""

from dataclasses import replace

import numpy as np
import pytest
import zfit
from numpy.testing import assert_allclose
from scipy import special

import zfit_sphharm as sph
from zfit_sphharm.detector.simulated import is_same_sample
from zfit_sphharm.harmonics.basis import harmonic_basis
from zfit_sphharm.harmonics.series import Series
from zfit_sphharm.positive.sample import Sample
from zfit_sphharm.positive.solver import fit_density


@pytest.mark.parametrize(("n_seen", "strength"), [(2, 0), (1, 0), (2, 3)])
def test_the_leverage_is_what_leaving_each_event_out_changes(toy, n_seen, strength):
    angles, weights, root = toy.flat(200), toy.rng.uniform(0.5, 1.5, 200), harmonic_basis(2, 1)
    pulled = Series(root, strength * np.sqrt(4 * np.pi) * np.eye(root.size))

    def fit(kept):
        means = pulled(angles[kept]) @ weights[kept] / weights[kept].sum()
        return fit_density(root, Sample.from_events("cp", angles[kept], weights[kept] / weights.sum()), (pulled, means))

    whole, seen = fit(slice(None)), angles[:, :n_seen]
    without = [fit(np.arange(200) != i).series.marginal(n_seen)(seen[[i]])[0] for i in range(200)]
    rises = 1 - without / whole.series.marginal(n_seen)(seen)
    assert whole.leverage(n_seen, pulled).integrate() == pytest.approx(np.average(rises, weights=weights), rel=0.1)


def test_new_events_are_fitted_without_the_bias_of_a_small_simulation(toy):
    """The data are all the small simulations together, so that their scatter cancels from the mean."""
    n_simulations = 40
    signal = toy.flat(500 * n_simulations, 1)
    control = 2 * toy.rng.beta(2, 2, signal.shape) - 1
    background = sph.BackgroundModel.fit(control, l_max=2)
    true, fraction = sph.SphericalHarmonicPDF(sph.angular_space(1), {1: 0.0}), zfit.Parameter("fraction", 0.5, 0, 1)
    data = sph.angular_data(np.vstack([signal, control]))

    def fitted(response):
        model = sph.DetectorFoldedPDF(true, response=response, background=background, signal_fraction=fraction)
        return sph.NewtonMinimizer().minimize(sph.HarmonicNLL(model, data)).params[fraction]["value"]

    corrected, plain = [], []
    for angles in np.split(signal, n_simulations):
        options = {"l_max": 2, "carrier_l_max": 6, "generator": {0: 1.0}, "true_l_max": 1}
        response = sph.DetectorResponse.fit(angles, angles, np.ones(len(angles), bool), **options)
        corrected.append(fitted(response))
        response._views = [replace(view, leverage=None) for view in response._views]
        plain.append(fitted(response))
    assert abs(np.mean(corrected) - 0.5) < 0.3 * abs(np.mean(plain) - 0.5)


HOLES = pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="0.5 sigma: single events in the holes of the acceptance measure this fraction, and no series resolves them",
)


@pytest.mark.parametrize(
    ("with_events", "values"),
    [(False, (0.1, 0.25, 0.55, 0.8, 0.9)), (True, (0.1, 0.25, 0.55, 0.8)), pytest.param(True, (0.9,), marks=HOLES)],
)
def test_a_free_fraction_closes_with_a_coarse_background(make_top, simulated, with_events, values):
    top, _ = make_top(2, f1=0.303, f1_plus=0.0013, f0_plus=6e-5, delta_plus=0.0, delta_minus=0.0, polarization=0.9)
    mc, control = simulated["signal_mc"], simulated["background_mc"].reco
    coarse = sph.BackgroundModel.fit(control, l_max=1)
    fraction = zfit.Parameter("fraction", 0.7, 0, 1)
    model = sph.DetectorFoldedPDF(top, response=simulated["response"], background=coarse, signal_fraction=fraction)
    truths = [{"fraction": value} for value in values]
    closure = sph.closure_test(model, mc.true, mc.reco, mc.passed, truths, background=control if with_events else None)
    assert closure.largest_bias < 0.2, closure


@pytest.mark.parametrize("value", [0.0, 0.33, 1.0])
def test_a_fraction_means_the_same_as_a_number_and_as_a_parameter(make_top, simulated, value):
    (top, _), points = make_top(2), simulated["data"].reco[:50, 1:]
    signal = sph.DetectorFoldedPDF(top, response=simulated["response"])
    fraction = zfit.Parameter("fraction", 0.6)
    fixed, free = (signal.copy(background=simulated["background"], signal_fraction=f) for f in (value, fraction))
    assert_allclose(free.pdf(points, params={"fraction": value}), fixed.pdf(points), rtol=1e-10)
    assert np.allclose(fixed.pdf(points), signal.pdf(points), rtol=1e-10, atol=0) == (value == 1)


def test_a_background_in_three_angles_keeps_the_exact_moments_in_two(toy):
    angles = toy.flat(500, 3)
    moments = sph.BackgroundModel.fit(angles, l_max=0)._measured(2)
    expected = np.sqrt(2) * special.sph_harm_y(4, 2, np.arccos(angles[:, 1]), angles[:, 2]).real.mean()
    assert moments.coeffs[moments.basis.labels.index((4, 2))] == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("n_angles", [1, 2, 3])
def test_a_sample_is_told_from_an_independent_one(toy, n_angles):
    own, other = np.split(toy.flat(4000, n_angles), 2)
    spectrum = sph.BackgroundModel.fit(own, l_max=0)._measured(n_angles)
    assert is_same_sample(spectrum, own[::-1], 1 + 0.01 * own[::-1, 0])
    assert not is_same_sample(spectrum, other, np.ones(len(other)))
