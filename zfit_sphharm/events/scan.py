"""One pass over a tree, which computes all that its plan asks for."""

from __future__ import annotations

from collections.abc import Callable, Collection
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._typing import BoolArray, FloatArray
from .angles import compute_decays
from .chunks import Chunk, chunks_of
from .errors import OptionError, describe_option, located
from .expressions import Flat, IntArray, Reason
from .formulas import Formula
from .options import Options
from .plan import TreePlan

_GENERATOR_ADVICE = "; all generated events need a weight, and truth can name one apart from the scale factors"


class Scan(NamedTuple):
    """What a tree gave. An array is None if the plan has no formula for it."""

    #: These have a row for each entry.
    passed: BoolArray
    keys: IntArray
    identity: IntArray
    true: FloatArray | None
    true_directions: NDArray[np.float32] | None
    #: It has a column for each region with generated events of its own.
    true_regions: BoolArray
    weights: FloatArray | None
    generator_weights: FloatArray | None
    #: The cross-section over the sum of weights, as far as they are expressions.
    scale: FloatArray | None
    #: These have a row for each passing entry. `regions` has a column for each region.
    regions: BoolArray
    reco: FloatArray | None
    reco_directions: NDArray[np.float32] | None
    #: The cross-sections that the tree holds, with repetitions.
    cross_sections: FloatArray


def scan_tree(
    plan: TreePlan, options: Options, step_size: int, advance: Callable[[int], object], passed: BoolArray | None = None
) -> Scan:
    """Read a tree. A `step_size` of 0 reads no event, and checks that the formulas suit the types of the branches.

    If it is known which entries have `passed`, the plan needs no selection.
    """
    fields: list[list[Flat | None]] = [[] for _ in Scan._fields]
    with located(plan.tree.label):
        for chunk in chunks_of(plan.tree, plan.formulas(), step_size):
            for pieces, piece in zip(fields, _scan_chunk(chunk, plan, options, passed), strict=True):
                pieces.append(piece)
            advance(len(chunk))
    return Scan._make(map(_merge, fields))


def _merge(pieces: list[Flat | None]) -> Flat | None:
    """Join the pieces and let go of them, so that only one field is in memory twice."""
    arrays = [piece for piece in pieces if piece is not None]
    pieces.clear()
    return np.concatenate(arrays) if arrays else None


def _scan_chunk(chunk: Chunk, plan: TreePlan, options: Options, known: BoolArray | None) -> Scan:
    passed = _select(chunk, plan) if known is None else known[chunk.rows]
    passing = chunk.select(passed)
    regions = _assign_regions(passing, plan.regions)
    weights = chunk.factor(plan.weight, passed) if plan.weight else None
    generator_weights = chunk.factor(plan.generator, advice=_GENERATOR_ADVICE) if plan.generator else None
    scale, cross_sections = _scale(chunk, plan, np.ones_like(passed) if plan.true else passed)
    keys, identity = _keys(chunk, plan.keys), _keys(chunk, plan.identity)

    reco = plan.reco and compute_decays(passing, plan.reco, plan, options)
    true = plan.true and compute_decays(chunk, plan.true, plan, options)
    return Scan(
        passed=passed,
        keys=keys,
        identity=identity,
        true=true.angles if true else None,
        true_directions=true.directions if true else None,
        true_regions=_conditions(chunk, plan.true_regions.values()),
        weights=weights,
        generator_weights=generator_weights,
        scale=scale,
        regions=regions,
        reco=reco.angles if reco else None,
        reco_directions=reco.directions if reco else None,
        cross_sections=cross_sections,
    )


def _select(chunk: Chunk, plan: TreePlan) -> BoolArray:
    """The flag and the cut. Each need not be defined in the events that the other rejects."""
    conditions = {each: _condition(chunk, each, is_flag=each is plan.flag) for each in (plan.flag, plan.cut) if each}
    not_rejected = {
        each: np.any([holds, *undefined.values()], axis=0) for each, (holds, undefined) in conditions.items()
    }
    passed = np.ones(len(chunk), bool)
    for formula, (holds, undefined) in conditions.items():
        others = [events for other, events in not_rejected.items() if other is not formula]
        chunk.settle(formula, undefined, others[0] if others else None)
        passed &= holds
    return passed


def _condition(chunk: Chunk, formula: Formula, *, is_flag: bool = False) -> tuple[BoolArray, dict[Reason, BoolArray]]:
    """A real number is no condition, since TTree::Draw would take it for a weight. A flag is 0 or 1 in any type."""
    values, undefined = chunk.attempt(formula)
    if is_flag or values.dtype.kind == "f":
        reason = Reason(f"{formula} must be true/false or 1/0, got other values")
        undefined = undefined | {reason: (values != 0) & (values != 1)}
    return values != 0, undefined


def _conditions(chunk: Chunk, formulas: Collection[Formula]) -> BoolArray:
    """Which events meet each formula, shape (events, formulas)."""
    holds = np.zeros((len(chunk), len(formulas)), bool)
    for column, formula in enumerate(formulas):
        holds[:, column], undefined = _condition(chunk, formula)
        chunk.settle(formula, undefined)
    return holds


def _assign_regions(chunk: Chunk, regions: dict[str, Formula]) -> BoolArray:
    inside = _conditions(chunk, regions.values())
    for (i, first), (j, second) in combinations(enumerate(regions), 2):
        message = f"an event must be in at most one region, got both {first!r} and {second!r}"
        chunk.refuse(regions[second], inside[:, i] & inside[:, j], message)
    return inside


def _scale(chunk: Chunk, plan: TreePlan, needed: BoolArray) -> tuple[FloatArray | None, FloatArray]:
    """The factor of each event, and the distinct cross-sections."""
    scale, cross_sections = np.ones(len(chunk)), np.empty(0)
    for name, formula in plan.normalisers.items():
        values = chunk.factor(formula, needed)
        chunk.refuse(formula, needed & (values <= 0), f"{formula} must be positive, got values <= 0")
        if name == "cross_section":
            scale, cross_sections = scale * values, np.unique(values[needed])
        else:
            scale = scale / np.where(values > 0, values, np.inf)
    if plan.unused_cross_section:
        values = chunk.factor(plan.unused_cross_section, np.zeros_like(needed))
        cross_sections = np.unique(values[needed & (values > 0)])
    return scale if plan.normalisers else None, cross_sections


def _keys(chunk: Chunk, formulas: tuple[Formula, ...]) -> IntArray:
    return np.array([_key(chunk, each) for each in formulas], np.int64).reshape(len(formulas), len(chunk)).T


def _key(chunk: Chunk, formula: Formula) -> Flat:
    values = chunk.evaluate(formula)
    if values.dtype.kind == "f":
        option = describe_option(formula.option)
        message = f"{option} must name branches of whole numbers, got real or missing numbers in {formula}"
        raise OptionError(message, formula.option)
    return values.astype(np.int64)  # From 2⁶³ up this changes the value, but keeps distinct keys distinct.
