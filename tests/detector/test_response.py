import numpy as np
import pytest
from numpy.testing import assert_allclose

from zfit_sphharm import DetectorResponse, EfficiencyModel, ReliabilityWarning, ResolutionExpansion
from zfit_sphharm.detector.generator import find_generator
from zfit_sphharm.detector.interface import transfer_of
from zfit_sphharm.harmonics.basis import make_basis
from zfit_sphharm.harmonics.series import Series
from zfit_sphharm.top import rate

GENERATED = {"f1": 0.3, "f1_plus": 0.0, "f0_plus": 0.0, "delta_plus": 0.0, "delta_minus": 0.0, "polarization": 0.9}
OTHER = GENERATED | {"f1": 0.4, "delta_minus": 0.5, "polarization": 0.6}
EFFICIENCY = EfficiencyModel({(0, 0, 0): 2.0, (1, 1, 0): 0.4, (0, 1, -1): 0.3})


def density(parameters):
    return rate.term_series().combine(rate.weights_from_fractions(**parameters))


def simulate(toy, n):
    true = toy.draw(density(GENERATED), n, 3, ceiling=0.2)
    passed = toy.passes(EFFICIENCY(true))
    return true, toy.smear(true[passed], 0.3), passed


def folded(response, parameters, n_angles):
    return transfer_of(response).view(n_angles).terms.combine(transfer_of(response).in_true_basis(density(parameters)))


def shape_functions(response, parameters, basis, truth):
    """Each function but the constant, less its mean under ``truth``; and the same for every true term."""
    centred = np.eye(basis.size)[1:]
    centred[:, 0] = -truth.embed(basis).coeffs[1:] / truth.coeffs[0]
    return centred, Series(basis, transfer_of(response).in_true_basis(density(parameters))[:, None] * centred[:, None])


def exact(parameters, n_angles):
    return ResolutionExpansion.from_width(0.3)._apply(EFFICIENCY._apply(density(parameters))).marginal(n_angles)


@pytest.fixture(scope="module")
def events(new_toy):
    return simulate(new_toy(), 4000)


@pytest.fixture(scope="module")
def response(events):
    return DetectorResponse.fit(*events, l_max=2)


@pytest.mark.parametrize("generator", [None, GENERATED], ids=["fitted", "given"])
def test_recovers_a_known_detector(toy, kind, generator):
    true, reco, passed = simulate(toy, 30_000)
    model = DetectorResponse.fit(true, reco[:, 1:], passed, weights=toy.weights(kind, len(true)), generator=generator)
    assert model.efficiency == pytest.approx(exact(GENERATED, 2).integrate(), abs=0.02)
    for parameters in (GENERATED, OTHER):
        truth, basis = exact(parameters, 2), make_basis("spherical", 2)
        centred, functions = shape_functions(model, parameters, basis, truth)
        errors = np.sqrt(np.diag(transfer_of(model).covariance_of(functions)))
        assert errors.max() < 0.003
        assert abs(centred @ folded(model, parameters, 2).embed(basis).coeffs / errors).max() < 4


def test_the_moments_are_sums_over_the_events(events):
    true, reco, passed = events
    model = DetectorResponse.fit(true, reco[:, 1], passed, generator=GENERATED, l_max=1)
    weights = np.sqrt(1.5 / (4 * np.pi)) * true[passed, 0] / density(GENERATED)(true[passed])
    assert model.coeffs[1, 0, 0][1,] == pytest.approx(weights @ (np.sqrt(1.5) * reco[:, 1]) / len(true))


@pytest.mark.parametrize("n_angles", [1, 2, 3])
def test_at_the_reference_the_density_is_positive_and_the_score_vanishes(toy, events, response, n_angles):
    view, reco = transfer_of(response).view(n_angles), events[1][:, {1: [1], 2: [1, 2], 3: [0, 1, 2]}[n_angles]]
    reference = view.terms.combine(transfer_of(response).reference.coeffs)
    assert reference(toy.flat(20_000, n_angles)).min() > 0
    ratios = view.terms(reco) / reference(reco)
    score = ratios.mean(1) - view.terms.integrate() / reference.integrate()
    assert (abs(score) < 0.02 * ratios.std(1) / np.sqrt(len(reco))).all()


def test_a_higher_carrier_follows_a_sharp_edge():
    true = np.random.default_rng(1).uniform(-1, 1, (20_000, 1))
    passed = abs(true[:, 0]) < 0.5
    terms = [DetectorResponse.fit(true, true, passed, carrier_l_max=l)._transfer.view(1).terms[0] for l in (4, 24)]
    leaks = [term.integrate([0.55], [1.0]) / term.integrate() for term in terms]
    assert leaks[1] < 0.002 < 0.01 < leaks[0]
    with pytest.raises(ValueError, match="carrier_l_max must be a whole number"):
        DetectorResponse.fit(true, true, passed, carrier_l_max=2.5)


def test_a_reference_of_ones_own(events):
    true, reco, passed = events
    model = DetectorResponse.fit(true, reco[:, 1], passed, generator=GENERATED, reference=OTHER)
    assert_allclose(transfer_of(model).view(1).ratios.combine(density(OTHER).coeffs)(reco[:, 1:2]), 1, atol=1e-9)
    assert model.order.criterion == "one above the lowest AIC"
    assert model.l_max == min(model.order.scores, key=model.order.scores.get) + 1


def test_failing_events_may_hold_anything(events):
    true, reco, passed = events
    padded = np.full(len(true), -999.0)
    padded[passed] = reco[:, 1]
    short, full = (DetectorResponse.fit(true, given, passed, l_max=1) for given in (reco[:, 1], padded))
    assert short.to_json() == full.to_json()


@pytest.mark.parametrize("generator", [None, GENERATED], ids=["fitted", "given"])
def test_the_covariance_is_the_scatter(toy, generator, assert_honest):
    truth, basis, values, covariances = exact(OTHER, 1), make_basis("legendre", 3), [], []
    for _ in range(50):
        true, reco, passed = simulate(toy, 3000)
        weights = toy.weights("negative", 3000)
        model = DetectorResponse.fit(true, reco[:, 1], passed, weights=weights, generator=generator, l_max=3)
        centred, functions = shape_functions(model, OTHER, basis, truth)
        values.append(
            centred @ (transfer_of(model).in_true_basis(density(OTHER)) @ transfer_of(model).view(1).moments.coeffs)
        )
        covariances.append(transfer_of(model).covariance_of(functions))
    assert_honest(values, covariances)


def test_a_cancelled_event_where_the_density_vanishes_does_not_dominate(toy, events):
    true, basis = np.vstack([events[0], [0.0, 1.0, 0.0]]), make_basis("m", 1, 2)
    weights = np.r_[np.ones(4000), -1]
    found = find_generator(true, weights, basis, None)
    per_density = basis.values(true) / found.at_events
    leverage = np.einsum("ae,ae->e", found.sensitivity @ per_density, per_density) / weights.sum()
    assert leverage.max() < 1 + 1e-9


def test_a_generator_with_more_structure_warns(toy):
    true = toy.draw(lambda x: 1 + 0.8 * np.cos(6 * x[:, 0]), 5000, 1)
    with pytest.warns(ReliabilityWarning, match="structure beyond order"):
        DetectorResponse.fit(true, true, np.ones(5000))


def test_known_coefficients():
    rows = {(0, 0): {(0, 0): 0.5, (1, 1): 0.1}, (1, -1): {}, (1, 0): {(1, 0): 0.4}}
    model = DetectorResponse(rows)
    assert (model.efficiency, model.n_angles, model.l_max, model.generator) == (pytest.approx(0.5), 2, None, None)
    assert {key: {k: v for k, v in row.items() if v} for key, row in model.coeffs.items()} == rows | {(1, 1): {}}
    assert model.coefficients(1)[1, 0] == pytest.approx({(0,): 0, (1,): 0.4 * np.sqrt(2 * np.pi)})
    assert not transfer_of(model).covariance_of(Series(make_basis("spherical", 1), np.ones((2, 4, 4)))).any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reco": np.zeros((7, 3))}, "passing events or all 4000, got 7"),
        ({"reco": np.zeros((50, 3)), "passed": np.arange(4000) < 50}, "at least 100 passing events"),
        ({"l_max": 20}, "700 coefficients per term"),
        ({"true_l_max": 9, "true_k_max": 9}, "50 true functions"),
        ({"generator": {"f1": 0.3}}, "must give f1 and polarization"),
        ({"generator": {(0, 1, 0): 1.0}}, "generator must be positive at every event"),
        ({"generator": {(0, 0, 0): -1.0}}, "constant coefficient of generator"),
        ({"reference": {(0, 1, 0): 1.0}}, "reference must be positive"),
        ({"reference": {(3, 3, 0): 0.01}}, "within the true order"),
    ],
)
def test_refusals_of_a_fit(events, options, message):
    with pytest.raises(ValueError, match=message):
        DetectorResponse.fit(**dict(zip(("true", "reco", "passed"), events, strict=True)) | options)


def test_true_angles_that_were_cut_are_refused(toy):
    true = abs(toy.flat(500, 1))
    with pytest.raises(ValueError, match="do they cover all directions"):
        DetectorResponse.fit(true, true, np.ones(500))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda r: r.coefficients(0), ValueError, "1, 2, 3 or 4"),
        (lambda r: transfer_of(r).in_true_basis(rate.term_series().marginal(2)), ValueError, "built on 3 true angles"),
        (
            lambda r: transfer_of(r).in_true_basis(Series(make_basis("m", 2, 0), np.ones(3))),
            ValueError,
            "higher true_l_max",
        ),
        (lambda r: DetectorResponse({0: {0: 1.0}}).coefficients(2), ValueError, "all 2 observed angles"),
        (lambda r: DetectorResponse({1: {0: 1.0}}), ValueError, "positive integral"),
        (lambda r: DetectorResponse({0: {0: 1.0}, 1: {(1, 0): 1.0}}), ValueError, "must have the form l"),
        (lambda r: DetectorResponse({0: 0.5}), TypeError, "mapping of mappings"),
    ],
)
def test_other_refusals(response, call, error, message):
    with pytest.raises(error, match=message):
        call(response)


def test_scale_factors_change_the_efficiency_and_not_the_generator(simulated):
    mc, options = simulated["signal_mc"], {"l_max": 2, "carrier_l_max": 2}
    factors = 0.8 + 0.15 * mc.true[:, 1]
    plain, scaled, for_all = (
        DetectorResponse.fit(mc.true, mc.reco[:, 1], mc.passed, reco_weights=weights, **options)
        for weights in (None, factors[mc.passed], factors)
    )
    assert scaled.generator == pytest.approx(plain.generator, abs=1e-12)
    assert scaled.efficiency == pytest.approx(np.mean(factors * mc.passed), rel=1e-6)
    assert for_all.efficiency == pytest.approx(scaled.efficiency, rel=1e-12)
    with pytest.raises(ValueError, match="reco_weights must have one entry for each"):
        DetectorResponse.fit(mc.true, mc.reco, mc.passed, reco_weights=factors[:5])


@pytest.mark.parametrize("delta_minus", [0.3, -2.9])
def test_the_generators_parameters_are_found_from_its_density(toy, delta_minus):
    truth = {
        "f1": 0.4,
        "f1_plus": 0.2,
        "f0_plus": 0.1,
        "delta_plus": 1.0,
        "delta_minus": delta_minus,
        "polarization": -0.6,
    }
    true, options = toy.flat(400, 3), {"l_max": 1, "carrier_l_max": 1}
    top, other = (
        DetectorResponse.fit(true, true[:, 1], np.ones(400, bool), generator=generator, **options)
        for generator in (truth, {(1, 2, 1): 0.04, (0, 2, 0): 0.05})
    )
    assert top.generator_parameters == pytest.approx(truth, abs=1e-5)
    assert other.generator_parameters is None
