"""Make the PDFs known to zfit as soon as both packages are imported, in either order.

zfit can load a PDF from JSON or HS3 only if its class was defined before zfit first saved or loaded anything. Defining
the classes needs TensorFlow, which importing this package must not load.
"""

from __future__ import annotations

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, SourceFileLoader
from types import ModuleType


def _define_pdfs() -> None:
    importlib.import_module(f"{__package__}.pdf")


class _Loader(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        _define_pdfs()


class _Finder:
    """Finds zfit as Python would, with a loader that defines the PDFs afterwards."""

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name != "zfit":
            return None
        others = (finder.find_spec(name, path, target) for finder in sys.meta_path if not isinstance(finder, _Finder))
        spec = next((spec for spec in others if spec is not None), None)
        if spec is not None and spec.origin is not None and type(spec.loader) is SourceFileLoader:
            spec.loader = _Loader(name, spec.origin)
        return spec


def register_with_zfit() -> None:
    if "zfit" in sys.modules:
        _define_pdfs()
    else:
        sys.meta_path.insert(0, _Finder())
