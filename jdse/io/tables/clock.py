"""The time of day and the time zone within a written date."""

import re
from datetime import timedelta, timezone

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


def split_clock(text: str) -> tuple[str, timedelta, timezone | None]:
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
