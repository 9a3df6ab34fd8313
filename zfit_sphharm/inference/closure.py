"""The closure test of zfit models. `likelihood.closure` runs it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from zfit.core.constraint import BaseConstraint

from .._typing import Angles, ByParameter, Fields, TrueDensity, Value, Weights
from ..fitting.bridge import Bridge
from ..fitting.translator import Translator
from ..folding.names import yield_key
from ..likelihood.closure import Closure, ClosureStudy
from ..likelihood.reweighting import FoldedModel, Simulation
from ..pdf.aliases import ParameterOrName
from ..pdf.folded import DetectorFoldedPDF
from ..pdf.linear import form_of
from ..top.rate import VECTOR

_T = TypeVar("_T")
#: One for all regions, or one for each.
PerRegion: TypeAlias = _T | Sequence[_T]


def closure_test(
    model: DetectorFoldedPDF | Sequence[DetectorFoldedPDF],
    true: PerRegion[Angles | None],
    reco: PerRegion[Angles | None],
    passed: PerRegion[ArrayLike | None],
    truths: ByParameter[float] | Sequence[ByParameter[float]] | None = None,
    *,
    weights: PerRegion[Weights] = None,
    reco_weights: PerRegion[Weights] = None,
    background: PerRegion[Angles | Mapping[str, Angles] | None] = None,
    background_weights: PerRegion[Weights | Mapping[str, Weights]] = None,
    n_events: float | None = None,
    constraints: Sequence[BaseConstraint] | None = None,
    generator: TrueDensity | None = None,
) -> Closure:
    """Reweight simulated events to each truth, fit them with the model, and report each floating parameter's bias.

    On the events that the detector models were fitted to, this shows the method's own bias with no statistical scatter.
    The model keeps its calibration at every truth, and no parameter is changed.

    Parameters
    ----------
    model
        The folded PDF that the data are fitted with, or a list with one for each region. Each argument that holds
        events is then a list too, or one value that all regions share. A region without signal takes None.
    true, reco, passed, weights, reco_weights, generator
        The simulated signal, as for `DetectorResponse.fit`.
    truths
        One mapping of parameters, or of their names, to values; or a list of such. Parameters that are left out, by
        default all, keep their present values.
    background, background_weights
        Reconstructed angles of simulated background, mixed in at the model's signal fraction or yields; for several
        backgrounds a mapping by name. One that is left out is taken to follow its model exactly.
    n_events
        The size of the data set whose errors are the unit of the bias. By default it is the sum of the yields, with
        20,000 for a model that has none. The regions share it in those proportions.
    constraints
        Those of the fit, by default the models' own. They are centred on each truth.
    """
    is_many = isinstance(model, Sequence)
    models: list[DetectorFoldedPDF] = list(model) if isinstance(model, Sequence) else [model]
    if not (models and all(isinstance(pdf, DetectorFoldedPDF) for pdf in models)):
        raise TypeError(
            f"model must be a DetectorFoldedPDF or a list of them, got {[type(m).__name__ for m in models]}."
        )
    if n_events is not None and not 0 < n_events < np.inf:
        raise ValueError(f"n_events must be positive, got {n_events}.")
    given: Fields = {"true": true, "reco": reco, "passed": passed, "weights": weights, "reco_weights": reco_weights}
    given |= {"background": background, "background_weights": background_weights}
    simulations = (
        Simulation.for_regions(given, len(models), generator) if is_many else [Simulation(**given, generator=generator)]
    )

    return closure_study(models, simulations, truths, n_events, constraints)()


def closure_study(
    models: Sequence[DetectorFoldedPDF],
    simulations: Sequence[Simulation],
    truths: ByParameter[float] | Sequence[ByParameter[float]] | None,
    n_events: float | None,
    constraints: Sequence[BaseConstraint] | None,
) -> ClosureStudy:
    """The test, ready to run. It does not follow later changes of the parameters."""
    translator, translated = Translator(), []
    for pdf in models:
        form = form_of(pdf)
        assert form.region is not None
        inputs = translator.formula_of(pdf, form.density.weights).inputs
        translated.append(FoldedModel(form.region, pdf.obs, inputs, pdf.is_extended))
    if constraints is None:
        constraints = list({c.get_params(floating=None)[0].name: c for m in models for c in m.constraints}.values())
    penalties = [
        translator.penalty(c) for c in (constraints if isinstance(constraints, list | tuple) else [constraints])
    ]
    floatable = {p.name: p for pdf in models for p in pdf.get_params(floating=None, is_yield=False)}
    snapshot = Bridge(translator, [*penalties], [], floatable.values()).snapshot()
    if not snapshot.free:
        raise ValueError("A closure test needs at least one floating parameter, got none.")
    listed = [truths or {}] if truths is None or isinstance(truths, Mapping) else truths
    points = [snapshot.at({_own(models, key): value for key, value in _by_component(t).items()}) for t in listed]
    for truth, values in zip(listed, points, strict=True):
        if not snapshot.problem.variables.are_within_balls(values):
            raise ValueError(f"A true polarisation must have a length of at most 1, got more for {dict(truth)}.")
    regions = list(zip(translated, simulations, strict=True))
    return ClosureStudy(regions, snapshot.problem, snapshot.values, snapshot.free, points, n_events)


def _by_component(truth: ByParameter[Value]) -> dict[ParameterOrName, float]:
    """The same with a polarisation of three numbers as its components."""
    values = dict(truth)
    if np.ndim(values.get("polarization", 0)):
        values |= zip(VECTOR, values.pop("polarization"), strict=True)
    return values


def _own(models: Sequence[DetectorFoldedPDF], key: ParameterOrName) -> ParameterOrName:
    """The parameter behind an argument's or a component's name, unless a parameter has that name itself."""
    names = {parameter.name for pdf in models for parameter in pdf.get_params(floating=None)}
    if not isinstance(key, str) or key in names:
        return key
    found = {p.name: p for pdf in models for own, p in pdf.params.items() if own in (key, yield_key(key))}
    if found and not (len(found) == 1 and set(found) <= names):
        raise ValueError(f"To take another true value, {key} must be a zfit.Parameter, floating or not, and only one.")
    return next(iter(found.values()), key)
