"""The bus and branch sections of a CDF file."""

import re

import pandas as pd

from jdse.errors import InputError, warn
from jdse.grid.network import Grid, Role
from jdse.io.networks.case import case_grid, refuse
from jdse.io.networks.cdf.fields import Field, in_columns, read_fields, split_name

# A field takes in the blank column before it, into which wide numbers spill.
BUS_FIELDS = {
    "bus": Field(1, 5, 0),
    "type": Field(24, 26, 3),
    "vm": Field(27, 33, 4),
    "va": Field(34, 40, 5),
    "p": Field(41, 49, 6),
    "q": Field(50, 59, 7),
    "generator_p": Field(60, 67, 8),
    "generator_q": Field(68, 75, 9),
    "base_kv": Field(76, 83, 10),
    "g": Field(107, 114, 14),
    "b": Field(115, 122, 15),
}
BRANCH_FIELDS = {
    "from": Field(1, 4, 0),
    "to": Field(5, 9, 1),
    "r": Field(20, 29, 6),
    "x": Field(30, 40, 7),
    "b": Field(41, 50, 8),
    "ratio": Field(76, 82, 14),
    "shift": Field(83, 90, 15),
}
# A file may do without these two.
DESIRED = Field(84, 90, 11)
RATING = Field(51, 55, 9)
BASE_MVA = Field(31, 37, 0)
LONGEST_LINE = 1000
ROLES = {0: Role.LOAD, 1: Role.LOAD, 2: Role.GENERATOR, 3: Role.SLACK}


def read_cdf(name: str, text: str) -> Grid:
    lines = {f"line {i}": line for i, line in enumerate(text.split("\n"), 1) if line.strip()}
    title, bus_lines = _section(name, lines, "BUS")
    _, branch_lines = _section(name, lines, "BRANCH")
    buses = read_fields(name, bus_lines, BUS_FIELDS)
    branches = read_fields(name, branch_lines, BRANCH_FIELDS)
    refuse(name, ~buses["type"].isin(ROLES), "the bus type must be 0, 1, 2 or 3")
    buses = buses.assign(
        name=[split_name(line)[0] for line in bus_lines.values()],
        role=buses["type"].map(ROLES),
        min_vm_pu=0.0,
        max_vm_pu=0.0,
    )
    desired = pd.Series(
        [in_columns(line, DESIRED) for line in bus_lines.values()], buses.index, float
    )
    generating = buses[buses[["generator_p", "generator_q", "type"]].any(axis=1)]
    sources = generating[["bus"]].assign(
        vm=desired.where(desired.between(0.5, 1.5), 0)[generating.index],
        element_type="gen",
        element=generating["bus"],
        in_service=True,
        p=generating["generator_p"],
        q=generating["generator_q"],
    )
    ratings = [in_columns(line, RATING) or 0.0 for line in branch_lines.values()]
    branches = branches.assign(in_service=True, rating=ratings)
    return case_grid(name, _base_mva(name, title), buses, branches, sources)


def _section(name: str, lines: dict[str, str], kind: str) -> tuple[str, dict[str, str]]:
    """The line before a section's heading, and the section's own lines."""
    places, texts = list(lines), list(lines.values())
    headings = [i for i, text in enumerate(texts) if re.match(rf"(?i)\s*{kind}\s+DATA\s+F", text)]
    if len(headings) != 1:
        problem = f"{len(headings)} lines begin '{kind} DATA FOLLOWS'"
        raise InputError(f"{name}: {problem}, and a CDF file has one; check that it is whole")
    start = headings[0]
    end = next((i for i in range(start, len(texts)) if texts[i].split()[0] == "-999"), None)
    if end is None:
        raise InputError(f"{name}, {places[start]}: no -999 ends this section; is the file whole?")
    # Published files understate their counts, so only a shortfall is a sign of damage.
    stated = re.search(r"(?i)\b(\d{1,9})\s+ITEMS", texts[start])
    if stated and int(stated[1]) > end - start - 1:
        warn(f"{name}, {places[start]}: {stated[1]} items are announced, but fewer follow")
    title = texts[start - 1][:LONGEST_LINE] if start else ""
    for place in places[start + 1 : end]:
        if len(lines[place].rstrip()) > LONGEST_LINE:
            raise InputError(f"{name}, {place}: the line is far too long; are line ends missing?")
    return title, {place: lines[place][:LONGEST_LINE] for place in places[start + 1 : end]}


def _base_mva(name: str, title: str) -> float:
    before_year = re.search(r"\s(\d+\.\d*)\s+\d{4}\b", title)
    base_mva = float(before_year[1]) if before_year else in_columns(title, BASE_MVA)
    if not base_mva:
        raise InputError(f"{name}: the title line must give the base MVA in columns 32-37")
    return base_mva
