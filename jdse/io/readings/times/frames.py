"""Sorting a table's rows into frames, one per instant."""

from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from jdse.errors import InputError
from jdse.io.readings import columns
from jdse.io.readings.times.cells import time_cells
from jdse.io.readings.times.daylight import refuse_repeated_hour, utc_instants
from jdse.io.readings.times.stamps import Notation, read_stamps
from jdse.io.tables import ReadOptions, Table
from jdse.io.tables.cells import is_empty, quoted, text_of

NO_FRAME = -1


@dataclass(frozen=True, eq=False)
class Frames:
    """`times` and `seconds` as in a recording, and the frame that each row belongs to.

    A table that gives no times has no `notation`.
    """

    times: np.ndarray
    seconds: np.ndarray
    of_row: np.ndarray
    notation: Notation | None

    def without(self, rows: np.ndarray) -> "Frames":
        """The frames that the other rows make."""
        of_row = self.of_row.copy()
        of_row[rows] = NO_FRAME
        kept = np.bincount(of_row + 1, minlength=len(self.times) + 1)[1:] > 0
        number = np.append(np.cumsum(kept, dtype=np.int32) - 1, NO_FRAME)
        times, seconds = self.times[kept], self.seconds[kept]
        return replace(self, times=times, seconds=seconds, of_row=number[of_row])


def single_frame(table: Table) -> Frames:
    return Frames(np.zeros(1, int), np.zeros(1), np.zeros(len(table), np.int32), None)


def read_frames(
    table: Table, time: int | None, series: np.ndarray, read: np.ndarray, options: ReadOptions
) -> Frames | None:
    """The frames, or None without a time column.

    `read` marks the rows that hold a value, and rows of one `series` measure the same thing.
    """
    date = columns.find(table, "date")
    if time is None and date is None:
        return None
    codes, cells = time_cells(table, time, date, options)
    timed = np.array([not is_empty(text_of(cell)) for cell in cells], bool)
    for row in np.flatnonzero(read & ~timed[codes])[:1]:
        raise table.error(row, "a value with no time; give every row its time")
    rows = np.flatnonzero(timed[codes])
    codes = (np.cumsum(timed, dtype=np.int32) - 1)[codes[rows]]
    cells = [cell for cell, kept in zip(cells, timed, strict=True) if kept]

    def complain(position: int, problem: str) -> InputError:
        row = rows[np.argmax(codes == position)]
        return table.error(row, f"the time {quoted(cells[position])} {problem}")

    seconds, local, notation = read_stamps(table, cells, options, complain)
    if local.any() and options.zone:
        seconds, codes = utc_instants(seconds, local, codes, series[rows], options.zone, complain)
    elif local.all():
        refuse_repeated_hour(seconds, codes, series[rows], complain)
    elif local.any():
        raise complain(int(local.argmax()), "has no UTC offset, though others do; give --timezone")

    # Of several spellings of an instant, the same one is kept whatever the order of the rows.
    used = np.flatnonzero(np.bincount(codes, minlength=1)).tolist()
    used.sort(key=lambda code: str(cells[code % len(cells)]))
    instants, first = np.unique(seconds[used], return_index=True)
    of_row = np.full(len(table), NO_FRAME, np.int32)
    of_row[rows] = np.searchsorted(instants, seconds)[codes]
    times = _as_given([cells[used[i] % len(cells)] for i in first])
    return Frames(times, instants, of_row, notation)


def _as_given(cells: list[Any]) -> np.ndarray:
    if all(isinstance(cell, int | float) for cell in cells):
        return np.array(cells)
    return np.array([_label(cell) for cell in cells], object)


def _label(cell: Any) -> Any:
    # Python's own datetimes are equal in the two passes through a repeated hour.
    if isinstance(cell, datetime) and cell.tzinfo:
        return pd.Timestamp(cell)
    return text_of(cell) if isinstance(cell, str) else cell
