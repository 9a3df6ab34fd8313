"""Plots of fits, detectors, intervals and systematics.

Each function draws on the axes that it is given, or on a new figure, and sets no global style. PDFs are drawn at their
parameters' present values.
"""

from ._detector import efficiency_map, resolution, response_matrix
from ._fits import density_map, projection, projections, residual_map
from ._intervals import limit, scan
from ._stacks import stacked_projections
from ._systematics import correlations, pulls, ranking

__all__ = [
    "correlations",
    "density_map",
    "efficiency_map",
    "limit",
    "projection",
    "projections",
    "pulls",
    "ranking",
    "residual_map",
    "resolution",
    "response_matrix",
    "scan",
    "stacked_projections",
]
