"""Tables in text files, with commas, semicolons, tabs or bars between the cells."""

import csv
import gzip
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator
from itertools import islice
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jdse import limits
from jdse.errors import InputError, listed, warn
from jdse.io.formats import TABLE_FORMATS, names_of
from jdse.io.tables.options import ReadOptions
from jdse.io.tables.table import (
    SEARCHED_ROWS,
    TEXT,
    Table,
    find_header,
    header_names,
    without_clutter,
)
from jdse.io.text import decode, detect_encoding

_DELIMITERS = ",;\t|"
_CELL_BYTES = 4  # even for an empty one
_MARKUP = re.compile(rb'\s*(\[\s*\{|\{\s*"|<\?xml)')
_DECLARATION = re.compile(r'"?sep=(.)', re.IGNORECASE)

_CHUNK_ROWS = 100_000
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_SIGNED_NUMBER_OR_TIME = re.compile(r"[-+][\d.,: ]*(e[-+]?\d+)?|[-+]inf", re.IGNORECASE)


def read(data: bytes, source: str, known: Collection[str], options: ReadOptions) -> Table:
    text = _as_utf8(data, source, options)
    if _MARKUP.match(text):
        raise InputError(f"{source}: JSON or XML, not a table; give {names_of(TABLE_FORMATS)}")
    return without_clutter(_table_of(text, source, known, options))


def _as_utf8(data: bytes, source: str, options: ReadOptions) -> bytes:
    """The same text in UTF-8, with `\\n` for every line end."""
    if data.isascii() and not any(mark in data for mark in (b"\r", b"\0", b"\x1a")):
        return data
    encoding = detect_encoding(data)
    if not encoding.startswith("utf"):
        if options.encoding is None:
            warn(f"{source}: not Unicode, so read as {encoding}; if that is wrong, give --encoding")
        encoding = options.encoding or encoding
    return decode(data, encoding, source).encode()


def _table_of(text: bytes, source: str, known: Collection[str], options: ReadOptions) -> Table:
    lines = list(islice(io.BytesIO(text), SEARCHED_ROWS))
    declared = _DECLARATION.match(lines[0].decode()) if lines else None
    present = [mark for mark in _DELIMITERS if any(mark.encode() in line for line in lines)]
    delimiters = [declared[1]] if declared and declared[1] in present else present or [","]
    headers = {mark: find_header(_split(lines, mark), known) for mark in delimiters}
    delimiter = max(headers, key=lambda mark: headers[mark][:2])
    header = headers[delimiter]
    if not header.width:
        raise InputError(f"{source}: the file is empty")

    rows = list(_split(lines[header.row :][:20], delimiter))
    names = header_names(rows[0])
    # Some programs end every row with a delimiter.
    widths = Counter(map(len, rows))
    width = max(widths.most_common(1)[0][0], len(names))
    size = (text.count(b"\n") + 1) * width * _CELL_BYTES
    limits.require_at_most(size, limits.UNPACKED_BYTES, "bytes unpacked", source)
    start = sum(map(len, lines[: header.row + 1]))
    cells = _split_rows(text, start, delimiter, len(names), width, header.row + 2, source)

    # Commas between cells go with decimal points, unless some cells are quoted.
    plain = delimiter == "," and not re.search(rb'"[-+ ]*\d+,\d', text)
    return Table(source, names, cells, cells.index, options.decimal or ("." if plain else None))


def _split(lines: list[bytes], delimiter: str) -> Iterator[list[str]]:
    return (split_line(line.decode(), delimiter) for line in lines)


# Splitting text into rows: quickly where they are regular, and warily where not


def split_line(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]


def _split_rows(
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


# Writing


def write(table: pd.DataFrame, path: Path) -> None:
    delimiter, packed = delimiter_of(path), path.name.lower().endswith(".gz")
    with gzip.open(path, "wb", compresslevel=3) if packed else path.open("wb") as file:
        file.write(delimited_header(table, delimiter))
        for start in range(0, len(table), _CHUNK_ROWS):
            file.write(delimited_rows(table.iloc[start : start + _CHUNK_ROWS], delimiter))


def delimiter_of(path: Path) -> str:
    return "\t" if path.name.lower().removesuffix(".gz").endswith(".tsv") else ","


def delimited_header(table: pd.DataFrame, delimiter: str) -> bytes:
    return f"{delimiter.join(_field(name, delimiter) for name in table)}\n".encode()


def delimited_rows(table: pd.DataFrame, delimiter: str) -> bytes:
    fields = [_fields(column, delimiter) for _, column in table.items()]
    lines = pc.binary_join_element_wise(*fields, delimiter, null_handling="replace")
    return "\n".join([*lines.to_pylist(), ""]).encode()


def _fields(column: pd.Series, delimiter: str) -> pa.Array:
    if column.dtype.kind in "iuf":
        # Arrow writes the shortest text that reads back exactly, many times faster than pandas.
        return pc.cast(pa.array(column, from_pandas=True), pa.string())
    codes, cells = pd.factorize(column)
    texts = pa.array([_field(cell, delimiter) for cell in cells], pa.string())
    return texts.take(pa.array(codes, mask=codes < 0))


def _field(cell: object, delimiter: str) -> str:
    text = str(cell)
    if (
        isinstance(cell, str)
        and _FORMULA.match(text)
        and not _SIGNED_NUMBER_OR_TIME.fullmatch(text)
    ):
        text = f"'{text}"
    # A spreadsheet may split at semicolons and tabs, whatever the delimiter is meant to be.
    if any(mark in text for mark in (delimiter, '"', "\n", "\r", ";", "\t")):
        return '"' + text.replace('"', '""') + '"'
    return text
