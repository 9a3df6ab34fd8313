"""Finding files, opening them, and finding the trees and histograms in them."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from fnmatch import fnmatchcase
from pathlib import Path
from typing import TypeAlias

import numpy as np
import uproot

from .._checks import require
from .._typing import FloatArray
from .errors import Option, OptionError, nearest
from .trees import ArrowObject, ParquetTree, RootTree, Tree, UprootObject, reading

PathLike: TypeAlias = str | os.PathLike[str]
Files: TypeAlias = PathLike | Iterable[PathLike] | Mapping[str, str | None]

_TREE_CLASSES = {"TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple"}
_ROOT, _PARQUET = b"root", b"PAR1"


class RootFile:
    """An open ROOT file."""

    def __init__(self, file: UprootObject, path: str) -> None:
        self._file, self.path = file, path
        with reading(path):
            self._classes: dict[str, str] = file.classnames(cycle=False)
        self._trees = [key for key, kind in self._classes.items() if kind in _TREE_CLASSES]

    def events(self, name: str | None, auxiliary: Collection[str]) -> Tree | None:
        """The tree of this name, or else the only one that is not `auxiliary`. None if no such tree was written."""
        candidates = [tree for tree in self._trees if tree not in map(_bare, auxiliary)]
        if not candidates and (name is None or not self.has_tree(name)):
            return None
        if name is None and len(candidates) > 1:
            advice = f"choose one, as in {self.path}:{candidates[0]}"
            raise OptionError(f"{self.path}: there are several trees ({', '.join(candidates)}); {advice}", ("tree",))
        return self.tree(name or candidates[0], ("tree",))

    def has_tree(self, name: str) -> bool:
        return _bare(name) in self._trees

    def tree(self, name: str, option: Option) -> Tree:
        """The tree of this name. Without a cycle number, the highest cycle is read."""
        name = name.strip("/")
        if not self.has_tree(name) or name not in self._file:
            listed = self._file.keys() if self.has_tree(name) else self._trees
            choice = f"one of {', '.join(listed)}" if listed else "in the file, which has none"
            raise OptionError(f"{self.path}: the tree must be {choice}, got {name!r}", option)
        with reading(self.path):
            return RootTree(self._file[name], f"{self.path}:{name}")

    def histogram(self, pattern: str, option: Option) -> FloatArray:
        """The bin contents of the one-dimensional histogram whose name fits `pattern`."""
        names = [key for key, kind in self._classes.items() if kind.startswith("TH1")]
        matches = [pattern] if pattern in names else [name for name in names if fnmatchcase(name, pattern)]
        if len(matches) != 1:
            found = ", ".join(matches) or f"none; {nearest(pattern, names)}"
            raise OptionError(f"{self.path}: there must be one histogram {pattern!r}, got {found}", option)
        with reading(self.path):
            return np.asarray(self._file[matches[0]].values(), dtype=np.float64)


class ParquetFile:
    """An open Parquet file, which has one table and nothing else."""

    def __init__(self, file: ArrowObject, path: str) -> None:
        self._file, self.path = file, path

    def events(self, name: str | None, auxiliary: Collection[str]) -> Tree:
        with reading(self.path):
            return ParquetTree(self._file, self.path)

    def has_tree(self, name: str) -> bool:
        return False

    def tree(self, name: str, option: Option) -> Tree:
        raise OptionError(f"{self.path}: must be a ROOT file to hold the tree {name!r}, got a Parquet file", option)

    def histogram(self, pattern: str, option: Option) -> FloatArray:
        raise OptionError(f"{self.path}: must be a ROOT file to hold a histogram, got a Parquet file", option)


File: TypeAlias = RootFile | ParquetFile


def find_files(files: Files, tree: str | None) -> list[tuple[str, str | None]]:
    """Pairs of path and tree name (None if not given), with patterns expanded in alphabetical order."""
    if isinstance(files, Mapping):
        entries = [(os.fspath(pattern), name) for pattern, name in files.items()]
        if wrong := [name for _, name in entries if not isinstance(name, str | None)]:
            raise OptionError(f"files must map each file to the name of its tree, got {wrong[0]!r}", ("files",))
    else:
        entries = [_split(os.fspath(entry)) for entry in ([files] if isinstance(files, str | os.PathLike) else files)]
    if not entries:
        raise OptionError("files must name at least one file, got none", ("files",))
    return [(path, name or tree) for pattern, name in entries for path in _expand(pattern)]


def identify(label: str) -> str:
    """The same string for every spelling of one path or ``"path:tree"``."""
    if _is_remote(label):
        return label
    path, _, tree = label.rpartition(":")
    return str(Path(label).resolve()) if not path or Path(label).exists() else f"{Path(path).resolve()}:{_bare(tree)}"


@contextmanager
def open_file(path: str) -> Iterator[File]:
    """Open a ROOT file, or a local Parquet file."""
    with ExitStack() as stack:
        if _is_remote(path):
            with reading(path):
                file = stack.enter_context(uproot.open({path: None}, array_cache=None))
            yield RootFile(file, path)
            return
        if Path(path).is_dir():
            advice = f"for all files in it, give {path}/*.root"
            raise IsADirectoryError(f"{path}: must be a ROOT file, got a folder; {advice}")
        # The libraries get a stream, since they would read a meaning into the colons and brackets of a name.
        stream = stack.enter_context(Path(path).open("rb"))
        signature = stream.read(4)
        if signature not in (_ROOT, _PARQUET):
            found = "another format" if signature else "an empty file"
            raise OSError(f"{path}: must be a ROOT file or a Parquet file, got {found}")
        with reading(path):
            if signature == _PARQUET:
                file = require("pyarrow.parquet", "parquet").ParquetFile(stream)
            else:
                file = stack.enter_context(uproot.open(stream, array_cache=None))
        if signature == _ROOT and (size := Path(path).stat().st_size) < file.file.fEND:
            raise OSError(f"{path}: the file is truncated, with {size} of {file.file.fEND} bytes; copy it again")
        yield RootFile(file, path) if signature == _ROOT else ParquetFile(file, path)


def _bare(tree: str) -> str:
    return tree.strip("/").partition(";")[0]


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
