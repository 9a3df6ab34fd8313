"""From zfit's models, data and constraints to a NumPy `Problem`."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, cast

import numpy as np
import tensorflow as tf
import zfit
from scipy import linalg
from zfit.core.constraint import BaseConstraint
from zfit.interface import ZfitLoss, ZfitParameter, ZfitPDF

from .._checks import as_weights, refuse
from .._typing import BoolArray, FloatArray, Value
from ..harmonics.density import Formula
from ..likelihood import jet, sources
from ..likelihood.channel import Channel, channels_of, warn_if_slow
from ..likelihood.models import Model, Product, SeriesLeaf, Sum
from ..likelihood.problem import GaussianPenalty, Part, Problem, Variables
from ..pdf import upstream
from ..pdf.aliases import LossOrResult, ParameterOrName, ParameterValues, Real
from ..pdf.form import Form
from ..pdf.linear import LinearPDF, form_of, has_own_density, norm_box
from ..pdf.parameters import Derivation, as_real, current, read_by
from ..pdf.spaces import box_of
from . import foreign
from .sums import warn_if_not_calibrated

#: The label of a ``zfit.Data`` whose weights are expected counts.
ASIMOV = "Asimov set"


class Translator:
    """Turns zfit objects into sources and models, and numbers the independent parameters that it meets."""

    def __init__(self) -> None:
        self.parameters: list[zfit.Parameter] = []
        #: The PDF behind each leaf of this package.
        self.pdfs: dict[SeriesLeaf, LinearPDF] = {}
        #: The last directions of the simulation's noise, with the bytes of the values that they were taken at.
        self.noise: tuple[bytes, FloatArray] | None = None
        self._positions: dict[int, int] = {}
        #: For each parameter, the roles it plays: "phase", "fraction" or "other".
        self._roles: list[set[str]] = []

    def position(self, parameter: zfit.Parameter, role: str | None = None) -> int:
        if id(parameter) not in self._positions:
            self._positions[id(parameter)] = len(self.parameters)
            self.parameters.append(parameter)
            self._roles.append(set())
        position = self._positions[id(parameter)]
        self._roles[position] |= {role} if role else set()
        return position

    def variables(self) -> Variables:
        """The parameters with their present limits."""
        lower, upper = foreign.limits_of(self.parameters)
        rooted = np.array(["fraction" in roles for roles in self._roles], bool)
        lower, upper = np.where(rooted, np.maximum(lower, 0), lower), np.where(rooted, np.minimum(upper, 1), upper)
        periodic = np.array([roles == {"phase"} for roles in self._roles], bool) & (upper - lower > 2 * np.pi - 0.01)
        return Variables(tuple(parameter.name for parameter in self.parameters), lower, upper, periodic, rooted)

    def values(self) -> FloatArray:
        return np.clip([upstream.stored_value(p) for p in self.parameters], *foreign.limits_of(self.parameters))

    def source(self, value: Real, role: str | None = "other") -> sources.Source:
        if isinstance(value, zfit.Parameter):
            return sources.Variable(self.position(value, role))
        if not isinstance(value, zfit.ComposedParameter):
            return sources.Constant(np.float64(current(value)))
        if isinstance(derivation := upstream.function_of(value), Derivation):
            return self._function(derivation.formula, value.params, derivation.phases, ())
        return self.tensor_function(foreign.scalar_value, value)

    def _function(
        self, formula: Formula, params: Mapping[str, ZfitParameter], phases: Iterable[str], fractions: Iterable[str]
    ) -> sources.Source:
        roles = dict.fromkeys(phases, "phase") | dict.fromkeys(fractions, "fraction")
        return sources.Function(formula, {key: self.source(p, roles.get(key, "other")) for key, p in params.items()})

    def formula_of(self, pdf: LinearPDF, formula: Formula) -> sources.Source:
        """A formula of a PDF's parameters."""
        return self._function(formula, pdf.params, form_of(pdf).phases, form_of(pdf).fractions)

    def inputs_of(self, pdf: LinearPDF, values: FloatArray) -> dict[str, float]:
        """The arguments of a PDF that has been translated, at any values of the parameters."""
        return {key: self.source(parameter, None)(list(values)) for key, parameter in pdf.params.items()}

    def tensor_function(self, function: Callable[..., tf.Tensor], owner: foreign.Owner) -> foreign.TensorFunction:
        parameters = list(owner.get_params(floating=None, is_yield=False))
        parameters = read_by(owner) if isinstance(owner, ZfitParameter) else parameters
        return foreign.TensorFunction(function, owner, parameters, [self.position(p, "other") for p in parameters])

    def leaf(self, pdf: LinearPDF, form: Form) -> SeriesLeaf:
        """A PDF's parameters and range, with the density of a form."""
        weights, is_normalised = (
            self.formula_of(pdf, form.density.weights),
            form.region is not None and not form.component,
        )
        leaf = SeriesLeaf(pdf.obs, form.density.terms, weights, *norm_box(pdf), is_normalised, _used_terms(pdf, form))
        leaf.is_calibrated = form.region is not None and form.region.is_calibrated
        self.pdfs[leaf] = pdf
        return leaf

    def model(self, pdf: ZfitPDF) -> Model:
        if has_own_density(pdf):
            return self.leaf(pdf, form_of(pdf))
        if type(pdf) in (zfit.pdf.SumPDF, zfit.pdf.ProductPDF) and all(_shares_norm(pdf, part) for part in pdf.pdfs):
            if type(pdf) is zfit.pdf.SumPDF and (fractions := self._fractions(pdf)) is not None:
                return Sum(pdf.obs, [self.model(part) for part in pdf.pdfs], fractions)
            if type(pdf) is zfit.pdf.ProductPDF and sum(part.n_obs for part in pdf.pdfs) == pdf.n_obs:
                return Product(pdf.obs, [self.model(part) for part in pdf.pdfs])
        return foreign.ForeignLeaf(pdf, self.tensor_function(foreign.density_at, pdf))

    def _fractions(self, pdf: zfit.pdf.SumPDF) -> sources.Source | None:
        """None if the fractions are given one for each part, when nothing makes them sum to one."""
        if upstream.has_remainder_fraction(pdf):
            return sources.of_all(sources.with_remainder, [self.source(fraction) for fraction in pdf.fracs[:-1]])
        if not upstream.has_given_fractions(pdf):
            return sources.of_all(sources.shares, [self.yield_of(part) for part in pdf.pdfs])
        return None

    def yield_of(self, pdf: ZfitPDF) -> sources.Source:
        if upstream.has_yield_of_parts(pdf):
            return sources.of_all(sources.total, [self.yield_of(part) for part in pdf.pdfs])
        return self.source(pdf.get_yield())

    def channel(self, pdf: ZfitPDF, extended: bool) -> Channel:
        """A channel that has no events yet."""
        yield_ = self.yield_of(pdf) if extended else None
        return Channel(self.model(pdf), np.empty((0, pdf.n_obs)), None, 0.0, yield_)

    def penalty(self, constraint: BaseConstraint) -> Part:
        if type(constraint) is not zfit.constraint.GaussianConstraint:
            return foreign.ForeignPenalty(self.tensor_function(foreign.scalar_value, constraint))
        quantities, observed = (
            sources.of_all(sources.vector, [self.source(item) for item in items])
            for items in (constraint.params.values(), constraint.observation)
        )
        return GaussianPenalty(quantities, observed, np.atleast_2d(np.asarray(constraint.covariance, float)))

    def constraints(self, constraints: Iterable[BaseConstraint]) -> list[Constraint]:
        return [Constraint([p.name for p in each.params.values()], self.penalty(each)) for each in constraints]


class Constraint(NamedTuple):
    """The names of what a zfit constraint acts on, and its translation."""

    names: list[str]
    part: Part


def merged(constraints: Iterable[Constraint]) -> list[Part]:
    """Their parts with all Gaussian ones as one, which is far quicker than a hundred."""
    parts = [constraint.part for constraint in constraints]
    gaussians = [part for part in parts if isinstance(part, GaussianPenalty)]
    if len(gaussians) < 2:
        return parts
    quantities, observed = (
        sources.of_all(
            sources.vector, [entry for vector in vectors for entry in cast(sources.Function, vector).inputs.values()]
        )
        for vectors in zip(*((part.quantities, part.observed) for part in gaussians), strict=True)
    )
    joint = GaussianPenalty(quantities, observed, linalg.block_diag(*(part.covariance for part in gaussians)))
    return [joint, *(part for part in parts if not isinstance(part, GaussianPenalty))]


def _used_terms(pdf: LinearPDF, form: Form) -> BoolArray:
    """False for a term whose weight the fixed inputs make zero, as f0_plus = 0 does: it is so at arbitrary values."""
    arbitrary = np.random.default_rng(0).uniform(0.2, 0.8, len(pdf.params))
    inputs = {
        key: current(parameter) if isinstance(parameter, zfit.param.ConstantParameter) else value
        for (key, parameter), value in zip(pdf.params.items(), arbitrary, strict=True)
    }
    with np.errstate(all="ignore"):
        return form.density.weights(inputs, np) != 0


def _shares_norm(pdf: ZfitPDF, part: ZfitPDF) -> bool:
    return part.norm.has_limits and np.array_equal(box_of(part.norm), box_of(pdf.norm.with_obs(part.obs)))


def events_of(data: zfit.Data) -> tuple[FloatArray, FloatArray | None]:
    return np.asarray(data.value(), float), None if data.weights is None else np.asarray(data.weights, float)


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A loss as it is now: its problem, the values of all its parameters, and the positions of the floating ones."""

    problem: Problem
    values: FloatArray
    free: list[int]
    translator: Translator
    #: Those among the problem's parts, one by one.
    constraints: Sequence[Constraint] = ()
    #: Whether the problem has the simulation's size in it, and is corrected for weights.
    is_complete: bool = False

    def position(self, parameter: ParameterOrName) -> int:
        """The position of an independent parameter, given as itself or by name."""
        names = self.problem.variables.names
        name = parameter if isinstance(parameter, str) else getattr(parameter, "name", parameter)
        if name not in names:
            raise ValueError(f"The parameter must be one of the loss's independent ones, {list(names)}, got {name!r}.")
        return names.index(name)

    def floating(self, parameters: Iterable[ParameterOrName]) -> list[int]:
        """The positions of some parameters, which must float and differ."""
        positions = [self.position(parameter) for parameter in parameters]
        if not set(positions) <= set(self.free) or len(set(positions)) < len(positions):
            names = [self.problem.variables.names[position] for position in positions]
            raise ValueError(f"The parameters must be floating and different from each other, got {names}.")
        return positions

    @property
    def has_real_weights(self) -> bool:
        return any(channel.is_weighted for channel in channels_of(self.problem))

    def evaluate(self, quantities: Iterable[Real], varied: Sequence[int]) -> list[Value]:
        """Composed parameters at these values, with their derivatives. Parameters outside the loss are constants."""
        translator = Translator()
        for parameter in self.translator.parameters:
            translator.position(parameter)
        functions = [translator.source(as_real(quantity, "A derived quantity")) for quantity in quantities]
        values = np.append(self.values, translator.values()[len(self.values) :])
        return [function(jet.seed(values, varied)) for function in functions]

    def at(self, values: ParameterValues) -> FloatArray:
        """The present values with some replaced, by a mapping or by those of a fit result."""
        result, variables = self.values.copy(), self.problem.variables
        for parameter, value in getattr(values, "params", values or {}).items():
            i = self.position(parameter)
            result[i] = value["value"] if isinstance(value, Mapping) else value
            if not (variables.periodic[i] or variables.lower[i] <= result[i] <= variables.upper[i]):
                raise ValueError(
                    f"{variables.names[i]} must be within its limits [{variables.lower[i]:g}, {variables.upper[i]:g}], "
                    f"got {result[i]:g}."
                )
        return result


class Bridge:
    """The parts of one loss, kept up to date with its data."""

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
        #: Gives the problem with the simulation's size, for a loss that is to have it. Its last result is kept.
        self.complete: Callable[[Snapshot], Problem] | None = None
        self._completed: Problem | None = None
        self._floatable = [translator.position(parameter) for parameter in floatable]
        self._is_loaded = self._has_warned = False

    @classmethod
    def of_likelihood(cls, loss: ZfitLoss) -> Bridge:
        translator = Translator()
        for pdf in loss.model:
            warn_if_not_calibrated(pdf)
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
            channel = self._parts[i]
            assert isinstance(channel, Channel)
            if self._is_loaded and not isinstance(data, zfit.data.SamplerData):
                continue
            points, weights = events_of(data)
            pairs: Iterable[tuple[Value, Value]] = (points, channel.points), (weights, channel.event_weights)
            if not all(np.array_equal(new, old) for new, old in pairs):
                refuse(~np.isfinite(points.sum(axis=1)), "The data must be finite, got NaN or inf")
                channel = channel.with_events(points, None if weights is None else as_weights(weights, len(points)))
                self._parts[i], self._completed = replace(channel, is_asimov=data.label == ASIMOV), None
        self._is_loaded = True

    def snapshot(self) -> Snapshot:
        self._load()
        translator = self.translator
        is_weighted = any(data.weights is not None and data.label != ASIMOV for data in self._data)
        problem = Problem(translator.variables(), tuple(self._parts), is_weighted)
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


class Bridged:
    """A zfit loss that makes and keeps its own bridge."""

    #: Whether it is an unbinned likelihood, from which toys can be drawn.
    is_likelihood: ClassVar[bool] = False

    @cached_property
    def bridge(self) -> Bridge:
        raise NotImplementedError


_BRIDGES: weakref.WeakKeyDictionary[ZfitLoss, Bridge] = weakref.WeakKeyDictionary()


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
    if loss not in _BRIDGES:
        if loss.is_extended and not all(pdf.is_extended for pdf in loss.model):
            raise ValueError("Every PDF of an ExtendedUnbinnedNLL must be extended, got one that is not.")
        _BRIDGES[loss] = Bridge.of_likelihood(loss)
    return _BRIDGES[loss]


def snapshot_of(
    loss_or_result: LossOrResult, *, for_toys: bool = False, scanned: Iterable[ParameterOrName] = ()
) -> Snapshot:
    """A loss at its present values, or a fit result's loss as it was fitted.

    A ``scanned`` parameter that floats now does so in a result's snapshot too, even if its fit held it.
    """
    is_result = isinstance(loss_or_result, zfit.result.FitResult)
    loss = loss_or_result.loss if is_result else loss_or_result
    snapshot = bridge_of(loss).snapshot()
    if for_toys and not is_unbinned_likelihood(loss):
        raise TypeError(
            f"The loss must be a HarmonicNLL, UnbinnedNLL or ExtendedUnbinnedNLL, got {type(loss).__name__}."
        )
    if not is_result:
        return snapshot
    free = [snapshot.position(parameter) for parameter in loss_or_result.params]
    free += [i for i in dict.fromkeys(map(snapshot.position, scanned)) if i in snapshot.free and i not in free]
    return replace(snapshot, values=snapshot.at(loss_or_result), free=free)
