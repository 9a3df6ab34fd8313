"""The fits to the simulation: in each region, a response for the signal and a shape for every other component."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from .._typing import Fields
from .._warnings import ReliabilityWarning
from ..detector.background import BackgroundModel
from ..detector.efficiency import EfficiencyModel
from ..detector.model import DetectorModel
from ..detector.resolution import ResolutionExpansion
from ..detector.response import DetectorResponse
from ..events import Events
from ..folding.names import BACKGROUND, SIGNAL
from .plan import Plan
from .progress import Progress
from .regions import Region


@dataclass(frozen=True)
class Shapes:
    """The detector models of one region."""

    #: By their argument of `DetectorFoldedPDF`. A control region has none.
    signal: Fields
    #: By the component's name.
    backgrounds: dict[str, BackgroundModel]


def fit_shapes(plan: Plan, region: Region, progress: Progress) -> Shapes:
    """The saved models, and fits to the simulation for the rest."""
    signal = {slot: model for slot, model in plan.saved.items() if slot != BACKGROUND}
    backgrounds = {slot: model for slot, model in plan.saved.items() if isinstance(model, BackgroundModel)}
    where = f" in {region.name}" if plan.regions else ""
    if region.generated is not None and not signal:
        progress.say(f"Fitting the detector{where} to {len(region.generated.passed):,} simulated events")
        with _about(f"{plan.signal}{where}" if where else None):
            signal = _fit_signal(plan, region, region.generated, progress)
    for key, component in region.fixed_shapes.items():
        if key in backgrounds:
            continue
        events, sample = component.events, plan.samples[component.sample]
        l_max = None if sample.is_signal else sample.l_max
        progress.say(
            f"Fitting {'the ' * (key == BACKGROUND)}{component.label}{where} to {len(events.weights):,} events"
        )
        with _about(None if key == BACKGROUND else component.label + where):
            backgrounds[key] = BackgroundModel.fit(
                events.angles, weights=events.weights, l_max=l_max, progress=progress.bars
            )
    return Shapes(signal, backgrounds)


def _fit_signal(plan: Plan, region: Region, mc: Events, progress: Progress) -> dict[str, DetectorModel]:
    assert mc.true is not None
    assert mc.reco is not None
    if mc.true.shape[1] < 3:
        message = "The simulation lacks the true cos_theta, so the detector's dependence on it may bias the fit."
        warnings.warn(message, ReliabilityWarning, stacklevel=2)
    component = region.components[SIGNAL]
    sample = plan.samples[component.sample]
    if plan.model == "response":
        response = DetectorResponse.fit(
            mc.true,
            component.events.angles,
            mc.passed,
            weights=mc.weights,
            reco_weights=mc.reco_weights,
            generator=sample.generator,
            l_max=sample.l_max,
            progress=progress.bars,
        )
        return {"response": response}
    if mc.corrected_weights is not None:
        raise ValueError("The basic model cannot take scale factors. Use the default model, or no --truth-weight.")
    true = mc.true[:, -plan.angles :]
    return {
        "efficiency": EfficiencyModel.fit(
            true, mc.passed, weights=mc.weights, l_max=sample.l_max, progress=progress.bars
        ),
        "resolution": ResolutionExpansion.fit(mc.true[mc.passed], mc.reco, weights=mc.reco_weights),
    }


@contextmanager
def _about(subject: str | None) -> Iterator[None]:
    """Say which of several fits an error comes from."""
    try:
        yield
    except ValueError as error:
        if subject is None:
            raise
        raise ValueError(f"{subject}: {error}") from None
