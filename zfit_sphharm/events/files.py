"""Finding files, opening them, and finding the trees and histograms in them."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import uproot

from .._checks import require
from .._typing import FloatArray
from .errors import Option, OptionError, nearest, summarise
from .lhe import LheTree, is_lhe
from .remote import open_remote
from .streams import Stream
from .trees import ArrowObject, ParquetTree, RootTree, Tree, UprootObject, reading
from .variations import SYS, Naming

PathLike: TypeAlias = str | os.PathLike[str]
Files: TypeAlias = PathLike | Iterable[PathLike] | Mapping[str, str | None]

_TREE_CLASSES = {"TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple"}
_ROOT, _PARQUET = b"root", b"PAR1"


class RootFile:
    """An open ROOT file."""

    def __init__(self, file: UprootObject, path: str, stream: Stream | None = None) -> None:
        self._file, self.path, self.stream = file, path, stream
        #: The trees that were asked for, so that their branches are listed once.
        self.opened: dict[str, Tree] = {}
        self._longer: dict[str, str | None] = {}
        with reading(path):
            self._classes: dict[str, str] = file.classnames(cycle=False)
        self._trees = [key for key, kind in self._classes.items() if kind in _TREE_CLASSES]

    @property
    def contents(self) -> list[str]:
        return list(self._classes)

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
        if name not in self.opened:
            with reading(self.path):
                self.opened[name] = RootTree(self._file[name], f"{self.path}:{name}")
        return self.opened[name]

    def longer_cycle(self, tree: Tree) -> str | None:
        """An earlier cycle with more entries, which is no backup of the tree. None if the cycle was named."""
        name = tree.label.removeprefix(f"{self.path}:")
        if name not in self._longer:
            with reading(self.path):
                cycles = [key for key in self._file.iterkeys() if key.rpartition(";")[0] == name]
                lengths = {key: getattr(self._file[key], "num_entries", 0) for key in cycles if len(cycles) > 1}
            self._longer[name] = next((key for key, length in lengths.items() if length > tree.n_events), None)
        return self._longer[name]

    def has_histogram(self, pattern: str) -> bool:
        return any(name == pattern or fnmatchcase(name, pattern) for name in self._classes)

    def histogram(self, pattern: str, option: Option) -> FloatArray:
        """The bin contents of the one-dimensional histogram whose name fits `pattern`."""
        names = [key for key, kind in self._classes.items() if kind.startswith("TH1")]
        matches = [pattern] if pattern in names else [name for name in names if fnmatchcase(name, pattern)]
        if len(matches) != 1:
            found = ", ".join(matches) or f"none; {nearest(pattern, names)}"
            raise OptionError(f"{self.path}: there must be one histogram {pattern!r}, got {found}", option)
        with reading(self.path):
            return np.asarray(self._file[matches[0]].values(), dtype=np.float64)


class TableFile:
    """An open file that has one table and nothing else."""

    def __init__(self, kind: str, path: str, stream: Stream) -> None:
        self._kind, self.path, self.stream = kind, path, stream
        self.opened: dict[str, Tree] = {}
        self.contents: list[str] = []

    def longer_cycle(self, tree: Tree) -> None:
        return None

    def has_histogram(self, pattern: str) -> bool:
        return False

    def has_tree(self, name: str) -> bool:
        return False

    def tree(self, name: str, option: Option) -> Tree:
        raise OptionError(f"{self.path}: must be a ROOT file to hold the tree {name!r}, got {self._kind}", option)

    def histogram(self, pattern: str, option: Option) -> FloatArray:
        raise OptionError(f"{self.path}: must be a ROOT file to hold a histogram, got {self._kind}", option)


class ParquetFile(TableFile):
    def __init__(self, file: ArrowObject, path: str, stream: Stream) -> None:
        super().__init__("a Parquet file", path, stream)
        self._file = file

    def events(self, name: str | None, auxiliary: Collection[str]) -> Tree:
        if not self.opened:
            with reading(self.path):
                self.opened[self.path] = ParquetTree(self._file, self.path)
        return self.opened[self.path]


class LheFile(TableFile):
    def __init__(self, path: str, stream: Stream) -> None:
        super().__init__("an LHE file", path, stream)

    def events(self, name: str | None, auxiliary: Collection[str]) -> Tree:
        if name is not None:
            return self.tree(name, ("tree",))
        if not self.opened:
            self.opened[self.path] = LheTree(self.path)
        return self.opened[self.path]


File: TypeAlias = RootFile | ParquetFile | LheFile


class Entry(NamedTuple):
    """A path or a pattern, and the name of its tree if that was given."""

    path: str
    tree: str | None


def list_entries(files: Files | list[Entry]) -> list[Entry]:
    """Each of the `files`, apart from its tree."""
    if isinstance(files, Mapping):
        entries = [(os.fsdecode(pattern), name) for pattern, name in files.items()]
        if wrong := [name for _, name in entries if not isinstance(name, str | None)]:
            raise OptionError(f"files must map each file to the name of its tree, got {wrong[0]!r}", ("files",))
    else:
        given = [files] if isinstance(files, str | bytes | os.PathLike) else files
        entries = [entry if isinstance(entry, Entry) else _split(os.fsdecode(entry)) for entry in given]
    if not entries:
        raise OptionError("files must name at least one file, got none", ("files",))
    return list(map(Entry._make, entries))


def find_files(entries: Iterable[Entry], tree: str | None, naming: Naming, doubts: list[str]) -> list[Entry]:
    """The single files, with ``%SYS%`` filled in and patterns expanded in alphabetical order."""
    found, varied, unvaried = [], [], []
    for template, name in entries:
        pattern = naming.resolve(template, _exists)
        paths, nominal = _expand(pattern), naming.nominal_form(template)
        found += [Entry(path, name or tree) for path in paths]
        if pattern != nominal:
            varied.append(pattern)
            if not is_remote(nominal) and len(paths) < (n_nominal := len(_matches(nominal))):
                doubts.append(f"{pattern}: there are {len(paths)} files, and {n_nominal} nominal ones; are any lost?")
        elif SYS in template:
            unvaried.append(pattern)
    if varied and unvaried:
        doubts.append(f"{summarise(unvaried)}: the nominal is read, although there is the varied file {varied[0]}")
    return found


def has_varied_files(entries: Iterable[Entry], naming: Naming) -> bool:
    return any(naming.resolve(entry.path, _exists) != naming.nominal_form(entry.path) for entry in entries)


def variations_of(template: str, naming: Naming) -> set[str]:
    """The variations of which there are local files."""
    if SYS not in template or is_remote(template):
        return set()
    return naming.found_in(_with_home(template), _matches(template.replace(SYS, "*")))


def identify(label: str) -> str:
    """The same string for every spelling of one path or ``"path:tree"``."""
    if is_remote(label):
        return label
    path, _, tree = label.rpartition(":")
    return str(Path(label).resolve()) if not path or Path(label).exists() else f"{Path(path).resolve()}:{_bare(tree)}"


@contextmanager
def open_file(path: str) -> Iterator[File]:
    """Open a ROOT file, or a local Parquet or LHE file."""
    with ExitStack() as stack:
        if is_remote(path):
            if path.endswith((".lhe", ".lhe.gz")):
                raise OSError(f"{path}: an LHE file must be local, got a URL; download it first")
            yield RootFile(stack.enter_context(open_remote(path)), path)
            return
        if not Path(path).exists():
            raise FileNotFoundError(f"{path}: no such file{'; the link is broken' if Path(path).is_symlink() else ''}")
        if Path(path).is_dir():
            advice = f"for all files in it, give {path}/*.root"
            raise IsADirectoryError(f"{path}: must be a ROOT file, got a folder; {advice}")
        # The libraries get a stream, since they would read a meaning into the colons and brackets of a name.
        stream = stack.enter_context(Stream(path))
        signature = stream.read(4)
        if signature not in (_ROOT, _PARQUET):
            if is_lhe(path):
                yield LheFile(path, stream)
                return
            found = "another format" if signature else "an empty file"
            raise OSError(f"{path}: must be a ROOT file, a Parquet file or an LHE file, got {found}")
        with reading(path):
            if signature == _PARQUET:
                file = require("pyarrow.parquet", "parquet").ParquetFile(stream)
            else:
                file = stack.enter_context(uproot.open(stream, array_cache=None, object_cache=None, use_threads=False))
        if signature == _ROOT and (size := Path(path).stat().st_size) < file.file.fEND:
            raise OSError(f"{path}: the file is truncated, with {size} of {file.file.fEND} bytes; copy it again")
        yield RootFile(file, path, stream) if signature == _ROOT else ParquetFile(file, path, stream)


def _bare(tree: str) -> str:
    return tree.strip("/").partition(";")[0]


def is_remote(path: str) -> bool:
    return "://" in path and not os.path.exists(path)  # noqa: PTH110 (Path.exists raises for a long URL)


def _split(entry: str) -> tuple[str, str | None]:
    """Separate ``path:tree``. A colon may also belong to a file name, a drive or a URL."""
    path, _, tree = entry.rpartition(":")
    is_file = re.search(rf"\.root(\.\d+)?$|\*|{SYS}", path) or any(Path(each).is_file() for each in _matches(path))
    is_whole = not is_remote(entry) and _matches(entry)
    return (path, tree or None) if is_file and not is_whole else (entry, None)


def _with_home(pattern: str) -> str:
    """A name may begin with a tilde and be no user's folder."""
    return str(Path(pattern if os.path.lexists(pattern) else os.path.expanduser(pattern)))  # noqa: PTH111


def _matches(pattern: str) -> list[str]:
    """The file of this name, or else those that fit it. A folder that exists is no pattern, whatever its name."""
    path = Path(_with_home(pattern))
    if os.path.lexists(path):
        return [str(path)]
    folder = next(parent for parent in path.parents if os.path.lexists(parent))
    escaped = Path(glob.escape(str(folder)), path.relative_to(folder))
    return sorted(glob.glob(str(escaped), recursive=True))  # noqa: PTH207 (Path.glob takes no absolute pattern)


def _exists(pattern: str) -> bool:
    if not is_remote(pattern):
        return bool(_matches(pattern))
    try:
        with open_file(pattern):
            return True
    except FileNotFoundError:
        return False


def _expand(pattern: str) -> list[str]:
    if matches := [pattern] if is_remote(pattern) else _matches(pattern):
        return matches
    raise FileNotFoundError(f"{_with_home(pattern)}: no such file")
