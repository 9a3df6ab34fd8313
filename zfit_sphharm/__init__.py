"""Spherical-harmonic PDFs for zfit, with the detector folded in analytically.

The names below, `zfit_sphharm.hypotests` and `zfit_sphharm.plot` are the public interface. Each is imported on first
use, so TensorFlow is loaded only by the names that need it.
"""

import lazy_loader

from ._registration import register_with_zfit
from ._version import __version__ as __version__

# __init__.pyi is the one export list: type checkers read it as it is, and it is loaded lazily at run time.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

register_with_zfit()
del lazy_loader, register_with_zfit
