"""What we rely on in the private parts of zfit and hepstats. A failure here means that one of them has changed."""

import importlib
import pkgutil

import numpy as np
import pytest
import zfit
from hepstats.hypotests.calculators import AsymptoticCalculator
from hepstats.hypotests.parameters import POI, POIarray

from zfit_sphharm.pdf import upstream

SPACE = zfit.Space("x", -5, 5)
#: What Python and zfit themselves put in every subclass.
SET_ON_EVERY_SUBCLASS = {
    "_abc_impl",
    "_additional_repr",
    "_analytic_integral",
    "_context",
    "_inverse_analytic_integral",
    "_name",
    "_repr",
}


def gauss(mean=0.0, **keywords):
    return zfit.pdf.Gauss(mean, 1.0, SPACE, **keywords)


@pytest.fixture
def mean():
    return zfit.Parameter("mean", 0.25, -1, 1)


@pytest.fixture
def result(mean):
    loss = zfit.loss.UnbinnedNLL(gauss(mean), zfit.Data(np.linspace(-1, 1, 20), obs=SPACE))
    return zfit.minimize.Minuit().minimize(loss)


def test_stored_value(mean):
    assert upstream.stored_value(mean) == 0.25
    mean.assign(1.5)
    assert (upstream.stored_value(mean), float(mean.value())) == (1.5, 1)


def test_function_of(mean):
    def double(params):
        return 2 * params["x"]

    assert upstream.function_of(zfit.ComposedParameter("a", double, params={"x": mean}, unpack_params=False)) is double
    unpacked = zfit.ComposedParameter("b", lambda x: 3 * x, params={"x": mean}, unpack_params=True)
    assert float(upstream.function_of(unpacked)(unpacked.params)) == 0.75


def test_the_parts_of_complex_parameters(mean):
    other = zfit.Parameter("other", 0.5)
    cartesian = zfit.ComplexParameter.from_cartesian("cartesian", mean, other)
    polar = zfit.ComplexParameter.from_polar("polar", mean, other)
    for parts in (upstream.cartesian_parts(cartesian), upstream.polar_parts(polar)):
        assert [part.name for part in parts] == ["mean", "other"]
    assert (upstream.cartesian_parts(polar), upstream.polar_parts(cartesian)) == (None, None)


@pytest.mark.filterwarnings("ignore::zfit.util.warnings.ChangedFeatureWarning")
@pytest.mark.parametrize(
    ("fracs", "expected"),
    [(0.3, (True, True, False)), ([0.3, 0.7], (False, True, False)), (None, (False, False, True))],
)
def test_how_a_sum_was_made(fracs, expected):
    pdf = zfit.pdf.SumPDF([gauss(extended=None if fracs else 10.0) for _ in range(2)], fracs)
    questions = (upstream.has_remainder_fraction, upstream.has_given_fractions, upstream.has_yield_of_parts)
    assert tuple(question(pdf) for question in questions) == expected


def test_using_params(mean):
    with upstream.using_params(gauss(mean), {"mean": 0.5}):
        assert float(mean.value()) == 0.5
    assert float(mean.value()) == 0.25


@pytest.mark.parametrize("maxiter", [None, 7])
def test_given_maxiter(maxiter):
    assert upstream.given_maxiter(zfit.minimize.BaseMinimizer(maxiter=maxiter)) == maxiter


def test_complete_result(result):
    loss, other = result.loss.create_new(), zfit.Parameter("other", 0.0)
    upstream.complete_result(result, loss, {other: 0.5}, at_limit=True)
    assert result.loss is loss
    assert (result.params[other]["value"], result.values[other], result.params_at_limit) == (0.5, 0.5, True)


def test_checked_params(result, mean):
    assert upstream.checked_params(result, None) == upstream.checked_params(result, [mean]) == [mean]


def test_is_frozen(result):
    assert not upstream.is_frozen(result)
    result.freeze()
    assert upstream.is_frozen(result)


def test_the_caches_of_a_calculator(result, mean):
    calculator = AsymptoticCalculator(result, zfit.minimize.Minuit())
    upstream.observed_profile(calculator)[POI(mean, 0.5)] = 12.0
    upstream.asimov_profile(calculator)[POI(mean, 0.5)] = 34.0
    assert calculator.obs_nll(POIarray(mean, [0.5])).tolist() == [12]
    assert calculator.asimov_nll(POIarray(mean, [0.5]), POI(mean, 0.0)).tolist() == [34]


def our_subclasses(base):
    for cls in base.__subclasses__():
        yield from [cls] if cls.__module__.startswith("zfit_sphharm") else []
        yield from our_subclasses(cls)


@pytest.mark.parametrize(("path", "hooks"), upstream.HOOKS.items())
def test_we_override_the_listed_hooks_and_no_other_private_name(path, hooks):
    for module in ("fitting.minimizer", "fitting.moments", "hypotests"):
        importlib.import_module(f"zfit_sphharm.{module}")
    base = pkgutil.resolve_name(path)
    ours = {name for cls in our_subclasses(base) for name in vars(cls) if name[0] == "_" and name[1] != "_"}
    assert {name for name in ours - SET_ON_EVERY_SUBCLASS if hasattr(base, name)} == set(hooks)
