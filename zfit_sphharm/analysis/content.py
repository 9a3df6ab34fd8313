"""The findings as data for programs: ``result.json``."""

from __future__ import annotations

import dataclasses
import math
import platform
from collections.abc import Mapping, Sequence
from importlib import metadata

import numpy as np

from .._version import __version__
from ..events import Events
from ..inference.uncertainty import Uncertainties
from ..likelihood.goodness import GoodnessOfFit
from .findings import Findings, Shape, count_outside, count_unmatched
from .intervals import Outcome
from .pictures import interval_stem
from .plan import DATA, LEVELS
from .regions import Region

FORMAT, FORMAT_VERSION = "zfit-sphharm result", 1
_PACKAGES = ("zfit", "tensorflow", "numpy", "scipy", "uproot", "vector")


def content(findings: Findings, saved: Mapping[str, Shape], warnings: Sequence[str]) -> object:
    """JSON data, in which null stands for what is infinite or undefined. `saved` has the stems of the models' files."""
    plan, measurement = findings.plan, findings.measurement
    errors, result, names = measurement.errors, measurement.result, measurement.models.floating
    block = np.ix_(*[[errors.names.index(name) for name in names]] * 2)
    parameters = _entries(errors, names)
    for name, intervals in measurement.intervals.items():
        parameters[name]["intervals"] = intervals
    derived = _entries(errors, [name for name in errors.names if name not in names])
    for name, entry in derived.items():
        entry["determined_by_fixed"] = name in measurement.determined
    inputs = {plan.input_keys.get(name, name): _describe(events) for name, events in findings.samples.items()}
    return _plain(
        {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "asimov": plan.is_asimov,
            "asimov_truth": measurement.start if plan.is_asimov else None,
            "parameters": parameters,
            "fixed": findings.fixed,
            "derived": derived,
            "covariance": {
                "names": names,
                "total": errors.covariance[block],
                "statistical": errors.statistical_covariance[block],
                "simulation": errors.simulation_covariance[block],
            },
            "fit": {"converged": result.converged, "nll": result.fmin, "edm": result.edm, "message": result.message},
            "yields": {r.name: _yields(findings, r) for r in findings.regions} if plan.has_yields else None,
            "generator": next(iter(findings.generators.values()), None),
            "generators": findings.generators,
            **_budget(findings),
            "systematics": {name: _systematic(findings, name) for name in plan.systematics},
            "pruned": findings.pruned,
            "intervals": [_interval(i, outcome) for i, outcome in enumerate(findings.intervals)],
            **_cross_checks(findings),
            "systematics_left_out": plan.left_out,
            "warnings": warnings,
            "detector": {stem: _detector(findings, stem, shape) for stem, shape in saved.items()},
            "inputs": inputs | {key: None for key in (DATA, *plan.input_keys.values()) if key not in inputs},
            "settings": plan.settings,
            "versions": {"zfit-sphharm": __version__, "python": platform.python_version()} | _versions(),
        }
    )


def _entries(errors: Uncertainties, names: Sequence[str]) -> dict[str, dict[str, object]]:
    return {
        name: {**errors[name], "at_limit": name in errors.at_limit, "measurable": name not in errors.unmeasurable}
        for name in names
    }


def _yields(findings: Findings, region: Region) -> dict[str, object]:
    components = {
        findings.label(key): {
            "sample": component.sample,
            "expected": component.events.total,
            "fitted": findings.measurement.yields[region.name][key],
            "simulated_events": len(component.events.weights),
        }
        for key, component in region.components.items()
    }
    return {"data": findings.observed(region), "components": components}


def _budget(findings: Findings) -> dict[str, object]:
    if (budget := findings.measurement.budget) is None:
        return dict.fromkeys(("breakdown", "ranking", "pulls"))
    pulls = {name: {"value": value, "error": error} for name, (value, error) in budget.pulls.items()}
    names = [name for name in budget.ranking if name not in findings.plan.systematics]
    return {"breakdown": budget.breakdown, "ranking": {name: budget.ranking[name] for name in names}, "pulls": pulls}


def _systematic(findings: Findings, name: str) -> dict[str, object]:
    regions = findings.measurement.models.acts_in[name]
    return {"group": findings.plan.systematics[name].group, "samples": findings.affected[name], "regions": regions}


def _interval(position: int, outcome: Outcome) -> dict[str, object]:
    request, scan, limits = outcome.request, outcome.scan, outcome.limits
    entry: dict[str, object] = {"parameters": request.parameters, "method": request.method, "failure": outcome.failure}
    if len(request.parameters) == 1:
        entry |= dict.fromkeys(LEVELS)
    if outcome.failure is not None:
        return entry
    entry |= {
        "best_fit": outcome.best_fit,
        "freed": outcome.freed,
        "picture": f"{interval_stem(position, outcome)}.png",
    }
    if limits is not None:
        scans = {side: {"grid": test.poinull.values, **test.pvalues()} for side, test in limits.tests.items()}
        expected = {kind: levels for kind, levels in limits.intervals.items() if kind != "observed"}
        return entry | limits.intervals["observed"] | {"alternative": limits.alternative, **expected, "scans": scans}
    assert scan is not None
    if request.toys:
        entry |= {"toys": request.toys, "seed": request.seed}
    if len(request.parameters) == 1:
        entry |= {level: scan.interval(cl) for level, cl in LEVELS.items()} | {"segments": outcome.segments}
    else:
        entry["contours"] = {level: scan.contours(cl) for level, cl in LEVELS.items()}
    points = {"grids": scan.grids, "statistic": np.where(scan.allowed, scan.statistic, np.inf)}
    points["p_values"] = scan.p_values * scan.allowed
    return entry | {"minima": scan.minima, "failed_fits": scan.n_failed, "scan": points}


def _cross_checks(findings: Findings) -> dict[str, object]:
    found: dict[str, object] = {"moments": None, "closure": None}
    if findings.checks.moments is not None:
        errors, goodness = findings.checks.moments
        names = [name for name in findings.measurement.models.floating if name in errors.names]
        found["moments"] = {"parameters": _entries(errors, names), **_fields(goodness)}
    coefficients, covariance, failure = findings.checks.unfolded
    unfolded = {"labels": list(coefficients), "values": list(coefficients.values()), "covariance": covariance}
    found["unfolded"] = unfolded | {"failure": failure}
    if (closure := findings.checks.closure) is not None:
        found["closure"] = _fields(closure) | {"passed": closure.passed, "largest_bias": closure.largest_bias}
    return found


def _detector(findings: Findings, stem: str, shape: Shape) -> dict[str, object]:
    where = {"region": shape.region, "component": findings.label(shape.component)}
    return {"file": f"{stem}.json", "order": shape.model.order, **where}


def _describe(events: Events) -> dict[str, object]:
    return {
        "files": events.files,
        "events": len(events.passed),
        "passing": events.passed.sum(),
        "sum_of_passing_weights": events.reco_weights.sum(),
        "outside_regions": count_outside(events),
        "without_truth": count_unmatched(events),
    }


def _versions() -> dict[str, str]:
    installed = {distribution.name for distribution in metadata.distributions()}
    return {package: metadata.version(package) for package in _PACKAGES if package in installed}


def _fields(record: object) -> dict[str, object]:
    return vars(record) | ({"p_value": record.p_value} if isinstance(record, GoodnessOfFit) else {})


def _plain(value: object) -> object:
    if dataclasses.is_dataclass(value):
        return _plain(_fields(value))
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
