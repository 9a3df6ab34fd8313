"""The one place that checks and converts input, for the library and the command line alike.

Tables are recognised by their attributes, so neither zfit, pandas nor awkward is imported here.
"""

from __future__ import annotations

import difflib
import importlib
import inspect
import re
import warnings
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeGuard, cast

import numpy as np
from numpy.typing import ArrayLike

from ._plausible import doubt_order
from ._typing import Angles, BoolArray, FloatArray, Weights
from ._warnings import ReliabilityWarning

if TYPE_CHECKING:
    import zfit

ANGLE_NAMES = ("cos_theta", "cos_theta_star", "phi_star")
FOUR_ANGLES = ("phi", *ANGLE_NAMES)
ANGLE_COUNTS = (1, 2, 3, 4)
#: What ntuples store in place of a quantity that was not reconstructed.
PLACEHOLDER = -999.0
#: Found in the name of a column or a branch that looks like a weight.
WEIGHT_NAME = re.compile(r"weight|wgt|scale_?factor|(^|_)sf(_|$)|^(w|sw|wt)$|_sw$", re.IGNORECASE)

_COLUMNS = {1: ("cosine",), 2: ANGLE_NAMES[1:], 3: ANGLE_NAMES, 4: FOUR_ANGLES}
_AZIMUTHS = ("phi", "phi_star")
_ZFIT_WEIGHTS = ""  # The column in which zfit keeps the weights of a DataFrame.
_ROUNDING = 1 + 8 * float(np.finfo(np.float32).eps)
_LARGEST_PHI = 4 * np.pi  # Two turns cover every convention in radians; more than that means degrees.


def as_angles(
    values: Angles, name: str = "angles", *, n_angles: Collection[int] = (2, 3), rows: BoolArray | None = None
) -> FloatArray:
    """Check angles, and return them as a new array with the azimuths in [−π, π].

    Parameters
    ----------
    values
        An array or nested list of shape (events, n), a single event of shape (n,), or a table: a structured array,
        a DataFrame, an awkward record array, a mapping of columns or a ``zfit.Data``. Columns with the names in
        `ANGLE_NAMES` are taken by name and the rest are ignored; otherwise all are taken by position. A column
        ``phi`` beside them may be any azimuth, so it is taken only if four angles are required, or if the columns apart
        from weights are exactly `FOUR_ANGLES`. A flat array is one event if its length is in `n_angles`, and else one
        cosine per event; four numbers are cosines wherever that is allowed.
    name
        What error messages call the input.
    n_angles
        The numbers of angles allowed: 4 for (φ, cos θ, cos θ*, φ*), 3 and 2 for the last of these, 1 for one cosine.
    rows
        A boolean mask of shape (events,). Only these rows are checked and returned.

    Returns
    -------
    angles
        Shape (events, n). Values beyond ±1 or ±π by no more than float32 rounding are moved onto the limit.

    Examples
    --------
    >>> as_angles({"phi_star": [1.5 * np.pi], "cos_theta_star": [0.5]}).round(3)
    array([[ 0.5  , -1.571]])
    """
    table = _as_table(values, name, n_angles)
    if rows is None:
        angles = np.array(table, order="C")
    else:
        rows = np.asarray(rows, dtype=bool)
        _check_length(rows, len(table), f"the selection of {name}")
        angles = table.compress(rows, axis=0)
    if len(angles) == 0:
        raise ValueError(f"{name} must hold at least one event, got none")

    for label, column in zip(_COLUMNS[angles.shape[1]], angles.T, strict=True):
        largest = np.abs(column).max()
        limit = np.pi if label in _AZIMUTHS else 1.0
        if largest <= limit:
            continue
        check_filled(column, f"{name}: {label}", rows=rows)
        if label in _AZIMUTHS:
            check_radians(column, f"{name}: {label}")
            column -= 2 * np.pi * np.round(column / (2 * np.pi)) * (np.abs(column) > limit * _ROUNDING)
        elif largest > limit * _ROUNDING:
            raise ValueError(f"{name}: {label} {_describe_cosine(column, angles)}")
        np.clip(column, -limit, limit, out=column)
    return angles


def count_events(angles: Angles, name: str = "angles") -> int:
    """The number of rows of anything that `as_angles` takes, whatever they hold."""
    return len(_as_table(angles, name, ANGLE_COUNTS))


def as_weights(weights: Weights, n_events: int, name: str = "weights", *, source: object = None) -> FloatArray:
    """Check event weights, and return them as a new array of shape (events,).

    None stands for the weights of `source` if that is a weighted ``zfit.Data`` or its DataFrame, and otherwise for
    ones. Single weights may be negative, but their sum must be positive.
    """
    own = own_weights(source) if weights is None or _is_zfit_data(source) else None
    if (given := own if weights is None else weights) is None:
        return np.ones(n_events)
    if weights is not None and own is not None:
        raise ValueError(f"{name} must be given once, got them both as an argument and in the zfit.Data; drop one")
    result = as_column(given, name).copy()
    _check_length(result, n_events, name)
    refuse(~np.isfinite(result), f"{name} must be finite, got NaN or inf")
    if not result.sum() > 0:
        raise ValueError(f"{name} must have a positive sum, got {result.sum():.6g} from {n_events} events")
    return result


def own_weights(source: object) -> ArrayLike | None:
    """The weights that a table brings in zfit's way. If it has none, a column that looks like them gives a warning."""
    if _is_zfit_data(source) and source.weights is not None:
        return cast(ArrayLike, source.weights)
    names = column_names(source)
    if _ZFIT_WEIGHTS in names and hasattr(source, "iloc"):
        return cast(Mapping[str, ArrayLike], source)[_ZFIT_WEIGHTS]
    if similar := [key for key in names if key == _ZFIT_WEIGHTS or WEIGHT_NAME.search(str(key))]:
        warn([f"All weights are 1, although there is the column {similar[0]!r}; pass it as weights, or leave it out"])
    return None


def column_names(values: object) -> list[Hashable]:
    """The names of the columns of a table, and none for a plain array."""
    if isinstance(values, Mapping):
        return list(values)
    if _is_zfit_data(values):
        return list(values.obs)
    if isinstance(values, np.ndarray | np.void):
        return list(values.dtype.names or ())
    if hasattr(values, "keys") and set(ANGLE_NAMES[1:]) <= set(values.keys()):
        return list(values.keys())  # This takes in one row of a DataFrame.
    return list(getattr(values, "columns", getattr(values, "fields", ())))


def warn(doubts: Iterable[str]) -> None:
    """Give each doubt as a warning, at the first line outside this package."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        level, frame = level + 1, frame.f_back
    for doubt in doubts:
        warnings.warn(doubt, ReliabilityWarning, stacklevel=level)


def as_flags(passed: ArrayLike, n_events: int, name: str = "passed", *, require_any: bool = True) -> BoolArray:
    """Check pass flags, given as booleans or as the numbers 0 and 1, and return booleans of shape (events,)."""
    values = as_column(passed, name)
    _check_length(values, n_events, name)
    flags = values == 1
    if (other := ~flags & (values != 0)).any():
        refuse(other, f"{name} must be true/false or 1/0, got other values such as {values[other][0]:g}")
    if require_any and not flags.any():
        raise ValueError(f"{name} must be true for at least one event, got no passing event among {n_events}")
    return flags


def as_column(values: ArrayLike, name: str) -> FloatArray:
    """A number or a column as float64 of shape (events,), with NaN for missing entries. It may be a view."""
    column = np.atleast_1d(_as_floats(values, name))
    if column.shape[1:] not in ((), (1,)):
        raise ValueError(f"{name} must hold one number per event, got shape {column.shape}")
    return column.reshape(-1)


def check_count(value: object, name: str, lowest: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < lowest:
        raise ValueError(f"{name} must be a whole number from {lowest} up, got {value!r}.")
    return int(value)


def check_filled(values: FloatArray, name: str, *, rows: BoolArray | None = None) -> None:
    """Refuse NaN, inf and −999 in a column. If the mask `rows` selected it, errors quote the original row."""
    refuse(
        ~np.isfinite(values) | (values == PLACEHOLDER),
        f"{name} must be finite and filled, got NaN, inf or -999",
        rows=rows,
        advice="; events that were not reconstructed must be left out or flagged as failing",
    )


def check_radians(phi: FloatArray, name: str) -> None:
    """Refuse an azimuth that is too large to be in radians."""
    if phi.size and np.abs(phi).max() > _LARGEST_PHI * _ROUNDING:
        raise ValueError(f"{name} {_describe_azimuth(phi)}")


def refuse(bad: BoolArray, message: str, *, rows: BoolArray | None = None, advice: str = "") -> None:
    """Raise `message`, with the count and the first row, if any event is `bad`. `rows` is as in `check_filled`."""
    if bad.any():
        first = bad.argmax() if rows is None else np.flatnonzero(rows)[bad.argmax()]
        raise ValueError(f"{message} in {bad.sum()} of {bad.size} events, first in row {first}{advice}")


def nearest_names(word: object, names: Iterable[str], n: int = 1, cutoff: float = 0.6) -> list[str]:
    """Up to `n` names that a wrong word may stand for, whatever their case, and the most similar first.

    >>> nearest_names("TTbra", ["signal", "ttbar"])
    ['ttbar']
    """
    by_lower_case = {name.lower(): name for name in sorted(names)}
    return [by_lower_case[match] for match in difflib.get_close_matches(str(word).lower(), by_lower_case, n, cutoff)]


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install the `extra` that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f'{module} is needed for this, but cannot be imported ({error}); run `pip install ".[{extra}]"` '
            f"in a clone of zfit-sphharm, or `pip install {package}`",
            name=module,
        ) from error


def _check_length(values: np.ndarray, n_events: int, name: str) -> None:
    if values.shape != (n_events,):
        raise ValueError(f"{name} must have one entry for each of the {n_events} events, got shape {values.shape}")


def _describe_azimuth(phi: FloatArray) -> str:
    cause = "if these are degrees, use np.radians" if np.abs(phi).max() <= 360 else "is this the right column?"
    return f"must be in radians, in [-pi, pi] or [0, 2 pi], got values from {phi.min():.7g} to {phi.max():.7g}; {cause}"


def _describe_cosine(column: FloatArray, angles: FloatArray) -> str:
    low, high = column.min(), column.max()
    largest = max(-low, high)
    causes = []
    if largest < 1.01:
        causes.append("this is more than rounding, so check how the cosine was computed")
    elif largest <= 2 * np.pi * _ROUNDING:
        if low >= 0 and high <= np.pi * _ROUNDING:
            causes.append("this looks like theta given for cos(theta), so take np.cos")
        if angles.shape[1] > 1 and (not causes or np.abs(angles[:, -1]).max() <= _ROUNDING):
            causes.append(f"the columns may be exchanged: the order is {', '.join(_COLUMNS[angles.shape[1]])}")
    elif low >= 0 and high <= 180:
        causes.append("this looks like theta in degrees, so take np.cos(np.radians(theta))")
    if len(angles) in (2, 3, 4) and angles.shape[1] > 1:
        causes.append("the array may be transposed: each row is one event")
    cause = "; or ".join(causes) or "is this the right column?"
    return f"must be in [-1, 1], got values from {low:.7g} to {high:.7g}; {cause}"


def _is_zfit_data(values: object) -> TypeGuard[zfit.Data]:
    return all(hasattr(type(values), attribute) for attribute in ("obs", "value", "weights"))


def _as_floats(values: Angles, name: str) -> FloatArray:
    """Any array as float64, with NaN for masked and missing entries. The result may share memory with the input."""
    try:
        array = np.asanyarray(values.to_numpy() if hasattr(values, "to_numpy") else values)
        if array.dtype.kind not in "biufO" or values is None:
            raise TypeError(f"values of type {array.dtype}")
        return np.asarray(np.ma.filled(array.astype(np.float64, copy=False), np.nan))
    except (TypeError, ValueError) as error:
        reason = str(error).partition("\n")[0]
        raise ValueError(
            f"{name} must be real numbers in rows of equal length, got {type(values).__name__} ({reason})"
        ) from None


def _named_columns(values: Any) -> Mapping[Hashable, ArrayLike] | None:
    """The columns of a table by name, or None for a plain array."""
    if isinstance(values, Mapping):
        return values
    if _is_zfit_data(values):
        return dict(zip(values.obs, np.asarray(values.value()).T, strict=True))
    return {key: values[key] for key in column_names(values)} or None


def _choose_columns(names: Sequence[Hashable], name: str, n_angles: Collection[int]) -> Sequence[Hashable]:
    angles = [key for key in names if key != _ZFIT_WEIGHTS and not WEIGHT_NAME.search(str(key))]
    for n in (4, 3, 2) if tuple(angles) == FOUR_ANGLES else (3, 2, 4):
        if n in n_angles and all(key in names for key in _COLUMNS[n]):
            return _COLUMNS[n]
    standard = [key for key in names if key in ANGLE_NAMES]
    if 1 in n_angles and standard in (["cos_theta"], ["cos_theta_star"]) and len(names) not in {2, 3} & {*n_angles}:
        return standard
    if len(angles) in n_angles and all(_COLUMNS[len(angles)][angles.index(key)] == key for key in standard):
        warn(doubt_order(angles, f"The columns of {name}"))
        return angles
    raise ValueError(f"{name} must have the columns {_describe_columns(n_angles)}, got {list(names)}")


def _describe_columns(n_angles: Collection[int]) -> str:
    return " or ".join(f"({', '.join(_COLUMNS[n])})" for n in sorted(n_angles))


def _as_table(values: Angles, name: str, n_angles: Collection[int]) -> FloatArray:
    if (named := _named_columns(values)) is not None:
        keys = _choose_columns(list(named), name, n_angles)
        columns = [as_column(named[key], f"{name}: {key}") for key in keys]
        if any(column.shape != (len(columns[0]),) for column in columns):
            shapes = ", ".join(f"{key} {column.shape}" for key, column in zip(keys, columns, strict=True))
            raise ValueError(f"{name} must have columns of equal length, got {shapes}")
        return np.stack(columns, axis=1)

    table = _as_floats(values, name)
    shape = table.shape
    if table.size == 0:
        raise ValueError(f"{name} must hold at least one event, got none")
    if table.ndim < 2:
        is_one_event = table.size in n_angles and not (table.size == 4 and 1 in n_angles)
        table = table.reshape((1, -1) if is_one_event else (-1, 1))
    if table.ndim != 2 or table.shape[1] not in n_angles:
        advice = "; it looks transposed, so pass np.transpose of it" if len(shape) == 2 and shape[0] in n_angles else ""
        raise ValueError(
            f"{name} must have one row per event and the columns {_describe_columns(n_angles)}, "
            f"got shape {shape}{advice}"
        )
    return table
