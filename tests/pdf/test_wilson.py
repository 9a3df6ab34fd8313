import numpy as np
import pytest
import zfit
from numpy.testing import assert_allclose

import zfit_sphharm as sph

OBS, V2 = sph.angular_space(4), 0.24622**2
POINTS = np.random.default_rng(0).uniform(-1, 1, (20, 4)) * [np.pi, 1, 1, np.pi]
from_wilson = sph.PolarizedTopDecayPDF.from_wilson


@pytest.mark.parametrize(("convention", "sign"), [("warsaw", 1), ("SMEFTsim", 1), ("dim6top", -1), ("SMEFTatNLO", -1)])
def test_the_coefficients_give_their_couplings(convention, sign):
    c_tw, c_bw, c_phi_tb, polarization = 0.5 + 2j, 1 - 3j, -4 + 5j, (0.1, 0.2, 0.8)
    pdf = from_wilson(OBS, c_tw, c_bw, c_phi_tb, polarization, convention=convention, c_phi_q3=1.5)
    couplings = {"g_r": sign * 2**0.5 * V2 * c_tw, "g_l": sign * 2**0.5 * V2 * c_bw.conjugate()}
    couplings["v_r"] = V2 / 2 * c_phi_tb.conjugate()
    same = sph.PolarizedTopDecayPDF.from_couplings(OBS, 1 + 1.5 * V2, **couplings, polarization=polarization)
    assert_allclose(pdf.copy().pdf(POINTS), same.pdf(POINTS), rtol=1e-13)
    derived = {name: float(parameter.value()) for name, parameter in pdf.couplings.items()}
    assert {key: derived[f"{key}_real"] + 1j * derived[f"{key}_imag"] for key in couplings} == pytest.approx(couplings)


def test_the_slope_of_the_longitudinal_fraction_is_near_that_of_smefit():
    pdfs = [from_wilson(OBS, c_tw, polarization=0.9, convention="smefit") for c_tw in (-0.01, 0.01)]
    low, high = (float(pdf.helicity_fractions["F_0"].value()) for pdf in pdfs)
    assert (high - low) / 0.02 == pytest.approx(-0.0620, rel=0.03)


def test_a_fit_propagates_its_errors_to_the_couplings():
    zfit.settings.set_seed(1)
    parts = [zfit.Parameter(f"c_tw_{part}", value, -20, 20) for part, value in (("real", 1.0), ("imag", -2.0))]
    pdf = from_wilson(OBS, zfit.ComplexParameter.from_cartesian("c_tw", *parts), polarization=0.9)
    result = sph.NewtonMinimizer().minimize(sph.HarmonicNLL(pdf, pdf.sample(20_000)))
    errors = sph.uncertainties(result, pdf.couplings)
    assert abs(errors["c_tw_imag"]["value"] + 2) < 4 * errors["c_tw_imag"]["error"] < 0.6
    assert errors["g_r_imag"] == pytest.approx({key: 2**0.5 * V2 * x for key, x in errors["c_tw_imag"].items()})


def test_refusals():
    with pytest.raises(ValueError, match="convention must be one of warsaw"):
        from_wilson(OBS, polarization=0.9, convention="smeft")
    with pytest.raises(TypeError, match="from_wilson"):
        _ = sph.PolarizedTopDecayPDF(OBS, 0.3, polarization=0.9).couplings
