"""What is to be read, and all that can be said about it without reading an event."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, TypeAlias

from .crosschecks import Outline, compare_files, find_varied
from .errors import OptionError, nearest, summarise
from .files import Entry, File, Files, find_files, has_varied_files, list_entries, variations_of
from .normalisation import Summand, find_summand
from .options import Options, check_options, refuse_templates
from .plan import FilePlan, plan_file
from .scan import scan_tree
from .variations import SYS

Opener: TypeAlias = Callable[[str], AbstractContextManager[File]]


class Request(NamedTuple):
    """The checked arguments of `read_events`."""

    #: The files as they were given, and as they were found.
    entries: list[Entry]
    sources: list[Entry]
    options: Options
    doubts: list[str]

    @classmethod
    def of(cls, files: Files | list[Entry], **given: Any) -> Request:
        options, entries, doubts = check_options(**given), list_entries(files), list[str]()
        if given["nominal"] is None:
            refuse_templates({"files": entries})
        return cls(entries, find_files(entries, given["tree"], options.naming, doubts), options, doubts)

    def plans(self, opener: Opener) -> Iterator[tuple[File, FilePlan, Summand]]:
        """Each file with its plan. It stays open until the next one is asked for."""
        for path, name in self.sources:
            with opener(path) as file:
                yield file, plan_file(file, name, self.options), find_summand(file, self.options)


def survey(request: Request, opener: Opener, *, may_be_empty: bool, check_types: bool = True) -> list[Outline]:
    """The outline of each file, if the files and the options suit each other."""
    outlines = []
    for _, plan, summand in request.plans(opener):
        outlines.append(Outline.of(plan, summand))
        if check_types:
            summand.read(0)
            for each in plan.trees:
                scan_tree(each, request.options, step_size=0, advance=lambda _: None)
    compare_files(outlines, may_be_empty=may_be_empty)
    find_varied(outlines, request.options.naming)
    return outlines


def require_variation(request: Request, outlines: Sequence[Outline], opener: Opener) -> None:
    """Refuse a variation that changes no name."""
    naming = request.options.naming
    if not naming.is_varied or find_varied(outlines, naming) or has_varied_files(request.entries, naming):
        return
    known = known_variations(request, opener)
    raise OptionError(
        f"{summarise(each.label for each in outlines)}: variation must be part of the name of a branch, tree or file "
        f"that is given with {SYS}, got {naming.variation!r}; "
        + (nearest(naming.variation, known) if known else "there are no variations of these"),
        ("variation",),
    )


def known_variations(request: Request, opener: Opener) -> set[str]:
    """The values of ``%SYS%``, other than the nominal, for which a name that is read exists."""
    naming = request.options.naming
    known = {value for entry in request.entries for value in variations_of(entry.path, naming)}
    for file, plan, summand in request.plans(opener):
        places = [(each.templates(), each.tree.names.keys() - each.branches()) for each in plan.trees]
        for templates, names in (*places, (plan.tree_templates, file.contents), (summand.templates, summand.names)):
            known.update(*(naming.found_in(template, names) for template in templates))
    return known
