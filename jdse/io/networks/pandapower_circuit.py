"""The circuit that pandapower's own power flow builds from a network, and its solution."""

import copy
from dataclasses import replace

import numpy as np
import pandas as pd

from jdse.grid.assembly import Circuit
from jdse.grid.network import Role
from jdse.io.networks.pandapower_library import Net
from jdse.io.networks.pandapower_tables import BUS_COLUMNS, SWITCHED, UNMODELLED

# Those of a network's `user_pf_options` that change its model or its solution.
OPTIONS = (
    "trafo_model", "trafo3w_losses", "switch_rx_ratio", "consider_line_temperature",
    "neglect_open_switch_branches", "enforce_q_lims", "voltage_depend_loads", "distributed_slack",
)  # fmt: skip


def working_copy(net: Net) -> Net:
    """A copy with every table sorted and counted from 0.

    pandapower changes a net as it solves it, and makes arrays as long as the highest index.
    """
    work = copy.copy(net)
    for key, value in net.items():
        work[key] = value.copy() if isinstance(value, pd.DataFrame | dict) else value
    position = {kind: net[kind].index.sort_values().get_indexer for kind in SWITCHED.values()}
    for code, kind in SWITCHED.items():
        chosen = (net.switch["et"] == code).to_numpy(bool)
        work.switch.loc[chosen, "element"] = position[kind](net.switch["element"][chosen])
    work.switch["element"] = work.switch["element"].astype(int)
    for kind in ("bus", *BUS_COLUMNS):
        state = "closed" if kind == "switch" else "in_service"
        buses = {column: position["bus"](net[kind][column]) for column in BUS_COLUMNS.get(kind, [])}
        table = work[kind].assign(**buses).astype({state: bool})
        work[kind] = table.sort_index().reset_index(drop=True)
    for kind in set(UNMODELLED) & set(net):
        work[kind] = net[kind].iloc[:0].copy()
    options = net.get("user_pf_options") or {}
    work["user_pf_options"] = {key: options[key] for key in OPTIONS if key in options}
    if len(net.get("q_capability_characteristic", ())) == 0:
        # These curves are Python objects, and so are not read from a file.
        for kind in ("gen", "sgen"):
            work[kind]["reactive_capability_curve"] = False
    return work


def solve(work: Net) -> tuple[Circuit, bool]:
    """The circuit of a working copy, and whether its power flow converged."""
    import pandapower
    from pandapower.pypower import idx_brch, idx_bus
    from pandapower.pypower.makeYbus import branch_vectors

    try:
        pandapower.runpp(work, numba=False, lightsim2grid=False, max_iteration=30)
        converged = True
    except pandapower.LoadflowNotConverged:
        converged = False
    bus, branch = work._ppc["bus"], work._ppc["branch"]
    bus_type = bus[:, idx_bus.BUS_TYPE]
    terminals = branch[:, [idx_brch.F_BUS, idx_brch.T_BUS]].real.astype(int)
    live = (branch[:, idx_brch.BR_STATUS] != 0) & (bus_type[terminals] != idx_bus.NONE).all(axis=1)
    to_to, from_from, from_to, to_from = branch_vectors(branch[live], live.sum())
    blocks = np.zeros((len(branch), 2, 2), complex)
    blocks[live] = np.array([[from_from, from_to], [to_from, to_to]]).transpose(2, 0, 1)
    fixed = [bus_type == idx_bus.REF, bus_type == idx_bus.PV]
    circuit = Circuit(
        voltage=bus[:, idx_bus.VM] * np.exp(1j * np.radians(bus[:, idx_bus.VA])),
        role=np.select(fixed, [Role.SLACK, Role.GENERATOR], Role.LOAD),
        shunt=(bus[:, idx_bus.GS] + 1j * bus[:, idx_bus.BS]) / work.sn_mva,
        terminals=terminals,
        blocks=blocks,
    )
    if converged and np.isfinite(circuit.voltage[circuit.supplied]).all():
        return circuit, True
    shift = np.radians(branch[:, idx_brch.SHIFT].real)
    return replace(circuit, voltage=_unloaded_voltage(circuit, shift)), False


def _unloaded_voltage(circuit: Circuit, shift: np.ndarray) -> np.ndarray:
    """Set points or 1 p.u., at the slack's angle turned by each transformer on the way."""
    angle = np.where(circuit.role == Role.SLACK, np.angle(circuit.voltage), np.nan)
    start, end = circuit.terminals[circuit.in_service].T
    shift = shift[circuit.in_service]
    while (frontier := np.isnan(angle[start]) != np.isnan(angle[end])).any():
        onward, back = frontier & np.isnan(angle[end]), frontier & np.isnan(angle[start])
        angle[end[onward]] = angle[start[onward]] - shift[onward]
        angle[start[back]] = angle[end[back]] + shift[back]
    return np.where(circuit.role == Role.LOAD, 1, np.abs(circuit.voltage)) * np.exp(1j * angle)
