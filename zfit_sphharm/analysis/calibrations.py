"""The calibrations of an analysis as jobs. Every copy of a model would otherwise repeat its own."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial

from .._typing import Box
from ..folding import region as folding
from ..folding.calibration import Calibrated
from ..folding.detector import Detector
from ..folding.folding import Folding
from ..folding.names import SIGNAL, yield_key
from ..harmonics.basis import harmonic_basis
from ..harmonics.density import Coefficients, LinearDensity
from ..top import rate
from .jobs import Jobs, Started
from .plan import Plan
from .records import Record, digest
from .regions import Region
from .shapes import Shapes
from .starts import starting_parameters


def expected_regions(plan: Plan, regions: Sequence[Region], shapes: Mapping[str, Shapes]) -> dict[str, folding.Region]:
    """The regions of the nominal models, made without zfit. There are none unless all is simulated and has a yield.

    Their calibration and their scores are those at the generator's density, whatever the parameters of the decay.
    """
    if not plan.has_yields or plan.saved or plan.model != "response":
        return {}
    parameters, basis, found = starting_parameters(plan, regions), harmonic_basis(plan.angles, 0), {}
    terms = rate.term_series(max(plan.angles, 3))
    true = LinearDensity(terms, Coefficients(tuple(f"weight_{j}" for j in range(1, len(terms)))))
    for region in regions:
        own, parts = shapes[region.name], region.components
        models = Detector(response=own.signal.get("response"), background=own.backgrounds).folding()
        names = [SIGNAL] * (SIGNAL in parts) + list(own.backgrounds)
        factors = {key: parameters[plan.factor(parts[key].sample, region.name)].value for key in names}
        point = {yield_key(key): factor * parts[key].events.total for key, factor in factors.items()}
        found[region.name] = folding.Region(true, models, [], (basis.lower, basis.upper), names, True, point)
    return found


class Calibrations:
    """Computes each once, by what it depends on."""

    def __init__(self, jobs: Jobs) -> None:
        self._jobs, self._started = jobs, dict[str, Started]()

    @contextmanager
    def serving(self) -> Iterator[None]:
        """Within this, every model gets its calibration from here."""
        token = folding.CALIBRATE.set(self._calibrate)
        try:
            yield
        finally:
            folding.CALIBRATE.reset(token)

    def foresee(self, region: folding.Region) -> None:
        """Let a worker begin with one that will be needed."""
        if self._jobs.are_spread and region.is_calibrated:
            self._start(region.folding, region.shares(), region.box)

    def _calibrate(self, models: Folding, shares: Mapping[str, float], box: Box) -> dict[str, Calibrated]:
        return {name: Calibrated(*own) for name, own in self._start(models, shares, box).result().items()}

    def _start(self, models: Folding, shares: Mapping[str, float], box: Box) -> Started:
        key = digest(models.response, models.backgrounds, shares, box)
        if key not in self._started:
            self._started[key] = self._jobs.start("calibration", key, partial(_calibration, models, shares, box))
        return self._started[key]


def _calibration(models: Folding, shares: Mapping[str, float], box: Box) -> Record:
    return models.calibrated(shares, box)
