"""Calling on pypowsybl, which is installed only with the extra `exchange`."""

import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jdse.errors import InputError, listed, warn
from jdse.io.networks.pandapower.library import quietly

Network = Any
"""A `pypowsybl.network.Network`, which cannot be named without importing pypowsybl."""

_GEOGRAPHY = {"iidm.import.cgmes.post-processors": "cgmesGLImport"}
_NODES_AS_BUSBARS = {"iidm.import.cgmes.create-busbar-section-for-every-connectivity-node": "true"}
_ADVICE = {".zip": "give all its profiles, and its boundary files, in one zip or folder"}
# The classes of CGMES that carry current, with each one's identifier.
_EQUIPMENT = re.compile(
    rb"<\w+:(ACLineSegment|SeriesCompensator|EquivalentBranch|PowerTransformer|EnergyConsumer"
    rb"|(?:Non)?ConformLoad|StationSupply|EnergySource|(?:Synchronous|Asynchronous)Machine"
    rb"|ExternalNetworkInjection|PowerElectronicsConnection|(?:Linear|Nonlinear)ShuntCompensator"
    rb"|EquivalentShunt|StaticVarCompensator)\s+rdf:ID=[\"']_?([^\"']+)"
)


def is_network(source: object) -> bool:
    return type(source).__module__.startswith("pypowsybl.") and hasattr(source, "get_terminals")


def read_network(name: str, staged: Path) -> tuple[Network, pd.DataFrame | None]:
    """The network, and for CGMES its connectivity nodes, in the columns of busbar sections."""
    network = _load(name, staged, _GEOGRAPHY)
    if staged.suffix != ".zip":
        return network, None
    _warn_of_dropped(name, staged, network)
    if (fetch(network, "voltage_levels")["topology_kind"] != "NODE_BREAKER").all():
        return network, None
    # One import keeps the identifiers of either the busbars or the nodes, and never both.
    try:
        return network, fetch(_load(name, staged, _NODES_AS_BUSBARS), "busbar_sections")
    except InputError:  # It cannot mix nodes with voltage levels that have none.
        return network, None


def _warn_of_dropped(name: str, staged: Path, network: Network) -> None:
    """pypowsybl passes over equipment that it cannot connect, such as a line with one terminal."""
    known = {*network.get_identifiables().index, *network.get_aliases()["alias"]}
    known = {label.removeprefix("_") for label in known}
    with zipfile.ZipFile(staged) as archive:
        found = (m for part in archive.namelist() for m in _EQUIPMENT.findall(archive.read(part)))
        texts = [(kind.decode(), label.decode(errors="replace")) for kind, label in found]
    if dropped := [f"{kind} {label}" for kind, label in texts if label not in known]:
        warn(f"{name}: left out {listed(dropped, 4)}, which pypowsybl could not connect")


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
            advice = _ADVICE.get(staged.suffix, "export it again")
            raise InputError(f"{name}: pypowsybl cannot read it{cause}; {advice}") from None


def fetch(network: Network, what: str) -> pd.DataFrame:
    """One of the network's tables, with all its columns."""
    with quietly("powsybl"):  # Some of them are deprecated.
        return getattr(network, f"get_{what}")(all_attributes=True)


def labels(table: pd.DataFrame, kind: str) -> dict[str, Any]:
    """Identifiers and names that came from PSS/E are padded with blanks, which no table keeps."""
    return {
        "element_type": kind,
        "element": np.array([label.strip() for label in table.index], object),
        "name": np.array([name.strip() for name in table["name"]], object),
    }


def solved_or_stated(solved: pd.Series, stated: pd.Series, lowest: Any, highest: Any) -> np.ndarray:
    """Where regulation has moved a tap or a shunt, the file's voltages belong to where it ended."""
    solved = solved.astype(float)
    return np.where(solved.between(lowest, highest), solved, stated).astype(int)
