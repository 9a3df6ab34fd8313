"""Where a fit's errors come from, read off its covariance.

The estimate is linear in the data and in each constraint's observed value. With the covariance C and a constraint's
pull z, a change of that value by one standard deviation moves the estimate by C ∇z. The squares of these shifts, the
data's variance and the simulation's add up to the total (Pinto et al., arXiv:2307.04007). No fit is repeated.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from zfit.result import FitResult

from .._checks import nearest_names
from .._typing import ByParameter, FloatArray
from .._warnings import ReliabilityWarning
from ..fitting.foreign import components
from ..fitting.snapshot import Snapshot
from ..folding.contrast import compressed
from ..likelihood import jet
from ..likelihood.problem import GaussianPenalty
from ..pdf.aliases import ParameterOrName
from ..pdf.folded import nuisance_parameters
from ..pdf.linear import LinearPDF
from .uncertainty import Derived, Uncertainties, propagate

DATA, SIMULATION = "data", "simulation"
#: A pull is suspicious beyond so many prior widths, or so many of the standard deviations that it should have.
_LARGEST_PULL, _LARGEST_SIGNIFICANCE = 2.0, 3.0
#: A variation is suspicious if the fit leaves it less than this share of its prior width.
_SMALLEST_ERROR = 0.4


@dataclass(frozen=True, eq=False, repr=False)
class Impacts:
    """What `impacts` returns. A source is a constrained parameter, or those of a correlated constraint together.

    Attributes
    ----------
    uncertainties
        As from `uncertainties`.
    shifts
        By source, the shift of each of ``uncertainties.names`` for +1σ of its prior. That of several parameters
        together has no sign.
    groups
        By source, the name that it has in a `breakdown`.
    pulls
        By constrained parameter, its distance from the prior's centre and its total error, both in prior widths.
    """

    uncertainties: Uncertainties
    shifts: dict[str, FloatArray]
    groups: dict[str, str]
    pulls: dict[str, tuple[float, float]]

    def ranking(self, name: ParameterOrName) -> dict[str, float]:
        """The shift of a parameter or a derived quantity by each source, the largest first."""
        self.uncertainties[name]
        i = self.uncertainties.names.index(getattr(name, "name", name))
        return {key: float(shifts[i]) for key, shifts in sorted(self.shifts.items(), key=lambda item: -abs(item[1][i]))}

    def breakdown(self, name: ParameterOrName) -> dict[str, float]:
        """The errors from ``"data"``, from ``"simulation"`` and from each group, whose squares sum to the total's."""
        entry, ranking = self.uncertainties[name], self.ranking(name)
        variances = dict.fromkeys(self.groups.values(), 0.0)
        for source, shift in ranking.items():
            variances[self.groups[source]] += shift**2
        # Where the data add nothing, a likelihood that is no parabola can give the sources a little more than all.
        if (total := sum(variances.values())) > entry["statistical"] ** 2:
            variances = {key: variance * entry["statistical"] ** 2 / total for key, variance in variances.items()}
        own = {
            DATA: max(entry["statistical"] ** 2 - sum(variances.values()), 0.0),
            SIMULATION: entry["simulation"] ** 2,
        }
        return {key: float(np.sqrt(variance)) for key, variance in (own | variances).items()}

    def __repr__(self) -> str:
        names = [name for name in self.uncertainties.names if name not in self.pulls] or self.uncertainties.names
        columns = {name: {"total": self.uncertainties[name]["error"]} | self.breakdown(name) for name in names}
        rows = [["", *names], *([key, *(f"{columns[n][key]:.3g}" for n in names)] for key in columns[names[0]])]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows)


def impacts(result: FitResult, groups: ByParameter[str] | None = None, derived: Derived = ()) -> Impacts:
    """Split the errors of a fit into data, simulation and systematics, and rank those.

    It warns of a parameter that is pulled by more than two prior widths or by three of its own standard deviations,
    and of a variation that the fit constrains to less than 0.4 of its prior.

    Parameters
    ----------
    result, derived
        As for `uncertainties`.
    groups
        By constrained parameter, or by its name, the name of its group. The others are groups of their own.
    """
    errors, snapshot, response = propagate(result, derived)
    shifts: dict[str, FloatArray] = {}
    pulls = {}
    for name, slopes, prior in _sources(snapshot):
        moved = response @ slopes.T
        moved[abs(moved) < 1e-12 * np.sqrt(abs(np.diag(errors.covariance)))[:, None].clip(max=1e6)] = 0.0  # rounding
        moved = moved[:, 0] if prior is not None else np.linalg.norm(moved, axis=1)
        shifts[name] = np.hypot(shifts[name], moved) if name in shifts else moved
        if prior is not None and name in errors.names:
            pulls[name] = (errors[name]["value"] - prior[0]) / prior[1], errors[name]["error"] / prior[1]
    named = {str(getattr(key, "name", key)): group for key, group in (groups or {}).items()}
    for name, group in named.items():
        if name not in shifts and name not in snapshot.problem.variables.names:
            nearest = "".join(f" Did you mean {match!r}?" for match in nearest_names(name, list(shifts)))
            raise ValueError(f"The keys of groups must be constrained parameters of the fit, got {name!r}.{nearest}")
        if group in (DATA, SIMULATION):
            raise ValueError(f"A group cannot be named {group!r}, which is a part of every breakdown.")
    leaves = [leaf for pdf in result.loss.model for leaf in components(pdf) if isinstance(leaf, LinearPDF)]
    _warn_if_suspicious(pulls, {p.name for leaf in leaves for p in nuisance_parameters(leaf)})
    own = {name: f"{name} (constraint)" if name in (DATA, SIMULATION) else name for name in shifts}
    return Impacts(errors, shifts, {name: named.get(name, own[name]) for name in shifts}, pulls)


def _sources(snapshot: Snapshot) -> Iterator[tuple[str, FloatArray, tuple[float, float] | None]]:
    """Each source's name and the gradients of its pulls; for a single Gaussian one its centre and width too."""
    values, free = snapshot.values, snapshot.free
    for names, part in snapshot.constraints:
        if isinstance(part, GaussianPenalty) and np.count_nonzero(part.covariance) == len(names):
            if isinstance(pulls := part.pulls(jet.seed(values, free)), jet.Jet):
                priors = zip(
                    part.centres(list(values)).tolist(), np.sqrt(np.diag(part.covariance)).tolist(), strict=True
                )
                yield from (row for row in zip(names, pulls.gradient[:, None], priors, strict=True) if row[1].any())
        elif (information := part.evaluate(values, free).information).any():
            sizes, directions = np.linalg.eigh(information)
            yield " & ".join(names), compressed((directions * np.sqrt(np.maximum(sizes, 0))).T), None


def _warn_if_suspicious(pulls: Mapping[str, tuple[float, float]], variations: set[str]) -> None:
    pulled = [
        name
        for name, (pull, error) in pulls.items()
        if abs(pull) > min(_LARGEST_PULL, _LARGEST_SIGNIFICANCE * np.sqrt(max(1 - error**2, 0.05)))
    ]
    tight = [name for name, (_, error) in pulls.items() if name in variations and error < _SMALLEST_ERROR]
    for names, what in (
        (pulled, "pulls these nuisance parameters far from their priors: {}. The model may lack something else"),
        (tight, "constrains these variations strongly: {}. Their priors may be too wide, or their shapes too rigid"),
    ):
        if names:
            listed = ", ".join("{} = {:.2f} ± {:.2f}".format(name, *pulls[name]) for name in names)
            warnings.warn(f"The fit {what.format(listed)}.", ReliabilityWarning, stacklevel=3)
