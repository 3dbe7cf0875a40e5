"""The IEEE Common Data Format (IEEE Trans. PAS-92(6), 1973)."""

import re

import pandas as pd

from jdse.errors import InputError
from jdse.grid.network import Grid, Role
from jdse.io.networks.case import case_grid

# The standard's columns, counted from 1 with both ends included. Each takes in the blank before
# it, into which the published files let wide numbers spill.
BUS_FIELDS = {
    "bus": (1, 4), "type": (25, 26), "vm": (27, 33), "va": (34, 40), "load_p": (41, 49),
    "load_q": (50, 58), "generator_p": (59, 67), "generator_q": (68, 75), "base_kv": (76, 83),
    "g": (107, 114), "b": (115, 122),
}  # fmt: skip
BRANCH_FIELDS = {
    "from": (1, 4), "to": (5, 9), "r": (20, 29), "x": (30, 39), "b": (40, 50), "ratio": (76, 82),
    "shift": (83, 90),
}  # fmt: skip
ROLES = {0: Role.LOAD, 1: Role.LOAD, 2: Role.GENERATOR, 3: Role.SLACK}


def read_cdf(name: str, text: str) -> Grid:
    lines = text.splitlines()
    buses = _section(name, lines, "BUS", BUS_FIELDS)
    branches = _section(name, lines, "BRANCH", BRANCH_FIELDS)
    base_mva = float(lines[0][30:37])
    buses = buses.assign(
        role=buses["type"].map(ROLES),
        has_load=buses[["load_p", "load_q"]].any(axis=1),
        has_generator=buses[["generator_p", "generator_q"]].any(axis=1) | (buses["type"] > 0),
    )
    return case_grid(name, base_mva, buses, branches.assign(in_service=True))


def _section(name: str, lines: list[str], title: str, fields: dict) -> pd.DataFrame:
    start = next((i for i, line in enumerate(lines) if re.match(f"{title} DATA", line)), None)
    if start is None:
        raise InputError(f"{name}: no {title} DATA section")
    rows = {}
    for number, line in enumerate(lines[start + 1 :], start + 2):
        if line.startswith("-999"):
            break
        row = {key: float(line[a - 1 : b].strip() or 0) for key, (a, b) in fields.items()}
        rows[f"line {number}"] = row | {"name": line[5:17].strip()}
    return pd.DataFrame.from_dict(rows, orient="index")
