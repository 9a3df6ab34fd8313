import numpy as np
import pytest
import zfit
from scipy.special import eval_legendre, sph_harm_y

import zfit_sphharm as sph
from zfit_sphharm.harmonics.box import box_labels

OBS = sph.angular_space()
POINTS = np.random.default_rng(0).uniform([-1, -np.pi], [1, np.pi], (20, 2))


def y(l, m):
    return sph_harm_y(l, m, np.arccos(POINTS[:, 0]), POINTS[:, 1])


def test_real_coefficients_fixed_and_floating():
    c = zfit.Parameter("c", 0.05)
    pdf = sph.SphericalHarmonicPDF(obs=OBS, coeffs={(1, 1): c, (2, -1): 0.02, (40, 0): 0.001})
    c.set_value(0.07)
    expected = 1 / (4 * np.pi) - np.sqrt(2) * (0.07 * y(1, 1).real + 0.02 * y(2, 1).imag) + 0.001 * y(40, 0).real
    np.testing.assert_allclose(pdf.pdf(POINTS), expected, rtol=1e-12)
    assert list(pdf.get_params()) == [c]


@pytest.mark.parametrize("with_mirror", [False, True])
def test_complex_coefficients(with_mirror):
    real, imag = zfit.Parameter("real", 0.01), zfit.Parameter("imag", 0.02)
    c = zfit.ComplexParameter.from_cartesian("c", real, imag)
    coeffs = {(1, 1): c, (2, 0): 0.03, (2, 2): 0.01 - 0.02j}
    if with_mirror:
        mirror = zfit.ComplexParameter(
            "mirror", lambda a, b: zfit.z.to_complex(-a) + 1j * zfit.z.to_complex(b), params=[real, imag]
        )
        coeffs |= {(1, -1): mirror, (2, -2): 0.01 + 0.02j}
    pdf = sph.SphericalHarmonicPDF(OBS, coeffs)
    imag.set_value(-0.03)
    expected = 1 / (4 * np.pi) + 0.03 * y(2, 0) + 2 * ((0.01 - 0.03j) * y(1, 1) + (0.01 - 0.02j) * y(2, 2))
    np.testing.assert_allclose(pdf.pdf(POINTS), expected.real, rtol=1e-12)
    assert pdf.coefficients("complex")[1, 1] == pytest.approx(0.01 - 0.03j)


def test_arithmetic_on_a_parameter_is_not_frozen_silently():
    with pytest.warns(sph.ReliabilityWarning, match="ComposedParameter"):
        sph.SphericalHarmonicPDF(OBS, {(1, 0): 2 * zfit.Parameter("c", 0.05)})


def test_one_angle_and_a_given_constant():
    pdf = sph.SphericalHarmonicPDF(sph.angular_space(1), {0: 2.0, 2: 0.5})
    expected = (2 * np.sqrt(0.5) + 0.5 * np.sqrt(2.5) * eval_legendre(2, POINTS[:, 0])) / (2 * np.sqrt(2))
    np.testing.assert_allclose(pdf.pdf(POINTS[:, :1]), expected, rtol=1e-13)


def test_a_negative_density_is_reported_and_not_clipped():
    pdf = sph.SphericalHarmonicPDF(OBS, {(1, 0): 0.3})
    slope = 0.3 * np.sqrt(3 / (4 * np.pi))
    region = pdf.negative_region()
    assert region.minimum == pytest.approx(1 / (4 * np.pi) - slope, rel=1e-3)
    assert region.at[0] == pytest.approx(-1, abs=1e-3)
    assert region.integral == pytest.approx(np.pi * region.minimum**2 / slope, rel=0.02)
    assert pdf.pdf(np.array([[-1.0, 0.0]]))[0] < 0
    with pytest.warns(sph.NegativeDensityWarning, match="falls to -0.067"):
        pdf.sample(10)
    assert pdf.copy(coeffs={(1, 0): 0.1}).negative_region() is None


@pytest.mark.parametrize(
    ("coeffs", "keywords", "message"),
    [
        ({(1, 2): 0.1}, {}, r"\|m\| ≤ l"),
        ({(5000, 0): 0.1}, {}, "between 0 and 120"),
        ({(1, 0, 0): 0.1}, {}, r"form \(l, m\)"),
        ({(1, 1): 0.1j}, {"harmonics": "real"}, "must be real"),
        ({(1, 0): 0.1j}, {}, "must be real"),
        ({(1, 1): 0.1j, (1, -1): 0.1}, {}, "must be real"),
        ({(0, 0): -1.0}, {}, "constant coefficient must be positive"),
        ({(1, 0): np.inf}, {}, "must be finite"),
    ],
)
def test_bad_coefficients_are_named(coeffs, keywords, message):
    with pytest.raises(ValueError, match=message):
        sph.SphericalHarmonicPDF(OBS, coeffs, **keywords)


def test_the_box_parameters_give_the_papers_squared_series():
    rng = np.random.default_rng(1)
    f, s, phase = ({key: rng.uniform(0, 1) for key in keys} for keys in box_labels(2).values())
    first, second = f[1,] * (1 - f[2,]), f[1,] * f[2,]
    squares = {(0, 0): 1 - f[1,], (1, 0): first * (1 - f[1, 1]), (2, 0): second * (1 - f[2, 1])}
    pairs = {(1, 1): first * f[1, 1], (2, 1): second * f[2, 1] * (1 - f[2, 2]), (2, 2): second * f[2, 1] * f[2, 2]}
    for (l, m), weight in pairs.items():
        squares |= {(l, m): weight * s[l, m], (l, -m): weight * (1 - s[l, m])}
    amplitude = sum(np.sqrt(square) * np.exp(1j * phase.get(key, 0)) * y(*key) for key, square in squares.items())
    pdf = sph.PositiveHarmonicPDF(OBS, f, s, phase)
    np.testing.assert_allclose(pdf.pdf(POINTS, norm=False), abs(amplitude) ** 2, rtol=1e-11)


def test_a_positive_shape_floats_to_the_truth():
    truth = sph.PositiveHarmonicPDF(OBS, {1: 0.2, (1, 1): 0.6}, {(1, 1): 0.3}, {(1, 0): 0.5, (1, 1): 2.0})
    zfit.settings.set_seed(1)
    data, shape = truth.sample(5000), sph.PositiveHarmonicPDF.floating(OBS, 1)
    result = sph.NewtonMinimizer().minimize(sph.HarmonicNLL(shape, data))
    assert result.converged
    assert 0 < sph.HarmonicNLL(truth, data).value() - result.fmin < 12  # half a χ² of six parameters
    assert shape.negative_region() is None
    assert result.fmin == pytest.approx(float(zfit.loss.UnbinnedNLL(shape, data).value()), abs=1e-8)


def test_bad_box_parameters_are_named():
    with pytest.raises(ValueError, match=r"must be in \[0, 1\]"):
        sph.PositiveHarmonicPDF(OBS, {1: 1.5})
    with pytest.raises(ValueError, match="key of a split"):
        sph.PositiveHarmonicPDF(OBS, {1: 0.5}, {(1, 0): 0.5})
    with pytest.raises(ValueError, match="must be 1 to 6, got 30"):
        sph.PositiveHarmonicPDF.floating(OBS, 30)
