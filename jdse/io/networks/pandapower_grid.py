"""A pandapower network as a `Grid`, from the branch model of pandapower's own power flow."""

import copy
from typing import Any

import numpy as np
import pandas as pd

from jdse.grid.assembly import Circuit, assemble
from jdse.grid.network import Grid

SIDES = {"line": ("from", "to"), "trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}


def pandapower_grid(name: str, net: Any) -> Grid:
    import pandapower
    from pandapower.pypower.makeYbus import branch_vectors

    net = copy.deepcopy(net)
    pandapower.runpp(net, numba=False)
    bus, branch = net._ppc["bus"], net._ppc["branch"]
    tt, ff, ft, tf = branch_vectors(branch, len(branch))
    live = net._ppc["internal"]["branch_is"]
    circuit = Circuit(
        voltage=bus[:, 7] * np.exp(1j * np.radians(bus[:, 8])),
        role=np.where(bus[:, 1] == 4, 0, bus[:, 1] - 1).astype(int),
        shunt=(bus[:, 4] + 1j * bus[:, 5]) / net.sn_mva,
        terminals=branch[:, :2].real.astype(int),
        blocks=np.moveaxis([[ff, ft], [tf, tt]], -1, 0) * live[:, None, None],
    )
    table = net.bus.sort_index()
    kinds = ("load", "sgen", "gen", "ext_grid", "ward", "xward", "storage", "motor")
    attached = np.concatenate([net[kind].bus[net[kind].in_service] for kind in kinds])
    buses = pd.DataFrame(
        {
            "point": net._pd2ppc_lookups["bus"][table.index],
            "name": table["name"].fillna("").astype(str),
            "base_kv": table["vn_kv"],
            "passive": ~table.index.isin(attached) & (len(net.load) > 0),
        }
    ).rename_axis("bus")
    rows = []
    for kind, sides in SIDES.items():
        for position, (index, element) in enumerate(net[kind].iterrows()):
            first = net._pd2ppc_lookups["branch"][kind][0] + position
            for k, side in enumerate(sides):
                row = first + (k * len(net[kind]) if kind == "trafo3w" else 0)
                at = element[f"{side}_bus"]
                label = "" if pd.isna(element["name"]) else str(element["name"])
                rows.append((kind, index, side, label, at, 2 * row + (k > 0), table.vn_kv[at]))
    columns = ["element_type", "element", "side", "name", "bus", "terminal", "base_kv"]
    return assemble(name, net.sn_mva, circuit, buses, pd.DataFrame(rows, columns=columns))
