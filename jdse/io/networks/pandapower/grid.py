"""A pandapower network as a `Grid`, under the user's own bus and element numbers."""

import json
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jdse.errors import InputError, listed, warn
from jdse.grid.network import Grid, Role
from jdse.grid.switchgear import Switchgear
from jdse.grid.switchgear.equipment import BUSES, NONE, STRIDES, Equipment, Points, table_of
from jdse.grid.switchgear.power_flow import without_solution
from jdse.io.networks.pandapower.appliances import read_appliances, read_steps
from jdse.io.networks.pandapower.branches import inner_rows, read_branches, read_ends, read_switches
from jdse.io.networks.pandapower.checks import check_net
from jdse.io.networks.pandapower.library import Net, as_input_error
from jdse.io.networks.pandapower.power_flow import solve, sorted_options, working_copy
from jdse.io.networks.pandapower.tables import labels, numbers
from jdse.io.networks.pandapower.taps import read_taps

CONSUMERS = ("load", "asymmetric_load", "motor")


def pandapower_grid(name: str, net: Net) -> Grid:
    with as_input_error(name, "pandapower cannot model this network"):
        check_net(name, net)
        work = working_copy(net)
        work["user_pf_options"], unfollowed = sorted_options(net)
        solved = solve(work)
        taps, branches = read_taps(net, work, read_branches(work))
        steps, step_admittances = read_steps(work)
        equipment = Equipment(
            name=name,
            base_mva=float(net.sn_mva),
            buses=_buses(net, work),
            points=_points(work),
            branches=branches,
            ends=read_ends(net, work),
            appliances=read_appliances(net, work, solved),
            switches=read_switches(net, work, branches),
            taps=taps,
            steps=steps,
            step_admittances=step_admittances,
            lists_loads=any(len(net[kind]) for kind in CONSUMERS),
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
