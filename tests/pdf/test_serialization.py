import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import zfit

import zfit_sphharm as sph

pytestmark = pytest.mark.filterwarnings("ignore:.*is EXPERIMENTAL")
POINT = {"cos_theta": 0.2, "cos_theta_star": -0.3, "phi_star": 1.1, "mass": 170.0}
SUMMARY = f"""
def summary(pdf):
    value = float(pdf.pdf(np.array([[{POINT}[name] for name in pdf.obs]]))[0])
    parts = [(part.label, np.ravel(part.norm.v1.limits).tolist()) for part in getattr(pdf, "pdfs", [pdf])]
    names = sorted(parameter.name for parameter in pdf.get_params())
    return [[value, float(pdf.get_yield().value()) if pdf.is_extended else -1.0], repr(parts), names]
"""
LOADER = f"""
import json, sys, warnings
import numpy as np
import zfit_sphharm
assert "tensorflow" not in sys.modules
import zfit
warnings.simplefilter("ignore")
{SUMMARY}
found = []
for entry in json.load(sys.stdin):
    kind = getattr(zfit.pdf, entry["kind"], None) or getattr(zfit_sphharm, entry["kind"], None)
    (from_hs3,) = zfit.hs3.loads(entry["hs3"])["distributions"].values()
    from_json = (kind or type(from_hs3)).from_json(entry["json"])
    copies = [from_json, from_hs3, zfit.dill.loads(bytes.fromhex(entry["dill"]))]
    found.append([summary(pdf) for pdf in copies])
print(json.dumps(found))
"""


def models(response):
    """One of each kind of PDF, with each kind of argument."""
    obs, n = sph.angular_space(), zfit.Parameter("n", 120.0, 0, 1000)
    norm = zfit.Space("cos_theta_star", -0.8, 0.9) * zfit.Space("phi_star", -2, 3)
    f1, g_r = zfit.Parameter("f1", 0.3, 0, 1), zfit.ComplexParameter.from_polar("g_r", 0.1, 0.5)
    top = sph.PolarizedTopDecayPDF(sph.angular_space(3), f1, 0.1, 0.2, 0.3, 0.4, 0.9, label="f1")
    couplings = sph.PolarizedTopDecayPDF.from_couplings(obs, g_r=g_r, v_r=0.1j, polarization=0.9, m_b=0.0, extended=n)
    c = zfit.ComplexParameter.from_cartesian("c", 0.01, 0.02)
    harmonic = sph.SphericalHarmonicPDF(obs, {(1, 1): c, (2, 0): 0.03}, norm=norm, label="shape", extended=30.0)
    variation = sph.Variation("shift", sph.BackgroundModel({(1, 0): 0.1}), sph.BackgroundModel({(1, 1): 0.1}))
    variation.parameter.set_value(0.4)
    detector = {"response": response, "background": {(1, 0): 0.05}, "signal_fraction": zfit.Parameter("f_s", 0.8, 0, 1)}
    folded = sph.DetectorFoldedPDF(top, obs, **detector, variations=[variation], norm=norm, label="seen", extended=n)
    basic = sph.DetectorFoldedPDF(top, efficiency={(0, 0): 1.5, (1, 1): 0.2}, resolution=[0.5, 1.2, 1.5])
    gauss = zfit.pdf.Gauss(172.0, 10.0, zfit.Space("mass", 100, 250))
    return [
        top,
        couplings,
        harmonic,
        folded,
        sph.PolarizedTopDecayPDF.from_amplitudes(obs, 0.1j, 0.2, 1.0, 0.6 - 0.1j, polarization=0.5),
        sph.PositiveHarmonicPDF.floating(obs, 1),
        top.create_projection_pdf(obs="phi_star"),
        zfit.pdf.SumPDF([couplings.copy(extended=None), top.copy(obs=obs, label="other")], fracs=0.4, extended=n),
        zfit.pdf.ProductPDF([basic, gauss], extended=n),
    ]


def test_every_pdf_travels_to_a_new_process(simulated):
    pdfs, namespace = models(simulated["response"]), {"np": np}
    exec(SUMMARY, namespace)
    saved = [
        {
            "kind": type(pdf).__name__,
            "json": pdf.to_json(),
            "hs3": zfit.hs3.dumps(pdf),
            "dill": zfit.dill.dumps(pdf).hex(),
        }
        for pdf in pdfs
    ]
    run = subprocess.run([sys.executable, "-c", LOADER], input=json.dumps(saved), text=True, capture_output=True)
    assert run.returncode == 0, run.stderr
    for pdf, copies in zip(pdfs, json.loads(run.stdout), strict=True):
        numbers, *names = namespace["summary"](pdf)
        assert copies == [[pytest.approx(numbers, rel=1e-12), *names]] * 3


@pytest.mark.filterwarnings("ignore::zfit.util.warnings.AdvancedFeatureWarning")
def test_the_parts_of_a_sum_keep_the_yields_that_zfit_drops_from_the_sum():
    """If the first assertion fails, zfit has mended this: then update docs/files.md."""
    yields = (zfit.Parameter("n", 120.0), 40.0)
    total = zfit.pdf.SumPDF([sph.SphericalHarmonicPDF(sph.angular_space(), {}, extended=n) for n in yields])
    loaded = zfit.pdf.SumPDF.from_json(total.to_json())
    assert not loaded.is_extended
    assert float(zfit.pdf.SumPDF(loaded.pdfs).get_yield().value()) == 160


def test_plain_numbers_take_none_of_the_names_that_a_loaded_model_may_have():
    top = sph.PolarizedTopDecayPDF(sph.angular_space(), 0.3, polarization=0.9, extended=10)
    assert not [p.name for p in (*top.params.values(), top.get_yield()) if "autoparam" in p.name]


def test_format_1_still_opens():
    saved = json.loads(Path(__file__).with_name("format1.json").read_text())
    for entry in saved:
        pdf = getattr(sph, entry["pdf"]["type"]).from_dict(entry["pdf"])
        assert float(pdf.pdf(np.array([[POINT[name] for name in pdf.obs]]))[0]) == pytest.approx(
            entry["density"], rel=1e-12
        )
    assert len(saved) == 6


def test_a_newer_format_is_refused():
    text = sph.SphericalHarmonicPDF(sph.angular_space(), {(1, 0): 0.1}).to_json()
    with pytest.raises(ValueError, match="Upgrade zfit-sphharm"):
        sph.SphericalHarmonicPDF.from_json(text.replace(r"\"format_version\": 1", r"\"format_version\": 2"))


def test_a_loss_and_its_result_survive_dill(make_top):
    top, _ = make_top(2)
    result = sph.NewtonMinimizer().minimize(sph.HarmonicNLL(top, top.sample(300)))
    copy = zfit.dill.loads(zfit.dill.dumps(result))
    assert float(copy.loss.value()) == pytest.approx(result.fmin, rel=1e-13)
    np.testing.assert_allclose(copy.covariance(), result.covariance())
    with pytest.raises(TypeError, match=r"Use zfit\.dill"):
        result.loss.to_dict()
