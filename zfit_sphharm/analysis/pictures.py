"""The pictures of the report, as PNG files in memory."""

from __future__ import annotations

import io
from collections.abc import Iterator

from matplotlib.figure import Figure

from .. import plot
from .._colours import colours_of
from ..plot._style import label_of, literal
from .findings import Findings
from .intervals import Outcome
from .plan import LEVELS
from .report import file_stem


def pictures(findings: Findings) -> dict[str, bytes]:
    """By the file's name."""
    drawn: dict[str, bytes] = {}
    for words, title, figure in _figures(findings):
        if title:
            figure.suptitle(title)
        figure.savefig(buffer := io.BytesIO(), format="png", dpi=130)
        drawn[file_stem(*words, taken=drawn)] = buffer.getvalue()
    return {f"{stem}.png": picture for stem, picture in drawn.items()}


def interval_stem(position: int, outcome: Outcome) -> str:
    return file_stem("interval", str(position + 1), *outcome.request.parameters, taken=())


def _figures(findings: Findings) -> Iterator[tuple[tuple[str, ...], str, Figure]]:
    """Each with the words of its file's name, and its title."""
    for region in findings.regions:
        name = region.name if findings.plan.regions else ""
        yield ("projections", name), literal(name), _projections(findings, region.name)
        yield ("residuals", name), literal(name), _residuals(findings, region.name)
    for i, outcome in enumerate(findings.intervals):
        if outcome.failure is None:
            yield (interval_stem(i, outcome),), "", _interval(outcome)


def _projections(findings: Findings, region: str) -> Figure:
    models = findings.measurement.models
    pdf, data = models.pdfs[region], models.data[region]
    figure = Figure((4.2 * pdf.n_obs, 4.4), layout="constrained")
    axes = figure.subplots(2, pdf.n_obs, sharex="col", height_ratios=(3, 1))
    if findings.plan.has_yields:
        keys = findings.components
        labels = {key: literal(findings.label(key)) for key in keys}
        plot.stacked_projections(pdf, data, labels=labels, colors=colours_of(keys), axes=axes)
    else:
        plot.projections(pdf, data, axes=axes)
    return figure


def _residuals(findings: Findings, region: str) -> Figure:
    models, figure = findings.measurement.models, Figure(layout="constrained")
    plot.residual_map(models.pdfs[region], models.data[region], ax=figure.subplots())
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
