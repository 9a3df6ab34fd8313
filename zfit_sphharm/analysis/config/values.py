"""The kinds of value that a configuration holds. Each takes the text of a file and the values of Python alike."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Callable, Mapping
from typing import Annotated, Literal, TypeAlias

from pydantic import BeforeValidator, PlainValidator, WithJsonSchema

from ...events import check_expression
from ..wording import one_of

#: Stands for the name of a variation in the names of branches and trees.
VARIATION = "%SYS%"
_TEXT: dict[str, object] = {"type": "string"}
_POSITIVE: dict[str, object] = {"type": "number", "exclusiveMinimum": 0}
_EXPRESSION: dict[str, object] = {"type": ["string", "number"]}


def shown(value: object) -> str:
    """A wrong value, as a message calls it."""
    if isinstance(value, Mapping | list | tuple):
        return f"{'a' if value else 'an empty'} {'mapping' if isinstance(value, Mapping) else 'list'}"
    return "nothing" if value is None else str(value).lower() if isinstance(value, bool) else repr(value)


def _as_float(value: object) -> float | None:
    if isinstance(value, bool) or not isinstance(value, str | numbers.Real):
        return None
    try:
        return float(value)
    except (ValueError, OverflowError):
        return None


def _number(value: object) -> float:
    if (number := _as_float(value)) is None or not math.isfinite(number):
        raise ValueError(f"must be a finite number, written like 0.25 or 1e4, got {shown(value)}")
    return number


def _positive(value: object) -> float:
    if (number := _number(value)) <= 0:
        raise ValueError(f"must be positive, got {value}")
    return number


def whole_number(value: object) -> int:
    if (number := _as_float(value)) is None or not (number >= 0 and number.is_integer()):
        raise ValueError(f"must be a whole number from 0 up, got {shown(value)}")
    return int(number)


def _text(value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, str | numbers.Real | os.PathLike):
        raise ValueError(f"must be text, got {shown(value)}")
    return str(value).strip()


def _name(value: object) -> str:
    if not (name := _text(value)):
        raise ValueError("must not be empty")
    return name


def _expression(value: object) -> str:
    text = " ".join(_name(value).splitlines())
    check_expression(text.replace(VARIATION, "SYS"))
    return text


def _weight(value: object) -> str | Literal[False]:
    return False if value is False else _expression(value)


def _amount(value: object) -> float | str:
    return _expression(value) if _as_float(value) is None else _positive(value)


def _normalization(value: object) -> str | float:
    if value in ("free", "fixed"):
        return str(value)
    if (number := _as_float(value)) is None:
        raise ValueError(one_of(value, ("free", "fixed"), "free, fixed or a relative uncertainty such as 0.06"))
    if not 0 < number <= 1:
        raise ValueError(f"a relative uncertainty must be above 0 and at most 1, such as 0.06 for 6 %, got {value}")
    return number


def _relative(value: object) -> float:
    if not 0 < abs(number := _number(value)) < 1:
        raise ValueError(f"a relative change must lie between -1 and 1 and not be 0, such as 0.05 for 5 %, got {value}")
    return number


def _listed(value: object) -> object:
    return [value] if isinstance(value, str | os.PathLike) else value


def _kind(check: Callable[[object], object], *forms: dict[str, object]) -> tuple[PlainValidator, WithJsonSchema]:
    return PlainValidator(check), WithJsonSchema(forms[0] if len(forms) == 1 else {"anyOf": list(forms)})


def choice(*options: str) -> BeforeValidator:
    """Goes with a ``Literal`` of these options, and names the nearest to a wrong one."""

    def check(value: object) -> object:
        if value not in options:
            raise ValueError(one_of(value, options))
        return value

    return BeforeValidator(check)


Number: TypeAlias = Annotated[float, BeforeValidator(_number)]
Positive: TypeAlias = Annotated[float, *_kind(_positive, _POSITIVE)]
Whole: TypeAlias = Annotated[int, *_kind(whole_number, {"type": "integer", "minimum": 0})]
Text: TypeAlias = Annotated[str, BeforeValidator(_text)]
Name: TypeAlias = Annotated[str, BeforeValidator(_name)]
Expression: TypeAlias = Annotated[str, *_kind(_expression, _EXPRESSION)]
Weight: TypeAlias = Annotated[str | Literal[False], *_kind(_weight, _EXPRESSION, {"const": False})]
#: A positive number, or an expression that gives one.
Amount: TypeAlias = Annotated[float | str, *_kind(_amount, _POSITIVE, _TEXT)]
Normalization: TypeAlias = Annotated[
    str | float, *_kind(_normalization, {"enum": ["free", "fixed"]}, _POSITIVE | {"maximum": 1})
]
Relative: TypeAlias = Annotated[
    float, *_kind(_relative, {"type": "number", "exclusiveMinimum": -1, "exclusiveMaximum": 1})
]
#: A list, or its only entry.
Names: TypeAlias = Annotated[
    list[Name], BeforeValidator(_listed), WithJsonSchema({"anyOf": [_TEXT, {"type": "array", "items": _TEXT}]})
]
