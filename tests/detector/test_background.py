import numpy as np
import pytest
from numpy.testing import assert_allclose

from zfit_sphharm import BackgroundModel, NegativeDensityWarning, read_events
from zfit_sphharm.detector.interface import shape_of
from zfit_sphharm.harmonics.basis import make_basis
from zfit_sphharm.harmonics.series import Series

#: The coefficients of `shape`, normalised, in one, two and three angles.
TRUTHS = {
    1: {(0,): 0.5**0.5, (1,): 0.6 / 6**0.5},
    2: {(0, 0): (4 * np.pi) ** -0.5, (1, 0): 0.6 / (12 * np.pi) ** 0.5, (1, -1): 0.3 / (12 * np.pi) ** 0.5},
    3: {(0, 0, 0): (8 * np.pi) ** -0.5, (1, 1, 0): 0.2 / (8 * np.pi) ** 0.5},
}


def shape(x):
    if x.shape[1] == 2:
        return 1 + 0.6 * x[:, 0] + 0.3 * np.sqrt(1 - x[:, 0] ** 2) * np.sin(x[:, 1])
    return 1 + 0.6 * x[:, :2].prod(1)


@pytest.mark.parametrize("n_angles", [1, 2, 3])
def test_recovers_the_truth(toy, kind, n_angles, assert_recovers):
    angles = toy.draw(shape, 30_000, n_angles)
    model = BackgroundModel.fit(angles, weights=toy.weights(kind, len(angles)), l_max=1)
    assert_recovers(model, TRUTHS[n_angles], largest_error=0.01)
    assert model._series.integrate() == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("n_angles", [1, 2, 3])
def test_positive_even_inside_a_hole(toy, kind, n_angles):
    angles = toy.draw(lambda x: x[:, 0] < 0.2, 2000, n_angles)
    model = BackgroundModel.fit(angles, weights=toy.weights(kind, 2000), l_max=2)
    grid = np.vstack([toy.flat(50_000, n_angles), np.ones(n_angles), -np.ones(n_angles)])
    assert 0 < model(grid).min() < 0.01 * model(grid).mean()


def test_the_order_follows_the_data(toy):
    model = BackgroundModel.fit(toy.draw(lambda x: (1 - 0.9 * x[:, 0] ** 2) ** 2, 10_000))
    assert (model.l_max, model.order.criterion, list(model.order.scores)) == (2, "lowest AIC", [0, 1, 2, 3, 4])
    assert min(model.order.scores.values()) == model.order.scores[2] == 0
    assert "l_max=2 (lowest AIC; ΔAIC by order 0: " in repr(model)
    assert BackgroundModel.fit(toy.flat(1000)).l_max == 0


def test_the_covariance_is_the_scatter(toy, assert_honest):
    # Each has mean zero under the truth.
    centred = Series.from_function(
        lambda x: np.stack([x[:, 0] - 0.2, x[:, 0] ** 2 - 1 / 3]), make_basis("spherical", 2)
    )
    models = [
        BackgroundModel.fit(toy.draw(shape, 2000), weights=toy.weights("negative", 2000), l_max=1) for _ in range(80)
    ]
    assert_honest([list(m.coeffs.values()) for m in models], [m.covariance for m in models])
    means = [centred.coeffs @ shape_of(m).measured(2).embed(centred.basis).coeffs for m in models]
    assert_honest(means, [shape_of(m).covariance_of(centred) for m in models])


def test_a_given_covariance_follows_its_keys():
    given = np.array([[4e-4, 1e-4], [1e-4, 1e-4]])
    model = BackgroundModel({(1, 1): 0.02, (1, 0): 0.05}, covariance=given)
    assert list(model.coeffs) == [(0, 0), (1, -1), (1, 0), (1, 1)]
    assert_allclose(model.covariance[2:, 2:], given[::-1, ::-1])
    dipoles = Series(make_basis("spherical", 1), np.eye(4)[[3, 1]])
    assert dipoles.basis.labels[3] == (1, 1)
    assert_allclose(shape_of(model).covariance_of(dipoles), given, atol=1e-15)


def test_an_uncertain_scale_is_no_uncertainty_of_the_shape():
    model = BackgroundModel({0: 2.0, 1: 0.5}, covariance=0.01 * np.outer([2, 0.5], [2, 0.5]))
    assert_allclose(model([[1.0]]), 0.5 * (1 + 0.25 * 3**0.5))
    assert_allclose(model.covariance, 0, atol=1e-17)


def test_negative_known_coefficients_warn():
    with pytest.warns(NegativeDensityWarning, match="background is negative"):
        BackgroundModel({(1, 0): 0.3})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: BackgroundModel.fit(x, weights=-np.ones(len(x))), "positive sum"),
        (lambda x: BackgroundModel.fit(x[:, ::-1]), "columns may be exchanged"),
        (lambda x: BackgroundModel.fit(x, l_max=-1), "whole number from 0 up"),
        (lambda x: BackgroundModel.fit(x, l_max=2.0), "whole number from 0 up"),
        (lambda x: BackgroundModel.fit(x, l_max=30), "at most 2,500 linear coefficients"),
        (lambda x: BackgroundModel.fit(x, l_max=100), "order 60 at most"),
        (lambda x: BackgroundModel({(0, 0): -1.0}), "constant coefficient must be positive"),
        (lambda x: BackgroundModel({1: 0.1}, covariance=np.eye(2)), "a row for each of the 1"),
        (lambda x: BackgroundModel({1: 0.1}, covariance=[[-1e-12]]), "positive semi-definite"),
        (lambda x: BackgroundModel({1: 0.1, 2: 0.1}, covariance=[[2e-10, 1e-10], [0, 2e-10]]), "symmetric"),
        (lambda x: BackgroundModel({(1, 1): 0.01j}, covariance=[[1e-4]]), "real harmonics"),
        (lambda x: shape_of(BackgroundModel({(1, 0): 0.1})).observed(3), "all 3 observed angles"),
    ],
)
def test_refusals(toy, call, message):
    with pytest.raises(ValueError, match=message):
        call(toy.flat(50))


@pytest.mark.validation
def test_reaches_the_optimum_that_plain_newton_misses(shared):
    angles = read_events(shared / "samples" / "background_mc.root").reco[:5000, 1:]
    model = BackgroundModel.fit(angles, l_max=2)
    assert -2 * model.log_likelihood == pytest.approx(-2 * np.log(model(angles)).sum(), abs=1e-6)
    assert -2 * model.log_likelihood <= 24325
