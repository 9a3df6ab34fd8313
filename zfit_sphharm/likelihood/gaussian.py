"""A large sample as a point and a covariance in the space of the weights.

With v = events × weights and the terms' integrals I, a channel's likelihood is f(v) = I·v − Σ ln(v·T) up to a constant.
It depends on the parameters through v alone, and for many events it is a parabola in v, however curved v(θ) is:

    f(v) ≈ ½ |U (v − v₀) + z|²,        Uᵀ U = Σ T Tᵀ/(v₀·T)²,        Uᵀ z = ∇f(v₀).

Noise L η on the weights is profiled in closed form, which multiplies the residual by (1 + U L Lᵀ Uᵀ)^(−½). With the
pulls of the Gaussian constraints below it, the whole likelihood is ½ |r(θ) − y|². A toy is y = r(truth) + unit noise.

The parabola holds if no few events carry any direction. For the whitened scores s of the events, the largest eigenvalue
of Σ |s|² s sᵀ bounds the squared skewness of every direction, and must be below `_HEAVIEST`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from .._typing import FloatArray, Value
from ..folding.span import whitening
from . import jet
from .channel import Channel, channels_of
from .covariance import Curvature
from .many import Minima, minimise_many, other_starts
from .noise import WeightNoise
from .problem import GaussianPenalty, Problem, Variables
from .search import minimise

_HEAVIEST = 0.015
_TOLERANCE = 1e-4


def counts_of(channel: Channel, values: Sequence[Value]) -> Value:
    """v."""
    return channel.model.weights(values) * (channel.size if channel.yield_ is None else channel.yield_(values))


def directions_of(problem: Problem) -> tuple[FloatArray, FloatArray]:
    """L for the v of all channels, and η₀."""
    channels = channels_of(problem)
    if not isinstance(problem.noise, WeightNoise):
        return np.zeros((sum(len(channel.model.integrals()) for channel in channels), 0)), np.zeros(0)
    pairs = zip(channels, problem.noise.directions, strict=True)
    return np.vstack([own * (c.size if c.yield_ is None else 1.0) for c, own in pairs]), problem.noise.observed


@dataclass(frozen=True, eq=False)
class Residuals:
    """The source r(θ). ``matrix`` acts on the v of all channels."""

    channels: Sequence[Channel]
    matrix: FloatArray
    penalties: Sequence[GaussianPenalty]

    def counts(self, values: Sequence[Value]) -> Value:
        return jet.concatenate([counts_of(channel, values) for channel in self.channels])

    def __call__(self, values: Sequence[Value]) -> Value:
        pulls = [penalty.pulls(values) for penalty in self.penalties]
        return jet.concatenate([jet.tensordot(self.matrix, self.counts(values), 1), *pulls])


@dataclass(frozen=True, eq=False)
class Gaussian:
    """A problem near the values ``centre``, where ``observed`` is its own y.

    Attributes
    ----------
    to_noise
        The matrix that turns the channels' part of r − y into the best η − η₀.
    """

    variables: Variables
    residuals: Residuals
    centre: FloatArray
    observed: FloatArray
    to_noise: FloatArray

    @classmethod
    def of(
        cls, problem: Problem, centre: FloatArray, free: Sequence[int], heaviest: float = _HEAVIEST
    ) -> Gaussian | None:
        """None if the parabola does not hold. No part of the problem may need TensorFlow for the free parameters."""
        channels = channels_of(problem)
        penalties = [part for part in problem.parts if isinstance(part, GaussianPenalty) and part.widths is None]
        if not channels or len(channels) + len(penalties) < len(problem.parts):
            return None
        roots, slopes = [], []
        for channel in channels:
            if not channel.is_linear_in(free) or (found := _parabola(channel, centre, heaviest)) is None:
                return None
            roots.append(found[0])
            slopes.append(found[1])
        root, (directions, eta) = linalg.block_diag(*roots), directions_of(problem)
        noise = root @ directions
        sizes, rotation = np.linalg.eigh(noise @ noise.T)
        shrink = (rotation / np.sqrt(1 + sizes)) @ rotation.T
        residuals = Residuals([channel.blank() for channel in channels], shrink @ root, penalties)
        observed = shrink @ (root @ residuals.counts(list(centre)) - np.concatenate(slopes) - noise @ eta)
        observed = np.append(observed, np.zeros(sum(len(penalty.covariance) for penalty in penalties)))
        return cls(problem.variables, residuals, centre, observed, -noise.T @ shrink)

    def draw(self, n_toys: int, rng: np.random.Generator) -> FloatArray:
        """y for toys at ``centre``, shape (toys, residuals)."""
        return self.residuals(list(self.centre)) + rng.standard_normal((n_toys, len(self.observed)))

    def problem(self, observed: FloatArray) -> Problem:
        """One y as an ordinary problem."""
        return Problem(self.variables, (GaussianPenalty(self.residuals, observed, np.eye(len(observed)), False),))

    def minimise(self, observed: FloatArray, starts: FloatArray, free: Sequence[int], turn_all: bool = False) -> Minima:
        """The minimum for each row of y, from the same row of ``starts``."""

        def objective(
            values: FloatArray, rows: NDArray[np.intp], varied: Sequence[int]
        ) -> tuple[FloatArray, FloatArray, FloatArray]:
            residuals = jet.as_many(self.residuals(jet.seed_many(values, varied)), len(rows), len(varied))
            pulls = residuals.value - observed[rows].T
            slopes = residuals.gradient.transpose(1, 0, 2)
            hessian = slopes.mT @ slopes + residuals.hessian_along(pulls)
            return (pulls**2).sum(axis=0) / 2, np.einsum("kr,rki->ri", pulls, slopes), hessian

        changes = other_starts(self.variables, self.centre, self._errors(free), turn_all)
        found = minimise_many(objective, self.variables, starts, free, changes, _TOLERANCE)
        for row in np.flatnonzero(~found.converged):
            alone = minimise(self.problem(observed[row]), found.values[row], free)
            found.values[row], found.value[row], found.converged[row] = alone.values, alone.value, alone.converged
        return found

    def _errors(self, free: Sequence[int]) -> dict[int, float]:
        if not len(free):
            return {}
        expected = self.problem(self.residuals(list(self.centre)))
        curvature = Curvature.at(expected, self.centre, free, expected.evaluate(self.centre, free))
        return dict(zip(free, curvature.errors.tolist(), strict=True))


def _parabola(channel: Channel, values: FloatArray, heaviest: float) -> tuple[FloatArray, FloatArray] | None:
    """U and z."""
    columns, weights = channel.columns(values), channel.event_weights
    weights = np.ones(columns.shape[1]) if weights is None else weights
    density = counts_of(channel, list(values)) @ columns
    if not (density[weights != 0] > 0).all():
        return None
    ratios = columns * np.divide(1, density, out=np.zeros(len(density)), where=weights != 0)
    information = (ratios * weights) @ ratios.T
    # The events must see every combination of the terms that has an integral, and give each a positive curvature.
    unit, integrals = whitening((ratios * abs(weights)) @ ratios.T), channel.model.integrals()
    sizes, rotation = np.linalg.eigh(unit.T @ information @ unit)
    if len(sizes) >= np.count_nonzero(weights) / 10 or sizes[0] < 0.1:
        return None
    unit = unit @ (rotation / np.sqrt(sizes)) @ rotation.T
    scores = unit.T @ ratios
    if np.linalg.eigvalsh((scores * (abs(weights) * (scores**2).sum(axis=0))) @ scores.T)[-1] > heaviest:
        return None
    # Of the many U, this one does not depend on the signs that LAPACK gives to its vectors.
    left, _, right = np.linalg.svd(unit.T @ information, full_matrices=False)
    turn = right.T @ left.T
    return turn @ unit.T @ information, turn @ unit.T @ (integrals - ratios @ weights)
