"""The section ``intervals``, against the errors of the fit, which they must repeat where the likelihood is Gaussian."""

import numpy as np
import pytest
import zfit
from scipy import stats

import zfit_sphharm as sph
from zfit_sphharm.analysis.config.resolve import load_plan
from zfit_sphharm.analysis.limits import _excluded_from, cls_limits
from zfit_sphharm.analysis.plan import Alternative
from zfit_sphharm.fitting.asimov import asimov_data

REQUESTS = [
    {"parameters": ["f1"]},
    {"parameters": ["f1_plus"], "method": "cls"},
    {"parameters": ["jes"]},
    {"parameters": ["f1", "mu_tchannel"]},
    {"parameters": ["polarization"], "method": "cls"},
    {"parameters": ["f1"], "method": "cls"},
    {"parameters": ["mu_tchannel"], "method": "cls"},
    {"parameters": ["f1"], "method": "feldman_cousins", "toys": 20},
]


@pytest.fixture(scope="module")
def analysis(make_config):
    config = make_config() | {"intervals": REQUESTS, "systematics": {"jes": {"up": "JES__1up"}}}
    del config["regions"]
    config["samples"]["ttbar"]["normalization"] = config["samples"]["wjets"]["normalization"] = "fixed"
    config["fit"] |= {"closure": False, "float": ["f1"]}
    analysis = sph.Analysis(config, systematics=False)
    with pytest.warns(sph.ReliabilityWarning, match="no profile-likelihood interval of jes"):
        analysis.report()
    return analysis


@pytest.fixture(scope="module")
def content(analysis):
    return analysis.report().content


def error_of(content, name):
    return content["parameters"][name]["error"]


def test_the_entries_keep_their_order_and_one_that_fails_loses_no_other(analysis, content):
    entries, report = content["intervals"], analysis.report()
    assert [(e["parameters"], e["method"]) for e in entries] == [
        (request["parameters"], request.get("method", "profile")) for request in REQUESTS
    ]
    failed, entries = entries[2], entries[:2] + entries[3:]
    assert (failed["failure"], failed["68%"], failed["95%"]) == ("The systematic jes was left out.", None, None)
    assert "interval of jes: NOT COMPUTED. The systematic jes was left out." in report.text
    assert all(report.files[entry["picture"]].startswith(b"\x89PNG") for entry in entries)
    assert len({entry["picture"] for entry in entries}) == len(REQUESTS) - 1
    assert "95%: [{:.4g}, {:.4g}]".format(*entries[0]["95%"]) in report.text


def test_a_profile_repeats_the_error(content):
    value, error = content["parameters"]["f1"]["value"], error_of(content, "f1")
    for level, n in (("68%", 0.9945), ("95%", 1.96)):
        assert content["intervals"][0][level] == pytest.approx([value - n * error, value + n * error], abs=0.05 * error)


def test_a_region_is_the_ellipse_of_the_covariance(content):
    (contour,) = content["intervals"][3]["contours"]["68%"]
    offsets = np.array(contour) - [entry["value"] for entry in content["parameters"].values()]
    chi2 = np.einsum("pi,ij,pj->p", offsets, np.linalg.inv(content["covariance"]["total"]), offsets)
    assert chi2 == pytest.approx(stats.chi2.ppf(0.68, 2), rel=0.08)


def test_a_fixed_parameter_floats_for_its_own_interval_only(analysis, content):
    entry = content["intervals"][1]
    assert (entry["freed"], entry["alternative"], entry["95%"][0]) == (["f1_plus"], 0, 0)
    assert entry["best_fit"]["f1_plus"] < entry["68%"][1] < entry["95%"][1] < 0.5
    bands = [entry[f"expected{band}"]["95%"][1] for band in ("_m2", "_m1", "", "_p1", "_p2")]
    assert bands == sorted(set(bands))
    now = {p.name: p for p in analysis.fit().loss.get_params(floating=None)}
    assert {name for name, p in now.items() if p.floating} == set(content["parameters"])
    values = content["fixed"] | {name: entry["value"] for name, entry in content["parameters"].items()}
    assert {name: float(p.value()) for name, p in now.items()} == pytest.approx(values)


def test_the_polarization_gets_a_lower_limit(content):
    entry = content["intervals"][4]
    assert list(entry["scans"]) == ["lower"]
    assert 0.6 < entry["95%"][0] < entry["68%"][0] < 0.9
    assert entry["95%"][1] == entry["expected"]["95%"][1] == 1


def test_two_sides_of_cls_share_the_level(content):
    entry, value, error = content["intervals"][5], content["parameters"]["f1"]["value"], error_of(content, "f1")
    centre = entry["alternative"]
    assert centre == pytest.approx(0.303553)

    def limit(fitted, sign):
        """Where CLs = Φ(−distance from the fit) / Φ(the fit's distance from the alternative) is 2.5 %."""
        excess = sign * (fitted - centre) / error
        return fitted - sign * error * stats.norm.ppf(0.025 * stats.norm.cdf(excess))

    assert entry["95%"] == pytest.approx([limit(value, -1), limit(value, 1)], abs=0.1 * error)
    assert entry["expected"]["95%"] == pytest.approx([limit(centre, -1), limit(centre, 1)], abs=0.1 * error)


def test_a_limit_far_from_its_expectation(content):
    entry, value = content["intervals"][6], content["parameters"]["mu_tchannel"]["value"]
    error = error_of(content, "mu_tchannel")
    assert entry["95%"] == pytest.approx([0, value + 1.645 * error], abs=0.05 * error)
    assert 0 < entry["expected"]["95%"][1] < 3 * error


def test_feldman_cousins_throws_toys_on_a_small_grid(content):
    profile, toys = content["intervals"][0], content["intervals"][7]
    assert (toys["toys"], toys["seed"], len(toys["scan"]["grids"][0])) == (20, 1, 15)
    counts = 21 * np.array(toys["scan"]["p_values"][1:-1])
    assert counts == pytest.approx(counts.round())
    assert toys["68%"] == pytest.approx(profile["68%"], abs=error_of(content, "f1"))


@pytest.mark.parametrize(("lowest_polarization", "n_minima"), [(0, 1), (-1, 2)])
def test_a_second_solution_is_not_missed(lowest_polarization, n_minima):
    """With two angles, Re g_R near 0.77 and a negative polarisation look like the Standard Model."""
    free = [zfit.Parameter("g_r_real", 0, -2, 2), zfit.Parameter("polarization", 0.7, lowest_polarization, 1)]
    top = sph.PolarizedTopDecayPDF.from_couplings(sph.angular_space(2), g_r=free[0], polarization=free[1])
    data = asimov_data(top.copy(extended=5000))
    result = sph.NewtonMinimizer(restarts=False).minimize(sph.HarmonicNLL(top, data))
    scan = sph.profile_likelihood(result, free[:1])
    assert len(scan.intervals(0.95)) == n_minima
    limits = cls_limits(result, free[0], Alternative(0.0, ("lower", "upper")))
    assert limits.intervals["observed"]["95%"] == pytest.approx(scan.interval(0.95), abs=0.01)


@pytest.mark.parametrize("error", [0.0, 1e-6, 0.01, 5.0, np.inf, np.nan])
def test_the_grid_of_cls_is_found_from_any_guess(error):
    assert 0.1 < _excluded_from(0.0, 1.0, error, lambda x: x > 0.1) <= 0.14
    assert 0.76 <= _excluded_from(0.9, -1.0, error, lambda x: x < 0.8) < 0.8
    assert _excluded_from(0.9, 1.0, error, lambda x: False) == 1


@pytest.mark.parametrize(
    ("name", "fix", "alternative"),
    [
        ("f0_plus", {"f0_plus": 0.2}, (0, ("upper",))),
        ("polarization", {"polarization": -0.8}, (-0.8, ("upper",))),
        ("f1", {"f1": 1}, (1, ("lower",))),
        ("delta_minus", {}, (0, ("lower", "upper"))),
    ],
)
def test_the_side_of_cls_follows_from_the_configuration(config, name, fix, alternative):
    config |= {"fit": {"fix": fix}, "intervals": [{"parameters": name, "method": "cls"}]}
    assert load_plan(config, systematics=True).intervals[0].alternative == alternative
