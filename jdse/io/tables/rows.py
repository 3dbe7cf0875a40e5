"""Splitting text into rows of cells, quickly where rows are regular and warily where not."""

import csv

import pandas as pd
import pyarrow as pa
import pyarrow.csv

from jdse.errors import InputError, listed, warn
from jdse.io.tables.table import TEXT


def split_line(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]


def split_rows(
    text: bytes, start: int, delimiter: str, named: int, width: int, first_row: int, source: str
) -> pd.DataFrame:
    """The `named` first cells of the rows from `start`, which mostly have `width`, by row."""
    body = pa.py_buffer(text)[start:]
    if not body.size:
        return pd.DataFrame(columns=range(named), dtype=TEXT)
    cells, odd_lines = _split_regular(body, delimiter, width, first_row, source)
    if text.find(b'"', start) >= 0:
        _refuse_open_quotes(cells, odd_lines, delimiter, source)
    for column in range(named, width):
        filled = cells.index[cells.pop(column).str.strip() != ""]
        if len(filled):
            raise _too_long(source, filled[0], named)

    last_row = first_row + len(cells) + len(odd_lines) - 1
    unfinished = body[-1] != ord("\n")
    odd = {row: split_line(line, delimiter) for row, line in odd_lines.items()}
    if unfinished and last_row in odd and len(odd[last_row]) < named:
        warn(f"{source}, row {last_row}: skipped, since the file ends in the middle of it")
        del odd[last_row]
    elif unfinished and width == named and not odd and _looks_cut(cells[named - 1]):
        warn(f"{source}, row {last_row}: the file may end in the middle of a cell; check the row")
    if mended := _mend(odd, named, source):
        extra = pd.DataFrame(list(mended.values()), index=list(mended), dtype=TEXT)
        cells = pd.concat([cells, extra]).sort_index()
    return cells


def _split_regular(
    body: pa.Buffer, delimiter: str, width: int, first_row: int, source: str
) -> tuple[pd.DataFrame, dict[int, str]]:
    """The rows with `width` cells, and the text of the others."""
    odd: dict[int, str] = {}

    def set_aside(row: pyarrow.csv.InvalidRow) -> str:
        odd[first_row + row.number - 1] = row.text
        return "skip"

    names = [str(column) for column in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(body),
            # Row numbers are known only without threads.
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=2**22),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        raise InputError(f"{source}: cannot be split into rows; look for an open quote") from None
    cells = table.to_pandas(types_mapper=pd.ArrowDtype, use_threads=False)
    cells.columns = pd.RangeIndex(width)
    rows = pd.RangeIndex(first_row, first_row + len(cells) + len(odd))
    cells.index = rows.difference(list(odd)) if odd else rows
    return cells, odd


def _refuse_open_quotes(
    cells: pd.DataFrame, odd_lines: dict[int, str], delimiter: str, source: str
) -> None:
    """A quote that is never closed takes the rows after it into its cell."""
    broken = [item for item in odd_lines.items() if "\n" in item[1]]
    for _, column in cells.items():
        broken.extend(column[column.str.contains("\n", regex=False)].items())
    for row, text in broken:
        if text.partition("\n")[2].count(delimiter) >= max(cells.shape[1] - 1, 1):
            raise InputError(f"{source}, row {row}: a quote is never closed; close or remove it")


def _mend(odd: dict[int, list[str]], named: int, source: str) -> dict[int, list[str]]:
    """Rows of the wrong length, padded or trimmed to the header's."""
    odd = {row: cells for row, cells in odd.items() if cells and not cells[0].startswith("#")}
    for row, cells in odd.items():
        if "".join(cells[named:]).strip():
            raise _too_long(source, row, named)
    if short := [row for row, cells in odd.items() if len(cells) < named and any(cells[1:])]:
        warn(f"{source}: too few cells in row {listed(short)}; the last ones are taken as empty")
    return {row: (cells + [""] * named)[:named] for row, cells in odd.items()}


def _looks_cut(column: pd.Series) -> bool:
    """Whether the last cell is unlike those above it, in the way that a stump would be."""
    *above, last = column.iloc[-5000:].str.strip()
    above = [cell for cell in above if cell]
    if len(above) < 3 or not last or last in above:
        return False
    return any(cell.startswith(last) for cell in above) or len(last) < min(map(len, above))


def _too_long(source: str, row: int, named: int) -> InputError:
    return InputError(
        f"{source}, row {row}: more cells than the header's {named}; "
        "put quotes round any cell that holds the delimiter, such as a decimal comma"
    )
