import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.special import eval_legendre

from zfit_sphharm import ReliabilityWarning, ResolutionExpansion


@pytest.mark.parametrize("width", [0.1, 0.5, 3.0])
def test_from_width_is_von_mises_fisher(width):
    def kernel(cos):
        return np.exp((cos - 1) / width**2) / width**2 / -np.expm1(-2 / width**2)

    model = ResolutionExpansion.from_width(width)
    moments = [
        quad(lambda cos, l: kernel(cos) * eval_legendre(l, cos), -1, 1, args=l, epsabs=1e-13)[0] for l in range(5)
    ]
    assert_allclose(model.attenuation[:5], moments, atol=1e-10)
    assert_allclose(model([-1, 0.9, 1]), kernel(np.array([-1, 0.9, 1])), atol=1e-9)


def test_a_vanishing_width_changes_nothing():
    assert_allclose(ResolutionExpansion.from_width(0).attenuation, 1)
    below, above = (ResolutionExpansion.from_width(1e-4 * (1 + step)).attenuation for step in (-1e-9, 1e-9))
    assert_allclose(below, above, atol=1e-11)


def test_known_coefficients_are_scaled():
    assert ResolutionExpansion([1.0, 0.6]).coeffs == pytest.approx({(0,): 0.5, (1,): 0.3})
    assert_allclose(ResolutionExpansion({0: 0.5, 2: 0.5}).attenuation, [1, 0, 0.2])
    with pytest.warns(ReliabilityWarning, match="No positive kernel"):
        ResolutionExpansion([0.5, 2.0])


def test_recovers_the_truth(toy, kind, assert_recovers):
    true = toy.flat(20_000, 3)
    model = ResolutionExpansion.fit(true, toy.smear(true, 0.4), weights=toy.weights(kind, 20_000), l_max=8)
    assert_recovers(model, ResolutionExpansion.from_width(0.4, l_max=16).coeffs, largest_error=0.1)
    assert model(np.linspace(-1, 1, 10_001)).min() > 0


def test_the_chosen_order_has_the_mean_deviation_of_the_events(toy):
    true = toy.flat(2000)
    reco = toy.smear(true, 0.1)
    model, cos = ResolutionExpansion.fit(true, reco), (toy.directions(true) * toy.directions(reco)).sum(1)
    assert abs(model.attenuation[2] - eval_legendre(2, cos).mean()) < eval_legendre(2, cos).std() / 2000**0.5
    assert model.order.criterion == "lowest AIC with the events' mean of P_2"
    assert model.log_likelihood == pytest.approx(np.log(model(cos)).sum())


def test_deviations_too_narrow_for_a_series_warn(toy):
    true = toy.flat(500)
    with pytest.warns(ReliabilityWarning, match=r"too narrow .*from_width"):
        ResolutionExpansion.fit(true, toy.smear(true, 0.02))


def test_the_covariance_is_the_scatter(toy, assert_honest):
    models = [
        ResolutionExpansion.fit(x, toy.smear(x, 1.0), weights=toy.weights("negative", 2000), l_max=2)
        for x in toy.flat(80 * 2000).reshape(80, 2000, 2)
    ]
    assert_honest([list(m.coeffs.values()) for m in models], [m.covariance for m in models])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: ResolutionExpansion.fit(x, x[:20]), r"got 50 and 20\. Pass true\[passed\]"),
        (lambda x: ResolutionExpansion(0.3), "from_width"),
        (lambda x: ResolutionExpansion({1: 0.3}), "r_0 must be given"),
        (lambda x: ResolutionExpansion.from_width(-0.1), "not negative"),
        (lambda x: ResolutionExpansion.from_width(np.nan), "finite"),
        (lambda x: ResolutionExpansion.from_width(0.1, l_max=10**10), "between 0 and 120"),
    ],
)
def test_refusals(toy, call, message):
    with pytest.raises(ValueError, match=message):
        call(toy.flat(50))
