"""Functions of zfit objects as TensorFlow graphs, called with NumPy values or with jets."""

from __future__ import annotations

import contextlib
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeAlias

import dill
import numpy as np
import tensorflow as tf
import zfit
from zfit.core.constraint import BaseConstraint
from zfit.interface import ZfitParameter, ZfitPDF

from .._typing import FloatArray, Value
from ..likelihood import jet
from ..likelihood.differences import differentiate, steps_for_function
from ..pdf import upstream
from ..pdf.spaces import box_of

#: What has parameters and only TensorFlow can evaluate.
Owner: TypeAlias = ZfitPDF | ZfitParameter | BaseConstraint
Traced: TypeAlias = tf.types.experimental.ConcreteFunction

#: TensorFlow's threads do not survive a fork, so it hangs in any other process that has inherited this module.
_OWN_PROCESS = os.getpid()
#: zfit's caches of graphs, and its parameters while they are assigned, are shared by all threads.
_LOCK = threading.RLock()


def limits_of(parameters: Sequence[zfit.Parameter]) -> tuple[FloatArray, FloatArray]:
    return np.array([float(p.lower) for p in parameters]), np.array([float(p.upper) for p in parameters])


@contextlib.contextmanager
def assigned(parameters: Sequence[zfit.Parameter], values: Iterable[float]) -> Iterator[None]:
    before = [upstream.stored_value(parameter) for parameter in parameters]
    try:
        for parameter, value in zip(parameters, values, strict=True):
            upstream.store_value(parameter, value)
        yield
    finally:
        for parameter, value in zip(parameters, before, strict=True):
            upstream.store_value(parameter, value)


class TensorFunction:
    """``function(owner, *arrays)`` at any values of the owner's parameters, traced once for arrays of any length.

    Without arrays it is a scalar, which is differentiated by TensorFlow or, failing that, by finite differences.

    A pickled copy is unpacked at its first call, and then checked against the original on the ``sample`` arrays.
    """

    def __init__(
        self,
        function: Callable[..., tf.Tensor],
        owner: Owner,
        parameters: Sequence[zfit.Parameter],
        positions: Sequence[int],
        sample: Sequence[FloatArray] = (),
    ):
        self.function, self.owner, self.parameters, self.positions = function, owner, parameters, positions
        self._sample = sample
        self._traced: dict[tuple[int, ...], Traced | None] = {}
        self._packed: bytes | None = None

    def __getstate__(self) -> tuple[bytes, Sequence[int]]:
        if self._packed is not None:
            return self._packed, self.positions
        point = moved(self.parameters, np.array([upstream.stored_value(p) for p in self.parameters]))
        state = self.function, self.owner, self.parameters, self._sample, point, self._plain(point, self._sample)
        try:
            return dill.dumps(state, recurse=True), self.positions  # which takes along the globals that it reads
        except Exception as error:
            raise TypeError(
                f"{self.owner.name} cannot be sent to a worker: {error}. Run without an executor."
            ) from None

    def __setstate__(self, state: tuple[bytes, Sequence[int]]) -> None:
        (self._packed, self.positions), self._traced = state, {}

    def ready(self) -> TensorFunction:
        """Itself, once it is known to work in this process."""
        if os.getpid() != _OWN_PROCESS:
            raise ValueError(
                "A part of this loss needs TensorFlow, which hangs in a forked process. Start the workers afresh, as "
                'with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")), or use dask.'
            )
        if self._packed is not None:
            with _LOCK:
                self.function, self.owner, self.parameters, self._sample, point, expected = dill.loads(self._packed)
                if not np.allclose(self._plain(point, self._sample), expected, rtol=1e-5, atol=0, equal_nan=True):
                    raise ValueError(
                        f"A worker's copy of {self.owner.name} gives other values than the original, as it does if its "
                        "function reads a parameter or a setting of a module. Pass the parameters as its arguments."
                    )
            self._packed = None
        return self

    def _plain(self, point: FloatArray, arrays: Sequence[FloatArray]) -> FloatArray:
        return self._run(self._traced_in((), arrays), point, arrays)[0]

    def __call__(self, values: Sequence[Value], *arrays: FloatArray) -> Value:
        self.ready()
        inputs = [values[position] for position in self.positions]
        point = np.array([jet.value_of(item) for item in inputs], float)
        varied = tuple(i for i, item in enumerate(inputs) if isinstance(item, jet.Jet))
        if not varied:
            return self._plain(point, arrays)[()]
        if (traced := self._traced_in(varied, arrays)) is not None:
            centre, gradient, hessian = self._run(traced, point, arrays)
        else:

            def value(trial: FloatArray) -> float:
                point[list(varied)] = trial
                return float(self._plain(point, arrays))

            limits = limits_of([self.parameters[i] for i in varied])
            start = point[list(varied)]
            centre, gradient, hessian = differentiate(value, start, *limits, steps_for_function(value, start, *limits))
        return jet.compose(float(centre), gradient, hessian, jet.stack([inputs[i] for i in varied]))

    def _traced_in(self, varied: tuple[int, ...], arrays: Sequence[FloatArray]) -> Traced | None:
        """The graph of the value, with its derivatives in the varied parameters; None if TensorFlow has none."""
        if varied not in self._traced:
            with _LOCK:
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


def events_in(pdf: ZfitPDF, n: int = 6) -> FloatArray:
    """A few points that are spread over a PDF's range."""
    lower, upper = box_of(pdf.space)
    start = np.where(np.isfinite(lower), lower, np.minimum(upper, 1.0) - 2)
    end = np.where(np.isfinite(upper), upper, start + 2)
    return start + (end - start) * np.random.default_rng(0).uniform(0.02, 0.98, (n, len(start)))


def moved(parameters: Sequence[zfit.Parameter], values: FloatArray) -> FloatArray:
    """Values near the given ones and within the limits, each moved by another amount."""
    lower, upper = limits_of(parameters)
    sizes = np.minimum(np.where(values != 0, abs(values), 1.0), upper - lower)
    steps = sizes * np.random.default_rng(0).uniform(0.02, 0.05, len(values))
    return np.where(values + steps <= upper, values + steps, values - steps)
