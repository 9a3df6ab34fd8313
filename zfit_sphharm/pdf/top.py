"""The angular distribution of a polarised top quark's decay."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Self

import numpy as np
import zfit
from zfit.interface import ZfitSpace

from .._checks import warn
from .._typing import Fields, FloatArray
from ..harmonics.density import Formula, LinearDensity, LinearForm
from ..top import couplings, observables, rate
from ..top.rate import Complex
from .aliases import Extended, Norm, Number, Obs, Real
from .form import Form
from .linear import LinearPDF
from .parameters import as_complex, as_real, current, derived, flatten
from .spaces import as_space, axes_of


class PolarizedTopDecayPDF(LinearPDF):
    """The decay t → W b → l ν b in cos θ*, in (cos θ*, φ*) or in (cos θ, cos θ*, φ*) (arXiv:1304.5639).

    Each input is a number or a zfit parameter. A(λ_W, λ_b) are the helicity amplitudes. Antitops have the same density,
    with a positive polarisation too.

    Parameters
    ----------
    obs
        A space of one, two or three angles, in the order of `angular_space`.
    f1
        The share of transversely polarised W bosons.
    f1_plus, f0_plus
        The share of right-handed b quarks among the transverse and among the longitudinal decays.
    delta_plus, delta_minus
        The phases of A(1, ½) A*(0, ½) and of A(−1, −½) A*(0, −½).
    polarization
        The top quark's polarisation along the spectator quark. It can be left out with one angle.
    extended, norm, name, label
        As for every zfit PDF.

    Examples
    --------
    >>> top = PolarizedTopDecayPDF.from_couplings(obs=["cos_theta_star", "phi_star"], polarization=0.9)
    >>> round(float(top.helicity_fractions["F_0"].value()), 4)
    0.6964
    """

    def __init__(
        self,
        obs: Obs,
        f1: Real,
        f1_plus: Real = 0.0,
        f0_plus: Real = 0.0,
        delta_plus: Real = 0.0,
        delta_minus: Real = 0.0,
        polarization: Real | None = None,
        *,
        extended: Extended = None,
        norm: Norm = None,
        name: str | None = None,
        label: str | None = None,
    ) -> None:
        inputs = zip(rate.PARAMETERS, (f1, f1_plus, f0_plus, delta_plus, delta_minus), strict=False)
        arguments = {key: as_real(value, key) for key, value in inputs}
        for key, value in arguments.items():
            rate.check_value(key, current(value))
        common = {"extended": extended, "norm": norm, "name": name, "label": label}
        self._set_up(obs, couplings.fraction_weights, arguments, polarization, common)

    def _set_up(
        self,
        obs: Obs,
        weights: Formula,
        arguments: Mapping[str, Real | Complex],
        polarization: Real | None,
        common: Fields,
    ) -> None:
        space = as_space(obs)
        n_angles = len(axes_of(space.n_obs))
        if space.obs in (("cos_theta",), ("cos_theta", "phi_star")):
            warn(
                [
                    "With fewer than three angles the cosine is that of the lepton, cos θ*, but this one is named "
                    "cos_theta. For the distribution of cos θ, project the PDF of three angles; else rename the axis."
                ]
            )
        if polarization is None and n_angles > 1:
            raise TypeError("polarization must be given for two or three angles.")
        polarization = as_real(0.0 if polarization is None else polarization, "polarization")
        if isinstance(polarization, float):  # a parameter may be fitted beyond ±1, if its limits allow that
            rate.check_value("polarization", polarization)
        arguments = {**arguments, "polarization": polarization}
        density = LinearDensity(rate.term_series().marginal(n_angles), weights)
        phases, fractions = ([key for key in keys if key in arguments] for keys in (rate.PHASES, rate.FRACTIONS))
        form = Form(density, tuple(phases), tuple(fractions), LinearDensity(rate.term_series(), weights))
        super().__init__(space, form, flatten(arguments), arguments, **common)

    @classmethod
    def _build(
        cls,
        constructor: str,
        obs: Obs,
        weights: Formula,
        arguments: Mapping[str, Real | Complex],
        polarization: Real | None,
        common: Fields,
    ) -> Self:
        values = {key: current(value) for key, value in flatten(arguments).items()}
        with np.errstate(all="ignore"):
            if not np.isfinite(weights(values | {"polarization": 0.0}, np)).all():
                raise ValueError(f"At least one amplitude must differ from zero, got {values}.")
        pdf: Self = cls.__new__(cls)
        pdf._constructor = constructor
        if isinstance(obs, ZfitSpace) and obs.binning is not None:
            pdf._set_up(obs.with_binning(None), weights, arguments, polarization, common)
            return pdf.to_binned(obs)
        pdf._set_up(obs, weights, arguments, polarization, common)
        return pdf

    @classmethod
    def from_amplitudes(
        cls,
        obs: Obs,
        a_right: Number = 0.0,
        a_zero_plus: Number = 0.0,
        a_zero_minus: Number = 0.0,
        a_left: Number = 0.0,
        polarization: Real | None = None,
        *,
        extended: Extended = None,
        norm: Norm = None,
        name: str | None = None,
        label: str | None = None,
    ) -> Self:
        """The PDF from the complex amplitudes A(1, ½), A(0, ½), A(0, −½) and A(−1, −½).

        Their common norm has no effect, and neither has one phase for each helicity of the b quark.
        """
        inputs = zip(couplings.AMPLITUDES, (a_right, a_zero_plus, a_zero_minus, a_left), strict=True)
        arguments = {key: as_complex(value, key) for key, value in inputs}
        common = {"extended": extended, "norm": norm, "name": name, "label": label}
        return cls._build("from_amplitudes", obs, couplings.amplitude_weights, arguments, polarization, common)

    @classmethod
    def from_couplings(
        cls,
        obs: Obs,
        v_l: Number = 1.0,
        v_r: Number = 0.0,
        g_l: Number = 0.0,
        g_r: Number = 0.0,
        polarization: Real | None = None,
        m_top: Real = couplings.MASSES["m_top"],
        m_w: Real = couplings.MASSES["m_w"],
        m_b: Real = couplings.MASSES["m_b"],
        *,
        extended: Extended = None,
        norm: Norm = None,
        name: str | None = None,
        label: str | None = None,
    ) -> Self:
        """The PDF from the complex couplings of the Wtb vertex, at leading order and with the b mass.

        The defaults are the Standard Model. Only ratios of couplings are measurable, so keep ``v_l`` fixed.
        """
        inputs = zip(couplings.COUPLINGS, (v_l, v_r, g_l, g_r), strict=True)
        masses = {key: as_real(value, key) for key, value in zip(couplings.MASSES, (m_top, m_w, m_b), strict=True)}
        couplings.check_masses(*map(current, masses.values()))
        arguments = {key: as_complex(value, key) for key, value in inputs} | masses
        common = {"extended": extended, "norm": norm, "name": name, "label": label}
        return cls._build("from_couplings", obs, couplings.coupling_weights, arguments, polarization, common)

    @cached_property
    def helicity_fractions(self) -> dict[str, zfit.ComposedParameter]:
        """The W helicity fractions ``F_L``, ``F_0`` and ``F_R``, as composed parameters."""
        return self._derived(observables.helicity_fractions())

    @cached_property
    def asymmetries(self) -> dict[str, zfit.ComposedParameter]:
        """The lepton's forward-backward asymmetries ``A_FB_T`` along T = −x and ``A_FB_N`` along N = y, likewise."""
        return self._derived(observables.asymmetries())

    def _derived(self, forms: Mapping[str, FloatArray]) -> dict[str, zfit.ComposedParameter]:
        prefix = "" if self.name == type(self).__name__ else f"{self.name}_"
        formulae = {key: LinearForm(self._density.weights, form) for key, form in forms.items()}
        return {
            key: derived(prefix + key, formula, self.params, self._form.phases) for key, formula in formulae.items()
        }
