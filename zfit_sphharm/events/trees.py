"""TTrees, RNTuples and Parquet tables behind one interface: names, and their columns a chunk at a time."""

from __future__ import annotations

import copy
import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import awkward as ak
import uproot

from .variations import Naming

#: Objects of libraries that have no type annotations.
UprootObject: TypeAlias = Any
ArrowObject: TypeAlias = Any


class Address(NamedTuple):
    """Where a name is stored: what to ask the library for, and the fields to follow in what it returns."""

    key: str
    fields: tuple[str, ...] = ()


class Tree(ABC):
    """An open table of events. The fields of a record or of a split branch have dotted names, such as ``Jet.PT``."""

    def __init__(self, label: str, n_events: int) -> None:
        #: ``"path:tree"``, or the path of a Parquet or LHE file.
        self.label = label
        self.n_events = n_events
        #: Every name that holds numbers.
        self.names: dict[str, Address] = {}
        self.naming = Naming()
        #: What the format itself tells: doubts about the entries, and that the events define only cos θ*.
        self.doubts: list[str] = []
        self.lacks_spectator = False
        self._kept: dict[str, dict[tuple[int, int], ak.Array]] = {}

    def keep(self, names: Collection[str]) -> None:
        """Unpack these branches only once, if they are in a ROOT file and hold one number per event."""
        for name in names:
            self._kept.setdefault(self.names[name].key, {})

    def under(self, naming: Naming) -> Tree:
        """The same tree, with these values for ``%SYS%``."""
        view = copy.copy(self)
        view.naming, view.records = naming, self.records
        return view

    def resolve(self, template: str) -> str:
        """The branch that a name with ``%SYS%`` stands for. It need not exist."""
        return self.naming.resolve(template, lambda name: name in self.names or name in self.records)

    @cached_property
    def records(self) -> dict[str, str]:
        """The names that only group others, each with one of its fields: a momentum if it has one."""
        fields = sorted(self.names, key=lambda name: name.lower().endswith((".pt", ".px", ".fx")))
        parents = ((name[: dot.start()], name) for name in fields for dot in re.finditer(r"\.", name))
        return {parent: name for parent, name in parents if parent not in self.names}

    def chunks(self, names: Collection[str], step_size: int) -> Iterator[tuple[int, dict[str, ak.Array]]]:
        """The length and the columns of each chunk. With a `step_size` of 0, one empty chunk that has their types."""
        keys = list(dict.fromkeys(self.names[name].key for name in names))
        with reading(self.label):
            for length, arrays in self._read(keys, step_size if self.n_events else 0):
                addresses = {name: self.names[name] for name in names}
                yield length, {name: _descend(arrays[key], fields) for name, (key, fields) in addresses.items()}

    def unreadable_class(self, name: str) -> str | None:
        """The C++ class of a branch that uproot cannot turn into an array; None for any other."""
        return None

    @abstractmethod
    def _read(self, keys: list[str], step_size: int) -> Iterator[tuple[int, dict[str, ak.Array]]]: ...

    def _spans(self, step_size: int) -> list[tuple[int, int]]:
        if step_size == 0:
            return [(0, 0)]
        return [(start, min(start + step_size, self.n_events)) for start in range(0, self.n_events, step_size)]


class RootTree(Tree):
    """A TTree or an RNTuple."""

    def __init__(self, tree: UprootObject, label: str) -> None:
        super().__init__(label, int(tree.num_entries))
        self._branches: dict[str, UprootObject] = {}
        for key, branch in tree.iteritems(recursive=True):
            self._branches.setdefault(key, branch)  # Of two with one name, ROOT and uproot read the first.
        if hasattr(tree, "branches"):
            self._name_branches()
        else:
            self.names = {key: Address(key) for key, field in self._branches.items() if not field.keys()}

    def unreadable_class(self, name: str) -> str | None:
        branch = self._branches[self.names[name].key]
        try:
            if hasattr(branch, "interpretation"):
                branch.interpretation.awkward_form(branch.file)
        except Exception:  # Each kind of interpretation has an exception of its own.
            return str(branch.typename)
        return None

    def _name_branches(self) -> None:
        leaves = {key: branch for key, branch in self._branches.items() if not branch.branches}
        for key, branch in leaves.items():
            for fields in _stored_fields(branch):
                self.names[".".join([key, *fields])] = Address(key, fields)
        # Jet/Jet.PT is also Jet.PT, and p4/fP/fP.fX is also p4.fP.fX and, if no other ends so, fP.fX.
        split = {name: address for name, address in self.names.items() if "/" in name}
        endings = Counter(name.rpartition("/")[2] for name in split)
        for name, address in split.items():
            self.names.setdefault(_dotted(name), address)
            if endings[ending := name.rpartition("/")[2]] == 1:
                self.names.setdefault(ending, address)

    def _read(self, keys: list[str], step_size: int) -> Iterator[tuple[int, dict[str, ak.Array]]]:
        for start, stop in self._spans(step_size):
            yield stop - start, {key: self._kept_or_read(key, start, stop) for key in keys}

    def _kept_or_read(self, key: str, start: int, stop: int) -> ak.Array:
        kept = self._kept.get(key, {})
        array = kept[start, stop] if (start, stop) in kept else self._array(key, start, stop)
        if array.ndim == 1 and not array.fields:
            kept[start, stop] = array
        return array

    def _array(self, key: str, start: int, stop: int) -> ak.Array:
        if stop == 0 and self.n_events and key not in self.names:
            return self._array(key, 0, 1)[:0]  # uproot names the fields of an object otherwise if it reads no entry.
        branch = self._branches[key]
        if stop == 0 and isinstance(getattr(branch, "interpretation", None), uproot.AsDtype | uproot.AsJagged):
            form = branch.interpretation.awkward_form(branch.file)  # Asked for no entry, uproot still unpacks a basket.
            return ak.Array(form.length_zero_array())
        return branch.array(entry_start=start, entry_stop=stop, array_cache=None)


class ParquetTree(Tree):
    """The table in a ``pyarrow.parquet.ParquetFile``."""

    def __init__(self, file: ArrowObject, label: str) -> None:
        super().__init__(label, file.metadata.num_rows)
        self._file = file
        paths = [path for field in file.schema_arrow for path in _arrow_leaves(field.type, (field.name,))]
        self._tops = {file.schema.column(number).path: path[0] for number, path in enumerate(paths)}
        self.names = {".".join(path): Address(key, path[1:]) for key, path in zip(self._tops, paths, strict=True)}

    def _read(self, keys: list[str], step_size: int) -> Iterator[tuple[int, dict[str, ak.Array]]]:
        if step_size and keys:
            batches = self._file.iter_batches(batch_size=step_size, columns=keys, use_threads=False)
        else:
            batches = [self._file.read_row_groups([], columns=keys)] if keys else []
        for batch in batches:
            tops = {top: _from_arrow(batch.column(top)) for top in {self._tops[key] for key in keys}}
            yield batch.num_rows, {key: tops[self._tops[key]] for key in keys}
        if not keys:
            yield from ((stop - start, {}) for start, stop in self._spans(step_size))


@contextmanager
def reading(label: str) -> Iterator[None]:
    """Damaged bytes surface as any kind of exception, from uproot or a decompressor. Make each a one-line OSError."""
    try:
        yield
    except (ImportError, MemoryError):
        raise
    except FileNotFoundError as error:
        raise FileNotFoundError(f"{label}: no such file") from error
    except Exception as error:
        reason = f"{type(error).__name__}: {error}".partition("\n")[0]
        raise OSError(f"{label}: cannot be read, and may be truncated or damaged ({reason})") from error


def _from_arrow(column: ArrowObject) -> ak.Array:
    """A column as an array. A categorical one, which Arrow calls a dictionary, gives its values."""
    is_categorical = hasattr(column.type, "index_type")
    return ak.from_arrow(column.cast(column.type.value_type) if is_categorical else column)


def _descend(array: ak.Array, fields: tuple[str, ...]) -> ak.Array:
    for field in fields:
        array = array[field]
    return array


def _dotted(path: str) -> str:
    """A path of branches as one dotted name, without the parts that a branch repeats from its parents.

    >>> [_dotted(path) for path in ("Jet/Jet.PT", "p4/fP/fP.fX", "p4./p4.fP/p4.fP.fX")]
    ['Jet.PT', 'p4.fP.fX', 'p4.fP.fX']
    """
    parts: list[str] = []
    for branch in path.split("/"):
        own = branch.strip(".").split(".")
        repeated = max(n for n in range(len(own)) if parts[len(parts) - n :] == own[:n] or n == 0)
        parts += own[repeated:]
    return ".".join(parts)


def _stored_fields(branch: UprootObject) -> list[tuple[str, ...]]:
    """The fields of a vector object or a leaf list that is stored whole. Any other branch has the one empty path."""
    kind = branch.member("fClassName", none_if_missing=True) or ""
    if re.search("LorentzVector|TVector[23]", kind) or len(branch.member("fLeaves")) > 1:
        with suppress(Exception):  # A branch that uproot cannot interpret matters only if it is used.
            return _awkward_leaves(branch.array(entry_stop=1, array_cache=None))
    return [()]


def _awkward_leaves(array: ak.Array) -> list[tuple[str, ...]]:
    return [(field, *path) for field in array.fields for path in _awkward_leaves(array[field])] or [()]


def _arrow_leaves(kind: ArrowObject, path: tuple[str, ...]) -> list[tuple[str, ...]]:
    """The names that lead to each of Parquet's columns, in the order of those."""
    kind = getattr(kind, "storage_type", kind)
    is_record = str(kind).startswith("struct")
    children = [kind.field(number) for number in range(kind.num_fields)]
    leaves = [_arrow_leaves(child.type, (*path, child.name) if is_record else path) for child in children]
    return [leaf for group in leaves for leaf in group] if children else [path]
