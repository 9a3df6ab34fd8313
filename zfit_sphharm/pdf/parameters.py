"""Numbers and zfit parameters as the inputs of a PDF, which holds real parameters only."""

from __future__ import annotations

import contextlib
import numbers
import uuid
import warnings
import weakref
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import tensorflow as tf
import zfit
from zfit.interface import ZfitParameter

from .._typing import ArrayLibrary, Value
from .._warnings import ReliabilityWarning
from ..harmonics.density import Formula, Multiple
from ..top.rate import Complex
from . import upstream
from .aliases import Extended, Number, Real
from .tensors import TENSORFLOW

#: One complex parameter may serve several PDFs of a loss, where two parts of the same name would clash.
_PARTS: weakref.WeakKeyDictionary[ZfitParameter, Complex] = weakref.WeakKeyDictionary()


def is_complex(value: Number | Complex) -> bool:
    if isinstance(value, ZfitParameter):
        return bool(value.dtype.is_complex)
    return isinstance(value, Complex) or np.iscomplexobj(value.numpy() if isinstance(value, tf.Tensor) else value)


def _plain(value: Number | Complex, name: str) -> Number | Complex:
    if isinstance(value, tf.Tensor):
        warnings.warn(
            f"{name} is a tensor, so it is taken as a fixed number. Arithmetic on parameters gives such a tensor: for "
            "one that follows them use zfit.ComposedParameter, and for a number use float().",
            ReliabilityWarning,
            stacklevel=5,
        )
    return np.asarray(value).item() if isinstance(value, np.ndarray | tf.Tensor) and np.ndim(value) == 0 else value


def as_real(value: Number | Complex, name: str) -> Real:
    """A finite float, or a real zfit parameter."""
    value = _plain(value, name)
    if is_complex(value) or not isinstance(value, numbers.Real | ZfitParameter):
        raise TypeError(f"{name} must be a real number or a real zfit parameter, got {value!r}.")
    if isinstance(value, ZfitParameter):
        return value
    if not np.isfinite(float(value)):
        raise ValueError(f"{name} must be finite, got {value}.")
    return float(value)


def as_complex(value: Number | Complex, name: str) -> Complex:
    """The real and the imaginary part, each a float or a real zfit parameter."""
    value = _plain(value, name)
    if not is_complex(value):
        return Complex(as_real(value, name), 0.0)
    if not isinstance(value, ZfitParameter):
        return Complex(as_real(value.real, name), as_real(value.imag, name))
    if parts := upstream.cartesian_parts(value):
        return Complex(*parts)
    if value not in _PARTS:
        _PARTS[value] = Complex(*(_part(value, part) for part in Complex._fields))
    return _PARTS[value]


def _part(parameter: ZfitParameter, part: str) -> zfit.ComposedParameter:
    name = f"{parameter.name}.{part}"
    if polar := upstream.polar_parts(parameter):
        return derived(name, _PolarPart(part), {"modulus": polar[0], "phase": polar[1]}, ("phase",))
    inputs = parameter.params or {p.name: p for p in read_by(parameter)}
    return zfit.ComposedParameter(
        name, _PartOf(upstream.function_of(parameter), part), params=inputs, unpack_params=False
    )


@dataclass(frozen=True)
class _PolarPart:
    part: str

    def __call__(self, values: Mapping[str, Value], xp: ArrayLibrary) -> Value:
        return values["modulus"] * (xp.cos if self.part == "real" else xp.sin)(values["phase"])


@dataclass(frozen=True)
class _PartOf:
    function: Callable[[Mapping[str, ZfitParameter]], tf.Tensor]
    part: str

    def __call__(self, params: Mapping[str, ZfitParameter]) -> tf.Tensor:
        return getattr(tf.math, self.part)(self.function(params))


@dataclass(frozen=True)
class Derivation:
    """The function of a composed parameter whose formula the fast likelihood can use without TensorFlow."""

    formula: Formula
    #: The inputs that the formula is periodic in.
    phases: tuple[str, ...] = ()

    def __call__(self, params: Mapping[str, ZfitParameter]) -> tf.Tensor:
        return self.formula({key: tf.convert_to_tensor(p.value()) for key, p in params.items()}, TENSORFLOW)


def derived(
    name: str, formula: Formula, inputs: Mapping[str, ZfitParameter], phases: tuple[str, ...]
) -> zfit.ComposedParameter:
    return zfit.ComposedParameter(name, Derivation(formula, phases), params=dict(inputs), unpack_params=False)


def flatten(arguments: Mapping[str, Real | Complex]) -> dict[str, Real]:
    """The inputs by key, with ``key_real`` and ``key_imag`` for each complex one."""
    flat: dict[str, Real] = {}
    for key, value in arguments.items():
        flat |= {f"{key}_real": value.real, f"{key}_imag": value.imag} if isinstance(value, Complex) else {key: value}
    return flat


def unique_name(stem: str) -> str:
    return f"{stem}_{uuid.uuid4().hex[:12]}"


def scaled(name: str, parameter: ZfitParameter, factor: float) -> zfit.ComposedParameter:
    """A parameter times a number, such as a normalisation times the events that the simulation expects.

    It is a ``zfit.ComposedParameter`` that `HarmonicNLL` and the toys evaluate without TensorFlow.

    Examples
    --------
    >>> float(scaled("n_ttbar", zfit.Parameter("mu_ttbar", 1.1), 2000).value())
    2200.0
    """
    return derived(name, Multiple(float(factor)), {"parameter": parameter}, ())


def as_parameter(value: Extended, key: str) -> Extended:
    """A number as a constant with a name of its own. zfit's counted names clash with those of a loaded model."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return value
    return zfit.param.ConstantParameter(unique_name(key), float(value))


def variables_read_by(function: Callable[[], object]) -> list[zfit.Parameter]:
    """The independent parameters that a call reads, whether they float or not."""
    with tf.GradientTape() as tape, contextlib.suppress(tf.errors.InvalidArgumentError):
        function()
    return [variable for variable in tape.watched_variables() if isinstance(variable, zfit.Parameter)]


def read_by(parameter: ZfitParameter) -> list[zfit.Parameter]:
    """The independent parameters behind a composed one. zfit lists none if its function takes no arguments."""
    return list(
        {id(p): p for p in (*parameter.get_params(floating=None), *variables_read_by(parameter.value))}.values()
    )


def current(value: Real) -> float:
    """The value that a number or a real parameter has now."""
    return float(np.asarray(value.value()).item() if isinstance(value, ZfitParameter) else value)
