"""Record a user's formula for the weights, by calling it once on symbols.

A `Symbol` behaves as a real or complex number, and writes what is done to it on a `Tape`, in real arithmetic.
"""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import NDArray

from .._typing import FloatArray, Value
from .recording import Recording, Tape

_TOLERANCE = 1e-9
_PROBES = 4
_NO_BRANCHES = (
    "weights must be one formula for all values of the parameters, so it cannot compare them or branch on them, as if, "
    "max, np.where and np.clip do. Give the parameter limits instead, or make the choice outside the function."
)


class UntraceableError(TypeError):
    """The function does something that a recording cannot hold."""


class Symbol(NDArrayOperatorsMixin):
    """A number that depends on the parameters, as the positions of its real and its imaginary part on a tape."""

    def __init__(self, tape: Tape, real: int, imag: int | None = None) -> None:
        self.tape, self.parts = tape, (real, tape.leaf("number", 0.0) if imag is None else imag)

    @classmethod
    def of(cls, value: object, tape: Tape) -> Symbol:
        value = value.item() if isinstance(value, np.ndarray) and value.ndim == 0 else value
        if isinstance(value, Symbol) and value.tape is tape:
            return value
        if not isinstance(value, numbers.Complex):
            raise UntraceableError(f"weights must be made of its arguments and of plain numbers, got {value!r}.")
        return cls(tape, tape.leaf("number", complex(value).real), tape.leaf("number", complex(value).imag))

    @property
    def real(self) -> Symbol:
        return Symbol(self.tape, self.parts[0])

    @property
    def imag(self) -> Symbol:
        return Symbol(self.tape, self.parts[1])

    @property
    def is_real(self) -> bool:
        return self.tape.number_at(self.parts[1]) == 0

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, out: object = None, **options: Any) -> Any:
        """Every operator and NumPy function comes here. ``x += y`` gives a new symbol, as it gives a new number."""
        if ufunc.__name__ in _COMPARISONS:
            raise UntraceableError(_NO_BRANCHES)
        if ufunc.__name__ not in _RULES or method != "__call__" or options:
            name = ufunc.__name__ if method == "__call__" else f"{ufunc.__name__}.{method}"
            raise UntraceableError(f"weights cannot use {name}{f' with {list(options)}' * bool(options)}. {_ALLOWED}")

        def rule(*operands: object) -> Symbol:
            return _RULES[ufunc.__name__](*(Symbol.of(operand, self.tape) for operand in operands))

        if not any(isinstance(operand, np.ndarray | list | tuple) for operand in inputs):
            return rule(*inputs)
        return np.frompyfunc(rule, len(inputs), 1)(*(np.asarray(operand, object) for operand in inputs))

    def __getattr__(self, name: str) -> Callable[..., Symbol]:
        """NumPy applies a function to an array of symbols through the method of that name."""
        if not isinstance(ufunc := vars(np).get(name), np.ufunc):
            raise AttributeError(f"A parameter is a plain number in weights, so it has no attribute {name!r}.")
        return partial(ufunc, self)

    def __bool__(self) -> NoReturn:
        raise UntraceableError(_NO_BRANCHES)

    def __float__(self) -> NoReturn:
        raise UntraceableError(
            "weights cannot turn a parameter into a fixed number, as float, complex, math and cmath do. Write np.sqrt "
            "for math.sqrt and a + 1j * b for complex(a, b), and collect the results in a list, not in a float array."
        )

    __complex__ = __int__ = __float__

    def __repr__(self) -> str:
        return "<a function of the parameters>"


def _step(operation: str, *operands: Symbol) -> Symbol:
    """One operation on real symbols."""
    if not all(operand.is_real for operand in operands):
        raise UntraceableError(
            f"weights can take the {operation} of real numbers only, got a complex one. Take its abs(), .real or .imag "
            "first, or write it as modulus * np.exp(1j * phase)."
        )
    tape = operands[0].tape
    return Symbol(tape, tape.apply(operation, *(operand.parts[0] for operand in operands)))


def _complex(real: Symbol, imag: Symbol) -> Symbol:
    return Symbol(real.tape, real.parts[0], imag.parts[0])


def _add(a: Symbol, b: Symbol) -> Symbol:
    return _complex(_step("add", a.real, b.real), _step("add", a.imag, b.imag))


def _multiply(a: Symbol, b: Symbol) -> Symbol:
    if a.is_real and b.is_real:
        return _step("multiply", a, b)
    return _complex(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)


def _squared_modulus(z: Symbol) -> Symbol:
    return z.real * z.real + z.imag * z.imag


def _reciprocal(z: Symbol) -> Symbol:
    return _step("reciprocal", z) if z.is_real else np.conjugate(z) / _squared_modulus(z)


def _exp(z: Symbol) -> Symbol:
    return _step("exp", z.real) * _complex(_step("cos", z.imag), _step("sin", z.imag))


def _power(base: Symbol, exponent: Symbol) -> Symbol:
    """Whole and half powers are products, which hold for a base of zero too."""
    n = exponent.tape.number_at(exponent.parts[0])
    if n is None or not exponent.is_real or not (2 * n).is_integer():
        return _exp(exponent * _step("log", base))
    if n < 0:
        return _reciprocal(base**-n)
    if not n.is_integer():
        return base ** (n - 0.5) * _step("sqrt", base)
    if n == 0:
        return Symbol.of(1.0, base.tape)
    half = base ** (n // 2)
    return half * half * base if n % 2 else half * half


def _arcsin(x: Symbol) -> Symbol:
    return 2 * _step("arctan", x / (1 + _step("sqrt", (1 - x) * (1 + x))))


_ARITHMETIC: dict[str, Callable[..., Symbol]] = {
    "add": _add,
    "subtract": lambda a, b: a + -b,
    "multiply": _multiply,
    "divide": lambda a, b: a * _reciprocal(b),
    "reciprocal": _reciprocal,
    "negative": lambda z: -1 * z,
    "positive": lambda z: z,
    "power": _power,
    "square": lambda z: z * z,
    "absolute": lambda z: _step("sqrt", _squared_modulus(z)),
    "conjugate": lambda z: _complex(z.real, -z.imag),
}
_FUNCTIONS: dict[str, Callable[..., Symbol]] = {
    **{name: partial(_step, name) for name in ("sqrt", "log", "sin", "cos", "arctan")},
    "exp": _exp,
    "tan": lambda x: np.sin(x) / np.cos(x),
    "arcsin": _arcsin,
    "arccos": lambda x: np.pi / 2 - _arcsin(x),
    "sinh": lambda z: (_exp(z) - _exp(-z)) / 2,
    "cosh": lambda z: (_exp(z) + _exp(-z)) / 2,
    "tanh": lambda z: np.sinh(z) / np.cosh(z),
    "hypot": lambda a, b: np.sqrt(a * a + b * b),
    **dict.fromkeys(("radians", "deg2rad"), lambda x: x * (np.pi / 180)),
}
_RULES = _ARITHMETIC | _FUNCTIONS
_COMPARISONS = ("less", "less_equal", "greater", "greater_equal", "equal", "not_equal", "maximum", "minimum", "clip")
_ALLOWED = f"Write it with + - * / **, abs, .real, .imag, .conjugate() and NumPy's {', '.join(sorted(_FUNCTIONS))}."


def record(function: Callable[..., Value], values: Mapping[str, complex]) -> Recording:
    """The recording of a function of parameters by name, checked against the function at and around some values.

    A parameter whose value is complex becomes the two inputs ``name_real`` and ``name_imag``.

    Examples
    --------
    >>> recording = record(lambda a, delta: [1, abs(a * np.exp(1j * delta) + 1) ** 2], {"a": 0.5, "delta": 1.0})
    >>> recording({"a": 2.0, "delta": 0.0}, np).tolist(), recording.is_phase("delta")
    ([1.0, 9.0], True)
    """
    tape = Tape()
    symbols = {
        name: Symbol(tape, *(tape.leaf("input", key) for key in _inputs({name: value})))
        for name, value in values.items()
    }
    with np.errstate(all="ignore"):
        results = [Symbol.of(result, tape) for result in _call_on_symbols(function, symbols)]
        recording = tape.recording([result.parts[0] for result in results])
        for point in _probes(values):
            _check(recording(_inputs(point), np), np.array(function(**point), complex), point)
    return recording


def _inputs(values: Mapping[str, complex]) -> dict[str, float]:
    inputs: dict[str, float] = {}
    for name, z in values.items():
        inputs |= {f"{name}_real": z.real, f"{name}_imag": z.imag} if isinstance(z, complex) else {name: z}
    return inputs


def _call_on_symbols(function: Callable[..., Value], symbols: Mapping[str, Symbol]) -> list[object]:
    try:
        results = function(**symbols)
    except UntraceableError:
        raise
    except (TypeError, ValueError, AttributeError) as error:
        if isinstance(error.__cause__, UntraceableError):  # which NumPy has reworded
            raise error.__cause__ from None
        raise UntraceableError(f"weights could not be recorded ({error}). {_ALLOWED}") from error
    if not isinstance(results, list | tuple) and np.ndim(results) != 1:
        raise TypeError(f"weights must return a list with one weight for each term, got {results!r}.")
    if not len(results):
        raise ValueError("weights must return a list with one weight for each term, got an empty one.")
    return list(results)


def _probes(values: Mapping[str, complex]) -> list[dict[str, Any]]:
    """The values as NumPy's numbers, and points ever farther from them."""
    rng = np.random.default_rng(0)

    def moved(value: complex, size: float) -> complex:
        real, imag = size * rng.uniform(-1, 1, 2)
        return np.complex128(value + real + 1j * imag) if isinstance(value, complex) else np.float64(value + real)

    sizes = [0.0, *np.repeat([0.01, 0.1, 1.0], _PROBES)]
    return [{name: moved(value, size) for name, value in values.items()} for size in sizes]


def _check(recorded: FloatArray, direct: NDArray[np.complex128], point: Mapping[str, complex]) -> None:
    """The weights must be real and as recorded, wherever they are defined."""
    where = ", ".join(f"{name} = {value:.4g}" for name, value in point.items())
    if direct.shape != recorded.shape:
        raise ValueError(f"weights must always return as many weights, got {len(recorded)} and then {len(direct)}.")
    is_defined = np.isfinite(direct)
    tolerance = _TOLERANCE * abs(direct[is_defined]).max(initial=0)
    for i in np.flatnonzero(is_defined):
        if abs(direct[i].imag) > tolerance:
            raise ValueError(f"weights[{i}] must be real, got {direct[i]:.4g} at {where}. Take its .real or .imag.")
        if not abs(direct[i].real - recorded[i]) <= tolerance:
            raise ValueError(
                f"weights[{i}] is {direct[i].real:.6g} at {where}, but was recorded as {recorded[i]:.6g}. It must "
                "depend on the values of its arguments alone: not on their types, on random numbers or on earlier "
                "calls. Take .real and .imag of single numbers, not of arrays."
            )
