"""A worker gives what the main process gives, or is refused at once."""

import multiprocessing
import pickle
import sys
import types
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import zfit
from numpy.testing import assert_allclose

import zfit_sphharm as sph
from zfit_sphharm.parallel import tasks

QUIET = {"seed": 1, "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore:Toys redraw only Gaussian")


def loss_with(constrain):
    c = zfit.Parameter("c", 0.1, -0.3, 0.3)
    pdf = sph.SphericalHarmonicPDF(sph.angular_space(1), {1: c})
    return sph.HarmonicNLL(
        pdf, np.linspace(-1, 1, 100)[:, None], constraints=zfit.constraint.SimpleConstraint(constrain(c), [c])
    )


def closure(c):
    return lambda: 0.5 * ((c - 0.1) / 0.01) ** 2


def test_a_closure_gives_the_same_on_threads_and_after_pickling():
    loss = loss_with(closure)
    with ThreadPoolExecutor(2) as pool:
        pooled = sph.run_toys(loss, 4, executor=pool, batch_size=1, **QUIET)
    assert_allclose(pooled.values["c"], sph.run_toys(loss, 4, **QUIET).values["c"], rtol=1e-9)
    posterior = sph.LogPosterior(loss)
    assert pickle.loads(pickle.dumps(posterior))([0.13]) == pytest.approx(posterior([0.13]))


def test_a_function_that_reads_a_parameter_of_its_module_is_refused(monkeypatch):
    module = types.ModuleType("my_analysis")
    exec("def penalty():\n    return 0.5 * ((c - 0.1) / 0.01) ** 2", vars(module))
    monkeypatch.setitem(sys.modules, "my_analysis", module)
    loss = loss_with(lambda c: vars(module).update(c=c) or module.penalty)
    with ThreadPoolExecutor(1) as pool, pytest.raises(ValueError, match="gives other values than the original"):
        sph.run_toys(loss, 2, executor=pool, **QUIET)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="there is no fork here")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_tensorflow_in_a_forked_process_is_refused():
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool, pytest.raises(ValueError, match="spawn"):
        sph.run_toys(loss_with(closure), 2, executor=pool, **QUIET)


def test_a_cluster_without_workers_is_not_waited_for(monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(tasks, "_PATIENCE", 0.5)
    loss = loss_with(closure)
    with (
        distributed.LocalCluster(n_workers=0, processes=False, dashboard_address=None) as cluster,
        distributed.Client(cluster) as client,
        pytest.warns(sph.PerformanceWarning, match="no worker"),
    ):
        assert not sph.run_toys(loss, 2, executor=client, **QUIET).n_failed
