"""Tables with a row per reading."""

import numpy as np

from jdse.errors import InputError, warn
from jdse.grid.network import Grid
from jdse.io.readings import columns
from jdse.io.readings.frames import Frames, read_frames, single_frame
from jdse.io.readings.layout import Readings, channels_of
from jdse.io.readings.meters import NO_METER, check_std, describe_rows
from jdse.io.tables import ReadOptions, Table


def is_long(table: Table) -> bool:
    described = ("measurement_type", "element_type", "element", "std_dev")
    return sum(columns.find(table, name) is not None for name in described) > 1


def read_long(table: Table, grid: Grid, options: ReadOptions) -> tuple[Frames, Readings]:
    needed = columns.require(
        table, "measurement_type", "element_type", "element", "value", "std_dev"
    )
    value, std = table.numbers(needed[-2:]).T
    meter, meters = describe_rows(table, grid)
    read = ~np.isnan(value)
    for row in np.flatnonzero(read & (meter == NO_METER))[:1]:
        raise table.error(row, "a value with no measurement_type or element; fill them in")
    check_std(table, std, np.isfinite(value))

    channel = np.append(channels_of(meters), NO_METER)[meter]
    frames = read_frames(table, columns.find(table, "time"), channel, read, options)
    if frames is None:
        _doubt_single_frame(table, channel[read])
        frames = single_frame(table)
    tag = columns.find(table, "tag")
    names = None if tag is None else table.distinct(tag)
    rows = np.flatnonzero(read).astype(np.int32)
    return frames, Readings(meters, rows, meter[rows], value[rows], std[rows], names)


def _doubt_single_frame(table: Table, channel: np.ndarray) -> None:
    """Many readings of each quantity suggest a time column under some other name."""
    if len(channel) <= 1.5 * len(np.unique(channel)):
        return
    problem = f"{table.source}: most quantities are read more than once, with no 'time' column"
    if others := columns.unrecognised(table):
        raise InputError(f"{problem}; add one, or rename it if it is among {columns.shown(others)}")
    warn(f"{problem}; all are taken as one frame")
