import itertools
import json
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
import zfit
from numpy.testing import assert_allclose

import zfit_sphharm as sph
from zfit_sphharm.pdf.serialization import _decode, _encode
from zfit_sphharm.top import rate

pytestmark = pytest.mark.filterwarnings("ignore:.*is EXPERIMENTAL")
AXES, UPPER = ["cos_k", "cos_l", "phi"], np.array([1, 1, np.pi])
TRUTH = {"f": 0.6, "delta": 0.8, "b_re": 0.2, "b_im": -0.1}
QUIET = {"seed": 1, "progress": False}


def terms(cos_k, cos_l, phi):
    sin_k, sin_l = np.sqrt(1 - cos_k**2), np.sqrt(1 - cos_l**2)
    cross, double = sin_k * cos_k * sin_l * cos_l * np.exp(1j * phi), (sin_k * sin_l) ** 2 * np.exp(2j * phi)
    return [1, (cos_k * sin_l) ** 2, sin_k**2 * (1 + cos_l**2), cross.real, cross.imag, double.real, double.imag]


def weights(f, delta, b, flat):
    zero, side = np.sqrt(f), np.sqrt(1 - f) * np.exp(1j * delta)
    cross = zero * side.conjugate()
    return [flat, 4 * zero**2, abs(side) ** 2, 2 * cross.real, 2 * cross.imag, b.real / 2, b.imag / 2]


def density(points, f, delta, b_re, b_im):
    return sum(w * t for w, t in zip(weights(f, delta, b_re + 1j * b_im, 0.2), terms(*points.T), strict=True))


def make(**options):
    f, delta = zfit.Parameter("f", TRUTH["f"], 0, 1), zfit.Parameter("delta", TRUTH["delta"], -np.pi, np.pi)
    parts = (zfit.Parameter(name, TRUTH[name], -1, 1) for name in ("b_re", "b_im"))
    params = {"f": f, "delta": delta, "b": zfit.ComplexParameter.from_cartesian("b", *parts), "flat": 0.2}
    return sph.AngularPDF(AXES, terms, lambda **values: weights(**values), params, **options)


def draw(toy, n, **values):
    return toy.draw(lambda points: density(points, **TRUTH | values), n, 3, ceiling=5)


def fit(model, data, **options):
    return sph.NewtonMinimizer().minimize(sph.HarmonicNLL(model, data, **options))


def assert_recovers(errors, truth):
    for name, value in truth.items():
        assert abs(errors[name]["value"] - value) < 3.5 * errors[name]["error"]


def test_values_projections_and_samples_follow_the_formula(quadrature):
    pdf, (nodes, shares) = make(), quadrature(-UPPER, UPPER, 20)
    expected = density(nodes, **TRUTH) / (density(nodes, **TRUTH) @ shares)
    assert_allclose(pdf.pdf(nodes), expected, rtol=1e-9)

    cos_k, own_shares = quadrature([-1], [1], 20)
    marginal = (expected * shares).reshape(20, -1).sum(axis=1) / own_shares
    assert_allclose(pdf.create_projection_pdf(obs="cos_k").pdf(cos_k), marginal, rtol=1e-9)

    zfit.settings.set_seed(1)
    sampled = np.array(terms(*pdf.sample(20_000).value().numpy().T)[1:])
    deviations = sampled.mean(axis=1) - np.array(terms(*nodes.T)[1:]) @ (expected * shares)
    assert (abs(deviations) < 4 * sampled.std(axis=1) / np.sqrt(20_000)).all()


def test_top_decay_written_by_hand_is_the_built_in_one(make_top, toy):
    top, params = make_top()
    by_hand = sph.AngularPDF(
        top.space,
        lambda *angles: rate.terms(np.column_stack(angles)),
        lambda **values: rate.weights_from_fractions(**values),
        params.values(),
    )
    points = toy.flat(50, 3)
    assert_allclose(by_hand.pdf(points), top.pdf(points), rtol=1e-10)
    assert (by_hand._form.phases, by_hand._form.fractions) == (rate.PHASES, rate.FRACTIONS)


def test_the_fast_loss_has_the_derivatives_of_zfits_own(toy):
    a, b = zfit.Parameter("a", 0.4, 0.1, 0.9), zfit.ComplexParameter.from_polar("b", *map(zfit.Parameter, "rp", (1, 2)))
    pdf = sph.AngularPDF(
        "cos",
        [1, lambda cos: cos, np.square],
        lambda a, b, c: [2 + 1 / a + np.log(c), np.arctan(a) * b.imag, a**0.3 * abs(b + np.exp(a))],
        {"a": a, "b": b, "c": 2},
    )
    data, params = sph.angular_data(toy.flat(300, 1), pdf.space), list(pdf.get_params())
    ours, theirs = sph.HarmonicNLL(pdf, data), zfit.loss.UnbinnedNLL(pdf, data)
    for found, expected in zip(
        *(loss.value_gradient_hessian(params, full=True) for loss in (ours, theirs)), strict=True
    ):
        assert_allclose(found, expected, rtol=1e-8)


def test_a_phase_crosses_pi_and_a_fraction_starts_on_its_limit(toy):
    pdf = make()
    pdf.params["f"].set_value(1.0)
    pdf.params["delta"].set_value(3.0)
    assert_recovers(sph.uncertainties(fit(pdf, draw(toy, 20_000, delta=-2.7))), TRUTH | {"delta": -2.7})


def test_a_fraction_ends_on_its_limit():
    f = zfit.Parameter("f", 0.5)
    pdf = sph.AngularPDF("cos", lambda cos: [1, cos], lambda f: [1, np.sqrt(f * (1 - f)) + f / 4], [f])
    result = fit(pdf, np.linspace(-1, 0.8, 500)[:, None])
    assert result.converged
    assert result.params[f]["value"] == pytest.approx(0, abs=1e-12)


@pytest.fixture(scope="module")
def simulation(new_toy):
    """A detector, the true and the reconstructed angles and the flags of flat events, and their response."""
    toy = new_toy(2)

    def detect(true):
        return toy.smear(true, 0.15), toy.passes(0.7 - 0.2 * true[:, 0] - 0.1 * true[:, 1] ** 2)

    true = toy.flat(60_000, 3)
    events = true, *detect(true)
    return detect, events, sph.DetectorResponse.fit(*events, true_k_max=2, l_max=3, carrier_l_max=2)


def test_it_folds_with_a_response_backgrounds_and_variations(simulation, toy):
    detect, events, response = simulation
    reco, passed = detect(draw(toy, 15_000))
    data = np.vstack([reco[passed], toy.flat(1000, 3)])
    up, down = (sph.BackgroundModel({(0, 1, 0): slope}) for slope in (0.02, -0.02))
    model = sph.DetectorFoldedPDF(
        make(),
        response=response,
        background={"flat": {(0, 0, 0): 1}},
        yields={"signal": zfit.Parameter("n", 9000, 0, 20_000), "flat": 1000},
        variations=[sph.Variation("slope", up, down)],
    )
    assert sph.closure_test(model, *events, [{}, {"f": 0.4, "delta": -2.0}]).passed
    for loss in (sph.HarmonicNLL, sph.MomentsLoss):
        result = sph.NewtonMinimizer().minimize(loss(model, data, constraints=model.constraints))
        assert_recovers(sph.uncertainties(result), TRUTH)


def test_it_folds_with_an_efficiency(toy):
    efficiency = sph.EfficiencyModel({(0, 0, 0): 2.0, (1, 0, 0): -0.5, (0, 1, 1): 0.3})
    points = toy.flat(20, 3)
    ratios = sph.DetectorFoldedPDF(make(), efficiency=efficiency).pdf(points) / efficiency(points)
    ratios = ratios.numpy() / density(points, **TRUTH)
    assert_allclose(ratios, ratios[0], rtol=1e-10)


def test_a_response_of_too_low_an_order_says_what_to_raise(simulation):
    response = sph.DetectorResponse.fit(*(part[:5000] for part in simulation[1]), l_max=1, carrier_l_max=1)
    with pytest.raises(ValueError, match=r"order \(2, 2\).*true_k_max"):
        sph.DetectorFoldedPDF(make(), response=response)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning", "ignore::ResourceWarning")
def test_workers_need_neither_the_functions_nor_tensorflow(simulation, toy):
    distributed = pytest.importorskip("distributed")
    loss = sph.HarmonicNLL(sph.DetectorFoldedPDF(make(), response=simulation[2]), draw(toy, 2000))
    expected = sph.run_toys(loss, 6, **QUIET)
    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        for executor in (pool, client):
            toys = sph.run_toys(loss, 6, executor=executor, batch_size=3, **QUIET)
            assert not toys.n_failed
            assert_allclose([toys.values[key] for key in TRUTH], [expected.values[key] for key in TRUTH], rtol=1e-7)
            assert not executor.submit(eval, "'tensorflow' in __import__('sys').modules").result()


def test_files_keep_the_density_and_hold_no_code(toy):
    pdf = make(norm=(-0.9 * UPPER, UPPER), label="decay", extended=50.0)
    folded = sph.DetectorFoldedPDF(pdf, resolution=[0.5, 1.2, 1.5], extended=True)
    points = toy.flat(10, 3)
    for model in (pdf, folded):
        (from_hs3,) = zfit.hs3.loads(json.loads(json.dumps(zfit.hs3.dumps(model))))["distributions"].values()
        for loaded in (type(model).from_json(model.to_json()), from_hs3, zfit.dill.loads(zfit.dill.dumps(model))):
            assert_allclose(loaded.ext_pdf(points, params={"f": 0.3}), model.ext_pdf(points, params={"f": 0.3}))
            assert (loaded.label, loaded._form.phases, loaded._form.fractions) == (model.label, ("delta",), ("f",))
    assert "Composed" not in pdf.to_json()


def test_a_tuple_is_saved_as_a_list():
    pdf, parameters = make(), {}
    saved = json.dumps(_encode((0.1, pdf.params["f"]), parameters, pdf))
    assert _decode(json.loads(saved), parameters) == [0.1, pdf.params["f"]]


def test_a_copy_takes_other_values_and_other_functions(toy):
    pdf, points = make(label="decay"), toy.flat(10, 3)
    copy = pdf.copy(delta=-1.0, b=0.3)
    assert (copy.label, copy.params["f"]) == ("decay", pdf.params["f"])
    assert_allclose(copy.pdf(points, norm=False), density(points, 0.6, -1.0, 0.3, 0.0), rtol=1e-10)
    flat = pdf.copy(weights=lambda: [1] + 6 * [0], params={})
    assert_allclose(flat.pdf(points), 1 / (8 * np.pi))
    assert repr(flat) == f"AngularPDF(obs={tuple(AXES)}, terms=<7 of order (2, 2)>, weights=<7 recorded>, params={{}})"
    with pytest.raises(ValueError, match="pass weights again"):
        pdf.copy(flat=1j)
    with pytest.raises(ValueError, match="must have the 3 angle"):
        pdf.copy(obs=AXES[1:])


@pytest.mark.parametrize(
    ("kind", "read"),
    [
        *itertools.product(["floating", "fixed"], [float, np.sqrt, lambda p: p.numpy()]),
        *itertools.product(["floating", "fixed", "composed"], [lambda p: p, lambda p: float(p.value())]),
    ],
)
def test_a_parameter_from_a_closure_is_not_frozen(read, kind):
    outside = zfit.Parameter("outside", 0.3, floating=kind != "fixed")
    if kind == "composed":
        outside = zfit.ComposedParameter("twice", lambda p: 2 * p, params=[outside])
    with pytest.raises(ValueError, match=r"weights reads the zfit parameters \['outside'\]"):
        sph.AngularPDF("cos", lambda cos: [1, cos], lambda a: [1, a * read(outside)], {"a": 0.5})
    with pytest.raises(ValueError, match=r"terms reads the zfit parameters \['outside'\]"):
        sph.AngularPDF("cos", lambda cos: [1, cos * read(outside)], lambda a: [1, a], {"a": 0.5})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"terms": lambda cos, phi: [1, cos]}, "one argument for each of the axes"),
        ({"terms": lambda cos: 1 + cos}, "must return a list"),
        ({"terms": "1 + cos"}, "terms must be a function"),
        ({"terms": lambda cos: [1, cos, cos**2]}, "got 2 for 3 terms"),
        ({"terms": lambda cos: [cos, cos**3]}, "positive integral"),
        ({"weights": [1, 0.5]}, "weights must be a function"),
        ({"weights": lambda b: [1, b]}, r"must take the params \['a'\] by name"),
        ({"weights": lambda a: [1, np.sqrt(-a)]}, r"weights\[1\] must be finite"),
        ({"params": [0.5]}, "mapping by name, or a list of zfit parameters"),
        ({"params": {"a": "0.5"}}, "a must be a real number"),
        ({"params": {"a": 1j, "a_real": 0.5}}, "parts of a complex parameter"),
        ({"params": {"signal_fraction": 0.5}}, "kept for a DetectorFoldedPDF"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    good = {"terms": lambda cos: [1, cos], "weights": lambda a: [1, a], "params": {"a": 0.5}}
    with pytest.raises((TypeError, ValueError), match=message):
        sph.AngularPDF("cos", **good | change)


def test_a_parameter_that_the_formula_forgets_is_pointed_out():
    with pytest.warns(sph.ReliabilityWarning, match="do not depend on b"):
        sph.AngularPDF("cos", lambda cos: [1, cos, cos**2], lambda a, b: [1, a, a], {"a": 0.5, "b": 0.1})
