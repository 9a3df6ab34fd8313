import matplotlib.pyplot as plt
import numpy as np
import pytest
import zfit

import zfit_sphharm as sph
from zfit_sphharm import hypotests, plot


@pytest.fixture(autouse=True)
def close_figures():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def steps(ax):
    return {patch.get_label(): patch.get_data().values for patch in ax.patches if hasattr(patch, "get_data")}


def cells(ax):
    return np.asarray(ax.collections[0].get_array())


@pytest.mark.parametrize("n_angles", [2, 3])
def test_components_integrate_to_their_yields_on_every_angle(make_top, smooth, n_angles):
    detector = smooth | {"background": {(0, 1, 0): -0.04, (1, 1, 1): 0.02}}
    model = sph.DetectorFoldedPDF(make_top(n_angles)[0], **detector)
    data = model.sample(20_000)
    axes = np.reshape(plot.projections(model, data, bins=20).axes, (2, n_angles))
    for column, (ax, pull_ax) in zip(data.value().numpy().T, axes.T, strict=True):
        drawn = steps(ax)
        assert [drawn[key].sum() for key in ("fit", "signal", "background")] == pytest.approx([20_000, 16_000, 4000])
        counts = np.histogram(column, 20, ax.get_xlim())[0]
        np.testing.assert_allclose(steps(pull_ax)["pull"], (counts - drawn["fit"]) / np.sqrt(drawn["fit"]))
        assert (steps(pull_ax)["pull"] ** 2).sum() < 50


def test_stacked_components_reach_the_model_and_the_ratio_is_to_that(make_top):
    backgrounds = {"big": {(1, 0): -0.06}, "small": {(2, 1): 0.03}}
    yields = {"signal": 2000.0, "big": 3000.0, "small": 500.0}
    model = sph.DetectorFoldedPDF(make_top(2)[0], background=backgrounds, yields=yields)
    data = model.sample(5000)
    figure = plot.stacked_projections(model, data, bins=10, labels={"signal": "top"}, colors={"big": "red"})
    for column, (ax, ratio_ax) in zip(data.value().numpy().T, np.reshape(figure.axes, (2, 2)).T, strict=True):
        tops, counts = steps(ax), np.histogram(column, 10, ax.get_xlim())[0]
        assert list(tops) == ["small", "big", "top"]
        assert [top.sum() for top in tops.values()] == pytest.approx([500, 3500, 5500])
        assert ax.patches[1].get_facecolor() == (1, 0, 0, 1)
        np.testing.assert_allclose(ratio_ax.containers[0].lines[0].get_ydata().astype(float), counts / tops["top"])


def test_a_sum_of_products_on_the_users_axes(make_top):
    top, mass = make_top(2)[0], zfit.Space("mass", 100, 250)
    signal = zfit.pdf.ProductPDF([top, zfit.pdf.Gauss(172.0, 5.0, mass)], extended=600.0, name="top")
    flat = sph.SphericalHarmonicPDF(top.space, {})
    model = zfit.pdf.SumPDF(
        [signal, zfit.pdf.ProductPDF([flat, zfit.pdf.Uniform(100, 250, mass)], extended=300.0, name="flat")]
    )
    data = model.sample()
    for axis in ("mass", "phi_star"):
        ax = plt.subplots()[1]
        assert plot.projection(model, data, axis, bins=10, ax=ax) == (ax, None)
        assert steps(ax)["top"].sum() == pytest.approx(600)
        np.testing.assert_allclose(steps(ax)["flat"], 30)
    with pytest.raises(ValueError, match="got 'theta'"):
        plot.projection(model, data, "theta")


def test_maps_show_the_density_the_efficiency_and_the_pulls(make_top):
    top, background = make_top()[0], sph.BackgroundModel({(1, 0): 0.1})
    assert cells(plot.density_map(top)).mean() == pytest.approx(1 / (4 * np.pi))
    globe = plt.subplots(subplot_kw={"projection": "mollweide"})[1]
    assert cells(plot.density_map(background, ax=globe))[-1, 0] == pytest.approx(background([0.975, 0.0])[0])
    efficiency = sph.EfficiencyModel({(0, 0, 0): 1.4, (1, 0, 0): 0.3, (0, 1, 1): 0.2})
    assert cells(plot.efficiency_map(efficiency)).mean() == pytest.approx(1.4 / np.sqrt(4 * np.pi))
    assert cells(plot.residual_map(top, top.sample(50_000))).std() == pytest.approx(1, abs=0.15)


def test_the_resolution_curve_lies_on_its_histogram(simulated):
    mc = simulated["signal_mc"]
    model = sph.ResolutionExpansion.fit(mc.true[mc.passed], mc.reco, l_max=16)
    ax = plot.resolution(model, mc.true[mc.passed], mc.reco)
    curve, points = ax.lines[-1].get_xydata(), ax.lines[0].get_xydata()
    assert np.trapezoid(curve[:, 1], curve[:, 0]) == pytest.approx(1, abs=1e-3)
    np.testing.assert_allclose(points[2:12, 1], np.interp(points[2:12, 0], *curve.T), rtol=0.2)


def test_the_response_matrix(simulated):
    matrix = plot.response_matrix(simulated["response"]).images[0].get_array()
    assert matrix.shape == (10, 9)
    assert matrix[0, 2] == simulated["response"].coeffs[0, 0, 0][1, 0]
    migration = plot.response_matrix(sph.MigrationModel({(1, 0, 1, 1): 0.2}), l_max=1).images[0].get_array()
    assert migration[2, 3] == pytest.approx(0.2)


def test_scans_mark_the_standard_model_and_limits_show_their_bands(make_top):
    top, parameters = make_top(2, floating=("f1", "delta_minus"))
    result = sph.NewtonMinimizer().minimize(sph.HarmonicNLL(top, top.sample(1000)))

    def marked(ax):
        return next(line for line in ax.lines if line.get_label() == "Standard Model").get_xydata()[0]

    assert marked(plot.scan(sph.profile_likelihood(result, ["f1", "delta_minus"]))) == pytest.approx([0.303553, 0])
    toys = sph.feldman_cousins(result, {"f1": np.linspace(0.25, 0.45, 5)}, 20, seed=1, progress=False)
    assert marked(plot.scan(toys, standard_model={"f1": 0.31}))[0] == 0.31

    calculator, f1 = hypotests.AsymptoticCalculator(result, sph.NewtonMinimizer()), parameters["f1"]
    test = hypotests.UpperLimit(calculator, hypotests.POIarray(f1, np.linspace(0.31, 0.5, 8)), hypotests.POI(f1, 0.3))
    ax = plot.limit(test)
    assert len(ax.collections) == 2
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), test.pvalues()["cls"])
