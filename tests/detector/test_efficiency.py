import numpy as np
import pytest
from numpy.testing import assert_allclose

from zfit_sphharm import EfficiencyModel, NegativeDensityWarning
from zfit_sphharm.top import rate

CONSTANT, DIPOLE = (4 * np.pi) ** 0.5, (4 * np.pi / 3) ** 0.5
#: The coefficients of `efficiency`. In three angles they go with P_k(cos θ), not with its normalised form.
TRUTHS = {2: {(0, 0): 0.4 * CONSTANT, (1, 1): 0.25 * DIPOLE}, 3: {(0, 0, 0): 0.4 * CONSTANT, (1, 1, 1): 0.25 * DIPOLE}}


def efficiency(x):
    return 0.4 + 0.25 * x[:, :-2].prod(1) * np.sqrt(1 - x[:, -2] ** 2) * np.cos(x[:, -1])


@pytest.mark.parametrize("n_angles", [2, 3])
def test_recovers_the_truth_from_an_uneven_spectrum(toy, kind, n_angles, assert_recovers):
    true = toy.draw(lambda x: 1 + 0.5 * x[:, 0], 30_000, n_angles)
    model = EfficiencyModel.fit(true, toy.passes(efficiency(true)), weights=toy.weights(kind, len(true)), l_max=1)
    assert_recovers(model, TRUTHS[n_angles], largest_error=0.06)


@pytest.mark.parametrize("n_angles", [2, 3])
def test_known_coefficients_act_point_by_point(toy, n_angles):
    model, true = EfficiencyModel(TRUTHS[n_angles]), toy.flat(20, 3)
    expected = efficiency(true[:, -n_angles:])
    assert_allclose(model(true[:, -n_angles:]), expected)
    assert_allclose(model._apply(rate.term_series())(true), rate.terms(true) * expected, atol=1e-14)


@pytest.mark.parametrize("n_angles", [1, 2, 3])
def test_a_sharp_cut_stays_between_zero_and_one(toy, kind, n_angles):
    true = toy.flat(2000, n_angles)
    model = EfficiencyModel.fit(true, true[:, 0] > 0, weights=toy.weights(kind, 2000), l_max=1 if n_angles == 3 else 3)
    values = model(np.vstack([toy.flat(50_000, n_angles), np.ones(n_angles), -np.ones(n_angles)]))
    assert 0 < values.min() < 0.01
    assert 0.99 < values.max() < 1


def test_every_event_passes(toy):
    model = EfficiencyModel.fit(toy.flat(1000), np.ones(1000))
    assert model.l_max == 0
    assert 0.9999 < model([0.0, 0.0])[0] <= 1


def test_the_orders(toy):
    true = toy.flat(5000, 3)
    passed = toy.passes(efficiency(true[:, 1:]))
    chosen = EfficiencyModel.fit(true[:, 1:], passed)
    assert (chosen.l_max, chosen.order.criterion) == (1, "lowest AIC")
    assert chosen.log_likelihood == pytest.approx(np.log(abs(~passed - chosen(true[:, 1:]))).sum())
    assert max(EfficiencyModel.fit(true, passed, l_max=0, k_max=2).coeffs) == (4, 0, 0)


def test_the_covariance_is_the_scatter(toy, assert_honest):
    models = [
        EfficiencyModel.fit(x, toy.passes(efficiency(x)), weights=toy.weights("negative", 2000), l_max=1)
        for x in toy.flat(80 * 2000).reshape(80, 2000, 2)
    ]
    assert_honest([list(m.coeffs.values()) for m in models], [m.covariance for m in models])


def test_fluctuated_copies_span_the_covariance():
    given = np.array([[4e-4, 1e-4], [1e-4, 1e-4]])
    model = EfficiencyModel(TRUTHS[3], covariance=given)
    shifts = np.array(
        [[copy.coeffs[key] - value for key, value in TRUTHS[3].items()] for copy in model._fluctuated(0.5)]
    )
    assert_allclose(shifts.T @ shifts, 0.25 * given)


def test_negative_known_coefficients_warn():
    with pytest.warns(NegativeDensityWarning, match="efficiency is negative"):
        EfficiencyModel({(0, 0): 1.0, (1, 0): 1.0})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: EfficiencyModel.fit(x, np.zeros(50)), "no passing event"),
        (lambda x: EfficiencyModel.fit(x, np.ones(49)), "each of the 50 events"),
        (lambda x: EfficiencyModel.fit(x, np.arange(50) == 0, weights=np.arange(50) - 1), "passing events must have"),
        (lambda x: EfficiencyModel.fit(x, np.ones(50), k_max=1), "must have three angles"),
        (lambda x: EfficiencyModel({(1, 0): 0.1}), "must be given and positive"),
        (lambda x: EfficiencyModel(TRUTHS[3])._apply(rate.term_series().marginal(2)), "depends on 3 angles"),
    ],
)
def test_refusals(toy, call, message):
    with pytest.raises(ValueError, match=message):
        call(toy.flat(50))
