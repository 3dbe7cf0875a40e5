"""A table's cells, with the means to read them and to say where one is wrong.

In a file that people edit, titles may stand above the header, and comments and notes under it.
"""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property
from itertools import islice
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jdse.errors import InputError, listed, warn
from jdse.io.tables.cells import (
    Complaint,
    PerCent,
    is_empty,
    keyword,
    parse_numbers,
    quoted,
    text_of,
)
from jdse.io.tables.dates import starts_like_time
from jdse.io.tables.options import ReadOptions

TEXT = pd.ArrowDtype(pa.string())

SEARCHED_ROWS = 500


@dataclass(eq=False)
class Table:
    """Rows and columns are addressed by position.

    Attributes:
        row_labels: What the user calls each row: its number in the file, or its index.
        decimal: The decimal mark, as far as it is known. Reading numbers may reveal it.
    """

    source: str
    header: list[str]
    cells: pd.DataFrame
    row_labels: pd.Index
    decimal: str | None = None

    def __len__(self) -> int:
        return len(self.cells)

    @cached_property
    def keywords(self) -> list[str]:
        return [keyword(name) for name in self.header]

    def find(self, names: Iterable[str]) -> int | None:
        """The column under the first of `names` that the header has."""
        for name in names:
            if self.keywords.count(keyword(name)) > 1:
                raise InputError(f"{self.source}: two columns are called '{name}'; keep one")
            if keyword(name) in self.keywords:
                return self.keywords.index(keyword(name))
        return None

    def place(self, row: int) -> str:
        return f"{self.source}, row {text_of(self.row_labels[row])}"

    def error(self, row: int, problem: str) -> InputError:
        return InputError(f"{self.place(row)}: {problem}")

    def take(self, rows: np.ndarray, columns: Sequence[int]) -> "Table":
        cells = self.cells.iloc[:, list(columns)].iloc[rows]
        header = [self.header[column] for column in columns]
        return replace(self, header=header, cells=cells, row_labels=self.row_labels[rows])

    def distinct(self, column: int | None) -> tuple[np.ndarray, list[Any]]:
        """A column's different cells, and which of them each row has. None is an empty column."""
        if column is None:
            return np.zeros(len(self), np.int32), [None]
        cells = self.cells.iloc[:, column]
        try:
            codes, values = pd.factorize(cells, use_na_sentinel=False)
        except (TypeError, pa.ArrowException):
            codes, values = pd.factorize(cells.map(text_of))
        if cells.dtype == object and any(getattr(value, "tzinfo", None) for value in values):
            # Python's datetimes are equal in the two passes through a repeated hour.
            codes = pd.factorize(np.array([str(cell) for cell in cells], object))[0]
            values = cells.iloc[np.unique(codes, return_index=True)[1]]
        return codes.astype(np.int32), values.tolist()

    def numbers(
        self, columns: Sequence[int], per_cent: np.ndarray, ignored: np.ndarray
    ) -> np.ndarray:
        """A row per row and a column per column, NaN where a cell is empty or `ignored`.

        `per_cent` is what 1 % is worth in each cell, or NaN. Both are broadcast to the result.
        """
        block = self.cells.iloc[:, list(columns)]
        dtypes = set(block.dtypes)
        if all(dtype.kind in "iuf" for dtype in dtypes):
            return np.where(ignored, np.nan, block.to_numpy(float, na_value=np.nan))

        def complain(position: int, problem: str) -> InputError:
            column, row = divmod(position, len(self))
            name = quoted(self.header[columns[column]])
            return self.error(row, f"{quoted(block.iat[row, column])} under {name} {problem}")

        def flat(array: np.ndarray) -> np.ndarray:
            return np.broadcast_to(array, block.shape).ravel("F")

        if dtypes == {TEXT}:
            texts = (pa.chunked_array(pa.array(cells)) for _, cells in block.items())
            chunks = pa.chunked_array([c for text in texts for c in text.chunks], pa.string())
            chunks = pc.if_else(flat(ignored), None, chunks) if ignored.any() else chunks
            values, self.decimal, marked = parse_numbers(chunks, self.decimal, complain)
        else:
            cells = np.where(flat(ignored), np.array(None), block.to_numpy(object).ravel("F"))
            values, marked = self._mixed(cells.tolist(), complain)
        if marked.any():
            worth = np.where(marked, flat(per_cent), 1)
            for position in np.flatnonzero(~(worth > 0))[:1]:
                raise complain(position, "is in per cent, but its unit is not % or pu; convert it")
            values = values * worth
        return values.reshape(len(columns), len(self)).T

    def as_numbers(self, cells: list[Any], complain: Complaint) -> np.ndarray:
        """The values of cells of which some may be numbers already and others text."""
        return self._mixed(cells, complain)[0]

    def _mixed(self, cells: list[Any], complain: Complaint) -> tuple[np.ndarray, np.ndarray]:
        is_number = [_is_number(cell) for cell in cells]
        pairs = list(zip(cells, is_number, strict=True))
        values = np.array([cell if number else np.nan for cell, number in pairs], float)
        marked = np.array([isinstance(cell, PerCent) for cell in cells], bool)
        texts = ["" if number else text_of(cell) for cell, number in pairs]
        if not any(texts):
            return values, marked
        chunks = pa.chunked_array([texts])
        parsed, self.decimal, signed = parse_numbers(chunks, self.decimal, complain)
        return np.where(is_number, values, parsed), marked | signed


def _is_number(cell: object) -> bool:
    return isinstance(cell, float | int | Decimal | Real) and not isinstance(cell, bool)


def from_frame(frame: pd.DataFrame, source: str, options: ReadOptions) -> Table:
    labels = frame.index
    if holds_data(labels):
        names = [name or ("time" if labels.nlevels == 1 else "") for name in labels.names]
        levels = [level for level, name in enumerate(names) if name not in frame.columns]
        frame = frame.rename_axis(names).reset_index(levels, allow_duplicates=True)
    header = [text_of(name) for name in frame.columns]
    return Table(source, header, frame, labels, options.decimal)


def holds_data(index: pd.Index) -> bool:
    return any(name is not None for name in index.names) or isinstance(index, pd.DatetimeIndex)


# Finding the header, and the rows under it that hold no data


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
