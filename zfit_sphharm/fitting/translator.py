"""From zfit's parameters, PDFs and constraints to the sources, models and parts of a NumPy `Problem`."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, cast

import numpy as np
import tensorflow as tf
import zfit
from scipy import linalg
from zfit.core.constraint import BaseConstraint
from zfit.interface import ZfitParameter, ZfitPDF

from .._typing import FloatArray
from ..harmonics.density import Formula
from ..likelihood import sources
from ..likelihood.channel import Channel
from ..likelihood.models import Model, Product, SeriesLeaf, Sum
from ..likelihood.problem import Ball, GaussianPenalty, Part, Variables
from ..pdf import upstream
from ..pdf.aliases import Real
from ..pdf.linear import LinearPDF, form_of, has_own_density, norm_box, used_terms
from ..pdf.parameters import Derivation, current, variables_read_by
from ..pdf.spaces import box_of
from . import agreement, foreign, traced


class Translator:
    """Turns zfit objects into sources and models, and numbers the independent parameters that it meets."""

    def __init__(self) -> None:
        self.parameters: list[zfit.Parameter] = []
        #: The PDF behind each leaf of this package.
        self.pdfs: dict[SeriesLeaf, LinearPDF] = {}
        #: The last directions of the simulation's noise, with the bytes of the values that they were taken at.
        self.noise: tuple[bytes, FloatArray] | None = None
        #: All that needs TensorFlow.
        self.traced: list[traced.TensorFunction] = []
        self._shared: dict[int, sources.Shared] = {}
        self._read: tuple[list[tf.Tensor], tuple[FloatArray, FloatArray]] = [], (np.empty(0), np.empty(0))
        self._variables: Variables | None = None
        self._positions: dict[int, int] = {}
        #: For each parameter, the roles it plays: "phase", "fraction" or "other".
        self._roles: list[set[str]] = []
        self._balls: list[Ball] = []

    def __setstate__(self, state: dict[str, object]) -> None:
        """A copy's parameters and PDFs have other ids."""
        vars(self).update(state)
        self._positions, self._shared = {id(parameter): i for i, parameter in enumerate(self.parameters)}, {}

    def position(self, parameter: zfit.Parameter, role: str | None = None) -> int:
        if id(parameter) not in self._positions:
            self._positions[id(parameter)] = len(self.parameters)
            self.parameters.append(parameter)
            self._roles.append(set())
        position = self._positions[id(parameter)]
        if role and role not in self._roles[position]:
            self._roles[position].add(role)
            self._variables = None
        return position

    def variables(self) -> Variables:
        """The parameters with their present limits."""
        lower, upper = self._limits()
        if self._variables is None:
            rooted = np.array(["fraction" in roles for roles in self._roles], bool)
            lower, upper = np.where(rooted, lower.clip(0), lower), np.where(rooted, upper.clip(max=1), upper)
            periodic = np.array([roles == {"phase"} for roles in self._roles], bool) & (
                upper - lower > 2 * np.pi - 0.01
            )
            names = tuple(parameter.name for parameter in self.parameters)
            self._variables = Variables(names, lower, upper, periodic, rooted, tuple(self._balls))
        return self._variables

    def _limits(self) -> tuple[FloatArray, FloatArray]:
        """They are tensors, which are slow to read, and which a change replaces."""
        tensors = [limit for parameter in self.parameters for limit in (parameter.lower, parameter.upper)]
        if len(tensors) != len(self._read[0]) or any(map(operator.is_not, tensors, self._read[0])):
            self._read, self._variables = (tensors, traced.limits_of(self.parameters)), None
        return self._read[1]

    def values(self) -> FloatArray:
        return np.array([upstream.stored_value(p) for p in self.parameters]).clip(*self._limits())

    def source(self, value: Real, role: str | None = "other") -> sources.Source:
        if isinstance(value, zfit.Parameter):
            return sources.Variable(self.position(value, role))
        if not isinstance(value, zfit.ComposedParameter):
            return sources.Constant(np.float64(current(value)))
        if isinstance(derivation := upstream.function_of(value), Derivation):
            return self._function(derivation.formula, value.params, derivation.phases, ())
        return self.tensor_function(traced.scalar_value, value)

    def _function(
        self, formula: Formula, params: Mapping[str, ZfitParameter], phases: Iterable[str], fractions: Iterable[str]
    ) -> sources.Function:
        roles = dict.fromkeys(phases, "phase") | dict.fromkeys(fractions, "fraction")
        return sources.Function(formula, {key: self.source(p, roles.get(key, "other")) for key, p in params.items()})

    def formula_of(self, pdf: LinearPDF, formula: Formula) -> sources.Function:
        """A formula of a PDF's parameters."""
        form = form_of(pdf)
        source = self._function(formula, pdf.params, form.phases, form.fractions)
        self._limit_length([self.source(pdf.params[key]) for key in form.vector if key in pdf.params])
        return source

    def _limit_length(self, components: list[sources.Source]) -> None:
        """A component that is composed of other parameters is for their limits to keep in range."""
        positions = tuple(own.position for own in components if isinstance(own, sources.Variable))
        room = 1 - sum(own.value**2 for own in components if isinstance(own, sources.Constant))
        if positions and (ball := Ball(positions, float(room))) not in self._balls:
            self._balls.append(ball)
            self._variables = None

    def inputs_of(self, pdf: LinearPDF, values: FloatArray) -> dict[str, float]:
        """The arguments of a PDF that has been translated, at any values of the parameters."""
        return {key: self.source(parameter, None)(list(values)) for key, parameter in pdf.params.items()}

    def tensor_function(
        self, function: Callable[..., tf.Tensor], owner: traced.Owner, *sample: FloatArray
    ) -> traced.TensorFunction:
        """zfit does not list the parameters that a function reads from a closure, so they are found by running it."""
        listed = owner.get_params(floating=None, is_yield=False)
        read = variables_read_by(lambda: function(owner, *map(tf.constant, sample)))
        parameters = list({id(p): p for p in (*listed, *read)}.values())
        positions = [self.position(p, "other") for p in parameters]
        self.traced.append(traced.TensorFunction(function, owner, parameters, positions, sample))
        return self.traced[-1]

    def leaf(self, pdf: LinearPDF) -> SeriesLeaf:
        form = form_of(pdf)
        is_normalised = form.region is not None and not form.component
        weights = self._with_total(pdf, 0) or self.formula_of(pdf, form.density.weights)
        leaf = SeriesLeaf(pdf.obs, form.density.terms, weights, *norm_box(pdf), is_normalised, used_terms(pdf))
        leaf.is_calibrated = form.region is not None and form.region.is_calibrated
        self.pdfs[leaf] = pdf
        return leaf

    def model(self, pdf: ZfitPDF) -> Model:
        """The fast form of a PDF as far as that gives zfit's own values, and the general one for the rest."""
        model = self._model(pdf, is_checked=False)
        return model if self._agrees(pdf, model) else self._model(pdf, is_checked=True)

    def _agrees(self, pdf: ZfitPDF, model: Model) -> bool:
        return isinstance(model, foreign.ForeignLeaf) or agreement.density_agrees(
            pdf, model, self.parameters, self.values()
        )

    def _model(self, pdf: ZfitPDF, is_checked: bool) -> Model:
        """With ``is_checked`` every step is compared with zfit, to find the one that goes wrong."""
        parts = functools.partial(map, self.model if is_checked else functools.partial(self._model, is_checked=False))
        model: Model | None = None
        if has_own_density(pdf) and not is_checked:
            model = self.leaf(pdf)
        elif type(pdf) in (zfit.pdf.SumPDF, zfit.pdf.ProductPDF) and all(_shares_norm(pdf, part) for part in pdf.pdfs):
            if type(pdf) is zfit.pdf.SumPDF and (fractions := self._fractions(pdf)) is not None:
                model = Sum(pdf.obs, list(parts(pdf.pdfs)), fractions)
            if type(pdf) is zfit.pdf.ProductPDF and sum(part.n_obs for part in pdf.pdfs) == pdf.n_obs:
                model = Product(pdf.obs, list(parts(pdf.pdfs)))
        if model is None or (is_checked and not self._agrees(pdf, model)):
            return foreign.ForeignLeaf(pdf, self.tensor_function(traced.density_at, pdf, traced.events_in(pdf)))
        return model

    def _fractions(self, pdf: zfit.pdf.SumPDF) -> sources.Source | None:
        """None if the fractions are given one for each part, when nothing makes them sum to one."""
        if upstream.has_remainder_fraction(pdf):
            return sources.of_all(sources.with_remainder, [self.source(fraction) for fraction in pdf.fracs[:-1]])
        if not upstream.has_given_fractions(pdf):
            return sources.of_all(sources.shares, [self.yield_of(part) for part in pdf.pdfs])
        return None

    def yield_of(self, pdf: ZfitPDF) -> sources.Source:
        if type(pdf) is zfit.pdf.SumPDF and upstream.has_yield_of_parts(pdf):
            total = sources.of_all(sources.total, [self.yield_of(part) for part in pdf.pdfs])
            if agreement.yield_agrees(pdf, total, self.parameters, self.values()):
                return total
        return (self._with_total(pdf, 1) if has_own_density(pdf) else None) or self.source(pdf.get_yield())

    def _with_total(self, pdf: LinearPDF, item: int) -> sources.Source | None:
        """The weights or the yield of a PDF that is extended by the sum of its components, which share all the work."""
        form, total = form_of(pdf), pdf.get_yield()
        derivation = upstream.function_of(total) if isinstance(total, zfit.ComposedParameter) else None
        formula = derivation.formula if isinstance(derivation, Derivation) else None
        if (
            form.mixture is None
            or form.component
            or getattr(formula, "components", None) is not form.mixture.components
        ):
            return None
        if id(pdf) not in self._shared:
            self._shared[id(pdf)] = sources.Shared(self.formula_of(pdf, form.mixture.with_total))
        return functools.partial(self._shared[id(pdf)], item)

    def channel(self, pdf: ZfitPDF, extended: bool) -> Channel:
        """A channel that has no events yet."""
        yield_ = self.yield_of(pdf) if extended else None
        return Channel(self.model(pdf), np.empty((0, pdf.n_obs)), None, 0.0, yield_)

    def penalty(self, constraint: BaseConstraint) -> Part:
        if type(constraint) is not zfit.constraint.GaussianConstraint or variables_read_by(
            lambda: constraint.covariance
        ):
            return foreign.ForeignPenalty(self.tensor_function(traced.scalar_value, constraint))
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


def are_equal(a: BaseConstraint, b: BaseConstraint) -> bool:
    """Whether two constraints are one, or Gaussians of the same parameters with the same centres and widths."""
    if a is b or not (type(a) is type(b) is zfit.constraint.GaussianConstraint):
        return a is b
    if list(map(id, a.params.values())) != list(map(id, b.params.values())):
        return False
    pairs = zip(a.observation, b.observation, strict=True)
    is_same = all(
        x is y or (not (x.get_params(floating=None) or y.get_params(floating=None)) and current(x) == current(y))
        for x, y in pairs
    )
    return is_same and np.array_equal(a.covariance, b.covariance)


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


def _shares_norm(pdf: ZfitPDF, part: ZfitPDF) -> bool:
    return part.norm.has_limits and np.array_equal(box_of(part.norm), box_of(pdf.norm.with_obs(part.obs)))
