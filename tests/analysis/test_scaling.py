"""A whole analysis on workers and from its cache gives what it gives without them."""

import copy
import json
import os
import shutil
import signal
import threading
import time
import warnings

import pytest
import yaml

import zfit_sphharm as sph
from zfit_sphharm.analysis import effects, reading, resuming
from zfit_sphharm.analysis.cache import Cache
from zfit_sphharm.cli import main
from zfit_sphharm.folding.folding import Folding
from zfit_sphharm.parallel.checkpoint import Checkpoint

pytestmark = pytest.mark.filterwarnings("default::UserWarning")  # the report holds them


@pytest.fixture(scope="module")
def small(make_config, without_some_truth):
    """One region. Reading its signal gives a warning."""
    config = make_config()
    del config["regions"], config["samples"]["wjets"]
    config["samples"]["tchannel"] |= {"files": str(without_some_truth), "l_max": 3}
    config["samples"]["ttbar"]["l_max"] = 2
    config["data"]["cut"] = "pass_NOSYS && eventNumber % 5 == 0"
    config["systematics"] = {"jes": {"up": "JES__1up"}}
    config["fit"] = {"angles": 2, "float": ["f1"], "closure": False}
    config["intervals"] = [{"parameters": "f1", "method": "feldman_cousins", "toys": 20}]
    return config


@pytest.fixture(scope="module")
def first(small, tmp_path_factory):
    """The report of a run in this process, and the cache that it left."""
    folder = tmp_path_factory.mktemp("cache")
    with warnings.catch_warnings(action="ignore"):
        report = sph.Analysis(small, cache=folder).report()
    assert any("truth" in text and "unmatched.root" in text for text in report.content["warnings"])
    return report, folder


@pytest.fixture
def cache(first, tmp_path):
    return shutil.copytree(first[1], tmp_path / "cache")


@pytest.fixture
def work(monkeypatch):
    """The costly calls of this process, as they happen."""
    calls = []

    def count(owner, name, label):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *args, **kwargs: calls.append(label) or original(*args, **kwargs))

    count(reading.Slice, "check", "check")
    count(reading.Slice, "read", "events")
    count(sph.DetectorResponse, "fit", "response")
    count(sph.BackgroundModel, "fit", "background")
    count(Folding, "calibrated", "calibration")
    count(effects, "read_varied", "effects")
    count(Checkpoint, "append", "toys")
    return calls


def assert_same(found, expected, key="result"):
    if isinstance(expected, dict):
        assert list(found) == list(expected), key
        for name in expected:
            assert_same(found[name], expected[name], f"{key}.{name}")
    elif isinstance(expected, list):
        for one, other in zip(found, expected, strict=True):
            assert_same(one, other, key)
    else:
        assert found == (pytest.approx(expected, rel=1e-9, abs=1e-12) if isinstance(expected, float) else expected), key


def run(config, folder, *options):
    (folder / "analysis.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
    assert main(["run", str(folder / "analysis.yaml"), "--out", str(folder), "--quiet", *options]) == 0
    return json.loads((folder / "result.json").read_text())


def test_a_cluster_that_loses_a_worker_gives_the_same_report(small, first, tmp_path):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        cluster.get_client() as client,
    ):
        pids, killed, is_over = client.run(os.getpid), [], threading.Event()

        def kill_a_busy_worker():
            while not killed and not is_over.wait(0.01):
                killed.extend([address for address, jobs in client.processing().items() if jobs][:1])
            for address in killed:
                os.kill(pids[address], signal.SIGKILL)

        (killer := threading.Thread(target=kill_a_busy_worker)).start()
        try:
            content = run(small, tmp_path, "--scheduler", cluster.scheduler_address, "--no-cache")
        finally:
            is_over.set()
            killer.join()
        loaded = client.run(eval, "[name for name in __import__('sys').modules if '.' not in name]").values()
    assert killed
    assert_same(content, first[0].content)
    assert any("uproot" in names for names in loaded)
    assert not any("tensorflow" in names for names in loaded)
    assert not (tmp_path / "cache").exists()


def test_own_workers_resume_an_interrupted_run(small, first, cache, tmp_path):
    before = {path.name for path in cache.iterdir()}
    for path in (*cache.glob("effects-*"), next(cache.glob("shape-*"))):
        path.unlink()
    assert_same(run(small, tmp_path, "--workers", "2"), first[0].content)
    assert {path.name for path in cache.iterdir()} == before
    assert (tmp_path / "projections.png").read_bytes() == first[0].files["projections.png"]


def test_a_second_run_repeats_no_work(small, first, cache, work):
    assert_same(sph.Analysis(small, cache=cache).report().content, first[0].content)
    for fit in ({"form": "couplings"}, {"start": {"f1": 0.4}, "fix": {"polarization": 0.7}}):
        sph.Analysis(small | {"fit": {"angles": 2} | fit, "intervals": []}, cache=cache).build_models()
    assert work == []


def test_a_change_repeats_what_depends_on_it(small, cache, work, tmp_path):
    def repeated(config, step):
        work.clear()
        getattr(sph.Analysis(config, cache=cache), step)()
        return [label for label in work if label != "check"]

    config = copy.deepcopy(small)
    config["systematics"]["jes"]["up"] = "JES__1down"
    assert repeated(config, "build_models") == ["effects", "effects"]
    config["samples"]["ttbar"]["l_max"] = 1
    assert repeated(config, "build_models") == ["background", "calibration", "effects", "effects"]
    config["samples"]["ttbar"]["cut"] = "pass_%SYS% && eventNumber % 2 == 0"
    assert repeated(config, "fit_shapes") == ["events", "background"]
    assert repeated(config | {"fit": {"angles": 3}}, "read") == []

    config["data"]["files"] = str(path := shutil.copy(config["data"]["files"], tmp_path / "data.root"))
    assert repeated(config, "read") == ["events"]
    analysis = sph.Analysis(config)
    os.utime(path, ns=(0, path.stat().st_mtime_ns + 1000))
    assert repeated(config, "read") == ["events"]
    with pytest.raises(OSError, match=r"data\.files: .*changed"):
        analysis.read()

    status, content = path.stat(), path.read_bytes()
    path.write_bytes(b"toor" + content[4:])
    os.utime(path, ns=(0, status.st_mtime_ns))
    with pytest.raises(OSError, match="must be a ROOT file"):
        sph.Analysis(config, cache=cache)


def test_damaged_entries_are_made_again(small, first, cache, work):
    (events, other, _), effect = sorted(cache.glob("events-*")), next(cache.glob("effects-*"))
    shutil.copy(other, events)
    effect.write_bytes(effect.read_bytes()[:-100])
    content = bytearray((calibration := next(cache.glob("calibration-*"))).read_bytes())
    content[len(content) // 2] ^= 1
    calibration.write_bytes(content)
    fitted = sph.Analysis(small, cache=cache).fit().params["f1"]["value"]
    assert sorted(work) == ["calibration", "effects", "events"]
    assert fitted == pytest.approx(first[0].content["parameters"]["f1"]["value"], rel=1e-9)


def test_an_unwritable_cache_only_warns(small, tmp_path):
    (tmp_path / "file").touch()
    with pytest.warns(sph.PerformanceWarning, match="cache .* cannot be written"):
        assert "data" in sph.Analysis(small, cache=tmp_path / "file" / "cache").read()


def test_interrupted_toys_are_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(resuming, "_EVERY", 0.01)

    def study(fingerprint, toy):
        return lambda path: (file := Checkpoint(path, fingerprint, bool)).append({(0, toy): [1.0]}) or list(file.rows)

    def interrupted(path):
        study("a", 0)(path)
        cache, deadline = Cache(tmp_path), time.monotonic() + 60
        while cache.load(cache.name("toys", "inputs")) != path.read_text():  # as if the process were killed now
            assert time.monotonic() < deadline
            time.sleep(0.01)
        study("a", 1)(path)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        resuming.resumed(Cache(tmp_path), "inputs", interrupted)
    assert resuming.resumed(Cache(tmp_path), "inputs", study("a", 2)) == [(0, 0), (0, 1)]
    assert resuming.resumed(Cache(tmp_path), "inputs", study("another model", 0)) == []


def test_unused_entries_are_bounded(tmp_path):
    (tmp_path / "mine.txt").touch()
    names = []
    for age in range(4):
        cache = Cache(tmp_path)
        cache.store(name := cache.name("shape", age), "x" * 1000)
        os.utime(tmp_path / name, (age, age))
        cache.prune()
        names.append(name)
    assert {path.name for path in tmp_path.iterdir()} == {"mine.txt", *names[-2:]}
