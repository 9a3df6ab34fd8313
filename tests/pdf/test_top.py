import json

import numpy as np
import pytest
import zfit
from hypothesis import given
from hypothesis import strategies as st

import zfit_sphharm as sph
from zfit_sphharm.top import couplings, rate

OBS = sph.angular_space(3)
POINTS = np.random.default_rng(0).uniform([-1, -1, -np.pi], [1, 1, np.pi], (20, 3))
fractions, phases = st.floats(0, 1), st.floats(-np.pi, np.pi)


@pytest.mark.validation
def test_couplings_match_the_dirac_traces(shared):
    reference = json.loads((shared / "reference" / "dirac_density.json").read_text())
    for case in reference["cases"]:
        arguments = {key: complex(*case[key]) for key in couplings.COUPLINGS}
        arguments |= {key: case[key] for key in ("polarization", "m_top", "m_w", "m_b")}
        pdf = sph.PolarizedTopDecayPDF.from_couplings(obs=OBS, **arguments)
        np.testing.assert_allclose(pdf.pdf(np.array(reference["points"])), case["density"], rtol=1e-12)


def test_the_standard_model_has_the_known_fractions():
    pdf = sph.PolarizedTopDecayPDF.from_couplings(OBS, polarization=0.9)
    known = sph.PolarizedTopDecayPDF(OBS, 0.303553, 0.00126280, 5.99024e-5, 0.0, 0.0, 0.9)
    np.testing.assert_allclose(pdf.pdf(POINTS), known.pdf(POINTS), rtol=0, atol=1e-7)
    assert float(pdf.helicity_fractions["F_R"].value()) == pytest.approx(0.303553 * 0.00126280, rel=1e-5)


def test_an_imaginary_g_r_turns_the_phase():
    weights = sph.PolarizedTopDecayPDF.from_couplings(OBS, g_r=0.2j, polarization=1.0).coefficients()
    assert np.arctan(weights[1, 1, -1] / weights[1, 1, 1]) == pytest.approx(-0.311943, abs=2e-3)


def wigner_density(amplitudes, polarization, points):
    """The rate as a sum over b helicities and top spins of squared sums over W helicities."""
    (cos, cos_star, phi), total = points.T, 0
    sin_star, half_cos, half_sin = np.sqrt(1 - cos_star**2), np.sqrt((1 + cos) / 2), np.sqrt((1 - cos) / 2)
    decay = {
        1: (1 + cos_star) / 2 * np.exp(1j * phi),
        0: sin_star / np.sqrt(2),
        -1: (1 - cos_star) / 2 / np.exp(1j * phi),
    }
    right, zero_plus, zero_minus, left = amplitudes
    for share, up, down in ((1 + polarization, half_cos, -half_sin), (1 - polarization, half_sin, half_cos)):
        total += share * abs(right * up * decay[1] + zero_plus * down * decay[0]) ** 2
        total += share * abs(zero_minus * up * decay[0] + left * down * decay[-1]) ** 2
    return 3 / (8 * np.pi) * total / np.sum(np.abs(amplitudes) ** 2)


def test_amplitudes_match_a_sum_over_helicities():
    amplitudes = [0.3 - 0.2j, 0.1 + 0.4j, 1.1, -0.5 + 0.6j]
    pdf = sph.PolarizedTopDecayPDF.from_amplitudes(OBS, *amplitudes, polarization=0.7)
    np.testing.assert_allclose(pdf.pdf(POINTS), wigner_density(amplitudes, 0.7, POINTS), rtol=1e-12)


@given(fractions, fractions, fractions, phases, phases, st.floats(-1, 1))
def test_the_six_parameters_are_those_of_the_amplitudes(f1, f1_plus, f0_plus, delta_plus, delta_minus, polarization):
    squares = np.array([f1 * f1_plus, (1 - f1) * f0_plus, (1 - f1) * (1 - f0_plus), f1 * (1 - f1_plus)])
    amplitudes = np.sqrt(squares) * np.exp(1j * np.array([delta_plus, 0, 0, delta_minus]))
    weights = rate.weights_from_fractions(f1, f1_plus, f0_plus, delta_plus, delta_minus, polarization)
    expected = wigner_density(amplitudes, polarization, POINTS)
    np.testing.assert_allclose(weights @ rate.term_series()(POINTS), expected, atol=1e-14)


@pytest.mark.parametrize("n_angles", [1, 2])
def test_fewer_angles_are_marginals(make_top, quadrature, n_angles):
    full, _ = make_top()
    cos, weights = quadrature([-1], [1])
    phi = np.linspace(-np.pi, np.pi, 8, endpoint=False) if n_angles == 1 else [0.7]
    points = np.array([[c, 0.4, p] for c in cos[:, 0] for p in phi])
    expected = np.repeat(weights, len(phi)) @ full.pdf(points).numpy() * (2 * np.pi / 8 if n_angles == 1 else 1)
    assert float(full.copy(obs=sph.angular_space(n_angles)).pdf(np.array([[0.4, 0.7][:n_angles]]))[0]) == pytest.approx(
        expected
    )


def test_derived_quantities_match_counts_of_events(make_top):
    top, _ = make_top()
    _, cos, phi = top.sample(400_000).value().numpy().T
    observed = {
        "F_0": 2 - 5 * np.mean(cos**2),
        "F_R": (5 * np.mean(cos**2) - 1) / 2 + np.mean(cos),
        "F_L": (5 * np.mean(cos**2) - 1) / 2 - np.mean(cos),
        "A_FB_T": np.mean(np.sign(-np.cos(phi))),
        "A_FB_N": np.mean(np.sign(np.sin(phi))),
    }
    for name, quantity in (top.helicity_fractions | top.asymmetries).items():
        assert float(quantity.value()) == pytest.approx(observed[name], abs=4 * 0.0022)


def test_the_normal_asymmetry_has_the_published_slope():
    """A_FB^N ≈ 0.64 P Im g_R (arXiv:1005.5382)."""
    top = sph.PolarizedTopDecayPDF.from_couplings(OBS, g_r=0.01j, polarization=0.9, m_top=175.0)
    assert float(top.asymmetries["A_FB_N"].value()) == pytest.approx(0.64 * 0.9 * 0.01, rel=0.02)


@pytest.mark.parametrize("form", ["cartesian", "polar", "conjugate"])
def test_complex_parameters_of_every_kind(form):
    a, b = zfit.Parameter("a", 0.2), zfit.Parameter("b", -0.5)
    g_r = (zfit.ComplexParameter.from_polar if form == "polar" else zfit.ComplexParameter.from_cartesian)("g_r", a, b)
    g_r = g_r.conj if form == "conjugate" else g_r
    pdf = sph.PolarizedTopDecayPDF.from_couplings(OBS, g_r=g_r, polarization=0.9)
    assert set(pdf.get_params()) == {a, b}
    a.set_value(0.3)
    np.testing.assert_allclose(pdf.pdf(POINTS), pdf.copy(g_r=complex(g_r.value())).pdf(POINTS), rtol=1e-13)
    second = sph.PolarizedTopDecayPDF.from_couplings(OBS, g_r=g_r, polarization=0.5)
    assert np.isfinite(sph.HarmonicNLL([pdf, second], [POINTS, POINTS]).hessian()).all()


def test_derivatives_are_finite_at_the_standard_model_corner(make_top):
    top, _ = make_top(floating=rate.PARAMETERS, f1_plus=0.0, f0_plus=0.0, polarization=1.0, delta_minus=np.pi)
    data = sph.angular_data(POINTS)
    gradient = zfit.loss.UnbinnedNLL(top, data).gradient()
    assert np.isfinite(gradient).all()
    np.testing.assert_allclose(sph.HarmonicNLL(top, data).gradient(), gradient, rtol=1e-10)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda top: top(OBS, f1=1.2, polarization=0.9), ValueError, r"f1 must be in \[0, 1\], got 1.2"),
        (lambda top: top(OBS, f1=0.3, polarization=90), ValueError, r"polarization must be in \[-1, 1\]"),
        (lambda top: top(OBS, f1=0.3), TypeError, "polarization must be given"),
        (lambda top: top(OBS, f1=0.3j, polarization=1), TypeError, "f1 must be a real number"),
        (lambda top: top(OBS, f1=np.nan, polarization=1), ValueError, "f1 must be finite"),
        (lambda top: top.from_couplings(OBS, v_l=0, polarization=1), ValueError, "At least one amplitude"),
        (lambda top: top.from_couplings(OBS, m_w=80400, polarization=1), ValueError, "m_top > m_w"),
        (lambda top: top(zfit.Space("theta", 0, np.pi), f1=0.3), ValueError, "'theta' must be a cosine"),
        (lambda top: top(OBS.with_obs(OBS.obs[::-1]), f1=0.3, polarization=1), ValueError, "'phi_star' must be a cos"),
        (lambda top: top(list("abcde"), f1=0.3, polarization=1), ValueError, "1, 2, 3 or 4, got 5"),
    ],
)
def test_bad_input_is_named(build, error, message):
    with pytest.raises(error, match=message):
        build(sph.PolarizedTopDecayPDF)
