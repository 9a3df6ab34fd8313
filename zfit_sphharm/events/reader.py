"""`SampleReader`, which reads a sample and then its systematic variations, one at a time."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

from .._warnings import ReliabilityWarning
from .assembly import Reading, assemble
from .errors import OptionError
from .files import Entry, Files
from .identity import USUAL_IDENTITIES
from .memory import Memory
from .options import check_names
from .read import with_defaults
from .request import Request, known_variations, survey
from .sample import Events, generated_members, sharing, with_regions
from .shelf import Shelf

_REPLACEABLE = ("weight", "cut", "tree", "branches", "cross_section", "sum_of_weights")


class SampleReader:
    """Reads one sample, or one slice of it, under many variations.

    It keeps the nominal events, and of a variation computes only what differs: the weights, or the selection and the
    reconstructed angles. It keeps no varied events.

    Parameters
    ----------
    files, progress, **options
        As for `read_events`, without `variation`.
    is_slice
        Whether the nominal may have no passing event, as in `read_slice`.
    possible_identities
        Lists of branches to try if neither `identity` nor ``truth["match"]`` is given, before the usual run and event
        numbers. The first that is there in whole numbers gives `Events.keys`, unless its values repeat in a file.
        With None, nothing is tried.
    repeats_doubts
        Warn of a variation's doubt even if an earlier one had it too, so that the warnings do not depend on the order.
    """

    def __init__(
        self,
        files: Files,
        *,
        is_slice: bool = False,
        progress: bool = False,
        possible_identities: Iterable[Sequence[str]] | None = None,
        repeats_doubts: bool = False,
        **options: object,
    ) -> None:
        self._options = with_defaults(options)
        if self._options["variation"] is not None:
            raise OptionError("variation must be given to read_varied, got it for the whole reader", ("variation",))
        self._is_slice, self._progress, self._repeats_doubts = is_slice, progress, repeats_doubts
        given = [check_names(names, ("identity",)) for names in possible_identities or ()]
        self._identities = () if possible_identities is None else (*given, *USUAL_IDENTITIES)
        self._request = self._request_of(files, self._options)
        self._shelf = Shelf([source.path for source in self._request.sources])
        self._memory = Memory(is_recording=True)
        self._nominal: Reading | None = None
        self._warned: set[str] = set()

    def read(self) -> Events:
        """The nominal events. They are read once."""
        return self._read_nominal().events

    def read_varied(self, variation: str | None = None, files: Files | None = None, **replaced: object) -> Events:
        """The events under a variation.

        Parameters
        ----------
        variation
            The value of ``%SYS%``.
        files, **replaced
            Other files, and other values of ``weight``, ``cut``, ``tree``, ``branches``, ``cross_section`` and
            ``sum_of_weights``. Each takes the place of the whole option.

        Returns
        -------
        events
            The nominal object itself if nothing differs. Otherwise every array that equals the nominal's is that very
            array. There may be no passing event.
        """
        request = self._varied(variation, files, replaced)
        nominal = self._read_nominal()
        if not self._differs(request, check_types=False):
            return nominal.events
        varied = assemble(request, self._shelf.open, self._memory, False, is_slice=self._is_slice, nominal=nominal)
        self._warn(varied.doubts, request, stacklevel=3)
        return sharing(_completed(varied.events, nominal.events), nominal.events)

    def check_varied(self, variation: str | None = None, files: Files | None = None, **replaced: object) -> bool:
        """Whether `read_varied` would read anything but the nominal. It raises as `check_events` does."""
        return self._differs(self._varied(variation, files, replaced), check_types=True)

    def known_variations(self) -> set[str]:
        """The values of ``%SYS%``, other than the nominal, in the names of the branches, trees and files."""
        return known_variations(self._request, self._shelf.open)

    def _read_nominal(self) -> Reading:
        if self._nominal is None:
            reading = assemble(self._request, self._shelf.open, self._memory, self._progress, is_slice=self._is_slice)
            self._warn(reading.doubts, self._request, stacklevel=4)
            self._nominal, self._memory.is_recording = reading, False
        return self._nominal

    @cached_property
    def _signatures(self) -> list[str]:
        return [each.signature for each in survey(self._request, self._shelf.open, may_be_empty=self._is_slice)]

    def _differs(self, request: Request, *, check_types: bool) -> bool:
        nominal = self._signatures  # It comes first, since the shelf keeps the trees that it meets first.
        outlines = survey(request, self._shelf.open, may_be_empty=True, check_types=check_types)
        is_rescaled = request.options.normalisation != self._request.options.normalisation
        return is_rescaled or [each.signature for each in outlines] != nominal

    def _varied(self, variation: str | None, files: Files | None, replaced: Mapping[str, object]) -> Request:
        if wrong := [name for name in replaced if name not in _REPLACEABLE]:
            message = f"a variation must replace only files, {', '.join(_REPLACEABLE)}, got {wrong[0]}"
            raise OptionError(message, (wrong[0],))
        entries = self._request.entries
        if replaced.get("tree") is not None:
            entries = [Entry(entry.path, None) for entry in entries]
        return self._request_of(
            entries if files is None else files, {**self._options, **replaced, "variation": variation}
        )

    def _request_of(self, files: Files | list[Entry], options: Mapping[str, Any]) -> Request:
        request = Request.of(files, **options)
        return request._replace(options=replace(request.options, possible_identities=self._identities))

    def _warn(self, doubts: Iterable[str], request: Request, stacklevel: int) -> None:
        """A doubt of the nominal is not new if only its file, its numbers or the variation in its names are."""
        naming = request.options.naming
        for doubt in doubts:
            text = doubt.partition(": ")[2].replace(naming.variation, naming.nominal)
            kind = re.sub(r"-?\d[\d.e+-]*", "", text)
            if self._nominal is None or not {kind, doubt} & self._warned:
                warnings.warn(doubt, ReliabilityWarning, stacklevel=stacklevel)
            if self._nominal is None or not self._repeats_doubts:
                self._warned.add(kind if self._nominal is None else doubt)


def _completed(varied: Events, nominal: Events) -> Events:
    """A varied tree without entries tells nothing of its columns, so it gets those of the nominal."""
    if varied.reco is not None or nominal.reco is None or varied.passed.any():
        return varied
    empty = replace(varied, reco=nominal.reco[:0], keys=None if nominal.keys is None else nominal.keys[:0])
    return with_regions(empty, dict.fromkeys(varied.regions, varied.passed[:0]), generated_members(varied))
