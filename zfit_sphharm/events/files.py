"""Finding files and trees, and reading one branch as one number per event."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import awkward as ak
import uproot

from .._checks import as_column, refuse
from .._typing import BoolArray, FloatArray

Files: TypeAlias = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

_TREE_CLASSES = {"TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple"}


class Tree:
    """An open TTree or RNTuple."""

    def __init__(self, tree: Any, label: str) -> None:
        self._tree = tree
        #: ``"path:tree"``
        self.label = label
        self.n_events = int(tree.num_entries)
        self.names: list[str] = tree.keys()

    def read(self, branch: str, rows: BoolArray | None = None, span: slice = slice(None)) -> FloatArray:
        """The values in a `span` of entries. `rows`, a mask over the whole tree, picks among them.

        A list of one value stands for that value, and an empty list gives NaN.
        """
        with _reading(self.label):
            values = self._tree[branch].array(entry_start=span.start, entry_stop=span.stop, array_cache=None)
        if values.ndim == 2:
            counts = ak.to_numpy(ak.num(values))
            several = counts > 1 if rows is None else (counts > 1) & rows[span]
            refuse(several, f"{branch} must hold one value per event, got several", advice="; select one object first")
            values = ak.firsts(values)
        column = as_column(values, branch)
        return column if rows is None else column[rows[span]]


def find_files(files: Files, tree: str | None) -> list[tuple[str, str | None]]:
    """Pairs of path and tree name (None if not given), with patterns expanded in alphabetical order."""
    found: list[tuple[str, str | None]] = []
    for entry in [files] if isinstance(files, str | os.PathLike) else files:
        pattern, own_tree = _split(os.fspath(entry))
        found += [(path, own_tree or tree) for path in _expand(pattern)]
    if not found:
        raise ValueError("files must name at least one file, got none")
    return found


def identify(label: str) -> str:
    """The same string for every spelling of one ``"path:tree"``."""
    path, _, tree = label.rpartition(":")
    return label if _is_remote(path) else f"{Path(path).resolve()}:{tree}"


@contextmanager
def open_tree(path: str, name: str | None) -> Iterator[Tree]:
    """Open the tree of this name, or the only one. Without a cycle number, the highest cycle is read."""
    size = None if _is_remote(path) else _check_signature(path)
    with _reading(path):
        file = uproot.open({path if size is None else Path(path): None}, array_cache=None)
    with file:
        if size is not None and size < file.file.fEND:
            raise OSError(f"{path}: the file is truncated, with {size} of {file.file.fEND} bytes; copy it again")
        with _reading(path):
            candidates = [key for key, kind in file.classnames(cycle=False).items() if kind in _TREE_CLASSES]
        name = _choose_tree(path, name, candidates)
        if name not in file:
            raise ValueError(f"{path}: the tree must be one of {', '.join(file.keys())}, got {name!r}")
        with _reading(path):
            tree = Tree(file[name], f"{path}:{name}")
        yield tree


def _is_remote(path: str) -> bool:
    return "://" in path


def _split(entry: str) -> tuple[str, str | None]:
    """Separate ``path:tree``. A colon may also belong to a file name, a drive or a URL."""
    path, _, tree = entry.rpartition(":")
    is_file = re.search(r"\.root(\.\d+)?$|\*", path) or Path(path).is_file()
    return (path, tree or None) if is_file and not Path(entry).exists() else (entry, None)


def _expand(pattern: str) -> list[str]:
    if _is_remote(pattern):
        return [pattern]
    pattern = str(Path(pattern).expanduser())
    if Path(pattern).exists():
        return [pattern]
    if matches := sorted(glob.glob(pattern, recursive=True)):  # noqa: PTH207 (Path.glob takes no absolute pattern)
        return matches
    raise FileNotFoundError(f"{pattern}: no such file")


def _check_signature(path: str) -> int:
    """Refuse a local file that does not begin like a ROOT file, and return its size."""
    if Path(path).is_dir():
        raise IsADirectoryError(f"{path}: must be a ROOT file, got a folder; for all files in it, give {path}/*.root")
    with Path(path).open("rb") as stream:
        signature = stream.read(4)
    if signature != b"root":
        raise OSError(f"{path}: must be a ROOT file, got {'another format' if signature else 'an empty file'}")
    return Path(path).stat().st_size


def _choose_tree(path: str, name: str | None, candidates: list[str]) -> str:
    listed = ", ".join(candidates)
    if not candidates:
        raise ValueError(f"{path}: the file must hold a TTree or an RNTuple, got none")
    if name is None:
        if len(candidates) > 1:
            raise ValueError(f"{path}: there are several trees ({listed}); choose one, as in {path}:{candidates[0]}")
        return candidates[0]
    if name.strip("/").partition(";")[0] not in candidates:
        raise ValueError(f"{path}: the tree must be one of {listed}, got {name!r}")
    return name.strip("/")


@contextmanager
def _reading(label: str) -> Iterator[None]:
    """Damaged bytes surface as any kind of exception, from uproot or a decompressor. Make each a one-line OSError."""
    try:
        yield
    except (ImportError, MemoryError):
        raise
    except Exception as error:
        reason = f"{type(error).__name__}: {error}".partition("\n")[0]
        raise OSError(f"{label}: cannot be read, and may be truncated or damaged ({reason})") from error
