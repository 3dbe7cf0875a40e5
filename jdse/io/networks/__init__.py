"""Reads a network, in whatever form it comes, as a `Grid`."""

from pathlib import Path
from typing import Any

from jdse.grid.network import Grid
from jdse.io.networks.builtin import BUILT_IN, read_built_in
from jdse.io.networks.cdf import read_cdf
from jdse.io.networks.pandapower_grid import pandapower_grid

__all__ = ["load_grid"]


def load_grid(source: Any) -> Grid:
    if isinstance(source, Grid):
        return source
    if isinstance(source, dict):
        return pandapower_grid("network", source)
    if source in BUILT_IN:
        return read_built_in(source)
    path = Path(source)
    if path.suffix == ".json":
        import pandapower

        return pandapower_grid(path.name, pandapower.from_json(str(path)))
    if path.exists():
        return read_cdf(path.name, path.read_text())
    import pandapower.networks

    return pandapower_grid(source, getattr(pandapower.networks, source)())
