"""The steps of an analysis, in order. TensorFlow is imported for the models, or while workers fit the shapes."""

from __future__ import annotations

import importlib
import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

from .._warnings import NegativeDensityWarning, PerformanceWarning, ReliabilityWarning
from ..detector.model import DetectorModel
from ..events import Events
from ..folding.names import SIGNAL
from ..parallel.tasks import Executor
from .calibrations import Calibrations, expected_regions
from .config.resolve import load_plan
from .effects import measure_effects
from .inputs import Inputs
from .jobs import Jobs
from .plan import Plan
from .progress import Progress
from .regions import Region, sort_into_regions
from .report import Report
from .shapes import Shapes, start_shapes
from .wording import one_line, renamed

if TYPE_CHECKING:
    from ..fitting.minimizer import NewtonResult
    from ..pdf.folded import DetectorFoldedPDF
    from .measurement import Measurement
    from .models import Models


class Pipeline:
    """Runs a plan. Each step runs those before it, and only once."""

    def __init__(
        self,
        plan: Plan,
        progress: Progress,
        executor: Executor | None = None,
        cache: str | os.PathLike[str] | None = None,
    ) -> None:
        self._plan, self._progress, self._jobs = plan, progress, Jobs(progress, executor, cache)
        self._calibrations, self._has_zfit = Calibrations(self._jobs), False
        #: The texts of all warnings so far, for the report.
        self._warnings: list[str] = []
        with self._noting_warnings():
            self._inputs = Inputs(plan, self._jobs)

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
            collect = start_shapes(self._plan, regions, self._jobs, self._progress)
        if self._jobs.are_spread:
            self._load_zfit()
        with self._noting_warnings():
            return collect()

    @cached_property
    def _models(self) -> Models:
        plan, regions, shapes = self._plan, self._regions, self._shapes
        with self._noting_warnings():
            expected = expected_regions(plan, regions, shapes)
            for region in expected.values():
                self._calibrations.foresee(region)
            effects = measure_effects(plan, self._inputs, regions, expected, self._jobs, self._progress)
            self._jobs.scratch.clear()
        self._load_zfit()
        from .models import build_models
        from .variations import add_systematics

        with self._noting_warnings():
            return add_systematics(plan, regions, build_models(plan, regions, shapes), effects)

    @cached_property
    def _measurement(self) -> Measurement:
        models = self._models
        from .measurement import measure

        with self._noting_warnings():
            return measure(self._plan, self._regions, models, self._progress)

    @cached_property
    def _report(self) -> Report:
        measurement = self._measurement
        from . import pictures
        from .crosschecks import check_by_moments, start_closure, with_closure
        from .findings import Findings
        from .intervals import start_intervals
        from .output import assemble

        with self._noting_warnings():
            closure = start_closure(self._plan, self._regions, measurement, self._jobs.workers)
            intervals = start_intervals(self._plan, measurement, self._jobs, self._progress)
            checks = check_by_moments(self._plan, measurement)
            inputs = self._samples, self._inputs.affected, self._regions, self._shapes
            findings = Findings(self._plan, *inputs, measurement, checks, intervals=())
            drawing = pictures.of_fit(findings, self._jobs.workers)
            findings = replace(findings, intervals=intervals())
            drawing |= pictures.of_intervals(findings, self._jobs.workers)
            if closure is not None:
                self._progress.say("Testing closure")
                findings = replace(findings, checks=with_closure(self._plan, checks, closure.result()))
            self._progress.say("Plotting")
            drawn = {name: task.result() for name, task in drawing.items()}
        self._jobs.cache.prune()
        return assemble(findings, drawn, self._warnings)

    def _load_zfit(self) -> None:
        """Call it outside of the steps: its warnings are about the installation, and not for the report."""
        if not self._has_zfit:
            self._progress.say("Loading zfit")
            importlib.import_module(".pictures", __package__)
            self._has_zfit = True

    @contextmanager
    def _noting_warnings(self) -> Iterator[None]:
        """Keep a step's warnings for the report whatever the user's filters, and then give each of them once."""
        with warnings.catch_warnings(record=True) as caught, self._calibrations.serving():
            for category in (ReliabilityWarning, NegativeDensityWarning, PerformanceWarning):
                warnings.simplefilter("always", category)
            yield
            self._jobs.cache.warn_of_faults()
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
    executor
        A ``concurrent.futures`` executor or a dask client, whose workers read the files, fit and calibrate the shapes,
        sum the variations, test closure, scan, throw the toys and draw. Processes must be spawned. The result does not
        depend on it.
    cache
        A folder that keeps the events, shapes, calibrations, variations and toys for later runs. By default none.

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
        executor: Executor | None = None,
        cache: str | os.PathLike[str] | None = None,
    ) -> None:
        plan = load_plan(config, systematics=systematics, asimov=asimov)
        super().__init__(plan, Progress(progress), executor, cache)
