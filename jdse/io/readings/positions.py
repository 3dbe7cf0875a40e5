"""The positions of switches and taps, checked and put in order of time."""

from datetime import datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from jdse.errors import InputError, warn
from jdse.grid.network import Grid
from jdse.grid.recording import position_table
from jdse.io.readings.entries import Entries
from jdse.io.readings.times import INSTANTS, LOCAL, NUMBERS, Frames
from jdse.io.tables import ReadOptions, Table

_WEEK = 7 * 86_400


class Told(NamedTuple):
    """The positions in one table, and the times of its rows."""

    table: Table
    frames: Frames
    entries: Entries

    @property
    def seconds(self) -> np.ndarray:
        if self.frames.notation is None:
            return np.full(len(self.entries.row), -np.inf)
        return self.frames.seconds[self.frames.of_row[self.entries.row]]


def read_positions(told: list[Told], grid: Grid, frame_ends: np.ndarray) -> pd.DataFrame:
    """The table of `Recording.positions`. A frame takes the positions up to its end."""
    told = [part for part in told if len(part.entries.row)]
    if not told:
        return position_table()
    places = [(part.table, part.entries.row) for part in told]
    seconds = np.concatenate([part.seconds for part in told])
    row = np.concatenate([part.entries.of_meters("row") for part in told])
    value = np.concatenate([part.entries.value for part in told])

    def place(entry: int) -> str:
        (table, rows), (last, last_rows) = places[0], places[-1]
        return (
            table.place(rows[entry])
            if entry < len(rows)
            else last.place(last_rows[entry - len(rows)])
        )

    gear = grid.switchgear.table
    lowest, highest, saved = (
        gear[name].to_numpy(float)[row] for name in ("lowest", "highest", "saved")
    )
    wrong = ((value < lowest) | (value > highest) | (value % 1 != 0)) & (value != saved)
    for entry in np.flatnonzero(wrong)[:1]:
        limits = lowest[entry], highest[entry]
        span = " from {:g} to {:g}".format(*limits) if np.isfinite(limits).all() else ""
        advice = gear["note"].iloc[row[entry]] or f"give a whole number{span}"
        what = _name(gear, row[entry])
        raise InputError(f"{place(entry)}: {what} cannot be {value[entry]:g}; {advice}")

    order = np.lexsort((seconds, row))
    before, after = order[:-1], order[1:]
    same_row, same_value = row[before] == row[after], value[before] == value[after]
    for k in np.flatnonzero(same_row & ~same_value & (seconds[before] == seconds[after]))[:1]:
        raise InputError(
            f"{place(after[k])}: {_name(gear, row[after[k]])} is {value[after[k]]:g}, but "
            f"{value[before[k]]:g} at the same time in {place(before[k])}; keep one"
        )
    changes = order[np.append(True, ~(same_row & same_value))]
    changes = changes[np.argsort(seconds[changes], kind="stable")]
    frame = np.searchsorted(frame_ends, seconds[changes])
    return position_table(frame, seconds[changes], row[changes], value[changes])


def require_positions_alone(told: Told) -> None:
    entries = told.entries
    for entry in np.flatnonzero(~entries.of_meters("is_position"))[:1]:
        quantity = entries.meters["measurement_type"].iloc[entries.meter[entry]]
        raise told.table.error(
            entries.row[entry], f"'{quantity}' is a reading; a position is a status, tap or step"
        )


def require_comparable_times(told: Told, frames: Frames, options: ReadOptions) -> None:
    """`frames` are those of the readings."""
    own, other = told.frames.notation, frames.notation
    if own is None or not len(told.entries.row) or not len(frames.times):
        return
    if other is None:
        # The one frame is at time 0, and its events say so.
        if own.kind == NUMBERS and not told.seconds.any():
            return
        raise InputError(
            f"{told.table.source}: it has times, but the readings have none; give both a 'time' "
            "column, or neither"
        )
    both_dated = {own.kind, other.kind} == {LOCAL, INSTANTS}
    if own.kind != other.kind and not (both_dated and options.zone):
        raise InputError(
            f"{told.table.source}: its times are {own.kind}, but the readings' are {other.kind}; "
            + ("give --timezone" if both_dated else "write them alike")
        )


def warn_if_idle(table: Table, told: Told | None, frames: Frames) -> None:
    """Positions that say nothing of the readings' time are likely to be the wrong file."""
    if told is None or not len(told.entries.row):
        warn(f"{table.source}: it holds no positions, so the network's own hold throughout")
    elif len(frames.seconds) and frames.notation and told.frames.notation:
        first, last, seconds = frames.seconds[0], frames.seconds[-1], told.seconds
        dated = frames.notation.kind != NUMBERS
        if seconds.min() > last:
            warn(f"{table.source}: all its times are after the last reading, so none takes effect")
        elif dated and (gap := first - seconds[seconds <= last].max()) > max(last - first, _WEEK):
            age = f"{gap / 86_400:,.0f} days"
            warn(f"{table.source}: its latest position is {age} older than the first reading")


def warn_of_repeated_hour(told: Told, zone: ZoneInfo) -> None:
    """Unlike readings, a few events cannot show by their order that the clocks went back."""
    if told.frames.notation is None or told.frames.notation.kind != LOCAL:
        return
    for seconds in np.unique(told.seconds):
        time = datetime.fromtimestamp(seconds, zone)
        if time.utcoffset() != time.replace(fold=1).utcoffset():
            row = told.entries.row[np.argmax(told.seconds == seconds)]
            warn(
                f"{told.table.place(row)}: the time comes twice in {zone.key}, and is taken as "
                "the first; if that is wrong, write it with its UTC offset"
            )


def _name(gear: pd.DataFrame, row: int) -> str:
    return "the {measurement_type} of {element_type} {element}".format(**gear.iloc[row])
