"""A measurement as a table to read and as the content of ``result.json``."""

from __future__ import annotations

import dataclasses
import math
import platform
from collections.abc import Mapping, Sequence
from importlib import metadata
from typing import Any

import numpy as np

from .._version import __version__
from ..events import Events
from ..folding.detector import Detector
from ..inference.uncertainty import Uncertainties
from ..likelihood.goodness import GoodnessOfFit
from .inputs import Samples
from .measurement import Measurement
from .settings import Plan, Settings

FORMAT, FORMAT_VERSION = "zfit-sphharm result", 1
_PACKAGES = ("zfit", "tensorflow", "numpy", "scipy", "uproot", "vector")


def table(measurement: Measurement, plans: Mapping[str, Plan], detector: Detector) -> str:
    lines = [f"{slot}: {model.order or 'known coefficients'}" for slot, model in detector.models().items()]
    header, *rows = str(measurement.errors).splitlines()
    names = [name for name, plan in plans.items() if plan.floating]
    fitted = [row for name, row in zip(measurement.errors.names, rows, strict=True) if name in names]
    lines += ["", "Likelihood fit" if measurement.result.converged else "Likelihood fit, NOT CONVERGED", header]
    lines += [*fitted, *(row for row in rows if row not in fitted)]
    for name, intervals in measurement.intervals.items():
        ranges = ", ".join(f"{level} in [{low:.4g}, {high:.4g}]" for level, (low, high) in intervals.items())
        lines.append(f"{name} is at a limit, so quote an interval. Profile likelihood: {ranges}")
    if fixed := [f"{name} = {plan.value:g}" for name, plan in plans.items() if not plan.floating]:
        lines.append(f"fixed: {', '.join(fixed)}")
    if measurement.moments is not None:
        lines += ["", f"Moments fit, {measurement.moments[1]}", str(measurement.moments[0])]
    return "\n".join(
        [*lines, "", "Closure was not tested." if measurement.closure is None else str(measurement.closure)]
    )


def document(
    measurement: Measurement,
    settings: Settings,
    plans: Mapping[str, Plan],
    samples: Samples,
    detector: Detector,
    warnings: Sequence[str],
) -> dict[str, Any]:
    """JSON data, in which null stands for what is infinite or undefined."""
    errors, result, closure = measurement.errors, measurement.result, measurement.closure
    names = [name for name, plan in plans.items() if plan.floating]
    block = np.ix_(*[[errors.names.index(name) for name in names]] * 2)
    parameters = _entries(errors, names)
    for name, intervals in measurement.intervals.items():
        parameters[name]["intervals"] = intervals
    moments = measurement.moments
    content = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "parameters": parameters,
        "fixed": {name: plan.value for name, plan in plans.items() if not plan.floating},
        "derived": _entries(errors, [name for name in errors.names if name not in names]),
        "covariance": {
            "names": names,
            "total": errors.covariance[block],
            "statistical": errors.statistical_covariance[block],
            "simulation": errors.simulation_covariance[block],
        },
        "fit": {"converged": result.converged, "nll": result.fmin, "edm": result.edm, "message": result.message},
        "moments": moments and {"parameters": _entries(moments[0], names)} | _plain(moments[1]),
        "closure": closure and _plain(closure) | {"passed": closure.passed, "largest_bias": closure.largest_bias},
        "warnings": warnings,
        "detector": {slot: {"file": f"{slot}.json", "order": model.order} for slot, model in detector.models().items()},
        "inputs": {name: events and _describe(events) for name, events in vars(samples).items()},
        "settings": settings,
        "versions": {"zfit-sphharm": __version__, "python": platform.python_version()} | _versions(),
    }
    return _plain(content)


def _entries(errors: Uncertainties, names: Sequence[str]) -> dict[str, dict[str, Any]]:
    return {
        name: {**errors[name], "at_limit": name in errors.at_limit, "measurable": name not in errors.unmeasurable}
        for name in names
    }


def _describe(events: Events) -> dict[str, Any]:
    counts = {"events": len(events.passed), "passing": int(events.passed.sum())}
    return {"files": events.files, **counts, "sum_of_passing_weights": events.reco_weights.sum()}


def _versions() -> dict[str, str]:
    installed = {distribution.name for distribution in metadata.distributions()}
    return {package: metadata.version(package) for package in _PACKAGES if package in installed}


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        extra = {"p_value": value.p_value} if isinstance(value, GoodnessOfFit) else {}
        return _plain(vars(value) | extra)
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
