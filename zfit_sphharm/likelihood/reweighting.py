"""The simulated events of one region, weighted to stand for its data at any true values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from .._checks import ANGLE_COUNTS, as_angles, as_weights
from .._typing import Angles, BoolArray, Fields, FloatArray, TrueDensity, Weights
from ..detector.generator import find_generator
from ..detector.response import check_simulation, passing_weights
from ..folding.assembly import mixture_of
from ..folding.mixture import Yield, given_amounts
from ..folding.names import SIGNAL
from ..folding.region import Region
from ..harmonics.basis import harmonic_basis
from ..positive.sample import observed_columns, within
from . import sources
from .channel import Channel
from .models import SeriesLeaf


@dataclass(frozen=True, eq=False)
class Simulation:
    """The arguments of these names of `closure_test`, for one region."""

    true: Angles | None
    reco: Angles | None
    passed: ArrayLike | None
    weights: Weights
    reco_weights: Weights
    background: Angles | Mapping[str, Angles] | None
    background_weights: Weights | Mapping[str, Weights]
    generator: TrueDensity | None

    @classmethod
    def for_regions(cls, given: Fields, n_regions: int, generator: TrueDensity | None) -> list[Simulation]:
        lists = {key: value if isinstance(value, list | tuple) else [value] * n_regions for key, value in given.items()}
        for key, entries in lists.items():
            if len(entries) != n_regions:
                raise ValueError(f"{key} must have an entry for each of the {n_regions} models, got {len(entries)}.")
        return [cls(**{key: lists[key][i] for key in lists}, generator=generator) for i in range(n_regions)]

    def signal(self, region: Region) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The true and the observed angles of the passing events, and their weights over the generator's density."""
        if self.true is None or self.reco is None or self.passed is None:
            raise ValueError("A model with signal needs true, reco and passed, got None.")
        true, reco, flags, weights = check_simulation(self.true, self.reco, self.passed, self.weights)
        true = observed_columns(true, min(max(region.true.terms.n_angles, region.folding.n_true), true.shape[1]))
        degrees = region.true.terms.in_angles(true.shape[1]).basis.polar_degrees
        basis = harmonic_basis(true.shape[1], max(degrees[-1], 2), degrees[0])
        generator = find_generator(true, weights, basis, self.generator)
        per_generator = passing_weights(self.reco_weights, flags, weights) / generator.at_events[flags]
        return true[flags], observed_columns(reco, region.n_angles), per_generator

    def backgrounds(self, region: Region) -> dict[str, tuple[FloatArray, FloatArray]]:
        """The observed angles and the weights of each background that was given."""
        names = list(region.folding.backgrounds)
        if self.background is None:
            return {}
        if not names:
            raise ValueError("Background events need a model with a background, got one without.")
        is_by_name = isinstance(self.background, Mapping) and (len(names) > 1 or set(self.background) <= set(names))
        if not is_by_name and len(names) > 1:
            raise ValueError(f"background must be a mapping with events for each of {names}, got one sample.")
        angles = cast(Mapping[str, Angles], self.background if is_by_name else {names[0]: self.background})
        given_weights = (self.background_weights or {}) if is_by_name else {names[0]: self.background_weights}
        weights = cast(Mapping[str, Weights], given_weights)
        if unknown := (set(angles) - set(names)) | (set(weights) - set(angles)):
            raise ValueError(f"background and its weights must have the same keys, among {names}, got {unknown}.")
        events = {}
        for name, given in angles.items():
            points = as_angles(given, "background", n_angles=ANGLE_COUNTS)
            shares = as_weights(weights.get(name), len(points), "background_weights", source=given)
            events[name] = observed_columns(points, region.n_angles), shares
        return events


class FoldedModel(NamedTuple):
    """A folded PDF without zfit."""

    region: Region
    axes: tuple[str, ...]
    inputs: Mapping[str, sources.Source]
    is_extended: bool


class Reweighting:
    """A model, calibrated such that these events stand for new ones, and the events with their weights.

    Attributes
    ----------
    is_random
        False for the quadrature nodes that stand for a background without events.
    """

    def __init__(self, model: FoldedModel, simulation: Simulation) -> None:
        self._model, region = model, model.region
        signal = simulation.signal(region) if SIGNAL in region.present else None
        backgrounds = simulation.backgrounds(region)
        mixture = mixture_of(region.tested_on(signal, backgrounds))
        density, inputs = mixture.density(), model.inputs
        used = density.used(
            {key: own.value if isinstance(own, sources.Constant) else None for key, own in inputs.items()}
        )
        leaf = SeriesLeaf(model.axes, density.terms, sources.Function(mixture, inputs), *region.box, True, used)
        is_counted = region.has_yields and model.is_extended
        self._yield = sources.Function(Yield(mixture.components), inputs) if is_counted else None

        #: For each component, the weight of each event in each true term, over the total at the reference.
        self._shares: dict[str, FloatArray] = {}
        points = []
        if signal is not None:
            true, reco, per_generator = signal
            reco, inside = within(region.box, reco)
            terms, reference = (series.in_angles(true.shape[1]) for series in (region.true.terms, region.reference()))
            true, per_generator = true[inside], per_generator[inside]
            self._shares[SIGNAL] = terms(true) * per_generator / (reference(true) @ per_generator)
            points.append(reco)
        for name, shape in region.folding.backgrounds.items():
            if name in backgrounds:
                angles, inside = within(region.box, backgrounds[name][0])
                weights = backgrounds[name][1][inside]
            else:
                grid = leaf.grid(np.empty(0))
                angles, weights = grid.nodes, grid.weights * shape.observed(region.n_angles)(grid.nodes)
            self._shares[name] = weights[None] / weights.sum()
            points.append(angles)
        is_random = [np.full(own.shape[1], name == SIGNAL or name in backgrounds) for name, own in self._shares.items()]
        self.is_random: BoolArray = np.concatenate(is_random)
        self._events = Channel(leaf, np.vstack(points), None, 0.0)

    def size(self, values: FloatArray) -> float | None:
        """The sum of the yields, if the model has them."""
        return None if self._yield is None else float(self._yield(list(values)))

    def channel(self, values: FloatArray, default_size: float, scale: float) -> Channel:
        """The events at these true values. They number ``scale`` times the yields, or times the default size."""
        region, inputs = self._model.region, {key: source(list(values)) for key, source in self._model.inputs.items()}
        amounts, parts = given_amounts(region.names, region.has_yields, inputs), []
        for name, shares in self._shares.items():
            weights = shares[0]
            if name == SIGNAL:
                true = region.true.weights(inputs, np)
                weights = true @ shares / (true @ region.true.terms.integrate())
            # A yield follows the efficiency of the events themselves, whereas a fraction is that after the selection.
            parts.append(amounts[name] * (weights if region.has_yields else weights / weights.sum()))
        weights = np.concatenate(parts)
        weights *= scale if self._yield is not None else scale * default_size / weights.sum()
        columns = self._events.columns(values)
        events = self._events
        if self._yield is not None:
            events = replace(events, yield_=sources.of_all(sources.product, [sources.Constant(scale), self._yield]))
        return events.standing_for(weights, events.model.weights(list(values)) @ columns).knowing(values, columns)
