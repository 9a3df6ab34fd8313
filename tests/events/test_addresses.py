"""Odd names of local files, and files on a server, which the tests run on the loopback interface."""

import os
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from numpy.testing import assert_allclose

from zfit_sphharm import read_events


@pytest.mark.parametrize("name", ["~backup.root", "a*b?.root", "données 50%.root", "x;1#y.root", "-", "a.root:b"])
def test_odd_names(write_trees, sample, tmp_path, monkeypatch, name):
    write_trees(t=sample.data).rename(tmp_path / name)
    monkeypatch.chdir(tmp_path)
    for files in (name, f"{name}:t", {name: "t"}, os.fsencode(name)):
        assert_allclose(read_events(files).reco, sample.reco, atol=1e-10)


def test_a_pattern_in_a_folder_with_brackets(write_trees, sample, tmp_path):
    (tmp_path / "job[1]").mkdir()
    write_trees(t=sample.data).rename(tmp_path / "job[1]" / "out1.dat")
    for pattern in ("*.dat", "out?.dat:t"):
        assert len(read_events(tmp_path / "job[1]" / pattern).reco) == sample.n_passed


def test_a_broken_link(tmp_path):
    (tmp_path / "link.root").symlink_to(tmp_path / "gone.root")
    with pytest.raises(FileNotFoundError, match="the link is broken"):
        read_events(tmp_path / "*.root")


@pytest.fixture
def server(write_trees, sample):
    contents = {"/mc_NOSYS.root": write_trees(t=sample.data).read_bytes(), "/page.root": b"<html>" * 1000}

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            content = contents.get(self.path, b"")
            span = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
            body = content[int(span[1]) : int(span[2]) + 1] if span else content
            self.send_response((206 if span else 200) if content else 403 if "secret" in self.path else 404)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            if self.command == "GET":
                self.wfile.write(body)

        do_HEAD = do_GET

        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as running:
        threading.Thread(target=running.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{running.server_port}"
        running.shutdown()


def test_remote_files(server, sample):
    assert_allclose(read_events(f"{server}/mc_%SYS%.root:t", nominal="NOSYS").reco, sample.reco, atol=1e-10)
    with pytest.raises(ValueError, match="variation must be part of the name"):
        read_events(f"{server}/mc_%SYS%.root", nominal="NOSYS", variation="JES")


@pytest.mark.parametrize(
    ("name", "error", "message"),
    [
        ("absent.root", FileNotFoundError, "no such file$"),
        ("mc_*.root", FileNotFoundError, "a pattern is not expanded"),
        ("page.root", OSError, "must be a ROOT file"),
        ("secret.root", OSError, "403|no such file"),
    ],
)
def test_a_remote_fault_is_not_called_damage(server, name, error, message):
    with pytest.raises(error, match=message) as caught:
        read_events(f"{server}/{name}")
    assert str(caught.value).startswith(f"{server}/{name}: ")
