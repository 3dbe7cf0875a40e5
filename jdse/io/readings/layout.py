"""Laying readings out with a row per frame and a column per meter."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jdse import limits
from jdse.grid.network import DEAD
from jdse.grid.recording import Recording
from jdse.io.readings.frames import Frames
from jdse.io.readings.meters import Meter
from jdse.io.readings.repeats import number_repeats, warn_of_copies
from jdse.io.tables import Table
from jdse.io.tables.cells import text_of


@dataclass(frozen=True, eq=False)
class Readings:
    """An entry per reading, in the user's units.

    Attributes:
        row: The reading's row in the table.
        meter: Its position in `meters`.
        names: The table's column of names, if any, as `Table.distinct` gives it.
    """

    meters: list[Meter]
    row: np.ndarray
    meter: np.ndarray
    value: np.ndarray
    std: np.ndarray
    names: tuple[np.ndarray, list[Any]] | None = None


def channels_of(meters: list[Meter]) -> np.ndarray:
    """Numbers in canonical order, equal for meters that differ only in spelling or unit."""
    keys = [(meter.key, meter.tag) for meter in meters]
    numbers = {key: number for number, key in enumerate(sorted(set(keys)))}
    return np.array([numbers[key] for key in keys], np.int32)


def lay_out(table: Table, frames: Frames, readings: Readings) -> Recording:
    meters = readings.meters
    gain = np.array([meter.gain for meter in meters])[readings.meter]
    with np.errstate(over="ignore"):
        value, std = readings.value * gain, readings.std * np.abs(gain)
    dead = np.array([meter.place.node == DEAD for meter in meters], bool)[readings.meter]
    infinite = ~dead & (np.isinf(value) | np.isinf(std))
    skipped = {"out of service": int(dead.sum()), "infinite": int(infinite.sum())}
    kept = ~(dead | infinite) if any(skipped.values()) else slice(None)
    row, value, std = readings.row[kept], value[kept], std[kept]

    channels = channels_of(meters)
    frame, channel = frames.of_row[row], channels[readings.meter[kept]]
    repeat = number_repeats(frame, channel, value, std, _names(readings, row))
    warn_of_copies(table, row, frame, channel, value, repeat)
    widths = np.zeros(channels.max(initial=-1) + 1, int)
    np.maximum.at(widths, channel, repeat + 1)
    shape = len(frames.times), int(widths.sum())
    what = f"cells ({shape[0]:,} times by {shape[1]:,} meters)"
    limits.require_at_most(shape[0] * shape[1], limits.READINGS, what, table.source)

    column = (np.cumsum(widths) - widths)[channel] + repeat
    values, stds = np.full(shape, np.nan), np.full(shape, np.nan)
    values[frame, column], stds[frame, column] = value, std
    described = _meter_table(meters, channels, widths)
    skipped = {reason: count for reason, count in skipped.items() if count}
    return Recording(table.source, frames.times, frames.seconds, described, values, stds, skipped)


def _names(readings: Readings, row: np.ndarray) -> np.ndarray | None:
    """A number for each reading's name, in alphabetical order."""
    if readings.names is None:
        return None
    codes, cells = readings.names
    texts = np.array([text_of(cell) for cell in cells], object)
    return pd.factorize(texts, sort=True)[0][codes[row]]


def _meter_table(meters: list[Meter], channels: np.ndarray, widths: np.ndarray) -> pd.DataFrame:
    # Where a side is given both by name and by bus, its name comes last and is kept.
    spellings = sorted(
        zip(channels.tolist(), meters, strict=True),
        key=lambda pair: (pair[1].side == pair[1].place.side, pair[1].side),
    )
    spelling = dict(spellings)
    chosen = [spelling[channel] for channel in np.repeat(np.arange(len(widths)), widths).tolist()]
    repeats = [0] * len(chosen)
    for column in range(1, len(chosen)):
        if chosen[column].key == chosen[column - 1].key:
            repeats[column] = repeats[column - 1] + 1
    return pd.DataFrame(
        {
            "measurement_type": np.array([meter.quantity for meter in chosen], object),
            "element_type": np.array([meter.place.element_type for meter in chosen], object),
            "element": np.array([meter.place.element for meter in chosen], int),
            "side": np.array([meter.side for meter in chosen], object),
            "tag": np.array([meter.tag for meter in chosen], object),
            "repeat": np.array(repeats, int),
            "port": np.array([meter.port for meter in chosen], int),
            "scale": np.array([meter.scale for meter in chosen], float),
        }
    )
