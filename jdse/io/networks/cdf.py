"""The IEEE Common Data Format: a title line, a section of buses and a section of branches.

The standard gives each number its columns (Common Format for Exchange of Solved Load Flow Data,
IEEE Transactions on Power Apparatus and Systems, 1973). Files may or may not keep to them.
"""

import re
from typing import NamedTuple

import pandas as pd

from jdse.errors import InputError, warn
from jdse.grid.network import Grid, Role
from jdse.io.networks.case import case_grid, refuse

_LONGEST_LINE = 1000
_ROLES = {0: Role.LOAD, 1: Role.LOAD, 2: Role.GENERATOR, 3: Role.SLACK}

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
# A name may hold numbers, so its end is found from the area, zone, type and voltage after it.
_BUS_NAME = re.compile(r"\s*\d+\s(.{0,40}?)(?=\s\d+\s+\d+\s+\d\s+\d*\.\d)")


class Field(NamedTuple):
    """Where a value is on its line. Columns count from 1, and words from 0 with no name."""

    first: int
    last: int
    word: int


# A field takes in the blank column before it, into which wide numbers spill.
_BUS_FIELDS = {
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
_BRANCH_FIELDS = {
    "from": Field(1, 4, 0),
    "to": Field(5, 9, 1),
    "r": Field(20, 29, 6),
    "x": Field(30, 40, 7),
    "b": Field(41, 50, 8),
    "ratio": Field(76, 82, 14),
    "shift": Field(83, 90, 15),
}
# A file may do without these two.
_DESIRED = Field(84, 90, 11)
_RATING = Field(51, 55, 9)
_BASE_MVA = Field(31, 37, 0)


def read_cdf(name: str, text: str) -> Grid:
    lines = {f"line {i}": line for i, line in enumerate(text.split("\n"), 1) if line.strip()}
    title, bus_lines = _section(name, lines, "BUS")
    _, branch_lines = _section(name, lines, "BRANCH")
    buses = _read_fields(name, bus_lines, _BUS_FIELDS)
    branches = _read_fields(name, branch_lines, _BRANCH_FIELDS)
    refuse(name, ~buses["type"].isin(_ROLES), "the bus type must be 0, 1, 2 or 3")
    buses = buses.assign(
        name=[_split_name(line)[0] for line in bus_lines.values()],
        role=buses["type"].map(_ROLES),
        min_vm_pu=0.0,
        max_vm_pu=0.0,
    )
    desired = pd.Series(
        [_in_columns(line, _DESIRED) for line in bus_lines.values()], buses.index, float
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
    ratings = [_in_columns(line, _RATING) or 0.0 for line in branch_lines.values()]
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
    title = texts[start - 1][:_LONGEST_LINE] if start else ""
    for place in places[start + 1 : end]:
        if len(lines[place].rstrip()) > _LONGEST_LINE:
            raise InputError(f"{name}, {place}: the line is far too long; are line ends missing?")
    return title, {place: lines[place][:_LONGEST_LINE] for place in places[start + 1 : end]}


def _base_mva(name: str, title: str) -> float:
    before_year = re.search(r"\s(\d+\.\d*)\s+\d{4}\b", title)
    base_mva = float(before_year[1]) if before_year else _in_columns(title, _BASE_MVA)
    if not base_mva:
        raise InputError(f"{name}: the title line must give the base MVA in columns 32-37")
    return base_mva


# The numbers on a line


def _read_fields(name: str, lines: dict[str, str], fields: dict[str, Field]) -> pd.DataFrame:
    """Read by the standard's columns, or by words if an editor has respaced the section."""
    rows = [[_in_columns(line, field) for field in fields.values()] for line in lines.values()]
    table = pd.DataFrame(rows, index=list(lines), columns=list(fields), dtype=float)
    last = list(fields.values())[-1]
    if table.notna().all(axis=None):
        # Blank means 0, but where nearly every line is filled in, a short one has been cut.
        short = pd.Series({place: len(line.rstrip()) < last.first for place, line in lines.items()})
        if short.mean() < 0.1:
            refuse(name, short, f"the line is cut short; fill it in up to column {last.last}")
        return table
    words = [(_split_name(line)[1] if "bus" in fields else line).split() for line in lines.values()]
    regular = len(words[0]) > last.word and all(len(row) == len(words[0]) for row in words)
    if regular and all(_NUMBER.fullmatch(word) for row in words for word in row):
        numbers = [[float(row[field.word]) for field in fields.values()] for row in words]
        return pd.DataFrame(numbers, index=table.index, columns=table.columns)
    place = table.isna().any(axis=1).idxmax()
    key = table.loc[place].isna().idxmax()
    columns = f"columns {fields[key].first}-{fields[key].last}"
    raise InputError(f"{name}, {place}: {columns} must hold one number ('{key}'); mend the line")


def _in_columns(line: str, field: Field) -> float | None:
    """The field's number; None if it holds something else, or part of a longer number."""
    text = line[field.first - 1 : field.last].strip()
    if "\t" in line or (text and not _NUMBER.fullmatch(text)):
        return None
    for word in re.finditer(r"-?[\d.]+", line):
        crosses = any(word.start() < edge < word.end() for edge in (field.first - 1, field.last))
        # Two full fields may touch, and then each has its own decimal point.
        if crosses and not (word[0].count(".") > 1 and "." in text):
            return None
    return float(text or 0)


def _split_name(line: str) -> tuple[str, str]:
    """A bus's name, and its line without it."""
    match = _BUS_NAME.match(line)
    if match is None:
        return line[5:17].strip(), line
    return match[1].strip(), line[: match.start(1)] + line[match.end(1) :]
