"""Efficiency, resolution and migration in all angles at once."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._checks import ANGLE_COUNTS, as_angles, as_column, as_flags, as_weights, count_events, warn
from .._plausible import doubt_pairs
from .._threads import one_thread
from .._typing import Angles, BoolArray, ByLabel, Fields, FloatArray, TrueDensity, Weights
from ..harmonics import coefficients
from ..harmonics.basis import Label, harmonic_basis
from ..harmonics.series import Series
from ..positive.order import check_order
from ..positive.sample import observed_columns
from ..positive.squares import squares_of
from .generator import decay_parameters, find_generator, true_density
from .model import DetectorModel
from .transfer import Transfer
from .view import PassingEvents, View, check_ratio_order, fit_view

MAX_TRUE_SIZE = 50
MIN_PASSING = 100


class DetectorResponse(DetectorModel):
    """The linear map from a true angular density to the reconstructed one, acceptance included.

    It assumes nothing about the detector, so it is the model to use on real simulation.

    Parameters
    ----------
    coeffs
        For each real true basis function, the coefficients of what it is reconstructed as:
        ``{true_key: {reco_key: value}}``. True functions that are left out are not reconstructed at all.
    """

    _FIELDS = ("generator", "reference", "generator_sensitivity", "generator_spread", "views")
    _transfer: Transfer

    def __init__(self, coeffs: ByLabel[ByLabel[float]]) -> None:
        if not isinstance(coeffs, Mapping) or not all(isinstance(row, Mapping) for row in coeffs.values()):
            raise TypeError(
                "A response's coefficients must be a mapping of mappings, {true_key: {reco_key: value}}. "
                "To measure them on events, use DetectorResponse.fit."
            )
        basis = coefficients.basis_for(coeffs)
        n_reco = len(coefficients.basis_for(key for row in coeffs.values() for key in row).axes)
        given = Series.stack([coefficients.from_mapping(row, "real", n_reco) for row in coeffs.values()])
        terms = Series(given.basis, np.zeros((basis.size, given.basis.size)))
        terms.coeffs[[basis.labels.index(coefficients.as_label(key)) for key in coeffs]] = given.coeffs
        if not terms.coeffs[0, 0] > 0:
            raise ValueError(f"The response of the constant term must have a positive integral, got {coeffs}.")
        flat = Series(basis, basis.integrals(basis.lower, basis.upper) / basis.volume)
        views = [View(terms.marginal(n), terms.marginal(n)) for n in range(1, terms.n_angles + 1)]
        self._transfer = Transfer(flat, views)

    @classmethod
    @one_thread
    def fit(
        cls,
        true: Angles,
        reco: Angles,
        passed: ArrayLike,
        *,
        weights: Weights = None,
        reco_weights: Weights = None,
        l_max: int | None = None,
        carrier_l_max: int | None = None,
        generator: TrueDensity | None = None,
        reference: TrueDensity | None = None,
        true_l_max: int = 2,
        true_k_max: int = 1,
        progress: bool = False,
    ) -> Self:
        """Measure the response on simulated events.

        Parameters
        ----------
        true
            True angles of all generated events, shape (events, 1 to 4). For top decay give three, even for a two-angle
            fit, and four if the polarisation is a vector.
        reco
            Reconstructed angles of the passing events, shape (passing, 1 to 4), or of all events, in which case
            the failing ones are ignored. The response then serves fits in these angles and in fewer.
        passed
            Which events pass, shape (events,).
        weights
            The generator's weights of all events, which may be negative.
        reco_weights
            The full weights of the passing events, with their scale factors; by default the generator's. They change
            the efficiency, and not the generator's density.
        l_max
            The order in the reconstructed angles. By default it is chosen by Akaike's criterion; see `order`.
        carrier_l_max
            The order of the series whose square follows the reconstructed spectrum. Raise it if projections and toys
            must follow sharp edges of the acceptance; the fitted parameters hardly depend on it.
        generator
            The density that the events were generated from: the decay parameters by name, or coefficients. By
            default it is fitted to the true angles.
        reference
            The true density at which fits are exactly unbiased, in the same form. By default the generator's. Set it
            near the result if that lies far from the generator.
        true_l_max, true_k_max
            The highest degrees, in θ* and in θ, of the true densities to be folded. The defaults cover top decay.
        progress
            Show progress bars.
        """
        true_angles, reco_angles, flags, event_weights = check_simulation(true, reco, passed, weights)
        full_weights = passing_weights(reco_weights, flags, event_weights)
        basis = harmonic_basis(
            true_angles.shape[1], check_order(true_l_max, "true_l_max"), check_order(true_k_max, "true_k_max")
        )
        if basis.size > MAX_TRUE_SIZE:
            raise ValueError(f"A response may cover {MAX_TRUE_SIZE} true functions at most, got {basis.size}.")
        if carrier_l_max is not None:  # refuses too high an order before any work
            squares_of(harmonic_basis(reco_angles.shape[1], check_order(carrier_l_max, "carrier_l_max")))
        if l_max is not None:
            check_ratio_order(reco_angles.shape[1], l_max)
        if len(reco_angles) < MIN_PASSING:
            raise ValueError(f"A response needs at least {MIN_PASSING} passing events, got {len(reco_angles)}.")

        warn(doubt_pairs(true_angles[flags], reco_angles))
        found = find_generator(true_angles, event_weights, basis, generator)
        kept, at_generator = true_angles[flags], found.at_events[flags]
        centre, at_centre = found.series, at_generator
        if reference is not None:
            centre = true_density(reference, true_angles.shape[1], "reference")
            if abs((centre - centre.embed(basis)).coeffs).max() > 1e-12:
                raise ValueError(
                    f"reference must lie within the true order {basis.polar_degrees}, got order "
                    f"{centre.basis.polar_degrees}. Raise true_l_max or true_k_max."
                )
            at_centre = centre(kept)
            if not (at_centre > 0).all():
                raise ValueError("reference must be positive at every passing event.")
        shared = (
            full_weights / event_weights.sum(),
            basis.values(kept) / at_generator,
            at_centre / at_generator,
        )
        views = [
            fit_view(PassingEvents(observed_columns(reco_angles, n), *shared), l_max, carrier_l_max, progress)
            for n in range(1, reco_angles.shape[1] + 1)
        ]
        found = found.in_units_of(float(full_weights @ full_weights / (full_weights @ event_weights[flags])))
        return cls._from_fields(
            generator=found.series,
            reference=centre.embed(basis),
            generator_sensitivity=found.sensitivity,
            generator_spread=found.spread,
            views=views,
            order=views[-1].order,
        )

    @classmethod
    def _from_fields(cls, **fields: Any) -> Self:
        views = [view if isinstance(view, View) else View(**view) for view in fields.pop("views")]
        model = object.__new__(cls)
        model.order = fields.pop("order", None)
        model._transfer = Transfer(views=views, **fields)
        return model

    def _fields(self) -> Fields:
        views = [view.as_fields() for view in self._transfer.views]
        saved = {name: getattr(self._transfer, name) for name in self._FIELDS}
        return {"order": self.order} | saved | {"views": views}

    @property
    def n_angles(self) -> int:
        """The largest number of reconstructed angles that the response serves."""
        return len(self._transfer.views)

    @property
    def efficiency(self) -> float:
        """The share of events that pass, for the reference density."""
        return self._transfer.efficiency()

    @property
    def generator(self) -> dict[Label, float] | None:
        """The coefficients of the density that the simulation was generated from."""
        return None if self._transfer.generator is None else coefficients.to_mapping(self._transfer.generator)

    @property
    def generator_parameters(self) -> dict[str, float] | None:
        """The parameters of top decay that come closest to `generator`; None if that is no top decay."""
        return None if self._transfer.generator is None else decay_parameters(self._transfer.generator)

    @property
    def coeffs(self) -> dict[Label, dict[Label, float]]:
        """The response matrix in all its angles; see `coefficients`."""
        return self.coefficients()

    def coefficients(self, n_angles: int | None = None) -> dict[Label, dict[Label, float]]:
        """The reconstructed moments of each real true basis function, as ``{true_key: {reco_key: value}}``."""
        moments = self._transfer.view(self.n_angles if n_angles is None else n_angles).moments
        rows = {
            label: coefficients.to_mapping(moments[i]) for i, label in enumerate(self._transfer.reference.basis.labels)
        }
        return dict(sorted(rows.items()))

    def __repr__(self) -> str:
        return (
            f"DetectorResponse({self._transfer.reference.n_angles} true and {self.n_angles} reconstructed angle(s), "
            f"efficiency {self.efficiency:.3f}, {self.order or 'known coefficients'})"
        )


def check_simulation(
    true: Angles, reco: Angles, passed: ArrayLike, weights: Weights
) -> tuple[FloatArray, FloatArray, BoolArray, FloatArray]:
    """True angles, reconstructed angles of the passing events, pass flags and weights, checked against each other."""
    true_angles = as_angles(true, "true", n_angles=ANGLE_COUNTS)
    flags = as_flags(passed, len(true_angles))
    event_weights = as_weights(weights, len(true_angles), source=true)
    as_weights(event_weights[flags], flags.sum(), "the weights of the passing events")
    n_reco = count_events(reco, "reco")
    if n_reco not in (len(flags), flags.sum()):
        raise ValueError(f"reco must hold the {flags.sum()} passing events or all {len(flags)}, got {n_reco}.")
    if getattr(reco, "weights", None) is not None and weights is None and getattr(true, "weights", None) is None:
        raise ValueError("The weights must be those of all generated events, got them in reco only. Pass weights=.")
    rows = flags if n_reco == len(flags) else None
    return true_angles, as_angles(reco, "reco", n_angles=ANGLE_COUNTS, rows=rows), flags, event_weights


def passing_weights(reco_weights: Weights, flags: BoolArray, generator_weights: FloatArray) -> FloatArray:
    """The checked weights of the passing events, given for those alone or for all events."""
    if reco_weights is None:
        return generator_weights[flags]
    given = as_column(reco_weights, "reco_weights")
    weights = as_weights(given[flags] if len(given) == len(flags) else given, flags.sum(), "reco_weights")
    if not weights @ generator_weights[flags] > 0:
        raise ValueError("reco_weights must be the generator's weights times scale factors, but have other signs.")
    return weights
