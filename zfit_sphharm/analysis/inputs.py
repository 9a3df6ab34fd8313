"""The events and the detector models of an analysis. Nothing here needs TensorFlow, so bad input is refused quickly."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from .._typing import FloatArray
from .._warnings import ReliabilityWarning
from ..detector.background import BackgroundModel
from ..detector.efficiency import EfficiencyModel
from ..detector.loading import load
from ..detector.resolution import ResolutionExpansion
from ..detector.response import DetectorResponse
from ..events import Events, read_events
from ..folding.detector import Detector, slot_of
from ..positive.sample import observed_columns
from .settings import Settings


@dataclass(frozen=True)
class Samples:
    data: Events
    signal_mc: Events | None
    background_mc: Events | None


def load_saved(settings: Settings) -> dict[str, Any]:
    """The saved detector models by their role."""
    models: dict[str, Any] = {}
    for path in settings.detector:
        model = load(path)
        if models.setdefault(slot_of(model), model) is not model:
            raise ValueError(f"--detector must hold one model of each kind, got a second {slot_of(model)} in {path}.")
    if not settings.signal_mc and not set(models) - {"background"}:
        raise ValueError("The signal's detector must be given, as --signal-mc or in --detector; got a background only.")
    Detector(**models)
    return models


def read_samples(settings: Settings, progress: bool) -> Samples:
    def read(files: Sequence[str], weight: str | None, truth: bool) -> Events:
        options: dict[str, Any] = {"tree": settings.tree, "branches": settings.branches, "unit": settings.unit}
        events = read_events(
            files, weight=False if settings.no_weights else weight, truth=truth, progress=progress, **options
        )
        if events.reco is None:
            raise ValueError(f"{events.files[0]}: the file must hold reconstructed events, got true ones only")
        if events.reco.shape[1] < settings.angles:
            raise ValueError(f"{events.files[0]}: cos_theta is not stored, so the fit needs --angles 2")
        return events

    return Samples(
        read(settings.data, settings.data_weight, False),
        read(settings.signal_mc, settings.weight, True) if settings.signal_mc else None,
        read(settings.background_mc, settings.weight, False) if settings.background_mc else None,
    )


def observed(events: Events, settings: Settings) -> FloatArray:
    assert events.reco is not None
    return observed_columns(events.reco, settings.angles)


def fit_detector(
    settings: Settings, samples: Samples, saved: dict[str, Any], say: Callable[[str], None], progress: bool
) -> Detector:
    """The saved models, and fits to the simulation for the rest."""
    models, mc = dict(saved), samples.signal_mc
    if mc is not None and mc.true is not None and not set(saved) - {"background"}:
        if mc.true.shape[1] < 3:
            message = "The simulation lacks the true cos_theta, so the detector's dependence on it may bias the fit."
            warnings.warn(message, ReliabilityWarning, stacklevel=2)
        say(f"Fitting the detector to {len(mc.true):,} simulated events")
        options: dict[str, Any] = {"weights": mc.weights, "l_max": settings.l_max, "progress": progress}
        if settings.model == "response":
            models["response"] = DetectorResponse.fit(mc.true, observed(mc, settings), mc.passed, **options)
        else:
            models["efficiency"] = EfficiencyModel.fit(mc.true[:, -settings.angles :], mc.passed, **options)
            models["resolution"] = ResolutionExpansion.fit(mc.true[mc.passed], mc.reco, weights=mc.reco_weights)
    if (control := samples.background_mc) is not None and "background" not in saved:
        say(f"Fitting the background to {len(control.reco_weights):,} events")
        models["background"] = BackgroundModel.fit(
            observed(control, settings),
            weights=control.reco_weights,
            l_max=settings.background_l_max,
            progress=progress,
        )
    return Detector(**models)
