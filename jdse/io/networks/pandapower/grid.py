"""A pandapower network as a `Grid`, under the user's own bus and element numbers."""

import json
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jdse.errors import InputError, listed, warn
from jdse.grid.network import Grid, Role, Switchgear
from jdse.grid.power_flow import without_solution
from jdse.grid.switchgear.equipment import (
    APPLIANCES,
    BUSES,
    NONE,
    STEPS,
    STRIDES,
    Equipment,
    Points,
    table_of,
)
from jdse.io.networks.pandapower.branches import (
    inner_rows,
    read_branches,
    read_ends,
    read_switches,
    read_taps,
)
from jdse.io.networks.pandapower.library import (
    INJECTORS,
    Net,
    as_input_error,
    flags,
    labels,
    numbers,
    stated_range,
)
from jdse.io.networks.pandapower.power_flow import check_net, solve, sorted_options, working_copy

_CONSUMERS = ("load", "asymmetric_load", "motor")

_GENERATING = ("sgen", "gen", "ext_grid", "asymmetric_sgen")

_DC_ENDS = (("dcline", "from"), ("dcline", "to"))
_ROLES = {"ext_grid": Role.SLACK, "gen": Role.GENERATOR, "dcline": Role.GENERATOR}


def pandapower_grid(name: str, net: Net) -> Grid:
    with as_input_error(name, "pandapower cannot model this network"):
        check_net(name, net)
        work = working_copy(net)
        work["user_pf_options"], unfollowed = sorted_options(net)
        solved = solve(work)
        taps, branches = read_taps(net, work, read_branches(work))
        steps, step_admittances = _read_steps(work)
        equipment = Equipment(
            name=name,
            base_mva=float(net.sn_mva),
            buses=_buses(net, work),
            points=_points(work),
            branches=branches,
            ends=read_ends(net, work),
            appliances=_read_appliances(net, work, solved),
            switches=read_switches(net, work, branches),
            taps=taps,
            steps=steps,
            step_admittances=step_admittances,
            lists_loads=any(len(net[kind]) for kind in _CONSUMERS),
            solved=solved,
            open_branches_hang=not work._options["neglect_open_switch_branches"],
        )
    if unfollowed:
        warn(f"{name}: jdse does not follow {listed(unfollowed)} of its user_pf_options")
    equipment = _with_locks(equipment)
    return Switchgear(equipment if solved else without_solution(equipment)).saved_grid()


def _buses(net: Net, work: Net) -> pd.DataFrame:
    table, named = work.bus, labels(net, "bus")
    low, high = numbers(table, "min_vm_pu"), numbers(table, "max_vm_pu")
    x, y = np.array([_place(geo) for geo in table.get("geo", [None] * len(table))]).T
    columns = {
        "name": named["name"],
        "base_kv": numbers(table, "vn_kv"),
        # pandapower fills in 0 and 2 for a bus without limits.
        "min_vm_pu": np.where(low > 0, low, np.nan),
        "max_vm_pu": np.where((high > 0) & (high < 2), high, np.nan),
        "x": x,
        "y": y,
    }
    return table_of(BUSES, columns).set_axis(pd.Index(named["element"], name="bus"))


def _place(geo: Any) -> tuple[float, float]:
    """The coordinates of a GeoJSON point, or of the middle of a busbar that is drawn as a line."""
    try:
        shape = json.loads(geo) if isinstance(geo, str) else geo
        corners = np.array(shape["coordinates"], float, ndmin=2)
        x, y = map(float, corners.mean(axis=0)[:2])
    except (TypeError, ValueError, LookupError, RecursionError, OverflowError):
        return np.nan, np.nan
    return (x, y) if np.isfinite(x + y) else (np.nan, np.nan)


def _points(work: Net) -> Points:
    from pandapower.pypower import idx_bus

    buses, sources = len(work.bus), len(work.xward)
    rows = np.concatenate([work._pd2ppc_lookups["bus"][:buses], inner_rows(work, "xward")])
    kind, size, angle = work._ppc["bus"][rows][:, [idx_bus.BUS_TYPE, idx_bus.VM, idx_bus.VA]].T
    return Points(
        voltage=np.where(kind == idx_bus.NONE, np.nan, size * np.exp(1j * np.radians(angle))),
        role=np.repeat([Role.LOAD, Role.GENERATOR], [buses, sources]),
        in_service=np.append(work.bus["in_service"].to_numpy(bool), np.ones(sources, bool)),
    )


def _with_locks(equipment: Equipment) -> Equipment:
    """Holds still what the network does not describe well enough to move."""
    branches, taps, switches = equipment.branches, equipment.taps, equipment.switches
    unusable = ~np.isfinite(branches.two_ports).all(axis=(1, 2))
    broken = (unusable[branches.windings] & (branches.windings != NONE)).any(axis=1)
    broken |= ~np.isfinite(branches.star_shunt)
    live = ~np.isnan(equipment.points.voltage[branches.points]) & (branches.points != NONE)
    if (needed := broken & branches.in_service & live.any(axis=1)).any():
        at = np.isin(np.arange(len(equipment.buses)), branches.points[needed])
        problem = f"an element at bus {listed(equipment.buses.index[at])} has no finite admittance"
        raise InputError(f"{equipment.name}: {problem}; check its data")
    branches = branches._replace(
        in_service=branches.in_service & ~broken, star_shunt=np.nan_to_num(branches.star_shunt)
    )
    ends, is_fixed = equipment.ends, ~taps[["step", "angle", "chord", *STRIDES]].any(axis=1)
    misplaced = (switches[["other", "branch"]] == NONE).all(axis=1)
    reasons = [
        ("status", ends[broken[ends["branch"]]], "its data give no finite admittance"),
        ("status", switches[misplaced], "its bus is at no end of its branch"),
        ("tap", taps[is_fixed], "it lacks a tap_changer_type, a tap_side, a tap_neutral or a step"),
    ]
    locked = {
        (quantity, kind, element): reason
        for quantity, table, reason in reasons
        for kind, element in zip(table["element_type"], table["element"], strict=True)
    }
    return replace(equipment, branches=branches, locked=locked)


# Loads, generators and shunts


def _read_appliances(net: Net, work: Net, solved: bool) -> pd.DataFrame:
    """Shunts come first. Their admittances are those of their steps."""
    parts = []
    for kind, side in [*((kind, "") for kind in ("shunt", *INJECTORS)), *_DC_ENDS]:
        table = work[kind].iloc[: len(net[kind])]  # A failed power flow leaves gens of its own.
        point = table[f"{side}_bus" if side else "bus"].to_numpy(int)
        sign, in_service = -1 if kind in _GENERATING else 1, table["in_service"].to_numpy(bool)
        power = _stated_power(table, kind, side)
        role = np.full(len(table), _ROLES.get(kind, Role.LOAD), int)
        role[flags(table, "slack") & (kind == "gen")] = Role.SLACK
        if solved and len(table) and kind not in ("shunt", "ward", "xward"):
            live = in_service & work.res_bus["vm_pu"].notna().to_numpy()[point]
            result = _complex(work[f"res_{kind}"], f"_{side}" if side else "")
            power = np.where(live, result[: len(table)], power)
            role[live & _is_load_bus(work)[point]] = Role.LOAD  # It is at a limit of its Q.
        columns = {
            "element_type": f"{kind}_{side}" if side else kind,
            "point": point,
            "in_service": in_service,
            "sign": sign,
            "has_power": kind != "shunt",
            "role": role,
            "power": -sign * power / work.sn_mva,
            "admittance": _complex(table, "z").conj() / work.sn_mva,
        }
        parts.append(labels(net, kind) | columns)
    return table_of(APPLIANCES, *parts)


def _complex(table: pd.DataFrame, part: str = "") -> np.ndarray:
    return numbers(table, f"p{part}_mw", 0) + 1j * numbers(table, f"q{part}_mvar", 0)


def _is_load_bus(work: Net) -> np.ndarray:
    from pandapower.pypower.idx_bus import BUS_TYPE, PQ

    return work._ppc["bus"][work._pd2ppc_lookups["bus"][: len(work.bus)], BUS_TYPE] == PQ


def _stated_power(table: pd.DataFrame, kind: str, side: str) -> np.ndarray:
    """In MW and Mvar, signed as in the element's results."""
    match kind:
        case "shunt":
            power = np.zeros(len(table), complex)
        case "ward" | "xward":
            power = _complex(table, "s")
        case "asymmetric_load" | "asymmetric_sgen":
            power = np.sum([_complex(table, f"_{phase}") for phase in "abc"], axis=0)
        case "motor":
            load = numbers(table, "loading_percent") / numbers(table, "efficiency_percent")
            lag = np.tan(np.arccos(numbers(table, "cos_phi")))
            power = numbers(table, "pn_mech_mw") * load * (1 + 1j * lag)
        case "dcline":
            power = _complex(table) * (1 if side == "from" else -1)
        case _:
            power = _complex(table)
    return np.where(np.isfinite(power), power, 0) * numbers(table, "scaling", 1)


def _read_steps(work: Net) -> tuple[pd.DataFrame, np.ndarray]:
    """The steps of the shunts, and the admittances of those that are tabulated."""
    shunts = work.shunt
    ratio = numbers(work.bus, "vn_kv")[shunts["bus"].to_numpy(int)] / numbers(shunts, "vn_kv")
    per_unit = np.where(np.isfinite(ratio), ratio, 1) ** 2 / work.sn_mva
    columns = {
        "appliance": np.arange(len(shunts)),
        "saved": numbers(shunts, "step", 0),
        "lowest": 0,
        "highest": numbers(shunts, "max_step"),
        "per_step": _complex(shunts).conj() * per_unit,
    }
    steps, admittances = table_of(STEPS, columns), [np.zeros(0, complex)]
    numbered = numbers(shunts, "id_characteristic_table")
    for row in np.flatnonzero(flags(shunts, "step_dependency_table") & np.isfinite(numbered)):
        table, saved = work.shunt_characteristic_table, steps.at[row, "saved"]
        own = table[table["id_characteristic"] == numbered[row]].drop_duplicates("step")
        # Step 0 is off, unless the table says otherwise.
        own = own.set_index("step").reindex(np.union1d(numbers(own, "step"), [0, saved]))
        listed = pd.DataFrame({"id_characteristic": 0, "step": own.index})
        (low,), (high,) = stated_range(listed, pd.Series([0]), np.array([saved]))
        entry = sum(map(len, admittances)) + int(saved - low)
        steps.loc[row, ["lowest", "highest", "entry"]] = low, high, entry
        admittances.append(_complex(own.loc[np.arange(low, high + 1)]).conj() * per_unit[row])
    return steps, np.concatenate(admittances)
