"""pandapower's own power flow, on a copy of the network."""

import copy

import numpy as np
import pandas as pd

from jdse.io.networks.pandapower.library import Net
from jdse.io.networks.pandapower.tables import BUS_COLUMNS, SWITCHED, UNMODELLED, flags, numbers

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
    _separate_tap_tables(work)
    return work


def _separate_tap_tables(work: Net) -> None:
    """pandapower gives transformers that share a table the same tap, so each gets its own copy."""
    if "trafo_characteristic_table" not in work:
        return
    table, copies = work.trafo_characteristic_table, list[pd.DataFrame]()
    for kind in ("trafo", "trafo3w"):
        ids = numbers(work[kind], "id_characteristic_table").copy()
        for row in np.flatnonzero(flags(work[kind], "tap_dependency_table") & np.isfinite(ids)):
            own, ids[row] = table[table["id_characteristic"] == ids[row]], len(copies)
            copies.append(own.assign(id_characteristic=len(copies)))
        work[kind]["id_characteristic_table"] = pd.array(ids, "Int64")
    if copies:
        work["trafo_characteristic_table"] = pd.concat(copies, ignore_index=True)


def solve(work: Net) -> bool:
    """Runs the power flow of a working copy, and tells whether it converged."""
    import pandapower
    from pandapower.pypower.idx_bus import BUS_TYPE, NONE, VA, VM

    try:
        pandapower.runpp(work, numba=False, lightsim2grid=False, max_iteration=30)
    except pandapower.LoadflowNotConverged:
        return False
    bus = work._ppc["bus"]
    return bool(np.isfinite(bus[bus[:, BUS_TYPE] != NONE][:, [VM, VA]]).all())
