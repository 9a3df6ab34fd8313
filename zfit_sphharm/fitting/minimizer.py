"""Newton's method as a zfit minimiser."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import zfit
from scipy import special
from zfit.interface import ZfitLoss
from zfit.minimizers.baseminimizer import BaseMinimizer, minimize_supports
from zfit.minimizers.errors import WeightCorr, matrix_to_dict
from zfit.result import FitResult

from .._threads import one_thread
from .._typing import BoolArray, FloatArray
from .._warnings import NegativeDensityWarning
from ..likelihood.channel import NOTICEABLE_EVENTS, channels_of
from ..likelihood.covariance import Curvature, mark_unmeasurable
from ..likelihood.crossings import crossing
from ..likelihood.newton import Minimum
from ..likelihood.positivity import describe_undefined, negative_region
from ..likelihood.search import TOLERANCE, minimise
from ..pdf import upstream
from ..pdf.aliases import ParameterOrName
from .bridge import Bridged, Fitted, bridge_of, check_unchanged
from .complete import completed
from .foreign import ForeignLoss
from .snapshot import Snapshot
from .traced import assigned

#: A covariance matrix as zfit has it.
Covariance: TypeAlias = dict[tuple[zfit.Parameter, zfit.Parameter], float]


class NewtonMinimizer(BaseMinimizer):
    """Bounded Newton steps with exact second derivatives, which reach a minimum in a handful of passes.

    Phases are free to cross ±π, and fractions can start and end on 0 or 1. Where a minimum may not be the lowest (a
    phase or fraction is poorly determined, or the fit is poor), the search is repeated from other starts.

    It is fast on `HarmonicNLL` and on zfit's unbinned likelihoods. Any other loss is differentiated numerically.

    Parameters
    ----------
    tol
        The estimated distance to the minimum, in −ln L, at which to stop.
    maxiter
        The largest number of evaluations in one descent. By default 100 for each parameter, plus 100.
    restarts
        False keeps to the minimum nearest the start.
    verbosity, name
        As for every zfit minimiser. Nothing is printed.
    """

    def __init__(
        self,
        tol: float | None = None,
        maxiter: int | None = None,
        *,
        restarts: bool = True,
        verbosity: int | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(tol=TOLERANCE if tol is None else tol, verbosity=verbosity, maxiter=maxiter, name=name)
        self.restarts = restarts

    @minimize_supports()
    @one_thread
    def _minimize(self, loss: ZfitLoss, params: list[zfit.Parameter], init: FitResult | None = None) -> NewtonResult:
        bridge = bridge_of(loss)
        snapshot = bridge.snapshot()
        problem, free = snapshot.problem, [snapshot.position(parameter) for parameter in params]
        if isinstance(loss, Bridged):
            bridge.warn_if_slow(snapshot, free)
        budget = upstream.given_maxiter(self)
        minimum = minimise(problem, snapshot.values, free, tol=self.tol, max_evaluations=budget, restarts=self.restarts)
        if not np.isfinite(minimum.value):
            raise ValueError(describe_undefined(problem, snapshot.values))
        within = minimum.values.clip(problem.variables.lower, problem.variables.upper)
        for parameter, value in zip(params, within[free].tolist(), strict=True):
            upstream.store_value(parameter, value)
        for channel in channels_of(problem):
            region = negative_region(channel.model, minimum.values)
            if region is not None and region.integral * channel.size > NOTICEABLE_EVENTS:
                warnings.warn(f"At the minimum {region}.", NegativeDensityWarning, stacklevel=5)
        return NewtonResult(loss, params, self, snapshot, minimum)


class _KnownValue:
    """Spares zfit's result another pass over the events."""

    def __init__(self, value: float) -> None:
        self.value = lambda full: value


class NewtonResult(Fitted, zfit.result.FitResult):
    """A zfit result whose ``hesse`` uses the exact Hessian that the fit ended with.

    As in zfit, ``valid`` is False if a parameter is at a limit; ``converged`` says whether the minimum was found.

    Attributes
    ----------
    at_limit
        The names of the parameters at a limit, or in a shallow dip right beside one. Quote intervals for those.
    unmeasurable
        The names of the parameters along which, alone or together, the likelihood is flat. Their errors are infinite.
    """

    _default_hesse = "newton"

    def __init__(
        self,
        loss: ZfitLoss,
        params: list[zfit.Parameter],
        minimizer: BaseMinimizer,
        snapshot: Snapshot,
        minimum: Minimum,
    ) -> None:
        self._problem = snapshot.problem
        self._free = [snapshot.position(parameter) for parameter in params]
        self.snapshot = replace(snapshot, values=minimum.values, free=self._free)
        self._curvature = Curvature.at(self._problem, minimum.values, self._free, minimum.evaluation)

        def names(chosen: BoolArray) -> list[str]:
            return [parameter.name for parameter, is_chosen in zip(params, chosen, strict=True) if is_chosen]

        self.at_limit, self.unmeasurable = names(self._curvature.at_limit), names(self._curvature.unmeasurable)
        remarks = {"at a limit": self.at_limit, "not measurable": self.unmeasurable}
        message = [f"{remark}: {', '.join(chosen)}" for remark, chosen in remarks.items() if chosen]
        unit = 2 * loss.errordef
        gradient, hessian = unit * minimum.evaluation.gradient, unit * minimum.evaluation.hessian
        super().__init__(
            loss=_KnownValue(unit * minimum.value),
            params={},  # zfit's test for limits takes longer than a small fit, so the parameters are set below
            minimizer=minimizer,
            valid=minimum.converged,
            edm=unit * minimum.edm,
            fminopt=unit * minimum.value,
            criterion=minimizer.create_criterion(loss, params),
            converged=minimum.converged,
            message="; ".join(message if minimum.converged else ["not converged", *message]),
            niter=minimum.n_evaluations,
            approx={"params": params, "gradient": gradient, "hessian": hessian, "inv_hessian": self._curvature.inverse},
        )
        values = dict(zip(params, minimum.values[self._free].tolist(), strict=True))
        upstream.complete_result(self, loss, values, at_limit=bool(self.at_limit))

    @contextlib.contextmanager
    def _input_check_reset_params(self, params: Iterable[ParameterOrName] | None) -> Iterator[list[zfit.Parameter]]:
        """Our own method moves no parameter, and `_covariance` and `_error` restore them for the others."""
        yield upstream.checked_params(self, params)

    def _hesse(
        self, params: list[zfit.Parameter], method: str | Callable[..., object], cl: float, weightcorr: WeightCorr
    ) -> dict[zfit.Parameter, dict[str, float]]:
        """zfit's own goes through every pair of parameters, which takes longer than the fit."""
        if method != "newton" or upstream.is_frozen(self) or self._is_foreign:
            return super()._hesse(params, method, cl, weightcorr)
        errors = -special.ndtri((1 - cl) / 2) * np.sqrt(self._matrix(weightcorr).diagonal())
        own = dict(zip(map(id, self.params), errors.tolist(), strict=True))
        return {parameter: {"error": own[id(parameter)]} for parameter in params}

    @property
    def _is_foreign(self) -> bool:
        return isinstance(self._problem.parts[0], ForeignLoss)

    def _error(
        self, params: list[zfit.Parameter], method: str | Callable[..., object], cl: float
    ) -> tuple[dict[zfit.Parameter, dict[str, float]], FitResult | None]:
        if self.snapshot.has_real_weights and not self.snapshot.is_complete:
            return self._weighted_errors(params, cl), None
        with self._as_fitted():
            return super()._error(params, method, cl)

    def _weighted_errors(self, params: list[zfit.Parameter], cl: float) -> dict[zfit.Parameter, dict[str, float]]:
        """MINOS would take the weighted likelihood for a plain one, so these come from the corrected one."""
        problem, free = completed(self.snapshot, simulation=False).problem, self._free
        best, n_sigma = minimise(problem, self.snapshot.values, free), -special.ndtri((1 - cl) / 2)
        guesses = n_sigma * Curvature.at(problem, best.values, free, best.evaluation).errors
        errors = {}
        for parameter in params:
            position = self.snapshot.position(parameter)
            ends = (
                crossing(problem, best, free, position, side * guesses[free.index(position)], n_sigma)
                for side in (-1, 1)
            )
            moved = problem.variables.difference(best.values, self.snapshot.values)[position]
            errors[parameter] = {side: moved + end for side, end in zip(("lower", "upper"), ends, strict=True)}
            errors[parameter] |= {"is_valid": True, "lower_valid": True, "upper_valid": True}
        return errors

    @contextlib.contextmanager
    def _as_fitted(self) -> Iterator[None]:
        """zfit's methods use the loss as it is now. So give all its parameters their fitted state, or refuse."""
        parameters, variables = self.snapshot.translator.parameters, self._problem.variables
        were_floating = [parameter.floating for parameter in parameters]
        try:
            with assigned(parameters, np.clip(self.snapshot.values, variables.lower, variables.upper)):
                for position, parameter in enumerate(parameters):
                    parameter.floating = position in self._free
                check_unchanged(self, float(self.loss.value(full=True)) * 0.5 / self.loss.errordef)
                yield
        finally:
            for parameter, floating in zip(parameters, were_floating, strict=True):
                parameter.floating = floating

    def correlation(
        self,
        params: Iterable[ParameterOrName] | None = None,
        method: str | Callable[..., object] | None = None,
        as_dict: bool = False,
    ) -> FloatArray | Covariance:
        """As in zfit. A parameter that is not measurable has no correlation with any other."""
        covariance = self.covariance(params=params, method=method)
        scale = 1 / np.sqrt(np.diag(covariance))
        correlation = np.where(np.isinf(covariance), 0.0, covariance) * np.outer(scale, scale)
        np.fill_diagonal(correlation, 1.0)
        return matrix_to_dict(upstream.checked_params(self, params), correlation) if as_dict else correlation

    def _covariance(self, method: str | Callable[..., object], *, weightcorr: WeightCorr | None = None) -> Covariance:
        method = "newton" if method == "approx" else method
        if method == "newton" and self._is_foreign and weightcorr != WeightCorr.FALSE and self.loss.is_weighted:
            method = self._uncorrected  # zfit then corrects it for the weights
        if method != "newton":
            with self._as_fitted():
                return super()._covariance(method, weightcorr=weightcorr)
        return matrix_to_dict(list(self.params), self._matrix(weightcorr))

    def _matrix(self, weightcorr: WeightCorr | None) -> FloatArray:
        covariance = self._curvature.inverse
        if self._problem.is_weighted and weightcorr == WeightCorr.SUMW2:
            channels = channels_of(self._problem)
            squares = sum(c.size if c.event_weights is None else c.event_weights @ c.event_weights for c in channels)
            covariance = covariance * squares / sum(channel.size for channel in channels)
        elif weightcorr != WeightCorr.FALSE:
            covariance = self._curvature.covariance(self._problem, self._free)
        return mark_unmeasurable(covariance, self._curvature.unmeasurable)

    def _uncorrected(self, result: FitResult, params: list[zfit.Parameter]) -> Covariance:
        return matrix_to_dict(params, self._curvature.inverse)

    def freeze(self) -> None:
        """Keep the covariance, and let go of the loss and its events."""
        if not upstream.is_frozen(self):
            self.covariance()
            del self._problem, self.snapshot
        super().freeze()

    def __str__(self) -> str:
        return super().__str__() + (f"\n\n{self.message}" if self.message else "")
