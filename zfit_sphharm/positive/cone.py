"""The interior-point bookkeeping for one condition of the form "this series is a sum of squares"."""

from __future__ import annotations

import contextlib

import numpy as np
from scipy import linalg

from .._typing import FloatArray
from .squares import Squares

#: A change of the primal matrices and of the dual weights.
Step = tuple[list[FloatArray], FloatArray]


class Cone:
    """The primal matrices ρ and the dual weights that keep ``offset + sign * series`` a sum of squares."""

    def __init__(self, squares: Squares, sign: float, offset: float, start: FloatArray, mu: float) -> None:
        self.squares, self.sign, self.offset = squares, sign, offset
        identities = [np.eye(y.shape[1]) for y in squares.roots]
        scale = 0.5 * np.min(self.target(start) / squares.values(identities))
        self.primal = [scale * identity for identity in identities]
        basis = squares.basis
        self.dual = mu / scale * np.linalg.solve(squares.at_nodes.T, basis.integrals(basis.lower, basis.upper))

    def target(self, coeffs: FloatArray) -> FloatArray:
        return self.offset + self.sign * (self.squares.at_nodes @ coeffs)

    def linearise(self) -> FloatArray:
        """Factorise the Newton system at the current point, and return this cone's share of the Hessian."""
        self.slack = self.squares.adjoint(self.dual)
        inverse_roots: list[np.ndarray] = [np.linalg.inv(cholesky(z)).T for z in self.slack]
        self.inverse = [_gram(root) for root in inverse_roots]
        parts = zip(self.squares.roots, self.primal, inverse_roots, strict=True)
        self.factor = cholesky(np.sum([_gram(y @ cholesky(x)) * _gram(y @ root) for y, x, root in parts], axis=0))
        half = linalg.solve_triangular(self.factor, self.squares.at_nodes, lower=True, check_finite=False)
        return half.T @ half

    def gap(self, step: Step | None = None, length: float = 0.0) -> float:
        primal, slack = self.primal, self.slack
        if step is not None:
            primal = [x + length * dx for x, dx in zip(primal, step[0], strict=True)]
            slack = self.squares.adjoint(self.dual + length * step[1])
        return float(sum(np.vdot(x, z) for x, z in zip(primal, slack, strict=True)))

    def aim(self, mu: float, predicted: Step | None) -> list[FloatArray]:
        """Where ρ should go if the dual weights stayed: to μ Z⁻¹, less the predictor's second-order term."""
        aims = [mu * z for z in self.inverse]
        if predicted is not None:
            second = zip(aims, predicted[0], self.squares.adjoint(predicted[1]), self.inverse, strict=True)
            aims = [aim - _symmetric(dx @ dz @ z) for aim, dx, dz, z in second]
        return aims

    def dual_step(self, aims: list[FloatArray], coeffs: FloatArray) -> FloatArray:
        residual = self.squares.values(aims) - self.target(coeffs)
        return linalg.cho_solve((self.factor, True), residual, check_finite=False)

    def force(self, aims: list[FloatArray], coeffs: FloatArray) -> FloatArray:
        return self.sign * (self.dual + self.dual_step(aims, coeffs)) @ self.squares.at_nodes

    def step(self, aims: list[FloatArray], new_coeffs: FloatArray) -> Step:
        dual = self.dual_step(aims, new_coeffs)
        parts = zip(aims, self.primal, self.squares.adjoint(dual), self.inverse, strict=True)
        return [aim - x - _symmetric(x @ dz @ z) for aim, x, dz, z in parts], dual

    def room(self, step: Step) -> float:
        """The step length at which a matrix stops being positive definite."""
        pairs = zip([*step[0], *self.squares.adjoint(step[1])], [*self.primal, *self.slack], strict=True)
        lowest = min(linalg.eigh(d, m, eigvals_only=True, check_finite=False)[0] for d, m in pairs)
        return 1 / max(-lowest, 1e-9)

    def move(self, step: Step, length: float) -> None:
        self.primal = [x + length * dx for x, dx in zip(self.primal, step[0], strict=True)]
        self.dual = self.dual + length * step[1]


def _symmetric(matrix: FloatArray) -> FloatArray:
    return (matrix + matrix.T) / 2


def _gram(rows: FloatArray) -> FloatArray:
    return rows @ rows.T


def cholesky(matrix: FloatArray) -> FloatArray:
    """The lower factor of a matrix that is positive definite but for rounding."""
    for jitter in (0, 1e-14, 1e-12, 1e-10):
        with contextlib.suppress(np.linalg.LinAlgError):
            return np.linalg.cholesky(matrix + jitter * np.diag(np.diag(matrix))).astype(float, copy=False)
    raise ValueError("The fit is numerically singular at this order. Choose a lower l_max.")
