"""Finds what pandapower would misread, or fail on without naming the element."""

import numpy as np
import pandas as pd

from jdse import limits
from jdse.errors import InputError, listed
from jdse.io.networks.pandapower_library import Net

SIDES = {"line": ("from", "to"), "trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
INJECTORS = (
    "load", "sgen", "gen", "ext_grid", "storage", "motor", "ward", "xward", "asymmetric_load",
    "asymmetric_sgen",
)  # fmt: skip
BUS_COLUMNS = {
    **{kind: [f"{side}_bus" for side in sides] for kind, sides in SIDES.items()},
    **{kind: ["from_bus", "to_bus"] for kind in ("impedance", "dcline")},
    **{kind: ["bus"] for kind in (*INJECTORS, "shunt", "switch")},
}
# Their admittance follows their controls, or they belong to a DC grid.
UNMODELLED = (
    "svc", "ssc", "tcsc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "bi_vsc", "bus_dc",
    "line_dc", "load_dc", "source_dc",
)  # fmt: skip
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
    def refuse(kind: str, wrong: pd.Series, problem: str) -> None:
        if wrong.any():
            raise InputError(f"{name}, {kind} {listed(wrong.index[wrong])}: {problem}")

    limits.require_at_most(len(net.bus), limits.BUSES, "buses", name)
    for setting in ("sn_mva", "f_hz"):
        if not 0 < net[setting] < np.inf:
            raise InputError(f"{name}: {setting} is {net[setting]}; it must be above 0")
    for kind in UNMODELLED:
        if kind in net and len(net[kind]):
            problem = f"jdse cannot model a {kind}; replace it, or take it out of service"
            refuse(kind, net[kind]["in_service"].astype(bool), problem)
    for kind in ("bus", *BUS_COLUMNS):
        table, state = net[kind], "closed" if kind == "switch" else "in_service"
        refuse(kind, table.index.to_series().duplicated(), "the index is used twice; renumber one")
        refuse(kind, ~table[state].isin([True, False]), f"{state} must be true or false")
        for column in BUS_COLUMNS.get(kind, []):
            refuse(
                kind, ~table[column].isin(net.bus.index), f"its {column} is not in the bus table"
            )
        live = table[table[state].astype(bool)]
        for column, values in _numbers(live, FINITE.get(kind)).items():
            refuse(kind, ~np.isfinite(values), f"{column} must be a finite number")
        for column, values in _numbers(live, POSITIVE.get(kind)).items():
            refuse(kind, ~values.between(0, np.inf, "neither"), f"{column} must be above 0")
        if kind in IMPEDANCE:
            shorted = (_numbers(live, IMPEDANCE[kind]) == 0).all(axis=1)
            refuse(kind, shorted, "it has no impedance; give it one, or use a bus-bus switch")

    refuse("switch", ~net.switch["et"].isin(SWITCHED), f"et must be {', '.join(SWITCHED)}")
    for code, kind in SWITCHED.items():
        switches = net.switch[net.switch["et"] == code]
        absent = ~switches["element"].isin(net[kind].index)
        refuse("switch", absent, f"its element is not in the {kind} table")
        if kind != "bus":
            ends = net[kind].loc[switches["element"], BUS_COLUMNS[kind]].to_numpy()
            astray = ~switches["closed"].astype(bool) & (ends != switches[["bus"]].values).all(
                axis=1
            )
            refuse("switch", astray, f"its bus is at no end of its {kind}; correct one of them")
    if not (net.ext_grid["in_service"].any() or net.gen["slack"][net.gen["in_service"] == 1].any()):
        raise InputError(
            f"{name}: no slack is in service; add an ext_grid, or make a gen the slack"
        )


def _numbers(table: pd.DataFrame, pattern: str | None) -> pd.DataFrame:
    columns = table.filter(regex=f"^({pattern})$") if pattern else table[[]]
    return columns.apply(pd.to_numeric, errors="coerce").astype(float)
