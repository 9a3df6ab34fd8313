import multiprocessing
import os
import pickle
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import zfit
from scipy import stats

import zfit_sphharm as sph
from zfit_sphharm.fitting.bridge import snapshot_of
from zfit_sphharm.likelihood import jobs

QUIET = {"seed": 7, "progress": False}
SPAWN = multiprocessing.get_context("spawn")


@pytest.fixture
def loss(make_top, smooth):
    model = sph.DetectorFoldedPDF(make_top(2, polarization=0.6)[0], **smooth)
    return sph.HarmonicNLL(model, model.sample(1500))


def table(toys):
    return np.array([*toys.values.values(), *toys.errors.values()])


def assert_same(found, expected):
    """Equal but for rounding, which may differ between processes. Another toy differs in the second digit."""
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)


def count_toys(monkeypatch, stop_at=None):
    """Counts the toys that run in this process, and interrupts the run before one of them."""
    original, calls = jobs.FitJob.__call__, []

    def counted(job, point, toy):
        if toy == stop_at:
            raise KeyboardInterrupt
        calls.append(toy)
        return original(job, point, toy)

    monkeypatch.setattr(jobs.FitJob, "__call__", counted)
    return calls


def test_pulls_are_standard_normal_across_pi(loss):
    toys = sph.run_toys(loss, 300, truth={"delta_minus": 3.1}, **QUIET)
    assert toys.n_failed == 0
    assert (toys.values["delta_minus"] < 0).any()
    for pulls in toys.pulls.values():
        assert stats.kstest(pulls, "norm").pvalue > 1e-3
    assert "300 toys, 0 failed" in repr(toys)


def test_yields_and_constraints_fluctuate_in_two_channels(make_top):
    n, mass = zfit.Parameter("n", 400, 0, 1e4), zfit.Space("mass", 100, 250)
    top, parameters = make_top(2, floating=("f1", "f0_plus"), f1_plus=0.0, polarization=0.0)
    first = zfit.pdf.ProductPDF([top, zfit.pdf.Gauss(172.0, 15.0, mass)], extended=n)
    second = top.copy(obs=sph.angular_space(1))
    constraint = zfit.constraint.GaussianConstraint(
        parameters["f0_plus"], 0.1, sigma=0.02
    )  # the data say nothing on it
    loss = sph.HarmonicNLL([first, second], [first.sample(), second.sample(300)], constraints=constraint)
    toys = sph.run_toys(loss, 200, truth={"f0_plus": 0.3, n: 900}, **QUIET)
    for name, mean, width in (("n", 900, 30), ("f0_plus", 0.3, 0.02)):
        assert stats.kstest(toys.values[name], stats.norm(mean, width).cdf).pvalue > 1e-3
    assert stats.kstest(toys.pulls["f1"], "norm").pvalue > 1e-3


def test_toys_of_a_floating_mass_shape_and_their_asimov_set(make_top):
    mean, mass = zfit.Parameter("mean", 172.0, 150, 200), zfit.Space("mass", 100, 250)
    peak = zfit.pdf.SumPDF([zfit.pdf.Gauss(mean, 2.0, mass), zfit.pdf.Uniform(100, 250, mass)], 0.7)
    model = zfit.pdf.ProductPDF([peak, make_top(1, floating=("f1",))[0]])
    loss = zfit.loss.UnbinnedNLL(model, model.sample(500))
    snapshot = snapshot_of(loss)
    events = snapshot.problem.parts[0].model.draw(20_000, snapshot.values, np.random.default_rng(1))
    assert stats.kstest(events[:, 0], lambda m: 0.7 * stats.norm.cdf(m, 172, 2) + 0.3 * (m - 100) / 150).pvalue > 1e-3
    assert abs(np.corrcoef(abs(events[:, 0] - 172), events[:, 1])[0, 1]) < 0.03
    at_truth = snapshot.problem.expected(snapshot.values).evaluate(snapshot.values, snapshot.free)
    assert at_truth.gradient / np.sqrt(np.diag(at_truth.hessian)) == pytest.approx(0, abs=1e-3)

    serial = sph.run_toys(loss, 6, **QUIET)
    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_allclose(
            table(sph.run_toys(loss, 6, executor=pool, batch_size=2, **QUIET)), table(serial), rtol=1e-9
        )
    assert float(mean.value()) == 172


def test_a_seed_gives_the_same_toys_on_any_executor(loss):
    expected = table(sph.run_toys(loss, 12, **QUIET))
    assert not np.array_equal(table(sph.run_toys(loss, 12, seed=8, progress=False)), expected)
    with ThreadPoolExecutor(3) as threads, ProcessPoolExecutor(2, SPAWN) as processes:
        for executor in (threads, processes):
            assert_same(table(sph.run_toys(loss, 12, executor=executor, batch_size=5, **QUIET)), expected)
        assert not processes.submit(eval, "'tensorflow' in __import__('sys').modules").result()


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning", "ignore::ResourceWarning")
def test_a_dask_cluster_gives_the_same_toys_although_a_worker_is_killed(loss, monkeypatch):
    from dask.distributed import Client, LocalCluster

    expected, keep = table(sph.run_toys(loss, 60, **QUIET)), sph.parallel.runner.Runner._distribute
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}, **options) as cluster,
        Client(cluster) as client,
    ):
        victims = list(client.run(os.getpid).values())[:1]

        def kill_after_the_first_batch(*arguments):
            *first, store = arguments
            keep(*first, lambda rows: (store(rows), victims and os.kill(victims.pop(), signal.SIGKILL)))

        monkeypatch.setattr(sph.parallel.runner.Runner, "_distribute", kill_after_the_first_batch)
        assert_same(table(sph.run_toys(loss, 60, executor=client, batch_size=3, **QUIET)), expected)
        assert not victims


def test_a_killed_process_loses_no_finished_toy(loss, monkeypatch, tmp_path):
    expected, append = table(sph.run_toys(loss, 100, **QUIET)), sph.parallel.checkpoint.Checkpoint.append
    with ProcessPoolExecutor(1, SPAWN) as pool:
        victims = [pool.submit(os.getpid).result()]

        def append_and_kill(file, rows):
            append(file, rows)
            if victims:
                os.kill(victims.pop(), signal.SIGKILL)

        monkeypatch.setattr(sph.parallel.checkpoint.Checkpoint, "append", append_and_kill)
        here = count_toys(monkeypatch)
        with pytest.warns(sph.PerformanceWarning, match="A worker died"):
            toys = sph.run_toys(loss, 100, executor=pool, checkpoint=tmp_path / "toys", **QUIET)
    assert_same(table(toys), expected)
    assert 0 < len(here) <= 90
    assert len((tmp_path / "toys").read_text().splitlines()) == 101


def test_an_interrupted_run_resumes(loss, monkeypatch, tmp_path):
    expected, path = table(sph.run_toys(loss, 10, **QUIET)), tmp_path / "toys.jsonl"
    with monkeypatch.context() as patch:
        count_toys(patch, stop_at=6)
        with pytest.raises(KeyboardInterrupt):
            sph.run_toys(loss, 10, checkpoint=path, **QUIET)
    path.write_text(path.read_text() + "[0, 6, [1.0, 0.3")
    here = count_toys(monkeypatch)
    assert_same(table(sph.run_toys(loss, 10, checkpoint=path, **QUIET)), expected)
    assert here == [6, 7, 8, 9]


def test_a_checkpoint_of_something_else_is_left_alone(loss, tmp_path):
    path = tmp_path / "toys.jsonl"
    sph.run_toys(loss, 2, checkpoint=path, **QUIET)
    saved = path.read_text()
    other_model = loss.create_new(model=loss.model[0].copy(signal_fraction=0.7))
    for other, options in ((loss, {"seed": 8}), (loss, {"truth": {"f1": 0.351}}), (other_model, {})):
        with pytest.raises(ValueError, match="toys of another study"):
            sph.run_toys(other, 2, checkpoint=path, **QUIET | options)
    assert path.read_text() == saved
    for text, message in (
        ("notes", "not a checkpoint"),
        (saved + "oops\n", "damaged in line 4"),
        (saved.replace(": 1,", ": 2,", 1), "Upgrade"),
    ):
        path.write_text(text)
        with pytest.raises(ValueError, match=message):
            sph.run_toys(loss, 2, checkpoint=path, **QUIET)


def test_failed_fits_are_counted_and_shown(loss, monkeypatch):
    minimise, budgets = jobs.minimise, iter([None, 1, None, 1])
    monkeypatch.setattr(jobs, "minimise", lambda *a: minimise(*a, max_evaluations=next(budgets), restarts=False))
    with pytest.warns(sph.ReliabilityWarning, match="2 of 4 toys failed"):
        toys = sph.run_toys(loss, 4, **QUIET)
    assert toys.n_failed == 2
    assert np.isnan(toys.pulls["f1"]).tolist() == [False, True, False, True]


def test_a_job_carries_no_events(loss):
    problem = snapshot_of(loss).problem
    assert len(pickle.dumps(problem)) - len(pickle.dumps(problem.blank())) == pytest.approx(1500 * 2 * 8, abs=100)


def test_coverage_at_a_boundary():
    """A Gaussian measurement of a positive mean, where Wilks' intervals cover too much and Feldman-Cousins' do not."""
    c = zfit.Parameter("c", 0.0, 0, 0.15)
    pdf = sph.SphericalHarmonicPDF(sph.angular_space(1), {1: c})
    loss = sph.HarmonicNLL(pdf, np.zeros((1000, 1)))
    wilks = sph.coverage(loss, c, 300, n_toys=0, **QUIET).fraction(0.68)
    toys = sph.coverage(loss, c, 300, n_toys=24, **QUIET).fraction(0.68)
    assert wilks[0] == pytest.approx(0.84, abs=3 * wilks[1])
    assert toys[0] == pytest.approx(0.68, abs=3 * toys[1])
