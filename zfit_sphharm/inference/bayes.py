"""The posterior density, and samples of it from emcee."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .._checks import check_count, require
from .._threads import one_thread
from .._typing import ByParameter, FloatArray
from .._warnings import ReliabilityWarning
from ..fitting.bridge import snapshot_of
from ..fitting.complete import completed
from ..likelihood.covariance import Curvature
from ..likelihood.positivity import describe_undefined
from ..likelihood.search import minimise
from ..pdf.aliases import LossOrResult, ParameterOrName
from .intervals import check_level
from .priors import Prior, log_density

#: A chain is trusted if it is this many autocorrelation times long, and its R̂ is below this.
_TIMES_NEEDED, _LARGEST_R_HAT = 30, 1.1

_T = TypeVar("_T")


class LogPosterior:
    """ln(likelihood × prior) as a picklable function of the floating parameters, for emcee or any other sampler.

    It is −inf outside the limits and where the density is not positive at some event. No parameter is changed.

    Parameters
    ----------
    loss
        A loss, or a fit result. Its constraints are part of the likelihood.
    priors
        By parameter or by name: a frozen ``scipy.stats`` distribution, a zfit prior, or a function that returns the
        log-density. The others have their own zfit prior, or else a flat one, which needs limits.
    simulation
        False leaves out the limited size of the simulation.

    Attributes
    ----------
    names
        The order of the parameters.
    """

    def __init__(
        self, loss: LossOrResult, priors: ByParameter[Prior] | None = None, *, simulation: bool = True
    ) -> None:
        snapshot = completed(snapshot_of(loss), simulation)
        self._problem, self._values, self._free = snapshot.problem, snapshot.values, snapshot.free
        variables, priors = snapshot.problem.variables, priors or {}
        self.names = tuple(variables.names[position] for position in self._free)
        own = {i: prior for i in self._free if (prior := snapshot.translator.parameters[i].prior) is not None}
        own |= dict(zip(snapshot.floating(priors), priors.values(), strict=True))
        self._priors = {position: log_density(prior, variables.span(position)) for position, prior in own.items()}
        for position in set(self._free) - set(self._priors):
            if np.isinf(variables.span(position)).any():
                raise ValueError(f"{variables.names[position]} must have limits or a prior, got neither.")
        self._lower, self._upper = np.transpose([variables.span(position) for position in self._free])
        self._periodic = variables.periodic[self._free]

    def __call__(self, point: FloatArray | Sequence[float]) -> float:
        if np.shape(point) != (len(self.names),):
            raise ValueError(f"The point must hold the values of {self.names}, got shape {np.shape(point)}.")
        if not ((self._lower <= point) & (point <= self._upper)).all():
            return -np.inf
        values = self._values.copy()
        values[self._free] = point
        values = self._problem.variables.wrap(values, self._free)
        if not self._problem.variables.are_within_balls(values):
            return -np.inf
        total = sum(float(prior(values[position])) for position, prior in self._priors.items())
        total = total - self._problem.value(values) if total > -np.inf else total
        return -np.inf if np.isnan(total) else total


class _ChainPosterior(LogPosterior):
    """The posterior of one chain, in which each phase stays within π of its best fit once the walkers are placed."""

    def named(self, items: Iterable[_T]) -> dict[str, _T]:
        return dict(zip(self.names, items, strict=True))

    def starting_points(self, n_walkers: int, rng: np.random.Generator) -> FloatArray:
        """Points near the best fit, ever more widely spread until the priors allow enough of them."""
        problem, free = self._problem, self._free
        best = minimise(problem, self._values, free)
        if np.isnan(best.value):
            raise ValueError(describe_undefined(problem, self._values))
        centre, curvature = best.values[free], Curvature.at(problem, best.values, free, best.evaluation)
        self._lower = np.where(self._periodic, centre - np.pi, self._lower)
        self._upper = np.where(self._periodic, centre + np.pi, self._upper)
        widths = np.where(np.isfinite(self._upper - self._lower), (self._upper - self._lower) / 4, np.inf)
        errors, points = np.nan_to_num(np.minimum(curvature.errors, widths), posinf=1.0), []
        for attempt in range(1000 * n_walkers):
            point = centre + 0.5 * errors * 1.5 ** (attempt // (50 * n_walkers)) * rng.standard_normal(len(free))
            if self(point) > -np.inf:
                points.append(point)
            if len(points) == n_walkers:
                return np.array(points)
        raise ValueError(
            f"The priors rule out everything near the best fit, {dict(zip(self.names, centre, strict=True))}."
        )


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """What `sample_posterior` returns. Each mapping is keyed by name.

    Attributes
    ----------
    samples
        The chains of all walkers after the burn-in. A phase lies within π of its best fit.
    autocorrelation_time, effective_size, r_hat
        In steps; in independent samples; and the split R̂ of Gelman and Rubin, over the walkers.
    converged
        Whether the chain is 30 autocorrelation times long and every R̂ is below 1.1.
    """

    samples: dict[str, FloatArray]
    autocorrelation_time: dict[str, float]
    effective_size: dict[str, float]
    r_hat: dict[str, float]
    acceptance: float
    converged: bool

    def interval(self, parameter: ParameterOrName, cl: float = 0.68, kind: str = "shortest") -> tuple[float, float]:
        """A credible interval: ``"shortest"``, ``"central"``, or an ``"upper"`` or ``"lower"`` limit."""
        name = getattr(parameter, "name", parameter)
        if name not in self.samples:
            raise ValueError(f"The parameter must be one of {list(self.samples)}, got {name!r}.")
        starts: dict[str, ArrayLike] = {
            "shortest": np.linspace(0, 1 - check_level(cl), 201),
            "central": (1 - cl) / 2,
            "upper": 0,
            "lower": 1 - cl,
        }
        if kind not in starts:
            raise ValueError(f"kind must be one of {list(starts)}, got {kind!r}.")
        start = np.atleast_1d(starts[kind])
        lows, highs = np.quantile(self.samples[name], [start, np.minimum(start + cl, 1)])
        best = np.argmin(highs - lows)
        return float(lows[best]), float(highs[best])

    def __repr__(self) -> str:
        lines = [f"Posterior, {'' if self.converged else 'NOT '}converged; acceptance {self.acceptance:.2f}"]
        for name, samples in self.samples.items():
            low, high = self.interval(name)
            lines.append(
                f"  {name}: median {np.median(samples):.4g}, 68% in [{low:.4g}, {high:.4g}], "
                f"effective size {self.effective_size[name]:.0f}, R-hat {self.r_hat[name]:.3f}"
            )
        return "\n".join(lines)


@one_thread
def sample_posterior(
    loss: LossOrResult,
    priors: ByParameter[Prior] | None = None,
    *,
    seed: int,
    n_steps: int = 2000,
    n_walkers: int | None = None,
    progress: bool = True,
    simulation: bool = True,
) -> Posterior:
    """Sample the posterior with emcee, from walkers that start around the best fit.

    The first fifth of the steps is discarded. A second mode that is far from the first is not visited: look for one
    with `profile_likelihood`.

    Parameters
    ----------
    loss, priors, simulation
        As for `LogPosterior`.
    seed
        The same seed gives the same chain.
    n_steps, n_walkers
        By default there are four walkers for each parameter, and at least 16.
    progress
        Show a progress bar.
    """
    emcee = require("emcee", "mcmc")
    posterior, rng = (
        _ChainPosterior(loss, priors, simulation=simulation),
        np.random.default_rng(check_count(seed, "seed", 0)),
    )
    n_steps, n = check_count(n_steps, "n_steps", 10), len(posterior.names)
    n_walkers = max(16, 4 * n) if n_walkers is None else check_count(n_walkers, "n_walkers", max(2 * n, 4))
    moves = [(emcee.moves.DEMove(), 0.8), (emcee.moves.StretchMove(), 0.2)]
    sampler = emcee.EnsembleSampler(n_walkers, n, posterior, moves=moves)
    state = np.random.MT19937(rng.integers(2**32))
    start = emcee.State(
        posterior.starting_points(n_walkers, rng), random_state=np.random.RandomState(state).get_state()
    )
    sampler.run_mcmc(start, n_steps, progress=progress)

    chain = sampler.get_chain(discard=n_steps // 5)
    times = emcee.autocorr.integrated_time(chain, tol=0)
    halves = np.concatenate(np.split(chain[len(chain) % 2 :], 2), axis=1)
    r_hat = np.sqrt(1 - 1 / len(halves) + halves.mean(0).var(0, ddof=1) / halves.var(0, ddof=1).mean(0))
    converged = bool((len(chain) > _TIMES_NEEDED * times).all() and (r_hat < _LARGEST_R_HAT).all())
    if not converged:
        message = f"The chain has not converged: autocorrelation time {times.max():.0f}, R-hat {r_hat.max():.2f}."
        warnings.warn(f"{message} Raise n_steps.", ReliabilityWarning, stacklevel=3)
    named = posterior.named
    sizes, acceptance = len(chain) * n_walkers / times, float(sampler.acceptance_fraction.mean())
    samples = named(chain.reshape(-1, n).T)
    return Posterior(
        samples, named(times.tolist()), named(sizes.tolist()), named(r_hat.tolist()), acceptance, converged
    )
