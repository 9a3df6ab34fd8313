"""The findings as a page to read: ``result.txt``."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..folding.names import BACKGROUND
from ..inference.scans import Scan
from ..inference.uncertainty import Uncertainties
from . import text_systematics
from .findings import Findings, count_outside, count_unmatched
from .intervals import Outcome
from .limits import Limits
from .plan import LEVELS
from .tables import aligned, like_error


def page(findings: Findings) -> str:
    moments, closure = findings.checks.moments, findings.checks.closure
    sections = [
        _asimov(findings),
        _orders(findings) + _generator(findings),
        _yields(findings) + _set_aside(findings),
        _likelihood(findings),
        *text_systematics.sections(findings),
        *(_interval(outcome, findings.plan.is_asimov) for outcome in findings.intervals),
        [] if moments is None else [f"Moments fit, {moments.goodness_of_fit}", *_table(findings, moments.errors)],
        ["Closure was not tested." if closure is None else str(closure)],
    ]
    return "\n\n".join("\n".join(lines) for lines in sections if lines) + "\n"


def _asimov(findings: Findings) -> list[str]:
    if not findings.plan.is_asimov:
        return []
    truth = {name: value for name, value in findings.measurement.start.items() if name in findings.results}
    return ["ASIMOV: all results are expected ones, and the data were not read.", f"assumed: {_values(truth)}"]


def _orders(findings: Findings) -> list[str]:
    lines = []
    for region, component, role, model in findings.all_shapes():
        subject = findings.label(component) if role == BACKGROUND else role
        where = f" in {region}" if findings.plan.regions else ""
        lines.append(f"{subject}{where}: {model.order or 'known coefficients'}")
    return lines


def _generator(findings: Findings) -> list[str]:
    regions: dict[str, list[str]] = {}
    for region, parameters in findings.generators.items():
        if parameters is not None:
            regions.setdefault(", ".join(f"{name} = {value:.4f}" for name, value in parameters.items()), []).append(
                region
            )
    how = "as given" if findings.is_generator_given else "fitted to its true angles"
    places = {values: f" in {', '.join(own)}" * (len(regions) > 1) for values, own in regions.items()}
    return [f"generator{where}, {how}: {values}" for values, where in places.items()]


def _yields(findings: Findings) -> list[str]:
    """A row for each component, and two columns for each region."""
    if not findings.plan.has_yields:
        return []
    keys, fitted = findings.components, findings.measurement.yields
    columns = [["Yields", "", *map(findings.label, keys), "total", "Asimov" if findings.plan.is_asimov else "data"]]
    for region in findings.regions:
        expected = {key: component.events.total for key, component in region.components.items()}
        for title, kind, numbers in ((region.name, "expected", expected), ("", "fitted", fitted[region.name])):
            cells = [_count(numbers[key]) if key in numbers else "-" for key in keys]
            data = "" if title else _count(findings.observed(region))
            columns.append([title, kind, *cells, _count(sum(numbers.values())), data])
    return aligned(columns)


def _count(number: float) -> str:
    return f"{number:.1f}" if number == 0 or number >= 0.5 else f"{number:.2g}"


def _set_aside(findings: Findings) -> list[str]:
    """The events that are not where a reader would look for them."""
    lines = []
    for what, count in (("in no region, and not used", count_outside), ("with no truth", count_unmatched)):
        if found := [f"{count(events):,} of {name}" for name, events in findings.samples.items() if count(events)]:
            lines.append(f"Passing events {what}: {', '.join(found)}")
    for region in findings.regions:
        fixed = [part.label for part in region.fixed_shapes.values() if part.sample == findings.plan.signal]
        where = f" in {region.name}" if findings.plan.regions else ""
        if fixed:
            lines.append(f"{', '.join(fixed)}{where}: scaled with the signal")
    return lines


def _likelihood(findings: Findings) -> list[str]:
    measurement = findings.measurement
    title = "Likelihood fit" + " of the ASIMOV set" * findings.plan.is_asimov
    lines = [title if measurement.result.converged else f"{title}, NOT CONVERGED"]
    lines += text_systematics.results(findings) if findings.plan.systematics else _table(findings, measurement.errors)
    for name, intervals in measurement.intervals.items():
        ranges = ", ".join(f"{level} in [{low:.4g}, {high:.4g}]" for level, (low, high) in intervals.items())
        lines.append(f"{name} is at a limit, so quote an interval. Profile likelihood: {ranges}")
    if findings.fixed:
        lines.append(f"fixed: {', '.join(f'{name} = {value:g}' for name, value in findings.fixed.items())}")
    if measurement.determined:
        lines.append(f"not measured, since the fixed parameters determine it: {', '.join(measurement.determined)}")
    if findings.plan.left_out:
        lines.append(f"The errors are WITHOUT the systematics {', '.join(findings.plan.left_out)}")
    return lines


def _interval(outcome: Outcome, is_asimov: bool) -> list[str]:
    request, scan = outcome.request, outcome.scan
    title = request.title[0].upper() + request.title[1:] + " for the ASIMOV set" * is_asimov
    if outcome.failure is not None:
        return [f"{title}: NOT COMPUTED. {outcome.failure}"]
    title += f", from {request.toys} toys at each point" if request.toys else ""
    title += f", with {' and '.join(outcome.freed)} floating too" if outcome.freed else ""
    lines = [f"best fit: {_values(outcome.best_fit)}"]
    if outcome.limits is not None:
        lines += _limits(request.parameters[0], outcome.limits, is_asimov)
    elif scan is not None:
        for level, cl in LEVELS.items():
            if outcome.segments:
                lines.append(f"{level}: {' or '.join(map(_span, outcome.segments[level]))}")
            else:
                extent = zip(scan.names, _extent(scan, cl), strict=True)
                lines.append(f"{level}: within {', '.join(f'{name} {_span(ends)}' for name, ends in extent)}")
        if request.toys and any(len(segments) > 1 for segments in outcome.segments.values()):
            lines.append("A gap may be the noise of the toys. More of them will tell.")
        for minimum in scan.minima[1:]:
            where = _values({name: minimum[name] for name in scan.names})
            lines.append(f"another minimum, higher by {minimum['statistic']:.1f} in -2 ln L: {where}")
    return [title, *(f"  {line}" for line in lines)]


def _extent(scan: Scan, cl: float) -> list[tuple[float, float]]:
    """The box around a region. Where the region meets the edge of the grid it has points, but no contour."""
    accepted = np.stack(np.meshgrid(*scan.grids, indexing="ij"), axis=-1)[scan.region(cl)]
    points = np.vstack([accepted, *scan.contours(cl), [scan.minima[0][name] for name in scan.names]])
    return list(zip(points.min(axis=0), points.max(axis=0), strict=True))


def _limits(name: str, limits: Limits, is_asimov: bool) -> list[str]:
    kinds = {"observed": "Asimov" if is_asimov else "observed", "expected": "median"}
    kinds |= {f"expected_{key}{n}": f"{sign}{n} sigma" for n in (1, 2) for key, sign in (("m", "-"), ("p", "+"))}
    columns = [["", *kinds.values()]]
    columns += [[level, *(_span(limits.intervals[kind][level]) for kind in kinds)] for level in LEVELS]
    header, observed, *expected = aligned(columns)
    sides = f"{' and '.join(limits.tests)} limit{'s' * (len(limits.tests) > 1)}"
    return [header, observed, f"expected {sides} if {name} = {limits.alternative:.4g}:", *expected]


def _span(ends: tuple[float | None, float | None]) -> str:
    return f"[{', '.join('?' if end is None else f'{end:.4g}' for end in ends)}]"


def _values(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.4g}" for name, value in values.items())


def _table(findings: Findings, errors: Uncertainties) -> list[str]:
    """The parameters in the order of the plan, and then the derived quantities that were measured."""
    if findings.plan.systematics:  # what uncertainties calls statistical would include them
        entries = {name: errors[name] for name in findings.results if name in errors.names}
        cells = [[key, *(like_error(e[key], e["error"]) for e in entries.values())] for key in ("value", "error")]
        return aligned([["", *entries], *cells])
    header, *lines = str(errors).splitlines()
    rows, floating = dict(zip(errors.names, lines, strict=True)), findings.measurement.models.floating
    hidden = {*floating, *findings.measurement.determined}
    return [header, *(rows[name] for name in floating if name in rows), *(rows[n] for n in rows if n not in hidden)]
