"""The events of one file, from the scans of its trees."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from tqdm.auto import tqdm

from .._typing import BoolArray, FloatArray
from .crosschecks import count_exchanged
from .errors import OptionError
from .expressions import IntArray
from .matching import match_rows
from .memory import Memory
from .options import Options
from .plan import FilePlan
from .sample import Events, members, with_regions
from .scan import Scan


class Part(NamedTuple):
    """What one file gave. Its weights still lack the factor that all files share."""

    events: Events
    #: The sum of the generator's weights in the truth tree, without any factor.
    generated: float = 0.0
    cross_sections: frozenset[float] = frozenset()
    #: In how many passing events the reconstructed lepton is the true neutrino.
    n_exchanged: int = 0
    #: The keys of all entries of the tree of events, passing or not; None if there is no such tree.
    identity: IntArray | None = None


def read_part(plan: FilePlan, options: Options, progress: bool, memory: Memory) -> Part:
    total = sum(each.tree.n_events for each in plan.trees)
    with tqdm(desc=plan.label, total=total, unit=" entries", unit_scale=True, disable=not progress) as bar:
        scans = [memory.scan(each, options, bar.update) for each in plan.trees]
    names = list(options.regions)
    if plan.events and plan.truth:
        reco, true = scans
        rows = memory.recall(partial(match_rows, reco.keys, true.keys, plan.events, plan.truth), reco.keys, true.keys)
        part = _from_two_trees(reco, true, rows, plan, names)
    elif plan.events:
        part = _from_one_tree(scans[0], plan.label, names)
    else:
        part = _without_events(scans[0] if scans else None, plan.label, names)
    if options.truth and options.truth.regions:
        names = [name for name, _ in options.truth.regions]
        inside = scans[-1].true_regions if scans else np.zeros((0, len(names)), bool)
        events = with_regions(part.events, members(part.events), dict(zip(names, inside.T, strict=True)))
        part = part._replace(events=events)
    cross_sections = frozenset(value for scan in scans for value in scan.cross_sections.tolist())
    return part._replace(cross_sections=cross_sections, identity=scans[0].identity if plan.events else None)


def _from_one_tree(scan: Scan, label: str, names: Sequence[str]) -> Part:
    n = len(scan.passed)
    weights = _product(n, scan.weights if scan.true is None else scan.generator_weights, scan.scale)
    is_corrected = scan.true is not None and scan.weights is not None
    corrected = _product(n, scan.weights, scan.scale)[scan.passed] if is_corrected else None
    keys = scan.identity[scan.passed]
    events = Events(scan.reco, scan.true, scan.passed, weights, (label,), corrected_weights=corrected, keys=keys)
    n_exchanged = 0
    if scan.reco_directions is not None and scan.true_directions is not None:
        n_exchanged = count_exchanged(scan.reco_directions, scan.true_directions[scan.passed])
    return Part(_in_regions(events, names, scan.regions), n_exchanged=n_exchanged)


def _from_two_trees(reco: Scan, true: Scan, rows: IntArray, plan: FilePlan, names: Sequence[str]) -> Part:
    """`rows` holds the row in the truth of each reconstructed entry, or −1."""
    assert reco.reco is not None
    assert reco.reco_directions is not None
    assert true.true_directions is not None
    files, n_true = (plan.label,), len(true.passed)
    rows = rows[reco.passed]
    lost = rows < 0
    order = np.flatnonzero(~lost)[np.argsort(rows[~lost])]  # The matched passing events, in the order of the truth.
    passed = np.zeros(n_true, bool)
    passed[rows[order]] = True

    event_weights = _product(len(reco.passed), reco.weights, reco.scale)[reco.passed]
    keys, unmatched = reco.identity[reco.passed], None
    if lost.any():
        if reco.weights is None and true.generator_weights is not None:
            raise OptionError(
                f"{plan.label}: weight must be given, since {lost.sum()} passing events have no truth entry to take "
                "the generator's weight from",
                ("weight",),
            )
        unmatched = Events(
            reco.reco[lost], None, np.ones(lost.sum(), bool), event_weights[lost], files, keys=keys[lost]
        )
        unmatched = _in_regions(unmatched, names, reco.regions[lost])

    events = Events(
        reco.reco[order],
        true.true,
        passed,
        _product(n_true, true.generator_weights, _true_scale(reco, true, plan.label)),
        files,
        corrected_weights=None if reco.weights is None else event_weights[order],
        unmatched=unmatched,
        keys=keys[order],
    )
    return Part(
        _in_regions(events, names, reco.regions[order]),
        generated=float(_product(n_true, true.generator_weights).sum()),
        n_exchanged=count_exchanged(reco.reco_directions[order], true.true_directions[passed]),
    )


def _without_events(true: Scan | None, label: str, names: Sequence[str]) -> Part:
    """A file with no reconstructed event. The entries of its truth tree all fail."""
    events, generated = Events(None, None, np.zeros(0, bool), np.zeros(0), (label,)), 0.0
    if true is not None:
        n = len(true.passed)
        weights = _product(n, true.generator_weights, true.scale)
        events = replace(events, true=true.true, passed=np.zeros(n, bool), weights=weights)
        generated = float(_product(n, true.generator_weights).sum())
    return Part(_in_regions(events, names, np.zeros((0, len(names)), bool)), generated)


def _true_scale(reco: Scan, true: Scan, label: str) -> FloatArray | None:
    """The normalising expressions for the truth tree: its own, or else their one value in the reconstructed tree."""
    if true.scale is not None or reco.scale is None:
        return true.scale
    values = np.unique(reco.scale[reco.scale > 0])
    if len(values) != 1:
        raise OptionError(
            f"{label}: cross_section / sum_of_weights must have one value in a file whose truth tree lacks their "
            f"branches, got {len(values)} values",
            ("cross_section",),
        )
    return values


def _in_regions(events: Events, names: Sequence[str], inside: BoolArray) -> Events:
    return with_regions(events, dict(zip(names, inside.T, strict=True)), {})


def _product(n_events: int, *factors: FloatArray | None) -> FloatArray:
    product = np.ones(n_events)
    for factor in factors:
        if factor is not None:
            product *= factor
    return product
