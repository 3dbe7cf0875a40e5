"""Sorting a table's rows into frames, one per instant."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd

from jdse.errors import InputError
from jdse.io.readings import columns
from jdse.io.readings.daylight import localise, refuse_repeated_hour
from jdse.io.tables import ReadOptions, Table
from jdse.io.tables.cells import is_empty, quoted, text_of
from jdse.io.tables.dates import parse_dates
from jdse.io.tables.numbers import Complaint

_NUMBER = re.compile(r"[-+−]?(\d*[.,]?\d*|\d{1,3}([., ']\d{3})+([.,]\d*)?)(e[-+]?\d+)?", re.I)
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d")


@dataclass(frozen=True, eq=False)
class Frames:
    """`times` and `seconds` as in a recording, and the frame that each row belongs to."""

    times: np.ndarray
    seconds: np.ndarray
    of_row: np.ndarray


def single_frame(table: Table) -> Frames:
    return Frames(np.zeros(1, int), np.zeros(1), np.zeros(len(table), np.int32))


def read_frames(
    table: Table, time: int | None, series: np.ndarray, read: np.ndarray, options: ReadOptions
) -> Frames | None:
    """The frames, or None without a time column.

    `read` marks the rows that hold a reading, and rows of one `series` measure the same thing.
    """
    date = columns.find(table, "date")
    if time is None and date is None:
        return None
    codes, cells = _time_cells(table, time, date)
    timed = np.array([not is_empty(text_of(cell)) for cell in cells], bool)
    for row in np.flatnonzero(read & ~timed[codes])[:1]:
        raise table.error(row, "a reading with no time; give every row its time")
    rows = np.flatnonzero(timed[codes])
    codes = (np.cumsum(timed, dtype=np.int32) - 1)[codes[rows]]
    cells = [cell for cell, kept in zip(cells, timed, strict=True) if kept]

    def complain(position: int, problem: str) -> InputError:
        row = rows[np.argmax(codes == position)]
        return table.error(row, f"the time {quoted(cells[position])} {problem}")

    seconds, local = _instants(table, cells, options, complain)
    if local.any() and options.zone:
        seconds, codes = localise(seconds, local, codes, series[rows], options.zone, complain)
    elif local.all():
        refuse_repeated_hour(seconds, codes, series[rows], complain)
    elif local.any():
        raise complain(int(local.argmax()), "has no UTC offset, though others do; give --timezone")

    # Of several spellings of an instant, the same one is kept whatever the order of the rows.
    used = np.flatnonzero(np.bincount(codes, minlength=1)).tolist()
    used.sort(key=lambda code: str(cells[code % len(cells)]))
    instants, first = np.unique(seconds[used], return_index=True)
    of_row = np.full(len(table), -1, np.int32)
    of_row[rows] = np.searchsorted(instants, seconds)[codes]
    return Frames(_as_given([cells[used[i] % len(cells)] for i in first]), instants, of_row)


def _time_cells(table: Table, time: int | None, date: int | None) -> tuple[np.ndarray, list[Any]]:
    """The different times, with their dates if those have a column of their own."""
    codes, times = table.distinct(date if time is None else time)
    if time is None or date is None:
        return codes, times
    texts = [text_of(cell) for cell in times]
    if not any(_TIME_OF_DAY.match(text) or _NUMBER.fullmatch(text) for text in texts if text):
        return codes, times
    day_codes, days = table.distinct(date)
    days = [re.sub(r"[ T]00:00:00$", "", text_of(day)) for day in days]
    codes, pairs = pd.factorize(day_codes.astype(np.int64) * len(texts) + codes)
    return codes, [f"{days[p // len(texts)]} {texts[p % len(texts)]}".strip() for p in pairs]


def _instants(
    table: Table, cells: list[Any], options: ReadOptions, complain: Complaint
) -> tuple[np.ndarray, np.ndarray]:
    """Each time in seconds, and whether it is a local time that was counted as if in UTC."""
    texts = [text_of(cell) for cell in cells]
    numeric = np.array([_NUMBER.fullmatch(text) is not None for text in texts], bool)
    local = np.zeros(len(cells), bool)
    if all(isinstance(cell, timedelta) for cell in cells):
        return np.array([cell.total_seconds() for cell in cells]), local
    if numeric.all():
        seconds = table.as_numbers(cells, complain)
        for position in np.flatnonzero(~np.isfinite(seconds))[:1]:
            raise complain(position, "is not a finite number; correct it")
        return seconds, local
    if numeric.any():
        odd = numeric.argmax() if numeric.mean() <= 0.5 else numeric.argmin()
        raise complain(int(odd), "is unlike the others; make all dates, or all numbers")
    dates = parse_dates(texts, options.date_order, table.source, complain)
    local = np.array([date.tzinfo is None for date in dates])
    return np.array([_timestamp(date) for date in dates]), local


def _timestamp(date: datetime) -> float:
    return (date if date.tzinfo else date.replace(tzinfo=UTC)).timestamp()


def _as_given(cells: list[Any]) -> np.ndarray:
    if all(isinstance(cell, int | float) for cell in cells):
        return np.array(cells)
    return np.array([text_of(cell) if isinstance(cell, str) else cell for cell in cells], object)
