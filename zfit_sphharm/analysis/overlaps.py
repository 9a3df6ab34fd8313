"""One tree in two samples, or as both data and simulation, which would count its events twice."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence

from .._warnings import ReliabilityWarning
from ..events.files import identify
from ..events.stamps import files_of
from .plan import DATA, Source


def check_overlaps(sources: Mapping[str, Sequence[Source]]) -> None:
    """Refuse that in a configuration, or warn if the two may select different events."""
    seen: dict[str, list[tuple[str, Source, str | None]]] = {}
    doubts: dict[tuple[str, str], str] = {}
    for name, source in ((name, source) for name, own in sources.items() for source in own if source.places):
        for path, given in files_of(source.files, source.options.get("tree"), source.options.get("nominal")):
            tree, earlier = _tree(given, source), seen.setdefault(identify(path), [])
            for other_name, other, other_tree in earlier:
                if other_name == name or (tree and other_tree and tree != other_tree):
                    continue
                owner = "the data" if other_name == DATA else f"the sample {other_name}"
                fault = f"{source.place_of(('files',))}: {path}{f':{tree}' if tree else ''} is read for {owner} too"
                if not _differ(source, other, other_name):
                    raise ValueError(
                        f"{fault}, with the same selection, so its events would count twice. Give other files, or "
                        "cuts that share the events out."
                    )
                doubts.setdefault((name, other_name), fault)
            earlier.append((name, source, tree))
    for fault in doubts.values():
        message = f"{fault}. Make sure that no event passes both selections, or the errors are wrong."
        warnings.warn(message, ReliabilityWarning, stacklevel=2)


def _tree(name: str | None, source: Source) -> str | None:
    """None stands for the file's only tree."""
    return name and _spelled(name, source).strip("/").partition(";")[0]


def _differ(source: Source, other: Source, other_name: str) -> bool:
    """A weight can select too, as in ``weight * (flavour == 5)``. That of the data differs anyway."""

    def selection(of: Source) -> list[str]:
        branches = of.options.get("branches", {})
        weights = [] if other_name == DATA else [of.options.get("weight"), branches.get("weight")]
        return [_spelled(value, of) for value in (of.options.get("cut"), branches.get("passed"), *weights)]

    return selection(source) != selection(other)


def _spelled(value: object, source: Source) -> str:
    return "".join(str(value).replace("%SYS%", source.options.get("nominal") or "").split())
