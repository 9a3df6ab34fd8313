"""A resolution that depends on the true direction and need not be isotropic."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Self

import numpy as np

from .._threads import one_thread
from .._typing import Angles, ByLabel, FloatArray, Value, Weights
from ..harmonics import coefficients
from ..harmonics.basis import Basis, Label, make_basis, pair_positions
from ..harmonics.products import map_sphere, multiply, smear
from ..harmonics.series import Series
from ..positive.order import check_order, fit_best_order
from ..positive.sample import Sample
from ..positive.solver import Outcome, Solution, maximise, weight_unit
from ..positive.squares import squares_of
from .model import DetectorModel, independent_shifts
from .resolution import cos_deviations, direction_pairs, fit_deviations

_LADDER = (0, 1, 2)
#: The degree up to which `coeffs` and `covariance` reach.
_SHOWN_DEGREE = 4


class MigrationModel(DetectorModel):
    """The density g(u, v) = Σ r_lml'm' Y_lm(u) Y_l'm'(v) of the reconstructed direction v, given the true one u.

    It integrates to one over v for every u, so it does not carry the spectrum that was generated. A fitted kernel is
    the isotropic one times a squared series in u and v: a squared series alone would need a very high order to be as
    narrow as a real detector. cos θ is not smeared.

    Parameters
    ----------
    coeffs
        The coefficients r, keyed by (l, m, l', m'). That of (0, 0, 0, 0) is 1 and may be left out.
    harmonics
        ``"real"`` or ``"complex"``. By default complex if any coefficient is.
    """

    _FIELDS = ("isotropic", "modulation", "covariance", "log_likelihood")
    _isotropic: Series
    _modulation: Series
    #: The joint covariance of the coefficients of the two factors.
    _covariance: FloatArray | None = None
    _log_likelihood: float | None = None

    def __init__(self, coeffs: ByLabel[complex], *, harmonics: str | None = None) -> None:
        if isinstance(coeffs, Mapping):
            coeffs = {(0, 0, 0, 0): 1.0} | dict(coeffs)
        kernel = coefficients.from_mapping(coeffs, harmonics, 4, "pair")
        for label, value in zip(kernel.basis.labels, kernel.coeffs, strict=True):
            if label[2] == 0 and abs(value - (label[0] == 0)) > 1e-6:
                raise ValueError(
                    "The kernel must integrate to one for every true direction, so the coefficient of "
                    f"{label} must be {int(label[0] == 0)}, got {value:.6g}."
                )
        self._isotropic = Series(make_basis("legendre", 0), np.array([np.sqrt(0.5)]))
        self._modulation = kernel.scale(4 * np.pi)

    @classmethod
    @one_thread
    def fit(
        cls, true: Angles, reco: Angles, *, weights: Weights = None, l_max: int | None = None, progress: bool = False
    ) -> Self:
        """Fit the kernel by maximum conditional likelihood.

        Parameters
        ----------
        true, reco
            True and reconstructed angles of the same passing events, shape (events, 2 or 3). Only θ* and φ* are used.
        weights
            Event weights, which may be negative.
        l_max
            The order, in each direction, of the squared series that modulates the isotropic kernel: 0 is isotropic
            and 3 the most. By default it is chosen by Akaike's criterion, and `order` says how.
        progress
            Show a progress bar.
        """
        if l_max is not None:
            squares_of(make_basis("pair", check_order(l_max), l_max))  # refuses too high an order before any work
        pairs, event_weights = direction_pairs(true, reco, weights)
        first, _ = fit_deviations(pairs, event_weights, None, progress)
        outcomes = [Outcome(Sample.from_events("cpcp", pairs, event_weights))]
        n_effective = event_weights.sum() / weight_unit(outcomes)

        def fit(l: int) -> Solution:
            squares = squares_of(make_basis("pair", l, l))
            basis = squares.basis
            one = basis.integrals(basis.lower, basis.upper)
            # No event constrains the modulation far from u = v. A pull of ½ in ln L per unit of its mean square
            # deviation from one keeps it finite there.
            spring = np.eye(basis.size) / np.sqrt(basis.volume * n_effective)
            return maximise(squares, outcomes, one, _normalisation(basis, first.series), (spring, spring @ one))

        second, order = fit_best_order(fit, l_max, _LADDER, "migration", progress)
        log_likelihood = first.log_likelihood + second.log_likelihood - event_weights.sum() * np.log(2 * np.pi)
        return cls._from_fields(
            isotropic=first.series,
            modulation=second.series,
            covariance=_joint_covariance(first, second),
            log_likelihood=float(log_likelihood),
            order=order,
        )

    def __call__(self, true: Angles, reco: Angles) -> FloatArray:
        """The density per d(cos θ*) dφ* of the reconstructed direction, for pairs of directions."""
        pairs, _ = direction_pairs(true, reco, None)
        return self._isotropic(cos_deviations(pairs)) * self._modulation(pairs) / (2 * np.pi)

    @property
    def log_likelihood(self) -> float | None:
        """The maximum of Σ w ln g that the fit reached; None for known coefficients."""
        return self._log_likelihood

    @property
    def coeffs(self) -> dict[Label, float]:
        """The linear coefficients of the real harmonics up to degree 4. `coefficients` gives more."""
        return self.coefficients()

    def coefficients(self, harmonics: str = "real", *, degree: int = _SHOWN_DEGREE) -> dict[Label, Value]:
        """The linear coefficients with l and l' up to ``degree``, in ascending order of their keys."""
        return coefficients.to_mapping(self._linear(check_order(degree, "degree")), harmonics)

    @cached_property
    def covariance(self) -> FloatArray | None:
        """The covariance of `coeffs`, in their order; None for known coefficients."""
        if self._covariance is None:
            return None
        centre, step = self._linear(_SHOWN_DEGREE), 1e-3
        moved = [copy._linear(_SHOWN_DEGREE) for copy in self._fluctuated(step)]  # noqa: SLF001 (same class)
        shifts = np.array([(series - centre).coeffs / step for series in moved])
        return coefficients.sort_covariance(centre.basis, shifts.T @ shifts)

    def _linear(self, degree: int) -> Series:
        sphere, basis = make_basis("spherical", degree), make_basis("pair", degree, degree)
        coeffs = np.empty(basis.size)
        coeffs[pair_positions(basis)] = self._apply(Series(sphere, np.eye(sphere.size))).embed(sphere).coeffs
        return Series(basis, coeffs)

    def _fluctuated(self, step: float) -> Iterator[Self]:
        n = self._isotropic.basis.size
        for shift in step * independent_shifts(self._covariance):
            yield self._from_fields(
                isotropic=self._isotropic + Series(self._isotropic.basis, shift[:n]),
                modulation=self._modulation + Series(self._modulation.basis, shift[n:]),
            )

    def _apply(self, terms: Series) -> Series:
        """h(v) = Σ_b Y_b(v) · smear(f q_b)(v), where the modulation is Σ_b q_b(u) Y_b(v)."""
        if terms.n_angles < 2:
            raise ValueError("A MigrationModel needs a PDF of cos θ* and φ*, got one of cos θ* alone.")
        before, after = (make_basis("spherical", degree) for degree in self._modulation.basis.polar_degrees)
        columns = Series(before, self._modulation.coeffs[pair_positions(self._modulation.basis)].T)

        def migrate(series: Series) -> Series:
            smeared = smear(multiply(series[..., None, :], columns), _legendre(self._isotropic))
            basis = make_basis("spherical", smeared.basis.degrees[0] + after.degrees[0])
            return Series.from_function(lambda nodes: (smeared(nodes) * after.values(nodes)).sum(-2), basis)

        return map_sphere(terms, migrate)

    def __repr__(self) -> str:
        return f"MigrationModel({self.order or 'known coefficients'})"


def _legendre(isotropic: Series) -> FloatArray:
    return isotropic.coeffs * np.sqrt(np.arange(isotropic.basis.size) + 0.5)


def _normalisation(pair: Basis, isotropic: Series) -> FloatArray:
    """The matrix from the modulation's coefficients to those of ∫ g(u, v) dΩ_v."""
    before, after = (make_basis("spherical", degree) for degree in pair.polar_degrees)
    smeared = smear(Series(after, np.eye(after.size)), _legendre(isotropic))
    products = multiply(Series(before, np.eye(before.size)[:, None]), smeared)
    matrix = np.empty((pair.size, products.basis.size))
    matrix[pair_positions(pair)] = products.coeffs
    return matrix.T


def _joint_covariance(first: Solution, second: Solution) -> FloatArray:
    """The sandwich covariance of both fits, which share their events and the normalisation condition."""
    isotropic, modulation = first.series, second.series
    inverse = np.linalg.pinv(_normalisation(modulation.basis, isotropic), rcond=1e-12)
    knock_on = np.zeros((modulation.basis.size, isotropic.basis.size))
    for l, unit in enumerate(np.eye(isotropic.basis.size)[: modulation.basis.degrees[-1] + 1]):
        change = _normalisation(modulation.basis, Series(isotropic.basis, unit))
        restoring = -inverse @ change @ modulation.coeffs
        pushed = second.stiffness @ restoring + second.force @ inverse @ change
        knock_on[:, l] = restoring - second.sensitivity @ pushed

    sample = second.outcomes[0].sample
    chosen = slice(None, None, 1 + len(sample.weights) // 20_000)
    pairs, variances = sample.angles[chosen], sample.variances[chosen]
    deviations = cos_deviations(pairs)
    on_first = first.sensitivity @ (isotropic.basis.values(deviations) / isotropic(deviations))
    on_second = second.sensitivity @ (modulation.basis.values(pairs) / modulation(pairs)) + knock_on @ on_first
    influence = np.vstack([on_first, on_second])
    influence -= np.average(influence, axis=1, weights=sample.weights[chosen])[:, None]
    influence *= np.sqrt(variances * sample.variances.sum() / variances.sum())
    return influence @ influence.T
