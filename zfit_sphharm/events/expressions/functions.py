"""The functions that an expression may call, and the arithmetic on single numbers."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._typing import BoolArray
from .columns import Flat

_OF_ONE_REAL = "sqrt exp log log2 log10 sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh floor ceil"
#: These compute in float64: the function, and its number of arguments.
_REAL: dict[str, tuple[Callable[..., Flat], int]] = {
    **{name: (getattr(np, name), 1) for name in _OF_ONE_REAL.split()},
    **{name: (getattr(np, name), 2) for name in ("atan2", "hypot", "pow", "fmod", "copysign")},
    **{name: (getattr(np, name), 1) for name in ("square", "isnan", "isfinite")},
    "phi_mpi_pi": (lambda phi: (phi + np.pi) % (2 * np.pi) - np.pi, 1),
}
_REAL_OPERATORS = {"/": np.divide, "**": np.power, "^": np.power}
#: These keep whole numbers exact.
_EXACT: dict[str, np.ufunc] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "negative": np.negative,
    "abs": np.abs,
    "sign": np.sign,
    "minimum": np.minimum,
    "maximum": np.maximum,
}
_DIVISIONS = {"//": np.floor_divide, "%": np.remainder}
_BITS = {"&": np.bitwise_and, "|": np.bitwise_or, "<<": np.left_shift, ">>": np.right_shift}
_COMPARISONS = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}

#: Functions of a whole list.
OF_A_LIST = ("len", "sum", "any", "all", "max", "min", "argmax", "argmin", "argsort")
#: The number of arguments of each function.
SIGNATURES = (
    {name: n_arguments for name, (_, n_arguments) in _REAL.items()}
    | dict.fromkeys((*OF_A_LIST, "abs", "sign"), 1)
    | dict.fromkeys(("minimum", "maximum", "take", "alt"), 2)
    | {"where": 3}
)
#: Other names, in lower case and with their number of arguments.
ALIASES = {
    ("fabs", 1): "abs",
    ("absolute", 1): "abs",
    ("length", 1): "len",
    ("size", 1): "len",
    ("num", 1): "len",
    ("sq", 1): "square",
    ("finite", 1): "isfinite",
    ("power", 2): "pow",
    ("sign", 2): "copysign",
    ("min", 2): "minimum",
    ("max", 2): "maximum",
    ("arctan2", 2): "atan2",
} | {(f"arc{name}", 1): f"a{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")}


def apply(function: str, arguments: list[Flat]) -> tuple[Flat, BoolArray | None]:
    """A function of single numbers, and where a result in whole numbers does not exist or does not fit in 64 bits."""
    whole = all(argument.dtype.kind != "f" for argument in arguments)
    if function in _COMPARISONS:
        return _COMPARISONS[function](*arguments), None
    if function == "^" and whole:
        raise ValueError("^ between whole numbers is a power in TTree::Draw and an exclusive or in C++; write ** or !=")
    if function in _BITS and not whole:
        raise ValueError(f"{function} must stand between conditions or whole numbers, got real numbers")
    if whole and function in _EXACT:
        exact = _EXACT[function](*(argument.astype(np.int64, copy=False) for argument in arguments))
        estimate = _EXACT[function](*_as_reals(arguments))
        return exact, np.abs(exact - estimate) > 2.0**62  # Wrapping around moves a number by 2⁶⁴.
    if whole and (function in _BITS or function in _DIVISIONS):
        return _divide_or_mask(function, *arguments)
    operation = _REAL[function][0] if function in _REAL else (_REAL_OPERATORS | _EXACT | _DIVISIONS)[function]
    return operation(*_as_reals(arguments)), None


def _as_reals(arguments: list[Flat]) -> list[Flat]:
    return [argument.astype(np.float64, copy=False) for argument in arguments]


def _divide_or_mask(function: str, left: Flat, right: Flat) -> tuple[Flat, BoolArray]:
    unsigned = np.uint64 in (left.dtype, right.dtype)
    undefined = ((left < 0) | (right < 0)) & unsigned
    left, right = (operand.astype(np.uint64 if unsigned else np.int64, copy=False) for operand in (left, right))
    result = (_BITS | _DIVISIONS)[function](left, right)
    if function in _DIVISIONS:
        undefined |= right == 0
    elif function in ("<<", ">>"):
        undefined |= (right < 0) | ((result >> right != left) & (function == "<<"))
    return result, undefined
