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
from jdse.io.networks import archives
from jdse.io.networks.builtin import BUILT_IN, read_built_in
from jdse.io.networks.cdf import read_cdf
from jdse.io.networks.exchange.grid import exchange_grid
from jdse.io.networks.exchange.library import is_network, read_network
from jdse.io.networks.matpower.m_file import read_matpower_m
from jdse.io.networks.matpower.mat_file import read_matpower_mat
from jdse.io.networks.pandapower.grid import pandapower_grid
from jdse.io.networks.pandapower.json_file import read_net
from jdse.io.networks.pandapower.library import Net, named_net
from jdse.io.networks.raw import read_raw
from jdse.io.text import checked_path, decode, detect_encoding, read_bytes, read_text

NetworkSource = Grid | Mapping[str, Any] | str | os.PathLike[str]
"""A grid, a pandapower net, the name of a network, or the path of a file."""

FORMATS = "a pandapower .json, a MATPOWER .m or .mat, a .raw, CGMES or XIIDM, or an IEEE CDF file"
# pandapower's other ways of saving. Loading a pickle would run code from it.
OTHER_SUFFIXES = (".p", ".pkl", ".pickle", ".xlsx", ".xls", ".db", ".sqlite")


@warning_of("network_file")
def load_grid(source: NetworkSource) -> Grid:
    """The grid of a network. No code from a file is run, and a pandapower net is left unchanged.

    Args:
        source: A `Grid`; a pandapower or pypowsybl network; `ieee14`, `ieee30` or `ieee57`;
            another name in `pandapower.networks`; or the path of a pandapower `.json`, a MATPOWER
            `.m` or `.mat`, a PSS/E `.raw`, CGMES, XIIDM, or an IEEE Common Data Format file.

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
    if is_name and not (Path(source).is_file() or _is_exchange(Path(source))):
        return named_net(str(source))
    return _read_file(Path(source))


def _is_exchange(path: Path) -> bool:
    """CGMES is several files, which may lie in a folder."""
    if os.path.isdir(checked_path(path)):  # noqa: PTH112  (Path would raise for too long a name)
        return any(part.suffix.lower() in archives.SUFFIXES for part in path.glob("*"))
    return path.suffix.lower() in archives.SUFFIXES


def _read_file(path: Path) -> Grid | Net:
    name, suffix = str(path), path.suffix.lower()
    if suffix in OTHER_SUFFIXES:
        raise InputError(f"{name}: {suffix} networks are not read; save it with pandapower.to_json")
    if _is_exchange(path):
        with archives.staged_network(name, path) as staged:
            if staged.suffix != ".raw":
                return exchange_grid(name, *read_network(name, staged))
            data = staged.read_bytes()
        return read_raw(name, decode(data, detect_encoding(data), name))
    if suffix == ".mat":
        return read_matpower_mat(name, read_bytes(path, limits.NETWORK_BYTES))
    text = read_text(path, limits.NETWORK_BYTES)
    if suffix == ".json" or text.lstrip().startswith("{"):
        return read_net(name, text)
    if suffix == ".m" or re.search(r"mpc\.bus\s*=", text):
        return read_matpower_m(name, text)
    if re.search(r"(?i)(BUS|BRANCH)\s+DATA\s+FOLLOWS", text):
        return read_cdf(name, text)
    raise InputError(f"{name}: not a network that jdse knows; give {FORMATS}")
