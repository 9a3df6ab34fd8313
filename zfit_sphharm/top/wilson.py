"""The couplings of the Wtb vertex from Wilson coefficients C/Λ² in TeV⁻² (magnitudes as in arXiv:1903.11023):

g_R = ±√2 v² C_tW,    g_L = ±√2 v² C_bW*,    V_R = ½ v² C_φtb*,    V_L = V_tb + v² C_φQ3.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from .._typing import ArrayLibrary, Value
from .couplings import coupling_weights

#: The Higgs field's vacuum value in TeV.
VEV = 0.24622
#: The complex coefficients, each with the coupling that it gives.
COEFFICIENTS = {"c_tw": "g_r", "c_bw": "g_l", "c_phi_tb": "v_r"}
#: The sign of both dipoles, which follows that of the covariant derivative.
CONVENTIONS = {"warsaw": 1, "wcxf": 1, "smeftsim": 1, "dim6top": -1, "smeftatnlo": -1, "smefit": -1}


def check_convention(convention: object) -> str:
    if not isinstance(convention, str) or convention.lower() not in CONVENTIONS:
        raise ValueError(f"convention must be one of {', '.join(CONVENTIONS)}, got {convention!r}.")
    return convention.lower()


@dataclass(frozen=True)
class WilsonWeights:
    """The formula for the weights of the rate."""

    convention: str

    def couplings(self, values: Mapping[str, Value]) -> dict[str, Value]:
        """The real and the imaginary part of each."""
        dipole = CONVENTIONS[self.convention] * np.sqrt(2) * VEV**2
        return {
            "v_l_real": values["v_tb"] + VEV**2 * values["c_phi_q3"],
            "v_l_imag": 0.0,
            "v_r_real": VEV**2 / 2 * values["c_phi_tb_real"],
            "v_r_imag": -(VEV**2) / 2 * values["c_phi_tb_imag"],
            "g_l_real": dipole * values["c_bw_real"],
            "g_l_imag": -dipole * values["c_bw_imag"],
            "g_r_real": dipole * values["c_tw_real"],
            "g_r_imag": dipole * values["c_tw_imag"],
        }

    def __call__(self, values: Mapping[str, Value], xp: ArrayLibrary) -> Value:
        return coupling_weights({**values, **self.couplings(values)}, xp)


@dataclass(frozen=True)
class Coupling:
    """The formula for one part of a coupling."""

    weights: WilsonWeights
    key: str

    def __call__(self, values: Mapping[str, Value], xp: ArrayLibrary) -> Value:
        return self.weights.couplings(values)[self.key]
