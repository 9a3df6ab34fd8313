"""What the toy detector's nuisance parameters do. Each is in units of its uncertainty, and may be any number."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import NamedTuple

import numpy as np
import vector

from .._typing import FloatArray
from .smearing import Measured

_SCALE, _SCALE_PER_ETA = 0.01, 0.0025
_SMEARING = 0.05
_LOG_ODDS_OF_TAG = 0.15


class Nuisances(NamedTuple):
    """The jet energy scale, extra smearing of the jets (of which only the size matters), and the tag's efficiency.

    ``resolution`` is a smearing like ``jer``, but independent of it. With some in the nominal, the truth can have less.
    """

    jes: float = 0.0
    jer: float = 0.0
    btag: float = 0.0
    resolution: float = 0.0

    @classmethod
    def of(cls, values: Mapping[str, float] | None) -> Nuisances:
        for name, value in (values or {}).items():
            if name not in cls._fields:
                raise ValueError(f"nuisances must have keys among {', '.join(cls._fields)}, got {name!r}")
            if not (isinstance(value, Real) and np.isfinite(value)):
                raise ValueError(f"nuisances[{name!r}] must be a finite number, got {value!r}")
        return cls(**(values or {}))


def shift_jets(seen: Measured, nuisances: Nuisances, seed: int) -> Measured:
    """Multiply each pt by exp(jes (1 % + 0.25 % |η|) + 5 % jer z), with a standard normal z that the `seed` fixes.

    What the jets gain, the missing momentum loses.
    """
    px, py, jets = seen.missing.px, seen.missing.py, []
    rngs = np.random.default_rng(seed), np.random.default_rng([seed, 1])
    for jet in seen.jets:
        exponent = nuisances.jes * (_SCALE + _SCALE_PER_ETA * np.abs(jet.eta))
        for size, rng in zip((nuisances.jer, nuisances.resolution), rngs, strict=True):
            if size:
                exponent += size * _SMEARING * rng.standard_normal(len(jet))
        gain = jet.pt * np.expm1(exponent)
        px, py = px - gain * np.cos(jet.phi), py - gain * np.sin(jet.phi)
        jets.append(vector.array({"pt": jet.pt + gain, "eta": jet.eta, "phi": jet.phi, "mass": jet.mass}))
    return Measured(seen.lepton, jets, vector.array({"px": px, "py": py}))


def tag_factor(efficiency: FloatArray, btag: float) -> FloatArray:
    """The factor on an efficiency whose odds grow by exp(0.15 btag): 5 % for soft jets, and 1 % for hard ones."""
    return 1 / (1 + (1 - efficiency) * np.expm1(-_LOG_ODDS_OF_TAG * btag))
