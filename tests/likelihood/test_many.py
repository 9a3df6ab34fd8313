"""Many fits at once against the same fits one by one, and Gaussian toys against those of events."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import zfit_sphharm as sph
from zfit_sphharm.fitting.bridge import snapshot_of
from zfit_sphharm.fitting.complete import completed
from zfit_sphharm.likelihood import jet
from zfit_sphharm.likelihood.gaussian import Gaussian
from zfit_sphharm.likelihood.jobs import StatisticJob, fit_and_profile, profile, statistic
from zfit_sphharm.likelihood.quick import gaussian_at, quickened, statistics_of
from zfit_sphharm.likelihood.search import minimise
from zfit_sphharm.top import rate

QUIET = {"seed": 1, "progress": False}
FLOATING = ("f1", "f1_plus", "delta_minus")


@pytest.fixture
def make_loss(make_top, smooth):
    def make(n=8000, floating=FLOATING, **values):
        background = sph.BackgroundModel(smooth["background"], covariance=np.diag([1e-4, 2e-4]))
        top = make_top(2, floating=floating, **{"f0_plus": 0.01} | values)[0]
        model = sph.DetectorFoldedPDF(top, **smooth | {"background": background, "signal_fraction": 0.7})
        return sph.HarmonicNLL(model, model.sample(n))

    return make


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.sampled_from([[0, 1, 4, 5], [3], [2, 0]]))
def test_jets_of_many_rows_are_those_of_each(seed, varied):
    rng = np.random.default_rng(seed)
    values, matrix, slopes = rng.uniform(0.1, 0.9, (3, 6)), rng.normal(size=(4, 10)), rng.normal(size=(4, 3))

    def formula(seeded):
        weights = rate.weights_from_fractions(*seeded, xp=jet)
        return (
            jet.tensordot(matrix, weights / jet.sum(jet.exp(weights)), 1) * jet.take(weights, [1, 1, 8, 2])
            + matrix[:, 0]
        )

    many = formula(jet.seed_many(values, varied))
    for row, own in enumerate(values):
        one = formula(jet.seed(own, varied))
        assert_allclose(many.value[:, row], one.value, atol=1e-13)
        assert_allclose(many.gradient[:, row], one.gradient, atol=1e-12)
        assert_allclose(many.hessian_along(slopes)[row], np.tensordot(slopes[:, row], one.hessian, 1), atol=1e-11)


@pytest.mark.parametrize("scanned", [("f1",), ("f1_plus", "delta_minus")])
def test_a_scan_at_once_has_the_values_of_single_fits(make_loss, scanned):
    loss = make_loss(f1_plus=0.02)
    snapshot, scan = completed(snapshot_of(loss)), sph.profile_likelihood(loss, list(scanned))
    best = minimise(snapshot.problem, snapshot.values, snapshot.free)
    assert Gaussian.of(snapshot.problem, best.values, snapshot.free) is not None
    near = np.argwhere(scan.statistic < 40)
    for index in near[:: len(near) // 12]:
        hypothesis = {
            snapshot.position(name): grid[i] for name, grid, i in zip(scanned, scan.grids, index, strict=True)
        }
        alone = profile(snapshot.problem, best.values, snapshot.free, hypothesis)
        assert scan.statistic[tuple(index)] == pytest.approx(statistic(best, alone), abs=1e-3)


@pytest.mark.parametrize("values", [{"f1_plus": 0.0}, {"f1_plus": 0.01, "polarization": 0.08}])
def test_toys_at_once_find_the_minima_of_single_fits_on_a_boundary_and_with_a_loose_phase(make_loss, values):
    snapshot = completed(snapshot_of(make_loss(**values)))
    gaussian, position = gaussian_at(snapshot.problem, snapshot.values, snapshot.free), snapshot.position("f1")
    observed, hypotheses = gaussian.draw(30, np.random.default_rng(1)), [{position: snapshot.values[position]}]
    best, statistics = statistics_of(gaussian, observed, snapshot.free, hypotheses)
    for y, value, (found,) in zip(observed, best.value, statistics, strict=True):
        alone, (held,) = fit_and_profile(gaussian.problem(y), snapshot.values, snapshot.free, hypotheses)
        assert value < alone.value + 1e-3
        assert value + found / 2 < held.value + 1e-3
        assert found == pytest.approx(statistic(alone, held), abs=0.05)


def test_gaussian_toys_have_the_distribution_of_exact_ones_on_a_boundary(make_loss):
    snapshot = completed(snapshot_of(make_loss(4000, floating=("f1", "f1_plus"), f1_plus=0.0, f0_plus=0.0)))
    job = StatisticJob(
        snapshot.problem.blank(), snapshot.values[None], snapshot.free, [1], [[{snapshot.position("f1_plus"): 0.0}]]
    )
    quick = quickened(job)
    assert type(quick) is not StatisticJob
    exact, fast = (np.array([own(0, toy) for toy in range(n)]) for own, n in ((job, 250), (quick, 2000)))
    for column in (0, 1, -1):
        assert stats.ks_2samp(exact[:, column].round(4), fast[:, column].round(4)).pvalue > 1e-3
    assert np.mean(fast[:, -1] > 2.706) == pytest.approx(0.05, abs=0.015)  # half a χ², by Chernoff's theorem


def test_few_events_or_a_density_that_touches_zero_get_exact_toys(make_loss, make_top):
    top = make_top(3, f1_plus=0.0, f0_plus=0.0, floating=("f1", "f1_plus"))[0]
    for loss in (make_loss(300), sph.HarmonicNLL(top, top.sample(50_000))):
        snapshot = snapshot_of(loss)
        assert gaussian_at(snapshot.problem, snapshot.values, snapshot.free) is None


def test_a_gaussian_toy_depends_on_its_seed_and_number_alone(make_loss, tmp_path):
    loss, path = make_loss(), tmp_path / "toys.jsonl"
    whole = sph.run_toys(loss, 230, **QUIET).values["f1"]
    sph.run_toys(loss, 7, checkpoint=path, **QUIET)
    with ThreadPoolExecutor(2) as pool:
        resumed = sph.run_toys(loss, 230, checkpoint=path, executor=pool, batch_size=3, **QUIET).values["f1"]
    assert_allclose(resumed, whole, rtol=1e-12)
    assert len(np.unique(whole)) == 230
    with pytest.raises(ValueError, match="another study"):
        sph.run_toys(loss, 230, checkpoint=path, exact=True, **QUIET)


def test_a_large_sample_ends_where_the_events_have_their_minimum(make_loss):
    snapshot = snapshot_of(make_loss(120_000))
    found = minimise(snapshot.problem, snapshot.values * 0.9, snapshot.free)
    exact = snapshot.problem.evaluate(found.values, snapshot.free)
    assert exact.gradient @ np.linalg.solve(exact.hessian, exact.gradient) / 2 < 2e-5
    assert found.value == pytest.approx(exact.value, abs=1e-4)
    assert_allclose(*(np.linalg.inv(own.hessian).diagonal() for own in (found.evaluation, exact)), rtol=2e-3)
