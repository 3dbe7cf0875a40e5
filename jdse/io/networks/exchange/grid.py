"""A pypowsybl network as a `Grid`, under the identifiers of its file."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from jdse import limits
from jdse.errors import InputError, listed
from jdse.grid.network import DEAD, Grid, Role, Switchgear
from jdse.grid.switchgear.equipment import (
    APPLIANCES,
    ENDS,
    STEPS,
    SWITCHES,
    TAPS,
    Equipment,
    Points,
    table_of,
)
from jdse.io.networks.exchange.branches import ExchangeBranches
from jdse.io.networks.exchange.buses import ExchangeBuses
from jdse.io.networks.exchange.library import Network, fetch, labels, solved_or_stated
from jdse.io.networks.node_breaker import (
    BASE_MVA,
    energised,
    unmodelled,
)

# The converters of a DC grid that is given in detail. The ends of a plain HVDC line are injections.
_UNMODELLED = ("VOLTAGE_SOURCE_CONVERTER", "LINE_COMMUTATED_CONVERTER")

# Each table's kind of element, and the sign with which its readings count consumption.
_APPLIANCE_KINDS = {
    "shunt_compensators": ("shunt", 1),
    "loads": ("load", 1),
    "generators": ("gen", -1),
    "batteries": ("storage", 1),
    "static_var_compensators": ("svc", 1),
    "vsc_converter_stations": ("converter", 1),
    "lcc_converter_stations": ("converter", 1),
}


def exchange_grid(name: str, network: Network, nodes: pd.DataFrame | None = None) -> Grid:
    """`nodes` gives identifiers and names to nodes, in the columns of busbar sections."""
    per_unit, network.per_unit = network.per_unit, False
    try:
        return _grid(name, network, nodes)
    finally:
        network.per_unit = per_unit


def _grid(name: str, network: Network, nodes: pd.DataFrame | None) -> Grid:
    kinds = network.get_identifiables()["type"]
    for kind in set(_UNMODELLED) & set(kinds):
        what = f"{kind.lower().replace('_', ' ')} {listed(kinds.index[kinds == kind])}"
        raise InputError(f"{name}, {unmodelled(what, 'a load')}")
    if "VOLTAGE_LEVEL" not in set(kinds):
        raise InputError(f"{name}: holds no buses; for CGMES, give all its files in one zip")
    # The nodes in a substation's bays do not count, as switches make one bus of many.
    limits.require_at_most(len(network.get_buses(attributes=[])), limits.BUSES, "buses", name)
    buses = ExchangeBuses(network, nodes)
    count = len(buses.table)
    reader, switches = ExchangeBranches(network, buses), fetch(network, "switches")
    appliances, (steps, step_admittances) = (
        _read_appliances(network, buses),
        _read_steps(network, buses),
    )
    between_buses = {
        "point": buses.at(switches, "1"),
        "other": buses.at(switches, "2"),
        "closed": ~switches["open"].to_numpy(bool),
    }
    equipment = Equipment(
        name=name,
        base_mva=BASE_MVA,
        buses=buses.table,
        points=Points(buses.stated_voltage(), np.zeros(count, int), np.ones(count, bool)),
        branches=reader.branches,
        ends=table_of(ENDS, *reader.ends),
        appliances=appliances,
        switches=table_of(SWITCHES, labels(switches, "switch") | between_buses, *reader.switches),
        taps=table_of(TAPS, *reader.taps),
        steps=steps,
        step_admittances=step_admittances,
        lists_loads="LOAD" in set(kinds),
        busbars=buses.busbars,
    )
    _check(equipment)
    equipment = replace(equipment, aliases=_aliases(network, equipment, buses))
    slacks = _named_slacks(network, buses)
    switchgear = Switchgear(energised(equipment, slacks))

    grounds = fetch(network, "grounds")
    live = switchgear.saved_topology.node[buses.at(grounds)] != DEAD
    if (earthed := live & buses.connected(grounds)).any():
        problem = "it earths a bus that has a supply; open its switch"
        raise InputError(f"{name}, ground {listed(grounds.index[earthed])}: {problem}")
    # Only a busbar's want of supply is news: every open bay has dead nodes.
    return switchgear.saved_grid(isolated=buses.is_minor)


def _check(equipment: Equipment) -> None:
    branches, ends = equipment.branches, equipment.ends
    finite = np.append(np.isfinite(branches.two_ports).all(axis=(1, 2)), True)
    for wrong, problem in [
        (ends[~finite[branches.windings].all(axis=1)[ends["branch"]]], "has no finite admittance"),
        (equipment.taps.query("not lowest <= saved <= highest"), "has no tap position"),
    ]:
        if len(wrong):
            what = f"{wrong['element_type'].iloc[0]} {wrong['element'].iloc[0]}"
            raise InputError(f"{equipment.name}, {what}: it {problem}; check its data")


def _named_slacks(network: Network, buses: ExchangeBuses) -> list[int]:
    stated = network.get_extensions("slackTerminal")["bus_id"].map(buses.labels).dropna()
    priority = network.get_extensions("referencePriorities")["priority"]
    preferred = priority[priority > 0].sort_values().index
    tables = pd.concat(
        [fetch(network, what) for what in _APPLIANCE_KINDS if what.startswith(("gen", "load"))]
    )
    chosen = tables.loc[preferred.intersection(tables.index, sort=False)]
    return [*stated.astype(int), *buses.at(chosen[chosen["connected"].astype(bool)])]


def _aliases(
    network: Network, equipment: Equipment, buses: ExchangeBuses
) -> dict[tuple[str, str], str]:
    """pypowsybl puts a B before the bus numbers of PSS/E, and drops the underscore of CGMES."""
    own = equipment.buses.index
    aliases = {("bus", label): own[row] for label, row in buses.labels.items()}
    if network.source_format == "CGMES":
        aliases |= {("bus", f"_{bus}"): bus for bus in own}
        for table in (equipment.ends, equipment.appliances, equipment.switches):
            pairs = zip(table["element_type"], table["element"], strict=True)
            aliases |= {(kind, f"_{element}"): element for kind, element in pairs}
    else:
        aliases |= {("bus", bus[1:]): bus for bus in own if re.fullmatch(r"B\d+", bus)}
    return aliases


# Loads, generators, converters and shunts


def _read_appliances(network: Network, buses: ExchangeBuses) -> pd.DataFrame:
    """Shunts come first. A further column has the `set_point` of those that hold a voltage."""
    parts, base_kv = [], buses.table["base_kv"].to_numpy()
    for what, (kind, sign) in _APPLIANCE_KINDS.items():
        table = fetch(network, what)
        point, holds = buses.at(table), _holds_voltage(table) & (kind != "shunt")
        is_local = table.get("regulated_bus_id", table["bus_id"]) == table["bus_id"]
        target = np.where(holds & is_local, table.get("target_v", np.nan), np.nan)
        columns = {
            "point": point,
            "in_service": buses.connected(table),
            "sign": sign,
            "has_power": kind != "shunt",
            "role": np.where(holds, Role.GENERATOR, Role.LOAD),
            "power": 0 if kind == "shunt" else _injected(network, table, kind) / BASE_MVA,
            "set_point": target / base_kv[point],
        }
        parts.append(labels(table, kind) | columns)

    # What lies beyond a boundary line that has no other half.
    lines = fetch(network, "boundary_lines")
    made = fetch(network, "boundary_lines_generation").reindex(lines.index)
    power = _complex(made, "target_p", "target_q") - _complex(lines, "p0", "q0")
    alone = (lines["tie_line_id"] == "").to_numpy()
    beyond = {"point": buses.boundary[alone], "power": power[alone] / BASE_MVA, "sign": -1}
    parts.append(labels(lines[alone], "ext_grid") | beyond)
    return table_of(APPLIANCES | {"set_point": np.nan}, *parts)


def _holds_voltage(table: pd.DataFrame) -> np.ndarray:
    if "regulating" not in table:
        return np.zeros(len(table), bool)
    return (table["regulating"].astype(bool) & (table["regulation_mode"] == "VOLTAGE")).to_numpy()


def _complex(table: pd.DataFrame, real: str, imaginary: str) -> np.ndarray:
    return table.reindex(columns=[real, imaginary]).astype(float).fillna(0).to_numpy() @ [1, 1j]


def _injected(network: Network, table: pd.DataFrame, kind: str) -> np.ndarray:
    """In MW and Mvar: the solved power where there is one, and otherwise the target."""
    target = _complex(table, "target_p", "target_q") * (-1 if kind == "svc" else 1)
    target -= _complex(table, "p0", "q0")
    if kind == "converter":
        links = fetch(network, "hvdc_lines").reindex(table["hvdc_line_id"])
        first_sends = links["converters_mode"] == "SIDE_1_RECTIFIER_SIDE_2_INVERTER"
        sends = (links["converter_station1_id"].to_numpy() == table.index) == first_sends
        target += np.where(sends, -1, 1) * links["target_p"].fillna(0).to_numpy()
    solved = -_complex(table, "p", "q")
    return np.where(table["p"].notna() & (solved != 0), solved, target)


def _read_steps(network: Network, buses: ExchangeBuses) -> tuple[pd.DataFrame, np.ndarray]:
    """The steps of the shunts, and the admittances of those whose sections differ."""
    shunts = fetch(network, "shunt_compensators")
    per_unit = buses.table["base_kv"].to_numpy()[buses.at(shunts)] ** 2 / BASE_MVA
    linear = fetch(network, "linear_shunt_compensator_sections").reindex(shunts.index)
    stated, most = shunts["section_count"], shunts["max_section_count"]
    columns = {
        "appliance": np.arange(len(shunts)),
        "saved": solved_or_stated(shunts["solved_section_count"], stated, 0, most),
        "lowest": 0,
        "highest": most.to_numpy(),
        "per_step": _complex(linear, "g_per_section", "b_per_section") * per_unit,
    }
    steps, admittances = table_of(STEPS, columns), [np.zeros(0, complex)]
    for label, sections in fetch(network, "non_linear_shunt_compensator_sections").groupby("id"):
        row = shunts.index.get_loc(label)
        steps.loc[row, "entry"] = sum(map(len, admittances)) + int(steps.at[row, "saved"])
        admittances.append(np.append(0, _complex(sections.sort_index(), "g", "b")) * per_unit[row])
    return steps, np.concatenate(admittances)
