"""What only shows when files are compared, or the reconstructed events with the true ones."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._plausible import doubt_pairs
from .errors import OptionError, summarise
from .normalisation import Summand
from .plan import FilePlan
from .sample import Events, refuse_other_angles, refuse_repeats
from .variations import Naming

_SAME_DIRECTION = np.cos(0.02)  # A lepton's direction is measured to about a milliradian.
_EXCHANGED_SHARE = 0.02  # Of correctly named events, fewer than one in a thousand look exchanged.


class Outline(NamedTuple):
    """What is kept of the plan of a file once that is closed. None stands for a tree with nothing to read."""

    label: str
    truth_label: str | None
    has_tree: bool
    n_reco_angles: int | None
    n_true_angles: int | None
    is_weighted: bool | None
    is_flagged: bool | None
    doubts: list[str]
    #: Equal for two plans that give the same events.
    signature: str
    identity: tuple[str, ...] | None
    #: The names that were written with ``%SYS%``, each after its place in the file, with what they stand for.
    templates: dict[tuple[str, str], str]

    @classmethod
    def of(cls, plan: FilePlan, summand: Summand) -> Outline:
        events, truth = plan.events, plan.truth or plan.events
        places = {
            "trees": plan.tree_templates,
            "events": events.templates() if events else {},
            "truth": plan.truth.templates() if plan.truth else {},
            "sum": summand.templates,
        }
        return cls(
            label=plan.label,
            truth_label=plan.truth.tree.label if plan.truth else None,
            has_tree=plan.has_tree,
            n_reco_angles=(events.reco.n_angles if events.reco else 0) if events else None,
            n_true_angles=(truth.true.n_angles if truth.true else 0) if truth else None,
            is_weighted=any(each.weight or each.generator for each in plan.trees) if events else None,
            is_flagged=events.flag is not None if events else None,
            doubts=plan.doubts,
            signature=repr([plan.label, summand.signature, *((p.tree.label, p.signatures()) for p in plan.trees)]),
            identity=tuple(map(str, events.identity)) if events else None,
            templates={(place, key): name for place, names in places.items() for key, name in names.items()},
        )


def compare_files(files: Sequence[Outline], *, may_be_empty: bool) -> list[str]:
    """Refuse files that do not make one sample, and return the doubts about them."""
    labels = [file.label for file in files]
    refuse_repeats(labels)
    refuse_repeats([file.truth_label for file in files if file.truth_label])
    if not (may_be_empty or any(file.has_tree for file in files)):
        message = f"{summarise(labels)}: the file must hold a TTree or an RNTuple of events, got none"
        raise OptionError(message, ("tree",))
    reco = {file.label: file.n_reco_angles for file in files if file.n_reco_angles is not None}
    true = {file.label: file.n_true_angles for file in files if file.n_true_angles is not None}
    if not (may_be_empty or reco):
        raise ValueError(f"{summarise(labels)}: there must be at least one event, got none")
    refuse_other_angles(list(reco), list(reco.values()), "reconstructed")
    refuse_other_angles(list(true), list(true.values()), "true")

    distinct = dict.fromkeys(doubt for file in files for doubt in file.doubts)
    doubts = [f"{summarise(file.label for file in files if doubt in file.doubts)}: {doubt}" for doubt in distinct]
    if treeless := [file.label for file in files if not file.has_tree]:
        doubts.append(f"{summarise(treeless)}: there is no tree of events, so the job is taken to have selected none")
    unweighted = [file.label for file in files if file.is_weighted is False]
    if 0 < len(unweighted) < len(reco):
        doubts.append(f"{summarise(unweighted)}: all weights are 1, although the other files have a weight branch")
    unflagged = [file.label for file in files if file.is_flagged is False]
    if 0 < len(unflagged) < len(reco):
        doubts.append(f"{summarise(unflagged)}: there is no pass flag to apply, although the other files have one")
    return doubts


def find_varied(files: Sequence[Outline], naming: Naming) -> set[str]:
    """The varied branches, trees and histograms that are read. One that only some files have is an error."""
    varied = {
        key: (name, file.label)
        for file in files
        for key, name in file.templates.items()
        if name != naming.nominal_form(key[1])
    }
    for key, (name, label) in varied.items():
        if lacking := [file.label for file in files if file.templates.get(key, name) != name]:
            raise OptionError(
                f"{summarise(lacking)}: {name} must be in all files of a sample or in none, got it in {label} "
                "and not here",
                ("variation",),
            )
    return {name for name, _ in varied.values()}


def count_exchanged(reco: NDArray[np.float32], true: NDArray[np.float32]) -> int:
    """In how many events the reconstructed lepton points along the true neutrino, and not along the true lepton.

    Both arguments hold the directions of lepton and neutrino, shape (events, 2, 3).
    """
    along_lepton, along_neutrino = np.einsum("ex,epx->pe", reco[:, 0], true) > _SAME_DIRECTION
    return int(np.sum(along_neutrino & ~along_lepton))


def review_angles(events: Events, n_exchanged: int) -> list[str]:
    """The doubts about how the reconstructed events go with the true ones."""
    doubts, n_passed = [], int(events.passed.sum())
    if n_exchanged > max(2, _EXCHANGED_SHARE * n_passed):
        doubts.append(
            f"true_lep and true_nu look exchanged in {n_exchanged} of {n_passed} passing events, where the "
            "reconstructed lepton points along the true neutrino; if their order depends on the charge, map each "
            "with a condition, as in 'charge > 0 ? first : second'"
        )
    elif events.true is not None and events.reco is not None:
        doubts += doubt_pairs(events.true[events.passed], events.reco)
    return [f"{summarise(events.files)}: {doubt}" for doubt in doubts]


def review_events(events: Events, unused_cross_sections: Collection[float]) -> list[str]:
    """The doubts about a whole sample."""
    doubts, n_passed = [], int(events.passed.sum())
    if events.unmatched:
        n_lost, lost = len(events.unmatched.weights), events.unmatched.weights.sum()
        share = lost / (lost + events.reco_weights.sum() or np.nan)
        doubts.append(
            f"{n_lost} of {n_lost + n_passed} passing events, with {100 * share:.3g} % of the weight, have no entry "
            "in the truth tree; they are in Events.unmatched, and not in reco"
        )
    for name, (generated, selected) in events.splits.items():
        if n_strays := np.sum(selected & ~generated[events.passed]):
            doubts.append(
                f"{n_strays} of {selected.sum()} passing events of the region {name} are not among its generated "
                "events; they are in the region's unmatched, and not in its reco"
            )
    if len(unused_cross_sections) > 1:
        doubts.append(
            f"the events have cross-sections from {min(unused_cross_sections):g} to {max(unused_cross_sections):g} in "
            "a branch that is not used, so the slices may be mixed wrongly; give cross_section and sum_of_weights "
            "as expressions, or read each slice on its own"
        )
    signs = np.sign(events.reco_weights[events.weights[events.passed] < 0])
    if signs.sum() > 0:
        doubts.append(
            "the event weight is positive where the generator's is negative; weight must be the whole product, "
            "and not the scale factors alone"
        )
    return [f"{summarise(events.files)}: {doubt}" for doubt in doubts]
