"""pandapower's own power flow, on a copy of the network.

The network is first checked for what pandapower would misread, or fail on without naming the
element.
"""

import copy
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jdse import limits
from jdse.errors import InputError, listed
from jdse.io.networks.pandapower.library import (
    BUS_COLUMNS,
    SWITCHED,
    UNMODELLED,
    Net,
    flags,
    numbers,
)

# Patterns for the columns on which admittances and slacks depend.
_POSITIVE = {
    "bus": "vn_kv",
    "line": "length_km|parallel",
    "trafo": "sn_mva|vn_.v_kv|parallel",
    "trafo3w": "sn_.v_mva|vn_.v_kv",
    "impedance": "sn_mva",
    "ext_grid": "vm_pu",
    "gen": "vm_pu",
    "xward": "vm_pu",
}
_FINITE = {
    "line": "[rx]_ohm_per_km|c_nf_per_km|g_us_per_km",
    "trafo": "vkr?_percent|pfe_kw|i0_percent|shift_degree",
    "trafo3w": "vkr?_.v_percent|pfe_kw|i0_percent|shift_.v_degree",
    "impedance": "[rx](ft|tf)_pu",
    "shunt": "p_mw|q_mvar|step",
    "ward": "pz_mw|qz_mvar",
    "xward": "pz_mw|qz_mvar|[rx]_ohm",
    "ext_grid": "va_degree",
}
_IMPEDANCE = {
    "line": "[rx]_ohm_per_km",
    "trafo": "vk_percent",
    "impedance": "[rx]ft_pu",
    "xward": "[rx]_ohm",
}

# The `user_pf_options` that change the model or its solution, and those that only steer the solver.
_FOLLOWED = (
    "trafo_model", "trafo3w_losses", "switch_rx_ratio", "consider_line_temperature",
    "neglect_open_switch_branches", "enforce_q_lims", "enforce_p_lims", "delta_q",
    "voltage_depend_loads", "distributed_slack", "tdpf", "tdpf_delay_s", "tdpf_update_r_theta",
)  # fmt: skip
_NEEDLESS = (
    "algorithm", "init", "init_vm_pu", "init_va_degree", "init_results", "max_iteration",
    "tolerance_mva", "numba", "lightsim2grid", "use_umfpack", "permc_spec", "recycle", "v_debug",
    "only_v_results", "check_connectivity", "trafo_loading", "copy_constraints_to_ppc",
)  # fmt: skip
# Each kind's column that gives it a reactance, and the column of its resistance.
_REACTANCES = {
    "line": ("x_ohm_per_km", "r_ohm_per_km"),
    "impedance": ("xft_pu", "rft_pu"),
    "xward": ("x_ohm", "r_ohm"),
    "trafo": ("vk_percent", "vkr_percent"),
}


def check_net(name: str, net: Net) -> None:
    limits.require_at_most(len(net.bus), limits.BUSES, "buses", name)
    for setting in ("sn_mva", "f_hz"):
        if not (isinstance(net[setting], int | float | np.number) and 0 < net[setting] < np.inf):
            raise InputError(f"{name}: {setting} is {net[setting]!r}; it must be a number above 0")
    for kind in UNMODELLED:
        if kind in net and len(net[kind]):
            problem = "jdse cannot model this; replace it, or take it out of service"
            _refuse(name, kind, net[kind]["in_service"].astype(bool), problem)
    for kind in ("bus", *BUS_COLUMNS):
        _check_table(name, net, kind)
    _check_switches(name, net)
    slack_gens = net.gen["slack"].astype(bool) & net.gen["in_service"].astype(bool)
    if not (net.ext_grid["in_service"].any() or slack_gens.any()):
        raise InputError(f"{name}: no slack is in service; add an ext_grid, or set a gen's slack")


def _check_table(name: str, net: Net, kind: str) -> None:
    refuse = partial(_refuse, name, kind)
    table, state = net[kind], "closed" if kind == "switch" else "in_service"
    refuse(table.index.to_series().duplicated(), "the index is used twice; renumber one")
    refuse(~table[state].isin([True, False]), f"{state} must be true or false")
    for column in BUS_COLUMNS.get(kind, []):
        refuse(~table[column].isin(net.bus.index), f"its {column} is not in the bus table")
    live = table[table[state].astype(bool)]
    finite = _matching_numbers(live, _FINITE.get(kind))
    for column, values in finite.items():
        refuse(~np.isfinite(values), f"{column} must be a finite number")
    for column, values in _matching_numbers(live, _POSITIVE.get(kind)).items():
        refuse(~values.between(0, np.inf, "neither"), f"{column} must be above 0")
    if kind in _IMPEDANCE:
        shorted = (_matching_numbers(live, _IMPEDANCE[kind]) == 0).all(axis=1)
        refuse(shorted, "it has no impedance; give it one, or use a bus-bus switch")
    for real in finite.filter(like="vkr"):
        whole = real.replace("vkr", "vk")
        refuse(finite[real].abs() > finite[whole].abs(), f"{real} must not exceed {whole}")


def _check_switches(name: str, net: Net) -> None:
    refuse = partial(_refuse, name, "switch")
    refuse(~net.switch["et"].isin(SWITCHED), f"et must be one of {', '.join(SWITCHED)}")
    for code, kind in SWITCHED.items():
        switches = net.switch[net.switch["et"] == code]
        absent = ~switches["element"].isin(net[kind].index)
        refuse(absent, f"its element is not in the {kind} table")
        if kind != "bus":
            ends = net[kind].loc[switches["element"], BUS_COLUMNS[kind]].to_numpy()
            misplaced = (ends != switches[["bus"]].to_numpy()).all(axis=1)
            is_open = ~switches["closed"].astype(bool)
            refuse(is_open & misplaced, f"its bus is at no end of its {kind}; correct one of them")


def _refuse(name: str, kind: str, wrong: pd.Series, problem: str) -> None:
    if wrong.any():
        raise InputError(f"{name}, {kind} {listed(wrong.index[wrong])}: {problem}")


def _matching_numbers(table: pd.DataFrame, pattern: str | None) -> pd.DataFrame:
    columns = table.filter(regex=f"^({pattern})$") if pattern else table[[]]
    return columns.apply(pd.to_numeric, errors="coerce").astype(float)


# The working copy, and its solution


def sorted_options(net: Net) -> tuple[dict[str, Any], list[str]]:
    """The `user_pf_options` to follow, and any others that would change the model."""
    options = net.get("user_pf_options") or {}
    usual = {"ac": True, "mode": "pf", "calculate_voltage_angles": True}
    shifts = [
        net[kind].filter(regex="^(shift|tap_step).*_degree$") for kind in ("trafo", "trafo3w")
    ]
    if not any(numbers(table, column, 0).any() for table in shifts for column in table):
        usual["calculate_voltage_angles"] = options.get("calculate_voltage_angles", True)
    others = [
        f"{key}={value!r}"
        for key, value in options.items()
        if key not in (*_FOLLOWED, *_NEEDLESS) and not (key in usual and value == usual[key])
    ]
    return {key: options[key] for key in _FOLLOWED if key in options}, others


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
    if len(net.get("q_capability_characteristic", ())) == 0:
        # These curves are Python objects, and so are not read from a file.
        for kind in ("gen", "sgen"):
            work[kind]["reactive_capability_curve"] = False
    separate_tap_tables(work)
    return work


def separate_tap_tables(work: Net) -> None:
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
    # pandapower starts from a DC power flow, which divides by every reactance. So a branch that
    # has none is lent a little for a first run, from whose results the true one starts.
    true = {}
    for kind, (column, resistance) in _REACTANCES.items():
        values, ohmic = numbers(work[kind], column), numbers(work[kind], resistance)
        if (lacking := values == (ohmic if kind == "trafo" else 0)).any():
            true[kind, column] = values
            work[kind][column] = values + 1e-3 * ohmic * lacking
    converged = _converges(work, "auto")
    for (kind, column), values in true.items():
        work[kind][column] = values
    return _converges(work, "results" if converged else "flat") if true else converged


def _converges(work: Net, start: str) -> bool:
    import pandapower
    from pandapower.pypower.idx_bus import BUS_TYPE, NONE, VA, VM

    try:
        pandapower.runpp(work, init=start, numba=False, lightsim2grid=False, max_iteration=30)
    except pandapower.LoadflowNotConverged:
        return False
    bus = work._ppc["bus"]
    return bool(np.isfinite(bus[bus[:, BUS_TYPE] != NONE][:, [VM, VA]]).all())
