"""The fits to the simulation: in each region, a response for the signal and a shape for every other component."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from .._typing import Fields, FloatArray
from .._warnings import ReliabilityWarning
from ..detector.background import BackgroundModel
from ..detector.efficiency import EfficiencyModel
from ..detector.generator import fit_generator
from ..detector.interface import as_record
from ..detector.loading import from_record
from ..detector.resolution import ResolutionExpansion
from ..detector.response import DetectorResponse
from ..events import Events
from ..folding.names import BACKGROUND, SIGNAL
from ..harmonics.basis import harmonic_basis
from .jobs import Jobs, Started
from .plan import Plan
from .progress import Progress
from .records import Record
from .regions import Reconstructed, Region


@dataclass(frozen=True)
class Shapes:
    """The detector models of one region."""

    #: By their argument of `DetectorFoldedPDF`. A control region has none.
    signal: Fields
    #: By the component's name.
    backgrounds: dict[str, BackgroundModel]


class _Fit(NamedTuple):
    """One job. It gives its models by their role, and depends on its arguments alone."""

    region: str
    component: str
    #: What the progress says, and what an error is about if there are several fits.
    line: str
    subject: str | None
    function: Callable[..., Record]
    arguments: tuple[object, ...]
    #: The events whose generator's density the job has to fit first.
    generated: Events | None = None

    @property
    def key(self) -> tuple[object, ...]:
        return self.function.__name__, self.arguments


def start_shapes(
    plan: Plan, regions: Sequence[Region], jobs: Jobs, progress: Progress
) -> Callable[[], dict[str, Shapes]]:
    """Returns what waits for the shapes of each region: the saved models, and fits to the simulation for the rest."""
    signal = {slot: model for slot, model in plan.saved.items() if slot != BACKGROUND}
    backgrounds = {slot: model for slot, model in plan.saved.items() if isinstance(model, BackgroundModel)}
    shapes = {region.name: Shapes(dict(signal), dict(backgrounds)) for region in regions}
    fits = [fit for region in regions for fit in _fits(plan, region, shapes[region.name])]
    fits.sort(key=lambda fit: fit.component != SIGNAL)
    return partial(_collect, shapes, fits, _start(fits, jobs), progress)


def _start(fits: Sequence[_Fit], jobs: Jobs) -> list[Started]:
    """Regions share their generated events, whose density is fitted once while the backgrounds keep workers busy."""
    started, generators, waiting = {}, {}, {}
    for i, fit in enumerate(fits):
        if fit.generated is not None and jobs.are_spread and not jobs.has("shape", fit.key):
            waiting[i] = events = id(fit.generated.true)
            if events not in generators:
                generators[events] = jobs.workers.start(partial(_generator, fit.generated))
    for i, fit in sorted(enumerate(fits), key=lambda item: item[0] in waiting):
        known = {"known": generators[waiting[i]].result()} if i in waiting else {}
        started[i] = jobs.start("shape", fit.key, partial(fit.function, *fit.arguments, jobs.bars, **known))
    return [started[i] for i in range(len(fits))]


def _collect(
    shapes: dict[str, Shapes], fits: Sequence[_Fit], started: Sequence[Started], progress: Progress
) -> dict[str, Shapes]:
    for fit, job in zip(fits, started, strict=True):
        progress.say(fit.line, job.is_cached)
        with _about(fit.subject):
            models: Fields = {role: from_record(own) for role, own in job.result().items()}
        if fit.component == SIGNAL:
            shapes[fit.region].signal.update(models)
        else:
            shapes[fit.region].backgrounds[fit.component] = models[BACKGROUND]
    return shapes


def _fits(plan: Plan, region: Region, saved: Shapes) -> Iterator[_Fit]:
    where = f" in {region.name}" if plan.regions else ""
    if (mc := region.generated) is not None and not saved.signal:
        line = f"Fitting the detector{where} to {len(mc.passed):,} simulated events"
        fit = partial(_Fit, region.name, SIGNAL, line, f"{plan.signal}{where}" if where else None)
        component = region.components[SIGNAL]
        sample = plan.samples[component.sample]
        bare = Events(mc.reco, mc.true, mc.passed, mc.weights, corrected_weights=mc.corrected_weights)
        if mc.true is not None and mc.true.shape[1] < 3:
            message = "The simulation lacks the true cos_theta, so the detector's dependence on it may bias the fit."
            warnings.warn(message, ReliabilityWarning, stacklevel=2)
        if plan.model == "response":
            arguments = bare, component.events.angles, sample.generator, sample.l_max
            yield fit(_fit_response, arguments, bare if sample.generator is None else None)
        else:
            yield fit(_fit_basic, (bare, plan.angles, sample.l_max))
    for key, component in region.fixed_shapes.items():
        if key not in saved.backgrounds:
            events, sample = component.events, plan.samples[component.sample]
            line = f"Fitting {'the ' * (key == BACKGROUND)}{component.label}{where} to {len(events.weights):,} events"
            subject, l_max = None if key == BACKGROUND else component.label + where, sample.l_max
            yield _Fit(region.name, key, line, subject, _fit_background, (events, None if sample.is_signal else l_max))


def _generator(mc: Events, known: Fields | None = None) -> Fields | None:
    """`fit_generator` as a response calls it. What is wrong with the events is for that response to say."""
    assert mc.true is not None
    with contextlib.suppress(ValueError):
        return fit_generator(mc.true, mc.weights, harmonic_basis(mc.true.shape[1], 2, 1), known)
    return None


def _fit_response(
    mc: Events,
    angles: FloatArray,
    generator: Mapping[str, float] | None,
    l_max: int | None,
    bars: bool,
    known: Fields | None = None,
) -> Record:
    assert mc.true is not None
    if known is not None:
        _generator(mc, known)
    response = DetectorResponse.fit(
        mc.true,
        angles,
        mc.passed,
        weights=mc.weights,
        reco_weights=mc.reco_weights,
        generator=generator,
        l_max=l_max,
        progress=bars,
    )
    return {"response": as_record(response)}


def _fit_basic(mc: Events, n_angles: int, l_max: int | None, bars: bool) -> Record:
    assert mc.true is not None
    assert mc.reco is not None
    if mc.corrected_weights is not None:
        raise ValueError("The basic model cannot take scale factors. Use the default model, or no --truth-weight.")
    efficiency = EfficiencyModel.fit(mc.true[:, -n_angles:], mc.passed, weights=mc.weights, l_max=l_max, progress=bars)
    resolution = ResolutionExpansion.fit(mc.true[mc.passed], mc.reco, weights=mc.reco_weights)
    return {"efficiency": as_record(efficiency), "resolution": as_record(resolution)}


def _fit_background(events: Reconstructed, l_max: int | None, bars: bool) -> Record:
    return {
        BACKGROUND: as_record(BackgroundModel.fit(events.angles, weights=events.weights, l_max=l_max, progress=bars))
    }


@contextlib.contextmanager
def _about(subject: str | None) -> Iterator[None]:
    """Say which of several fits an error comes from."""
    try:
        yield
    except ValueError as error:
        if subject is None:
            raise
        raise ValueError(f"{subject}: {error}") from None
