"""When each reading was taken, and the frame that it belongs to: one for each instant.

A row's time is in one column, or is a date beside a time of day. It becomes seconds, whether it is
a date, a duration or a number. Local times become UTC, also across a daylight-saving change.
"""

import re
from dataclasses import dataclass, replace
from datetime import UTC, datetime, time, timedelta, tzinfo
from functools import cache
from itertools import product, takewhile
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from jdse.errors import InputError, warn
from jdse.io.readings import columns
from jdse.io.tables import ReadOptions, Table
from jdse.io.tables.cells import Complaint, is_empty, looks_numeric, quoted, text_of
from jdse.io.tables.dates import (
    DAY,
    NO_DATE,
    compact_stamps,
    look_like_serials,
    parse_dates,
    serial_seconds,
)

NO_FRAME = -1

_TIME_OF_DAY = re.compile(r"\d\d?:\d\d|-?\d+ days?\b")
_DURATION = re.compile(r"(\d{1,5}) days?,? ([01]?\d|2[0-3]):([0-5]\d):([0-5]\d(?:\.\d{1,9})?)")
_FRACTION_OF_A_DAY = re.compile(r"[01]([.,]\d+)?")
# Spreadsheets count from 1900 or 1904, and give a time of day with no date their first day.
_LAST_DUMMY_YEAR = 1904

NUMBERS, TIMES_OF_DAY = "plain numbers", "times of day with no date"
LOCAL, INSTANTS = "dates with no UTC offset", "dates with a UTC offset"

_HOUR = 3600
_EPOCH = datetime(1970, 1, 1)


class Notation(NamedTuple):
    """How a table writes its times. Two tables' times compare only if they are of one `kind`."""

    kind: str = NUMBERS
    date_order: str | None = None
    zone: tzinfo | None = None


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
    codes, cells = _time_cells(table, time, date, options)
    timed = np.array([not is_empty(text_of(cell)) for cell in cells], bool)
    for row in np.flatnonzero(read & ~timed[codes])[:1]:
        raise table.error(row, "a value with no time; give every row its time")
    rows = np.flatnonzero(timed[codes])
    codes = (np.cumsum(timed, dtype=np.int32) - 1)[codes[rows]]
    cells = [cell for cell, kept in zip(cells, timed, strict=True) if kept]

    def complain(position: int, problem: str) -> InputError:
        row = rows[np.argmax(codes == position)]
        return table.error(row, f"the time {quoted(cells[position])} {problem}")

    seconds, local, notation = _read_stamps(table, cells, options, complain)
    if local.any() and options.zone:
        seconds, codes = _utc_instants(seconds, local, codes, series[rows], options.zone, complain)
    elif local.all():
        _refuse_repeated_hour(seconds, codes, series[rows], complain)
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


# The cells that give each row's time


def _time_cells(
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


def _duration(cell: Any) -> timedelta | None:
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
        if (written := _duration(text)) is not None:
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


# Time stamps as seconds


def _read_stamps(
    table: Table, cells: list[Any], options: ReadOptions, complain: Complaint
) -> tuple[np.ndarray, np.ndarray, Notation]:
    """Each time in seconds, and whether it is a local time that was counted as if in UTC."""
    spans = list(takewhile(lambda span: span is not None, map(_duration, cells)))
    if len(spans) == len(cells):
        seconds = np.array([span.total_seconds() if span else 0.0 for span in spans])
        return seconds, np.zeros(len(cells), bool), Notation()
    texts = [text_of(cell) for cell in cells]
    numeric = np.array([looks_numeric(text) for text in texts], bool)
    if numeric.all():
        stamps = None if options.time_numbers else compact_stamps(texts)
        if stamps is None:
            return _numeric_stamps(table, cells, options, complain)
        texts = stamps
    elif numeric.any():
        odd = numeric.argmax() if numeric.mean() <= 0.5 else numeric.argmin()
        raise complain(int(odd), "is unlike the others; make all dates, or all numbers")
    dates, order = parse_dates(texts, options.date_order, table.source, complain)
    local = np.array([date.tzinfo is None for date in dates])
    kind = TIMES_OF_DAY if dates[0].year == NO_DATE.year else LOCAL if local.all() else INSTANTS
    seconds = np.array([_timestamp(date) for date in dates])
    return seconds, local, Notation(kind, order, options.zone or dates[seconds.argmin()].tzinfo)


def _numeric_stamps(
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


# Daylight saving, when an hour is skipped or comes twice


def _utc_instants(
    clock: np.ndarray,
    local: np.ndarray,
    codes: np.ndarray,
    series: np.ndarray,
    zone: ZoneInfo,
    complain: Complaint,
) -> tuple[np.ndarray, np.ndarray]:
    """Convert the `clock` times that are `local` from the zone to UTC, all in seconds.

    Returns every time's earlier instant followed by every time's later one, and each row's index
    into those. The two differ only in the hour that comes twice. `codes` gives each row's time.
    """
    offsets = np.array([_offsets(seconds, zone) for seconds in clock]) * local[:, None]
    early, late = clock - offsets[:, 0], clock - offsets[:, 1]
    for position in np.flatnonzero(late < early)[:1]:
        raise complain(position, f"is skipped by the clocks of {zone.key}; check --timezone")
    shift = np.zeros_like(codes)
    twice = late > early
    while twice.any():
        position = int(twice.argmax())
        night = np.abs(early - early[position]) < 12 * _HOUR
        rows = np.flatnonzero(night[codes])
        second = _second_pass(early[codes[rows]], late[codes[rows]], series[rows])
        if second is None:
            raise complain(
                position,
                f"comes twice in {zone.key}, and the order of the rows does not show which is "
                "meant; write the times with UTC offsets",
            )
        shift[rows[second]] = len(clock)
        twice &= ~night
    return np.concatenate([early, late]), codes + shift


def nearest_pass(seconds: float, near: float, zone: ZoneInfo) -> float:
    """Of an instant and the other that the clocks show alike, the nearer to `near`.

    A stream's frame cannot show by its own rows that the clocks went back. A tie goes to the later.
    """
    try:
        time = datetime.fromtimestamp(seconds, zone)
        both = [time.replace(fold=fold).timestamp() for fold in (1, 0)]
    except (ValueError, OverflowError, OSError):  # It is beyond the calendar.
        return seconds
    return min(both, key=lambda each: abs(each - near))


def _second_pass(early: np.ndarray, late: np.ndarray, series: np.ndarray) -> np.ndarray | None:
    """Which of a night's rows come after the clocks went back, if their order shows it."""
    night = pd.DataFrame({"early": early, "late": late, "series": series})
    # Rows may run forwards or backwards in time, all together or series by series.
    for group, direction in product([night.series * 0, night.series], [1, -1]):
        rows = night[::direction]
        hour = rows[rows.late > rows.early]
        turns = _turns(hour, group)
        count = turns.groupby(group).transform("sum")
        read_twice = hour.duplicated(["early", "series"], keep=False).mean() > 0.5
        if (count > 1).any() or (read_twice and (count == 0).any()):
            continue
        second = turns.groupby(group).cummax().reindex(rows.index, fill_value=False)
        if not (rows.late.where(second, rows.early).groupby(group).diff() < 0).any():
            return second.to_numpy(bool)[::direction]
    return None


def _turns(hour: pd.DataFrame, group: pd.Series) -> pd.Series:
    """The rows at which the clock starts the hour again."""
    back = hour.early.groupby(group).diff() < 0
    again = hour.duplicated(["early", "series"])
    if back.any() or again.mean() < 0.25:
        return back
    # Hourly times never step back, so look for where the series start over.
    comes_again = hour.duplicated(["early", "series"], keep="last")
    return again & comes_again.groupby(group).shift(fill_value=False)


def _refuse_repeated_hour(
    clock: np.ndarray, codes: np.ndarray, series: np.ndarray, complain: Complaint
) -> None:
    """Refuse local times that hold two frames' readings at an hour when clocks go back."""
    if not len(codes):
        return
    instants, first, frame_of_code = np.unique(clock, return_index=True, return_inverse=True)
    frame = frame_of_code[codes]
    kinds = int(series.max()) + 2
    pairs = np.sort(frame * kinds + series + 1)
    distinct = pairs[np.diff(pairs, prepend=-1) > 0]
    rows_per_series = np.bincount(frame) / np.bincount(distinct // kinds)
    usual = np.quantile(rows_per_series, 0.1) if np.ptp(instants) > 2 * _HOUR else 1
    doubled = np.flatnonzero(rows_per_series >= 1.5 * usual)
    quarters, starts = np.unique(instants[doubled] // 900 * 900, return_index=True)
    for quarter, start in zip(quarters, starts, strict=True):
        if _comes_twice_somewhere(quarter):
            raise complain(
                first[doubled[start]],
                "comes twice, as when clocks go back; give --timezone, such as Europe/Berlin "
                "(or UTC if the rows are of one instant)",
            )


def _comes_twice_somewhere(clock: float) -> bool:
    # Clocks go back at night.
    if 4 * _HOUR <= clock % (24 * _HOUR) < 22 * _HOUR:
        return False
    return any(before > after for before, after in (_offsets(clock, zone) for zone in _zones()))


@cache
def _zones() -> list[ZoneInfo]:
    return [ZoneInfo(name) for name in available_timezones()]


def _offsets(clock: float, zone: ZoneInfo) -> tuple[float, float]:
    """The zone's offset from UTC before and after any change at this local time."""
    time = _EPOCH + timedelta(seconds=clock)
    before, after = (zone.utcoffset(time.replace(fold=fold)) or timedelta() for fold in (0, 1))
    return before.total_seconds(), after.total_seconds()
