"""What all detector models share: a file, and for most a series with its covariance."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from .._files import write_atomically
from .._typing import ByLabel, Fields, FloatArray, Value
from ..harmonics import coefficients
from ..harmonics.basis import Basis, Label
from ..harmonics.series import Series
from ..positive.order import OrderChoice
from ..positive.solver import Solution
from . import files


class DetectorModel:
    """A model that can be saved. Its state is the attributes named in ``_FIELDS``."""

    _FIELDS: ClassVar[tuple[str, ...]]

    #: How the order was chosen; None for a model built from known coefficients.
    order: OrderChoice | None = None

    @classmethod
    def _from_fields(cls, **fields: Any) -> Self:
        model = object.__new__(cls)
        for name in cls._FIELDS:
            setattr(model, f"_{name}", fields.pop(name, None))
        model.order = fields.pop("order", None)
        return model

    def _fields(self) -> Fields:
        return {"order": self.order} | {name: getattr(self, f"_{name}", None) for name in self._FIELDS}

    @property
    def l_max(self) -> int | None:
        """The order of the fit; None for a model built from known coefficients."""
        return None if self.order is None else self.order.l_max

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as JSON, for `load`. The file is replaced whole or not at all."""
        write_atomically(path, self.to_json())

    def to_json(self) -> str:
        """The text that `save` writes."""
        kind = next(cls for cls in type(self).__mro__ if cls.__module__.startswith(__package__ or ""))
        return files.dumps(kind.__name__, self._fields())


class SeriesModel(DetectorModel):
    """A model that is one series."""

    _FIELDS: ClassVar[tuple[str, ...]] = ("series", "covariance", "log_likelihood")
    _series: Series
    _covariance: FloatArray | None = None
    _log_likelihood: float | None = None

    @classmethod
    def _from_solution(cls, solution: Solution, order: OrderChoice, **more: Any) -> Self:
        fields = {"series": solution.series, "log_likelihood": solution.log_likelihood, "order": order}
        return cls._from_fields(**fields, covariance=solution.covariance(), **more)

    def _units(self, basis: Basis) -> FloatArray:
        """The public coefficients per coefficient of the orthonormal basis."""
        return np.ones(basis.size)

    def _set_known(
        self,
        series: Series,
        covariance: ArrayLike | None,
        keys: Iterable[coefficients.Key],
        normalise: float | None = None,
    ) -> None:
        """Keep public coefficients, and a covariance in the order of their keys.

        ``normalise`` is a factor that brings the constant term to its fixed value, which leaves it no uncertainty.
        """
        basis = series.basis
        factors = (normalise or 1.0) / self._units(basis)
        self._series = Series(basis, series.coeffs * factors)
        if covariance is not None:
            given, where = np.asarray(covariance, float), [basis.labels.index(coefficients.as_label(k)) for k in keys]
            if given.shape != (len(where),) * 2 or not np.isfinite(given).all():
                raise ValueError(
                    f"covariance must be a finite matrix with a row for each of the {len(where)} coefficients, "
                    f"got shape {given.shape}."
                )
            rounding = 1e-6 * abs(given).max()
            if abs(given - given.T).max() > rounding or np.linalg.eigvalsh(given)[0] < -rounding:
                raise ValueError("covariance must be symmetric and positive semi-definite, got a matrix that is not.")
            self._covariance = np.zeros((basis.size, basis.size))
            self._covariance[np.ix_(where, where)] = given
            self._covariance *= np.outer(factors, factors)
            if normalise is not None:
                jacobian = np.eye(basis.size)
                jacobian[:, 0] -= self._series.coeffs / self._series.coeffs[0]
                self._covariance = jacobian @ self._covariance @ jacobian.T

    @property
    def n_angles(self) -> int:
        """The number of angles that the model depends on."""
        return self._series.n_angles

    @property
    def coeffs(self) -> dict[Label, float]:
        """The linear coefficients of the real harmonics, in ascending order of their keys."""
        return self.coefficients()

    def coefficients(self, harmonics: str = "real") -> dict[Label, Value]:
        """The linear coefficients of the ``"real"`` or of the ``"complex"`` harmonics."""
        basis = self._series.basis
        return coefficients.to_mapping(Series(basis, self._series.coeffs * self._units(basis)), harmonics)

    @property
    def covariance(self) -> FloatArray | None:
        """The covariance of `coeffs`, in their order; None if it is not known."""
        if self._covariance is None:
            return None
        units = self._units(self._series.basis)
        return coefficients.sort_covariance(self._series.basis, self._covariance * np.outer(units, units))

    @property
    def log_likelihood(self) -> float | None:
        """The maximum of Σ w ln p that the fit reached; None for known coefficients."""
        return self._log_likelihood

    def _fluctuated(self, step: float) -> Iterator[Self]:
        """Copies moved by ``step`` standard deviations along each independent direction of the covariance."""
        for shift in independent_shifts(self._covariance):
            yield self._from_fields(series=Series(self._series.basis, self._series.coeffs + step * shift))

    def __repr__(self) -> str:
        origin = "known coefficients" if self.order is None else self.order
        return f"{type(self).__name__}({self.n_angles} angle(s), {self._series.basis.size} coefficients, {origin})"


def check_real_covariance(coeffs: ByLabel[complex], harmonics: str | None, covariance: ArrayLike | None) -> None:
    if covariance is not None and coefficients.is_complex_basis(harmonics, coeffs.values()):
        raise ValueError("A covariance must belong to coefficients of the real harmonics, got complex ones.")


def independent_shifts(covariance: FloatArray | None) -> FloatArray:
    """Rows whose outer products sum to the covariance; none if it is unknown."""
    if covariance is None:
        return np.zeros((0, 0))
    variances, directions = np.linalg.eigh(covariance)
    kept = variances > 1e-12 * variances[-1]
    return (directions[:, kept] * np.sqrt(variances[kept])).T
