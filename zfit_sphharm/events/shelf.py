"""The nominal files of a sample, kept with their lists of branches, which are slow to parse."""

from __future__ import annotations

import weakref
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager

from .files import File, open_file

_MOST_BRANCHES = 50_000  # uproot needs about 10 kB for each. Files beyond this are opened again each time.


class Shelf:
    """Opens any file, and keeps those of the `paths` until it is itself let go."""

    def __init__(self, paths: Collection[str]) -> None:
        self._paths, self._files, self._n_branches = set(paths), dict[str, File](), 0
        self._stack = ExitStack()
        weakref.finalize(self, self._stack.close)

    @contextmanager
    def open(self, path: str) -> Iterator[File]:
        is_new = path not in self._files
        if is_new and (path not in self._paths or self._n_branches > _MOST_BRANCHES):
            with open_file(path) as file:
                yield file
            return
        if is_new:
            self._files[path] = self._stack.enter_context(open_file(path))
        file = self._files[path]
        known = dict(file.opened)
        try:
            if file.stream:
                file.stream.check_unchanged()
            yield file
        finally:
            if is_new:
                self._n_branches += sum(len(tree.names) for tree in file.opened.values())
            elif known:
                file.opened = known  # The tree of a variation is not needed again.
            if file.stream:
                file.stream.rest()
