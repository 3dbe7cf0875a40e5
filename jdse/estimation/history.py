"""What a stream knows beside its filter's state: its meters, their faults, and told positions."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from jdse.estimation.faults import FaultLog, evidence
from jdse.estimation.fitted import Fitted
from jdse.estimation.result import logged
from jdse.grid.network import Grid
from jdse.grid.recording import METER_COLUMNS, Recording, position_table
from jdse.io.stream_file import plain_time, time_from

_METER_KEY = [*METER_COLUMNS, "tag", "repeat"]
_POSITION_KEY = ["measurement_type", "element_type", "element"]
_FAULTS = "faults."


@dataclass(frozen=True, eq=False)
class History:
    """Its size does not grow with the frames.

    Attributes:
        meters: Every meter so far, as in `Recording.meters`.
        times: Of the frames that `faults` names.
        pending: The told positions whose time has not yet come.
    """

    frames: int = 0
    meters: pd.DataFrame | None = None
    faults: FaultLog = field(default_factory=lambda: FaultLog.blank(0))
    times: dict[int, Any] = field(default_factory=dict)
    pending: pd.DataFrame = field(default_factory=position_table)

    def aligned(self, frame: Recording, until: float) -> tuple["History", Recording]:
        """The frame with a column for each meter so far, and the positions due by a time."""
        meters = frame.meters if self.meters is None else self.meters
        column = np.arange(len(frame.meters))
        if not frame.meters.equals(meters):
            known = {key: place for place, key in enumerate(_keys(meters, _METER_KEY))}
            column = np.array(
                [known.setdefault(key, len(known)) for key in _keys(frame.meters, _METER_KEY)], int
            )
            if np.any(is_new := column >= len(meters)):
                meters = pd.concat([meters, frame.meters[is_new]], ignore_index=True)
        values, std = np.full((2, 1, len(meters)), np.nan)
        values[:, column], std[:, column] = frame.values, frame.std

        told, pending = frame.positions, self.pending
        if len(told) or len(pending):
            told = pd.concat([pending, told]).sort_values("seconds", kind="stable").assign(frame=0)
            told, pending = told[told["seconds"] <= until], told[told["seconds"] > until]
        faults = self.faults if meters is self.meters else self.faults.grown(len(meters))
        history = replace(self, meters=meters, faults=faults, pending=pending)
        return history, replace(frame, meters=meters, values=values, std=std, positions=told)

    def after(self, frame: Recording, fitted: Fitted) -> "History":
        log = logged(self.faults, self.frames, frame, fitted)
        rows = np.r_[log.recent, log.evidence][:, [evidence.FRAME, evidence.HELD]]
        named = np.unique(np.r_[log.first, log.last, log.held, rows.ravel()]).astype(int)
        known = self.times | {self.frames: frame.times[0]}
        times = {number: known[number] for number in named[named >= 0].tolist()}
        return replace(self, frames=self.frames + 1, faults=log, times=times)

    def time_of(self, frames: np.ndarray) -> np.ndarray:
        return pd.Series([self.times[frame] for frame in frames]).to_numpy()

    def stored(self, grid: Grid, told: np.ndarray) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """As JSON and as arrays. Positions go by their labels, so the network may be read anew."""
        plain = {
            "frames": self.frames,
            "meters": None if self.meters is None else self.meters.to_dict("list"),
            "times": [[frame, plain_time(time)] for frame, time in self.times.items()],
            "positions": labelled(grid, told),
            "pending": [
                [*_keys(grid.switchgear.table.iloc[[row]], _POSITION_KEY)[0], value, seconds]
                for seconds, row, value in _keys(self.pending, ["seconds", "row", "value"])
            ],
        }
        return plain, {_FAULTS + name: array for name, array in self.faults.to_arrays().items()}

    @classmethod
    def restored(
        cls, plain: Mapping[str, Any], arrays: Mapping[str, np.ndarray], grid: Grid
    ) -> tuple["History", np.ndarray]:
        """With the told positions. Raises KeyError, TypeError or ValueError if damaged."""
        if not plain:
            return cls(), grid.positions
        log = FaultLog.from_arrays(
            {key.removeprefix(_FAULTS): arrays[key] for key in arrays if key.startswith(_FAULTS)}
        )
        meters = None if plain["meters"] is None else pd.DataFrame(plain["meters"])
        if len(log.readings) != (0 if meters is None else len(meters[_METER_KEY])):
            raise KeyError("meters")
        times = {frame: time_from(time) for frame, time in plain["times"]}
        row_of, waiting = _rows(grid), plain["pending"]
        rows = [row_of[tuple(change[:3])] for change in waiting]
        pending = position_table(
            [0] * len(rows), [c[4] for c in waiting], rows, [c[3] for c in waiting]
        )
        return cls(int(plain["frames"]), meters, log, times, pending), unlabelled(
            grid, plain["positions"]
        )


def labelled(grid: Grid, positions: np.ndarray) -> list[list[Any]]:
    """The positions that differ from the saved ones, each with its labels."""
    moved = positions != grid.positions
    table = grid.switchgear.table[moved].assign(value=positions[moved])
    return [list(change) for change in _keys(table, [*_POSITION_KEY, "value"])]


def unlabelled(grid: Grid, changes: list[list[Any]]) -> np.ndarray:
    positions, row_of = grid.positions.copy(), _rows(grid)
    for *label, value in changes:
        positions[row_of[tuple(label)]] = value
    return positions


def _rows(grid: Grid) -> dict[tuple[Any, ...], int]:
    return {key: row for row, key in enumerate(_keys(grid.switchgear.table, _POSITION_KEY))}


def _keys(table: pd.DataFrame, columns: list[str]) -> list[tuple[Any, ...]]:
    return list(zip(*(table[column].tolist() for column in columns), strict=True))
