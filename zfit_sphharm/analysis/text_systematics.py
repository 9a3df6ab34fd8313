"""The parts of ``result.txt`` that say where the errors come from."""

from __future__ import annotations

import math
from collections.abc import Sequence

from .findings import Findings
from .plan import SOURCES
from .tables import aligned, like_error, listed

#: The page shows the top of each ranking, and result.json all of it.
_MOST_RANKED = 10


def results(findings: Findings) -> list[str]:
    """The table of the fit, with the systematics' part of each error in a column of its own."""
    errors, budget = findings.measurement.errors, findings.measurement.budget
    assert budget is not None
    rows = [["", "value", "error", *SOURCES, "systematics", ""]]
    for name in findings.results:
        entry, parts = errors[name], budget.breakdown[name]
        rest = math.hypot(*(part for source, part in parts.items() if source not in SOURCES))
        numbers = [entry["value"], entry["error"], *(parts[source] for source in SOURCES), rest]
        remark = "not measurable" if name in errors.unmeasurable else "at a limit" if name in errors.at_limit else ""
        rows.append([name, *(like_error(number, entry["error"]) for number in numbers), remark])
    return aligned(list(zip(*rows, strict=True)))


def sections(findings: Findings) -> list[list[str]]:
    budget = findings.measurement.budget
    if budget is None or not budget.pulls:
        return []
    names = [name for name in findings.of_interest if name not in findings.measurement.errors.unmeasurable]
    return [_nuisances(findings), *([_split(findings, names), _ranking(findings, names)] if names else [])]


def _nuisances(findings: Findings) -> list[str]:
    plan, measurement = findings.plan, findings.measurement
    if not plan.systematics:
        return []
    rows, notes = [["Systematics", "value", "error"]], [""]
    for name, systematic in plan.systematics.items():
        if name in findings.pruned:
            continue
        entry, samples, regions = measurement.errors[name], findings.affected[name], measurement.models.acts_in[name]
        rows.append([name, f"{entry['value']:+z.2f}", f"{entry['error']:.2f}"])
        remarks = [f"group {systematic.group}"] * (systematic.group is not None)
        remarks += [f"on {', '.join(samples)}"] * (len(samples) < len(plan.samples))
        remarks += [f"only in {', '.join(regions)}"] * (len(regions) < len(findings.regions))
        remarks += ["at a limit"] * (name in measurement.errors.at_limit)
        notes.append("; ".join(remarks))
    lines = [f"{row}  {note}".rstrip() for row, note in zip(aligned(list(zip(*rows, strict=True))), notes, strict=True)]
    pruned = listed("pruned, as negligible or pure noise: ", findings.pruned or ["none"])
    return (lines if len(rows) > 1 else ["Systematics"]) + pruned


def _split(findings: Findings, names: Sequence[str]) -> list[str]:
    errors, budget = findings.measurement.errors, findings.measurement.budget
    assert budget is not None
    grouped = {systematic.group for systematic in findings.plan.systematics.values()}
    shares = {
        source: max(budget.breakdown[name][source] / errors[name]["error"] for name in names)
        for source in budget.breakdown[names[0]]
        if source in grouped or source not in (*SOURCES, *findings.pruned)
    }
    sources = [*SOURCES, *sorted(shares, key=shares.__getitem__, reverse=True)]
    columns = [["Error from", *sources, "total"]]
    for name in names:
        parts, error = budget.breakdown[name], errors[name]["error"]
        columns.append([name, *(like_error(part, error) for part in (*map(parts.__getitem__, sources), error))])
    return aligned(columns)


def _ranking(findings: Findings, names: Sequence[str]) -> list[str]:
    errors, budget = findings.measurement.errors, findings.measurement.budget
    assert budget is not None
    lines = []
    for name in names:
        ranked = [(key, shift) for key, shift in budget.ranking[name].items() if key not in (name, *findings.pruned)]
        entries = [f"{key} {like_error(shift, errors[name]['error'], '+')}" for key, shift in ranked[:_MOST_RANKED]]
        entries += [f"and {len(ranked) - _MOST_RANKED} more"] * (len(ranked) > _MOST_RANKED)
        lines += listed(f"  {name}: ", entries)
    return ["Ranking, by the shift for +1 sigma", *lines] if lines else []
