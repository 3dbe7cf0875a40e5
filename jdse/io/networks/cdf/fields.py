"""The numbers on a CDF file's lines, which may or may not keep to the standard's columns."""

import re
from typing import NamedTuple

import pandas as pd

from jdse.errors import InputError
from jdse.io.networks.case import refuse

NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
# A name may hold numbers, so its end is found from the area, zone, type and voltage after it.
BUS_NAME = re.compile(r"\s*\d+\s(.{0,40}?)(?=\s\d+\s+\d+\s+\d\s+\d*\.\d)")


class Field(NamedTuple):
    """Where a value is on its line. Columns count from 1, and words from 0 with no name."""

    first: int
    last: int
    word: int


def read_fields(name: str, lines: dict[str, str], fields: dict[str, Field]) -> pd.DataFrame:
    """Read by the standard's columns, or by words if an editor has respaced the section."""
    rows = [[in_columns(line, field) for field in fields.values()] for line in lines.values()]
    table = pd.DataFrame(rows, index=list(lines), columns=list(fields), dtype=float)
    last = list(fields.values())[-1]
    if table.notna().all(axis=None):
        # Blank means 0, but where nearly every line is filled in, a short one has been cut.
        short = pd.Series({place: len(line.rstrip()) < last.first for place, line in lines.items()})
        if short.mean() < 0.1:
            refuse(name, short, f"the line is cut short; fill it in up to column {last.last}")
        return table
    words = [(split_name(line)[1] if "bus" in fields else line).split() for line in lines.values()]
    regular = len(words[0]) > last.word and all(len(row) == len(words[0]) for row in words)
    if regular and all(NUMBER.fullmatch(word) for row in words for word in row):
        numbers = [[float(row[field.word]) for field in fields.values()] for row in words]
        return pd.DataFrame(numbers, index=table.index, columns=table.columns)
    place = table.isna().any(axis=1).idxmax()
    key = table.loc[place].isna().idxmax()
    columns = f"columns {fields[key].first}-{fields[key].last}"
    raise InputError(f"{name}, {place}: {columns} must hold one number ('{key}'); mend the line")


def in_columns(line: str, field: Field) -> float | None:
    """The field's number; None if it holds something else, or part of a longer number."""
    text = line[field.first - 1 : field.last].strip()
    if "\t" in line or (text and not NUMBER.fullmatch(text)):
        return None
    for word in re.finditer(r"-?[\d.]+", line):
        crosses = any(word.start() < edge < word.end() for edge in (field.first - 1, field.last))
        # Two full fields may touch, and then each has its own decimal point.
        if crosses and not (word[0].count(".") > 1 and "." in text):
            return None
    return float(text or 0)


def split_name(line: str) -> tuple[str, str]:
    """A bus's name, and its line without it."""
    match = BUS_NAME.match(line)
    if match is None:
        return line[5:17].strip(), line
    return match[1].strip(), line[: match.start(1)] + line[match.end(1) :]
