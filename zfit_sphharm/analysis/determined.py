"""Which derived quantities a fit measures, and which follow from the parameters that it keeps fixed.

With ``f1_plus`` fixed, F_R = f1 × f1_plus has a tiny error that says nothing about the data. To tell such a case for
any form of the parameters, move each parameter in turn, and compare the change of a quantity q with that of the
density ρ, which is what the data see:

    lever = |Δq| / ‖Δρ‖

Data that know the density to ±ε leave q an error of about ε × lever from each floating parameter, and would leave it
as much from a fixed one if that floated. So where a fixed parameter has by far the longest lever, the error is small
by assumption, and the assumption gives the value.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from .._typing import FloatArray
from ..harmonics.density import Formula
from ..top import couplings, observables, rate
from ..top.wilson import WilsonWeights
from .parameters import Form, Parameter, decay_parameters

#: How many times longer than any floating parameter's lever that of a fixed one may be.
_LONGEST_RATIO = 2.5
#: A share of each parameter's range. The step is finite because the rate has an infinite slope where a fraction is 0.
_STEP = 0.02
_ROUNDING = 1e-12


def determined(
    parameters: Mapping[str, Parameter], form: Form, angles: int, convention: str = "warsaw"
) -> tuple[str, ...]:
    """The names of the helicity fractions and asymmetries that the fixed parameters determine, at these values."""
    decay = {name: parameters[name] for name in decay_parameters(form, angles)}
    values = {"v_l_real": 1.0, "v_l_imag": 0.0, "v_tb": 1.0} | {
        name: parameter.value for name, parameter in decay.items()
    }
    formulae: dict[Form, Formula] = {"fractions": couplings.fraction_weights, "couplings": couplings.coupling_weights}
    weights, n_true = formulae.get(form, WilsonWeights(convention)), max(angles, 3)
    quantities = observables.helicity_fractions(n_true) | observables.asymmetries(n_true)
    terms = rate.term_series(n_true).marginal(angles).coeffs

    def levers(name: str) -> FloatArray:
        value, lower, upper = decay[name][:3]
        step = _STEP * (upper - lower) * (1 if 2 * value < lower + upper else -1)
        change = weights(values | {name: value + step}, np) - weights(values, np)
        size = np.linalg.norm(change @ terms)
        return abs(np.array(list(quantities.values())) @ change) / (size if size > _ROUNDING else np.inf)

    floating, fixed = (
        np.max([np.zeros(len(quantities)), *(levers(name) for name in decay if decay[name].floating == kind)], axis=0)
        for kind in (True, False)
    )
    is_determined = (fixed > _LONGEST_RATIO * floating) | (floating < _ROUNDING)
    return tuple(name for name, is_so in zip(quantities, is_determined, strict=True) if is_so)
