"""The pictures of the report, as PNG files in memory."""

from __future__ import annotations

from collections.abc import Iterator

from matplotlib.figure import Figure
from matplotlib.text import Text

from .. import plot
from .._colours import colours_of
from ..parallel.tasks import Task, Workers
from ..plot._style import label_of, literal
from ..plot._systematics import MOST_CORRELATED, MOST_RANKED, size_for_matrix, size_for_rows
from .findings import Findings
from .intervals import Outcome
from .plan import LEVELS
from .rendering import start_rendering
from .report import file_stem

_ASIMOV = "Asimov set, not data"
_IN_ASIMOV = {"data": "Asimov", "data / fit": "Asimov / fit", "observed": "Asimov"}


def of_fit(findings: Findings, workers: Workers) -> dict[str, Task[bytes]]:
    """By the file's name. They need no interval, so workers can draw them while those are computed."""
    return _started(findings, _figures(findings), workers)


def of_intervals(findings: Findings, workers: Workers) -> dict[str, Task[bytes]]:
    found = [(i, outcome) for i, outcome in enumerate(findings.intervals) if outcome.failure is None]
    return _started(findings, (((interval_stem(i, outcome),), "", _interval(outcome)) for i, outcome in found), workers)


def _started(
    findings: Findings, figures: Iterator[tuple[tuple[str, ...], str, Figure]], workers: Workers
) -> dict[str, Task[bytes]]:
    drawn: dict[str, Task[bytes]] = {}
    for words, title, figure in figures:
        if findings.plan.is_asimov:
            title = f"{title}: {_ASIMOV}" if title else _ASIMOV
            for text in figure.findobj(Text):
                text.set_text(_IN_ASIMOV.get(text.get_text(), text.get_text()))
        if title:
            figure.suptitle(title)
        drawn[file_stem(*words, taken=drawn)] = start_rendering(figure, workers)
    return {f"{stem}.png": picture for stem, picture in drawn.items()}


def interval_stem(position: int, outcome: Outcome) -> str:
    return file_stem("interval", str(position + 1), *outcome.request.parameters, taken=())


def _figures(findings: Findings) -> Iterator[tuple[tuple[str, ...], str, Figure]]:
    """Each with the words of its file's name, and its title."""
    for region in findings.regions:
        name = region.name if findings.plan.regions else ""
        yield ("projections", name), literal(name), _projections(findings, region.name)
        if not findings.plan.is_asimov:
            yield ("residuals", name), literal(name), _residuals(findings, region.name)
    yield from _of_errors(findings)


def _of_errors(findings: Findings) -> Iterator[tuple[tuple[str, ...], str, Figure]]:
    measurement = findings.measurement
    if (budget := measurement.budget) is None:
        return
    labels = {key: literal(name) for key, name in findings.plan.own_names.items()}
    names = [
        measurement.models.variables[name].name for name in measurement.models.floating if name not in findings.pruned
    ]
    figure = Figure(size_for_matrix(min(len(names), MOST_CORRELATED), names), layout="constrained")
    plot.correlations(budget.impacts, names, labels=labels, ax=figure.subplots())
    yield ("correlations",), "", figure
    if not budget.pulls:
        return
    labels |= {findings.plan.systematics[name].identifier: f"{literal(name)} (pruned)" for name in findings.pruned}
    figure = Figure(size_for_rows(len(budget.pulls), budget.pulls), layout="constrained")
    plot.pulls(budget.impacts, labels=labels, ax=figure.subplots())
    yield ("pulls",), "", figure
    for name in findings.of_interest:
        if name not in measurement.errors.unmeasurable:
            figure = Figure(size_for_rows(min(len(budget.pulls), MOST_RANKED) + 2, budget.pulls), layout="constrained")
            plot.ranking(budget.impacts, name, labels=labels, ax=figure.subplots())
            yield ("ranking", name), "", figure


def _projections(findings: Findings, region: str) -> Figure:
    measurement = findings.measurement
    pdf, data, result = measurement.models.pdfs[region], measurement.data[region], measurement.result
    figure = Figure((4.2 * pdf.n_obs, 4.4), layout="constrained")
    axes = figure.subplots(2, pdf.n_obs, sharex="col", height_ratios=(3, 1))
    if findings.plan.has_yields:
        keys = findings.components
        labels = {key: literal(findings.label(key)) for key in keys}
        plot.stacked_projections(pdf, data, labels=labels, colors=colours_of(keys), axes=axes, result=result)
    else:
        plot.projections(pdf, data, axes=axes, result=result)
    return figure


def _residuals(findings: Findings, region: str) -> Figure:
    measurement, figure = findings.measurement, Figure(layout="constrained")
    plot.residual_map(measurement.models.pdfs[region], measurement.data[region], ax=figure.subplots())
    return figure


def _interval(outcome: Outcome) -> Figure:
    if outcome.limits is None:
        assert outcome.scan is not None
        figure = Figure(layout="constrained")
        plot.scan(outcome.scan, levels=list(LEVELS.values()), ax=figure.subplots())
        return figure
    tests = outcome.limits.tests
    figure = Figure((3.2 + 3.2 * len(tests), 4.8), layout="constrained")
    for ax, test in zip(figure.subplots(1, len(tests), squeeze=False)[0], tests.values(), strict=True):
        plot.limit(test, alpha=outcome.limits.alpha(max(LEVELS.values())), ax=ax)
        ax.set_xlabel(label_of(outcome.request.parameters[0]))
    return figure
