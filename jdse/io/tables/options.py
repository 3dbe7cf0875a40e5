"""What the user says to settle a file that can be read in more than one way."""

import codecs
from dataclasses import dataclass
from zoneinfo import ZoneInfo

from jdse.errors import InputError, unknown

DATE_ORDERS = ("dmy", "mdy", "ymd")


@dataclass(frozen=True)
class ReadOptions:
    """Each field has a command-line flag of the same name.

    Attributes:
        date_order: `dmy`, `mdy` or `ymd`, for dates such as 01/02/2024.
        timezone: The zone of times that carry no offset, such as `Europe/Berlin`.
        decimal: `.` or `,`, for a table whose numbers all look like 1.234 or 1,234.
        encoding: The code page of a text file that is not Unicode, such as `cp1250`.
        sheet: The name of a workbook's sheet, or its number counted from 1.
    """

    date_order: str | None = None
    timezone: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None

    def __post_init__(self) -> None:
        if self.date_order not in (None, *DATE_ORDERS):
            raise unknown("--date-order", self.date_order, DATE_ORDERS)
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
