from ._version import __version__ as __version__
from ._warnings import NegativeDensityWarning as NegativeDensityWarning
from ._warnings import PerformanceWarning as PerformanceWarning
from ._warnings import ReliabilityWarning as ReliabilityWarning
