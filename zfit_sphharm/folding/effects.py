"""What nuisance parameters do to a component of a region: a factor on its events, and a matrix on its weights.

With the odd and the even part of each variation s,

    events  → events × exp Σ_s [ν_s a_s + h(ν_s) b_s],
    weights → weights + Σ_s [ν_s B_s + h(ν_s) C_s] weights,        h(ν) = √(1 + 3ν²) − 1.

h is 0 at 0 and 1 at ±1, like ν², but grows only linearly further out. No yield can turn negative.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._typing import JSON, ArrayLibrary, Box, FloatArray, Value
from ..harmonics.basis import harmonic_basis
from ..harmonics.series import Series


@dataclass(frozen=True, eq=False)
class Effect:
    """One variation of one component. The series are moments within ``box``, per event of the component.

    Attributes
    ----------
    rates
        a and b.
    shapes
        The odd and the even change of each term, shape (2, terms, size). The signal's terms are its true functions.
    doubt
        Independent changes by one standard deviation of what the variation's own noise leaves unknown.
    p_values
        For each difference that was measured on events, the chance that noise alone gives as much.
    """

    rates: FloatArray
    shapes: Series | None = None
    doubt: Series | None = None
    box: Box | None = None
    p_values: Sequence[float] = ()

    def to_json(self) -> JSON:
        data: dict[str, JSON] = {"rates": self.rates.tolist()}
        for key, series in (("shapes", self.shapes), ("doubt", self.doubt)):
            if series is not None and len(series):
                data[key] = {"l_max": series.basis.polar_degrees[-1], "coeffs": series.coeffs.tolist()}
        return data | ({} if self.box is None else {"box": np.array(self.box).tolist(), "p": list(self.p_values)})

    @classmethod
    def from_json(cls, data: JSON) -> Effect:
        if "box" not in data:
            return cls(np.array(data["rates"]))
        lower, upper = np.array(data["box"])
        shapes, doubt = (
            Series(harmonic_basis(len(lower), data[key]["l_max"]), np.array(data[key]["coeffs"]))
            if key in data
            else None
            for key in ("shapes", "doubt")
        )
        return cls(np.array(data["rates"]), shapes, doubt, (lower, upper), data.get("p", ()))


def odd_and_even(keys: Sequence[str], values: Mapping[str, Value], xp: ArrayLibrary) -> Value:
    """Every ν, and then every h(ν)."""
    nuisances = xp.stack([values[key] for key in keys])
    return xp.concatenate([nuisances, xp.sqrt(1 + 3 * nuisances * nuisances) - 1])


@dataclass(frozen=True, eq=False)
class Deformation:
    """All variations of one component. The last axis of the arrays goes with `odd_and_even` of ``keys``.

    Attributes
    ----------
    placement
        The matrix that puts the component's own weights among those of all the region's terms.
    rates, matrices
        The a and b; the B and C, shape (the region's terms, nominal terms, 2 × keys), or None if all are zero.
    """

    keys: tuple[str, ...]
    placement: FloatArray
    rates: FloatArray
    matrices: FloatArray | None

    def factor(self, amounts: Value, xp: ArrayLibrary) -> Value:
        return xp.exp(xp.tensordot(self.rates, amounts, 1))

    def weights(self, amounts: Value, own: Value, nominal: Value, xp: ArrayLibrary) -> Value:
        placed = xp.tensordot(self.placement, own, 1)
        if self.matrices is None:
            return placed
        entries, repeat, add_rows = self._flat
        return placed + xp.tensordot(add_rows, xp.tensordot(entries, amounts, 1) * xp.tensordot(repeat, nominal, 1), 1)

    @cached_property
    def _flat(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """A varying matrix times a varying vector, from constant matrices and one product entry by entry."""
        assert self.matrices is not None
        n_rows, n_columns, _ = self.matrices.shape
        rows, columns = np.nonzero(self.matrices.any(axis=-1))
        return self.matrices[rows, columns], np.eye(n_columns)[columns], np.eye(n_rows)[:, rows]
