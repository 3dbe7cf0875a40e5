"""A table's cells, with the means to read them and to say where one is wrong."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jdse.errors import InputError
from jdse.io.tables.cells import PerCent, keyword, quoted, text_of
from jdse.io.tables.numbers import Complaint, parse_numbers

TEXT = pd.ArrowDtype(pa.string())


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
