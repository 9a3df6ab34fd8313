"""A component at one end of a variation, from its events or from what a fitted model remembers of them."""

from __future__ import annotations

import weakref
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._checks import ANGLE_COUNTS, as_angles, as_column
from .._typing import BoolArray, FloatArray
from ..detector.generator import find_generator
from ..detector.simulated import Simulated
from ..detector.transfer import Transfer
from ..events import Events
from ..harmonics.series import Series
from ..positive.sample import observed_columns, within
from .contrast import End
from .span import Span

#: Where a generator's density is below this share of its mean, events are reweighted as if it were not.
_LOWEST_DENSITY = 1e-3


def end_of_model(span: Span, simulated: Simulated, reference: FloatArray, total: float) -> End:
    """The nodes stand for the events. ``total`` is the component's rate over all directions, at its own reference."""
    events = total * simulated.as_nodes(span.nodes, span.node_weights)
    rate = float(reference @ events.sum(axis=1))
    sums, shares = events @ span.values.T / rate, reference @ events / rate
    centred = np.vstack([np.ones(len(shares)), span.values - (reference @ sums)[:, None]])
    sizes, directions = np.linalg.eigh(simulated.variance * (total / rate) * (centred * shares) @ centred.T)
    influences = directions * np.sqrt(abs(sizes))  # they need only have the events' covariance
    basis = span.scores.basis
    return End(rate, sums, influences, lambda: Series(basis, basis.moments(span.nodes, shares)))


@dataclass(frozen=True, eq=False)
class _Placed:
    """All that depends on which events there are and where, and not on their weights."""

    inside: BoolArray
    angles: FloatArray
    scores: FloatArray
    #: For the signal each true function over the generator's density, shape (terms, events).
    per_weight: FloatArray
    labels: NDArray[np.uint64] | None


_NOMINAL: weakref.WeakKeyDictionary[Span, weakref.WeakKeyDictionary[Events, tuple[_Placed, End]]] = (
    weakref.WeakKeyDictionary()
)


def ends_of_events(
    span: Span, response: Transfer | None, reference: FloatArray, nominal: Events, varied: list[Events]
) -> list[End]:
    """The nominal end, which is remembered while its events live, and then the varied ones."""
    known = _NOMINAL.setdefault(span, weakref.WeakKeyDictionary())
    if nominal not in known:
        placed = _place(span, response, nominal, nominal)
        known[nominal] = placed, _weigh(span, placed, reference, nominal)
    placed, centre = known[nominal]
    if not centre.total > 0:
        raise ValueError(f"the nominal events must have a positive sum of weights, got {centre.total:g}")
    places = [
        placed if _are_the_same(events, nominal) else _place(span, response, events, nominal) for events in varied
    ]
    return [centre, *(_weigh(span, own, reference, events) for own, events in zip(places, varied, strict=True))]


def _equal(a: np.ndarray | None, b: np.ndarray | None) -> bool:
    return a is b or (a is not None and b is not None and np.array_equal(a, b))


def _have_one_truth(events: Events, nominal: Events) -> bool:
    return _equal(events.true, nominal.true) and (events.true is None or _equal(events.weights, nominal.weights))


def _are_the_same(events: Events, nominal: Events) -> bool:
    return (
        _equal(events.reco, nominal.reco) and _equal(events.passed, nominal.passed) and _have_one_truth(events, nominal)
    )


def _place(span: Span, response: Transfer | None, events: Events, nominal: Events) -> _Placed:
    n_angles, n_passing = span.nodes.shape[1], int(np.sum(events.passed))
    angles = np.empty((0, n_angles))
    if n_passing:
        if events.reco is None or len(events.reco) != n_passing:
            raise ValueError(f"reco must hold the {n_passing} passing events")
        angles = observed_columns(as_angles(events.reco, "reco", n_angles=ANGLE_COUNTS), n_angles)
    angles, inside = within(span.box, angles)
    per_weight = np.ones((1, len(angles))) if response is None else _per_generator(response, events, nominal)[:, inside]
    labels = _labels(events, nominal)
    return _Placed(inside, angles, span.scores(angles), per_weight, None if labels is None else labels[inside])


def _per_generator(response: Transfer, events: Events, nominal: Events) -> FloatArray:
    basis, generator = response.reference.basis, response.generator
    if events.true is None or generator is None:
        raise ValueError("the signal's events must have their true angles, and its response must be a fitted one")
    true = observed_columns(events.true, len(basis.axes))
    if response.generator_sensitivity is not None and not _have_one_truth(events, nominal):
        generator = find_generator(true, events.weights, basis, None).series
    true = true[events.passed]
    return basis.values(true) / np.maximum(generator(true), _LOWEST_DENSITY / basis.volume)


def _labels(events: Events, nominal: Events) -> NDArray[np.uint64] | None:
    """By their keys if the nominal events have such too, else by their positions among as many generated events."""
    if nominal.keys is None:
        return np.flatnonzero(events.passed).astype(np.uint64) if len(events.passed) == len(nominal.passed) else None
    if events.keys is None:
        return None
    labels = np.zeros(len(events.keys), np.uint64)
    for column in events.keys.T:  # a hash, whose rare collisions only pair two unrelated events
        labels = (labels ^ (labels >> np.uint64(29))) * np.uint64(0x9E3779B97F4A7C15) + column.astype(np.uint64)
    return labels


def _weigh(span: Span, placed: _Placed, reference: FloatArray, events: Events) -> End:
    weights = as_column(events.reco_weights, "the weights")
    if len(weights) != len(placed.inside) or not np.isfinite(weights).all():
        raise ValueError(f"there must be a finite weight for each of the {len(placed.inside)} passing events")
    parts = placed.per_weight * weights[placed.inside]
    total = float(reference @ parts.sum(axis=1))
    parts *= 1 / total if total > 0 else 0.0
    sums, shares, basis = parts @ placed.scores.T, reference @ parts, span.scores.basis
    influences = np.vstack([shares, (placed.scores - (reference @ sums)[:, None]) * shares])
    return End(total, sums, influences, lambda: Series(basis, basis.moments(placed.angles, shares)), placed.labels)
