"""How the simulation moves a likelihood fit: by its limited size, and by a calibration for other yields.

A change δp of the model moves the expected score of a fit by N ∫ s δp, where s is the score of one event.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .._threads import one_thread
from .._typing import FloatArray
from ..fitting.bridge import Snapshot
from ..fitting.foreign import ForeignLeaf
from ..folding.mixture import Mixture
from ..folding.noise import Integrands, Tally
from ..folding.region import Region
from ..likelihood.channel import channels_of
from ..likelihood.models import SeriesLeaf
from ..pdf.linear import LinearPDF, form_of

#: A calibration is checked once the shares of the components have moved by this much in all.
_MOVED = 0.15


@dataclass(frozen=True, eq=False)
class Use:
    """A folded PDF or a component of one in a fit: the events expected of each component, and their scores."""

    region: Region
    mixture: Mixture
    inputs: dict[str, float]
    amounts: dict[str, float]
    scores: Integrands


@one_thread
def uses_of(snapshot: Snapshot, values: FloatArray, free: Sequence[int]) -> list[Use]:
    """Every folded PDF of a loss, with the scores in the parameters at the positions ``free``."""
    return list(_uses(snapshot, values, free))


def _uses(snapshot: Snapshot, values: FloatArray, free: Sequence[int]) -> Iterator[Use]:
    translator = snapshot.translator
    for channel in channels_of(snapshot.problem):
        model, leaves = channel.model, list(channel.model.leaves())
        for leaf in leaves:
            parts = leaf.components() if isinstance(leaf, ForeignLeaf) else []
            if any(isinstance(pdf, LinearPDF) and form_of(pdf).region for pdf in parts):
                raise ValueError(
                    f"The simulation's uncertainty cannot be followed through {leaf.name}. It can through sums with "  # type: ignore[attr-defined]
                    "normalised fractions, and through products of PDFs with different axes."
                )
        pdfs = {leaf: translator.pdfs[leaf] for leaf in leaves if isinstance(leaf, SeriesLeaf)}
        if not any(form_of(pdf).region for pdf in pdfs.values()):
            continue
        grid, asimov = model.grid(values), channel.expected(values)
        scores = asimov.scores(values, free)
        densities = {leaf: leaf.weights(list(values)) @ grid.columns_of(leaf) for leaf in leaves}
        for leaf, pdf in pdfs.items():
            form = form_of(pdf)
            if form.region is None or form.mixture is None:
                continue
            # The model is linear in each leaf, so this difference is what multiplies the leaf.
            factor = model.mix(values, densities | {leaf: 1.0}) - model.mix(values, densities | {leaf: 0.0})
            measure, index = asimov.size * grid.weights * factor, grid.index_of(leaf)
            total, *sums = (np.bincount(index, row).astype(float) for row in (measure, *(scores * measure)))
            if not total.any():
                continue
            size, inputs = total.sum() / np.prod(leaf.upper - leaf.lower), translator.inputs_of(pdf, values)
            shares = form.mixture.shares(inputs) if form.component is None else {form.component: 1.0}
            amounts = {name: size * share for name, share in shares.items()}
            mean_scores = Integrands(np.array(sums) / total, grid.nodes_of(leaf), total / size)
            yield Use(form.region, form.mixture, inputs, amounts, mean_scores)


@one_thread
def score_covariance(uses: Sequence[Use], n_free: int) -> FloatArray:
    """The covariance of the likelihood's gradient over repeated simulations."""
    tally = Tally(n_free)
    for use in uses:
        tally.add(use.region, use.inputs, use.amounts, use.scores)
    return tally.covariance()


@one_thread
def recalibration_score(uses: Sequence[Use], n_free: int) -> FloatArray:
    """The change of the likelihood's gradient if each region were calibrated for its fitted yields."""
    total = np.zeros(n_free)
    for mixture in {use.mixture: None for use in uses if use.region.is_calibrated}:
        own = [use for use in uses if use.mixture is mixture]
        region = own[0].region
        amounts = {name: sum(use.amounts.get(name, 0.0) for use in own) for name in region.names}
        moved = region.expecting(amounts)
        if sum(abs(moved.shares()[name] - share) for name, share in region.shares().items()) < _MOVED:
            continue
        again = moved.mixture()
        for use in own:
            for name, amount in use.amounts.items():
                new, old = (m.components[name] for m in (again, mixture))
                change = new.terms.combine(new(use.inputs, np)) - old.terms.combine(old(use.inputs, np))
                total += amount * use.scores.values @ (use.scores.node_weights * change(use.scores.nodes))
    return total
