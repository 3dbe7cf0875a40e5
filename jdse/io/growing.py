"""A table of text that gains rows as results come."""

import gzip
import os
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Self

import pandas as pd

from jdse.errors import InputError
from jdse.io.formats import CSV, format_to_write
from jdse.io.output import is_stream, open_stream
from jdse.io.tables.delimited import delimited_header, delimited_rows, delimiter_of, split_line


def check_growing(path: str) -> None:
    if format_to_write(path) is not CSV:
        raise InputError(f"{path}: rows cannot be added to this format as they come; use .csv")


class GrowingTable:
    """A new file, or with the `sizes` of a checkpoint, one that is carried on.

    Attributes:
        name: Its key in `sizes`.
        size: Its length in bytes after the last whole frame.
    """

    def __init__(self, name: str, sizes: Mapping[str, int] | None) -> None:
        path, self.name, self.size = Path(name), os.path.realpath(name), 0
        self._delimiter, self._is_packed = delimiter_of(path), name.lower().endswith(".gz")
        self._is_stream, self._columns = is_stream(path), list[str]()
        self._file = (
            open_stream(path) if self._is_stream else path.open("w+b" if sizes is None else "a+b")
        )
        if sizes is not None and not self._is_stream:
            self._take_back(sizes.get(self.name))
            self.size = self._file.seek(0, os.SEEK_END)
            self._file.seek(0)
            text = gzip.GzipFile(fileobj=self._file, mode="rb") if self._is_packed else self._file
            self._columns = split_line(text.readline().decode(errors="replace"), self._delimiter)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def append(self, table: pd.DataFrame, durably: bool) -> None:
        """The first table gives the columns."""
        header = b"" if self._columns else delimited_header(table, self._delimiter)
        self._columns = self._columns or list(table)
        if set(self._columns) - {*table, "tag"}:
            raise InputError(f"{self.name}: it holds another table; move it, or write elsewhere")
        data = header + delimited_rows(table.reindex(columns=self._columns), self._delimiter)
        self.size += self._file.write(gzip.compress(data, 3) if self._is_packed else data)
        self._file.flush()
        if durably and not self._is_stream:
            os.fsync(self._file.fileno())

    def _take_back(self, size: int | None) -> None:
        """What was written of one more frame. Anything longer is not ours to remove."""
        if size is None or self._file.seek(0, os.SEEK_END) <= size:
            return
        self._file.seek(size)
        tail = self._file.read()
        if self._is_packed:
            unpacker = zlib.decompressobj(wbits=31)
            try:
                unpacker.decompress(tail)
            except zlib.error:
                return
            is_one_frame = not unpacker.unused_data
        else:
            times = {line.split(self._delimiter.encode())[0] for line in tail.split(b"\n")[:-1]}
            is_one_frame = len(times) <= 1
        if is_one_frame:
            self._file.truncate(size)
