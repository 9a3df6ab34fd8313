"""A model's expected share of each bin, whole and by component."""

from __future__ import annotations

import itertools
from collections.abc import Mapping

import numpy as np
from zfit.interface import ZfitPDF

from .._threads import one_thread
from .._typing import FloatArray
from ..harmonics.quadrature import gauss, product_rule
from ..likelihood.models import Leaf, Model, Point, SeriesLeaf, Sum
from ..pdf.linear import form_of
from .translator import Translator


@one_thread
def bin_shares(pdf: ZfitPDF, edges: Mapping[str, FloatArray]) -> dict[str, FloatArray]:
    """For each component of a PDF, its share of all events in each bin. Axes without edges are integrated out.

    The components are the parts of a sum, and those of a folded PDF.
    """
    translator = Translator()
    model, values = translator.model(pdf), translator.values()
    integrals = bin_integrals(model, edges, values)
    weights, shape = model.weights(list(values)), [len(axis) - 1 for axis in edges.values()]

    shares: dict[str, FloatArray] = {}
    parts = zip(pdf.pdfs, model.parts, strict=True) if isinstance(model, Sum) else [(pdf, model)]
    for i, (part_pdf, part) in enumerate(parts):
        for kind, chosen in _kinds(part, translator, values).items():
            name = " ".join(filter(None, [part_pdf.label if part is not model or not kind else "", kind]))
            mask = model.assemble(lambda leaf, chosen=chosen: chosen.get(leaf, 0 * leaf.integrals())[:, None])  # type: ignore[misc]
            shares[f"{name} {i + 1}" if name in shares else name] = ((weights * mask[:, 0]) @ integrals).reshape(shape)
    return shares


def bin_integrals(model: Model, edges: Mapping[str, FloatArray], values: Point) -> FloatArray:
    """Each column's integral over each bin, shape (columns, bins)."""
    bins = itertools.product(*(itertools.pairwise(axis) for axis in edges.values()))
    boxes = [dict(zip(edges, ends, strict=True)) for ends in bins]
    return model.assemble(lambda leaf: _integrals(leaf, boxes, values))


def _kinds(part: Model, translator: Translator, values: FloatArray) -> dict[str, dict[Leaf, FloatArray]]:
    """How much of each leaf's terms counts towards each component of a folded PDF, or towards the whole part."""
    whole: dict[Leaf, FloatArray] = {leaf: np.ones(len(leaf.integrals())) for leaf in part.leaves()}
    forms = [(leaf, form_of(translator.pdfs[leaf])) for leaf in whole if isinstance(leaf, SeriesLeaf)]
    mixed = [(leaf, form.mixture) for leaf, form in forms if form.mixture and not form.component]
    mixed = [(leaf, mixture) for leaf, mixture in mixed if mixture.has_yields or len(mixture.components) > 1]
    if len(mixed) != 1 or sum(leaf.axes == mixed[0][0].axes for leaf in whole) != 1:
        return {"": whole}
    ((leaf, mixture),) = mixed
    parts = {
        name: own[leaf.kept] for name, own in mixture.split(translator.inputs_of(translator.pdfs[leaf], values)).items()
    }
    total = sum(parts.values())
    return {name: whole | {leaf: own / np.where(total != 0, total, 1)} for name, own in parts.items()}


def _integrals(leaf: Leaf, boxes: list[dict[str, tuple[float, float]]], values: Point) -> FloatArray:
    """Each term's integral over each box, shape (terms, boxes)."""
    if not set(leaf.axes) & set(boxes[0]):
        totals = np.zeros(len(leaf.expansion(list(values))[0]))  # the derivatives of a density integrate to zero
        totals[: len(leaf.integrals())] = leaf.integrals()
        return np.repeat(totals[:, None], len(boxes), axis=1)
    whole = list(zip(leaf.lower, leaf.upper, strict=True))
    limits = np.array([[box.get(axis, ends) for axis, ends in zip(leaf.axes, whole, strict=True)] for box in boxes])
    limits = limits.clip(leaf.lower[:, None], leaf.upper[:, None])
    if isinstance(leaf, SeriesLeaf):
        return np.transpose([leaf.terms.integrate(*box.T) for box in limits])
    rules = [product_rule([gauss(32, *ends) for ends in box]) for box in limits]
    columns = leaf.columns(np.vstack([nodes for nodes, _ in rules]), values)
    return (columns.reshape(len(columns), len(boxes), -1) * [weights for _, weights in rules]).sum(axis=-1)
