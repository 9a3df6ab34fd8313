"""Coordinates that are valid numbers, but not the quantity or the unit that they are taken for."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping

import numpy as np

from .._plausible import ENOUGH
from .._typing import FloatArray
from .formulas import Formula

_LIGHTEST_B = 0.05  # In GeV. A b quark or a jet is far heavier, unless it is taken to be massless.


def doubt_coordinates(
    name: str,
    formulas: Mapping[str, Formula],
    values: Mapping[str, FloatArray],
    cut_on: Collection[str],
    one_gev: float,
) -> Iterator[str]:
    """The doubts about one object. The range of a branch that is `cut_on` says nothing."""
    free = {key: values[key] for key, each in formulas.items() if each.branches and each.branches[0] not in cut_on}
    n_events = len(next(iter(values.values())))
    if name == "bjet" and "mass" in values and one_gev > 1 and n_events:
        low, high = np.quantile(values["mass"], [0.05, 0.95])
        if low > 2 and high < _LIGHTEST_B * one_gev:
            yield f"the mass {formulas['mass']} of the b jet looks like GeV, while the unit is MeV"
    if n_events >= 20:
        sizes = {key: size for key in ("px", "py", "pz") if key in values and (size := np.median(abs(values[key])))}
        if sizes and max(sizes.values()) > 100 * min(sizes.values()):
            small, *_, large = sorted(sizes, key=sizes.__getitem__)
            yield f"{formulas[large]} looks like MeV, and {formulas[small]} like GeV"
    if n_events < ENOUGH:
        return
    if "phi" in free and not _is_azimuth(free["phi"]):
        yield f"{formulas['phi']} does not go once round the circle, as an azimuth does; is it exchanged with eta?"
    if "eta" in free and np.median(abs(free["eta"])) > 8:
        yield f"{formulas['eta']} is too large for a pseudorapidity; is it an angle in degrees, or a momentum?"
    elif "eta" in free and free["eta"].min() > 0 and np.pi / 2 < free["eta"].max() <= np.pi:
        yield f"{formulas['eta']} lies in [0, pi]; is it the polar angle, and not the pseudorapidity?"


def _is_azimuth(phi: FloatArray) -> bool:
    """Of 200 uniform azimuths, fewer than one set in 10⁹ spans less than 2π − 1."""
    return bool(abs(np.ptp(phi) - 2 * np.pi) < 1 or (-np.pi * 1.01 < phi.min() < -2.7 and 5.8 < phi.max() < 6.3))
