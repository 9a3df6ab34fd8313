"""What is translated from zfit gives zfit's values, or takes the general path, or is refused."""

import numpy as np
import pytest
import zfit
import zfit.z.numpy as znp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import zfit_sphharm as sph
from zfit_sphharm.fitting.asimov import asimov_data
from zfit_sphharm.fitting.bridge import snapshot_of

COS, MASS, QUIET = sph.angular_space(1), zfit.Space("mass", 0, 10), {"seed": 1, "progress": False}
ZFITS = (f"ignore::zfit.util.warnings.{kind}FeatureWarning" for kind in ("Advanced", "Changed", "Experimental"))
pytestmark = pytest.mark.filterwarnings("ignore::zfit_sphharm.PerformanceWarning", *ZFITS)


class Tree:
    """Random PDFs and constraints, with the parameters that they were given."""

    def __init__(self, seed):
        self.rng, self.parameters = np.random.default_rng(seed), []

    def number(self, low, high):
        value, kind = self.rng.uniform(low, high), self.rng.integers(4)
        if kind == 0:
            return value
        self.parameters.append(p := zfit.Parameter(f"p{len(self.parameters)}", value, low, high))
        if kind == 1:
            return p
        function = (lambda x: low + high - x) if kind == 2 else (lambda: low + high - p)
        return zfit.ComposedParameter(f"of_{p.name}", function, params=[p])

    def sum_of(self, part):
        kind = self.rng.integers(3)
        if kind == 0:
            return zfit.pdf.SumPDF([part(extended=self.number(5, 20)) for _ in range(2)])
        return zfit.pdf.SumPDF([part(), part()], [self.number(0.2, 0.6) for _ in range(kind)])

    def angles(self, **options):
        if self.rng.random() < 0.5:
            return sph.SphericalHarmonicPDF(COS, {1: self.number(-0.2, 0.2)}, **options)
        top = sph.PolarizedTopDecayPDF(COS, self.number(0.2, 0.5), 0.1)
        return sph.DetectorFoldedPDF(top, background={2: 0.1}, signal_fraction=self.number(0.5, 0.9), **options)

    def mass(self, **options):
        if self.rng.random() < 0.5:
            return zfit.pdf.Exponential(self.number(-0.3, -0.1), MASS, **options)
        return zfit.pdf.Gauss(self.number(4, 6), 2.0, MASS, **options)

    def product(self, **options):
        parts = [self.sum_of(part) if self.rng.random() < 0.4 else part() for part in (self.angles, self.mass)]
        return zfit.pdf.ProductPDF(parts, **{"extended": False} | options)

    def constraints(self):
        made = [
            lambda p: zfit.constraint.GaussianConstraint(p, float(p.value()) + 0.1, sigma=0.2),
            lambda p: zfit.constraint.GaussianConstraint(p, self.parameters[0], sigma=3.0),
            lambda p: zfit.constraint.SimpleConstraint(lambda: znp.log(1 + p * p), [p]),
        ]
        return [made[self.rng.integers(3)](p) for p in self.parameters[1:3]]


@settings(max_examples=6)
@given(st.integers(0, 10**6))
def test_random_trees_have_zfits_values(seed):
    tree = Tree(seed)
    pdf = tree.sum_of(tree.product) if tree.rng.random() < 0.5 else tree.product()
    points, constraints = tree.rng.uniform([-1, 0], [1, 10], (20, 2)), tree.constraints()
    data = zfit.Data(points, obs=pdf.space, weights=tree.rng.uniform(-0.2, 2, 20))
    ours = sph.HarmonicNLL(pdf, data, constraints=constraints)
    theirs = (zfit.loss.ExtendedUnbinnedNLL if pdf.is_extended else zfit.loss.UnbinnedNLL)(
        pdf, data, constraints=constraints
    )
    with zfit.run.set_graph_mode(False):
        for _ in range(2):
            expected = float(theirs.value(full=True))
            assert float(ours.value()) == pytest.approx(expected, rel=1e-6)
            for p in tree.parameters:
                p.set_value(tree.rng.uniform(float(p.lower), float(p.upper)))


class Cut(sph.PolarizedTopDecayPDF):
    @zfit.supports()
    def _unnormalized_pdf(self, x, params):
        return super()._unnormalized_pdf(x, params=params) * (1 + x[0]) ** 2


def test_a_subclass_has_its_own_integral_and_sampler_and_is_not_folded(quadrature):
    pdf, (nodes, weights) = Cut(COS, zfit.Parameter("f1", 0.3, 0, 1)), quadrature([-1], [1])
    density = np.asarray(pdf.pdf(nodes))
    assert density @ weights == pytest.approx(1, abs=1e-4)
    zfit.settings.set_seed(1)
    assert np.mean(pdf.sample(4000).value()) == pytest.approx((density * weights) @ nodes[:, 0], abs=0.025)
    assert float(sph.HarmonicNLL(pdf, nodes).value()) == pytest.approx(-np.log(density).sum())
    for use in (sph.DetectorFoldedPDF, Cut.coefficients, lambda own: sph.MomentsLoss(own, nodes)):
        with pytest.raises(TypeError, match="Cut changes the density"):
            use(pdf)


def test_a_density_that_differs_for_any_other_reason_takes_the_general_path():
    pdf, points = sph.SphericalHarmonicPDF(COS, {1: zfit.Parameter("c", 0.1, -0.3, 0.3)}), np.array([[0.2], [0.7]])

    class Halved(type(pdf)):
        @zfit.supports()
        def _analytic_integrate(self, limits, norm, params):
            return super()._analytic_integrate(limits, norm, params=params) * (1 + params[next(iter(params))])

    own = Halved(COS, {1: next(iter(pdf.params.values()))})
    assert float(sph.HarmonicNLL(own, points).value()) == pytest.approx(-np.log(pdf.pdf(points) / 1.1).sum())


def test_a_histogram_with_a_yield_is_a_model_too(toy):
    data = zfit.Data(toy.rng.uniform(0, 10, 300), obs=MASS)
    pdf = zfit.pdf.SplinePDF(zfit.pdf.HistogramPDF(data.to_binned(5)))
    assert float(sph.HarmonicNLL(pdf, data).value()) == pytest.approx(
        float(zfit.loss.ExtendedUnbinnedNLL(pdf, data).value())
    )


def test_a_narrow_peak_inside_a_general_pdf_is_in_its_asimov_set_and_its_toys():
    share = zfit.Parameter("share", 0.3, 0, 1)
    parts = [
        zfit.pdf.ProductPDF([sph.SphericalHarmonicPDF(COS, {1: 0.1}), own])
        for own in (zfit.pdf.Gauss(3.33, 0.01, MASS), zfit.pdf.Uniform(0, 10, MASS))
    ]
    rest = zfit.ComposedParameter("rest", lambda x: 1 - x, params=[share])
    pdf = zfit.pdf.SumPDF(parts, [share, rest], extended=2000)
    asimov = asimov_data(pdf)
    assert np.asarray(asimov.weights) @ (abs(np.asarray(asimov["mass"]) - 3.33) < 0.1) == pytest.approx(
        2000 * 0.314, rel=0.02
    )
    snapshot = snapshot_of(sph.HarmonicNLL(pdf, asimov))
    drawn = snapshot.problem.simulated(snapshot.values, np.random.default_rng(1)).parts[0].points
    assert np.mean(abs(drawn[:, 1] - 3.33) < 0.1) == pytest.approx(0.314, abs=0.035)


def test_toys_of_what_is_no_normalised_density_are_refused(toy):
    mean, width = zfit.Parameter("mean", 5, 0, 10), zfit.Parameter("width", 1.5, 0.1, 5)
    conditional = zfit.pdf.ConditionalPDFV1(zfit.pdf.Gauss(mean, width, MASS), {width: zfit.Space("error", 1, 2)})
    short = zfit.pdf.SumPDF([zfit.pdf.Gauss(mean, 1.0, MASS), zfit.pdf.Uniform(0, 10, MASS)], [0.5, 0.3])
    points = toy.rng.uniform([3, 1], [7, 2], (20, 2))
    for pdf, cause in ((conditional, "is conditional"), (short, "integrates to one over mass, got 0.8")):
        with pytest.raises(ValueError, match=cause):
            sph.run_toys(sph.HarmonicNLL(pdf, zfit.Data(points[:, : pdf.n_obs], obs=pdf.space)), 1, **QUIET)


@pytest.mark.parametrize("upper", [np.pi, 1.0])
def test_a_projection_keeps_the_simulations_error(make_top, upper):
    top, _ = make_top(2, floating=("f1",))
    nominal, step = {(1, 0): -0.05, (1, 1): 0.03}, np.array([0.02, 0.03])

    def fit(background):
        folded = sph.DetectorFoldedPDF(top, background=background, signal_fraction=0.6)
        model = folded.create_projection_pdf(limits=zfit.Space("phi_star", -np.pi, upper))
        return sph.uncertainties(sph.NewtonMinimizer().minimize(sph.HarmonicNLL(model, data)))["f1"]

    data = asimov_data(
        sph.DetectorFoldedPDF(top, background=nominal, signal_fraction=0.6, extended=1000).create_projection_pdf(
            limits=zfit.Space("phi_star", -np.pi, upper)
        )
    )
    up, down = (fit(dict(zip(nominal, list(nominal.values()) + sign * step, strict=True)))["value"] for sign in (1, -1))
    found = fit(sph.BackgroundModel(nominal, covariance=np.outer(step, step)))["simulation"]
    assert found == pytest.approx(abs(up - down) / 2, rel=0.03)


def test_events_of_no_weight_may_lie_where_the_density_is_zero():
    pdf = zfit.pdf.Uniform(0, 5, MASS)
    assert_allclose(
        sph.HarmonicNLL(pdf, zfit.Data(np.array([1.0, 7.0]), obs=MASS, weights=np.array([2.0, 0.0]))).value(),
        2 * np.log(5),
    )


def test_events_outside_the_range_and_binned_data_are_named(toy):
    part = sph.SphericalHarmonicPDF(
        zfit.Space("cos_theta_star", -0.5, 1), {1: 0.1}, norm=zfit.Space("cos_theta_star", 0, 1)
    )
    with pytest.warns(sph.ReliabilityWarning, match=r"1 of 3 events lie outside .* cos_theta_star from 0 to 1"):
        sph.HarmonicNLL(part, np.array([[-0.2], [0.1], [0.9]]))
    with pytest.raises(TypeError, match=r"must be unbinned.*BinnedNLL"):
        sph.HarmonicNLL(part, sph.angular_data(toy.flat(50, 1)).to_binned(4))
