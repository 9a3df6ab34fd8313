"""What the layers above use of the public models, whose own attributes are for users."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from .._typing import Fields
from ..harmonics.series import Series
from .background import BackgroundModel
from .efficiency import EfficiencyModel
from .migration import MigrationModel
from .model import DetectorModel, SeriesModel
from .resolution import ResolutionExpansion
from .response import DetectorResponse
from .shape import Shape
from .transfer import Transfer


def from_fields(kind: type[DetectorModel], fields: Mapping[str, object]) -> DetectorModel:
    """A model with the state that a file holds."""
    return kind._from_fields(**fields)


def as_record(model: DetectorModel) -> Fields:
    """The model's kind and state, for `loading.from_record`."""
    return {"kind": type(model).__name__, "fields": model._fields()}


def transfer_of(response: DetectorResponse) -> Transfer:
    return response._transfer


def shape_of(background: BackgroundModel) -> Shape:
    return background._shape


def series_of(model: SeriesModel) -> Series:
    return model._series


@dataclass(frozen=True)
class Stage:
    """An efficiency or a resolution, as a linear map of series. Two stages of one model are equal."""

    model: EfficiencyModel | ResolutionExpansion | MigrationModel

    def apply(self, terms: Series) -> Series:
        return self.model._apply(terms)

    def fluctuated(self, step: float) -> list[Stage]:
        """Copies moved by ``step`` standard deviations along each independent direction of the covariance."""
        return [Stage(copy) for copy in self.model._fluctuated(step)]

    @property
    def n_angles(self) -> int:
        """The true angles that it needs."""
        return self.model.n_angles if isinstance(self.model, SeriesModel) else 2
