"""Reading a table in the format that its content shows, and writing one as its suffix asks."""

import gzip
import io
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from os import PathLike, fspath
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from jdse import limits
from jdse.errors import InputError
from jdse.io.tables.delimited import as_utf8, delimiter_of, read_delimited, write_delimited
from jdse.io.tables.options import ReadOptions
from jdse.io.tables.parquet import read_parquet, write_parquet
from jdse.io.tables.table import Table, from_frame, without_clutter
from jdse.io.tables.workbook import read_workbook, write_workbook
from jdse.io.text import read_bytes

TableSource: TypeAlias = str | PathLike[str] | pd.DataFrame | Table

_GZIP, _ZIP, _PARQUET, _OLD_EXCEL = b"\x1f\x8b", b"PK\x03\x04", b"PAR1", b"\xd0\xcf\x11\xe0"
_MARKUP = re.compile(rb'\s*(\[\s*\{|\{\s*"|<\?xml)')


def read_table(
    source: TableSource, what: str, known: Collection[str], options: ReadOptions
) -> Table:
    """Read a table whose header has some `known` keywords. In messages, a DataFrame is `what`."""
    if isinstance(source, Table):
        return source
    if isinstance(source, pd.DataFrame):
        return from_frame(source, what, options)
    if not isinstance(source, str | PathLike):
        raise InputError(f"{what} must be a path or a DataFrame, not {type(source).__name__}")
    return _read_file(fspath(source), known, options)


def write_table(table: pd.DataFrame, path: str | PathLike[str]) -> None:
    """Write CSV, or else what a suffix of .tsv, .gz, .xlsx or .parquet asks for."""
    path = Path(path)
    name = path.name.lower()
    if name.endswith(".parquet"):
        write_parquet(table, path)
    elif name.endswith(".xlsx"):
        write_workbook(table, path)
    else:
        write_delimited(table, path, delimiter_of(path), name.endswith(".gz"))


def _read_file(path: str, known: Collection[str], options: ReadOptions) -> Table:
    data = read_bytes(path, limits.FILE_BYTES)
    if data.startswith(_GZIP):
        with _damage_reported(path, "gzip"):
            data = _gunzip(data, path)
    if data.startswith(_OLD_EXCEL):
        raise InputError(f"{path}: an .xls or password-protected workbook; save it as plain .xlsx")
    if data.startswith(_PARQUET):
        with _damage_reported(path, "Parquet"):
            return from_frame(read_parquet(data, path), path, options)
    if data.startswith(_ZIP):
        with _damage_reported(path, "Excel"):
            table = read_workbook(data, path, known, options)
    else:
        data = as_utf8(data, path, options)
        if _MARKUP.match(data):
            raise InputError(f"{path}: JSON or XML, not a table; give CSV, Excel or Parquet")
        table = read_delimited(data, path, known, options)
    return without_clutter(table)


def _gunzip(data: bytes, path: str) -> bytes:
    # The size that a gzip file states cannot be trusted, so count before keeping anything.
    with gzip.open(io.BytesIO(data)) as file:
        while file.read(2**22):
            limits.require_at_most(file.tell(), limits.FILE_BYTES, "bytes unpacked", path)
    return gzip.decompress(data)


@contextmanager
def _damage_reported(path: str, kind: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError, ImportError):
        raise
    except Exception as error:  # The libraries meet damage with errors of a dozen kinds.
        raise InputError(f"{path}: a damaged or incomplete {kind} file; export it again") from error
