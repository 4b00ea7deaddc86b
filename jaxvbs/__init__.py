"""A Kalman smoother for people who do not know their noise.

Names are imported on first use, so that the command answers `--help` without loading JAX.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
