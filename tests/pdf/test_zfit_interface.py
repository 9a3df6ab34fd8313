"""Every PDF behaves as zfit expects, on a sub-range under other names."""

import numpy as np
import pytest
import tensorflow as tf
import zfit
from scipy import stats

import zfit_sphharm as sph

LOWER, UPPER = np.array([-0.8, -0.9, 0.5]), np.array([0.9, 0.6, 5.0])
NAMES = ("a", "b", "c")


def box(lower, upper, names=NAMES):
    return zfit.dimension.combine_spaces(*(zfit.Space(*axis) for axis in zip(names, lower, upper, strict=True)))


SPACE = box(LOWER, UPPER)


@pytest.fixture(params=["harmonic", "top", "folded"])
def pdf(request, make_top, smooth):
    top, _ = make_top(obs=SPACE)
    if request.param == "harmonic":
        return sph.SphericalHarmonicPDF(SPACE, {(1, 1, 1): zfit.Parameter("c", 0.04, -0.1, 0.1), (0, 2, 0): 0.02})
    return top if request.param == "top" else sph.DetectorFoldedPDF(top, **smooth | {"background": {(1, 1, -1): 0.03}})


def test_values_and_integrals_match_quadrature(pdf, quadrature):
    nodes, weights = quadrature(LOWER, UPPER)
    assert weights @ pdf.pdf(nodes).numpy() == pytest.approx(1, rel=1e-12)
    np.testing.assert_allclose(pdf.log_pdf(nodes[:5]), np.log(pdf.pdf(nodes[:5])), rtol=1e-13)
    corner = ([-0.3, 0.1, 1.0], [0.5, 0.4, 4.0])
    nodes, weights = quadrature(*corner)
    expected = weights @ pdf.pdf(nodes).numpy()
    assert float(pdf.integrate(box(*corner))[0]) == pytest.approx(expected, rel=1e-12)
    assert weights @ pdf.pdf(nodes, norm=box(*corner)).numpy() == pytest.approx(1, rel=1e-12)

    @tf.function(autograph=False)
    def in_a_graph(lower, upper):
        return pdf.integrate(zfit.Space(NAMES, limits=[lower, upper]))

    assert float(in_a_graph(*tf.constant(corner, tf.float64))[0]) == pytest.approx(expected, rel=1e-12)
    with zfit.run.set_graph_mode(False):
        assert float(pdf.integrate(box(*corner))[0]) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("kept", [(1,), (2,), (0, 2)])
def test_partial_integrals_and_projections_match_quadrature(pdf, quadrature, kept):
    point, removed = np.array([0.3, -0.2, 2.0]), [i for i in range(3) if i not in kept]
    nodes, weights = quadrature(LOWER, UPPER)
    nodes[:, kept] = point[list(kept)]
    expected = weights @ pdf.pdf(nodes).numpy() / np.prod((UPPER - LOWER)[list(kept)])
    limits, x = SPACE.with_obs([NAMES[i] for i in removed]), point[None, list(kept)]
    assert float(pdf.partial_integrate(x, limits=limits)[0]) == pytest.approx(expected, rel=1e-12)
    assert float(pdf.create_projection_pdf(limits=limits).pdf(x)[0]) == pytest.approx(expected, rel=1e-12)
    assert float(pdf.create_projection_pdf(obs=[NAMES[i] for i in kept]).pdf(x)[0]) == pytest.approx(
        expected, rel=1e-12
    )


def test_bins_match_quadrature_and_samples(pdf, quadrature):
    shares = pdf.to_binned(SPACE.with_binning([2, 3, 4])).rel_counts().numpy()
    nodes, weights = quadrature(LOWER, LOWER + (UPPER - LOWER) / [2, 3, 4])
    assert shares[0, 0, 0] == pytest.approx(weights @ pdf.pdf(nodes).numpy(), rel=1e-11)
    counts = np.histogramdd(pdf.sample(50_000).value().numpy(), [2, 3, 4], list(zip(LOWER, UPPER, strict=True)))[0]
    assert stats.chisquare(counts.ravel(), 50_000 * shares.ravel()).pvalue > 1e-3


def test_samples_follow_the_seed_and_the_limits(pdf):
    zfit.settings.set_seed(5)
    first, second = pdf.sample(20).value().numpy(), pdf.sample(20).value().numpy()
    zfit.settings.set_seed(5)
    np.testing.assert_array_equal(pdf.sample(20).value(), first)
    assert not np.array_equal(first, second)
    assert pdf.sample(100, limits=box([0, 0, 1], [0.1, 0.1, 2])).value().numpy().max(axis=0) == pytest.approx(
        [0.1, 0.1, 2], rel=0.1
    )


def test_copies_keep_everything(pdf):
    norm, point = box([-0.5, -0.5, 1], [0.5, 0.5, 4]), np.array([[0.1, 0.2, 2.0]])
    original = pdf.copy(norm=norm, label="mine", extended=zfit.Parameter("n", 50))
    copy = original.copy()
    assert (copy.space, copy.norm, copy.label, copy.get_yield()) == (SPACE, norm, "mine", original.get_yield())
    assert copy.get_params() == original.get_params()
    assert float(copy.ext_integrate(norm)[0]) == pytest.approx(50)
    assert float(pdf.create_extended(7.0).ext_pdf(point)[0]) == pytest.approx(7 * pdf.pdf(point)[0])
    with pytest.raises(TypeError, match="typo"):
        pdf.copy(typo=1)
    assert type(pdf).__name__ in repr(pdf)
    assert f"<{next(iter(pdf.get_params())).name}=" in repr(pdf)


def test_an_extended_sampler_fluctuates_and_zfits_loss_follows_it(make_top):
    top, _ = make_top(2, pdf={"extended": zfit.Parameter("n", 300)})
    sampler, sizes = top.create_sampler(), set()
    loss = zfit.loss.ExtendedUnbinnedNLL(top, sampler)
    for _ in range(5):
        sampler.resample()
        sizes.add(int(sampler.num_entries))
        assert float(loss.value()) == pytest.approx(
            float(sph.HarmonicNLL(top, sampler.value().numpy()).value()), rel=1e-12
        )
    assert len(sizes) > 1


def test_the_gradient_in_the_angles_is_right(make_top):
    top, _ = make_top(2)
    x = tf.constant([[0.3, 1.0]], tf.float64)
    with tf.GradientTape() as tape:
        tape.watch(x)
        value = top.pdf(zfit.Data(x, obs=top.space))
    steps = 1e-5 * np.eye(2)
    expected = (top.pdf(x.numpy() + steps) - top.pdf(x.numpy() - steps)) / 2e-5
    np.testing.assert_allclose(tape.gradient(value, x)[0], expected, rtol=1e-7)


@pytest.mark.parametrize("graph", [True, False])
def test_a_composite_fit_with_zfits_own_loss_and_minuit(make_top, smooth, graph):
    top, parameters = make_top(2, floating=("f1",))
    mass, n = zfit.Space("mass", 100, 250), zfit.Parameter("n", 1500, 0, 1e4)
    signal = zfit.pdf.ProductPDF([sph.DetectorFoldedPDF(top, **smooth), zfit.pdf.Gauss(172.0, 15.0, mass)], extended=n)
    flat = sph.SphericalHarmonicPDF(top.space, {(2, 0): 0.03})
    model = zfit.pdf.SumPDF([signal, zfit.pdf.ProductPDF([flat, zfit.pdf.Uniform(100, 250, mass)], extended=500.0)])
    data = [model.sample(), top.sample(500)]
    constraint = zfit.constraint.GaussianConstraint(parameters["f1"], 0.36, sigma=0.05)
    with zfit.run.set_graph_mode(graph):
        loss = zfit.loss.ExtendedUnbinnedNLL([model, top.create_extended(500.0)], data, constraints=constraint)
        result = zfit.minimize.Minuit().minimize(loss)
        errors = result.hesse()
    assert result.valid
    for parameter, truth in ((parameters["f1"], 0.35), (n, 1500)):
        assert abs(result.params[parameter]["value"] - truth) < 4 * errors[parameter]["error"]


def test_limits_that_do_not_fit_are_named(make_top):
    top, _ = make_top(2)
    with pytest.raises(ValueError, match="use partial_integrate"):
        top.integrate(zfit.Space("phi_star", 0, 1))
    with pytest.raises(ValueError, match="must be a cosine"):
        top.integrate(box([0, 0], [3, 1], top.obs))
    with pytest.raises(ValueError, match="span at most 2 pi"):
        top.copy(obs=box([-1, 0], [1, 360], top.obs))


def test_data_are_wrapped_and_never_dropped():
    events = np.array([[0.5, 5.0], [np.nextafter(np.float32(1), 2), np.float32(np.pi)], [-0.2, -1.0]], np.float32)
    data = sph.angular_data(events, weights=[1, 2, 3])
    np.testing.assert_allclose(data.value(), [[0.5, 5 - 2 * np.pi], [1, np.pi], [-0.2, -1]], rtol=1e-7)
    np.testing.assert_array_equal(data.weights, [1, 2, 3])
    turned = sph.angular_data({"v": events[:, 1], "u": events[:, 0]}, box([-1, 0], [1, 2 * np.pi], "uv"))
    np.testing.assert_allclose(turned.value()[:, 1], [5, np.pi, 2 * np.pi - 1], rtol=1e-7)
    with pytest.raises(ValueError, match="got 2 of 3 outside, first in row 0"):
        sph.angular_data(events, box([-1, -np.pi], [0, np.pi], "uv"))
