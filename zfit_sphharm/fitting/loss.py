"""zfit losses that are evaluated in NumPy."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Mapping, Sequence, Set, Sized
from types import MappingProxyType
from typing import Any, NoReturn, TypeAlias, cast

import numpy as np
import tensorflow as tf
import zfit
from ordered_set import OrderedSet
from zfit.core.constraint import BaseConstraint
from zfit.core.loss import BaseUnbinnedNLL
from zfit.interface import ZfitParameter, ZfitPDF
from zfit.util.container import convert_to_container

from .._warnings import ReliabilityWarning
from ..likelihood.problem import Evaluation
from ..pdf import upstream
from ..pdf.aliases import Constraints, DataLike, DataSets, Norm, ParameterValues, PDFs
from ..pdf.folded import nuisance_parameters
from ..pdf.linear import LinearPDF
from ..pdf.parameters import current
from ..pdf.spaces import angular_data
from .bridge import Bridge, Bridged
from .complete import complete_at
from .foreign import components
from .sandwich import Silent, slopes_of
from .translator import are_equal

#: The parameters to differentiate in. None stands for the floating ones.
Varied: TypeAlias = zfit.Parameter | Sequence[zfit.Parameter] | None
#: Where to evaluate a loss. A sequence has a value for each of its parameters, floating or not.
Point: TypeAlias = ParameterValues | Sequence[float]


class NumPyLoss(Bridged, BaseUnbinnedNLL):
    """Serves zfit's interface of a loss from the `Problem` of its ``bridge``."""

    errordef = 0.5
    settings: Mapping[str, object] = MappingProxyType({})

    def __init__(
        self,
        model: PDFs,
        data: DataSets,
        fit_range: Norm,
        constraints: Constraints,
        options: Mapping[str, Any] | None,
    ) -> None:
        if fit_range is not None and any(limits is not None for limits in convert_to_container(fit_range)):
            raise ValueError("fit_range is not supported: give the PDF and the data the same range instead.")
        models = list(model) if isinstance(model, list | tuple) else [model]
        is_list = isinstance(data, list | tuple) and (isinstance(model, list | tuple) or isinstance(data[0], zfit.Data))
        samples = list(cast(Sequence[DataLike], data)) if is_list else [data]
        if len(models) != len(samples):
            raise ValueError(f"There must be one data set for each model, got {len(samples)} for {len(models)}.")
        samples = [as_data(sample, pdf) for sample, pdf in zip(samples, models, strict=True)]
        #: The options that are this package's.
        self.settings = {key: value for key, value in (options or {}).items() if key in ("l_max", "simulation")}
        super().__init__(model=models, data=samples, constraints=_each_once(constraints, models), options=options)
        self._warn_about_constraints()

    def _warn_about_constraints(self) -> None:
        constrained = {p.name for constraint in self.constraints for p in constraint.get_params(floating=None)}
        nuisances = {p.name for pdf in self.model for p in _nuisance_parameters(pdf)}
        if loose := sorted(nuisances - constrained):
            message = f"The variations {loose} float with no constraint. Pass constraints=model.constraints."
            warnings.warn(message, ReliabilityWarning, stacklevel=4)

    @classmethod
    def get_repr(cls) -> NoReturn:
        raise TypeError(f"A {cls.__name__} has no JSON or HS3 form. Use zfit.dill, or save its PDFs and data.")

    def __add__(self, other: object) -> NumPyLoss:
        """As in zfit, and with the options, which must agree."""
        if type(other) is not type(self):
            return super().__add__(other)
        assert isinstance(other, NumPyLoss)
        if self.settings != other.settings:
            raise ValueError(
                f"Losses that are added must have the same options, got {self.settings} and {other.settings}."
            )
        both = self.model + other.model, self.data + other.data
        return type(self)(
            *both, fit_range=None, constraints=self.constraints + other.constraints, options=self.settings
        )

    @property
    def model(self) -> list[ZfitPDF]:
        return (
            [Silent() for _ in super().model]
            if upstream.is_correcting_for_weights() and self._is_miscorrected
            else super().model
        )

    @property
    def constraints(self) -> list[BaseConstraint]:
        if upstream.is_correcting_for_weights() and self._is_miscorrected:
            return slopes_of(self.bridge.snapshot())
        return super().constraints

    @property
    def _is_miscorrected(self) -> bool:
        """Whether zfit's correction for weights would go wrong on this loss; see `sandwich`."""
        return bool(self.constraints) or len({pdf.is_extended for pdf in self.model}) > 1 or not self.is_weighted

    def get_params(
        self,
        floating: bool | None = True,
        is_yield: bool | None = None,
        extract_independent: bool | None = True,
        *,
        autograd: bool | None = None,
    ) -> Set[ZfitParameter]:
        """As in zfit, which takes longer to find the floating ones than a fit does."""
        if (floating, is_yield, extract_independent, autograd) == (True, None, True, None) and "_keeper" in vars(self):
            return OrderedSet(self.bridge.floating())
        return super().get_params(floating, is_yield, extract_independent, autograd=autograd)

    @property
    def name(self) -> str:
        return type(self).__name__

    def check_precompile(self, *, params: ParameterValues = None, force: bool = False) -> tuple[ParameterValues, bool]:
        """Nothing is compiled and no offset is kept, so a NaN at the first call does no lasting harm."""
        return params, False

    def _evaluate(self, varied: Varied, values: Point) -> Evaluation:
        if not tf.executing_eagerly():
            raise zfit.z.DoNotCompile
        snapshot = self.bridge.snapshot()
        if values is not None and not (hasattr(values, "keys") or isinstance(values, zfit.result.FitResult)):
            values = dict(zip(self.get_params(floating=None), values, strict=True))
        positions = snapshot.free if varied is None else [snapshot.position(p) for p in convert_to_container(varied)]
        self.bridge.warn_if_slow(snapshot, positions)
        return snapshot.problem.evaluate(snapshot.at(values), positions)

    def value(self, *, params: Point = None, full: bool | None = None) -> tf.Tensor:
        """The value. No constant is ever subtracted, so ``full`` has no effect."""
        if not tf.executing_eagerly():
            return super().value(params=params, full=True)
        return tf.constant(self._evaluate([], params).value, tf.float64)

    def gradient(self, params: Varied = None, *, numgrad: bool | None = None, paramvals: Point = None) -> tf.Tensor:
        """The exact gradient in ``params``, by default the floating ones."""
        return tf.constant(self._evaluate(params, paramvals).gradient)

    def value_gradient(
        self, params: Varied = None, *, full: bool | None = None, numgrad: bool | None = None, paramvals: Point = None
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Both from one pass over the events."""
        return self.value_gradient_hessian(params, paramvals=paramvals)[:2]

    def hessian(
        self, params: Varied = None, hessian: str | None = None, *, numgrad: bool | None = None, paramvals: Point = None
    ) -> tf.Tensor:
        """The exact Hessian, or its diagonal if ``hessian`` is ``"diag"``."""
        return self.value_gradient_hessian(params, hessian=hessian, paramvals=paramvals)[2]

    def value_gradient_hessian(
        self,
        params: Varied = None,
        *,
        hessian: str | None = None,
        full: bool | None = None,
        numgrad: bool | None = None,
        paramvals: Point = None,
    ) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """All three from one pass over the events."""
        result = self._evaluate(params, paramvals)
        second = np.diag(result.hessian) if hessian == "diag" else result.hessian
        return tf.constant(result.value, tf.float64), tf.constant(result.gradient), tf.constant(second)

    def _loss_func(
        self,
        model: list[ZfitPDF],
        data: list[zfit.Data],
        fit_range: object,
        constraints: list[BaseConstraint],
        log_offset: object,
    ) -> tf.Tensor:
        raise zfit.z.DoNotCompile


class HarmonicNLL(NumPyLoss):
    """The unbinned negative log-likelihood, at the cost of one pass over a cached terms × events matrix.

    Its value is that of zfit's ``UnbinnedNLL``, or of ``ExtendedUnbinnedNLL`` for each model that is extended. Sums and
    products with other PDFs are just as fast while the other PDFs' shapes are fixed; if they float, the fit is still
    right and a `PerformanceWarning` says that it is slower.

    Parameters
    ----------
    model
        A PDF, or a list of them for a simultaneous fit.
    data
        A ``zfit.Data``, a sampler or anything that `angular_data` takes; or a list with one for each model.
    fit_range
        Not supported; zfit passes None.
    constraints
        zfit constraints.
    options
        Accepted for zfit's sake. None of its options has an effect.
    simulation
        True puts the simulation's size inside the likelihood, as it is at the parameters' present values, and corrects
        the likelihood for weighted data. There are no more parameters, the value is no longer zfit's, and ``hesse`` is
        the total error. Intervals, limits, toys and posteriors do this by themselves.
    """

    is_likelihood = True

    def __init__(
        self,
        model: PDFs,
        data: DataSets,
        fit_range: None = None,
        constraints: Constraints = None,
        options: Mapping[str, Any] | None = None,
        *,
        simulation: bool = False,
    ) -> None:
        options = dict(options or {}) | ({"simulation": True} if simulation else {})
        super().__init__(model, data, fit_range, constraints, options)
        #: The values at which the simulation's size is taken, if it is inside.
        self._complete_at = None
        if options.get("simulation"):
            self._complete_at = {p.name: current(p) for p in self.get_params(floating=None)}
        self.bridge.snapshot()  # refuses bad data now

    def make_bridge(self) -> Bridge:
        bridge = Bridge.of_likelihood(self)
        if (point := getattr(self, "_complete_at", None)) is not None:
            bridge.complete = functools.partial(complete_at, point)
        return bridge

    @property
    def is_weighted(self) -> bool:
        return self.bridge.complete is None and self.bridge.has_weights

    @property
    def is_extended(self) -> bool:
        return any(pdf.is_extended for pdf in self.model)

    def _loss_func(
        self,
        model: list[ZfitPDF],
        data: list[zfit.Data],
        fit_range: object,
        constraints: list[BaseConstraint],
        log_offset: object,
    ) -> tf.Tensor:
        """Inside a graph, zfit's own losses stand in."""
        if self.bridge.complete is not None:
            raise zfit.z.DoNotCompile
        with tf.init_scope():
            kinds = [zfit.loss.ExtendedUnbinnedNLL if pdf.is_extended else zfit.loss.UnbinnedNLL for pdf in model]
            losses = [kind(pdf, sample) for kind, pdf, sample in zip(kinds, model, data, strict=True)]
        return sum(loss.value(full=True) for loss in losses) + sum(constraint.value() for constraint in constraints)


def as_data(data: DataLike, pdf: ZfitPDF) -> zfit.Data:
    """A float64 ``zfit.Data`` with the axes of the PDF."""
    if not isinstance(pdf, zfit.interface.ZfitPDF) or isinstance(pdf, zfit.interface.ZfitBinnedPDF):
        raise TypeError(f"model must be an unbinned zfit PDF, got {type(pdf).__name__}.")
    if isinstance(data, zfit.interface.ZfitBinnedData) or (hasattr(data, "axes") and hasattr(data, "variances")):
        raise TypeError(
            f"The data must be unbinned, got a {type(data).__name__}. For a histogram, use zfit.loss.BinnedNLL or "
            "ExtendedBinnedNLL with pdf.to_binned(...)."
        )
    if not isinstance(data, zfit.Data):
        is_angular = all(isinstance(leaf, LinearPDF) and leaf.obs == pdf.obs for leaf in components(pdf))
        if is_angular:
            return angular_data(data, pdf.space)
        converted = zfit.Data(data, obs=pdf.space)
        rows = cast(Sized, data[pdf.obs[0]] if isinstance(data, dict) else data)
        if lost := len(rows) - int(converted.num_entries):
            raise ValueError(f"All events must be finite and within {pdf.space}, got {lost} that are not.")
        data = converted
    if isinstance(data, zfit.data.SamplerData):
        return data
    if not int(data.num_entries):
        raise ValueError(f"The data must hold at least one event, got none within {data.space}.")
    if data.value().dtype != tf.float64:
        data = zfit.Data(np.asarray(data.value(), float), obs=data.space, weights=data.weights, guarantee_limits=True)
    return data.with_obs(pdf.obs) if data.obs != pdf.obs and set(pdf.obs) <= set(data.obs) else data


def _each_once(constraints: Constraints, models: Sequence[ZfitPDF]) -> list[BaseConstraint]:
    """The constraints, without the repetitions that come from the regions which share a variation."""
    shared = {id(p): list[BaseConstraint]() for pdf in models for p in _nuisance_parameters(pdf)}
    kept = []
    for constraint in convert_to_container(constraints) or ():
        parameters = list(getattr(constraint, "params", {}).values())
        earlier = shared.get(id(parameters[0]), []) if len(parameters) == 1 else []
        if not any(are_equal(constraint, other) for other in earlier):
            kept.append(constraint)
            earlier.append(constraint)
    return kept


def _nuisance_parameters(pdf: ZfitPDF) -> list[zfit.Parameter]:
    return [p for leaf in components(pdf) if isinstance(leaf, LinearPDF) for p in nuisance_parameters(leaf)]
