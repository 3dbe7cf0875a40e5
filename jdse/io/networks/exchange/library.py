"""Calling on pypowsybl, which is installed only with the extra `exchange`."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jdse.errors import InputError
from jdse.io.networks.exchange.files import Staging
from jdse.io.networks.exchange.raw_sections import require_all_read
from jdse.io.networks.pandapower.library import quietly

Network = Any
"""A `pypowsybl.network.Network`, which cannot be named without importing pypowsybl."""

BASE_MVA = 100.0
GEOGRAPHY = {"iidm.import.cgmes.post-processors": "cgmesGLImport"}
NODES_AS_BUSBARS = {"iidm.import.cgmes.create-busbar-section-for-every-connectivity-node": "true"}
ADVICE = {
    ".raw": "export it again, in version 32, 33 or 35",
    ".zip": "give all its profiles, and its boundary files, in one zip or folder",
}


def is_network(source: object) -> bool:
    return type(source).__module__.startswith("pypowsybl.") and hasattr(source, "get_terminals")


def read_network(name: str, path: Path) -> tuple[Network, pd.DataFrame | None]:
    """The network, and for CGMES its connectivity nodes, in the columns of busbar sections."""
    with tempfile.TemporaryDirectory(prefix="jdse-") as folder:
        try:
            staged = Staging(name, Path(folder)).network_file(path)
        except OSError as error:
            raise InputError(f"{name}: cannot be unpacked ({error.strerror})") from None
        network = _load(name, staged, GEOGRAPHY)
        if staged.suffix in (".raw", ".rawx"):
            require_all_read(name, staged.read_text("utf-8"), staged.suffix == ".rawx")
        kinds = fetch(network, "voltage_levels")["topology_kind"]
        if staged.suffix != ".zip" or (kinds != "NODE_BREAKER").all():
            return network, None
        # One import keeps the identifiers of either the busbars or the nodes, and never both.
        try:
            return network, fetch(_load(name, staged, NODES_AS_BUSBARS), "busbar_sections")
        except InputError:  # It cannot mix nodes with voltage levels that have none.
            return network, None


def _load(name: str, staged: Path, parameters: dict[str, str]) -> Network:
    with quietly("powsybl"):
        try:
            import pypowsybl
        except ImportError:
            command = """run pip install ".[exchange]" in jdse's folder"""
            raise InputError(f"{name}: this format needs pypowsybl; {command}") from None
        try:
            return pypowsybl.network.load(staged, parameters)
        except pypowsybl.PyPowsyblError as error:
            cause = " ".join(str(error).replace(str(staged), name).split())[:200].rstrip(".")
            # This stands in for the message of a Java exception that has none.
            cause = "" if cause.startswith("Stack trace is imprecise") else f" ({cause})"
            advice = ADVICE.get(staged.suffix, "export it again")
            raise InputError(f"{name}: pypowsybl cannot read it{cause}; {advice}") from None


def fetch(network: Network, what: str) -> pd.DataFrame:
    """One of the network's tables, with all its columns."""
    with quietly("powsybl"):  # Some of them are deprecated.
        return getattr(network, f"get_{what}")(all_attributes=True)


def labels(table: pd.DataFrame, kind: str) -> dict[str, Any]:
    """PSS/E pads its identifiers and names with blanks, which no table of readings would keep."""
    return {
        "element_type": kind,
        "element": np.array([label.strip() for label in table.index], object),
        "name": np.array([name.strip() for name in table["name"]], object),
    }
