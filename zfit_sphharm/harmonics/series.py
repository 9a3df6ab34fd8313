"""Finite series in a basis, and the linear operations on them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import EllipsisType
from typing import TypeAlias, TypeVar

import numpy as np

from .._typing import ArrayLibrary, FloatArray, Value
from .basis import Basis, make_basis, union
from .quadrature import box_rule, exact_rule

_T = TypeVar("_T")
_Index: TypeAlias = int | slice | Sequence[int] | np.ndarray | EllipsisType | None


@dataclass(frozen=True, eq=False)
class Series:
    """One real function of the angles, or a stack of them, with coefficients of shape (..., basis.size)."""

    basis: Basis
    coeffs: FloatArray

    def __post_init__(self) -> None:
        if self.coeffs.shape[-1:] != (self.basis.size,):
            raise ValueError(f"{self.basis} needs {self.basis.size} coefficients, got shape {self.coeffs.shape}.")

    @classmethod
    def from_function(cls, function: Callable[[FloatArray], FloatArray], basis: Basis) -> Series:
        """The series of a function that lies in the span of an orthonormal basis."""
        nodes, weights = exact_rule(basis)
        return cls(basis, basis.moments(nodes, function(nodes) * weights))

    @classmethod
    def stack(cls, parts: Sequence[Series]) -> Series:
        """The functions of all parts in a common basis, with coefficients of shape (functions, size)."""
        basis = union([part.basis for part in parts])
        return cls(basis, np.vstack([part.embed(basis).coeffs for part in parts]))

    @property
    def n_angles(self) -> int:
        return len(self.basis.axes)

    def __call__(self, angles: FloatArray) -> FloatArray:
        """The values, shape (..., events), at angles of shape (events, axes)."""
        return self.basis.evaluate(self.coeffs, angles)

    def __len__(self) -> int:
        return len(self.coeffs)

    def __getitem__(self, which: _Index | tuple[_Index, ...]) -> Series:
        return Series(self.basis, self.coeffs[which])

    def __add__(self, other: Series) -> Series:
        basis = union([self.basis, other.basis])
        return Series(basis, self.embed(basis).coeffs + other.embed(basis).coeffs)

    def __sub__(self, other: Series) -> Series:
        return self + other.scale(-1.0)

    def scale(self, factor: float) -> Series:
        return Series(self.basis, self.coeffs * factor)

    def combine(self, weights: FloatArray) -> Series:
        """The linear combinations ``weights @ self`` of a stack."""
        return Series(self.basis, weights @ self.coeffs)

    def embed(self, basis: Basis) -> Series:
        """The coefficients copied to another basis. Functions that it lacks are left out."""
        if basis == self.basis:
            return self
        if basis.is_coupled != self.basis.is_coupled:
            if self.basis.is_coupled:
                return self.separated().embed(basis)
            return self.project(basis)
        target = np.array([basis.positions.get(key, -1) for key in self.basis.positions])
        coeffs = np.zeros((*self.coeffs.shape[:-1], basis.size))
        coeffs[..., target[target >= 0]] = self.coeffs[..., target >= 0]
        return Series(basis, coeffs)

    def separated(self) -> Series:
        """The same functions, in a basis of products of one factor for each axis."""
        if not self.basis.is_coupled:
            return self
        plain, matrix = self.basis.separation
        return Series(plain, (self.coeffs.reshape(-1, self.basis.size) @ matrix).reshape(*self.coeffs.shape[:-1], -1))

    def project(self, basis: Basis) -> Series:
        """The orthogonal projection on an orthonormal basis: its coefficients are the exact moments."""
        if basis.family == self.basis.family or self.n_angles < 3:
            return self.embed(basis)
        counts = [i + j + 16 for i, j in zip(basis.degrees, self.basis.degrees, strict=True)]
        nodes, weights = box_rule(basis.axes, basis.lower, basis.upper, counts)
        return Series(basis, basis.moments(nodes, self(nodes) * weights))

    def integrate(self, lower: Value = None, upper: Value = None, xp: ArrayLibrary = np) -> Value:
        """The exact integral over a box (by default over all angles), shape (...)."""
        if lower is None:
            lower, upper = self.basis.lower, self.basis.upper
        series = self if xp is np else self.separated()
        return xp.tensordot(series.coeffs, series.basis.integrals(lower, upper, xp), 1)

    def integrate_out(self, limits: Mapping[int, tuple[float, float]]) -> Series:
        """The exact integral over some axes, given as ``{axis: (lower, upper)}``, as a series in the others."""
        old, coeffs = (plain := self.separated()).basis, plain.coeffs
        kept = [axis for axis in range(self.n_angles) if axis not in limits]
        for axis, (lower, upper) in limits.items():
            coeffs = coeffs * old.axis_integrals(axis, lower, upper)

        def pick(items: Sequence[_T]) -> tuple[_T, ...]:
            return tuple(items[axis] for axis in kept)

        new = Basis("".join(pick(old.axes)), pick(old.degrees), tuple(dict.fromkeys(map(pick, old.blocks))))
        target = [new.positions[pick(degrees), pick(orders)] for degrees, orders in old.positions]
        summed = np.zeros((new.size, *coeffs.shape[:-1]))
        np.add.at(summed, target, np.moveaxis(coeffs, -1, 0))
        return Series(new, np.ascontiguousarray(np.moveaxis(summed, 0, -1)))

    def flat_in_phi(self) -> Series:
        """A density of three angles as one of four."""
        old = self.basis
        plain = Basis("p" + old.axes, (0, *old.degrees), tuple((0, *block) for block in old.blocks))
        basis = make_basis("wigner", *old.polar_degrees, 0) if old.family == "m" else plain
        return Series(basis, self.coeffs / np.sqrt(2 * np.pi))

    def in_angles(self, n_angles: int) -> Series:
        """The `marginal`; or in four angles, a density of three as it is without a transverse polarisation."""
        return self.flat_in_phi() if (self.n_angles, n_angles) == (3, 4) else self.marginal(n_angles)

    def marginal(self, n_angles: int) -> Series:
        """The distribution of the last three angles, of (cos θ*, φ*) or of cos θ*, from one that has at least those."""
        if n_angles == self.n_angles:
            return self
        if not 1 <= n_angles < self.n_angles:
            raise ValueError(
                f"A marginal must have at most the {self.n_angles} angle(s) of its series, got {n_angles}."
            )
        if self.n_angles == 4:
            if not self.basis.is_coupled:
                return self.integrate_out({0: (-np.pi, np.pi)}).marginal(n_angles)
            basis = make_basis("m", *self.basis.polar_degrees)  # which lists the functions with n = 0 in their order
            return Series(basis, self.coeffs[..., : basis.size] * np.sqrt(2 * np.pi)).marginal(n_angles)
        limits = {0: (-1.0, 1.0)} if self.n_angles == 3 else {}
        if n_angles == 1:
            limits[self.n_angles - 1] = (-np.pi, np.pi)
        reduced = self.integrate_out(limits)
        return reduced.embed(make_basis("legendre" if n_angles == 1 else "spherical", reduced.basis.degrees[0]))
