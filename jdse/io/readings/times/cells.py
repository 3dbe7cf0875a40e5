"""The time of each row, from one column or from a date beside a time of day."""

import re
from datetime import datetime, time, timedelta
from typing import Any

import numpy as np
import pandas as pd

from jdse.errors import InputError
from jdse.io.tables import ReadOptions, Table
from jdse.io.tables.cells import is_empty, looks_numeric, quoted, text_of
from jdse.io.tables.dates import parse_dates
from jdse.io.tables.day_numbers import DAY, serial_seconds

_TIME_OF_DAY = re.compile(r"\d\d?:\d\d|-?\d+ days?\b")
_DURATION = re.compile(r"(\d{1,5}) days?,? ([01]?\d|2[0-3]):([0-5]\d):([0-5]\d(?:\.\d{1,9})?)")
_FRACTION_OF_A_DAY = re.compile(r"[01]([.,]\d+)?")
# Spreadsheets count from 1900 or 1904, and give a time of day with no date their first day.
_LAST_DUMMY_YEAR = 1904


def time_cells(
    table: Table, clock: int | None, date: int | None, options: ReadOptions
) -> tuple[np.ndarray, list[Any]]:
    """The different times, and which of them each row has."""
    codes, times = table.distinct(date if clock is None else clock)
    if clock is None or date is None:
        return codes, times
    spans = _spans(times, options.time_numbers == "serial")
    texts = [
        text_of(cell) if span is None else str((datetime.min + span).time())
        for cell, span in zip(times, spans, strict=True)
    ]
    if not any(_TIME_OF_DAY.match(text) or looks_numeric(text) for text in texts if text):
        return codes, times
    later = [span.days if span else 0 for span in spans]
    day_codes, days = _days(table, date, any(later), options)

    def joined(day: int, code: int) -> str:
        moved = np.datetime64(days[day]) + later[code] if later[code] and days[day] else days[day]
        return f"{moved} {texts[code]}".strip()

    codes, pairs = pd.factorize(day_codes.astype(np.int64) * len(texts) + codes)
    return codes, [joined(*divmod(pair, len(texts))) for pair in pairs.tolist()]


def duration(cell: Any) -> timedelta | None:
    """A duration, also as pandas writes one."""
    if isinstance(cell, timedelta):
        return cell
    if not (match := _DURATION.fullmatch(text_of(cell))):
        return None
    days, hours, minutes, seconds = map(float, match.groups())
    return timedelta(days, seconds, minutes=minutes, hours=hours)


def _spans(cells: list[Any], is_serial: bool) -> list[timedelta | None]:
    """The time since midnight, for those cells that are not written as a clock shows it."""
    dummies = [c for c in cells if isinstance(c, datetime) and c.year <= _LAST_DUMMY_YEAR]
    # Among plain times of day, the one with a date is past 24:00.
    overflows = any(isinstance(cell, time) for cell in cells) or all(
        cell.time() == time() for cell in dummies
    )

    def span(cell: Any) -> timedelta | None:
        text = text_of(cell)
        if isinstance(cell, timedelta):
            return timedelta(cell.days, cell.seconds, cell.microseconds) if cell.days >= 0 else None
        if isinstance(cell, datetime) and cell.year <= _LAST_DUMMY_YEAR:
            return datetime.combine(datetime.min, cell.time()) - datetime.min + timedelta(overflows)
        if (written := duration(text)) is not None:
            return written
        if is_serial and _FRACTION_OF_A_DAY.fullmatch(text):
            return timedelta(seconds=round(float(text.replace(",", ".")) * DAY, 3))
        return None

    return [span(cell) for cell in cells]


def _days(
    table: Table, column: int, as_iso: bool, options: ReadOptions
) -> tuple[np.ndarray, list[str]]:
    codes, cells = table.distinct(column)
    days = [re.sub(r"[ T]00:00:00$", "", text_of(cell)) for cell in cells]
    filled = [code for code, day in enumerate(days) if not is_empty(day)]
    texts = [days[code] for code in filled]

    def complain(position: int, problem: str) -> InputError:
        row = int(np.argmax(codes == filled[position]))
        return table.error(row, f"the date {quoted(texts[position])} {problem}")

    if options.time_numbers == "serial" and all(map(looks_numeric, texts)):
        seconds = serial_seconds(table.as_numbers(texts, complain), complain)
        texts = [str(np.datetime64(int(day), "D")) for day in seconds // DAY]
    elif as_iso:
        dates, _ = parse_dates(texts, options.date_order, table.source, complain)
        texts = [str(date.date()) for date in dates]
    written = dict(zip(filled, texts, strict=True))
    return codes, [written.get(code, "") for code in range(len(days))]
