"""The calculators. The minimiser that they are given finds the best fit; profiles and toys use Newton's method."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf
import zfit
from hepstats.hypotests import calculators
from hepstats.hypotests.parameters import POI, POIarray
from hepstats.hypotests.toyutils import ToyResult
from hepstats.utils import base_sample, base_sampler
from scipy import special
from zfit.interface import ZfitLoss
from zfit.minimizers.baseminimizer import BaseMinimizer
from zfit.result import FitResult

from .._checks import check_count
from .._typing import FloatArray
from .._warnings import ReliabilityWarning
from ..fitting.asimov import as_asimov_data
from ..fitting.bridge import snapshot_of
from ..fitting.snapshot import Snapshot
from ..inference.toys import chosen, completed_for, report_failures
from ..likelihood.balls import narrowed
from ..likelihood.channel import channels_of
from ..likelihood.jobs import StatisticJob, profile
from ..likelihood.newton import Minimum
from ..likelihood.positivity import describe_undefined
from ..likelihood.problem import GaussianPenalty, Problem
from ..likelihood.search import minimise
from ..parallel.runner import Runner
from ..pdf import upstream
from ..pdf.aliases import LossOrResult

#: What stands for an infinite −ln L, which hepstats would drop.
_RULED_OUT = 1e30


def ends_at_zero(poinull: POIarray, poialt: POI | None, qtilde: bool) -> bool:
    """Whether ``qtilde`` means hepstats' boundary at zero. Otherwise the boundary is the parameter's own limit.

    It is that if the alternative is negative, if all tested values are, or if they reach a negative limit.
    """
    tested = poinull.values
    is_elsewhere = tested.max() < 0 or (tested.min() < 0 and np.isclose(tested.min(), float(poinull.parameter.lower)))
    return qtilde and not (is_elsewhere or (poialt is not None and poialt.values.min() < 0))


class _Profiling:
    """Profile fits that change no parameter and say when they fail."""

    bestfit: FitResult
    _simulation: bool
    _folder: Path | None = None

    @cached_property
    def _plain(self) -> Snapshot:
        return snapshot_of(self.bestfit, for_toys=True)

    @cached_property
    def _snapshot(self) -> Snapshot:
        """The complete likelihood at its own minimum, which lies next to that of the given loss."""
        snapshot = completed_for(self._folder, self._plain, self._simulation)
        if snapshot is self._plain or not (snapshot.problem.noise or self._plain.has_real_weights):
            return self._plain
        return replace(snapshot, values=minimise(snapshot.problem, snapshot.values, snapshot.free).values)

    def best_value(self, parameter: zfit.Parameter) -> float:
        """A parameter's value at the minimum that the test statistics refer to."""
        return float(self._snapshot.values[self._snapshot.floating([parameter])[0]])

    def limits_of(self, parameter: zfit.Parameter) -> tuple[float, float]:
        """Its own, or for a component of a polarisation those that the fixed components leave."""
        snapshot, position = self._plain, self._plain.position(parameter)
        variables = narrowed(snapshot.problem.variables, snapshot.values, snapshot.free)
        if not any(position in ball.positions for ball in variables.balls):
            return float(parameter.lower), float(parameter.upper)
        return float(variables.lower[position]), float(variables.upper[position])

    def qobs(
        self, poinull: POIarray, onesided: bool = True, onesideddiscovery: bool = True, qtilde: bool = False
    ) -> FloatArray:
        """As in hepstats, with the best fit of the complete likelihood."""
        self.check_pois(poinull)  # type: ignore[attr-defined]
        best = POIarray(poinull.parameter, [self.best_value(poinull.parameter)])
        lowest = np.array([self._snapshot.problem.value(self._snapshot.values)])
        if qtilde and best.values[0] < 0:
            best = POIarray(poinull.parameter, [0.0])
            lowest = self.obs_nll(best)
        sides = {"onesided": onesided, "onesideddiscovery": onesideddiscovery}
        return self.q(nll1=self.obs_nll(poinull), nll2=lowest, poi1=poinull, poi2=best, **sides)  # type: ignore[attr-defined]

    def expected_pvalue(
        self,
        poinull: POIarray,
        poialt: POI,
        nsigma: Sequence[float],
        CLs: bool = False,
        qtilde: bool = False,
        onesided: bool = True,
        onesideddiscovery: bool = False,
    ) -> list[FloatArray]:
        """As in hepstats, except that ``qtilde`` does not move a negative alternative to zero."""
        sides = ends_at_zero(poinull, poialt, qtilde), onesided, onesideddiscovery
        return super().expected_pvalue(poinull, poialt, nsigma, CLs, *sides)  # type: ignore[misc]

    def _profile(self, problem: Problem, poi: POI, start: FloatArray | None = None) -> Minimum:
        snapshot = self._snapshot
        (position,) = snapshot.floating([poi.parameter])
        hypothesis = {position: snapshot.at({poi.parameter: poi.value})[position]}
        minimum = profile(problem, snapshot.values if start is None else start, snapshot.free, hypothesis)
        if not (minimum.converged or np.isnan(minimum.value)):
            warnings.warn(f"The fit at {poi} has not converged.", ReliabilityWarning, stacklevel=2)
        return minimum

    def _true_values(self, poi: POI) -> FloatArray:
        """All parameters under a hypothesis, with the nuisance parameters that fit the data best there."""
        minimum = self._profile(self._snapshot.problem, poi)
        if np.isnan(minimum.value):
            raise ValueError(describe_undefined(self._snapshot.problem, minimum.values))
        return minimum.values

    def obs_nll(self, pois: POIarray) -> FloatArray:
        known = upstream.observed_profile(self)
        for poi in pois:
            if poi not in known:
                known[poi] = np.fmin(self._profile(self._snapshot.problem, poi).value, _RULED_OUT)
        return np.array([known[poi] for poi in pois])


class AsymptoticCalculator(_Profiling, calculators.AsymptoticCalculator):
    """hepstats' asymptotic calculator with an exact, unbinned Asimov set.

    The set is a quadrature rule over all observables, with the expected number of events as its total weight. Gaussian
    constraints take their expected values too.

    Parameters
    ----------
    input
        An unbinned likelihood, or its fit result.
    minimizer
        Finds the best fit.
    asimov_bins
        Accepted for hepstats' sake. There are no bins.
    simulation
        False leaves out the limited size of the simulation.
    """

    def __init__(
        self,
        input: LossOrResult,
        minimizer: BaseMinimizer,
        asimov_bins: int | Sequence[int] | None = None,
        *,
        simulation: bool = True,
    ) -> None:
        self._simulation = simulation
        super().__init__(input, minimizer, asimov_bins)
        self._asimov: dict[POI, tuple[Problem, FloatArray]] = {}

    def _expected(self, poi: POI) -> tuple[Problem, FloatArray]:
        if poi not in self._asimov:
            values = self._true_values(poi)
            self._asimov[poi] = self._snapshot.problem.expected(values), values
        return self._asimov[poi]

    def asimov_dataset(self, poi: POI, ntrials_fit: int | None = None) -> list[zfit.Data]:
        """The weighted Asimov events of each channel."""
        return list(map(as_asimov_data, channels_of(self._plain.problem.expected(self._expected(poi)[1])), self.model))

    def asimov_loss(self, poi: POI) -> ZfitLoss:
        """The loss of the Asimov set. A fit of it has the expected errors in ``hesse(weightcorr=False)``."""
        values = self._expected(poi)[1]
        penalties = [constraint.part for constraint in self._plain.constraints]
        constraints = [
            zfit.constraint.GaussianConstraint(
                list(old.params.values()), new.quantities(list(values)), cov=new.covariance
            )
            if isinstance(new, GaussianPenalty)
            else old
            for old, new in zip(self.constraints, penalties, strict=True)
        ]
        return self.loss.create_new(data=self.asimov_dataset(poi), constraints=constraints)

    def asimov_nll(self, pois: POIarray, poialt: POI) -> FloatArray:
        """The profile of the Asimov set of ``poialt`` at each of ``pois``."""
        self.check_pois(pois)
        self.check_pois(poialt)
        alternative = poialt[0]
        problem, values = self._expected(alternative)
        known = upstream.asimov_profile(self)
        for poi in pois:
            if (alternative, poi) not in known:
                known[alternative, poi] = np.minimum(self._profile(problem, poi, values).value, _RULED_OUT)
        return np.array([known[alternative, poi] for poi in pois])

    def _pvalue_(
        self, poinull: POIarray, poialt: POI | None, qtilde: bool, onesided: bool, onesideddiscovery: bool
    ) -> tuple[FloatArray, FloatArray | None]:
        sides = {"onesided": onesided, "onesideddiscovery": onesideddiscovery}
        qobs = self.qobs(poinull, qtilde=ends_at_zero(poinull, poialt, qtilde), **sides)
        qalt = None if poialt is None else self.qalt(poinull, poialt, **sides)
        with np.errstate(divide="ignore", invalid="ignore"):  # at the alternative itself, in a branch that is not used
            palt = None if qalt is None else self.palt(qobs, qalt, qtilde=qtilde, **sides)
            return self.pnull(qobs, qalt, qtilde=qtilde, **sides), palt

    def palt(
        self,
        qobs: FloatArray,
        qalt: FloatArray,
        onesided: bool = True,
        onesideddiscovery: bool = False,
        qtilde: bool = False,
    ) -> FloatArray:
        """As in hepstats, but equal to the null p-value where the two hypotheses are the same."""
        arguments = qobs, qalt, onesided, onesideddiscovery
        return np.where(qalt > 1e-5, super().palt(*arguments, qtilde), super().palt(*arguments, False))


class FrequentistCalculator(_Profiling, calculators.FrequentistCalculator):
    """hepstats' toy calculator, with toys that fluctuate yields and Gaussian constraints.

    A failed toy is not drawn again: it is counted in `n_failed`, reported in a warning, and left out of the p-value.

    Parameters
    ----------
    input
        An unbinned likelihood, or its fit result.
    minimizer
        Finds the best fit.
    ntoysnull, ntoysalt
        The toys under each null value and under the alternative.
    sampler, sample
        Accepted for hepstats' sake. Other functions than its own need hepstats' class.
    seed
        By default drawn from zfit's generator, so that ``zfit.settings.set_seed`` fixes it.
    checkpoint
        A folder that keeps each finished toy, from which the same calls resume. It needs a seed.
    simulation
        False leaves out the limited size of the simulation.
    exact, **running
        With ``executor``, ``progress`` and ``batch_size``, as for `run_toys`.

    Attributes
    ----------
    n_failed
        The number of failed toys for each generated hypothesis.
    """

    def __init__(
        self,
        input: LossOrResult,
        minimizer: BaseMinimizer,
        ntoysnull: int = 100,
        ntoysalt: int = 100,
        sampler: Callable[..., object] = base_sampler,
        sample: Callable[..., object] = base_sample,
        *,
        seed: int | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        simulation: bool = True,
        exact: bool = False,
        **running: Any,
    ) -> None:
        if sampler is not base_sampler or sample is not base_sample:
            raise ValueError("This calculator draws its own toys. For your own sampler or sample, use hepstats' class.")
        if seed is None and checkpoint is not None:
            raise ValueError("A checkpoint needs a seed, or the toys could not be resumed.")
        Runner(**running)
        self._simulation, self._exact = simulation, exact
        super().__init__(input, minimizer, check_count(ntoysnull, "ntoysnull"), check_count(ntoysalt, "ntoysalt"))
        self._seed = (
            int(zfit.z.random.get_prng().uniform_full_int([], tf.uint32))
            if seed is None
            else check_count(seed, "seed", 0)
        )
        self._folder, self._running = None if checkpoint is None else Path(checkpoint), running
        self.n_failed: dict[POI, int] = {}

    def _pvalue_(
        self, poinull: POIarray, poialt: POI | None, qtilde: bool, onesided: bool, onesideddiscovery: bool
    ) -> tuple[FloatArray, FloatArray | None]:
        qtilde = ends_at_zero(poinull, poialt, qtilde)
        pnull, palt = super()._pvalue_(poinull, poialt, qtilde, onesided, onesideddiscovery)
        bound = 1 / (1 + self.ntoysnull)
        if onesideddiscovery and poialt is None and not pnull.all():
            message = (
                f"None of the {self.ntoysnull} toys is as extreme as the data, so the p-value of {bound:.2g} is an "
                "upper bound, and its significance a lower one. Run more toys, or use the AsymptoticCalculator."
            )
            warnings.warn(message, ReliabilityWarning, stacklevel=4)
            return np.where(pnull > 0, pnull, bound), palt
        tail = self._tail(self.qobs(poinull, onesided, onesideddiscovery, qtilde), onesided or onesideddiscovery)
        return np.where((pnull > 0) | (palt is not None and palt == 0), pnull, tail), palt

    def _expected_pvalue_(
        self,
        poinull: POIarray,
        poialt: POI,
        nsigma: Sequence[float],
        CLs: bool,
        onesided: bool,
        onesideddiscovery: bool,
        qtilde: bool,
    ) -> list[FloatArray]:
        sides = onesided, onesideddiscovery, qtilde
        bands, toys = (
            super()._expected_pvalue_(poinull, poialt, nsigma, CLs, *sides),
            self.qalt(poinull, poialt, *sides),
        )
        for band, share in zip(bands, special.ndtr(nsigma), strict=True):
            statistics = np.array([np.quantile(toys[poi], 1 - share) for poi in poinull])
            tail = self._tail(statistics, onesided or onesideddiscovery) / (share if CLs else 1)
            band[band == 0] = np.minimum(tail, 1 / (1 + self.ntoysnull))[band == 0]
        return bands

    def _tail(self, statistics: FloatArray, is_one_sided: bool) -> FloatArray:
        """What stands for a p-value of zero: the asymptotic one, and at most what the toys could have shown."""
        return np.minimum(special.ndtr(-np.sqrt(statistics)) * (1 if is_one_sided else 2), 1 / (1 + self.ntoysnull))

    def get_toys_null(
        self, poigen: POIarray, poieval: POIarray | None = None, qtilde: bool = False
    ) -> dict[POI, ToyResult]:
        """As in hepstats, except that a scan tests each value's toys at that value alone."""
        return super().get_toys_null(poigen, None if poieval is poigen else poieval, qtilde)

    def generate_and_fit_toys(self, ntoys: int, poigen: POI, poieval: POIarray) -> None:
        """Add toys thrown at ``poigen``, each fitted freely and at every value of ``poieval``."""
        snapshot = self._snapshot
        (position,) = snapshot.floating([poigen.parameter])
        if not self.ntoys(poigen, poieval):
            self.add_toyresult(ToyResult(poigen, poieval))
        result = self.get_toyresult(poigen, poieval)
        # With qtilde, hepstats asks for zero even where the limits do not allow it, and then never uses the answer.
        lower, upper = snapshot.problem.variables.span(position)
        tested = [poi for poi in result.poieval if poi.value != 0 or lower <= 0 <= upper]
        hypotheses = [{position: float(snapshot.at({poi.parameter: poi.value})[position])} for poi in tested]
        seed = [self._seed, int(np.float64(poigen.value).view(np.uint64))]
        job = StatisticJob(snapshot.problem.blank(), self._true_values(poigen)[None], snapshot.free, seed, [hypotheses])
        job = chosen(job, snapshot, self._exact, self._folder)
        if self._folder is not None:
            self._folder.mkdir(parents=True, exist_ok=True)
        file = None if self._folder is None else self._folder / f"{job.fingerprint()[:16]}.jsonl"
        keys = [(0, result.ntoys + toy) for toy in range(ntoys)]
        rows = Runner(checkpoint=file, **self._running).run(job, keys, f"toys at {poigen.name} = {poigen.value:.4g}")

        minima, statistics = rows[:, len(snapshot.free)], rows[:, len(snapshot.free) + 1 :]
        nlls = dict.fromkeys(result.poieval, np.full(ntoys, _RULED_OUT))
        nlls |= {
            poi: minima + np.minimum(column / 2, _RULED_OUT) for poi, column in zip(tested, statistics.T, strict=True)
        }
        result.add_entries(bestfit=rows[:, snapshot.free.index(position)], nll_bestfit=minima, nlls=nlls)
        n_failed = report_failures(int(np.isnan(statistics).any(axis=1).sum()), ntoys, "The p-values leave them out.")
        self.n_failed[poigen] = self.n_failed.get(poigen, 0) + n_failed
