"""Reading a table in the format that its content shows, and writing one as its suffix asks."""

import gzip
import io
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from os import PathLike, fspath
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from jdse import limits
from jdse.errors import InputError
from jdse.io.formats import CSV, format_to_read, format_to_write
from jdse.io.tables.options import ReadOptions
from jdse.io.tables.table import Table, from_frame
from jdse.io.text import read_bytes

TableSource: TypeAlias = str | PathLike[str] | pd.DataFrame | Table

_GZIP, _OLD_EXCEL = b"\x1f\x8b", b"\xd0\xcf\x11\xe0"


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
    """Write the format that the suffix asks for, or else CSV, which may be .tsv or .gz."""
    format_to_write(Path(path).name).write(table, Path(path))


def _read_file(path: str, known: Collection[str], options: ReadOptions) -> Table:
    data = read_bytes(path, limits.FILE_BYTES)
    if data.startswith(_GZIP):
        with _damage_reported(path, "gzip"):
            data = _gunzip(data, path)
    if data.startswith(_OLD_EXCEL):
        raise InputError(f"{path}: an .xls or password-protected workbook; save it as plain .xlsx")
    if (kind := format_to_read(data)) is CSV:
        return kind.read(data, path, known, options)
    with _damage_reported(path, kind.name):
        return kind.read(data, path, known, options)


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
