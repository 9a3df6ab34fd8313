"""Jobs whose workers warn, fail, die, or never come."""

import os
import signal
import socket
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pytest

import zfit_sphharm as sph
from zfit_sphharm.cli import main
from zfit_sphharm.parallel import pool, tasks
from zfit_sphharm.parallel.tasks import Workers


def test_spawned_workers_warn_fail_and_die(tmp_path, monkeypatch):
    with pool.SpawnedPool(1, preload="json") as executor:
        workers = Workers(executor)
        with pytest.warns(sph.ReliabilityWarning, match="^doubt$"):
            workers.start(partial(warnings.warn, "doubt", sph.ReliabilityWarning)).result()
        with pytest.raises(ValueError, match="invalid literal"):
            workers.start(partial(int, "x")).result()
        monkeypatch.chdir(tmp_path)
        assert workers.start(Path.cwd).result() == tmp_path.resolve()

        first = workers.start(os.getpid).result()
        assert first != os.getpid()
        os.kill(first, signal.SIGKILL)
        with pytest.warns(sph.PerformanceWarning, match="was killed"):
            assert workers.start(os.getpid).result() == os.getpid()
        second = workers.start(os.getpid).result()
        assert second not in (first, os.getpid())
        workers.start(partial(time.sleep, 1000))
    with pytest.raises(ProcessLookupError):
        os.kill(second, 0)
    with pytest.warns(sph.PerformanceWarning, match="workers cannot be used"):
        assert workers.start(os.getpid).result() == os.getpid()


def test_each_thread_keeps_its_own_warnings():
    code = "[(__import__('warnings').warn(text, kind), __import__('time').sleep(0.01)) for _ in range(5)]"
    with ThreadPoolExecutor(2) as executor:
        jobs = {text: partial(eval, code, {"text": text, "kind": sph.ReliabilityWarning}) for text in "ab"}
        started = {text: Workers(executor).start(job) for text, job in jobs.items()}
    for text, task in started.items():
        with pytest.warns(sph.ReliabilityWarning) as caught:
            task.result()
        assert [str(warning.message) for warning in caught] == [text] * 5


def test_a_cluster_without_workers_is_given_up(monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(tasks, "_PATIENCE", 0.1)
    monkeypatch.setattr(tasks, "_POLL", 0.05)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=0, **local) as cluster, cluster.get_client() as client:
        workers = Workers(client)
        started = [workers.start(partial(abs, -number)) for number in range(3)]
        with pytest.warns(sph.PerformanceWarning, match="no worker") as caught:
            assert [task.result() for task in started] == [0, 1, 2]
    assert len(caught) == 1


def test_a_study_whose_workers_are_gone_runs_here():
    (executor := ThreadPoolExecutor(1)).shutdown()
    with pytest.warns(sph.PerformanceWarning, match="workers cannot be used"):
        assert Workers(executor).lend(lambda given: given.submit(int).result() if given else "here") == "here"


def test_a_scheduler_that_does_not_answer_is_an_error(template, tmp_path, monkeypatch, capsys):
    pytest.importorskip("distributed")
    monkeypatch.setattr(pool, "_CONNECTING", 0.2)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        assert main(["run", str(template), "--out", str(tmp_path), "--scheduler", address]) == 1
    assert f"The scheduler {address} cannot be reached" in capsys.readouterr().err


@pytest.mark.parametrize("options", ["--workers 0", "--workers two", "--workers 1 --scheduler here"])
def test_bad_options_of_workers(options, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["run", "analysis.yaml", "--out", "out", *options.split()])
    assert "argument --workers" in capsys.readouterr().err


@pytest.mark.parametrize("argument", ["executor", "cache"])
def test_bad_arguments(config, argument):
    with pytest.raises(TypeError, match=f"{argument} must be"):
        sph.Analysis(config, **{argument: 2})
