"""Gaussian noise on the weights of a problem's channels, profiled inside every evaluation.

Each channel's weights w become w + L η; with a yield, that holds for w times the yield. Without one, L has no integral.
The η are independent unit Gaussians that all channels share,
so the likelihood gains ½ |η − η₀|². They are nobody's parameters: an evaluation finds their best values by Newton's
method, and returns the derivatives of that profile,

    gradient = g_θ − H_θη H_ηη⁻¹ g_η,        Hessian = H_θθ − H_θη H_ηη⁻¹ H_ηθ.

A toy draws its events at η = 0 and a new η₀, which stands for a new simulation.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import lapack

from .._typing import FloatArray
from .channel import Channel
from .problem import Evaluation, Noise, Part

#: The last Newton step is not taken but added as a parabola. Its gain is below this, and its error far below.
_LAST_GAIN = 1e-4
_MOST_STEPS, _FURTHEST_GUESS = 60, 20.0


@dataclass(frozen=True, eq=False)
class WeightNoise(Noise):
    """The noise of the channels that a problem's parts begin with.

    Attributes
    ----------
    directions
        L for each channel, shape (terms, number of η).
    observed
        η₀.
    n_simulated
        How many of the η, from the first on, stand for the simulation. The others stand for weights of the data.
    """

    directions: Sequence[FloatArray]
    observed: FloatArray
    n_simulated: int
    #: The last solution, to start the next from: the varied positions, the values, η and its slopes in the values.
    _last: list[tuple[list[int], FloatArray, FloatArray, FloatArray]] = field(default_factory=list, init=False)

    def afresh(self) -> WeightNoise:
        return replace(self)

    def redrawn(self, rng: np.random.Generator | None) -> WeightNoise:
        n = len(self.observed)
        return replace(self, observed=np.zeros(n) if rng is None else rng.standard_normal(n))

    def profile(self, parts: Sequence[Part], values: FloatArray, varied: Sequence[int]) -> list[Evaluation]:
        others = [part.evaluate(values, varied) for part in parts[len(self.directions) :]]
        n, joint = len(varied), self.joint(parts, values, varied)
        if joint is None:
            return [Evaluation.of(np.nan, n), *others]
        hessian, information = joint.hessian, joint.information
        slopes = -np.linalg.solve(hessian[n:, n:], np.column_stack([joint.gradient[n:], hessian[n:, :n]]))
        step, follow = slopes[:, 0], np.vstack([np.eye(n), slopes[:, 1:]])
        value, gradient = joint.value + joint.gradient[n:] @ step / 2, joint.gradient @ follow
        left = information[:n, :n] - information[:n, n:] @ np.linalg.solve(information[n:, n:], information[n:, :n])
        return [Evaluation(float(value), gradient, hessian[:n] @ follow, left, joint.slacks), *others]

    def joint(self, parts: Sequence[Part], values: FloatArray, varied: Sequence[int]) -> Evaluation | None:
        """The channels and the penalty at the best η, with derivatives in the varied parameters and then in η."""
        if (eta := self._best(parts, values)) is None:
            self._last.clear()
            return None
        n, here = len(varied), self._at(parts, values, varied, eta)
        wanted = -np.column_stack([here.gradient[n:], here.hessian[n:, :n]])
        slopes = lapack.dposv(here.hessian[n:, n:], wanted)[1]
        self._last[:] = [(list(varied), values.copy(), eta + slopes[:, 0], slopes[:, 1:])]
        return here

    def _best(self, parts: Sequence[Part], values: FloatArray) -> FloatArray | None:
        """η, by steps that need no derivative in the parameters."""
        guesses = (eta + slopes @ (values - old)[positions] for positions, old, eta, slopes in self._last)
        starts = [eta for eta in guesses if abs(eta).max() < _FURTHEST_GUESS]
        for eta in [*starts, np.zeros(len(self.observed))]:
            if np.isfinite((here := self._at(parts, values, [], eta)).value):
                break
        for _ in range(_MOST_STEPS):
            _, step, is_not_convex = lapack.dposv(here.hessian, -here.gradient)
            if is_not_convex or not np.isfinite(here.value + step.sum()):
                return None
            if -here.gradient @ step / 2 < _LAST_GAIN + 1e-13 * abs(here.value):
                return eta
            for length in 0.4 ** np.arange(12):
                if (trial := self._at(parts, values, [], eta + length * step)).value < here.value:
                    eta, here = eta + length * step, trial
                    break
            else:
                return None
        return None

    def _at(self, parts: Sequence[Part], values: FloatArray, varied: Sequence[int], eta: FloatArray) -> Evaluation:
        n, pulls = len(varied), eta - self.observed
        curvature = np.diag(np.repeat([0.0, 1.0], [n, len(eta)]))
        total = Evaluation(float(pulls @ pulls) / 2, np.append(np.zeros(n), pulls), curvature, curvature)
        for channel, directions in zip(parts, self.directions, strict=False):
            assert isinstance(channel, Channel)
            total += channel.evaluate(values, varied, (directions, eta))
        return total

    def joint_covariance(
        self, parts: Sequence[Part], values: FloatArray, varied: Sequence[int], covariance: FloatArray
    ) -> FloatArray:
        """That of the varied parameters and η together, from that of the former."""
        n, joint = len(varied), self.joint(parts, values, varied)
        assert joint is not None
        own = np.linalg.inv(joint.information[n:, n:])
        follow = np.vstack([np.eye(n), -own @ joint.information[n:, :n]])
        return follow @ covariance @ follow.T + np.pad(own, (n, 0))

    def simulation_spread(self, parts: Sequence[Part], values: FloatArray, varied: Sequence[int]) -> FloatArray:
        """The covariance of the profile's gradient over repeated simulations."""
        n, joint = len(varied), self.joint(parts, values, varied)
        assert joint is not None
        slopes = np.linalg.solve(joint.information[n:, n:], joint.information[n:, :n])[: self.n_simulated]
        return slopes.T @ slopes
