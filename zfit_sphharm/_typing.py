"""Type aliases shared by all layers. Those that need zfit are in ``pdf/aliases.py``."""

from collections.abc import Mapping
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

_T = TypeVar("_T")

FloatArray: TypeAlias = NDArray[np.float64]
BoolArray: TypeAlias = NDArray[np.bool_]
#: The lower and the upper limits of some axes.
Box: TypeAlias = tuple[FloatArray, FloatArray]

#: NumPy, or a namespace with its ``sqrt``, ``sin``, ``cos``, ``stack``, ``concatenate`` and ``sum``.
ArrayLibrary: TypeAlias = Any
#: A number or an array of some `ArrayLibrary`.
Value: TypeAlias = Any


class Table(Protocol):
    """Columns by name: a mapping, a data frame, a structured or awkward array, or a ``zfit.Data``."""

    def __getitem__(self, name: str, /) -> ArrayLike: ...


#: Angles as a user gives them: an array of shape (events, angles), or a table.
Angles: TypeAlias = ArrayLike | Table
#: A weight for each event. None stands for those of a ``zfit.Data``, or else for ones.
Weights: TypeAlias = ArrayLike | None

# The keys of these are Any because a Mapping is invariant in them: a union would refuse a plain dict of either kind.
#: By the indices of a harmonic: l, (l, m) or (k, l, m).
ByLabel: TypeAlias = Mapping[Any, _T]
#: By zfit parameter or by its name.
ByParameter: TypeAlias = Mapping[Any, _T]
#: A true density: decay parameters by name, or coefficients by label.
TrueDensity: TypeAlias = Mapping[str, float] | ByLabel[complex]

#: What the json module reads and writes. Its shape is for a schema or a ``match`` to check.
JSON: TypeAlias = Any
#: Attributes or keyword arguments by name, each of its own type.
Fields: TypeAlias = dict[str, Any]
