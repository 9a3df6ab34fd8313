"""The steps of an analysis, in order. TensorFlow is first imported by `Pipeline.build_models`."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING

from .._warnings import NegativeDensityWarning, PerformanceWarning, ReliabilityWarning
from ..detector.model import DetectorModel
from ..events import Events
from ..folding.names import SIGNAL
from .config.resolve import load_plan
from .inputs import Inputs
from .plan import Plan
from .progress import Progress
from .regions import Region, sort_into_regions
from .report import Report
from .shapes import Shapes, fit_shapes
from .wording import one_line, renamed

if TYPE_CHECKING:
    from ..fitting.minimizer import NewtonResult
    from ..pdf.folded import DetectorFoldedPDF
    from .measurement import Measurement
    from .models import Models


class Pipeline:
    """Runs a plan. Each step runs those before it, and only once."""

    def __init__(self, plan: Plan, progress: Progress) -> None:
        self._plan, self._progress = plan, progress
        #: The texts of all warnings so far, for the report.
        self._warnings: list[str] = []
        with self._noting_warnings():
            self._inputs = Inputs(plan, progress)

    def read(self) -> dict[str, Events]:
        """Read the files. Returns the `Events` of ``"data"`` and of each sample, by name."""
        return dict(self._samples)

    def fit_shapes(self) -> dict[str, dict[str, DetectorModel]]:
        """Fit the simulation. Returns, by region, the `DetectorResponse` as ``"signal"`` and each `BackgroundModel`."""
        return {
            region: {SIGNAL if role == "response" else role: m for role, m in shapes.signal.items()}
            | shapes.backgrounds
            for region, shapes in self._shapes.items()
        }

    def build_models(self) -> dict[str, DetectorFoldedPDF]:
        """Return the extended `DetectorFoldedPDF` of each region, with its variations, as the fit starts with it."""
        return dict(self._models.pdfs)

    def fit(self) -> NewtonResult:
        """Fit the data of all regions at once.

        The result goes on to `uncertainties`, `impacts` or `profile_likelihood`. Its ``loss`` has the data, the
        simulation's size and the final models, which were calibrated again if the yields moved far.
        """
        return self._measurement.result

    def report(self) -> Report:
        """Compute the intervals, cross-check and plot. Nothing is written until the `Report` is saved."""
        return self._report

    @cached_property
    def _samples(self) -> dict[str, Events]:
        self._progress.say("Reading events")
        with self._noting_warnings():
            return self._inputs.read()

    @cached_property
    def _regions(self) -> list[Region]:
        samples = self._samples
        with self._noting_warnings():
            return sort_into_regions(self._plan, samples)

    @cached_property
    def _shapes(self) -> dict[str, Shapes]:
        regions = self._regions
        with self._noting_warnings():
            return {region.name: fit_shapes(self._plan, region, self._progress) for region in regions}

    @cached_property
    def _models(self) -> Models:
        shapes = self._shapes
        self._progress.say("Loading zfit")
        from .models import build_models
        from .variations import add_systematics

        with self._noting_warnings():
            nominal = build_models(self._plan, self._regions, shapes)
            return add_systematics(self._plan, self._inputs, self._regions, nominal, self._progress)

    @cached_property
    def _measurement(self) -> Measurement:
        models = self._models
        from .measurement import measure

        with self._noting_warnings():
            return measure(self._plan, self._regions, models, self._progress)

    @cached_property
    def _report(self) -> Report:
        measurement = self._measurement
        from .crosschecks import cross_check
        from .findings import Findings
        from .intervals import compute_intervals
        from .output import assemble
        from .pictures import pictures

        with self._noting_warnings():
            checks = cross_check(self._plan, self._regions, measurement, self._progress)
            intervals = compute_intervals(self._plan, measurement, self._progress)
            inputs = self._samples, self._inputs.affected, self._regions, self._shapes
            findings = Findings(self._plan, *inputs, measurement, checks, intervals)
            self._progress.say("Plotting")
            drawn = pictures(findings)
        return assemble(findings, drawn, self._warnings)

    @contextmanager
    def _noting_warnings(self) -> Iterator[None]:
        """Keep a step's warnings for the report whatever the user's filters, and then give each of them once."""
        with warnings.catch_warnings(record=True) as caught:
            for category in (ReliabilityWarning, NegativeDensityWarning, PerformanceWarning):
                warnings.simplefilter("always", category)
            yield
        for warning in caught:
            if issubclass(warning.category, DeprecationWarning):  # about the code, and not about the result
                warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
                continue
            text = renamed(one_line(warning.message, self._plan.spellings), self._plan.own_names)
            if text not in self._warnings:
                self._warnings.append(text)
                warnings.warn(text, warning.category, stacklevel=3)


class Analysis(Pipeline):
    """What ``zfit-sphharm run`` does, step by step.

    Making one checks the whole configuration, and the trees, branches and variations of every file. The steps are
    `read`, `fit_shapes`, `build_models`, `fit` and `report`. Each runs those before it, and only once.

    Parameters
    ----------
    config
        The path of a YAML file, or a mapping with the same keys. Paths in a mapping are relative to the working folder.
    systematics
        False leaves out those of the configuration.
    asimov
        Fit the events that the simulation expects. The files of the data are not opened, and need not exist.
    progress
        Print a line for each step.

    Raises
    ------
    ValueError, OSError
        With the file, the line and the key at fault.
    """

    def __init__(
        self,
        config: str | os.PathLike[str] | Mapping[str, object],
        *,
        systematics: bool = True,
        asimov: bool = False,
        progress: bool = False,
    ) -> None:
        super().__init__(load_plan(config, systematics=systematics, asimov=asimov), Progress(progress))
