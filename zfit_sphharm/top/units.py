"""Whether momenta, masses and energies are in one unit. A wrong one moves them by a factor of 1000.

A merged file, or a choice between muons and electrons, may have the wrong unit in some events only. So the tests count
events, and do not look at a mean.
"""

from __future__ import annotations

from itertools import permutations

import numpy as np
import vector

from .._typing import BoolArray, FloatArray

_PT_OVER_M_W = (0.005, 50.0)  # Real samples have a median near 0.5.
_ENERGY_RATIO = 150  # Two daughters of a top differ by this much in well under 1 % of the decays.
_TYPICAL = 5  # Fewer events than this may all be odd by chance.


def check_unit(m_w: float, **pts: FloatArray) -> None:
    """Refuse transverse momenta that are not in the unit of the W mass."""
    for name, pt in pts.items():
        hard, soft = pt > _PT_OVER_M_W[1] * m_w, (pt > 0) & (pt < _PT_OVER_M_W[0] * m_w)
        if is_common(hard, 0.01) or 2 * hard.sum() > pt.size:
            odd, cause = hard, "the momenta look like MeV, so convert them or give the unit as MeV"
        elif is_common(soft, 0.2 if name == "met" else 0.01) or (name == "lepton" and 2 * soft.sum() > pt.size):
            odd, cause = soft, "the momenta look like GeV, but the unit was given as MeV"
        else:
            continue
        raise ValueError(
            f"{name} must be in the unit of m_w = {m_w:g}, got a median pt of {np.median(pt[odd]):.5g} in "
            f"{odd.sum()} of {pt.size} events; {cause}"
        )


def check_mass(name: str, masses: FloatArray, limit: float) -> None:
    if is_common(heavy := masses > limit, 0.1):
        raise ValueError(
            f"{name} must have a mass below {limit:g}, got a median of {np.median(masses[heavy]):.5g} in "
            f"{heavy.sum()} of {heavy.size} events; its mass or energy looks like MeV, while its momentum is in GeV"
        )


def check_particle(name: str, particle: vector.MomentumNumpy4D) -> None:
    """Refuse a four-vector whose parts do not go together, in whatever unit and frame."""
    p, energy, mass = particle.p, particle.E, particle.mass
    if is_common(odd := energy < 0.8 * p, 0.05):
        found, cause = "an energy well below its momentum", "the energy is in GeV and the momentum in MeV"
    elif name in ("lepton", "neutrino") and is_common(odd := mass > 0.5 * energy, 0.1):
        found, cause = "a mass of more than half its energy", "the mass or energy is in MeV and the momentum in GeV"
    elif is_common(odd := (mass > 4 * particle.pt) & (mass > 0.3 * p) & (p > 1e-6 * energy), 0.5):
        found, cause = "a mass far above its pt", "the mass or energy is in MeV and the momentum in GeV"
    else:
        return
    raise ValueError(
        f"{name} must have all coordinates in one unit, got {found} in {odd.sum()} of {odd.size} events; "
        f"perhaps {cause}, or two coordinates are exchanged"
    )


def check_daughters(**energies: FloatArray) -> None:
    """Refuse daughters of one top that are in different units."""
    for larger, smaller in permutations(energies, 2):
        if is_common(odd := energies[larger] > _ENERGY_RATIO * energies[smaller], 0.05):
            raise ValueError(
                f"{larger} and {smaller} must be in one unit, got over {_ENERGY_RATIO} times the energy in {odd.sum()} "
                f"of {odd.size} events; {larger} looks like MeV and {smaller} like GeV"
            )


def is_common(odd: BoolArray, share: float) -> bool:
    """Whether more than this share of the events is `odd`, and too many for chance."""
    return bool(odd.sum() >= _TYPICAL and odd.mean() > share)
