"""How findings speak of times, elements and numbers."""

import re
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jdse.errors import listed
from jdse.io.tables.dates import DAY, compact_stamps

_TIME_OF_DAY = re.compile(r"(.*?)(\d{1,2}:\d\d)((?::\d\d(?:[.,]\d+)?)?)(.*)", re.DOTALL)
_HOUR = 3_600
# No zone is further behind UTC. Every zone is a whole number of quarter hours from it.
_EARLIEST_ZONE, _ZONE_STEP = -11 * _HOUR, 900
# An interval this many times longer than those around it is a gap in the recording.
_GAP, _AROUND = 3, 5

_LONGEST_NAME = 80
QUANTITIES = {"v": "V", "va": "V angle", "i": "I", "ia": "I angle", "p": "P", "q": "Q"}


class Clock:
    """The frames' times as the user wrote them, less the date and zone where they all share one.

    Where the clocks change, each has its UTC offset, since an hour may then come twice.

    Attributes:
        labels: A short text for each frame.
        period: The whole recording, with its date and zone.
        is_plain: Whether the times are bare numbers, of no known unit.
        has_dates: Whether `seconds` count from 1970, and not from a midnight or a start.
        offsets: The seconds by which each frame's clock is ahead of UTC.
    """

    def __init__(self, times: np.ndarray, seconds: Float[np.ndarray, " frames"]) -> None:
        self._times, self.seconds = pd.Index(times), seconds
        texts = [str(time) for time in self._times.astype(str)]
        numbers = pd.to_numeric(pd.Series(texts), errors="coerce").to_numpy(float)
        self.is_plain = bool(np.allclose(numbers, seconds, rtol=1e-12))
        self.has_dates = not (
            self.is_plain or seconds[0] < DAY or isinstance(self._times[0], timedelta)
        )
        self.offsets = _offsets(texts, numbers, seconds) if self.has_dates else 0 * seconds
        self._changes_zone, self._shows_dates = bool(np.ptp(self.offsets)), True
        self.labels, date, zone = texts, "", ""
        parts = [match.groups() for match in map(_TIME_OF_DAY.fullmatch, texts) if match]
        if len(parts) == len(times):
            dates, minutes, rest, zones = map(list, zip(*parts, strict=True))
            if not any(second.strip(":.,0") for second in rest):
                rest = [""] * len(times)
            if len(set(dates)) == 1:
                date, dates, self._shows_dates = dates[0].rstrip("T "), [""] * len(times), False
            if len(set(zones)) == 1:
                zone, zones = zones[0].strip(), [""] * len(times)
            dates = [re.sub("T$", " ", each) for each in dates]
            self.labels = list(map("".join, zip(dates, minutes, rest, zones, strict=True)))
        if not any(re.search(r"\d|Z|UTC", each[3]) for each in parts):
            if self._changes_zone:
                self.labels = [a + _zone(b) for a, b in zip(self.labels, self.offsets, strict=True)]
            elif self.offsets[0]:
                zone = f"{zone} UTC{_zone(self.offsets[0])}".strip()
        self.period = f"{date} {self._spell(0, len(times))} {zone}".strip()

    def label_of(self, time: object) -> str:
        """A stream's faults and events may have begun before its one frame."""
        return self.labels[-1] if time == self._times[-1] else str(time)

    def at(self, seconds: float) -> tuple[Any, str]:
        """An instant that need not be a frame's: as a time, and as a label."""
        frame = int(np.abs(self.seconds - seconds).argmin())
        if self.seconds[frame] == seconds:
            return self._times[[frame]].tolist()[0], self.labels[frame]
        if self.is_plain:
            return seconds, f"{seconds:.15g}"
        offset = self.offsets[frame]
        wall = pd.Timestamp(round(1e6 * (seconds + offset)), unit="us")
        whole = "milliseconds" if wall.microsecond else "seconds" if wall.second else "minutes"
        label = wall.time().isoformat(whole)
        if not self.has_dates:
            label = label if 0 <= seconds < DAY else str(pd.Timedelta(seconds=seconds))
            return label, label
        if self._shows_dates or (seconds + offset) // DAY != (self.seconds[frame] + offset) // DAY:
            label = f"{wall.date()} {label}"
        time = wall.isoformat() + _zone(offset) * bool(self.offsets.any())
        return time, label + _zone(offset) * self._changes_zone

    @property
    def hours(self) -> Float[np.ndarray, " frames"]:
        """How long each frame stands for: until the next, but not across a gap. NaN if unknown."""
        intervals = pd.Series(np.diff(self.seconds, append=np.nan))
        usual = intervals.rolling(_AROUND, min_periods=1, center=True).quantile(0.5, "lower")
        hours = intervals.where(intervals <= _GAP * usual, usual).to_numpy() / _HOUR
        return hours * np.nan if self.is_plain else hours

    def spells(self, marked: Bool[np.ndarray, " frames"], most: int = 3) -> str:
        """Such as `06:00 to 07:15, 09:30`."""
        edges = np.flatnonzero(np.diff(np.r_[False, marked, False])).reshape(-1, 2)
        return listed((self._spell(start, stop) for start, stop in edges), most)

    def during(self, marked: Bool[np.ndarray, " frames"]) -> str:
        """The marked frames, as part of a sentence."""
        frames = np.flatnonzero(marked)
        first, last = self.labels[frames[0]], self.labels[frames[-1]]
        if len(frames) == 1:
            return f"at {first}"
        if marked.all():
            return "throughout"
        if frames[-1] - frames[0] < len(frames):
            return f"from {first} to {last}"
        return f"in {len(frames):,} frames between {first} and {last}"

    def _spell(self, start: int, stop: int) -> str:
        first, last = self.labels[start], self.labels[stop - 1]
        return first if stop == start + 1 else f"{first} to {last}"


def _offsets(texts: list[str], numbers: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """From the time of day that each stamp shows, whether or not it names its zone."""
    if stamps := compact_stamps(texts):
        texts, numbers = stamps, numbers * np.nan
    shown = np.where(np.isnan(numbers), [_time_of_day(text) for text in texts], numbers % 1 * DAY)
    ahead = np.round((shown - seconds) / _ZONE_STEP) * _ZONE_STEP
    return (ahead - _EARLIEST_ZONE) % DAY + _EARLIEST_ZONE


def _time_of_day(text: str) -> int:
    if not (match := _TIME_OF_DAY.fullmatch(text)):
        return 0
    hour, minute = map(int, match[2].split(":"))
    if half := re.match(r"\s*([ap])\.?m", match[4], re.IGNORECASE):
        hour = hour % 12 + 12 * (half[1].lower() == "p")
    return hour * _HOUR + minute * 60


def _zone(offset: float) -> str:
    hours, minutes = divmod(round(abs(offset) / 60), 60)
    return f"{'-' if offset < 0 else '+'}{hours:02}:{minutes:02}"


def element_label(element_type: str, element: object, name: object = "") -> str:
    """Such as `line 3 “Mill Lane”`. The number stays, since names need not be unique."""
    label, name = f"{element_type} {element}", shortened(str(name).strip(), _LONGEST_NAME)
    return printable(label if name in ("", str(element), label) else f"{label} “{name}”")


def shortened(text: str, most: int) -> str:
    return text if len(text) <= most else text[: most - 1] + "…"


def capitalised(text: str) -> str:
    return text[0].upper() + text[1:]


def printable(text: str) -> str:
    """One line, with nothing that a terminal would take for a command."""
    return text if text.isprintable() else "".join(c if c.isprintable() else " " for c in text)


def significant(number: float, digits: int = 3) -> str:
    """Such as `1,230` or `0.0123`."""
    return f"{float(f'{number:.{digits}g}'):,.12g}"


def counted(number: int, noun: str) -> str:
    ending = "" if number == 1 else "es" if noun.endswith(("s", "ch")) else "s"
    return f"{number:,} {noun}{ending}"
