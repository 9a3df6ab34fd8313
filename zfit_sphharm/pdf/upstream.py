"""All that this package uses of the private parts of zfit and hepstats.

Each function is one read, write or call that has no public equivalent, and `HOOKS` lists the private names that our
subclasses override. ``tests/pdf/test_upstream.py`` has a test for each, so run that first with a new release of either.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING

import numpy as np
import tensorflow as tf
import zfit
from zfit._interfaces import ZfitPrior as ZfitPrior  # zfit does not export it
from zfit.interface import ZfitLoss, ZfitParameter, ZfitPDF
from zfit.minimizers.baseminimizer import BaseMinimizer
from zfit.minimizers.errors import covariance_with_weights
from zfit.minimizers.fitresult import FitResult, ValuesHolder
from zfit.util.cache import GraphCachable

from .aliases import ParameterOrName, ParameterValues

if TYPE_CHECKING:
    from hepstats.hypotests.calculators import AsymptoticCalculator
    from hepstats.hypotests.calculators.basecalculator import BaseCalculator
    from hepstats.hypotests.parameters import POI

#: By upstream class, the private names that our subclasses of it override.
HOOKS = {
    "zfit.core.basepdf.BasePDF": ("_unnormalized_pdf", "_analytic_integrate", "_partial_analytic_integrate", "_sample"),
    "zfit.core.loss.BaseUnbinnedNLL": ("_get_params", "_loss_func"),
    "zfit.minimizers.baseminimizer.BaseMinimizer": ("_minimize",),
    "zfit.minimizers.fitresult.FitResult": (
        "_covariance",
        "_default_hesse",
        "_error",
        "_hesse",
        "_input_check_reset_params",
    ),
    "zfit.serialization.pdfrepr.BasePDFRepr": ("_implementation", "_to_orm"),
    "hepstats.hypotests.calculators.AsymptoticCalculator": ("_pvalue_",),
    "hepstats.hypotests.calculators.FrequentistCalculator": ("_expected_pvalue_", "_pvalue_"),
}


def stored_value(parameter: zfit.Parameter) -> float:
    """The value in a parameter's variable, not clipped to its limits. This is several times faster than ``value()``."""
    return float(tf.raw_ops.ReadVariableOp(resource=parameter.handle, dtype=tf.float64))


def store_value(parameter: zfit.Parameter, value: float) -> None:
    """``parameter.assign``, without the checks that take most of its time."""
    tf.raw_ops.AssignVariableOp(resource=parameter.handle, value=np.array(value, float))


def function_of(parameter: zfit.ComposedParameter) -> Callable[[Mapping[str, ZfitParameter]], tf.Tensor]:
    """The function of a composed or complex parameter, which takes its ``params`` as one mapping."""
    return parameter._func


def cartesian_parts(parameter: ZfitParameter) -> tuple[ZfitParameter, ZfitParameter] | None:
    """The real and the imaginary part that ``ComplexParameter.from_cartesian`` got; None for any other parameter."""
    return None if getattr(parameter, "_real", None) is None else (parameter._real, parameter._imag)


def polar_parts(parameter: ZfitParameter) -> tuple[ZfitParameter, ZfitParameter] | None:
    """The modulus and the phase that ``ComplexParameter.from_polar`` got; None for any other parameter."""
    return None if getattr(parameter, "_mod", None) is None else (parameter._mod, parameter._arg)


def has_remainder_fraction(pdf: zfit.pdf.SumPDF) -> bool:
    """Whether zfit made the last fraction of a sum, as one minus the others."""
    return bool(pdf._frac_param_created)


def has_given_fractions(pdf: zfit.pdf.SumPDF) -> bool:
    """Whether a sum was given fractions. If not, they follow from the yields of its parts."""
    return pdf._original_fracs is not None


def has_yield_of_parts(pdf: ZfitPDF) -> bool:
    """Whether the yield of a PDF is the sum of those of its parts."""
    return bool(getattr(pdf, "_automatically_extended", False))


def given_range(data: zfit.Data) -> object:
    """What ``set_data_range`` has put in place of a data set's space, if anything."""
    return data._data_range


class GraphWatch(GraphCachable):
    """Learns whether ``zfit.run.clear_graph_cache`` has been called since it was made."""

    is_cleared = False

    def reset_cache(self, reseter: object) -> None:
        self.is_cleared = True


def is_correcting_for_weights() -> bool:
    """Whether the property that calls this is being read by zfit's sandwich formula, which has no hook of its own."""
    return sys._getframe(2).f_code is covariance_with_weights.__code__


def using_params(pdf: ZfitPDF, params: ParameterValues) -> AbstractContextManager[object]:
    """A context in which the parameters have the values of a method's ``params`` argument."""
    return pdf._check_set_input_params(params=params)


def given_maxiter(minimizer: BaseMinimizer) -> int | None:
    """The ``maxiter`` that a minimiser was given. ``get_maxiter`` has zfit's own default in place of None."""
    return None if minimizer._maxiter == "auto" else minimizer._maxiter


def complete_result(result: FitResult, loss: ZfitLoss, values: Mapping[zfit.Parameter, float], at_limit: bool) -> None:
    """Give its loss and its parameters to a result that was built without them."""
    result._loss, result._params_at_limit = loss, at_limit
    result._params, result._values = result._input_convert_params(values), ValuesHolder(values)


def checked_params(result: FitResult, params: Iterable[ParameterOrName] | None) -> list[zfit.Parameter]:
    """The parameters that the ``params`` argument of ``hesse`` or ``errors`` stands for."""
    return result._input_check_params(params)


def is_frozen(result: FitResult) -> bool:
    return bool(result._is_frozen)


def observed_profile(calculator: BaseCalculator) -> dict[POI, float]:
    """A calculator's cache of −ln L of the data. hepstats itself enters the best fit in it."""
    return calculator._obs_nll


def asimov_profile(calculator: AsymptoticCalculator) -> dict[tuple[POI, POI], float]:
    """A calculator's cache of −ln L of the Asimov sets, which we key by the alternative and the tested value."""
    return calculator._asimov_nll
