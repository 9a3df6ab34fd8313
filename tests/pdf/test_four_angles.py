import json

import numpy as np
import pytest
import zfit
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

import zfit_sphharm as sph
from zfit_sphharm.analysis.limits import cls_limits
from zfit_sphharm.analysis.plan import Alternative
from zfit_sphharm.harmonics.quadrature import box_rule
from zfit_sphharm.top import rate

OBS = sph.angular_space(4)
POINTS = np.random.default_rng(0).uniform(-1, 1, (20, 4)) * [np.pi, 1, 1, np.pi]
DECAY = {"f1": 0.35, "f1_plus": 0.15, "f0_plus": 0.1, "delta_plus": -0.7, "delta_minus": 0.3}
VECTOR = (0.3, -0.4, 0.6)


def vector(start=(0, 0, 0.5)):
    return [zfit.Parameter(name, value, -1, 1) for name, value in zip(rate.VECTOR, start, strict=True)]


@pytest.mark.validation
def test_the_density_matches_the_dirac_traces(shared):
    reference = json.loads((shared / "reference" / "dirac_four_angles.json").read_text())
    assert tuple(reference["columns"]) == OBS.obs
    for case in reference["cases"]:
        arguments = {key: complex(*parts) for key, parts in case["couplings"].items()} | reference["masses"]
        pdf = sph.PolarizedTopDecayPDF.from_couplings(OBS, polarization=case["polarization"], **arguments)
        assert_allclose(pdf.pdf(np.array(case["points"])), case["density"], rtol=1e-12)


@pytest.mark.validation
@pytest.mark.parametrize(
    ("charge", "values", "errors"),
    [(1, (0.042, -0.012, 0.988), (0.013, 0.013, 0.006)), (-1, (0.146, -0.031, 0.951), (0.017, 0.017, 0.012))],
)
def test_the_sherpa_events_have_their_known_polarisations(shared, charge, values, errors):
    events = sph.read_events(shared / "samples" / "sherpa_tchannel.root", cut=f"lep_charge == {charge}", n_angles=4)
    f1, delta = zfit.Parameter("f1", 0.3, 0, 1), zfit.Parameter("delta_minus", 0, -np.pi, np.pi)
    top = sph.PolarizedTopDecayPDF(OBS, f1, 0.0012628, 5.99024e-5, 0, delta, polarization=vector())
    found = sph.uncertainties(sph.NewtonMinimizer().minimize(sph.HarmonicNLL(top, events.true[events.passed])))
    assert [found[name]["value"] for name in rate.VECTOR] == pytest.approx(values, abs=1e-3)
    assert [found[name]["error"] for name in rate.VECTOR] == pytest.approx(errors, abs=1e-3)


def test_the_integral_over_phi_is_the_density_of_three_angles():
    four = sph.PolarizedTopDecayPDF(OBS, **DECAY, polarization=VECTOR)
    expected = sph.PolarizedTopDecayPDF(sph.angular_space(3), **DECAY, polarization=VECTOR[2]).pdf(POINTS[:, 1:])
    turns = [np.column_stack([np.full(len(POINTS), phi), POINTS[:, 1:]]) for phi in (-2, -2 + np.pi)]
    assert_allclose(np.pi * sum(four.pdf(points) for points in turns), expected, rtol=1e-12)
    assert_allclose(four.create_projection_pdf(obs=sph.angular_space(3)).pdf(POINTS[:, 1:]), expected, rtol=1e-12)
    assert_allclose(four.copy(obs=sph.angular_space(3)).pdf(POINTS[:, 1:]), expected, rtol=1e-12)
    assert_allclose(2 * np.pi * four.copy(polarization=VECTOR[2]).pdf(POINTS), expected, rtol=1e-12)


@given(st.integers(0, 2**32))
def test_the_density_is_positive_on_the_unit_sphere(seed):
    rng = np.random.default_rng(seed)
    direction = rng.normal(size=3)
    weights = rate.weights_from_fractions(
        *rng.random(3), *rng.uniform(-3, 3, 2), tuple(direction / np.linalg.norm(direction))
    )
    assert (weights @ rate.terms(rng.uniform(-1, 1, (2000, 4)) * [np.pi, 1, 1, np.pi])).min() > -1e-15


def test_integrals_and_samples_agree_with_quadrature():
    pdf = sph.PolarizedTopDecayPDF(OBS, **DECAY, polarization=VECTOR)
    lower, upper = np.array([-0.5, -0.4, -0.9, 0.2]), np.array([2.0, 0.8, 0.5, 2.9])
    nodes, weights = box_rule("pccp", lower, upper, [12] * 4)
    expected = rate.weights_from_fractions(**DECAY, polarization=VECTOR) @ rate.terms(nodes) @ weights
    box = zfit.dimension.combine_spaces(*map(zfit.Space, OBS.obs, lower, upper))
    assert float(pdf.integrate(box)[0]) == pytest.approx(expected, rel=1e-10)
    zfit.settings.set_seed(1)
    sample = pdf.sample(100_000).value().numpy()
    inside = ((lower < sample) & (sample < upper)).all(axis=1).mean()
    assert abs(inside - expected) < 4 * np.sqrt(expected / len(sample))


def test_other_pdfs_give_the_same_density():
    pdf = sph.PolarizedTopDecayPDF(OBS, **DECAY, polarization=VECTOR)
    weights = rate.weights_from_fractions(**DECAY, polarization=VECTOR)
    others = [sph.SphericalHarmonicPDF(OBS, pdf.coefficients(kind), harmonics=kind) for kind in ("real", "complex")]
    others.append(sph.AngularPDF(OBS, lambda *x: rate.terms(np.column_stack(x)), lambda: list(weights), {}))
    assert len(pdf.coefficients()) == 24
    for other in others:
        assert_allclose(other.pdf(POINTS), pdf.pdf(POINTS), rtol=1e-11)


def test_an_efficiency_and_a_resolution_fold_in_four_angles(smooth):
    top = sph.PolarizedTopDecayPDF(OBS, **DECAY, polarization=VECTOR)
    accepted = sph.DetectorFoldedPDF(top, efficiency=smooth["efficiency"])
    ratio = accepted.pdf(POINTS) / top.pdf(POINTS) / sph.EfficiencyModel(smooth["efficiency"])(POINTS[:, 2:])
    assert_allclose(ratio, ratio[0], rtol=1e-11)
    migration = sph.MigrationModel({(0, 0, 0, 0): 1.0, (1, 1, 1, 1): 0.8, (1, -1, 1, -1): 0.6, (1, 0, 1, 0): 0.7})
    for resolution in (smooth["resolution"], migration):
        four, three = (accepted.copy(obs=sph.angular_space(n), resolution=resolution) for n in (4, 3))
        projected = four.create_projection_pdf(obs=sph.angular_space(3))
        assert_allclose(projected.pdf(POINTS[:, 1:]), three.pdf(POINTS[:, 1:]), rtol=1e-10)


@pytest.mark.parametrize(
    ("polarization", "message"), [((0.8, 0, 0.8), "length of at most 1"), ((0.1, 0.2), r"three \(P_x, P_y, P_z\)")]
)
def test_a_wrong_vector_is_refused(polarization, message):
    with pytest.raises(ValueError, match=message):
        sph.PolarizedTopDecayPDF(OBS, 0.3, polarization=polarization)


@pytest.fixture
def beyond():
    """A loss whose free minimum lies outside the unit sphere, and the terms that go with 1, P_x, P_y and P_z."""
    zfit.settings.set_seed(1)
    top = sph.PolarizedTopDecayPDF(OBS, **DECAY, polarization=(0.48, 0.36, 0.8))
    points = top.sample(3000).value().numpy()
    weights = [rate.weights_from_fractions(**DECAY, polarization=tuple(p)) for p in np.eye(4)[:, 1:]]
    terms = (weights - np.outer([0, 1, 1, 1], weights[0])) @ rate.terms(points)
    kept = np.array([0, 0.48, 0.36, 0.8]) @ terms > -0.55 * terms[0]
    return sph.HarmonicNLL(top.copy(polarization=vector()), points[kept]), terms[:, kept]


def lowest_in_ball(terms, p_x=None):
    constraints = [{"type": "ineq", "fun": lambda p: 1 - p @ p}]
    constraints += [] if p_x is None else [{"type": "eq", "fun": lambda p: p[0] - p_x}]
    return optimize.minimize(
        lambda p: -np.log(np.maximum(np.append(1, p) @ terms, 1e-12)).mean(),
        [p_x or 0, 0, 0.1],
        constraints=constraints,
        tol=1e-13,
    )


def test_a_fit_keeps_the_vector_within_the_unit_sphere(beyond):
    loss, terms = beyond
    result, expected = sph.NewtonMinimizer().minimize(loss), lowest_in_ball(terms)
    found = np.array([result.params[name]["value"] for name in rate.VECTOR])
    assert np.linalg.norm(expected.x) == pytest.approx(1, abs=1e-6)
    assert result.converged
    assert np.linalg.norm(found) == pytest.approx(1, abs=1e-12)
    assert_allclose(found, expected.x, atol=3e-4)
    assert result.at_limit == ["polarization_z"]
    assert all(0.01 < entry["error"] < 0.1 for entry in result.hesse().values())


def test_scans_toys_and_posteriors_stay_within_it(beyond):
    loss, terms = beyond
    result, grid = sph.NewtonMinimizer().minimize(loss), [0.3, 0.45, 0.6]
    expected = [2 * terms.shape[1] * (lowest_in_ball(terms, p_x).fun - lowest_in_ball(terms).fun) for p_x in grid]
    assert_allclose(sph.profile_likelihood(result, {"polarization_x": grid}).statistic, expected, atol=0.01)
    region = sph.profile_likelihood(result, {"polarization_x": [0.4, 0.9], "polarization_z": [0.8, 1.0]})
    assert region.allowed.tolist() == [[True, False], [False, False]]
    region = sph.profile_likelihood(result, ["polarization_x", "polarization_z"])
    edge = np.vstack(region.contours(0.95))
    assert np.linalg.norm(edge, axis=1).max() <= 1 + 1e-12
    assert not (region.region(0.95) & ~region.allowed).any()
    low, high = sph.profile_likelihood(result, "polarization_z").interval()
    assert 0.7 < low < result.params["polarization_z"]["value"] < high < 0.9
    toys = sph.run_toys(result, 40, seed=1, progress=False)
    lengths = np.linalg.norm([toys.values[name] for name in rate.VECTOR], axis=0)
    assert lengths.max() == pytest.approx(1, abs=1e-9)
    assert lengths.min() < 0.99
    posterior = sph.LogPosterior(result)
    assert posterior([0.5, 0.5, 0.5]) > posterior([0.6, 0.6, 0.6]) == -np.inf


def test_an_interval_and_a_limit_end_where_the_fixed_components_leave_no_room(beyond):
    top = beyond[0].model[0]
    top = top.copy(polarization=(0.48, 0.36, top.params["polarization_z"]))
    result = sph.NewtonMinimizer().minimize(sph.HarmonicNLL(top, beyond[0].data[0]))
    low, high = sph.profile_likelihood(result, "polarization_z").interval()
    assert (low < 0.799, high) == (True, pytest.approx(0.8))
    limits = cls_limits(result, top.params["polarization_z"], Alternative(0.5, ("upper",)))
    assert limits.intervals["observed"]["95%"][1] == pytest.approx(0.8)


def test_a_region_reaches_the_edge_of_the_unit_disc(beyond):
    top = beyond[0].model[0]
    top = top.copy(polarization=(top.params["polarization_x"], 0.36, top.params["polarization_z"]))
    result = sph.NewtonMinimizer().minimize(sph.HarmonicNLL(top, beyond[0].data[0]))
    grids = {"polarization_x": np.linspace(0.3, 0.7, 9), "polarization_z": np.linspace(0.6, 0.9, 7)}
    lengths = np.linalg.norm(np.vstack(sph.profile_likelihood(result, grids).contours(0.95)), axis=1)
    assert lengths.max() == pytest.approx(np.sqrt(1 - 0.36**2))


def test_another_minimiser_that_leaves_it_is_reported(beyond):
    result = zfit.minimize.Minuit().minimize(beyond[0])
    with pytest.warns(sph.ReliabilityWarning, match="longer than 1"):
        sph.uncertainties(result)


@pytest.mark.filterwarnings("ignore::zfit.util.warnings.ExperimentalFeatureWarning")
def test_a_vector_and_a_convention_survive_json():
    top = sph.PolarizedTopDecayPDF.from_wilson(
        OBS, 1 - 2j, polarization=(zfit.Parameter("p", 0.2), 0.1, 0.7), convention="smefit"
    )
    loaded = sph.PolarizedTopDecayPDF.from_json(top.to_json())
    assert_allclose(loaded.pdf(POINTS), top.pdf(POINTS), rtol=1e-13)
    assert [parameter.name for parameter in loaded.get_params()] == ["p"]
