"""Finding the header under a file's titles, and the rows under it that hold no data."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from jdse.errors import listed, warn
from jdse.io.tables.cells import is_empty, keyword, text_of
from jdse.io.tables.dates import starts_like_time
from jdse.io.tables.table import TEXT, Table

SEARCHED_ROWS = 500


class Header(NamedTuple):
    """A candidate for the header. The greatest is the likeliest."""

    known_names: int
    width: int
    row: int


def find_header(rows: Iterable[Sequence[object]], known: Collection[str]) -> Header:
    """The first row with the most `known` keywords, or failing that the most cells."""
    best = Header(0, 0, 0)
    for number, row in enumerate(islice(rows, SEARCHED_ROWS)):
        names = {keyword(cell) for cell in row} - {""}
        found = Header(sum(name in known for name in names), len(names), number)
        # Rows of data may be wider than a header that has blanks.
        wider = found.known_names == best.known_names <= 1 and found.width > best.width + 1
        if found.known_names > best.known_names or wider or not best.width:
            best = found
        if best.known_names > 1 and number > best.row + 20:
            break
    return best


def header_names(row: Sequence[object]) -> list[str]:
    names = [text_of(cell) for cell in row]
    while names and not names[-1]:
        names.pop()
    return names


def without_clutter(table: Table) -> Table:
    """The table without comments, notes at its foot, and repeats of its header."""
    if len(table.header) < 2 or not len(table):
        return table
    notes = _footnotes(table)
    if notes:
        rows = listed(table.row_labels[notes[::-1]])
        warn(f"{table.source}: ignored the text under the table, in row {rows}")
    clutter = [*notes, *_comments(table), *_repeated_headers(table)]
    if not clutter:
        return table
    keep = np.ones(len(table), bool)
    keep[clutter] = False
    return replace(table, cells=table.cells[keep], row_labels=table.row_labels[keep])


def _footnotes(table: Table) -> list[int]:
    notes = []
    for row in range(len(table) - 1, max(len(table) - 20, 0), -1):
        first, *others = _texts(table, row)
        if any(others) or starts_like_time(first):
            break
        if not is_empty(first) and not first.startswith("#"):
            notes.append(row)
    return notes


def _comments(table: Table) -> list[int]:
    return [row for row in _rows_matching(table, 0, "#") if not any(_texts(table, row)[1:])]


def _repeated_headers(table: Table) -> list[int]:
    rows = _rows_matching(table, -1, re.escape(table.header[-1]) + r"\s*$")
    return [row for row in rows if list(map(keyword, _texts(table, row))) == table.keywords]


def _rows_matching(table: Table, column: int, pattern: str) -> list[int]:
    cells = table.cells.iloc[:, column]
    text = cells if cells.dtype == TEXT else cells.map(text_of).astype(TEXT)
    found = text.str.contains(rf"^\s*{pattern}", case=False).fillna(False)
    return np.flatnonzero(found.to_numpy(bool)).tolist()


def _texts(table: Table, row: int) -> list[str]:
    return [text_of(cell) for cell in table.cells.iloc[row]]
