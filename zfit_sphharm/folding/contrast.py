"""The effect of a variation on a component, from its simulated events at 0 and at ±1, with their noise taken out.

The odd part is (up − down)/2 and the even part (up + down)/2 − nominal, both of the logarithm of the rate and of the
mean scores. Each such difference d is a sum over events. The contributions of one event at the several ends are added
first, so that what they share cancels, and the sum of their squares is the covariance N of d.

A fit would measure the noise in d as if it were the variation. So with χ² = d N⁻¹ d in K directions, and its p-value:

- The variation keeps c d, with c = (1 − K/χ²) × a gate that closes around p = 0.001 (James and Stein's estimate).
- What is not known of it becomes noise of the simulation, r N, which no nuisance parameter can be measured with. Of the
  power χ² − K that is not noise, r K = (χ² − K) × a gate around p = 0.03, less the c² χ² that was kept.
- Real effects hide below these gates, and in few directions. So an odd part with little noise passes the first gate,
  and its unknown part is (1 − c²) d dᵀ, with which the errors hold all of d. That costs them N too, so it is done for
  the share h = 1/(1 + (x/2)²), with x = K × N over the noise of the nominal events.

A variation has a dozen such differences in a region, so noise alone would often pass one of these gates. So all are
also multiplied by the `credence` of the whole variation, which asks whether any difference is real.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from .._typing import FloatArray
from ..harmonics.series import Series
from .effects import Effect
from .span import Span, whitening

_REAL_BELOW, _KEPT_BELOW, _DOUBTED_BELOW = 1e-3, 1e-3, 3e-2
#: The x at which h is one half. In K = 12 directions, the noise then adds at most 5 % to the simulation's variance.
_HARMLESS = 2.0
#: The scores were fitted to the nominal events, whose leverage is known only on average. So its whole size counts as
#: noise, and N grows by this share against other events, whose χ² per direction was measured to be 1.2 to 1.4.
_FITTED_NOISE = 0.3
#: The mean of the lowest nine tenths of a χ² with one degree of freedom.
_TRIMMED_MEAN = 0.623


@dataclass(frozen=True, eq=False)
class End:
    """A component's events at one value of a nuisance parameter. Event i has the share s_i, and u_ik in the term k.

    Attributes
    ----------
    total, sums
        The sum of the weights, and Σ u_ik R(x_i), shape (terms, scores).
    influences
        s_i, and below it s_i (R(x_i) − mean), shape (1 + scores, events).
    measure_moments
        Gives Σ s_i Y(x_i) in the basis of the scores.
    labels
        Numbers that are equal where two ends have the same event. Without them no event is paired.
    """

    total: float
    sums: FloatArray
    influences: FloatArray
    measure_moments: Callable[[], Series]
    labels: NDArray[np.uint64] | None = None

    @cached_property
    def variance(self) -> float:
        return float(self.influences[0] @ self.influences[0])

    @cached_property
    def moments(self) -> Series:
        return self.measure_moments()


class Expectation(NamedTuple):
    """What a variation needs to know of the component that it acts on."""

    #: The weights of its terms at the expectation, and the integrals of the true functions behind them.
    reference: FloatArray
    norms: FloatArray
    #: The mean scores of its shape, and how much its events have raised their own by taking part in the calibration.
    means: FloatArray
    leverage: FloatArray


def effect_of(
    span: Span, component: Expectation, ends: Sequence[End], *, rate: bool, shape: bool
) -> tuple[Effect, FloatArray]:
    """The effect for the nominal, the upper and maybe the lower end; and the noise of the sums of its odd part."""
    nominal, n_scores = ends[0], len(span.scores)
    contrasts = np.array([[-1, 1], [0, 0]] if len(ends) == 2 else [[0, 0.5, -0.5], [-1, 0.5, 0.5]])
    paired = _Paired(ends)
    # Where an end has other events than the nominal one, it lacks their leverage.
    renewed = np.array([0.0, *map(paired.renewed, range(1, len(ends)))])
    lacking = np.outer(renewed, component.leverage)
    sums = [
        end.sums + np.outer(component.norms, own) if end.total > 0 else nominal.sums
        for end, own in zip(ends, lacking, strict=True)
    ]
    logarithms = np.log([max(end.total / nominal.total, 0.01) for end in ends])
    rates, shapes, doubts, p_values = np.zeros(2), np.zeros((2, *nominal.sums.shape)), [], []
    noises = [paired.covariance(factors) for factors in contrasts if factors.any()]
    relative = n_scores * np.trace(noises[0]) / np.vdot(nominal.influences, nominal.influences)
    harmless = 1 / (1 + (relative / _HARMLESS) ** 2), 0.0
    for i, (factors, noise, share) in enumerate(zip(contrasts, noises, harmless, strict=False)):
        if rate:
            change = factors @ logarithms
            kept, doubt, p_value = _shrink(np.clip([change], -1, 1), noise[:1, :1], share)
            rates[i] = kept * change
            doubts.append(doubt * component.means)
            p_values += p_value
        if shape:
            change = np.tensordot(factors, sums, 1)
            of_leverage = _FITTED_NOISE * abs(factors @ renewed) * noise[1:, 1:] + np.outer(*2 * [factors @ lacking])
            kept, doubt, p_value = _shrink(component.reference @ change, noise[1:, 1:] + of_leverage, share)
            shapes[i] = kept * change
            doubts.append(doubt)
            p_values += p_value
    doubt = compressed(np.vstack([np.zeros((0, n_scores)), *doubts]))
    changes = span.as_moments(shapes) if shapes.any() else None
    effect = Effect(rates, changes, span.as_moments(doubt), span.box, tuple(p_values))
    to_sums = np.column_stack([rate * component.means, shape * np.eye(n_scores)])
    return effect, to_sums @ noises[0] @ to_sums.T


def credence(effects: Iterable[Effect]) -> float:
    """From 0 for a variation that is noise in all components to 1 for a real one, by Bonferroni's bound."""
    p_values = [p_value for effect in effects for p_value in effect.p_values]
    return _gate(len(p_values) * min(p_values, default=0.0), _REAL_BELOW)


def _gate(p_value: float, middle: float) -> float:
    return 1 / (1 + (p_value / middle) ** 2)


def compressed(rows: FloatArray) -> FloatArray:
    """As few rows as possible with the same sum of outer products."""
    sizes, directions = np.linalg.eigh(rows.T @ rows)
    kept = sizes > 1e-10 * sizes[-1] + 1e-30
    return (directions[:, kept] * np.sqrt(sizes[kept])).T


def _shrink(change: FloatArray, noise: FloatArray, harmless: float = 0.0) -> tuple[float, FloatArray, list[float]]:
    """c, rows whose outer products sum to what is unknown, and the p-value unless nothing changes at all."""
    if not np.trace(noise) > 1e-20 * (change @ change) + 1e-28:  # all events change by one factor, or not at all
        return 1.0, np.zeros((0, len(change))), [0.0] * bool(change @ change > 1e-24)
    pulls = change @ whitening(noise)
    chi2, n = float(pulls @ pulls), len(pulls)
    p_value = float(special.chdtrc(n, chi2))
    kept = (1 - n / max(chi2, n)) * max(_gate(p_value, _KEPT_BELOW), harmless)
    unknown = max((chi2 - n) * _gate(p_value, _DOUBTED_BELOW) - kept**2 * chi2, 0.0) / n
    dropped = max(harmless**2 - kept**2, 0.0) * np.outer(change, change)
    sizes, directions = np.linalg.eigh((1 - harmless**2) * unknown * noise + dropped)
    return kept, (directions * np.sqrt(np.maximum(sizes, 0))).T, [p_value]


class _Paired:
    """The influences of all ends, with a column for each distinct event."""

    def __init__(self, ends: Sequence[End]) -> None:
        self._ends, labels = ends, [end.labels for end in ends]
        if all(own is not None and own is labels[0] for own in labels):
            self._influences = [end.influences for end in ends]
            return
        places, size = [np.arange(end.influences.shape[1]) for end in ends], 0
        if named := [own for own in labels if own is not None]:
            size = len(distinct := np.unique(np.concatenate(named)))
        for i, own in enumerate(labels):
            places[i], size = (
                (places[i] + size, size + len(places[i])) if own is None else (distinct.searchsorted(own), size)
            )
        self._influences = [
            np.array([np.bincount(place, row, size) for row in end.influences])
            for place, end in zip(places, ends, strict=True)
        ]

    def _overlap(self, i: int) -> float:
        """The share of the nominal end's noise that the end i has too, as far as their events are paired."""
        nominal, other = self._influences[0], self._influences[i]
        return float(np.vdot(nominal, other) / np.vdot(nominal, nominal))

    @cached_property
    def _are_paired(self) -> bool:
        return all(self._overlap(i) > 0.5 for i in range(1, len(self._ends)))

    def renewed(self, i: int) -> float:
        """The share of the nominal end's noise that the end i does not have."""
        unit = np.eye(len(self._ends))
        return (1 - self._overlap(i)) * self._level(unit[i] - unit[0])

    def covariance(self, factors: FloatArray) -> FloatArray:
        first, *others = (factor * own for factor, own in zip(factors, self._influences, strict=True) if factor)
        combined = sum(others, first)
        return self._level(factors) * (combined @ combined.T)

    def _level(self, factors: FloatArray) -> float:
        """The noise of a combination of ends that could not be paired, over that of independent events; at most one.

        They may be the same events nevertheless. A real change shows in a few moments and noise in all, so the level is
        that of all but the largest tenth, raised by about three times its own error.
        """
        if self._are_paired:
            return 1.0
        differences = sum(factor * end.moments.coeffs[1:] for factor, end in zip(factors, self._ends, strict=True))
        variance = factors**2 @ [end.variance for end in self._ends] / self._ends[0].moments.basis.volume
        squares = np.sort(differences**2) / variance
        level = squares[: round(0.9 * len(squares))].mean() / _TRIMMED_MEAN
        return min(1.0, float(level * (1 + 5 / np.sqrt(len(squares)))))
