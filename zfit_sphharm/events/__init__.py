"""From ntuples to angles: `read_events` returns the `Events` that the detector models and the fits take.

A call checks its `options`, makes a `plan` of formulas for each file, runs one `scan` over each tree, turns the scans
into `parts`, and joins those to a `sample`. `check_events` stops before the first event is read.
A `SampleReader` reads many variations of one sample, and computes only what differs from the nominal.
"""

from .assembly import check_usable
from .branches import BRANCH_KEYS
from .errors import OptionError
from .expressions import check_expression
from .read import check_events, read_events, read_slice
from .reader import SampleReader
from .sample import Events

__all__ = [
    "BRANCH_KEYS",
    "Events",
    "OptionError",
    "SampleReader",
    "check_events",
    "check_expression",
    "check_usable",
    "read_events",
    "read_slice",
]
