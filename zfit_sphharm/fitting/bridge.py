"""A zfit loss as a NumPy `Problem`, kept up to date with every change that zfit allows."""

from __future__ import annotations

import itertools
import warnings
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np
import tensorflow as tf
import zfit
from zfit.core.constraint import BaseConstraint
from zfit.interface import ZfitLoss
from zfit.result import FitResult

from .._checks import as_weights, refuse
from .._typing import FloatArray
from .._warnings import ReliabilityWarning
from ..likelihood.channel import Channel, channels_of, warn_if_slow
from ..likelihood.problem import Part, Problem
from ..pdf import upstream
from ..pdf.aliases import LossOrResult, ParameterOrName
from ..pdf.linear import LinearPDF
from . import foreign
from .ranges import warn_if_outside
from .snapshot import Snapshot
from .sums import warn_if_not_calibrated
from .translator import Translator, are_equal, merged

#: The label of a ``zfit.Data`` whose weights are expected counts.
ASIMOV = "Asimov set"
#: A loss that is further than this from a result's minimum, in −ln L, has changed since the fit.
_SAME_MINIMUM = 1e-3


def events_of(data: zfit.Data) -> tuple[FloatArray, FloatArray | None]:
    return np.asarray(data.value(), float), None if data.weights is None else np.asarray(data.weights, float)


class Bridge:
    """The parts of one loss, kept up to date with the events of its samplers."""

    def __init__(
        self,
        translator: Translator,
        parts: list[Part],
        data: Sequence[zfit.Data],
        floatable: Iterable[zfit.Parameter],
        constraints: Iterable[BaseConstraint] = (),
    ) -> None:
        self._constraints = translator.constraints(constraints)
        self.translator, self._parts, self._data = translator, parts + merged(self._constraints), list(data)
        self._floatable = [translator.position(parameter) for parameter in floatable]
        #: Gives the problem with the simulation's size, for a loss that is to have it. Its last result is kept.
        self.complete: Callable[[Snapshot], Problem] | None = None
        self._completed: Problem | None = None
        self._loaded: dict[int, tuple[FloatArray, FloatArray | None]] = {}
        self._has_warned = False

    @classmethod
    def of_likelihood(cls, loss: ZfitLoss) -> Bridge:
        translator = Translator()
        for pdf in loss.model:
            warn_if_not_calibrated(pdf)
        _warn_if_repeated(loss.constraints)
        parts: list[Part] = [translator.channel(pdf, loss.is_extended and pdf.is_extended) for pdf in loss.model]
        return cls(translator, parts, loss.data, loss.get_params(floating=None), loss.constraints)

    @classmethod
    def of_any_loss(cls, loss: ZfitLoss) -> Bridge:
        translator = Translator()
        for pdf in loss.model:  # only to learn which parameters are phases and fractions
            if isinstance(pdf, LinearPDF):
                translator.model(pdf)
        for constraint in loss.constraints:
            translator.penalty(constraint)
        return cls(translator, [foreign.ForeignLoss(loss, translator.parameters)], [], loss.get_params(floating=None))

    def _load(self) -> None:
        """Take in the events. A sampler's are compared every time, since its hash has too few bits to trust."""
        for i, data in enumerate(self._data):
            if i in self._loaded and not (
                isinstance(data, zfit.data.SamplerData) or isinstance(data.weights, tf.Variable)
            ):
                continue
            points, weights = events = events_of(data)
            if i in self._loaded and all(map(np.array_equal, events, self._loaded[i])):  # type: ignore[arg-type]
                continue
            refuse(~np.isfinite(points.sum(axis=1)), "The data must be finite, got NaN or inf")
            if weights is not None and not (weights := as_weights(weights, len(points))).all():
                points, weights = points[weights != 0], weights[weights != 0]  # the density may be zero there
            channel = self._parts[i]
            assert isinstance(channel, Channel)
            warn_if_outside(channel.model, points)
            self._parts[i] = replace(channel.with_events(points, weights), is_asimov=data.label == ASIMOV)
            self._loaded[i], self._completed = events, None

    @property
    def has_weights(self) -> bool:
        return any(data.weights is not None and data.label != ASIMOV for data in self._data)

    def floating(self) -> list[zfit.Parameter]:
        return [parameter for i in self._floatable if (parameter := self.translator.parameters[i]).floating]

    def snapshot(self) -> Snapshot:
        self._load()
        translator = self.translator
        problem = Problem(translator.variables(), tuple(self._parts), self.has_weights)
        free = [position for position in self._floatable if translator.parameters[position].floating]
        snapshot = Snapshot(problem, translator.values(), free, translator, self._constraints)
        if self.complete is None:
            return snapshot
        self._completed = self._completed or self.complete(snapshot)
        return replace(snapshot, problem=replace(self._completed, variables=problem.variables), is_complete=True)

    def warn_if_slow(self, snapshot: Snapshot, varied: Sequence[int]) -> None:
        if not self._has_warned and not all(channel.is_linear_in(varied) for channel in channels_of(snapshot.problem)):
            self._has_warned = True
            warn_if_slow(snapshot.problem, varied)


def _warn_if_repeated(constraints: Sequence[BaseConstraint]) -> None:
    by_parameters: dict[tuple[int, ...], list[BaseConstraint]] = {}
    for constraint in constraints:
        by_parameters.setdefault(tuple(map(id, constraint.params.values())), []).append(constraint)
    pairs = (pair for own in by_parameters.values() for pair in itertools.combinations(own, 2))
    if repeated := {p.name for a, b in pairs if are_equal(a, b) for p in a.params.values()}:
        message = (
            f"The loss has the same constraint on {', '.join(sorted(repeated))} more than once, which makes it "
            "tighter. Unless those are separate measurements, give it to one of the losses that are added."
        )
        warnings.warn(message, ReliabilityWarning, stacklevel=5)


class Keeper:
    """The bridge of one loss, made again whenever the loss is no longer made of the same things."""

    def __init__(self) -> None:
        self._bridge: Bridge | None = None
        self._made_of: list[object] = []
        self._watch = upstream.GraphWatch()

    def bridge(self, loss: ZfitLoss, make: Callable[[ZfitLoss], Bridge]) -> Bridge:
        now = list(self._ingredients(loss))
        is_same = len(now) == len(self._made_of) and all(
            new is old or (isinstance(new, str) and new == old) for new, old in zip(now, self._made_of, strict=True)
        )
        if self._bridge is None or not is_same or (self._watch.is_cleared and self._bridge.translator.traced):
            self._bridge, self._watch = None, upstream.GraphWatch()
            self._bridge = make(loss)
            self._made_of = list(self._ingredients(loss))
        return self._bridge

    def _ingredients(self, loss: ZfitLoss) -> Iterator[object]:
        """What zfit can replace inside a loss. A graph also holds the limits and options that it was made with."""
        yield from loss.constraints
        for data in loss.data:
            if not isinstance(data, zfit.data.SamplerData):
                yield from (data.weights, upstream.given_range(data))
        functions = [] if self._bridge is None else self._bridge.translator.traced
        for pdf in (part for whole in loss.model for part in foreign.all_parts(whole)):
            yield from (pdf.is_extended, repr(getattr(pdf, "integration_options", None)) if functions else None)
        yield from (limit for function in functions for p in function.parameters for limit in (p.lower, p.upper))

    def __reduce__(self) -> tuple[type[Keeper], tuple[()]]:
        return Keeper, ()


class Bridged:
    """A zfit loss that makes its own bridge."""

    #: Whether it is an unbinned likelihood, from which toys can be drawn.
    is_likelihood: ClassVar[bool] = False

    def make_bridge(self) -> Bridge:
        raise NotImplementedError

    @property
    def bridge(self) -> Bridge:
        if "_keeper" not in vars(self):
            self._keeper = Keeper()
        return self._keeper.bridge(self, type(self).make_bridge)


class Fitted:
    """A fit result that keeps its loss as it was."""

    snapshot: Snapshot


_KEEPERS: weakref.WeakKeyDictionary[ZfitLoss, Keeper] = weakref.WeakKeyDictionary()


def is_unbinned_likelihood(loss: ZfitLoss) -> bool:
    if type(loss) in (zfit.loss.UnbinnedNLL, zfit.loss.ExtendedUnbinnedNLL):
        return all(fit_range is None for fit_range in loss.fit_range)
    return isinstance(loss, Bridged) and loss.is_likelihood


def bridge_of(loss: ZfitLoss) -> Bridge:
    """The bridge of any zfit loss. zfit's own unbinned likelihoods are translated just like `HarmonicNLL`."""
    if not isinstance(loss, zfit.interface.ZfitLoss):
        raise TypeError(f"A zfit loss or a live fit result is needed, got {type(loss).__name__}.")
    if isinstance(loss, Bridged):
        return loss.bridge
    if not is_unbinned_likelihood(loss):
        return Bridge.of_any_loss(loss)
    if loss.is_extended and not all(pdf.is_extended for pdf in loss.model):
        raise ValueError("Every PDF of an ExtendedUnbinnedNLL must be extended, got one that is not.")
    if loss not in _KEEPERS:
        _KEEPERS[loss] = Keeper()
    return _KEEPERS[loss].bridge(loss, Bridge.of_likelihood)


def snapshot_of(
    loss_or_result: LossOrResult, *, for_toys: bool = False, scanned: Iterable[ParameterOrName] = ()
) -> Snapshot:
    """A loss at its present values, or a fit result's loss as it was fitted.

    A ``scanned`` parameter that floats now does so in a result's snapshot too, even if its fit held it.
    """
    is_result = isinstance(loss_or_result, FitResult)
    loss = loss_or_result.loss if is_result else loss_or_result
    if isinstance(loss_or_result, Fitted) and not upstream.is_frozen(loss_or_result):
        snapshot = loss_or_result.snapshot
    else:
        snapshot = _as_fitted(loss_or_result) if is_result else bridge_of(loss).snapshot()
    if for_toys and not is_unbinned_likelihood(loss):
        raise TypeError(
            f"The loss must be a HarmonicNLL, UnbinnedNLL or ExtendedUnbinnedNLL, got {type(loss).__name__}."
        )
    added = [i for i in dict.fromkeys(map(snapshot.position, scanned)) if snapshot.translator.parameters[i].floating]
    return replace(snapshot, free=list(dict.fromkeys([*snapshot.free, *added])))


def _as_fitted(result: FitResult) -> Snapshot:
    """zfit's own results keep neither the fixed values nor the events, so the loss must still have the same minimum."""
    snapshot = bridge_of(result.loss).snapshot()
    snapshot = replace(snapshot, values=snapshot.at(result), free=list(map(snapshot.position, result.params)))
    check_unchanged(result, snapshot.problem.value(snapshot.values))
    return snapshot


def check_unchanged(result: FitResult, value: float) -> None:
    """Refuse a result if −ln L at its values is not what its fit found."""
    fitted = result.fmin * 0.5 / result.loss.errordef
    if not abs(value - fitted) < _SAME_MINIMUM + 1e-8 * abs(fitted) + abs(result.edm or 0.0):
        raise ValueError(
            f"The loss has changed since this fit: −ln L at its result is {value:.4f} now, and was {fitted:.4f}. A "
            "fixed parameter, the events or a constraint differ. Restore them, or fit again."
        )
