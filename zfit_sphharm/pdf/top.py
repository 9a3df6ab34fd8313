"""The angular distribution of a polarised top quark's decay."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Self, TypeAlias

import numpy as np
import zfit
from zfit.interface import ZfitSpace

from .._checks import warn
from .._typing import Fields, FloatArray
from ..harmonics.density import Formula, LinearDensity, LinearForm
from ..top import observables, rate, wilson
from ..top.couplings import (
    AMPLITUDES,
    COUPLINGS,
    MASSES,
    amplitude_weights,
    check_masses,
    coupling_weights,
    fraction_weights,
)
from ..top.rate import Complex
from .aliases import Extended, Norm, Number, Obs, Real
from .form import Form
from .linear import LinearPDF
from .parameters import as_complex, as_real, current, derived, flatten
from .spaces import as_space, axes_of

#: Along the spectator quark, or as the vector (P_x, P_y, P_z).
Polarization: TypeAlias = Real | Sequence[Real] | None


class PolarizedTopDecayPDF(LinearPDF):
    """The decay t → W b → l ν b in cos θ*, (cos θ*, φ*), (cos θ, cos θ*, φ*) or with φ too (arXiv:1304.5639).

    Each input is a number or a zfit parameter. A(λ_W, λ_b) are the helicity amplitudes. Antitops have the same density,
    with a positive polarisation too.

    Parameters
    ----------
    obs
        A space of one to four angles, in the order of `angular_space`.
    f1
        The share of transversely polarised W bosons.
    f1_plus, f0_plus
        The share of right-handed b quarks among the transverse and among the longitudinal decays.
    delta_plus, delta_minus
        The phases of A(1, ½) A*(0, ½) and of A(−1, −½) A*(0, −½).
    polarization
        The top quark's polarisation along the spectator quark, or the vector (P_x, P_y, P_z), whose first two
        components need four angles. `NewtonMinimizer` keeps its length within 1. Wit One angle needs none.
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
        polarization: Polarization = None,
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
        self._set_up(obs, fraction_weights, arguments, polarization, common)

    def _set_up(
        self,
        obs: Obs,
        weights: Formula,
        arguments: Mapping[str, Real | Complex],
        polarization: Polarization,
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
            raise TypeError("polarization must be given for two angles or more.")
        components = _components(0.0 if polarization is None else polarization)
        is_vector = len(components) > 1
        terms = rate.term_series(4 if is_vector else 3).in_angles(4 if is_vector else max(n_angles, 3))
        phases, fractions = (tuple(key for key in keys if key in arguments) for keys in (rate.PHASES, rate.FRACTIONS))
        density, true = LinearDensity(terms.marginal(n_angles), weights), LinearDensity(terms, weights)
        form = Form(density, phases, fractions, true, vector=rate.VECTOR * is_vector)
        given: Fields = {
            **arguments,
            "polarization": list(components.values()) if is_vector else components["polarization"],
        }
        if isinstance(weights, wilson.WilsonWeights):
            given["convention"] = weights.convention
        super().__init__(space, form, flatten(arguments) | components, given, **common)

    @classmethod
    def _build(
        cls,
        constructor: str,
        obs: Obs,
        weights: Formula,
        arguments: Mapping[str, Real | Complex],
        polarization: Polarization,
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
        polarization: Polarization = None,
        *,
        extended: Extended = None,
        norm: Norm = None,
        name: str | None = None,
        label: str | None = None,
    ) -> Self:
        """The PDF from the complex amplitudes A(1, ½), A(0, ½), A(0, −½) and A(−1, −½).

        Their common norm has no effect, and neither has one phase for each helicity of the b quark.
        """
        inputs = zip(AMPLITUDES, (a_right, a_zero_plus, a_zero_minus, a_left), strict=True)
        arguments = {key: as_complex(value, key) for key, value in inputs}
        common = {"extended": extended, "norm": norm, "name": name, "label": label}
        return cls._build("from_amplitudes", obs, amplitude_weights, arguments, polarization, common)

    @classmethod
    def from_couplings(
        cls,
        obs: Obs,
        v_l: Number = 1.0,
        v_r: Number = 0.0,
        g_l: Number = 0.0,
        g_r: Number = 0.0,
        polarization: Polarization = None,
        m_top: Real = MASSES["m_top"],
        m_w: Real = MASSES["m_w"],
        m_b: Real = MASSES["m_b"],
        *,
        extended: Extended = None,
        norm: Norm = None,
        name: str | None = None,
        label: str | None = None,
    ) -> Self:
        """The PDF from the complex couplings of the Wtb vertex, at leading order and with the b mass.

        The defaults are the Standard Model. Only ratios of couplings are measurable, so keep ``v_l`` fixed.
        """
        inputs = zip(COUPLINGS, (v_l, v_r, g_l, g_r), strict=True)
        arguments = {key: as_complex(value, key) for key, value in inputs} | _masses(m_top, m_w, m_b)
        common = {"extended": extended, "norm": norm, "name": name, "label": label}
        return cls._build("from_couplings", obs, coupling_weights, arguments, polarization, common)

    @classmethod
    def from_wilson(
        cls,
        obs: Obs,
        c_tw: Number = 0.0,
        c_bw: Number = 0.0,
        c_phi_tb: Number = 0.0,
        polarization: Polarization = None,
        *,
        convention: str = "warsaw",
        c_phi_q3: Real = 0.0,
        v_tb: Real = 1.0,
        m_top: Real = MASSES["m_top"],
        m_w: Real = MASSES["m_w"],
        m_b: Real = MASSES["m_b"],
        extended: Extended = None,
        norm: Norm = None,
        name: str | None = None,
        label: str | None = None,
    ) -> Self:
        """The PDF from the Wilson coefficients C/Λ² of dimension six, in TeV⁻², at leading order.

        With v = 0.24622 TeV: g_R = ±√2 v² C_tW, g_L = ±√2 v² C_bW*, V_R = ½ v² C_φtb* and V_L = V_tb + v² C_φQ3. The
        rate is the full square of these. Only ratios are measurable, so keep ``c_phi_q3`` and ``v_tb`` fixed. The
        operators' effect on the production is not included.

        ``convention`` gives the sign of both dipoles: plus for ``"warsaw"``, ``"wcxf"`` and ``"smeftsim"``, and minus
        for ``"dim6top"``, ``"smeftatnlo"`` and ``"smefit"``.

        Examples
        --------
        >>> top = PolarizedTopDecayPDF.from_wilson(["cos_theta_star"], c_tw=1, convention="dim6top")
        >>> round(float(top.couplings["g_r_real"].value()), 4)
        -0.0857
        """
        inputs = zip(wilson.COEFFICIENTS, (c_tw, c_bw, c_phi_tb), strict=True)
        arguments = {key: as_complex(value, key) for key, value in inputs} | _masses(m_top, m_w, m_b)
        arguments |= {"c_phi_q3": as_real(c_phi_q3, "c_phi_q3"), "v_tb": as_real(v_tb, "v_tb")}
        common = {"extended": extended, "norm": norm, "name": name, "label": label}
        weights = wilson.WilsonWeights(wilson.check_convention(convention))
        return cls._build("from_wilson", obs, weights, arguments, polarization, common)

    @cached_property
    def helicity_fractions(self) -> dict[str, zfit.ComposedParameter]:
        """The W helicity fractions ``F_L``, ``F_0`` and ``F_R``, as composed parameters."""
        return self._observables(observables.helicity_fractions)

    @cached_property
    def asymmetries(self) -> dict[str, zfit.ComposedParameter]:
        """The lepton's forward-backward asymmetries ``A_FB_T`` along T = −x and ``A_FB_N`` along N = y, likewise."""
        return self._observables(observables.asymmetries)

    @cached_property
    def couplings(self) -> dict[str, zfit.ComposedParameter]:
        """Of a PDF `from_wilson`: ``v_l_real``, and both parts of the others, such as ``g_r_imag``, likewise."""
        if not isinstance(weights := self._density.weights, wilson.WilsonWeights):
            raise TypeError("Couplings are derived only for a PDF that was made by from_wilson.")
        keys = ["v_l_real", *(f"{key}_{part}" for key in COUPLINGS[1:] for part in Complex._fields)]
        return self._derived({key: wilson.Coupling(weights, key) for key in keys})

    def _observables(self, forms: Callable[[int], Mapping[str, FloatArray]]) -> dict[str, zfit.ComposedParameter]:
        own = forms(4 if self._form.vector else 3)
        return self._derived({key: LinearForm(self._density.weights, form) for key, form in own.items()})

    def _derived(self, formulae: Mapping[str, Formula]) -> dict[str, zfit.ComposedParameter]:
        prefix = "" if self.name == type(self).__name__ else f"{self.name}_"
        return {
            key: derived(prefix + key, formula, self.params, self._form.phases) for key, formula in formulae.items()
        }


def _masses(*values: Real) -> dict[str, Real | Complex]:
    masses = [as_real(value, key) for key, value in zip(MASSES, values, strict=True)]
    check_masses(*map(current, masses))
    return dict(zip(MASSES, masses, strict=True))


def _components(polarization: Real | Sequence[Real]) -> dict[str, Real]:
    """The polarisation, or its components, by their keys. A single one may be fitted beyond ±1 if its limits allow."""
    if not isinstance(polarization, list | tuple) and not (isinstance(polarization, np.ndarray) and polarization.ndim):
        single = as_real(polarization, "polarization")
        return {"polarization": rate.check_value("polarization", single) if isinstance(single, float) else single}
    if len(polarization) != 3:
        raise ValueError(f"polarization must be one value or the three (P_x, P_y, P_z), got {len(polarization)}.")
    components = {key: as_real(value, key) for key, value in zip(rate.VECTOR, polarization, strict=True)}
    rate.check_length([value if isinstance(value, float) else 0.0 for value in components.values()])
    return components
