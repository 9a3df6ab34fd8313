"""Each component of a region as a smooth, positive multiple of their mixture.

Let event i of component κ have the share s_i of it, and the weight ω_i = n_κ s_i in the mixture of shares n_κ. The
ratio q_κ is the series that minimises

    Σ_all ω_i q(x_i)² − 2 Σ_κ s_i q(x_i) + λ ∫ (∇²q)²,

which is a regression of the component's density over the mixture's. Both sums follow from the events' moments. The
stiffness λ is the one with the lowest expected error on new events, by Stein's estimate, among those at which no
typical event has a leverage above one. It differs between components, so last the same small function is added to each
ratio, which makes Σ n_κ q_κ exactly one.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._typing import BoolArray, FloatArray
from ..detector.simulated import ORDER
from ..harmonics.basis import POLAR, Basis, harmonic_basis
from ..harmonics.products import weighted_gram
from ..harmonics.quadrature import product_rule
from ..harmonics.series import Series
from ..harmonics.sums import chunks

#: This share of events is spread evenly, with a ratio of one, to tame the ratios in the holes of the acceptance.
_PADDING = 0.01
#: Below this value a ratio is pushed back, as by so many times the events that an even spread would put there.
_LOWEST, _PUSH = 0.2, 1000.0
#: The push and the function that is added to all ratios depend on each other, so they are found in turns.
_ROUNDS = 4
#: With fewer effective events a ratio is one. Any other would be a score made of noise, for all components to follow.
_FEWEST_EVENTS = 5
_STIFFNESSES = np.geomspace(1e-7, 1e2, 91)


@dataclass(frozen=True, eq=False)
class Ratios:
    """The stack q_κ, and at the nodes the leverage h_κ: an event there raises q_κ by h_κ times its residual."""

    series: Series
    leverages: FloatArray
    shares: FloatArray
    #: Shape (components, 1). The others have the ratio one.
    has_shape: BoolArray

    def rises(self, component: int, values: FloatArray) -> FloatArray:
        """How much an event of a component raises each ratio at its own node, per unit of its share s_i."""
        residuals = np.eye(len(self.shares))[component, :, None] - self.shares[component] * values
        rises = self.leverages * residuals
        return rises - self.has_shape * (self.shares @ rises) / ((self.shares @ self.has_shape).item() or 1.0)


def fit_ratios(
    nodes: FloatArray, node_weights: FloatArray, events: FloatArray, shares: FloatArray, variances: FloatArray
) -> Ratios:
    """The ratios of all components.

    Parameters
    ----------
    nodes, node_weights
        A quadrature rule over all angles.
    events
        Weights (components, nodes) with which the nodes stand for the s_i.
    shares, variances
        Each component's n, and its Σ s_i².
    """
    basis = harmonic_basis(nodes.shape[1], ORDER[nodes.shape[1]])
    mixture, one = shares @ events, np.sqrt(basis.volume) * np.eye(basis.size)[0]
    # Functions of mean zero, so that every ratio has the mean one.
    functions = np.eye(basis.size)[1:] - np.outer(basis.moments(nodes, mixture)[1:], one)
    gram = functions @ weighted_gram(basis, nodes, mixture + _PADDING * node_weights / basis.volume) @ functions.T

    # In these modes both the Gram matrix, with the diagonal `sizes`, and the roughness are diagonal.
    laplacian = (basis.index[0] * (basis.index[0] + 1)).sum(axis=0)[1:]
    sizes, rotation = np.linalg.eigh(gram / np.outer(laplacian, laplacian))
    modes, grid = Series(basis, (rotation / laplacian[:, None]).T @ functions), _grid(basis)
    sums = basis.moments(nodes, events) @ modes.coeffs.T
    squares = np.array([(modes.coeffs @ weighted_gram(basis, nodes, own) * modes.coeffs).sum(axis=1) for own in events])
    # Negative weights can make a size negative, which the stiffness must then outweigh.
    inverses = 1 / (sizes + sizes[-1] * _STIFFNESSES[:, None] + 2 * max(0.0, -sizes[0]))

    leverages = np.zeros((len(inverses), len(nodes)))
    for some in chunks(len(sizes), len(nodes)):
        leverages += inverses[:, some] @ modes[some](nodes) ** 2
    # Where negative weights cancel the events of a mode, it seems to be free of noise, and one event would decide it.
    is_too_soft = np.append(shares**2 @ variances * leverages[:-1].max(axis=1) > 1, False)

    noise = abs((variances * (np.eye(len(shares)) - shares) ** 2) @ squares)  # the variance of each of the sums
    errors = sums**2 @ (sizes * inverses**2 - 2 * inverses).T + 2 * noise @ inverses.T
    has_shape = (variances < 1 / _FEWEST_EVENTS)[:, None]
    best = np.where(is_too_soft, np.inf, errors).argmin(axis=1)
    chosen, added = inverses[best], np.zeros(len(sizes))
    amplitudes = np.zeros(sums.shape)
    fits = {i: _PushedFit(modes, grid, chosen[i], sums[i]) for i in np.flatnonzero(has_shape)}
    for _ in range(_ROUNDS):
        lowest = _LOWEST - 1 - modes.combine(added)(grid)
        for i, fit in fits.items():
            amplitudes[i] = fit.kept_above(lowest)
        added = -shares @ amplitudes / ((shares @ has_shape).item() or 1.0)
    series = Series(basis, one + has_shape * (amplitudes + added) @ modes.coeffs)
    return Ratios(series, has_shape * leverages[best], shares, has_shape)


def _grid(basis: Basis) -> FloatArray:
    """Points that resolve every series of a basis, with the poles, where a series swings most."""
    axes = [
        np.linspace(0, np.pi, n + 1) if axis == POLAR else np.linspace(-np.pi, np.pi, 2 * n + 1)[1:]
        for axis, n in zip(basis.axes, np.multiply(3, basis.degrees), strict=True)
    ]
    rules = [(np.cos(t) if axis == POLAR else t, np.ones(len(t))) for axis, t in zip(basis.axes, axes, strict=True)]
    return product_rule(rules)[0]


class _PushedFit:
    """One ratio's amplitudes, with a quadratic penalty at the points of the grid where it is too low."""

    def __init__(self, modes: Series, grid: FloatArray, inverse: FloatArray, sums: FloatArray) -> None:
        self._modes, self._grid, self._sums = modes, grid, sums
        self._hessian = np.diag(1 / inverse)
        self._push: FloatArray = np.zeros(len(grid))

    def kept_above(self, lowest: FloatArray) -> FloatArray:
        """The amplitudes for a floor under the sum of the modes, starting from the points that were pushed last."""
        modes, grid = self._modes, self._grid
        for _ in range(30):
            pulled = self._sums + modes.coeffs @ modes.basis.moments(grid, self._push * lowest)
            amplitudes: FloatArray = np.linalg.solve(self._hessian, pulled).astype(float)
            push = np.where(modes.combine(amplitudes)(grid) < lowest, _PUSH / len(grid), 0.0)
            changed = push != self._push
            if not changed.any():
                break
            if changed.sum() > 2 * len(pulled):
                self._hessian += modes.coeffs @ weighted_gram(modes.basis, grid, push - self._push) @ modes.coeffs.T
            else:
                values = modes(grid[changed])
                self._hessian += (values * (push - self._push)[changed]) @ values.T
            self._push = push
        return amplitudes
