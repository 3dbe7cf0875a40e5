"""What the user says to settle a file that can be read in more than one way."""

import codecs
import math
import re
from dataclasses import dataclass, replace
from datetime import timedelta
from zoneinfo import ZoneInfo

from jdse.errors import InputError, unknown
from jdse.io.quality_codes import CONVENTIONS

_DATE_ORDERS = ("dmy", "mdy", "ymd")
_TIME_NUMBERS = ("plain", "serial")
_INTERVAL = re.compile(r"(\d+(?:\.\d*)?|\.\d+) ?([a-z]*)")
_SECONDS = {
    spelling: seconds
    for seconds, spellings in {
        1e-3: ("ms",),
        1: ("", "s", "sec", "second", "seconds"),
        60: ("m", "min", "mins", "minute", "minutes"),
        3600: ("h", "hr", "hour", "hours"),
        86_400: ("d", "day", "days"),
    }.items()
    for spelling in spellings
}
_SHORTEST, _LONGEST = 1e-3, 366 * 86_400


@dataclass(frozen=True)
class ReadOptions:
    """Each field has a command-line flag of the same name.

    Attributes:
        date_order: `dmy`, `mdy` or `ymd`, for dates such as 01/02/2024.
        timezone: The zone of times that carry no offset, such as `Europe/Berlin`.
        decimal: `.` or `,`, for a table whose numbers all look like 1.234 or 1,234.
        encoding: The code page of a text file that is not Unicode, such as `cp1250`.
        sheet: The name of a workbook's sheet, or its number counted from 1.
        every: Gathers readings into frames at multiples of this, such as `5min` or 300 seconds.
        time_numbers: `serial` if times that are numbers count a spreadsheet's days, or `plain`.
        good_quality: Codes of the quality column that mean good, with commas between.
        bad_quality: Those that mean bad.
        quality: The protocol whose codes that column has, such as `opc-da` or `iec104`.
    """

    date_order: str | None = None
    timezone: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    every: str | float | timedelta | None = None
    time_numbers: str | None = None
    good_quality: str | None = None
    bad_quality: str | None = None
    quality: str | None = None

    def __post_init__(self) -> None:
        if self.date_order not in (None, *_DATE_ORDERS):
            raise unknown("--date-order", self.date_order, _DATE_ORDERS)
        if self.time_numbers not in (None, *_TIME_NUMBERS):
            raise unknown("--time-numbers", self.time_numbers, _TIME_NUMBERS)
        if self.quality not in (None, *CONVENTIONS):
            raise unknown("--quality", self.quality, CONVENTIONS)
        if self.every_seconds is not None and not _SHORTEST <= self.every_seconds <= _LONGEST:
            raise InputError(f"--every {self.every}: give an interval such as 5min, 10s or 20ms")
        if not all(
            isinstance(codes, str | None) for codes in (self.good_quality, self.bad_quality)
        ):
            raise InputError("good_quality and bad_quality must be text, such as '0,192'")
        if self.decimal not in (None, ".", ","):
            raise unknown("--decimal", self.decimal, ["'.'", "','"])
        try:
            codecs.lookup(self.encoding or "utf-8")
        except (LookupError, ValueError):
            raise InputError(f"unknown --encoding '{self.encoding}'; try cp1252") from None
        try:
            _ = self.zone
        except (KeyError, ValueError, OSError):
            raise InputError(
                f"unknown --timezone '{self.timezone}'; give a name such as Europe/Berlin or UTC"
            ) from None

    @property
    def zone(self) -> ZoneInfo | None:
        return ZoneInfo(self.timezone) if self.timezone else None

    @property
    def every_seconds(self) -> float | None:
        if self.every is None:
            return None
        if isinstance(self.every, timedelta):
            return self.every.total_seconds()
        match = _INTERVAL.fullmatch(str(self.every).strip().lower())
        return float(match[1]) * _SECONDS.get(match[2], math.nan) if match else math.nan


def with_every(options: ReadOptions | None, every: str | float | timedelta | None) -> ReadOptions:
    """The options of a function that also takes `every` as an argument of its own."""
    options = options or ReadOptions()
    return options if every is None else replace(options, every=every)
