"""Reads a network, in whatever form it comes, as a `Grid`.

pandapower takes seconds to import, so only the functions that need it import it.
"""

from jdse.io.networks.sources import NetworkSource, embedded_measurements, load_grid

__all__ = ["NetworkSource", "embedded_measurements", "load_grid"]
