"""Tables in Excel workbooks."""

import io
import re
import tempfile
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import datetime
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jdse import limits
from jdse.errors import InputError, listed, unknown
from jdse.io.tables.cells import PerCent
from jdse.io.tables.options import ReadOptions
from jdse.io.tables.table import (
    SEARCHED_ROWS,
    Header,
    Table,
    find_header,
    header_names,
    without_clutter,
)

_UNCALCULATED = re.compile(rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^<]*</f>(<v ?/>|<v></v>)?</c>')
_CELL_BYTES = 8

_EXCEL_ROWS = 2**20


def read(data: bytes, source: str, known: Collection[str], options: ReadOptions) -> Table:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings():
        unpacked = sum(member.file_size for member in archive.infolist())
        limits.require_at_most(unpacked, limits.FILE_BYTES, "bytes unpacked", source)
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(f"{source}: not an .xlsx workbook; unpack it, or save it as one")
        # openpyxl warns of styles and extensions, which hold no data.
        warnings.simplefilter("ignore", UserWarning)
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        for sheet in book.worksheets:
            # Some programs record too small a size, which would hide rows.
            sheet.reset_dimensions()
        sheet = _choose_sheet(book.worksheets, source, known, options.sheet)
        if len(book.worksheets) > 1:
            source = f"{source}, sheet '{sheet.title}'"
        rows = _rows(sheet, archive.read(sheet._worksheet_path))
        table = _read_rows(rows, source, find_header(sheet.values, known), options)
    return without_clutter(table)


def _rows(sheet: Any, markup: bytes) -> Iterator[Sequence[Any]]:
    """The sheet's rows. A formula that was never calculated must not pass for an empty cell."""
    from openpyxl.utils import coordinate_to_tuple

    formulas = defaultdict(list)
    for match in _UNCALCULATED.finditer(markup):
        row, column = coordinate_to_tuple(match[1].decode())
        formulas[row].append(column)
    for number, row in enumerate(sheet.rows, 1):
        cells = [_as_shown(cell) for cell in row]
        for column in formulas.get(number, ()):
            cells[column - 1] = "a formula with no stored result"
        yield cells


def _as_shown(cell: Any) -> Any:
    """A cell that shows 99.5 % holds 0.995."""
    if type(cell.value) in (int, float) and _is_per_cent(cell.number_format):
        return PerCent(100 * cell.value)
    return cell.value


@lru_cache
def _is_per_cent(number_format: str) -> bool:
    # A per cent sign that is quoted or escaped is mere text.
    return "%" in re.sub(r'"[^"]*"|[\\_*].', "", number_format)


def _choose_sheet(
    sheets: list[Any], source: str, known: Collection[str], wanted: str | int | None
) -> Any:
    if wanted is not None:
        by_name = {str(number): sheet for number, sheet in enumerate(sheets, 1)}
        by_name |= {sheet.title.strip().casefold(): sheet for sheet in sheets}
        if (sheet := by_name.get(str(wanted).strip().casefold())) is None:
            raise unknown("--sheet", wanted, [sheet.title for sheet in sheets], source)
        return sheet
    headers = [find_header(islice(sheet.values, SEARCHED_ROWS), known) for sheet in sheets]
    best = max(headers)
    # A sheet of a wide table may hold just a few of the tags.
    enough = min(best.known_names, 2)
    likely = [
        sheet
        for sheet, header in zip(sheets, headers, strict=True)
        if header.width and header.known_names >= enough
    ]
    if len(likely) > 1:
        titles = listed(f"'{sheet.title}'" for sheet in likely)
        raise InputError(f"{source}: sheets {titles} could each be meant; choose one with --sheet")
    return likely[0] if likely else sheets[0]


def _read_rows(
    values: Iterator[Sequence[Any]], source: str, header: Header, options: ReadOptions
) -> Table:
    if not header.width:
        raise InputError(f"{source}: the sheet is empty")
    numbered = islice(enumerate(values, 1), header.row, None)
    names = header_names(next(numbered)[1])
    rows = {}
    for number, row in numbered:
        size = number * len(names) * _CELL_BYTES
        limits.require_at_most(size, limits.UNPACKED_BYTES, "bytes unpacked", source)
        if any(cell is not None for cell in row):
            rows[number] = [*row[: len(names)], *[None] * (len(names) - len(row))]
    cells = pd.DataFrame(list(rows.values()), columns=range(len(names)), dtype=object)
    return Table(source, names, cells, pd.Index(list(rows)), options.decimal)


# Writing


def write(table: pd.DataFrame, path: Path) -> None:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    if len(table) >= _EXCEL_ROWS:
        raise InputError(f"{path.name}: {len(table):,} rows overfill a sheet; use .csv or .parquet")
    book = Workbook(write_only=True)
    sheet = book.create_sheet()

    def as_cell(value: Any) -> Any:
        if pd.isna(value):
            return None
        # Excel has neither infinities nor time zones.
        zoned = isinstance(value, datetime) and value.tzinfo
        if not (isinstance(value, str) or zoned or value in (np.inf, -np.inf)):
            return value
        cell = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("", str(value)))
        cell.data_type = "s"
        return cell

    with _scratch_file_closed(sheet):
        sheet.append([as_cell(name) for name in table])
        for row in table.itertuples(index=False, name=None):
            sheet.append([as_cell(value) for value in row])
        # An archive that fails on a full disk fails again, loudly, when it is collected.
        book.save(packed := io.BytesIO())
    path.write_bytes(packed.getbuffer())


@contextmanager
def _scratch_file_closed(sheet: Any) -> Iterator[None]:
    """openpyxl keeps a sheet's rows in a temporary file, which it leaves open after a failure."""
    try:
        yield
    except BaseException as error:
        for part in (sheet._rows, sheet._writer):
            with suppress(Exception):
                part.close()
        # lxml, which openpyxl uses if it is there, has errors of its own.
        if isinstance(error, OSError) or type(error).__name__ == "SerialisationError":
            raise InputError(
                f"the workbook's scratch file in {tempfile.gettempdir()} cannot be written "
                f"({getattr(error, 'strerror', error)}); make room there, or set TMPDIR"
            ) from None
        raise
