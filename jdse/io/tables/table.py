"""A table's cells, with the means to read them and to say where one is wrong."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from jdse.errors import InputError
from jdse.io.tables.cells import keyword, quoted, text_of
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

    def distinct(self, column: int | None) -> tuple[np.ndarray, list[Any]]:
        """A column's different cells, and which of them each row has. None is an empty column."""
        if column is None:
            return np.zeros(len(self), np.int32), [None]
        cells = self.cells.iloc[:, column]
        try:
            codes, values = pd.factorize(cells, use_na_sentinel=False)
        except (TypeError, pa.ArrowException):
            codes, values = pd.factorize(cells.map(text_of))
        return codes.astype(np.int32), values.tolist()

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        """A row per row and a column per column, NaN where empty."""
        block = self.cells.iloc[:, list(columns)]
        if all(dtype.kind in "iuf" for dtype in block.dtypes):
            return block.to_numpy(float, na_value=np.nan, copy=True)

        def complain(position: int, problem: str) -> InputError:
            column, row = divmod(position, len(self))
            name = quoted(self.header[columns[column]])
            return self.error(row, f"{quoted(block.iat[row, column])} under {name} {problem}")

        if all(dtype == TEXT for dtype in block.dtypes):
            texts = (pa.chunked_array(pa.array(cells)) for _, cells in block.items())
            chunks = pa.chunked_array([c for text in texts for c in text.chunks], pa.string())
            values, self.decimal = parse_numbers(chunks, self.decimal, complain)
        else:
            values = self.as_numbers(block.to_numpy(object).ravel("F"), complain)
        return values.reshape(len(columns), len(self)).T

    def as_numbers(self, cells: Iterable[Any], complain: Complaint) -> np.ndarray:
        """The values of cells of which some may be numbers already and others text."""
        cells = list(cells)
        values = np.array([cell if _is_number(cell) else np.nan for cell in cells], float)
        texts = ["" if _is_number(cell) else text_of(cell) for cell in cells]
        if not any(texts):
            return values
        parsed, self.decimal = parse_numbers(pa.chunked_array([texts]), self.decimal, complain)
        return np.where(np.isnan(values), parsed, values)


def _is_number(cell: object) -> bool:
    return isinstance(cell, float | int | Decimal | Real) and not isinstance(cell, bool)
