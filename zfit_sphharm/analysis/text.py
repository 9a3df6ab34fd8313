"""The findings as a page to read: ``result.txt``."""

from __future__ import annotations

from collections.abc import Sequence

from ..folding.names import BACKGROUND
from ..inference.uncertainty import Uncertainties
from .findings import Findings, count_outside, count_unmatched


def page(findings: Findings) -> str:
    moments, closure = findings.checks.moments, findings.checks.closure
    sections = [
        _orders(findings) + _generator(findings),
        _yields(findings) + _set_aside(findings),
        _likelihood(findings),
        [] if moments is None else [f"Moments fit, {moments.goodness_of_fit}", *_table(findings, moments.errors)],
        ["Closure was not tested." if closure is None else str(closure)],
    ]
    return "\n\n".join("\n".join(lines) for lines in sections if lines) + "\n"


def _orders(findings: Findings) -> list[str]:
    lines = []
    for region, component, role, model in findings.all_shapes():
        subject = findings.label(component) if role == BACKGROUND else role
        where = f" in {region}" if findings.plan.regions else ""
        lines.append(f"{subject}{where}: {model.order or 'known coefficients'}")
    return lines


def _generator(findings: Findings) -> list[str]:
    if (parameters := findings.generator) is None:
        return []
    values = ", ".join(f"{name} = {value:.4f}" for name, value in parameters.items())
    return [f"generator, {'as given' if findings.is_generator_given else 'fitted to its true angles'}: {values}"]


def _yields(findings: Findings) -> list[str]:
    """A row for each component, and two columns for each region."""
    if not findings.plan.has_yields:
        return []
    keys, fitted = findings.components, findings.measurement.yields
    columns = [["Yields", "", *map(findings.label, keys), "total", "data"]]
    for region in findings.regions:
        expected = {key: component.events.total for key, component in region.components.items()}
        for title, kind, numbers in ((region.name, "expected", expected), ("", "fitted", fitted[region.name])):
            cells = [_count(numbers[key]) if key in numbers else "-" for key in keys]
            data = "" if title else _count(region.data.total)
            columns.append([title, kind, *cells, _count(sum(numbers.values())), data])
    return _aligned(columns)


def _count(number: float) -> str:
    return f"{number:.1f}" if number == 0 or number >= 0.5 else f"{number:.2g}"


def _aligned(columns: Sequence[Sequence[str]]) -> list[str]:
    first, *others = ([cell.rjust(max(map(len, column))) for cell in column] for column in columns)
    rows = zip((cell.strip().ljust(len(cell)) for cell in first), *others, strict=True)
    return ["  ".join(row).rstrip() for row in rows]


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
    lines = ["Likelihood fit" if measurement.result.converged else "Likelihood fit, NOT CONVERGED"]
    lines += _table(findings, measurement.errors)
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


def _table(findings: Findings, errors: Uncertainties) -> list[str]:
    """The parameters in the order of the plan, and then the derived quantities that were measured."""
    header, *lines = str(errors).splitlines()
    rows, floating = dict(zip(errors.names, lines, strict=True)), findings.measurement.models.floating
    hidden = {*floating, *findings.measurement.determined}
    return [header, *(rows[name] for name in floating if name in rows), *(rows[n] for n in rows if n not in hidden)]
