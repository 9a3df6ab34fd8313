"""Type aliases shared by all layers."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

FloatArray: TypeAlias = NDArray[np.float64]
BoolArray: TypeAlias = NDArray[np.bool_]
#: The lower and the upper limits of some axes.
Box: TypeAlias = tuple[FloatArray, FloatArray]

#: NumPy, or a namespace with its ``sqrt``, ``sin``, ``cos``, ``stack``, ``concatenate`` and ``sum``.
ArrayLibrary: TypeAlias = Any
#: A number or an array of some `ArrayLibrary`.
Value: TypeAlias = Any
