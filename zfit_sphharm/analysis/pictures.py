"""The pictures of a region, as PNG files in memory."""

from __future__ import annotations

import io

from matplotlib.figure import Figure

from .. import plot
from .._colours import colours_of
from .findings import Findings


def pictures(findings: Findings, region: str) -> dict[str, bytes]:
    models = findings.measurement.models
    pdf, data = models.pdfs[region], models.data[region]
    wide, square = Figure((4.2 * pdf.n_obs, 4.4), layout="constrained"), Figure(layout="constrained")
    axes = wide.subplots(2, pdf.n_obs, sharex="col", height_ratios=(3, 1))
    if findings.plan.has_yields:
        keys = findings.components
        labels = {key: _literal(findings.label(key)) for key in keys}
        plot.stacked_projections(pdf, data, labels=labels, colors=colours_of(keys), axes=axes)
    else:
        plot.projections(pdf, data, axes=axes)
    plot.residual_map(pdf, data, ax=square.subplots())

    files = {}
    for name, figure in (("projections", wide), ("residuals", square)):
        if findings.plan.regions:
            figure.suptitle(_literal(region))
        figure.savefig(buffer := io.BytesIO(), format="png", dpi=130)
        files[name] = buffer.getvalue()
    return files


def _literal(name: str) -> str:
    """A name that Matplotlib takes neither for a formula nor for a label to hide."""
    return " " * name.startswith("_") + name.replace("$", r"\$")
