"""Bus and branch tables, which is what CDF and MATPOWER files both come down to."""

import numpy as np
import pandas as pd

from jdse import limits
from jdse.errors import InputError
from jdse.grid.network import Grid, Role, Switchgear
from jdse.grid.power_flow import solved_if_need_be
from jdse.grid.switchgear.equipment import (
    APPLIANCES,
    BUSES,
    ENDS,
    SWITCHES,
    Branches,
    Equipment,
    Points,
    table_of,
)

ISOLATED = -1
"""Stands for the role of a bus that the file marks as out of service."""


def case_grid(
    name: str,
    base_mva: float,
    buses: pd.DataFrame,
    branches: pd.DataFrame,
    sources: pd.DataFrame,
    switches: pd.DataFrame | None = None,
) -> Grid:
    """The grid of a file's tables. Each is indexed by where a row is in the file, for messages.

    Args:
        buses: `bus`, `name`, `role`, `vm`, `va` (degrees), `base_kv`, the load `p` and `q` (MW and
            Mvar), the shunt `g` and `b` (p.u.), and `min_vm_pu` and `max_vm_pu` (0 for none).
        branches: `from`, `to`, `r`, `x`, `b` (p.u.), `ratio` (0 for none), `shift` (degrees),
            `rating` (MVA, or 0) and `in_service`. The ideal transformer is at the from end.
        sources: The generators and the ends of DC lines: `element_type`, `element`, `bus`,
            `in_service`, the `p` and `q` that they inject, and their set point `vm`.
        switches: `from`, `to` and `closed`.
    """
    _check(name, base_mva, buses, branches, sources)
    numbers = pd.Index(buses["bus"].to_numpy(int), name="bus")
    terminals = numbers.get_indexer(branches[["from", "to"]].to_numpy(int).ravel()).reshape(-1, 2)
    role, in_service = buses["role"].to_numpy(int), branches["in_service"].to_numpy(bool)
    # A bus that is isolated only because all its branches are out comes back with them.
    held_out = (role == ISOLATED) & np.isin(np.arange(len(buses)), terminals[in_service])
    stated = buses[["base_kv", "min_vm_pu", "max_vm_pu"]].where(lambda values: values > 0)
    bus_table = table_of(BUSES, dict(stated.items()) | {"name": buses["name"]}).set_axis(numbers)
    direction = np.exp(1j * np.radians(buses["va"].to_numpy()))
    voltage = buses["vm"].to_numpy() * direction
    equipment = Equipment(
        name=name,
        base_mva=float(base_mva),
        buses=bus_table,
        points=Points(voltage, np.where(role == Role.SLACK, Role.SLACK, Role.LOAD), ~held_out),
        branches=Branches.two_ended(terminals, in_service, _pi_blocks(branches)),
        ends=_ends(branches, bus_table["base_kv"].to_numpy()[terminals.ravel()]),
        appliances=_appliances(base_mva, buses, numbers.get_indexer(sources["bus"]), sources),
        switches=_switches(numbers, switches),
        locked={
            ("status", "branch", row + 1): problem
            for problem, wrong in _faults(branches).items()
            for row in np.flatnonzero(wrong)
        },
        lists_loads=bool(buses[["p", "q"]].any(axis=None)),
    )
    regulating = sources[sources["in_service"] & (sources["element_type"] == "gen")]
    asked = regulating[regulating["vm"] > 0].groupby("bus")["vm"].last()
    set_point = buses["bus"].map(asked).fillna(buses["vm"].where(buses["vm"] > 0, 1))
    equipment = solved_if_need_be(equipment, set_point.to_numpy(float) * direction)
    return Switchgear(equipment).saved_grid(isolated=role == ISOLATED)


def _ends(branches: pd.DataFrame, base_kv: np.ndarray) -> pd.DataFrame:
    row, terminal = np.divmod(np.arange(2 * len(branches)), 2)
    mva = branches["rating"].where(branches["rating"] > 0).to_numpy()[row]
    columns = {
        "element_type": "branch",
        "element": row + 1,
        "side": np.array(["from", "to"], object)[terminal],
        "branch": row,
        "terminal": terminal,
        "rating_ka": mva / (np.sqrt(3) * base_kv),
        "rating_mva": np.where(np.isnan(base_kv), mva, np.nan),
    }
    return table_of(ENDS, columns)


def _switches(numbers: pd.Index, switches: pd.DataFrame | None) -> pd.DataFrame:
    if switches is None:
        return table_of(SWITCHES)
    point, other = (numbers.get_indexer(switches[side].to_numpy(int)) for side in ("from", "to"))
    labels = {"element_type": "switch", "element": np.arange(len(switches)) + 1}
    closed = switches["closed"].to_numpy()
    return table_of(SWITCHES, labels | {"point": point, "other": other, "closed": closed})


def _appliances(
    base_mva: float, buses: pd.DataFrame, source_point: np.ndarray, sources: pd.DataFrame
) -> pd.DataFrame:
    """A bus's load and its shunt go by the number of the bus."""
    numbers = buses["bus"].to_numpy(int)
    load, shunt, made = (
        table[real].to_numpy(float) + 1j * table[imaginary].to_numpy(float)
        for table, real, imaginary in [(buses, "p", "q"), (buses, "g", "b"), (sources, "p", "q")]
    )
    loaded, shunted = np.flatnonzero(load), np.flatnonzero(shunt)
    is_gen = (sources["element_type"] == "gen").to_numpy()
    regulates = is_gen & (buses["role"].to_numpy()[source_point] == Role.GENERATOR)
    return table_of(
        APPLIANCES,
        {
            "element_type": "shunt", "element": numbers[shunted], "point": shunted,
            "has_power": False, "admittance": shunt[shunted],
        },
        {
            "element_type": "load", "element": numbers[loaded], "point": loaded,
            "power": -load[loaded] / base_mva,
        },
        {
            "element_type": sources["element_type"].to_numpy(),
            "element": sources["element"].to_numpy(int),
            "point": source_point,
            "in_service": sources["in_service"].to_numpy(bool),
            "sign": np.where(is_gen, -1, 1),
            "role": np.where(regulates, Role.GENERATOR, Role.LOAD),
            "power": made / base_mva,
        },
    )  # fmt: skip


@np.errstate(all="ignore")  # A faulty branch that is out of service is never closed.
def _pi_blocks(branches: pd.DataFrame) -> np.ndarray:
    """Each branch as a π circuit behind an ideal transformer of complex ratio t at its from end.

    With y = 1 / (r + jx), Y = [[(y + jb/2) / |t|², -y / t*], [-y / t, y + jb/2]]. This is the
    branch model of MATPOWER (Zimmerman, Murillo-Sánchez and Thomas, 2011).
    """
    r, x, b, ratio, shift = branches[["r", "x", "b", "ratio", "shift"]].to_numpy(float).T
    series = 1 / (r + 1j * x)
    own = series + 0.5j * b
    tap = np.where(ratio == 0, 1, ratio) * np.exp(1j * np.radians(shift))
    blocks = [[own / np.abs(tap) ** 2, -series / tap.conj()], [-series / tap, own]]
    return np.array(blocks).transpose(2, 0, 1)


def _check(
    name: str, base_mva: float, buses: pd.DataFrame, branches: pd.DataFrame, sources: pd.DataFrame
) -> None:
    limits.require_at_most(len(buses), limits.BUSES, "buses", name)
    if buses.empty:
        raise InputError(f"{name}: the bus table is empty; export the network again")
    if not 1e-15 < base_mva < 1e15:
        raise InputError(f"{name}: the base MVA is {base_mva:g}; it must be above 0")
    for table in (buses, branches, sources):
        for column, values in table.select_dtypes("number").items():
            refuse(name, ~(values.abs() < 1e15), f"'{column}' must be a finite number")
    refuse(name, buses["vm"] < 0, "the voltage is negative; give 1 if it is not known")
    refuse(name, buses["bus"] % 1 != 0, "the bus number must be a whole number")
    refuse(name, buses["bus"].duplicated(), "the bus number is used twice; renumber one")
    for side in ("from", "to"):
        missing = ~branches[side].isin(buses["bus"])
        if missing.any():
            bus = branches[side][missing].iloc[0]
            refuse(name, missing, f"the branch ends at bus {bus:.15g}, which is not in the file")
    for problem, wrong in _faults(branches).items():
        refuse(name, wrong & branches["in_service"], problem)


def _faults(branches: pd.DataFrame) -> dict[str, pd.Series]:
    ratio = branches["ratio"]
    return {
        "the branch has no impedance; give it one, or merge its buses": (
            np.hypot(branches["r"], branches["x"]) < 1e-15
        ),
        "the branch joins a bus to itself; remove it": branches["from"] == branches["to"],
        "the turns ratio must be positive, or 0 for a line": (ratio != 0) & (ratio < 1e-6),
    }


def refuse(name: str, wrong: pd.Series, problem: str) -> None:
    """Raises for the first row that is `wrong`, naming it by its index."""
    if wrong.any():
        raise InputError(f"{name}, {wrong.idxmax()}: {problem}")
