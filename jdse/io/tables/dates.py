"""Dates and times of day, in their common spellings.

A text is split into a day, a time of day and a zone. All the days of a table are read in one order
of day, month and year. A date may also be one number: a compact stamp, or a count of days.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta, timezone

import numpy as np
from dateutil import parser

from jdse.errors import warn
from jdse.io.tables.cells import Complaint

_FIGURES = re.compile(r"(\d{1,2}|\d{4}) ?([./\- ]) ?(\d{1,2}) ?\2 ?(\d{1,2}|\d{4})\.?")
# Narrower than what fromisoformat takes, which reads 10.30 as a fraction of a second past ten.
_ISO = re.compile(
    r"(?!0001|9999)\d{4}-?\d\d-?\d\d([T ]\d\d(:?\d\d(:?\d\d([.,]\d+)?)?)?(Z|[-+][\d:]+)?)?"
)
# dateutil takes minutes over a long enough text.
_LONGEST_DATE = 60
_WORDS = parser.parserinfo()
NO_DATE = date(1970, 1, 1)
_UNREADABLE = "is not a date and time that can be read; write it like 2024-01-31 13:45:00"

_CLOCK = re.compile(
    r"(?:^|(?<=\d)[T_]|,? (?:at |- )?)"
    r"(?P<hour>[01]?\d|2[0-4])"
    # Dots part hours from minutes only at the end, where they cannot be the date's.
    r"(?::|(?<=[ T]\d\d)\.(?=\d\d(?:\.\d\d)?$))(?P<minute>[0-5]\d)"
    r"(?:[:.](?P<second>[0-5]\d(?:[.,]\d+)?))?"
    r"(?: ?(?P<half>[ap])\.?m\.?)?"
    r"(?: ?(?P<zone>[a-z]{1,4}))?"
    r"(?: ?(?P<sign>[-+−])(?P<hours>[01]?\d)(?::?(?P<minutes>[0-5]\d))?(?: [a-z]{3,4})?)?"
    r"(?P<year> \d{4})?$",
    re.IGNORECASE,
)
_ZONE_HOURS = (
    {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2}
    | {"MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3, "JST": 9, "AEST": 10, "AEDT": 11}
    | {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
)

DAY = 86_400
_SERIAL_OF_1970, _SERIAL_OF_1990, _SERIAL_OF_2050, _SERIAL_OF_2200 = 25_569, 32_874, 54_789, 109_575
# The years start too late for a Unix time of before 2033 to pass for one.
_COMPACT = re.compile(
    r"(199\d|20\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"
    r"(?:([01]\d|2[0-4])(?:([0-5]\d)(?:([0-5]\d)(?:[.,](\d+)|(\d{3}))?)?)?)?"
)


def starts_like_time(text: str) -> bool:
    word = re.split(r"\W", text)[0]
    named = _WORDS.month(word) is not None or _WORDS.weekday(word) is not None
    return named or bool(re.match(r"[-+]?\d(?!\d* (rows?|records?)\b)", text))


def parse_dates(
    texts: Sequence[str], order: str | None, source: str, complain: Complaint
) -> tuple[list[datetime], str | None]:
    """What each text says, with a time zone only if it names one, and the order that they show."""
    if all(map(_ISO.fullmatch, texts)):
        with suppress(ValueError):
            return [datetime.fromisoformat(text) for text in texts], None
    parts = [_split_clock(text) for text in texts]
    first_use: dict[str, int] = {}
    for position, (day, _, _) in enumerate(parts):
        first_use.setdefault(day, position)
    if "" in first_use and len(first_use) > 1:
        raise complain(first_use[""], "has no date, though other rows do; add it")
    if "" in first_use:
        warn(f"{source}: the times have no dates, so they are all taken to be on one day")
    days, order = _parse_days(first_use, order, source, complain)
    midnight = datetime.min.time()
    return [datetime.combine(days[day], midnight, zone) + at for day, at, zone in parts], order


def _parse_days(
    first_use: dict[str, int], order: str | None, source: str, complain: Complaint
) -> tuple[dict[str, date], str | None]:
    """Each day, under the one order of day, month and year that fits them all."""
    readings = {
        candidate: {text: _day(text, candidate) for text in first_use}
        for candidate in ([order] if order else ["dmy", "mdy", "ymd"])
    }
    fits = {
        candidate: {text: day for text, day in days.items() if day}
        for candidate, days in readings.items()
        if all(days.values())
    }
    if not order and list(fits) == ["ymd"]:
        # One impossible date must not turn all the others round.
        del fits["ymd"], readings["ymd"]
    if not fits:
        closest = max(readings.values(), key=lambda days: sum(map(bool, days.values())))
        text = next(text for text, day in closest.items() if not day)
        if not any(_day(text, candidate) for candidate in ("dmy", "mdy")):
            raise complain(first_use[text], _UNREADABLE)
        against = f"--date-order {order}" if order else "the other rows"
        raise complain(first_use[text], f"has day and month in another order than {against}")
    # Nearly any date with a short year can be read year first. That order counts only if it
    # brings the days closer together.
    if len(fits) > 1 and "ymd" in fits and min(fits, key=lambda o: _span(fits[o])) != "ymd":
        del fits["ymd"]
    days, *others = fits.values()
    ambiguous = [text for text in days if any(other[text] != days[text] for other in others)]
    if ambiguous and list(fits) == ["dmy", "mdy"] and all("." in text for text in ambiguous):
        warn(f"{source}: {ambiguous[0]} is read day first; if that is wrong, give --date-order mdy")
    elif ambiguous:
        choices = " or ".join(f"--date-order {candidate}" for candidate in fits)
        raise complain(first_use[ambiguous[0]], f"does not show which is the day; give {choices}")
    return days, next(iter(fits)) if ambiguous or not others else None


def _span(days: dict[str, date]) -> timedelta:
    return max(days.values()) - min(days.values())


def _day(text: str, order: str) -> date | None:
    if not text:
        return NO_DATE
    if len(text) > _LONGEST_DATE:
        return None
    try:
        figures = _FIGURES.fullmatch(_without_weekday(text))
        day = _from_figures(figures.group(1, 3, 4), order) if figures else _from_words(text, order)
    except (ValueError, ArithmeticError):
        return None
    return day if 1 < day.year < 9999 else None


def _without_weekday(text: str) -> str:
    word, _, rest = text.partition(" ")
    return text if _WORDS.weekday(word.rstrip(".,")) is None else rest


def _from_figures(figures: Sequence[str], order: str) -> date:
    named = dict(zip("ymd" if len(figures[0]) == 4 else order, figures, strict=True))
    if len(named["y"]) == 1:
        raise ValueError(figures)
    return date(_WORDS.convertyear(int(named["y"])), int(named["m"]), int(named["d"]))


def _from_words(text: str, order: str) -> date:
    if re.fullmatch(r"\d{8}", text):
        return date.fromisoformat(text)
    if not any(_WORDS.month(word) for word in re.findall("[A-Za-z]+", text)) or ":" in text:
        raise ValueError(text)
    # dateutil fills gaps from its default, so two defaults reveal them.
    one, other = (
        parser.parse(text, default=default, yearfirst=order == "ymd", ignoretz=True)
        for default in (datetime(2000, 1, 1), datetime(2004, 3, 3))
    )
    if one != other or one.time() != datetime.min.time():
        raise ValueError(text)
    return one.date()


# The time of day and the zone


def _split_clock(text: str) -> tuple[str, timedelta, timezone | None]:
    """The date's text, the time since midnight and the zone.

    A time of day that makes no sense is left in the date's text, which then makes none either.
    """
    clock = _CLOCK.search(text)
    if clock is None:
        return text, timedelta(), None
    hour, name = int(clock["hour"]), (clock["zone"] or "").upper()
    if (clock["half"] and hour > 12) or (name and name not in _ZONE_HOURS):
        return text, timedelta(), None
    if clock["half"]:
        hour = hour % 12 + (12 if clock["half"] in "pP" else 0)
    second = float((clock["second"] or "0").replace(",", "."))
    since_midnight = timedelta(hours=hour, minutes=int(clock["minute"]), seconds=second)

    zone = timezone(timedelta(hours=_ZONE_HOURS[name])) if name else None
    if clock["sign"]:
        offset = timedelta(hours=int(clock["hours"]), minutes=int(clock["minutes"] or 0))
        zone = timezone(offset if clock["sign"] == "+" else -offset)
    return text[: clock.start()] + (clock["year"] or ""), since_midnight, zone


# Dates that are written as one number


def compact_stamps(texts: Sequence[str]) -> list[str] | None:
    """Stamps such as 202401132330 in ISO 8601, if most of the texts are such stamps.

    The others stay as they are, so that a mistyped stamp is refused.
    """
    matches = [_COMPACT.fullmatch(text) for text in texts]
    if 2 * sum(map(bool, matches)) <= len(texts):
        return None
    return [_iso(match) if match else text for match, text in zip(matches, texts, strict=True)]


def _iso(match: re.Match[str]) -> str:
    year, month, day, hour, minute, second = match.groups("00")[:6]
    return f"{year}-{month}-{day} {hour}:{minute}:{second}.{match[7] or match[8] or 0}"


def look_like_serials(numbers: np.ndarray) -> bool:
    recent = (numbers >= _SERIAL_OF_1990) & (numbers < _SERIAL_OF_2050)
    return bool(recent.all() and np.any(numbers % 1))


def serial_seconds(days: np.ndarray, complain: Complaint) -> np.ndarray:
    """Seconds since 1970, from a spreadsheet's count of days."""
    for position in np.flatnonzero(~((days >= _SERIAL_OF_1970) & (days < _SERIAL_OF_2200)))[:1]:
        raise complain(position, "is not a serial date from 1970 to 2199; check --time-numbers")
    # Spreadsheets keep milliseconds, and what lies beyond is the rounding of a day's fraction.
    return np.round((days - _SERIAL_OF_1970) * DAY, 3)
