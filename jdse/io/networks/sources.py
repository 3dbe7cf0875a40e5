"""Tells what kind of network a source is, and hands it to the right reader."""

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from jdse import limits
from jdse.errors import InputError, warning_of
from jdse.grid.network import Grid
from jdse.io.formats import NETWORK_FORMATS
from jdse.io.networks import archives
from jdse.io.networks.builtin import BUILT_IN, read_built_in
from jdse.io.networks.exchange.grid import exchange_grid
from jdse.io.networks.exchange.library import is_network
from jdse.io.networks.pandapower.grid import pandapower_grid
from jdse.io.networks.pandapower.library import Net, named_net
from jdse.io.text import read_bytes, read_text

NetworkSource = Grid | Mapping[str, Any] | str | os.PathLike[str]
"""A grid, a pandapower net, the name of a network, or the path of a file."""

# pandapower's other ways of saving. Loading a pickle would run code from it.
_OTHER_SUFFIXES = (".p", ".pkl", ".pickle", ".xlsx", ".xls", ".db", ".sqlite")


@warning_of("network_file")
def load_grid(source: NetworkSource) -> Grid:
    """The grid of a network. No code from a file is run, and a pandapower net is left unchanged.

    Args:
        source: A `Grid`; a pandapower or pypowsybl network; `ieee14`, `ieee30` or `ieee57`;
            another name in `pandapower.networks`; or the path of a file in one of the
            `NETWORK_FORMATS` of `jdse.io.formats`.

    Raises:
        InputError: The network is damaged, too large, or has something that cannot be modelled.
    """
    network, place = _open(source), _place(source)
    grid = network if isinstance(network, Grid) else pandapower_grid(place, network)
    if not isinstance(source, str | os.PathLike):
        return grid
    # Messages have given the file's whole path so far. From here on its name will do.
    switchgear = grid.switchgear
    switchgear.equipment = replace(switchgear.equipment, name=Path(place).name)
    return replace(grid, name=switchgear.equipment.name)


def embedded_measurements(source: NetworkSource) -> pd.DataFrame:
    """A copy of a pandapower network's own `measurement` table."""
    network = _open(source)
    table = None if isinstance(network, Grid) else network.get("measurement")
    if table is None or table.empty:
        raise InputError(f"{_place(source)}: holds no measurements of its own; give the readings")
    return table.copy()


def pandapower_net(source: NetworkSource) -> Net | None:
    """The source as a pandapower net, or None if it is of another format."""
    network = _open(source)
    return None if isinstance(network, Grid) else network


def _place(source: NetworkSource) -> str:
    if isinstance(source, Mapping):
        return " ".join(str(source.get("name") or "network").split())
    if is_network(source):
        return " ".join(str(getattr(source, "id", "network")).split())
    return source.name if isinstance(source, Grid) else str(source)


def _open(source: NetworkSource) -> Grid | Net:
    is_net = isinstance(source, dict) and isinstance(source.get("bus"), pd.DataFrame)
    if is_net or isinstance(source, Grid):
        return source
    if is_network(source):
        return exchange_grid(_place(source), source)
    if not isinstance(source, str | os.PathLike):
        kind = type(source).__name__
        raise InputError(f"{kind} is no kind of network; give a pandapower net, a name or a path")
    if isinstance(source, str) and source.lower() in BUILT_IN:
        return read_built_in(source.lower())
    is_name = isinstance(source, str) and re.fullmatch(r"\w{1,60}", source)
    if is_name and not (Path(source).is_file() or archives.holds_parts(Path(source))):
        return named_net(str(source))
    return _read_file(Path(source))


def _read_file(path: Path) -> Grid | Net:
    name, suffix = str(path), path.suffix.lower()
    named = [each for each in NETWORK_FORMATS if suffix in each.suffixes]
    if suffix in _OTHER_SUFFIXES and not named:
        raise InputError(f"{name}: {suffix} networks are not read; save it with pandapower.to_json")
    if archives.holds_parts(path):
        return archives.read_archived(name, path)
    for each in named:
        if each.takes == "path":
            return each.read(name, path)
        if each.takes == "bytes":
            return each.read(name, read_bytes(path, limits.NETWORK_BYTES))
    text = read_text(path, limits.NETWORK_BYTES)
    for each in NETWORK_FORMATS:
        if each in named or (each.mark and re.search(each.mark, text)):
            return each.read(name, text)
    known = ", ".join(f"{each.name} {' '.join(each.suffixes)}".strip() for each in NETWORK_FORMATS)
    raise InputError(f"{name}: not a network that jdse knows; give one of these: {known}")
