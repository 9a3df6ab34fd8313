"""Type aliases for the arguments that hold zfit objects. The others are in ``_typing.py``."""

from collections.abc import Sequence
from typing import TypeAlias

import zfit
from zfit.core.constraint import BaseConstraint
from zfit.interface import ZfitLoss, ZfitParameter, ZfitPDF, ZfitSpace
from zfit.result import FitResult

from .._typing import Angles, ByParameter

#: An input of a PDF.
Real: TypeAlias = float | ZfitParameter
#: One that may be complex.
Number: TypeAlias = complex | ZfitParameter
#: A space, or the names of its axes.
Obs: TypeAlias = ZfitSpace | str | Sequence[str]
#: The range that a PDF is normalised in, as a space or as lower and upper limits. None stands for its own space.
Norm: TypeAlias = ZfitSpace | tuple[float | Sequence[float], float | Sequence[float]] | None
#: The yield of a PDF, or whether it takes over that of another.
Extended: TypeAlias = Real | bool | None

ParameterOrName: TypeAlias = ZfitParameter | str
#: Values to use in place of the present ones.
ParameterValues: TypeAlias = ByParameter[float] | FitResult | None
#: A loss at its present values, or a result's loss at the fitted ones.
LossOrResult: TypeAlias = ZfitLoss | FitResult

DataLike: TypeAlias = zfit.Data | Angles
#: The arguments of a loss: one of each, or several for a simultaneous fit.
PDFs: TypeAlias = ZfitPDF | Sequence[ZfitPDF]
DataSets: TypeAlias = DataLike | Sequence[DataLike]
Constraints: TypeAlias = BaseConstraint | Sequence[BaseConstraint] | None
