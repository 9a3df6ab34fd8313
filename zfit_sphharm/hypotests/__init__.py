"""hepstats' hypothesis tests, mended for unbinned angular models next to physical boundaries.

The classes have hepstats' names and signatures, so changing the import is enough. `Discovery`, `POI` and `POIarray` are
hepstats' own.
"""

from hepstats.hypotests import Discovery
from hepstats.hypotests.parameters import POI, POIarray

from ._calculators import AsymptoticCalculator, FrequentistCalculator
from ._limits import ConfidenceInterval, LowerLimit, UpperLimit

__all__ = [
    "POI",
    "AsymptoticCalculator",
    "ConfidenceInterval",
    "Discovery",
    "FrequentistCalculator",
    "LowerLimit",
    "POIarray",
    "UpperLimit",
]
