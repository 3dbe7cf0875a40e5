"""Finds what pandapower would misread, or fail on without naming the element."""

from functools import partial

import numpy as np
import pandas as pd

from jdse import limits
from jdse.errors import InputError, listed
from jdse.io.networks.pandapower.library import Net
from jdse.io.networks.pandapower.tables import BUS_COLUMNS, SWITCHED, UNMODELLED

# Patterns for the columns on which admittances and slacks depend.
POSITIVE = {
    "bus": "vn_kv",
    "line": "length_km|parallel",
    "trafo": "sn_mva|vn_.v_kv|parallel",
    "trafo3w": "sn_.v_mva|vn_.v_kv",
    "impedance": "sn_mva",
    "ext_grid": "vm_pu",
    "gen": "vm_pu",
    "xward": "vm_pu",
}
FINITE = {
    "line": "[rx]_ohm_per_km|c_nf_per_km|g_us_per_km",
    "trafo": "vkr?_percent|pfe_kw|i0_percent|shift_degree",
    "trafo3w": "vkr?_.v_percent|pfe_kw|i0_percent|shift_.v_degree",
    "impedance": "[rx](ft|tf)_pu",
    "shunt": "p_mw|q_mvar|step",
    "ward": "pz_mw|qz_mvar",
    "xward": "pz_mw|qz_mvar|[rx]_ohm",
    "ext_grid": "va_degree",
}
IMPEDANCE = {
    "line": "[rx]_ohm_per_km",
    "trafo": "vk_percent",
    "impedance": "[rx]ft_pu",
    "xward": "[rx]_ohm",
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
    finite = _numbers(live, FINITE.get(kind))
    for column, values in finite.items():
        refuse(~np.isfinite(values), f"{column} must be a finite number")
    for column, values in _numbers(live, POSITIVE.get(kind)).items():
        refuse(~values.between(0, np.inf, "neither"), f"{column} must be above 0")
    if kind in IMPEDANCE:
        shorted = (_numbers(live, IMPEDANCE[kind]) == 0).all(axis=1)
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


def _numbers(table: pd.DataFrame, pattern: str | None) -> pd.DataFrame:
    columns = table.filter(regex=f"^({pattern})$") if pattern else table[[]]
    return columns.apply(pd.to_numeric, errors="coerce").astype(float)
