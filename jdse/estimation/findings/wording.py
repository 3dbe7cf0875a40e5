"""How findings speak of times, elements and numbers."""

import re

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jdse.errors import listed

_TIME_OF_DAY = re.compile(r"(.*?)(\d{1,2}:\d\d)((?::\d\d(?:[.,]\d+)?)?)(.*)", re.DOTALL)
_LONGEST_NAME = 80
QUANTITIES = {"v": "V", "va": "V angle", "i": "I", "ia": "I angle", "p": "P", "q": "Q"}


class Clock:
    """The frames' times as the user wrote them, less the date where they all share one.

    Attributes:
        labels: A short text for each frame.
        period: The whole recording, with its date.
    """

    def __init__(self, times: np.ndarray) -> None:
        self.labels: list[str] = [str(time) for time in pd.Index(times).astype(str)]
        self.frame_of = {time: frame for frame, time in enumerate(pd.Index(times))}
        date = zone = ""
        parts = [match.groups() for match in map(_TIME_OF_DAY.fullmatch, self.labels) if match]
        if len(parts) == len(times):
            dates, minutes, seconds, zones = map(list, zip(*parts, strict=True))
            if not any(second.strip(":.,0") for second in seconds):
                seconds = [""] * len(times)
            if len(set(dates)) == len(set(zones)) == 1:
                date, zone = dates[0].rstrip("T "), zones[0].strip()
                dates = zones = [""] * len(times)
            dates = [re.sub("T$", " ", each) for each in dates]
            self.labels = list(map("".join, zip(dates, minutes, seconds, zones, strict=True)))
        self.period = f"{date} {self._spell(0, len(times))} {zone}".strip()

    def label_of(self, time: object) -> str:
        """A stream's faults may have begun before its one frame."""
        return self.labels[self.frame_of[time]] if time in self.frame_of else str(time)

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


def counted(number: int, noun: str) -> str:
    ending = "" if number == 1 else "es" if noun.endswith(("s", "ch")) else "s"
    return f"{number:,} {noun}{ending}"
