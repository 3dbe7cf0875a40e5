"""A table of text that is still being written, read row by row."""

import io
import select
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from datetime import datetime, tzinfo
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from jdse.errors import InputError, warn
from jdse.io.readings import columns
from jdse.io.readings.entries import is_long
from jdse.io.readings.meters import NO_METER, Tags
from jdse.io.readings.times import LOCAL, nearest_pass, read_frames
from jdse.io.tables import ReadOptions, Table
from jdse.io.tables.cells import keyword
from jdse.io.tables.delimited import split_line
from jdse.io.tables.table import SEARCHED_ROWS, TEXT, header_names

_DELIMITERS = ",;\t|"
_BYTES_AT_ONCE, _LONGEST_LINE, _STAMPS_KEPT = 2**16, 2**24, 256


class Row(NamedTuple):
    """`seconds` are those of its frame, which with `--every` are not its own."""

    number: int
    cells: list[str]
    seconds: float


class RowError(InputError):
    """A fault of the row with this `number`, without which the rest may be sound."""

    number: int


class _Rows(Table):
    def error(self, row: int, problem: str) -> RowError:
        error = RowError(*super().error(row, problem).args)
        error.number = self.row_labels[row]
        return error


class TableFeed:
    """Long, stacked or wide CSV. Making one waits for the header.

    Attributes:
        is_row_a_frame: Whether a frame is complete with its one row.
    """

    def __init__(
        self, file: io.BufferedIOBase, source: str, tags: Tags | None, options: ReadOptions
    ) -> None:
        self.source, self.options, self._file = source, options, file
        self._lines: deque[bytes] = deque()
        self._unfinished, self._has_ended, self._number = b"", False, 0
        self._stamp = lru_cache(_STAMPS_KEPT)(self._read_stamp)
        self._previous: float | None = None
        self._delimiter, self._header = self._find_header(tags)
        empty = self.table([])
        is_stacked = all(columns.find(empty, name) is not None for name in ("tag", "value"))
        is_wide = bool(tags) and not is_long(empty) and not is_stacked
        self.is_row_a_frame = is_wide and not options.every_seconds
        found = (columns.find(empty, name) for name in ("time", "date"))
        self._clock = [column for column in found if column is not None]
        if not self._clock and tags and is_wide and tags.match(self._header[:1])[0] == NO_METER:
            self._header[0], self._clock = "time", [0]
        if not self._clock:
            columns.require(empty, "time")

    def table(self, rows: Sequence[Row], chosen: Sequence[int] | None = None) -> Table:
        """Its faults are `RowError`s. `chosen` are the columns that the rows have, if not all."""
        header = self._header if chosen is None else [self._header[each] for each in chosen]
        labels = pd.Index([row.number for row in rows], dtype=int)
        cells = pd.DataFrame([row.cells for row in rows], labels, range(len(header)), dtype=TEXT)
        has_commas = any("," in cell for row in rows for cell in row.cells)
        decimal = "." if self._delimiter == "," and not has_commas else None
        return _Rows(self.source, header, cells, labels, self.options.decimal or decimal)

    def rows(self, skip: Callable[[InputError], None]) -> Iterator[Row | None]:
        """Each sound row, or None whenever all that has arrived has been given."""
        while (line := self._next_line()) is not None:
            cells = split_line(line, self._delimiter)
            is_comment = line.lstrip().startswith("#") and not any(cells[1:])
            is_header = (
                cells[1:2] == self._header[1:2] and header_names(cells)[1:] == self._header[1:]
            )
            if any(map(str.strip, cells)) and not is_comment and not is_header:
                try:
                    yield self._row(cells)
                except InputError as error:
                    skip(error)
                except (ValueError, OverflowError):
                    skip(InputError(f"{self.source}, row {self._number}: its time is out of range"))
            if not self._lines:
                yield None

    def is_silent(self, seconds: float) -> bool:
        """Waits for more to come. Half a line shows that it will."""
        if self._lines or self._unfinished or self._has_ended:
            return False
        try:
            return not select.select([self._file], [], [], seconds)[0]
        except (OSError, ValueError):  # It is no pipe or socket, so it does not keep us waiting.
            return False

    def _find_header(self, tags: Tags | None) -> tuple[str, list[str]]:
        known = columns.KEYWORDS | tags.keywords if tags else columns.KEYWORDS
        while self._number < SEARCHED_ROWS and (line := self._next_line()) is not None:
            splits = {mark: header_names(split_line(line, mark)) for mark in _DELIMITERS}
            count = {mark: sum(keyword(n) in known for n in splits[mark]) for mark in splits}
            if count[delimiter := max(count, key=count.__getitem__)] > 1:
                return delimiter, splits[delimiter]
            if count[delimiter] and tags and not line.startswith("#"):
                wide = [mark for mark in splits if set(map(keyword, splits[mark])) & tags.keywords]
                if wide and len(splits[wide[0]]) == 2:
                    return wide[0], splits[wide[0]]
        raise InputError(
            f"{self.source}: no header came; start with the names of the columns, as plain CSV, "
            "and give --meters if they are tags"
        )

    def _next_line(self) -> str | None:
        while not self._lines and not self._has_ended:
            data = self._file.read1(_BYTES_AT_ONCE)
            *lines, rest = (self._unfinished + data).split(b"\n")
            self._has_ended, self._unfinished = not data, rest[:_LONGEST_LINE]
            self._lines.extend(lines + [rest] * (self._has_ended and bool(rest)))
        if not self._lines:
            return None
        line, self._number = self._lines.popleft().rstrip(b"\r"), self._number + 1
        try:
            return line.decode("utf-8-sig")
        except UnicodeError:
            if self.options.encoding is None:
                warn(f"{self.source}: not Unicode, so read as cp1252; else give --encoding")
            return line.decode(self.options.encoding or "cp1252", "replace")

    def _row(self, cells: list[str]) -> Row:
        width, place = len(self._header), f"{self.source}, row {self._number}"
        if len(cells) < width or "".join(cells[width:]).strip():
            raise InputError(f"{place}: it has {len(cells)} cells, but the header has {width}")
        seconds, offset = self._stamp(*(cells[column] for column in self._clock))
        if self.options.zone and offset is None and self._previous is not None:
            # A row that is a whole frame comes after the one before, even with the same stamp.
            is_again = self.is_row_a_frame and seconds == self._previous
            seconds = nearest_pass(seconds, self._previous + 3600 * is_again, self.options.zone)
        self._previous = seconds
        if every := self.options.every_seconds:
            zone = self.options.zone
            shift = _utc_offset(seconds, zone) if offset is None and zone else offset or 0
            seconds = round(np.floor((seconds + shift) / every + 0.5) * every - shift, 6)
        return Row(self._number, cells[:width], seconds)

    def _read_stamp(self, *cells: str) -> tuple[float, float | None]:
        """In seconds, with its offset from UTC, or None for a local time."""
        table = self.table([Row(self._number, list(cells), np.nan)], self._clock)
        time, one = columns.find(table, "time"), np.ones(1, int)
        # The frame's own reading will warn.
        with warnings.catch_warnings(action="ignore"):
            frames = read_frames(table, time, one, one > 0, self.options)
        assert frames is not None
        assert frames.notation is not None
        kind, order, zone = frames.notation
        if order and not self.options.date_order:
            self.options = replace(self.options, date_order=order)
        seconds = float(frames.seconds[0])
        return seconds, None if kind == LOCAL else _utc_offset(seconds, zone)


def _utc_offset(seconds: float, zone: tzinfo | None) -> float:
    offset = zone and datetime.fromtimestamp(seconds, zone).utcoffset()
    return offset.total_seconds() if offset else 0.0
