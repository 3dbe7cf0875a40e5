"""Dates that are written as one number."""

import re
from collections.abc import Sequence

import numpy as np

from jdse.io.tables.numbers import Complaint

DAY = 86_400
_SERIAL_OF_1970, _SERIAL_OF_1990, _SERIAL_OF_2050, _SERIAL_OF_2200 = 25_569, 32_874, 54_789, 109_575
# The years start too late for a Unix time of before 2033 to pass for one.
_COMPACT = re.compile(
    r"(199\d|20\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"
    r"(?:([01]\d|2[0-4])(?:([0-5]\d)(?:([0-5]\d)(?:[.,](\d+)|(\d{3}))?)?)?)?"
)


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
