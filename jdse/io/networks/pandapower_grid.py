"""A pandapower network as a `Grid`, under the user's own bus and element numbers."""

import numpy as np
import pandas as pd

from jdse.errors import InputError, listed, warn
from jdse.grid.assembly import assemble
from jdse.grid.network import Grid
from jdse.io.networks.pandapower_checks import check_net
from jdse.io.networks.pandapower_circuit import solve, working_copy
from jdse.io.networks.pandapower_library import Net, blaming
from jdse.io.networks.pandapower_tables import BUS_COLUMNS, INJECTORS, SIDES

CONSUMERS = ("load", "asymmetric_load", "motor")


def pandapower_grid(name: str, net: Net) -> Grid:
    with blaming(name, "pandapower cannot model this network"):
        check_net(name, net)
        work = working_copy(net)
        circuit, converged = solve(work)
        buses, ends = _buses(net, work), _ends(net, work)
    broken = ~np.isfinite(circuit.blocks).all(axis=(1, 2))
    broken_points = np.flatnonzero(~np.isfinite(circuit.shunt) & circuit.supplied)
    if broken.any() or len(broken_points):
        points = [*circuit.terminals[broken].ravel(), *broken_points]
        near = listed(buses.index[buses["point"].isin(points)])
        raise InputError(
            f"{name}: an element at bus {near} has no finite admittance; check its data"
        )
    grid = assemble(name, net.sn_mva, circuit, buses, ends)
    if not converged:
        warn(f"{name}: its power flow does not converge, so filters start from unloaded voltages")
    return grid


def _buses(net: Net, work: Net) -> pd.DataFrame:
    table = net.bus.sort_index()
    attached = np.zeros(len(table), bool)
    for kind in (*INJECTORS, "dcline"):
        live = net[kind][net[kind]["in_service"].astype(bool)]
        attached |= table.index.isin(live[BUS_COLUMNS[kind]].to_numpy().ravel())
    # A network without loads is a bare topology, which says nothing of where power is drawn.
    lists_loads = any(len(net[kind]) for kind in CONSUMERS)
    return pd.DataFrame(
        {
            "point": work._pd2ppc_lookups["bus"][: len(table)],
            "in_service": table["in_service"].to_numpy(bool),
            "name": _names(table),
            "base_kv": table["vn_kv"].to_numpy(float),
            "passive": ~attached & lists_loads,
        },
        index=pd.Index(table.index.to_numpy(int), name="bus"),
    )


def _ends(net: Net, work: Net) -> pd.DataFrame:
    parts = []
    for kind, sides in SIDES.items():
        table = net[kind].sort_index()
        first, _ = work._pd2ppc_lookups["branch"].get(kind, (0, 0))
        position, side = np.divmod(np.arange(len(table) * len(sides)), len(sides))
        # A three-winding transformer is three branches: hv to star, star to mv, and star to lv.
        branch = first + position + (side * len(table) if kind == "trafo3w" else 0)
        bus = table[BUS_COLUMNS[kind]].to_numpy(int).ravel()
        columns = {
            "element_type": kind,
            "element": table.index.to_numpy(int)[position],
            "side": np.array(sides, object)[side],
            "name": _names(table)[position],
            "bus": bus,
            "terminal": 2 * branch + (side > 0),
            "base_kv": net.bus["vn_kv"].loc[bus].to_numpy(float),
        }
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True)


def _names(table: pd.DataFrame) -> np.ndarray:
    names = table["name"] if "name" in table else [None] * len(table)
    return np.array(["" if pd.isna(name) is True else str(name) for name in names], object)
