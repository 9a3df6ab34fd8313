"""A fit's errors, from the data and from the simulation, for its parameters and for what derives from them."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TypeAlias, cast

import numpy as np
import zfit
from zfit.interface import ZfitParameter
from zfit.result import FitResult

from .._typing import FloatArray
from .._warnings import ReliabilityWarning
from ..fitting.bridge import is_unbinned_likelihood, snapshot_of
from ..fitting.moments import MomentsLoss, simulation_spread
from ..fitting.simulation import recalibration_score, score_covariance, uses_of
from ..fitting.snapshot import Snapshot
from ..likelihood import jet
from ..likelihood.covariance import Curvature, mark_unmeasurable
from ..likelihood.noise import WeightNoise
from ..pdf.aliases import ParameterOrName

Derived: TypeAlias = Mapping[str, ZfitParameter] | Iterable[ZfitParameter]
#: In standard deviations, the bias from a calibration for other yields beyond which there is a warning.
_LARGEST_SHIFT = 0.2


@dataclass(frozen=True, eq=False, repr=False)
class Uncertainties:
    """What `uncertainties` returns. Indexing by name gives ``value``, ``error``, ``statistical`` and ``simulation``.

    Attributes
    ----------
    names, values
        The fitted parameters, then the derived quantities.
    statistical_covariance
        From the data and the constraints, so it includes the variations.
    simulation_covariance
        From the limited size of the samples that the detector models were fitted to.
    at_limit, unmeasurable
        Names, as in the result of `NewtonMinimizer`. What is not measurable has infinite errors.
    """

    names: tuple[str, ...]
    values: FloatArray
    statistical_covariance: FloatArray
    simulation_covariance: FloatArray
    at_limit: tuple[str, ...]
    unmeasurable: tuple[str, ...]

    @property
    def covariance(self) -> FloatArray:
        """The total covariance."""
        return self.statistical_covariance + self.simulation_covariance

    def __getitem__(self, name: ParameterOrName) -> dict[str, float]:
        name = getattr(name, "name", name)
        if name not in self.names:
            raise KeyError(f"The name must be one of {self.names}, got {name!r}.")
        i = self.names.index(name)
        parts = {
            "error": self.covariance,
            "statistical": self.statistical_covariance,
            "simulation": self.simulation_covariance,
        }
        return {"value": float(self.values[i])} | {
            key: float(np.sqrt(abs(matrix[i, i]))) for key, matrix in parts.items()
        }

    def __repr__(self) -> str:
        width = max(map(len, self.names))
        lines = [f"{'':{width}}  {'value':>10}  {'error':>10}  {'statistical':>11}  {'simulation':>10}"]
        for name in self.names:
            value, error, statistical, simulation = self[name].values()
            digits = int(np.clip(2 - np.floor(np.log10(error)), 0, 8)) if 0 < error < np.inf else 4
            remark = "not measurable" if name in self.unmeasurable else "at a limit" if name in self.at_limit else ""
            numbers = (
                f"{value:10.{digits}f}  {error:10.{digits}f}  {statistical:11.{digits}f}  {simulation:10.{digits}f}"
            )
            lines.append(f"{name:{width}}  {numbers}  {remark}".rstrip())
        return "\n".join(lines)


def uncertainties(result: FitResult, derived: Derived = ()) -> Uncertainties:
    """The errors to publish: the statistical one, and apart from it that of the simulation's limited size.

    ``result.hesse()`` of a likelihood fit gives the first alone. Both are right for weighted events.

    Parameters
    ----------
    result
        A fit of a `HarmonicNLL`, a `MomentsLoss` or one of zfit's unbinned likelihoods, by any minimiser.
    derived
        Composed parameters to propagate the errors to, as a list or by name, such as ``top.helicity_fractions``.
    """
    return propagate(result, derived)[0]


def propagate(result: FitResult, derived: Derived) -> tuple[Uncertainties, Snapshot, FloatArray]:
    """The errors, the fit's snapshot, and the matrix that turns a change of the gradient into one of each quantity."""
    if not isinstance(result, zfit.result.FitResult):
        raise TypeError(f"result must be a zfit FitResult, got {type(result).__name__}.")
    loss = result.loss
    if not (is_unbinned_likelihood(loss) or isinstance(loss, MomentsLoss)):
        raise TypeError(f"The result must be of an unbinned likelihood or a MomentsLoss, and not frozen, got {loss!r}.")
    snapshot = snapshot_of(result)
    problem, values, free = snapshot.problem, snapshot.values, snapshot.free
    if not problem.variables.are_within_balls(values):
        message = "The fitted polarisation is longer than 1. NewtonMinimizer keeps it within that, and others do not."
        warnings.warn(message, ReliabilityWarning, stacklevel=3)
    curvature = Curvature.at(problem, values, free, problem.evaluate(values, free))
    statistical = curvature.covariance(problem, free)
    if isinstance(loss, MomentsLoss):
        simulation = curvature.sandwich(simulation_spread(snapshot, curvature.values, free))
        statistical = statistical - simulation
    else:
        uses = uses_of(snapshot, curvature.values, free)
        if not snapshot.is_complete:
            simulation = curvature.sandwich(score_covariance(uses, len(free)))
        elif isinstance(problem.noise, WeightNoise):
            simulation = curvature.sandwich(problem.noise.simulation_spread(problem.parts, curvature.values, free))
            statistical = statistical - simulation
        else:
            simulation = 0 * statistical
        shifts = curvature.inverse @ recalibration_score(uses, len(free))
        _warn_if_far_from_calibration(result, shifts, np.sqrt(abs(np.diag(statistical + simulation))))

    named = (
        dict(derived) if isinstance(derived, Mapping) else {q.name: q for q in cast(Iterable[ZfitParameter], derived)}
    )
    quantities = jet.stack([*(jet.seed(values, free)[i] for i in free), *snapshot.evaluate(named.values(), free)])
    names, slopes = (*(parameter.name for parameter in result.params), *named), quantities.gradient
    unmeasurable = curvature.is_flat_along(slopes)
    errors = Uncertainties(
        names,
        quantities.value,
        mark_unmeasurable(slopes @ statistical @ slopes.T, unmeasurable),
        mark_unmeasurable(slopes @ simulation @ slopes.T, unmeasurable),
        tuple(np.compress(curvature.at_limit, names).tolist()),
        tuple(np.compress(unmeasurable, names).tolist()),
    )
    return errors, snapshot, slopes @ curvature.inverse * ~unmeasurable[:, None]


def _warn_if_far_from_calibration(result: zfit.result.FitResult, shifts: FloatArray, errors: FloatArray) -> None:
    pulls = np.divide(abs(shifts), errors, out=np.zeros(len(errors)), where=errors > 0)
    if pulls.max() > _LARGEST_SHIFT:
        message = (
            "The fitted yields or signal fraction lie far from those that the model was calibrated for, which biases "
            f"{list(result.params)[pulls.argmax()].name} by about {pulls.max():.1f} standard deviations. Fit again "
            "with model.calibrated(), or start the parameters near their result."
        )
        warnings.warn(message, ReliabilityWarning, stacklevel=4)
