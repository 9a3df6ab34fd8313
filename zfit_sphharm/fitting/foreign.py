"""zfit objects that only TensorFlow can evaluate, as parts of a NumPy problem."""

from __future__ import annotations

import contextlib
import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import dill
import numpy as np
import tensorflow as tf
import zfit
from zfit.core.constraint import BaseConstraint
from zfit.interface import ZfitLoss, ZfitParameter, ZfitPDF

from .._typing import FloatArray, Value
from .._warnings import ReliabilityWarning
from ..harmonics.quadrature import Rule, gauss
from ..likelihood import jet
from ..likelihood.differences import differentiate, steps_for_density
from ..likelihood.models import Expansion, Leaf, Point
from ..likelihood.problem import Evaluation, Part
from ..pdf import upstream
from ..pdf.spaces import box_of

#: What has parameters and only TensorFlow can evaluate.
Owner: TypeAlias = ZfitPDF | ZfitParameter | BaseConstraint
Traced: TypeAlias = tf.types.experimental.ConcreteFunction

_CELLS = {1: 4096, 2: 128, 3: 32}


def limits_of(parameters: Sequence[zfit.Parameter]) -> tuple[FloatArray, FloatArray]:
    return np.array([float(p.lower) for p in parameters]), np.array([float(p.upper) for p in parameters])


@contextlib.contextmanager
def assigned(parameters: Sequence[zfit.Parameter], values: Iterable[float]) -> Iterator[None]:
    before = [upstream.stored_value(parameter) for parameter in parameters]
    try:
        for parameter, value in zip(parameters, values, strict=True):
            parameter.assign(value)
        yield
    finally:
        for parameter, value in zip(parameters, before, strict=True):
            parameter.assign(value)


class TensorFunction:
    """``function(owner, *arrays)`` at any values of the owner's parameters, traced once for arrays of any length.

    Without arrays it is a scalar, which is differentiated by TensorFlow or, failing that, by finite differences.
    """

    def __init__(
        self,
        function: Callable[..., tf.Tensor],
        owner: Owner,
        parameters: Sequence[zfit.Parameter],
        positions: Sequence[int],
    ):
        self.function, self.owner, self.parameters, self.positions = function, owner, parameters, positions
        self._traced: dict[tuple[int, ...], Traced | None] = {}

    def __getstate__(self) -> bytes:
        return dill.dumps((self.function, self.owner, self.parameters, self.positions))

    def __setstate__(self, state: bytes) -> None:
        self.function, self.owner, self.parameters, self.positions = dill.loads(state)
        self._traced = {}

    def __call__(self, values: Sequence[Value], *arrays: FloatArray) -> Value:
        inputs = [values[position] for position in self.positions]
        point = np.array([jet.value_of(item) for item in inputs], float)
        varied = tuple(i for i, item in enumerate(inputs) if isinstance(item, jet.Jet))
        if not varied:
            return self._run(self._traced_in((), arrays), point, arrays)[0][()]
        if (traced := self._traced_in(varied, arrays)) is not None:
            centre, gradient, hessian = self._run(traced, point, arrays)
        else:

            def value(moved: FloatArray) -> float:
                point[list(varied)] = moved
                return float(self._run(self._traced_in((), arrays), point, arrays)[0])

            limits = limits_of([self.parameters[i] for i in varied])
            centre, gradient, hessian = differentiate(value, point[list(varied)], *limits)
        return jet.compose(float(centre), gradient, hessian, jet.stack([inputs[i] for i in varied]))

    def _traced_in(self, varied: tuple[int, ...], arrays: Sequence[FloatArray]) -> Traced | None:
        """The graph of the value, with its derivatives in the varied parameters; None if TensorFlow has none."""
        if varied not in self._traced:
            self._traced[varied] = self._trace([self.parameters[i] for i in varied], arrays)
        return self._traced[varied]

    def _run(self, traced: Traced, point: FloatArray, arrays: Sequence[FloatArray]) -> list[FloatArray]:
        with assigned(self.parameters, point):
            try:
                return [result.numpy() for result in traced(*map(tf.constant, arrays))]
            except tf.errors.InvalidArgumentError:  # zfit asserts that widths are positive, and the like
                shapes = [result.shape for result in traced.outputs]
                return [np.full([len(arrays[0]) if n is None else n for n in shape], np.nan) for shape in shapes]

    def _trace(self, varied: list[zfit.Parameter], arrays: Sequence[FloatArray]) -> Traced | None:
        def derivatives(*tensors: tf.Tensor) -> list[tf.Tensor]:
            value = self.function(self.owner, *tensors)
            if not varied:
                return [value]
            value = tf.reshape(value, ())
            gradient = tf.gradients(value, varied, unconnected_gradients="zero")
            rows = [tf.stack(tf.gradients(slope, varied, unconnected_gradients="zero")) for slope in gradient]
            return [value, tf.stack(gradient), tf.stack(rows)]

        signature = [tf.TensorSpec((None, *array.shape[1:]), tf.float64) for array in arrays]
        if not varied:
            return tf.function(derivatives, autograph=False).get_concrete_function(*signature)
        if zfit.run.get_autograd_mode() and set(varied) <= set(self.owner.get_params(floating=None, autograd=True)):
            with contextlib.suppress(LookupError, NotImplementedError, ValueError):
                return tf.function(derivatives, autograph=False).get_concrete_function(*signature)
        return None


def scalar_value(owner: Owner) -> tf.Tensor:
    """The value of a composed parameter or of a constraint."""
    return tf.reshape(tf.convert_to_tensor(owner.value(), tf.float64), ())


def density_at(pdf: ZfitPDF, points: tf.Tensor) -> tf.Tensor:
    return tf.reshape(pdf.pdf(zfit.Data.from_tensor(pdf.space, points, guarantee_limits=True)), [-1])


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
        self._envelope: tuple[bytes, FloatArray] | None = None

    def components(self) -> list[ZfitPDF]:
        return components(self._density.owner)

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

        def density(moved: FloatArray) -> FloatArray:
            changed = dict(enumerate(plain)) | dict(zip(positions, moved, strict=True))
            return self._density(list(changed.values()), points)

        point, (lower, upper) = np.take(plain, positions), limits_of([self._density.parameters[i] for i in varied])
        value, gradient, hessian = differentiate(density, point, lower, upper, steps_for_density(density, point, upper))
        return np.vstack([value, gradient, hessian[np.triu_indices(len(varied))]])

    def integrals(self) -> FloatArray:
        return np.ones(1)

    def _cells(self) -> tuple[int, ...]:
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
            self._envelope = key, 1.1 * highest.ravel() + 0.02 * highest.mean()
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
        """Gaussian panels, halved until they integrate every one-dimensional shape on this axis."""
        self._cells()
        i = self.axes.index(axis)
        if len(self.axes) > 1:
            return gauss(64 if len(self.axes) == 2 else 24, self.lower[i], self.upper[i])
        shapes = [leaf for leaf in others if len(leaf.axes) == 1]

        def integrals(rule: Rule) -> FloatArray:
            return np.array([shape.density(rule[0][:, None], values) @ rule[1] for shape in shapes])

        def panels(low: float, high: float, depth: int) -> list[Rule]:
            rule, edges = gauss(12, low, high), np.linspace(low, high, 33)
            finer = _join([gauss(8, *ends) for ends in itertools.pairwise(edges)])
            if depth == 0 or abs(integrals(rule) - integrals(finer)).max() < 1e-7:
                return [rule]
            return panels(low, edges[16], depth - 1) + panels(edges[16], high, depth - 1)

        return _join(panels(self.lower[0], self.upper[0], 10))


def _join(rules: list[Rule]) -> Rule:
    return np.concatenate([nodes for nodes, _ in rules]), np.concatenate([weights for _, weights in rules])


@dataclass(frozen=True, eq=False)
class ForeignPenalty(Part):
    """A constraint that is not Gaussian."""

    function: TensorFunction

    def evaluate(self, values: FloatArray, varied: Sequence[int]) -> Evaluation:
        return Evaluation.of(self.function(jet.seed(values, varied)), len(varied))

    def blank(self) -> Part:
        message = f"Toys redraw only Gaussian constraints, so the {self.function.owner.name} keeps its observed value."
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

        def value(moved: FloatArray) -> float:
            point[where] = moved
            with assigned(self.parameters, point):
                return float(self.loss.value(full=True)) * 0.5 / self.loss.errordef

        result = differentiate(value, values[where], *limits_of([self.parameters[i] for i in varied]))
        return Evaluation(*result, information=result[2])
