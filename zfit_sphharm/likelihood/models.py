"""Normalised densities that are linear in their weights, and the sums and products of such."""

from __future__ import annotations

import abc
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._typing import BoolArray, FloatArray, Value
from ..harmonics.quadrature import Rule, box_rule, product_rule
from ..harmonics.sampling import Sampler, Survey
from ..harmonics.series import Series
from . import jet
from .sources import Source

#: The values of all parameters, as numbers or with jets among them.
Point: TypeAlias = Sequence[Value] | FloatArray
Expansion: TypeAlias = tuple[NDArray[np.intp], Value]
#: By the number of angles: the nodes along each, beyond the degree of a series and at least.
_MORE_NODES, _FEWEST_NODES = {1: 10, 2: 10, 3: 10, 4: 7}, {1: 200, 2: 48, 3: 18, 4: 12}


class Model(abc.ABC):
    """The density ``weights(values) @ columns(points, values)``. Points have a column for each of `axes`."""

    axes: tuple[str, ...]
    _grid: tuple[bytes, Grid] | None = None

    @abc.abstractmethod
    def weights(self, values: Sequence[Value]) -> Value:
        """Shape (terms,). It is a jet if some of the values are."""

    @abc.abstractmethod
    def expansion(self, values: Sequence[Value]) -> Expansion:
        """With jets among its shape parameters a model has more columns: the derivatives of its plain ones.

        For each of those this gives the plain column that it comes from, and the factor on the weight of that.
        """

    @abc.abstractmethod
    def assemble(self, columns_of: Callable[[Leaf], FloatArray]) -> FloatArray:
        """The columns, given those of each leaf."""

    def integrals(self) -> FloatArray:
        """The integral of each column, shape (terms,)."""
        return self.assemble(lambda leaf: leaf.integrals()[:, None])[:, 0]

    @abc.abstractmethod
    def leaves(self) -> Iterator[Leaf]:
        """The densities that this one is built from."""

    @abc.abstractmethod
    def draw(self, n: int, values: FloatArray, rng: np.random.Generator) -> FloatArray:
        """Random events, shape (n, axes), in no particular order."""

    @abc.abstractmethod
    def mix(self, values: FloatArray, densities: Mapping[Leaf, Value]) -> Value:
        """The density, given that of each leaf."""

    def columns(self, points: FloatArray, values: FloatArray) -> FloatArray:
        """Shape (terms, events). Only the values at `shape_parameters` matter."""
        return self.assemble(lambda leaf: leaf.columns(points[:, self.positions_of(leaf)], values))

    def density(self, points: FloatArray, values: FloatArray) -> FloatArray:
        return self.weights(list(values)) @ self.columns(points, values)

    @functools.cached_property
    def shape_parameters(self) -> list[int]:
        """The positions of the parameters that the model is not linear in."""
        return sorted({position for leaf in self.leaves() for position in leaf.inner_parameters})

    def positions_of(self, part: Model) -> list[int]:
        return [self.axes.index(axis) for axis in part.axes]

    def grid(self, values: FloatArray) -> Grid:
        """A quadrature rule over the model's range that resolves every leaf. The last one is remembered."""
        key = values[self.shape_parameters].tobytes()
        if self._grid is None or self._grid[0] != key:
            self._grid = key, Grid(self, values)
        return self._grid[1]

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in self.__dict__.items() if key not in ("_grid", "_sampler", "survey")}


class Grid:
    """A product rule with a model's columns on it. Each leaf is evaluated on its own axes only."""

    def __init__(self, model: Model, values: FloatArray) -> None:
        self._model, leaves = model, list(model.leaves())
        self._rules = []
        for axis in model.axes:
            sharing = [leaf for leaf in leaves if axis in leaf.axes]
            rules = [leaf.axis_rule(axis, values, sharing) for leaf in sharing]
            self._rules.append(max(rules, key=lambda rule: len(rule[1])))
        self.nodes, self.weights = product_rule(self._rules)
        self._own = {leaf: leaf.columns(self.nodes_of(leaf), values) for leaf in leaves}
        self.columns = model.assemble(self.columns_of)

    def check(self, density: FloatArray) -> None:
        """Refuse a density, given at the nodes, that does not integrate to one."""
        if not abs((total := density @ self.weights) - 1) < 2e-3:
            raise ValueError(
                f"Toys and Asimov sets need a density that integrates to one over {', '.join(self._model.axes)}, got "
                f"{total:.4g}. A sum's fractions must add up to one, and a PDF that is too narrow or too irregular to "
                "integrate must be a product of PDFs of one observable each."
            )

    def rule_of(self, axis: str) -> Rule:
        return self._rules[self._model.axes.index(axis)]

    def nodes_of(self, leaf: Leaf) -> FloatArray:
        return product_rule([self._rules[i] for i in self._model.positions_of(leaf)])[0]

    def index_of(self, leaf: Leaf) -> NDArray[np.intp]:
        """For each node, its position in `nodes_of`."""
        shape, axes = [len(weights) for _, weights in self._rules], self._model.positions_of(leaf)
        indices = np.indices(shape).reshape(len(shape), -1)
        return np.asarray(np.ravel_multi_index(tuple(indices[axes]), [shape[i] for i in axes]))

    def columns_of(self, leaf: Leaf) -> FloatArray:
        return self._own[leaf][:, self.index_of(leaf)]


class Leaf(Model):
    """A density that is not taken apart any further, over the box from `lower` to `upper`."""

    lower: FloatArray
    upper: FloatArray
    inner_parameters: Sequence[int] = ()
    #: Whether it comes from a region whose components were calibrated together.
    is_calibrated = False

    @abc.abstractmethod
    def columns(self, points: FloatArray, values: Point) -> FloatArray:
        """The columns that go with the weights at these values, which may be jets."""

    def assemble(self, columns_of: Callable[[Leaf], FloatArray]) -> FloatArray:
        return columns_of(self)

    def expansion(self, values: Sequence[Value]) -> Expansion:
        return np.arange(len(self.integrals())), np.ones(len(self.integrals()))

    @abc.abstractmethod
    def axis_rule(self, axis: str, values: FloatArray, others: Sequence[Leaf]) -> Rule:
        """A rule along one axis that resolves this leaf."""

    def leaves(self) -> Iterator[Leaf]:
        yield self

    def mix(self, values: FloatArray, densities: Mapping[Leaf, Value]) -> Value:
        return densities[self]


class SeriesLeaf(Leaf):
    """One of this package's PDFs. Terms that vanish everywhere, or that are never ``used``, are left out."""

    _sampler: tuple[bytes, Sampler] | None = None

    def __init__(
        self,
        axes: tuple[str, ...],
        terms: Series,
        weights: Source,
        lower: FloatArray,
        upper: FloatArray,
        is_normalised: bool,
        used: BoolArray,
    ) -> None:
        self.axes, self.lower, self.upper, self.all_weights = axes, lower, upper, weights
        sizes = abs(terms.coeffs).max(axis=1)
        self.kept = np.flatnonzero(used & (sizes > 1e-15 * sizes.max()))
        self.terms = terms[self.kept]
        self._is_normalised = is_normalised
        self._integrals = self.terms.integrate(lower, upper)

    def weights(self, values: Sequence[Value]) -> Value:
        weights = self.all_weights(values)
        weights = weights if len(self.kept) == len(jet.value_of(weights)) else jet.take(weights, self.kept)
        return weights if self._is_normalised else weights / jet.tensordot(self._integrals, weights, 1)

    def columns(self, points: FloatArray, values: Point) -> FloatArray:
        return self.terms(points)

    def integrals(self) -> FloatArray:
        return self._integrals

    @functools.cached_property
    def survey(self) -> Survey:
        return Survey(self.terms, self.lower, self.upper)

    def draw(self, n: int, values: FloatArray, rng: np.random.Generator) -> FloatArray:
        if self._sampler is None or self._sampler[0] != values.tobytes():
            self._sampler = values.tobytes(), self.survey.sampler(self.weights(list(values)))
        return self._sampler[1](n, rng)

    def axis_rule(self, axis: str, values: FloatArray, others: Sequence[Leaf]) -> Rule:
        basis, i = self.terms.basis, self.axes.index(axis)
        is_arc = basis.axes[i] != "c" and abs(self.upper[i] - self.lower[i] - 2 * np.pi) > 1e-12
        # The terms alone would need fewer nodes. The rest are for the logarithm of their sum.
        nodes = max(basis.degrees[i] * (1 + is_arc) + _MORE_NODES[len(self.axes)], _FEWEST_NODES[len(self.axes)])
        return box_rule(basis.axes[i], self.lower[i : i + 1], self.upper[i : i + 1], [nodes])


@dataclass(eq=False)
class Sum(Model):
    """Σ fraction × part."""

    axes: tuple[str, ...]
    parts: Sequence[Model]
    fractions: Source

    def weights(self, values: Sequence[Value]) -> Value:
        fractions = self.fractions(values)
        return jet.concatenate([jet.take(fractions, i) * part.weights(values) for i, part in enumerate(self.parts)])

    def assemble(self, columns_of: Callable[[Leaf], FloatArray]) -> FloatArray:
        return np.vstack([part.assemble(columns_of) for part in self.parts])

    def expansion(self, values: Sequence[Value]) -> Expansion:
        origins, factors = zip(*(part.expansion(values) for part in self.parts), strict=True)
        starts = np.cumsum([0, *(len(part.integrals()) for part in self.parts[:-1])])
        return np.concatenate(list(map(np.add, origins, starts))), jet.concatenate(factors)

    def leaves(self) -> Iterator[Leaf]:
        return (leaf for part in self.parts for leaf in part.leaves())

    def mix(self, values: FloatArray, densities: Mapping[Leaf, Value]) -> Value:
        pairs = zip(self.fractions(list(values)), self.parts, strict=True)
        return sum(fraction * part.mix(values, densities) for fraction, part in pairs)

    def draw(self, n: int, values: FloatArray, rng: np.random.Generator) -> FloatArray:
        fractions = self.fractions(list(values))
        if not fractions.min() >= 0:
            raise ValueError(f"Toys need yields and fractions that are not negative, got the fractions {fractions}.")
        pairs = zip(self.parts, rng.multinomial(n, fractions), strict=True)
        return np.vstack([p.draw(size, values, rng)[:, p.positions_of(self)] for p, size in pairs])


@dataclass(eq=False)
class Product(Model):
    """Parts that have no axis in common."""

    axes: tuple[str, ...]
    parts: Sequence[Model]

    def weights(self, values: Sequence[Value]) -> Value:
        return functools.reduce(_outer, [part.weights(values) for part in self.parts])

    def expansion(self, values: Sequence[Value]) -> Expansion:
        origins, factors = zip(*(part.expansion(values) for part in self.parts), strict=True)
        shape = [len(part.integrals()) for part in self.parts]
        return np.ravel(np.ravel_multi_index(np.ix_(*origins), shape)), functools.reduce(_outer, factors)

    def assemble(self, columns_of: Callable[[Leaf], FloatArray]) -> FloatArray:
        factors = [part.assemble(columns_of) for part in self.parts]
        return functools.reduce(lambda a, b: (a[:, None] * b).reshape(len(a) * len(b), a.shape[1]), factors)

    def leaves(self) -> Iterator[Leaf]:
        return (leaf for part in self.parts for leaf in part.leaves())

    def mix(self, values: FloatArray, densities: Mapping[Leaf, Value]) -> Value:
        return functools.reduce(np.multiply, [part.mix(values, densities) for part in self.parts])

    def draw(self, n: int, values: FloatArray, rng: np.random.Generator) -> FloatArray:
        points = np.empty((n, len(self.axes)))
        for part in self.parts:  # shuffled, since a sum lists its components one after the other
            points[:, self.positions_of(part)] = rng.permutation(part.draw(n, values, rng))
        return points


def _outer(a: Value, b: Value) -> Value:
    rows, columns = np.indices((len(jet.value_of(a)), len(jet.value_of(b)))).reshape(2, -1)
    return jet.take(a, rows) * jet.take(b, columns)
