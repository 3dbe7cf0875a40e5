"""Readings that carry each device's own time stamp."""

from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pandas as pd

from jdse.errors import warn
from jdse.grid.recording import Recording
from jdse.io.readings.entries import Entries
from jdse.io.readings.times.frames import NO_FRAME, Frames
from jdse.io.readings.times.stamps import INSTANTS, NUMBERS, TIMES_OF_DAY

_SUPERSEDED = "--every found a reading of the same meter nearer to the frame's time"
# Two devices that take turns are each read at half of the times.
_STAGGERED_SHARE = 0.6


def gather(frames: Frames, readings: Entries, every: float) -> tuple[Frames, Entries, np.ndarray]:
    """Frames at multiples of `every` seconds, each with the nearest reading of every meter.

    Also gives the time of each frame's last reading.
    """
    if frames.notation is None or not len(frames.seconds):
        return frames, readings, frames.seconds
    offset = _utc_offset(frames)
    multiples, of_stamp = np.unique(
        np.floor((frames.seconds + offset) / every + 0.5), return_inverse=True
    )
    seconds = np.round(multiples * every - offset, 6)
    of_row = np.append(of_stamp, NO_FRAME).astype(np.int32)[frames.of_row]

    stamp = frames.of_row[readings.row]
    nearness = np.abs(frames.seconds - seconds[of_stamp]).argsort(kind="stable").argsort()[stamp]
    meter = [of_stamp[stamp], readings.series(), readings.name_codes()]
    nearest = pd.Series(nearness).groupby([key for key in meter if key is not None], sort=False)
    kept = nearness == nearest.transform("min").to_numpy()
    last = seconds.copy()
    np.maximum.at(last, of_stamp[stamp[kept]], frames.seconds[stamp[kept]])
    gathered = replace(frames, times=_labels(frames, seconds), seconds=seconds, of_row=of_row)
    return gathered, readings.skipping(~kept, _SUPERSEDED), last


def _utc_offset(frames: Frames) -> float:
    """Multiples are those that the local clock shows."""
    zone = frames.notation and frames.notation.zone
    offset = zone and datetime.fromtimestamp(frames.seconds[0], zone).utcoffset()
    return offset.total_seconds() if offset else 0.0


def _labels(frames: Frames, seconds: np.ndarray) -> np.ndarray:
    assert frames.notation is not None
    kind, _, zone = frames.notation
    if kind == NUMBERS:
        return (
            seconds if np.any(seconds % 1) or np.abs(seconds).max() > 2**53 else seconds.astype(int)
        )
    dates = [datetime.fromtimestamp(second, zone or UTC) for second in seconds]
    if kind == TIMES_OF_DAY:
        return np.array([str(date.time()) for date in dates], object)
    label = pd.Timestamp if isinstance(frames.times[0], datetime) else str
    return np.array(
        [label(date if kind == INSTANTS else date.replace(tzinfo=None)) for date in dates], object
    )


def warn_if_staggered(recording: Recording, dated: bool) -> None:
    """Frames that each hold a few of the meters, in turn, were meant to be one."""
    read = ~np.isnan(recording.values)
    read = read[has_readings := read.any(axis=1)]
    if read.size == 0 or read.mean(axis=0).max() > _STAGGERED_SHARE:
        return
    meter, frame = np.nonzero(read.T)
    again = np.diff(meter) == 0
    if again.any() and np.median(np.diff(frame)[again]) < 2:
        return
    example = "5min" if dated else "300"
    if again.any():
        interval = np.median(np.diff(recording.seconds[has_readings][frame])[again])
        example = f"{interval:.3g}s" if dated else f"{interval:.3g}"
        if dated and interval >= 59:
            example = f"{round(interval / 60)}min"
    warn(
        f"{recording.source}: its {len(read):,} times each hold only {read.mean():.0%} of the "
        f"meters; if devices stamp their own readings, gather them with --every {example}"
    )
