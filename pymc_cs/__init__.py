"""Compound-symmetric Gaussian models for PyMC, with exact posteriors.

The public interface is what this module offers; the modules below it may change. Names are
imported on first use, so that work on tables never waits for PyMC to load.
"""

import lazy_loader as _lazy_loader

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
