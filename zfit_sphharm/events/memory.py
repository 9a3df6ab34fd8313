"""What the nominal trees gave, so that a variation computes only what it changes."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from .options import Options
from .plan import TreePlan
from .scan import Scan, scan_tree

T = TypeVar("T")

#: For each group of `TreePlan.signatures`: a plan without it, and the fields of `Scan` that it gives.
_GROUPS: dict[str, tuple[dict[str, Any], tuple[str, ...]]] = {
    "selection": (
        {"flag": None, "cut": None, "regions": {}, "reco": None},
        ("passed", "regions", "reco", "reco_directions"),
    ),
    "true": ({"true": None}, ("true", "true_directions")),
    "true_regions": ({"true_regions": {}}, ("true_regions",)),
    "weight": ({"weight": None}, ("weights",)),
    "generator": ({"generator": None}, ("generator_weights",)),
    "keys": ({"keys": (), "identity": ()}, ("keys", "identity")),
    "scale": ({"normalisers": {}, "unused_cross_section": None}, ("scale", "cross_sections")),
}


class Memory:
    """Keeps what it computes while it `is_recording`, and reuses that at any time."""

    def __init__(self, *, is_recording: bool) -> None:
        self.is_recording = is_recording
        self._scans: dict[str, tuple[dict[str, str], Scan]] = {}
        self._results: dict[Hashable, tuple[Any, object]] = {}

    def scan(self, plan: TreePlan, options: Options, advance: Callable[[int], object]) -> Scan:
        signatures = plan.signatures()
        if self.is_recording and plan.weight:
            plan.tree.keep(plan.weight.branches)  # Most variations change one factor of it.
        if self.is_recording or plan.tree.label not in self._scans:
            scan = scan_tree(plan, options, options.step_size, advance)
            if self.is_recording:
                self._scans[plan.tree.label] = signatures, scan
            return scan

        nominal_signatures, nominal = self._scans[plan.tree.label]
        same = {group for group in _GROUPS if signatures[group] == nominal_signatures[group]}
        if "selection" not in same:
            same -= {"weight", "scale"}  # They were checked in the passing events only.
        if plan.normalisers and "scale" not in same:
            same -= {"true"}  # Beside the truth, all events need a scale.
        if len(same) == len(_GROUPS):
            advance(plan.tree.n_events)
            return nominal
        rest = replace(plan, **{name: value for group in same for name, value in _GROUPS[group][0].items()})
        scan = scan_tree(rest, options, options.step_size, advance, nominal.passed if "selection" in same else None)
        return scan._replace(**{name: getattr(nominal, name) for group in same for name in _GROUPS[group][1]})

    def recall(self, compute: Callable[[], T], *inputs: str | np.ndarray) -> T:
        """The result of `compute`, which depends only on the `inputs`. An array must be the very same one."""
        key = tuple(each if isinstance(each, str) else id(each) for each in inputs)
        result = self._results[key][0] if key in self._results else compute()
        if self.is_recording:
            self._results[key] = result, inputs  # While an array is kept, no other has its id.
        return result
