"""A PDF as the detector sees it."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import zfit

from .._warnings import ReliabilityWarning
from ..folding.detector import Detector
from ..folding.mixture import Mixture, Shift
from ..folding.names import SIGNAL_FRACTION
from ..harmonics.basis import harmonic_basis
from ..harmonics.series import Series
from .linear import LinearPDF, ProjectedPDF
from .parameters import as_real, current
from .spaces import as_space, axes_of, box_of, check_box
from .variation import Variation


class DetectorFoldedPDF(LinearPDF):
    """A true density with efficiency, resolution and background folded in analytically (arXiv:1304.5639, section 3).

    The folding happens once, here. The true density always covers all directions, whatever the range of its own space.

    Parameters
    ----------
    pdf
        A `PolarizedTopDecayPDF`, `SphericalHarmonicPDF` or `PositiveHarmonicPDF`.
    obs
        The reconstructed angles; by default those of ``pdf``. With fewer, the others are integrated out after folding.
    efficiency
        An `EfficiencyModel`, or its coefficients.
    resolution
        A `ResolutionExpansion` or a `MigrationModel`, or their coefficients.
    response
        A `DetectorResponse`, in place of the last two. Use this one on real simulation.
    background
        A `BackgroundModel`, or its coefficients. For a shape that floats, use ``zfit.pdf.SumPDF`` instead.
    signal_fraction
        The share of signal among the events within the norm range. It goes with ``background``.
    variations
        Systematic variations of any of these models. Pass `constraints` on to the loss.
    extended, norm, name, label
        As for every zfit PDF. ``extended=True`` takes the yield of ``pdf``.

    Examples
    --------
    >>> from zfit_sphharm import SphericalHarmonicPDF
    >>> true = SphericalHarmonicPDF(obs=["cos_theta", "phi"], coeffs={(1, 0): 0.1})
    >>> folded = DetectorFoldedPDF(true, resolution=[0.5, 1.2])
    >>> round(folded.coefficients()[1, 0], 3)
    0.08
    """

    def __init__(
        self,
        pdf: LinearPDF,
        obs: Any = None,
        *,
        efficiency: Any = None,
        resolution: Any = None,
        response: Any = None,
        background: Any = None,
        signal_fraction: Any = None,
        variations: Sequence[Variation] | None = None,
        extended: Any = None,
        norm: Any = None,
        name: str | None = None,
        label: str | None = None,
    ) -> None:
        if not isinstance(pdf, LinearPDF) or isinstance(pdf, DetectorFoldedPDF | ProjectedPDF):
            raise TypeError(
                "pdf must be a PolarizedTopDecayPDF, SphericalHarmonicPDF or PositiveHarmonicPDF, got "
                f"{type(pdf).__name__}. Fold each part of a sum or product on its own."
            )
        if extended is True and pdf.is_extended:
            extended = pdf.get_yield()
        elif extended is None and pdf.is_extended:
            message = "The yield of pdf is not passed on. Give extended=True to keep it, or extended=False."
            warnings.warn(message, ReliabilityWarning, stacklevel=3)
        if obs is None and norm is None and pdf.norm != pdf.space:
            norm = pdf.norm
        space = pdf.space if obs is None else as_space(obs)
        models = {"efficiency": efficiency, "resolution": resolution, "response": response, "background": background}
        detector = Detector.from_arguments(**models)
        signal_fraction = _check_signal_fraction(signal_fraction, detector)
        variations = [variations] if isinstance(variations, Variation) else list(variations or ())
        if not all(isinstance(variation, Variation) for variation in variations):
            raise TypeError(f"variations must be a list of Variation, got {variations!r}.")

        params = pdf.params | {f"nuisance_{i}": variation.parameter for i, variation in enumerate(variations)}
        if detector.background is not None:
            params[SIGNAL_FRACTION] = signal_fraction
        self._source, self._detector, self._variations = pdf, detector, variations
        self._phases, self._fractions = pdf._phases, pdf._fractions
        self._shifts = [
            Shift(f"nuisance_{i}", detector.with_model(variation.up), detector.with_model(variation.down))
            for i, variation in enumerate(variations)
        ]
        box = check_box(axes_of(space.n_obs), space.obs, *box_of(_norm_space(space, norm)))
        constant = signal_fraction if isinstance(signal_fraction, float) else None
        self._mixture = Mixture.fold(pdf._true_density, detector, self._shifts, *box, fraction=constant)
        arguments = {"pdf": pdf} | dict.fromkeys(models) | detector.models()
        arguments |= {SIGNAL_FRACTION: signal_fraction, "variations": variations or None}
        density = self._mixture.density()
        super().__init__(space, density, params, arguments, extended=extended, norm=norm, name=name, label=label)

    @property
    def true_pdf(self) -> LinearPDF:
        """The PDF before folding."""
        return self._source

    @cached_property
    def constraints(self) -> list[zfit.constraint.GaussianConstraint]:
        """A unit Gaussian constraint for each nuisance parameter. One that channels share must enter a loss once."""
        parameters = {variation.parameter.name: variation.parameter for variation in self._variations}
        return [zfit.constraint.GaussianConstraint(p, observation=0.0, sigma=1.0) for p in parameters.values()]

    def _as_harmonics(self, series: Series) -> Series:
        if series.n_angles < 3 or series.basis.family == "m":
            return series
        # An efficiency or a kernel can give the density a part outside the M-functions. These are its moments in them.
        k_max, l_max = series.basis.polar_degrees
        return series.project(harmonic_basis(3, l_max, k_max))


def _norm_space(space: zfit.Space, norm: Any) -> zfit.Space:
    if not isinstance(norm, zfit.interface.ZfitSpace):
        return space if norm is None else space.with_limits(norm)
    if set(norm.obs) != set(space.obs):
        raise ValueError(f"norm must have the axes {space.obs}, got {norm.obs}.")
    return norm.with_obs(space.obs)


def _check_signal_fraction(signal_fraction: Any, detector: Detector) -> Any:
    if signal_fraction is None:
        if detector.background is not None:
            raise ValueError("signal_fraction must be given with a background, as a number or a zfit parameter.")
        return None
    signal_fraction = as_real(signal_fraction, SIGNAL_FRACTION)
    is_number = isinstance(signal_fraction, float)
    if detector.background is None and not (is_number and signal_fraction == 1):
        raise ValueError("A signal_fraction needs a background, got none.")
    if is_number and not 0 <= signal_fraction <= 1:
        raise ValueError(f"signal_fraction must be in [0, 1], got {current(signal_fraction)}.")
    return signal_fraction
