"""Time stamps as seconds, whether they are dates, durations or numbers."""

from datetime import UTC, datetime, tzinfo
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np

from jdse.errors import warn
from jdse.io.readings.times.cells import duration
from jdse.io.tables import ReadOptions, Table
from jdse.io.tables.cells import looks_numeric, quoted, text_of
from jdse.io.tables.dates import NO_DATE, parse_dates
from jdse.io.tables.day_numbers import compact_stamps, look_like_serials, serial_seconds
from jdse.io.tables.numbers import Complaint

NUMBERS, TIMES_OF_DAY = "plain numbers", "times of day with no date"
LOCAL, INSTANTS = "dates with no UTC offset", "dates with a UTC offset"


class Notation(NamedTuple):
    """How a table writes its times. Two tables' times compare only if they are of one `kind`."""

    kind: str = NUMBERS
    date_order: str | None = None
    zone: tzinfo | None = None


def read_stamps(
    table: Table, cells: list[Any], options: ReadOptions, complain: Complaint
) -> tuple[np.ndarray, np.ndarray, Notation]:
    """Each time in seconds, and whether it is a local time that was counted as if in UTC."""
    spans = list(takewhile(lambda span: span is not None, map(duration, cells)))
    if len(spans) == len(cells):
        seconds = np.array([span.total_seconds() if span else 0.0 for span in spans])
        return seconds, np.zeros(len(cells), bool), Notation()
    texts = [text_of(cell) for cell in cells]
    numeric = np.array([looks_numeric(text) for text in texts], bool)
    if numeric.all():
        stamps = None if options.time_numbers else compact_stamps(texts)
        if stamps is None:
            return _numbers(table, cells, options, complain)
        texts = stamps
    elif numeric.any():
        odd = numeric.argmax() if numeric.mean() <= 0.5 else numeric.argmin()
        raise complain(int(odd), "is unlike the others; make all dates, or all numbers")
    dates, order = parse_dates(texts, options.date_order, table.source, complain)
    local = np.array([date.tzinfo is None for date in dates])
    kind = TIMES_OF_DAY if dates[0].year == NO_DATE.year else LOCAL if local.all() else INSTANTS
    seconds = np.array([_timestamp(date) for date in dates])
    return seconds, local, Notation(kind, order, options.zone or dates[seconds.argmin()].tzinfo)


def _numbers(
    table: Table, cells: list[Any], options: ReadOptions, complain: Complaint
) -> tuple[np.ndarray, np.ndarray, Notation]:
    numbers = table.as_numbers(cells, complain)
    for position in np.flatnonzero(~np.isfinite(numbers))[:1]:
        raise complain(position, "is not a finite number; correct it")
    if options.time_numbers == "serial":
        notation = Notation(LOCAL, zone=options.zone)
        return serial_seconds(numbers, complain), np.ones(len(cells), bool), notation
    if options.time_numbers is None and look_like_serials(numbers):
        advice = "give --time-numbers serial if it is a spreadsheet's serial date, or else plain"
        if options.every is not None:
            raise complain(0, f"may count days or seconds; {advice}")
        warn(f"{table.source}: the time {quoted(cells[0])} is read as a plain number; {advice}")
    return numbers, np.zeros(len(cells), bool), Notation()


def _timestamp(date: datetime) -> float:
    return (date if date.tzinfo else date.replace(tzinfo=UTC)).timestamp()
