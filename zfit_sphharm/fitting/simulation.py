"""How the simulation moves a likelihood fit: by its limited size, and by a calibration for other yields.

A change δp of the model moves the expected score of a fit by N ∫ s δp, where s is the score of one event.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from zfit.interface import ZfitPDF

from .._threads import one_thread
from .._typing import FloatArray
from ..folding.assembly import mixture_of
from ..folding.contrast import compressed
from ..folding.mixture import Mixture
from ..folding.noise import Integrands, Tally
from ..folding.region import Region
from ..folding.span import whitening
from ..harmonics.quadrature import Rule, box_rule, product_rule
from ..likelihood.channel import Channel, channels_of
from ..likelihood.models import Grid, SeriesLeaf
from ..pdf.linear import LinearPDF, form_of, norm_box, unprojected
from .foreign import ForeignLeaf, ForeignLoss, components
from .snapshot import Snapshot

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


def _is_noisy(pdf: ZfitPDF) -> bool:
    region = form_of(unprojected(pdf)[0]).region if isinstance(pdf, LinearPDF) else None
    return region is not None and not region.carries_noise and region.folding.has_noise


def has_simulation(snapshot: Snapshot) -> bool:
    """Whether a channel has a model whose uncertainty is known, and can be followed."""
    return bool(channels_of(snapshot.problem)) and any(map(_is_noisy, snapshot.translator.pdfs.values()))


def hidden_simulation(snapshot: Snapshot) -> str | None:
    """Why the uncertainty of a folded PDF cannot be followed, if there is one for which it cannot."""
    for part in snapshot.problem.parts:
        if isinstance(part, ForeignLoss) and any(_is_noisy(p) for pdf in part.loss.model for p in components(pdf)):
            return f"it cannot be followed through a {type(part.loss).__name__}. Use model.with_simulation() there."
        for leaf in part.model.leaves() if isinstance(part, Channel) else ():
            if isinstance(leaf, ForeignLeaf) and any(map(_is_noisy, leaf.components())):
                return (
                    f"it cannot be followed through {leaf.name}. It can through sums with normalised fractions, and "
                    "through products of PDFs with different axes. Use model.with_simulation() elsewhere."
                )
    return None


@one_thread
def uses_of(snapshot: Snapshot, values: FloatArray, free: Sequence[int]) -> list[Use]:
    """Every folded PDF of a loss, with the scores in the parameters at the positions ``free``."""
    if hidden := hidden_simulation(snapshot):
        raise ValueError(f"The simulation's uncertainty is needed, but {hidden}")
    uses: list[Use] = []
    for channel in channels_of(snapshot.problem):
        if _folded_leaves(snapshot, channel):
            asimov = channel.expected(values)
            uses += _uses(snapshot, channel, values, asimov.size * asimov.scores(values, free))
    return uses


@one_thread
def noise_directions(snapshot: Snapshot, values: FloatArray) -> FloatArray:
    """The simulation's size as independent changes of the weights of all channels, shape (their terms, directions).

    For each channel's columns T and its density p, take the W that makes the scores g = Wᵀ T/p orthonormal. A change
    δp then acts as the change W ∫ g δp of the weights, and the covariance of those integrals is known.
    """
    if snapshot.translator.noise is None or snapshot.translator.noise[0] != values.tobytes():
        snapshot.translator.noise = values.tobytes(), _noise_directions(snapshot, values)
    return snapshot.translator.noise[1]


def _noise_directions(snapshot: Snapshot, values: FloatArray) -> FloatArray:
    channels = channels_of(snapshot.problem)
    rows = np.cumsum([0, *(len(channel.model.integrals()) for channel in channels)])
    uses: list[Use] = []
    to_weights = np.zeros((rows[-1], rows[-1]))
    for channel, start, end in zip(channels, rows, rows[1:], strict=False):
        if not _folded_leaves(snapshot, channel):
            continue
        model, grid = channel.model, channel.model.grid(values)
        density = model.weights(list(values)) @ grid.columns
        ratios = grid.columns * np.where(density > 0, 1 / np.maximum(density, 1e-9 * density.max()), 0)
        ratios -= model.integrals()[:, None] * (channel.yield_ is None)
        unit = whitening((ratios * np.maximum(density, 0) * grid.weights) @ ratios.T)
        scores, own = np.zeros((rows[-1], len(density))), slice(start, start + unit.shape[1])
        to_weights[start:end, own], scores[own] = unit, unit.T @ ratios
        uses += _uses(snapshot, channel, values, scores)
    sizes, directions = np.linalg.eigh(score_covariance(uses, rows[-1]))
    return to_weights @ compressed((directions * np.sqrt(np.maximum(sizes, 0))).T).T


def _folded_leaves(snapshot: Snapshot, channel: Channel) -> dict[SeriesLeaf, LinearPDF]:
    pdfs = {leaf: snapshot.translator.pdfs[leaf] for leaf in channel.model.leaves() if isinstance(leaf, SeriesLeaf)}
    return {leaf: pdf for leaf, pdf in pdfs.items() if form_of(unprojected(pdf)[0]).region}


def _uses(snapshot: Snapshot, channel: Channel, values: FloatArray, scores: FloatArray) -> Iterator[Use]:
    """The folded PDFs of a channel of one event, for functions that are given at the nodes of its grid."""
    model, grid = channel.model, channel.model.grid(values)
    densities = {leaf: leaf.weights(list(values)) @ grid.columns_of(leaf) for leaf in model.leaves()}
    for leaf, pdf in _folded_leaves(snapshot, channel).items():
        # The model is linear in each leaf, so this difference is what multiplies the leaf.
        factor = model.mix(values, densities | {leaf: 1.0}) - model.mix(values, densities | {leaf: 0.0})
        measure, index = grid.weights * factor, grid.index_of(leaf)
        total, *sums = (np.bincount(index, row).astype(float) for row in (measure, *(scores * measure)))
        if not total.any():
            continue
        size, inputs = total.sum() / np.prod(leaf.upper - leaf.lower), snapshot.translator.inputs_of(pdf, values)
        mean_scores = Integrands(np.array(sums) / total, grid.nodes_of(leaf), total / size)
        form = form_of(unprojected(pdf)[0])
        assert form.region is not None
        assert form.mixture is not None
        if form is not form_of(pdf):
            mean_scores = _in_all_angles(mean_scores, pdf, leaf, grid, inputs)
        shares = form.mixture.shares(inputs) if form.component is None else {form.component: 1.0}
        yield Use(
            form.region, form.mixture, inputs, {name: size * share for name, share in shares.items()}, mean_scores
        )


def _in_all_angles(g: Integrands, pdf: LinearPDF, leaf: SeriesLeaf, grid: Grid, inputs: dict[str, float]) -> Integrands:
    """Functions of a projection's angles as those of the PDF behind it, of which the projection keeps a part."""
    whole, limits = unprojected(pdf)
    density, rules, insides = form_of(whole).density.series(inputs), [], []
    for name, kind, degree, low, high in zip(
        whole.obs, density.basis.axes, density.basis.degrees, *norm_box(whole), strict=True
    ):

        def rule(start: float, end: float, kind: str = kind, n: int = degree + 14) -> Rule:
            return box_rule(kind, np.array([start]), np.array([end]), [n])

        start, end = limits[name]
        pieces = [grid.rule_of(name) if name in leaf.axes else rule(start, end)]
        pieces += [rule(*ends) for ends in ((low, start), (end, high)) if ends[1] > ends[0] + 1e-9]
        rules.append((np.concatenate([x.ravel() for x, _ in pieces]), np.concatenate([w for _, w in pieces])))
        insides.append(len(pieces[0][1]))
    nodes, node_weights = product_rule(rules)
    indices = np.indices([len(weights) for _, weights in rules]).reshape(len(rules), -1)
    is_inside, kept = (insides > indices.T).all(axis=1), [whole.obs.index(name) for name in leaf.axes]
    values = g.values[:, np.ravel_multi_index(tuple(indices[kept]), [insides[i] for i in kept], mode="clip")]
    events = density(nodes) * node_weights
    share, means = events[is_inside].sum() / events.sum(), values @ (events * is_inside) / events[is_inside].sum()
    return Integrands((values - means[:, None]) * is_inside / share + means[:, None], nodes, node_weights)


@one_thread
def score_covariance(uses: Sequence[Use], n_free: int) -> FloatArray:
    """The covariance of the likelihood's gradient over repeated simulations."""
    tally = Tally(n_free)
    for use in uses:
        tally.add(use.region, use.mixture, use.inputs, use.amounts, use.scores)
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
        again = mixture_of(moved)
        for use in own:
            for name, amount in use.amounts.items():
                new, old = (m.components[name] for m in (again, mixture))
                change = new.terms.combine(new(use.inputs, np)) - old.terms.combine(old(use.inputs, np))
                total += amount * use.scores.values @ (use.scores.node_weights * change(use.scores.nodes))
    return total
