"""zfit objects that only TensorFlow can evaluate, as parts of a NumPy problem."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import zfit
from zfit.interface import ZfitLoss, ZfitPDF

from .._typing import FloatArray, Value
from .._warnings import ReliabilityWarning
from ..harmonics.quadrature import Rule, adaptive_rule
from ..likelihood import jet
from ..likelihood.differences import differentiate, steps_for_density, steps_for_loss
from ..likelihood.models import Expansion, Leaf, Point
from ..likelihood.problem import Evaluation, Part
from ..pdf.spaces import box_of
from .traced import TensorFunction, assigned, limits_of, moved

_CELLS = {1: 4096, 2: 128, 3: 32}


def all_parts(pdf: ZfitPDF) -> Iterator[ZfitPDF]:
    """A PDF, and all that it is made of."""
    yield pdf
    for part in getattr(pdf, "pdfs", ()):
        yield from all_parts(part)


def components(pdf: ZfitPDF) -> list[ZfitPDF]:
    """The PDFs at the bottom of a sum, a product or another functor."""
    return [leaf for part in pdf.pdfs for leaf in components(part)] if hasattr(pdf, "pdfs") else [pdf]


class ForeignLeaf(Leaf):
    """Any other zfit PDF, as a single column.

    Where derivatives are taken in its own parameters, it is its Taylor series to second order instead. That is linear
    in the shifts of the parameters and their products, so all else works as for any other model.
    """

    def __init__(self, pdf: ZfitPDF, density: TensorFunction) -> None:
        self.axes, self.name, self._density, self.inner_parameters = pdf.obs, pdf.name, density, density.positions
        self.lower, self.upper = box_of(pdf.norm)
        self._is_conditional = any(isinstance(part, zfit.pdf.ConditionalPDFV1) for part in all_parts(pdf))
        self._envelope: tuple[bytes, FloatArray] | None = None

    def components(self) -> list[ZfitPDF]:
        return components(self._density.ready().owner)

    def _varied(self, values: Point) -> list[int]:
        return [i for i, position in enumerate(self.inner_parameters) if isinstance(values[position], jet.Jet)]

    def weights(self, values: Sequence[Value]) -> Value:
        moving = [values[self.inner_parameters[i]] for i in self._varied(values)]
        shifts = [parameter - parameter.value for parameter in moving]
        pairs = itertools.combinations_with_replacement(shifts, 2)
        return jet.stack([1.0, *shifts, *(a * b * (0.5 if a is b else 1.0) for a, b in pairs)])

    def expansion(self, values: Sequence[Value]) -> Expansion:
        factors = self.weights(values)
        return np.zeros(len(jet.value_of(factors)), np.intp), factors

    def columns(self, points: FloatArray, values: Point) -> FloatArray:
        plain, points = [jet.value_of(value) for value in values], np.ascontiguousarray(points)
        if not (varied := self._varied(values)):
            return self._density(plain, points)[None]
        positions = [self.inner_parameters[i] for i in varied]

        def density(trial: FloatArray) -> FloatArray:
            changed = dict(enumerate(plain)) | dict(zip(positions, trial, strict=True))
            return self._density(list(changed.values()), points)

        point, (lower, upper) = (
            np.take(plain, positions),
            limits_of([self._density.ready().parameters[i] for i in varied]),
        )
        value, gradient, hessian = differentiate(
            density, point, lower, upper, steps_for_density(density, point, lower, upper)
        )
        return np.vstack([value, gradient, hessian[np.triu_indices(len(varied))]])

    def integrals(self) -> FloatArray:
        return np.ones(1)

    def _cells(self) -> tuple[int, ...]:
        if self._is_conditional:
            raise ValueError(
                f"Toys and Asimov sets need the distribution of every observable, but {self.name} is conditional on "
                "one. Multiply it with a PDF of that one in a PDF of your own."
            )
        if not np.isfinite(self.upper - self.lower).all():
            raise ValueError(
                f"Toys and Asimov sets need finite limits, got {self.lower} to {self.upper} in {self.name}."
            )
        return (_CELLS.get(len(self.axes), 12),) * len(self.axes)

    def _ceilings(self, values: FloatArray) -> FloatArray:
        """For each cell of a grid, a little more than the highest density at its corners."""
        key = values[list(self.inner_parameters)].tobytes()
        if self._envelope is None or self._envelope[0] != key:
            axes = zip(self.lower, self.upper, self._cells(), strict=True)
            edges = [np.linspace(low, high, n + 1) for low, high, n in axes]
            corners = np.stack(np.meshgrid(*edges, indexing="ij"), axis=-1)
            grid = self.density(corners.reshape(-1, len(edges)), values).reshape(corners.shape[:-1])
            shifts = itertools.product([slice(None, -1), slice(1, None)], repeat=len(edges))
            highest = np.max([grid[shift] for shift in shifts], axis=0).clip(0)
            ceilings, resolved = 1.1 * highest + 0.02 * highest.mean(), self.grid(values)
            resolved.check(resolved.columns[0])
            # A peak may lie between the corners.
            cells = ((resolved.nodes - self.lower) / (self.upper - self.lower) * self._cells()).astype(int)
            is_above = resolved.columns[0] > ceilings[tuple(cells.T)]
            np.maximum.at(ceilings, tuple(cells[is_above].T), 1.5 * resolved.columns[0, is_above])
            self._envelope = key, ceilings.ravel()
        return self._envelope[1]

    def draw(self, n: int, values: FloatArray, rng: np.random.Generator) -> FloatArray:
        """Accept-reject sampling with NumPy's generator, since zfit's is shared by the whole process."""
        ceilings, shape, accepted = self._ceilings(values), self._cells(), np.empty((0, len(self.axes)))
        while len(accepted) < n:
            cells = rng.choice(len(ceilings), int(1.5 * n) + 16, p=ceilings / ceilings.sum())
            positions = np.column_stack(np.unravel_index(cells, shape)) + rng.random((len(cells), len(shape)))
            points = self.lower + positions / shape * (self.upper - self.lower)
            ratios = self.density(points, values) / ceilings[cells]
            if ratios.max() > 1:
                ceilings, accepted = 1.2 * ratios.max() * ceilings, accepted[:0]
            else:
                accepted = np.vstack([accepted, points[rng.random(len(cells)) < ratios]])
        return accepted[:n]

    def axis_rule(self, axis: str, values: FloatArray, others: Sequence[Leaf]) -> Rule:
        """Gaussian panels that integrate every leaf on this axis, along some lines through its other axes."""
        self._cells()
        i, foreign = self.axes.index(axis), [leaf for leaf in others if isinstance(leaf, ForeignLeaf)]
        if self is not foreign[0]:
            return np.empty(0), np.empty(0)
        series = [len(leaf.axis_rule(axis, values, others)[1]) for leaf in others if leaf not in foreign]
        is_alone = all(len(leaf.axes) == 1 for leaf in others)

        def profiles(nodes: FloatArray) -> FloatArray:
            return np.vstack([leaf.along(axis, nodes, values) for leaf in foreign])

        return adaptive_rule(profiles, self.lower[i], self.upper[i], max([*series, 0]), 1e-7 if is_alone else 1e-5)

    def along(self, axis: str, nodes: FloatArray, values: FloatArray) -> FloatArray:
        """The density on some lines along one axis, shape (lines, nodes).

        A sum is taken with each parameter moved too, since a fit will try a peak whose fraction is zero here.
        """
        shares = np.random.default_rng(0).uniform(0.05, 0.95, (1 if len(self.axes) == 1 else 6, 1, len(self.axes)))
        points = np.repeat(self.lower + shares * (self.upper - self.lower), len(nodes), axis=1)
        points[..., self.axes.index(axis)] = nodes
        trials, own = [values], list(self.inner_parameters)
        if len(self.components()) > 1:
            others = moved(self._density.parameters, values[own])
            trials += [np.where(np.arange(len(values)) == i, x, values) for i, x in zip(own, others, strict=True)]
        densities = [self.density(points.reshape(-1, len(self.axes)), trial) for trial in trials]
        return np.nan_to_num(densities).reshape(-1, len(nodes))


@dataclass(frozen=True, eq=False)
class ForeignPenalty(Part):
    """A constraint that is not Gaussian."""

    function: TensorFunction

    def evaluate(self, values: FloatArray, varied: Sequence[int]) -> Evaluation:
        return Evaluation.of(self.function(jet.seed(values, varied)), len(varied))

    def blank(self) -> Part:
        name = self.function.ready().owner.name
        message = f"Toys redraw only Gaussian constraints, so the {name} keeps its observed value."
        warnings.warn(message, ReliabilityWarning, stacklevel=2)
        return self

    def expected(self, values: FloatArray) -> Part:
        return self.blank()


@dataclass(frozen=True, eq=False)
class ForeignLoss(Part):
    """Any other zfit loss, scaled to a negative log-likelihood and differentiated numerically."""

    loss: ZfitLoss
    parameters: Sequence[zfit.Parameter]

    def evaluate(self, values: FloatArray, varied: Sequence[int]) -> Evaluation:
        point, where = values.copy(), list(varied)

        def value(trial: FloatArray) -> float:
            point[where] = trial
            with assigned(self.parameters, point):
                return float(self.loss.value(full=True)) * 0.5 / self.loss.errordef

        limits = limits_of([self.parameters[i] for i in varied])
        result = differentiate(value, values[where], *limits, steps_for_loss(value, values[where], *limits))
        return Evaluation(*result, information=result[2])
