"""A PSS/E case as a `Grid`, under the identifiers that pypowsybl would give its elements."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jdse.grid.network import Grid, Role, Switchgear
from jdse.grid.switchgear.equipment import (
    APPLIANCES,
    ENDS,
    NONE,
    STEPS,
    SWITCHES,
    TAPS,
    Equipment,
    Points,
    table_of,
)
from jdse.io.networks.case import refuse
from jdse.io.networks.node_breaker import (
    BASE_MVA,
    Part,
    energised,
)
from jdse.io.networks.raw.branches import Ladder, RawBranches
from jdse.io.networks.raw.buses import GENERATOR, ISOLATED, SWING, RawBuses, identifiers
from jdse.io.networks.raw.records import Case, read_case

_MOST_ROUNDS, _TOLERANCE_PU = 30, 1e-8

# What a load injects is `power`, plus `by_voltage` times |V|, plus `by_square` times |V|².
_COLUMNS = APPLIANCES | {"set_point": np.nan, "by_voltage": 0j, "by_square": 0j}
_MOST_SECTIONS = 999
_BY_POWER, _BY_CURRENT = 1, 2
_SETS_POWER, _HOLDS_VOLTAGE = 2, 1


def read_raw(name: str, text: str) -> Grid:
    case = read_case(name, text)
    heading = case["caseid"]
    refuse(name, heading["ic"] != 0, "it holds only changes to another case; export the whole")
    refuse(name, heading["sbase"] < 1e-15, "the base MVA must be above 0")
    buses = RawBuses(name, case)
    reader, appliances = RawBranches(name, case, buses), _read_appliances(name, case, buses)
    buses.warn_of_unclaimed()

    kind, number = buses.of("ide", buses.number), buses.number
    voltage = buses.of("vm", number) * np.exp(1j * np.radians(buses.of("va", number)))
    connected = reader.branches.points[reader.branches.in_service]
    equipment = Equipment(
        name=name,
        base_mva=BASE_MVA,
        buses=buses.table,
        points=Points(
            np.where(voltage == 0, np.nan, voltage),
            np.zeros(len(number), int),
            buses.in_service(connected[connected != NONE]),
        ),
        branches=reader.branches,
        ends=table_of(ENDS, *reader.ends),
        switches=table_of(SWITCHES, buses.switches, *reader.switches),
        taps=_rows_of(TAPS, reader.taps),
        **appliances,
        lists_loads=len(case["load"]) > 0,
        busbars=buses.busbars,
    )
    aliases = buses.aliases | reader.aliases | _without_blanks(equipment)
    slacks = buses.leader[buses.records.index[buses.records["ide"] == SWING]].tolist()
    equipment = _at_own_voltages(replace(equipment, aliases=aliases), slacks)
    return Switchgear(equipment).saved_grid(isolated=buses.is_bay | (kind == ISOLATED))


def _without_blanks(equipment: Equipment) -> dict[tuple[str, str], str]:
    """A circuit may be written ' 1', which nobody would repeat in a table of readings."""
    return {
        (kind, re.sub(r"(?<=[-LGH]) +", "", element)): element
        for table in (equipment.ends, equipment.appliances, equipment.switches)
        for kind, element in zip(table["element_type"], table["element"], strict=True)
        if " " in element
    }


def _at_own_voltages(equipment: Equipment, slacks: list[int]) -> Equipment:
    """Energised, with each load's power at its voltage. That may itself have to be solved for.

    The loads are ZIP loads, S = S_P + S_I |V| + S_Z |V|², which a fixed-point iteration settles.
    """
    table, voltage = equipment.appliances, equipment.points.voltage
    point, power = table["point"].to_numpy(), None
    for _ in range(_MOST_ROUNDS):
        size, last = np.nan_to_num(np.abs(voltage[point]), nan=1), power
        power = table["power"] + size * (table["by_voltage"] + size * table["by_square"])
        if last is not None and np.allclose(power, last, 0, _TOLERANCE_PU):
            break
        solved = energised(replace(equipment, appliances=table.assign(power=power)), slacks)
        if not solved.solved:
            break
        voltage = solved.points.voltage
    return solved


# Shunts, loads, generators and converters


def _read_appliances(name: str, case: Case, buses: RawBuses) -> dict[str, Any]:
    """The `appliances`, `steps` and `step_admittances` of `Equipment`. Shunts come first."""

    def part(
        records: pd.DataFrame,
        kind: str,
        pattern: str,
        terminal: str,
        label: str,
        field: str = "ibus",
    ) -> Part:
        point = buses.at(records, terminal, label, field)
        place = {"element_type": kind, "point": point, "has_power": kind != "shunt"}
        if "stat" in records:
            refuse(name, ~records["stat"].isin([0, 1]), "the status must be 0 or 1")
            place["in_service"] = records["stat"].to_numpy() != 0
        return identifiers(name, records, pattern) | place

    # Up to version 30, a bus's own record has its shunt.
    own = case["bus"][case["bus"][["gl", "bl"]].any(axis=1)].assign(shntid="1", stat=1)
    fixed = pd.concat([each for each in (own, case["fixshunt"]) if len(each)] or [own])
    fixed, switched, loads = fixed[list(case["fixshunt"])], case["swshunt"], case["load"]
    machines, statcoms = case["generator"], case["facts"][case["facts"]["jbus"] == 0]
    dispersed = _complex(loads, "dgenp", "dgenq") * (loads["dgenm"].to_numpy() != 0)
    kind, has_range = buses.of("ide", machines["ibus"]), machines["qt"] > machines["qb"]
    holds = (kind == SWING) | (kind == GENERATOR) & has_range.to_numpy()
    is_local = (machines["ireg"] == 0) | (machines["ireg"] == machines["ibus"])
    vsc, lcc = _voltage_source_ends(case), _commutated_ends(case, buses)
    parts = [
        part(fixed, "shunt", "B{ibus}-SH{shntid}", "F", "shntid"),
        part(switched, "shunt", "B{ibus}-SwSH{shntid}", "S", "shntid"),
        part(loads, "load", "B{ibus}-L{loadid}", "L", "loadid") | {
            "power": dispersed - _complex(loads, "pl", "ql"),
            "by_voltage": -_complex(loads, "ip", "iq"),
            "by_square": -_complex(loads, "yp", "yq").conj(),
        },
        part(machines, "gen", "B{ibus}-G{machid}", "M", "machid")
        | _regulating(holds, machines["vs"].where(is_local))
        | {"sign": -1, "power": _complex(machines, "pg", "qg")},
        part(statcoms, "svc", "FactsDevice-{name}", "A", "name")
        | _regulating(statcoms["mode"].to_numpy() != 0, statcoms["vset"]),
        part(vsc, "converter", "VscConverter-{ibus}-{name}", "V", "name")
        | _regulating(vsc["holds"].to_numpy(bool), vsc["acset"])
        | {"power": _complex(vsc, "p", "q")},
        part(lcc, "converter", "LccConverter-{ibus}-{name}", "D", "name")
        | {"power": _complex(lcc, "p", "q")},
    ]  # fmt: skip

    steps = [
        {"saved": 1, "lowest": 0, "highest": 1, "per_step": y} for y in _complex(fixed, "gl", "bl")
    ]
    counts = switched.filter(regex=r"^n\d")
    is_wrong = ((counts < 0) | (counts > _MOST_SECTIONS)).any(axis=1)
    refuse(name, is_wrong, f"a block must have from 0 to {_MOST_SECTIONS} steps")
    admittances, stored = [np.zeros(0, complex)], 0
    for ladder in map(_sections, switched.to_dict("records")):
        steps.append(ladder.range | {"entry": stored + ladder.entry})
        admittances.append(1j * ladder.values / BASE_MVA)
        stored += len(ladder.values)
    return {
        "appliances": table_of(_COLUMNS, *parts),
        "steps": _rows_of(STEPS, [each | {"appliance": row} for row, each in enumerate(steps)]),
        "step_admittances": np.concatenate(admittances),
    }


def _rows_of(columns: Part, rows: list[Part]) -> pd.DataFrame:
    return table_of(columns, {key: [(columns | row)[key] for row in rows] for key in columns})


def _complex(records: pd.DataFrame, real: str, imaginary: str) -> np.ndarray:
    """In p.u., from MW and Mvar."""
    return records[[real, imaginary]].to_numpy(float) @ [1, 1j] / BASE_MVA


def _regulating(holds: np.ndarray, set_point: pd.Series) -> Part:
    role = np.where(holds, Role.GENERATOR, Role.LOAD)
    return {"role": role, "set_point": np.where(holds, set_point, np.nan)}


def _sections(shunt: Part) -> Ladder:
    """Sections go in in the file's order. Where there are capacitors too, reactors count down."""
    blocks = [[shunt[f"{field}{number}"] for field in "snb"] for number in range(1, 9)]
    sizes = np.array([b for status, count, b in blocks if status and b for _ in range(int(count))])
    if not len(sizes) and shunt["binit"]:
        sizes = np.r_[shunt["binit"]]
    reactors, capacitors = np.cumsum(sizes[sizes < 0]), np.cumsum(sizes[sizes > 0])
    if len(capacitors):
        return Ladder.of(np.r_[reactors[::-1], 0, capacitors], shunt["binit"], -len(reactors))
    return Ladder.of(np.r_[0, reactors], shunt["binit"])


def _voltage_source_ends(case: Case) -> pd.DataFrame:
    """One end sets the power that it feeds in, and the other takes it. Losses are left out."""
    rows = {}
    for place, line in case["vscdc"].iterrows():
        for own, other in ("12", "21"):
            p = line[f"dcset{own}"] if line[f"type{own}"] == _SETS_POWER else -line[f"dcset{other}"]
            runs = bool(line["mdc"]) and _SETS_POWER in (line["type1"], line["type2"])
            holds, factor = line[f"mode{own}"] == _HOLDS_VOLTAGE, line[f"acset{own}"]
            q = 0 if holds or not factor else abs(p) * np.sqrt(max(1 - factor**2, 0)) / factor
            end = line["name"], line[f"ibus{own}"], runs * p, runs * q, runs and holds, factor
            rows[f"{place}, converter {own}"] = end
    return pd.DataFrame(rows.values(), list(rows), ["name", "ibus", "p", "q", "holds", "acset"])


def _commutated_ends(case: Case, buses: RawBuses) -> pd.DataFrame:
    """Each end draws Q by cos φ = V_dc / V_dc0, where V_dc0 is its bridges' no-load voltage.

    That is 3√2/π times the valve-side voltage for each bridge (Kundur, Power System Stability and
    Control, 1994).
    """
    rows = {}
    for place, line in case["twotermdc"].iterrows():
        mw = {_BY_POWER: abs(line["setvl"]), _BY_CURRENT: line["setvl"] * line["vschd"] / 1e3}
        sent = mw.get(line["mdc"], 0)
        drop = sent / line["vschd"] * line["rdc"] if line["vschd"] else 0
        for end, p, dc_kv in (("r", -sent, line["vschd"] + drop), ("i", sent, line["vschd"])):
            valve_kv = buses.of("vm", [line[f"ip{end}"]])[0] * line[f"ebas{end}"] * line[f"tr{end}"]
            no_load = (
                3 * np.sqrt(2) / np.pi * line[f"nb{end}"] * valve_kv / (line[f"tap{end}"] or 1)
            )
            best = np.cos(np.radians(line[f"anmn{end}"]))
            factor = min(dc_kv / no_load, best) if no_load > 0 and dc_kv > 0 else best
            q = -sent * np.tan(np.arccos(factor))
            rows[f"{place}, converter {end.upper()}"] = line["name"], line[f"ip{end}"], p, q
    return pd.DataFrame(rows.values(), list(rows), ["name", "ibus", "p", "q"])
