"""The fit of measured moments by generalised least squares, as ATLAS did it (arXiv:1707.05393)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import zfit
from scipy import linalg
from zfit.interface import ZfitParameter
from zfit.result import FitResult

from .._checks import as_weights
from .._threads import one_thread
from .._typing import FloatArray
from ..folding.moments import Moments, Widths, unfold
from ..folding.noise import Integrands, Tally
from ..harmonics.basis import Label
from ..harmonics.coefficients import sort_covariance, to_mapping
from ..likelihood import jet, sources
from ..likelihood.covariance import Curvature
from ..likelihood.goodness import GoodnessOfFit
from ..likelihood.problem import GaussianPenalty, Part
from ..pdf import upstream
from ..pdf.aliases import Constraints, DataSets, PDFs
from ..pdf.folded import nuisance_parameters
from ..pdf.linear import LinearPDF, ProjectedPDF, form_of, inputs_of, norm_box, require_own_density
from ..positive.order import check_order
from .bridge import ASIMOV, Bridge, events_of, snapshot_of
from .loss import NumPyLoss
from .snapshot import Snapshot
from .translator import Translator


@dataclass(frozen=True, eq=False, kw_only=True)
class _Comparison(GaussianPenalty):
    #: The simulation's part of the covariance.
    simulation_covariance: FloatArray


class MomentsLoss(NumPyLoss):
    """χ²/2 between the data's moments and those that the model predicts.

    With a response, the prediction is the simulation's own moments and holds no fitted shape. So this fit is unbiased
    at any order, and it is the cross-check for the likelihood. Its errors are a few per cent larger.

    The covariance includes the simulation's. That is taken at the parameters' values when the loss is made, and its
    size then follows the shares of the components. So ``hesse`` gives the total error, and `uncertainties` splits it.
    The number of events counts for a model with ``yields``; any other yield is ignored.

    Parameters
    ----------
    model
        A PDF of this package, over all directions; or a list with one for each region.
    data
        A ``zfit.Data``, or anything that `angular_data` takes; or a list with one for each model.
    l_max
        The order of the moments: by default 3 for three angles, else 4.
    constraints
        zfit constraints.
    fit_range, options
        Passed by zfit.
    """

    is_extended = False
    is_weighted = False  # the weights are in the covariance already

    def __init__(
        self,
        model: PDFs,
        data: DataSets,
        fit_range: None = None,
        constraints: Constraints = None,
        options: Mapping[str, Any] | None = None,
        *,
        l_max: int | None = None,
    ) -> None:
        options = dict(options or {}) | ({} if l_max is None else {"l_max": check_order(l_max)})
        super().__init__(model, data, fit_range, constraints, options)
        self._measured_on: list[object] = []
        self.bridge.snapshot()  # refuses bad input now

    def _measure_all(self) -> None:
        """Again only if the data have changed, since the simulation's covariance is that at the present values."""
        events = [item for data in self.data for item in (data.weights, upstream.given_range(data))]
        events += [pdf.is_extended for pdf in self.model]
        if list(map(id, events)) == list(map(id, getattr(self, "_measured_on", ()))):
            return
        pairs = zip(self.model, self.data, strict=True)
        self._regions = [_measure(pdf, sample, cast(int | None, self.settings.get("l_max"))) for pdf, sample in pairs]
        self.simulation_covariance = _simulation_covariance(self.model, self._regions)
        of_data = linalg.block_diag(*(region.covariance for region in self._regions))
        self._covariance, self._measured_on = of_data + self.simulation_covariance, events
        self._widths = [_widths(pdf, region) for pdf, region in zip(self.model, self._regions, strict=True)]

    def make_bridge(self) -> Bridge:
        self._measure_all()
        translator = Translator()
        predicted, widths = (
            sources.of_all(sources.joined, list(map(translator.formula_of, self.model, formulae)))
            for formulae in (self._regions, self._widths)
        )
        observed = np.concatenate([region.observed for region in self._regions])
        parts: list[Part] = [
            _Comparison(
                predicted, observed, self._covariance, False, widths, simulation_covariance=self.simulation_covariance
            )
        ]
        return Bridge(translator, parts, [], self.get_params(floating=None), self.constraints)

    def _get_params(
        self,
        floating: bool | None,
        is_yield: bool | None,
        extract_independent: bool | None,
        *,
        autograd: bool | None = None,
    ) -> Set[ZfitParameter]:
        return super()._get_params(floating, False, extract_independent, autograd=autograd)

    def goodness_of_fit(self, result: FitResult | None = None) -> GoodnessOfFit:
        """χ², ``ndof`` and ``p_value`` at a fit result, or at the present values. Gaussian constraints count."""
        is_own = isinstance(result, FitResult) and result.loss is self
        snapshot = snapshot_of(result if is_own else self)
        values, problem = snapshot.at(result), snapshot.problem
        free = snapshot.free if result is None else list(map(snapshot.position, result.params))
        moments, *constraints = (
            part.pulls(jet.seed(values, free)) for part in problem.parts if isinstance(part, GaussianPenalty)
        )
        # A constraint of fixed parameters is no measurement of anything in this fit.
        own = [pulls.value[pulls.gradient.any(axis=1)] for pulls in constraints if isinstance(pulls, jet.Jet)]
        pulls = np.concatenate([jet.value_of(moments), *own])
        n_measured = Curvature.at(problem, values, free, problem.evaluate(values, free)).rank if free else 0
        return GoodnessOfFit(float(pulls @ pulls), len(pulls) - n_measured)

    @one_thread
    def unfold(self, *, free_yields: bool = False) -> tuple[dict[Label, float], FloatArray]:
        """The real coefficients of the true density, and their covariance, with no model of the decay.

        They reach the order of the true PDF, which all regions must share. The covariance includes the simulation's
        size and the variations, at the widths of their constraints. The share of each component is held at its present
        value, unless ``free_yields`` lets the floating yields and fractions follow the moments too.
        """
        snapshot = snapshot_of(self)
        decay = {p.name for pdf in self.model for p in getattr(pdf, "true_pdf", pdf).get_params(floating=None)}
        varied = {p.name for pdf in self.model for p in nuisance_parameters(pdf)}
        names = snapshot.problem.variables.names
        others = [i for i in snapshot.free if names[i] in varied or (free_yields and names[i] not in decay)]
        noise, (moments, *penalties) = self._covariance, snapshot.problem.parts
        assert isinstance(moments, GaussianPenalty)
        if others and isinstance(predicted := moments.quantities(jet.seed(snapshot.values, others)), jet.Jet):
            # What has no constraint gets one that is ten thousand times wider than the moments would measure it.
            slopes = predicted.gradient
            precision = np.diag(1e-8 * ((moments.whitening @ slopes) ** 2).sum(axis=0) + 1e-300)
            precision += sum(penalty.evaluate(snapshot.values, others).information for penalty in penalties)
            noise = noise + slopes @ np.linalg.solve(precision, slopes.T)
        true, covariance = unfold(self._regions, [inputs_of(pdf) for pdf in self.model], noise)
        return to_mapping(true), sort_covariance(true.basis, covariance)


def simulation_spread(snapshot: Snapshot, values: FloatArray, free: Sequence[int]) -> FloatArray:
    """The covariance of the loss's gradient over repeated simulations."""
    moments = snapshot.problem.parts[0]
    assert isinstance(moments, _Comparison)
    slopes = moments.pulls(jet.seed(values, free)).gradient.T @ moments.whitening
    return slopes @ moments.simulation_covariance @ slopes.T


@one_thread
def _measure(pdf: object, data: zfit.Data, l_max: int | None) -> Moments:
    if not isinstance(pdf, LinearPDF) or isinstance(pdf, ProjectedPDF) or form_of(pdf).component:
        raise TypeError(
            f"Each model must be a single PDF of this package, got {type(pdf).__name__}. For a mixture, use one "
            "DetectorFoldedPDF with background={...} and yields={...}."
        )
    require_own_density(pdf, "fitted by its moments")
    if isinstance(data, zfit.data.SamplerData):
        raise TypeError("A MomentsLoss cannot follow a sampler. Make a new loss for each sample.")
    form, (lower, upper) = form_of(pdf), norm_box(pdf)
    if not np.isclose(np.prod(upper - lower), form.density.terms.basis.volume, rtol=1e-6):
        raise ValueError(f"Moments need the full range of the angles, got {lower} to {upper}.")
    points, weights = events_of(data)
    weights = as_weights(weights, len(points))
    variances = weights if data.label == ASIMOV else weights**2
    return Moments.measure(form.region or form.density, points, (weights, variances), l_max, pdf.is_extended)


@one_thread
def _simulation_covariance(pdfs: Sequence[LinearPDF], regions: Sequence[Moments]) -> FloatArray:
    """That of all regions' predictions together, since regions may share a model."""
    ends = np.cumsum([0, *(len(region.observed) for region in regions)])
    tally = Tally(ends[-1])
    for pdf, moments, start in zip(pdfs, regions, ends, strict=False):
        if moments.region is None or moments.mixture is None:
            continue
        grid, inputs = Translator().model(pdf).grid(np.empty(0)), inputs_of(pdf)
        slopes = np.zeros((ends[-1], len(grid.nodes)))
        slopes[start : start + len(moments.observed)] = moments.slopes(inputs, grid.nodes)
        g = Integrands(slopes, grid.nodes, grid.weights)
        tally.add(moments.region, moments.mixture, inputs, moments.mixture.shares(inputs), g)
    return tally.covariance()


@one_thread
def _widths(pdf: LinearPDF, moments: Moments) -> Widths:
    if moments.region is None or moments.mixture is None:
        return Widths(moments, {})
    grid, inputs, n = Translator().model(pdf).grid(np.empty(0)), inputs_of(pdf), moments.basis.size - 1
    slopes = Integrands(moments.slopes(inputs, grid.nodes)[:n], grid.nodes, grid.weights)
    shares, own = moments.mixture.shares(inputs), {}
    for name in shares:
        tally = Tally(n)
        tally.add(moments.region, moments.mixture, inputs, {name: 1.0}, slopes)
        own[name] = tally.covariance()
    of_data = moments.covariance[:n, :n]
    inverse = np.linalg.inv(of_data + sum(shares[name] ** 2 * own[name] for name in own)) / n
    return Widths(moments, {name: float(np.sum(inverse * own[name])) for name in own}, float(np.sum(inverse * of_data)))
