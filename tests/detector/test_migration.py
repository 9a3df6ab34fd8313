import numpy as np
import pytest
from numpy.testing import assert_allclose

from zfit_sphharm import MigrationModel, ResolutionExpansion
from zfit_sphharm.harmonics.basis import make_basis
from zfit_sphharm.harmonics.quadrature import exact_rule
from zfit_sphharm.top import rate

WIDTH, PULL = 0.7, 0.6
NODES, NODE_WEIGHTS = exact_rule(make_basis("spherical", 16))


def kernel(toy, true, reco):
    """The density that ``toy.migrate`` draws from."""
    u, v = toy.directions(true), toy.directions(reco)
    isotropic = np.exp(((u * v).sum(1) - 1) / WIDTH**2) / (2 * np.pi * WIDTH**2 * -np.expm1(-2 / WIDTH**2))
    return isotropic * (1 + PULL * np.cross(u, v)[:, 2])


def exact_coefficients(toy):
    true, reco = np.repeat(NODES, len(NODES), axis=0), np.tile(NODES, (len(NODES), 1))
    sphere = make_basis("spherical", 4)
    harmonics = sphere.values(NODES) * NODE_WEIGHTS
    matrix = harmonics @ kernel(toy, true, reco).reshape(len(NODES), -1) @ harmonics.T
    return {a + b: matrix[i, j] for i, a in enumerate(sphere.labels) for j, b in enumerate(sphere.labels)}


@pytest.fixture(scope="module")
def fitted(new_toy):
    toy = new_toy()
    true = toy.draw(lambda x: 1 + 0.8 * x[:, 0], 4000)
    return MigrationModel.fit(true, toy.migrate(true, WIDTH, PULL))


@pytest.mark.parametrize(("kind", "slope"), [("unit", 0.8), ("positive", -0.8), ("negative", 0.8)])
def test_recovers_one_kernel_from_any_spectrum(toy, kind, slope, assert_recovers):
    true = toy.draw(lambda x: 1 + slope * x[:, 0], 20_000)
    model = MigrationModel.fit(true, toy.migrate(true, WIDTH, PULL), weights=toy.weights(kind, 20_000), l_max=1)
    assert_recovers(model, exact_coefficients(toy), largest_error=0.02)
    assert model.coeffs[1, 1, 1, -1] > 0.1


def test_the_order_follows_the_data(fitted):
    assert (fitted.l_max, fitted.order.criterion, list(fitted.order.scores)) == (1, "lowest AIC", [0, 1, 2])


def test_positive_and_normalised_for_every_true_direction(toy, fitted):
    for true in [*toy.flat(5), [1, 0], [-1, 0]]:
        density = fitted(np.tile(true, (len(NODES), 1)), NODES)
        assert density.min() > 0
        assert density @ NODE_WEIGHTS == pytest.approx(1, abs=1e-10)


def test_folding_is_the_integral_over_true_directions(toy, fitted):
    folded = fitted._apply(rate.term_series())
    for reco in toy.flat(3, 3):
        true = np.column_stack([np.full(len(NODES), reco[0]), NODES])
        expected = rate.terms(true) @ (fitted(true, np.tile(reco, (len(NODES), 1))) * NODE_WEIGHTS)
        assert_allclose(folded(reco[None])[:, 0], expected, atol=1e-10)


def test_known_isotropic_coefficients_are_funk_hecke():
    resolution, terms = ResolutionExpansion.from_width(0.5), rate.term_series()
    model = MigrationModel({(l, m, l, m): resolution.attenuation[l] for l in (1, 2) for m in range(-l, l + 1)})
    assert_allclose((model._apply(terms) - resolution._apply(terms)).coeffs, 0, atol=1e-13)
    assert model.covariance is None


def test_a_kernel_much_narrower_than_the_merged_cells_converges(toy):
    true = toy.flat(20_000)
    model = MigrationModel.fit(true, toy.smear(true, 0.05), l_max=1)
    assert model.coefficients(degree=2)[2, 0, 2, 0] == pytest.approx(1 - 3 * 0.05**2, abs=1e-3)


def test_the_covariance_is_the_scatter(toy, assert_honest):
    # The few degrees that folding uses, as `covariance` itself is slow to form for many models.
    def low(model):
        return model._linear(1).coeffs

    values, covariances = [], []
    for true in toy.flat(30 * 2000).reshape(30, 2000, 2):
        model = MigrationModel.fit(true, toy.migrate(true, 1.0, PULL), weights=toy.weights("negative", 2000), l_max=1)
        values.append(low(model))
        if len(covariances) < 5:
            shifts = np.array([low(copy) - values[-1] for copy in model._fluctuated(1e-3)]) / 1e-3
            covariances.append(shifts.T @ shifts)
    assert_honest(values, covariances)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda x: MigrationModel.fit(x, x, l_max=4), ValueError, "at most 2,500"),
        (lambda x: MigrationModel({(1, 0, 0, 0): 0.1}), ValueError, r"integrate to one .* \(1, 0, 0, 0\) must be 0"),
        (lambda x: MigrationModel({(1, 0): 0.1}), ValueError, r"form \(l, m, l', m'\)"),
        (lambda x: MigrationModel([1, 2]), TypeError, "must be a mapping"),
        (lambda x: MigrationModel({})._apply(rate.term_series().marginal(1)), ValueError, "cos θ\\* and φ\\*"),
    ],
)
def test_refusals(toy, call, error, message):
    with pytest.raises(error, match=message):
        call(toy.flat(50))
