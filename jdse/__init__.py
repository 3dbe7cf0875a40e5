"""Robust dynamic state estimation for power grids, in JAX.

The names here, `jdse.optimize`, `jdse.reference` and `jdse.plots` are the public interface. Each
name is imported when first used, so importing `jdse` is quick and changes no setting of JAX.
"""

from lazy_loader import attach_stub

__getattr__, __dir__, __all__ = attach_stub(__name__, __file__)
