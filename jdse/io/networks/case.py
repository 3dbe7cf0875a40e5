"""Bus and branch tables, which is what CDF and MATPOWER files both come down to."""

import numpy as np
import pandas as pd

from jdse import limits
from jdse.errors import InputError
from jdse.grid.assembly import Circuit, assemble
from jdse.grid.network import Grid, Role

ISOLATED = -1
"""Stands for the role of a bus that the file marks as out of service."""


def case_grid(name: str, base_mva: float, buses: pd.DataFrame, branches: pd.DataFrame) -> Grid:
    """The grid of a file's tables. Each is indexed by where a row is in the file, for messages.

    Args:
        buses: `bus`, `name`, `role`, `vm`, `va` (degrees), `base_kv`, `g`, `b` (p.u.), and whether
            the bus `has_load` and `has_generator`.
        branches: `from`, `to`, `r`, `x`, `b` (p.u.), `ratio` (0 for none), `shift` (degrees) and
            `in_service`. The ideal transformer is at the from end.
    """
    _check(name, base_mva, buses, branches)
    numbers = pd.Index(buses["bus"].to_numpy(int), name="bus")
    terminals = numbers.get_indexer(branches[["from", "to"]].to_numpy(int).ravel()).reshape(-1, 2)
    role = buses["role"].to_numpy(int)
    live = branches["in_service"].to_numpy(bool) & (role[terminals] != ISOLATED).all(axis=1)
    blocks = np.zeros((len(branches), 2, 2), complex)
    blocks[live] = _pi_blocks(branches[live])
    circuit = Circuit(
        voltage=buses["vm"].to_numpy() * np.exp(1j * np.radians(buses["va"].to_numpy())),
        role=np.where(role == ISOLATED, Role.LOAD, role),
        shunt=buses["g"].to_numpy() + 1j * buses["b"].to_numpy(),
        terminals=terminals,
        blocks=blocks,
    )
    no_voltage = circuit.supplied & (buses["vm"] <= 0)
    refuse(name, no_voltage, "the voltage must be above 0 p.u.; give 1 if it is not known")

    base_kv = buses["base_kv"].where(buses["base_kv"] > 0).to_numpy()
    attached = buses["has_load"] | buses["has_generator"] | (role == Role.SLACK)
    bus_table = pd.DataFrame(
        {
            "point": np.arange(len(buses)),
            "in_service": role != ISOLATED,
            "name": buses["name"].to_numpy(),
            "base_kv": base_kv,
            "passive": ~attached.to_numpy() & buses["has_load"].any(),
        },
        index=numbers,
    )
    ends = pd.DataFrame(
        {
            "element_type": "branch",
            "element": np.repeat(np.arange(1, len(branches) + 1), 2),
            "side": np.tile(["from", "to"], len(branches)),
            "name": "",
            "bus": numbers[terminals.ravel()],
            "terminal": np.arange(terminals.size),
            "base_kv": base_kv[terminals.ravel()],
        }
    )
    return assemble(name, base_mva, circuit, bus_table, ends)


def _pi_blocks(branches: pd.DataFrame) -> np.ndarray:
    r, x, b, ratio, shift = branches[["r", "x", "b", "ratio", "shift"]].to_numpy(float).T
    series = 1 / (r + 1j * x)
    own = series + 0.5j * b
    tap = np.where(ratio == 0, 1, ratio) * np.exp(1j * np.radians(shift))
    blocks = [[own / np.abs(tap) ** 2, -series / tap.conj()], [-series / tap, own]]
    return np.array(blocks).transpose(2, 0, 1)


def _check(name: str, base_mva: float, buses: pd.DataFrame, branches: pd.DataFrame) -> None:
    limits.require_at_most(len(buses), limits.BUSES, "buses", name)
    if buses.empty:
        raise InputError(f"{name}: the bus table is empty; export the network again")
    if not 0 < base_mva < np.inf:
        raise InputError(f"{name}: the base MVA is {base_mva:g}; it must be above 0")
    for table in (buses, branches):
        for column, values in table.select_dtypes("number").items():
            refuse(name, ~(values.abs() < 1e15), f"'{column}' must be a finite number")
    refuse(name, buses["bus"] % 1 != 0, "the bus number must be a whole number")
    refuse(name, buses["bus"].duplicated(), "the bus number is used twice; renumber one")
    for side in ("from", "to"):
        missing = ~branches[side].isin(buses["bus"])
        if missing.any():
            bus = branches[side][missing].iloc[0]
            refuse(name, missing, f"the branch ends at bus {bus:.15g}, which is not in the file")
    live = branches[branches["in_service"]]
    shorted = np.hypot(live["r"], live["x"]) < 1e-15
    refuse(name, shorted, "the branch has no impedance; give it one, or merge its buses")
    refuse(name, live["from"] == live["to"], "the branch joins a bus to itself; remove it")
    bad_ratio = (live["ratio"] != 0) & (live["ratio"] < 1e-6)
    refuse(name, bad_ratio, "the turns ratio must be positive, or 0 for a line")


def refuse(name: str, wrong: pd.Series, problem: str) -> None:
    """Raises for the first row that is `wrong`, naming it by its index."""
    if wrong.any():
        raise InputError(f"{name}, {wrong.idxmax()}: {problem}")
