import pytest

from zfit_sphharm.analysis.determined import determined
from zfit_sphharm.analysis.parameters import chosen, decay_parameters


@pytest.mark.parametrize("angles", [2, 3])
@pytest.mark.parametrize(
    ("form", "floating", "fixed", "expected"),
    [
        ("fractions", {}, {}, "F_R"),
        ("fractions", {"f1": 0.05}, {}, "F_R"),
        ("fractions", {"polarization": 1.0}, {"f1_plus": 0.1}, "F_R"),
        ("fractions", {"f1_plus": 0.0}, {}, ""),
        ("fractions", {}, {"delta_minus": 0.0}, "F_R A_FB_N"),
        ("fractions", {}, {"delta_minus": 0.2}, "F_R A_FB_N"),
        ("fractions", {}, {"polarization": 0.9}, "F_R A_FB_T"),
        ("fractions", {}, {"f1": 0.3}, "F_L F_0 F_R"),
        ("fractions", {"f1_plus": 0.01}, {"f1": 0.3}, "F_0"),
        ("fractions", {}, {"f1": 0.3, "delta_minus": 0, "polarization": 0.9}, "F_L F_0 F_R A_FB_T A_FB_N"),
        ("couplings", {}, {}, "F_R"),
        ("couplings", {"g_r_real": 0.2}, {}, "F_R"),
        ("couplings", {}, {"g_r_imag": 0.0}, "F_R A_FB_N"),
        ("couplings", {}, {"g_r_real": 0.0}, "F_L F_0 F_R"),
        ("couplings", {"g_l_real": 0.1}, {}, ""),
    ],
)
def test_what_the_fixed_parameters_determine(angles, form, floating, fixed, expected):
    parameters = decay_parameters(form, angles)
    for name, value in (floating | fixed).items():
        parameters[name] = chosen(parameters, name, value, floating=name in floating)
    assert determined(parameters, form, angles) == tuple(expected.split())
