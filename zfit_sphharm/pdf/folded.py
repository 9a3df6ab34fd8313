"""A PDF as the detector sees it, and its components."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import Any, cast

import zfit
from numpy.typing import ArrayLike

from .._typing import ByLabel, Fields
from .._warnings import ReliabilityWarning
from ..detector.background import BackgroundModel
from ..detector.efficiency import EfficiencyModel
from ..detector.migration import MigrationModel
from ..detector.resolution import ResolutionExpansion
from ..detector.response import DetectorResponse
from ..folding.detector import Detector
from ..folding.mixture import Portion, Yield
from ..folding.names import SIGNAL, SIGNAL_FRACTION, yield_key
from ..folding.noise import covariances_of_scores
from ..folding.region import Region, Shift
from ..folding.variations import effects_of_noise
from ..harmonics.basis import harmonic_basis
from ..harmonics.series import Series
from .aliases import Extended, Norm, Obs, Real
from .amounts import Amounts
from .linear import LinearPDF, ProjectedPDF, form_of, inputs_of, require_own_density, unprojected
from .parameters import as_parameter, current, derived, unique_name
from .spaces import as_space, axes_of, box_of, check_box
from .variation import MeasuredVariation, Variation, check_components


class _ReconstructedPDF(LinearPDF):
    def _as_harmonics(self, series: Series) -> Series:
        if series.n_angles < 3 or series.basis.family in ("m", "wigner"):
            return series
        # An efficiency or a kernel can give the density a part outside the harmonics. These are its moments in them.
        k_max, l_max = series.basis.polar_degrees
        return series.project(harmonic_basis(series.n_angles, l_max, k_max))


class DetectorFoldedPDF(_ReconstructedPDF):
    """A true density with efficiency, resolution and backgrounds folded in analytically (arXiv:1304.5639, section 3).

    The folding happens once, here. The true density always covers all directions, whatever the range of its own space.
    A fitted response and its backgrounds are calibrated together, for the present yields or signal fraction.

    Parameters
    ----------
    pdf
        A `PolarizedTopDecayPDF`, `AngularPDF`, `SphericalHarmonicPDF` or `PositiveHarmonicPDF`.
    obs
        The reconstructed angles; by default those of ``pdf``. With fewer, the others are integrated out after folding.
    efficiency
        An `EfficiencyModel`, or its coefficients.
    resolution
        A `ResolutionExpansion` or a `MigrationModel`, or their coefficients.
    response
        A `DetectorResponse`, in place of the last two. Use this one on real simulation.
    background
        A `BackgroundModel` or its coefficients, or a mapping of names to such. A single one is named ``"background"``.
    signal_fraction
        The share of signal among the events within the norm range, if there is one background and no ``yields``.
    yields
        The expected events within the norm range, of ``"signal"`` and of each background, as numbers or zfit
        parameters. The signal's is that at the response's generator density, or without one at the present values of
        ``pdf``; it is scaled by the efficiency as the parameters move. A control region leaves it out, with its models.
    simulated_yields
        The names of the yields that are proportional to a simulation's sum of weights, whose statistical error
        `uncertainties` then includes. By default all but the plain ``zfit.Parameter``, which are counts themselves.
    calibrated_at
        Values to calibrate for in place of the present ones, by the keys of ``params``. Copies and files keep them.
    variations
        Systematic variations, each a `Variation`. Pass `constraints` on to the loss.
    extended, norm, name, label
        As for every zfit PDF. ``extended=True`` takes the yield of ``pdf``. With ``yields`` the PDF is extended by
        their sum, unless this is False.

    Examples
    --------
    >>> from zfit_sphharm import SphericalHarmonicPDF
    >>> true = SphericalHarmonicPDF(obs=["cos_theta", "phi"], coeffs={(1, 0): 0.1})
    >>> folded = DetectorFoldedPDF(true, resolution=[0.5, 1.2])
    >>> round(folded.coefficients()[1, 0], 3)
    0.08
    >>> region = folded.copy(background={"flat": {(0, 0): 1}}, yields={"signal": 300, "flat": 100})
    >>> float(region.get_yield().value()), list(region.components)
    (400.0, ['signal', 'flat'])
    """

    def __init__(
        self,
        pdf: LinearPDF,
        obs: Obs | None = None,
        *,
        efficiency: EfficiencyModel | ByLabel[complex] | None = None,
        resolution: ResolutionExpansion | MigrationModel | ByLabel[complex] | ArrayLike | None = None,
        response: DetectorResponse | ByLabel[ByLabel[float]] | None = None,
        background: BackgroundModel | ByLabel[complex] | Mapping[str, BackgroundModel | ByLabel[complex]] | None = None,
        signal_fraction: Real | None = None,
        yields: Mapping[str, Real] | None = None,
        simulated_yields: Collection[str] | None = None,
        calibrated_at: Mapping[str, float] | None = None,
        variations: Sequence[Variation] | None = None,
        extended: Extended = None,
        norm: Norm = None,
        name: str | None = None,
        label: str | None = None,
    ) -> None:
        if not isinstance(pdf, LinearPDF) or isinstance(pdf, _ReconstructedPDF | ProjectedPDF):
            raise TypeError(
                "pdf must be a PolarizedTopDecayPDF, AngularPDF, SphericalHarmonicPDF or PositiveHarmonicPDF, got "
                f"{type(pdf).__name__}. Fold each part of a sum or product on its own."
            )
        require_own_density(pdf, "folded")
        if obs is None and norm is None and pdf.norm != pdf.space:
            norm = pdf.norm
        space = pdf.space if obs is None else as_space(obs)
        models = {"efficiency": efficiency, "resolution": resolution, "response": response, "background": background}
        detector = Detector.from_arguments(**models)
        amounts = Amounts.checked(detector, signal_fraction, yields, simulated_yields)
        extended = _check_extended(extended, pdf, amounts.has_yields)
        variations = [variations] if isinstance(variations, Variation) else list(variations or ())
        if not all(isinstance(variation, Variation) for variation in variations):
            raise TypeError(f"variations must be a list of Variation, got {variations!r}.")

        nuisances = {f"nuisance_{i}": variation for i, variation in enumerate(variations)}
        physics = pdf.params if SIGNAL in amounts.names else {}
        params = physics | {key: variation.parameter for key, variation in nuisances.items()}
        params |= {key: as_parameter(value, key) for key, value in amounts.inputs.items()}
        measured = {key: v for key, v in nuisances.items() if isinstance(v, MeasuredVariation)}
        for variation in measured.values():
            check_components(variation.effects, amounts.names, f"the variation {variation.parameter.name}")
        shifts = [_shift(key, variation, detector) for key, variation in nuisances.items() if key not in measured]
        region = Region(
            form_of(pdf).true,
            detector.folding(),
            shifts,
            check_box(axes_of(space.n_obs), space.obs, *box_of(_norm_space(space, norm))),
            amounts.names,
            amounts.has_yields,
            _point(params, calibrated_at),
            amounts.absent,
            amounts.predicted,
            {key: variation.effects for key, variation in measured.items()},
            any(variation.is_noise for variation in measured.values()),
        )
        form = form_of(pdf).folded(region)
        assert form.mixture is not None
        if amounts.has_yields and extended is None:
            extended = derived(unique_name("yield"), Yield(form.mixture.components), params, form.phases)

        self._source, self._variations = pdf, variations
        arguments = {"pdf": pdf} | dict.fromkeys(models) | detector.models() | amounts.arguments
        arguments["calibrated_at"] = dict(region.point) if region.is_calibrated or region.has_yields else None
        arguments["variations"] = variations or None
        super().__init__(space, form, params, arguments, extended=extended, norm=norm, name=name, label=label)

    @property
    def true_pdf(self) -> LinearPDF:
        """The PDF before folding."""
        return self._source

    @cached_property
    def constraints(self) -> list[zfit.constraint.GaussianConstraint]:
        """A unit Gaussian constraint for each nuisance parameter. `HarmonicNLL` counts a shared one once."""
        parameters = {variation.parameter.name: variation.parameter for variation in self._variations}
        return [zfit.constraint.GaussianConstraint(p, observation=0.0, sigma=1.0) for p in parameters.values()]

    @cached_property
    def components(self) -> dict[str, LinearPDF]:
        """``"signal"`` and each background as a zfit PDF, by name. Their sum is this PDF.

        They keep their joint calibration, and if this PDF is extended, each is extended by its expected events.
        """
        assert self._form.region is not None
        return {name: ComponentPDF(self, name) for name in self._form.region.names}

    @property
    def pruned(self) -> list[str]:
        """The names of the nuisance parameters that have no effect here, since it is negligible or only noise."""
        assert self._form.mixture is not None
        names = {f"nuisance_{i}": variation.parameter.name for i, variation in enumerate(self._variations)}
        active = {name for key, name in names.items() if key not in self._form.mixture.pruned}
        return [name for name in dict.fromkeys(names.values()) if name not in active]

    def with_simulation(self, name: str | None = None) -> DetectorFoldedPDF:
        """A copy with nuisance parameters for the simulation's size, for zfit's own losses and for stock hepstats.

        Pass its `constraints` on to the loss. There is about one parameter for each term, called ``name_0`` and so on,
        and their size is that at the present values. The functions of this package need none of this.
        """
        region, mixture = self._form.region, self._form.mixture
        assert region is not None
        assert mixture is not None
        if region.carries_noise:
            raise ValueError("This PDF has the parameters for the simulation's size already.")
        name = name or unique_name("simulation")
        effects = effects_of_noise(region, covariances_of_scores(region, mixture, inputs_of(self)))
        noise = [MeasuredVariation(f"{name}_{i}", own, is_noise=True) for i, own in enumerate(effects)]
        return self.copy(variations=[*self._variations, *noise])

    def calibrated(self) -> DetectorFoldedPDF:
        """A copy that is calibrated for the present yields or signal fraction, such as those of a first fit."""
        now = {key: value for key, value in inputs_of(self).items() if key not in self._source.params}
        return self.copy(calibrated_at=(self._arguments["calibrated_at"] or {}) | now)

    def copy(self, **override_parameters: Any) -> DetectorFoldedPDF:
        """A PDF with the same parameters, detector, yield, norm and label, except for the arguments given.

        With another ``pdf``, other components or other amounts it is calibrated for the present values.
        """
        if override_parameters.keys() & {"pdf", "background", "yields", SIGNAL_FRACTION}:
            override_parameters.setdefault("calibrated_at", None)
        if override_parameters.get("yields") is not None:
            override_parameters = {SIGNAL_FRACTION: None, "extended": None} | override_parameters
        elif override_parameters.get(SIGNAL_FRACTION) is not None:
            override_parameters = {"yields": None, "simulated_yields": None} | override_parameters
        return cast(DetectorFoldedPDF, super().copy(**override_parameters))

    def _all_arguments(self) -> Fields:
        has_own_yield = self._arguments["yields"] is not None and self.is_extended
        return super()._all_arguments() | ({"extended": None} if has_own_yield else {})


class ComponentPDF(_ReconstructedPDF):
    """One component of a `DetectorFoldedPDF`. With ``extended=None`` it has its expected events as its yield."""

    def __init__(
        self,
        pdf: DetectorFoldedPDF,
        component: str,
        obs: Obs | None = None,
        *,
        extended: Extended = None,
        norm: Norm = None,
        name: str | None = None,
        label: str | None = None,
    ) -> None:
        form = form_of(pdf).of_component(component)
        assert form.region is not None
        assert form.mixture is not None
        own = form.mixture.components[component]
        keys = [*(pdf.true_pdf.params if component == SIGNAL else ()), *own.keys]
        params = {key: pdf.params[key] for key in keys}
        self._has_own_yield = extended is None and form.region.has_yields
        if extended is None and form.region.has_yields and pdf.is_extended:
            extended = pdf.params[key := yield_key(component)]
            if component == SIGNAL or own.deformation is not None:
                extended = derived(unique_name(key), Yield({component: own}), params | {key: extended}, form.phases)
        elif extended is None and pdf.is_extended:
            inputs, portion = {"total": pdf.get_yield()} | pdf.params, Portion(form.mixture, component)
            extended = derived(unique_name(yield_key(component)), portion, inputs, form.phases)
        space, arguments = pdf.space if obs is None else as_space(obs), {"pdf": pdf, "component": component}
        norm = pdf.norm if obs is None and norm is None else norm
        common: Fields = {"extended": extended, "norm": norm, "name": name, "label": label or component}
        super().__init__(space, form, params, arguments, **common)

    def _all_arguments(self) -> Fields:
        return super()._all_arguments() | ({"extended": None} if self._has_own_yield else {})


def nuisance_parameters(pdf: LinearPDF) -> list[zfit.Parameter]:
    """The parameters of the variations that a PDF depends on."""
    region = form_of(unprojected(pdf)[0]).region
    keys = [] if region is None else [key for key in region.keys if key in pdf.params]
    return [parameter for key in keys for parameter in pdf.params[key].get_params()]


def _shift(key: str, variation: Variation, detector: Detector) -> Shift:
    component = detector.component_of(variation.up, variation.component)
    return Shift(key, component, *(detector.with_model(m, component).folding() for m in (variation.up, variation.down)))


def _check_extended(extended: Extended, pdf: LinearPDF, has_yields: bool) -> Extended:
    if has_yields:
        if not (extended is None or isinstance(extended, bool)):
            raise ValueError("yields give the PDF its yield, so extended must be left out, got both.")
        extended = False if extended is False else None
    if extended is True and pdf.is_extended:
        return pdf.get_yield()
    if extended is None and pdf.is_extended:
        advice = "yields take its place." if has_yields else "Give extended=True to keep it, or extended=False."
        warnings.warn(f"The yield of pdf is not passed on. {advice}", ReliabilityWarning, stacklevel=4)
    return extended


def _point(params: Mapping[str, Real], calibrated_at: Mapping[str, float] | None) -> dict[str, float]:
    """The inputs that a calibration may depend on."""
    point = {key: current(parameter) for key, parameter in params.items() if not key.startswith("nuisance_")}
    given = {key: float(value) for key, value in (calibrated_at or {}).items() if not key.startswith("nuisance_")}
    if unknown := set(given) - set(point):
        raise ValueError(f"The keys of calibrated_at must be among {list(point)}, got {sorted(unknown)}.")
    return point | given


def _norm_space(space: zfit.Space, norm: Norm) -> zfit.Space:
    if not isinstance(norm, zfit.interface.ZfitSpace):
        return space if norm is None else space.with_limits(norm)
    if set(norm.obs) != set(space.obs):
        raise ValueError(f"norm must have the axes {space.obs}, got {norm.obs}.")
    return norm.with_obs(space.obs)
