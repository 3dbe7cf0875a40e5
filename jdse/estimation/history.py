"""What a stream knows beside its filter's state: its meters, their faults, and told positions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from jdse.estimation.faults import FaultLog
from jdse.estimation.faults.log import FRAME, HELD, logged
from jdse.estimation.fitted import Fitted
from jdse.grid.network import Grid
from jdse.grid.recording import METER_COLUMNS, Recording, position_table
from jdse.io.readings.places import PlaceFinder
from jdse.io.stream_file import plain_time, time_from

_PLACE = ["measurement_type", "element_type", "row"]
_POSITION_KEY = ["measurement_type", "element_type", "element"]
_FAULTS = "faults."


@dataclass(frozen=True, eq=False)
class StreamHistory:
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

    def aligned(self, frames: Recording, until: np.ndarray) -> tuple["StreamHistory", Recording]:
        """The frames with a column for each meter so far, and the positions due by their times."""
        meters = frames.meters if self.meters is None else self.meters
        column = np.arange(len(frames.meters))
        if not frames.meters.equals(meters):
            meters, column = _merged(meters, frames.meters)
        values, std = np.full((2, len(until), len(meters)), np.nan)
        values[:, column], std[:, column] = frames.values, frames.std

        told, pending = frames.positions, self.pending
        if len(told) or len(pending):
            told = pd.concat([pending, told]).sort_values("seconds", kind="stable")
            told["frame"] = np.searchsorted(until, told["seconds"])
            told, pending = told[told["frame"] < len(until)], told[told["frame"] >= len(until)]
        faults = (
            self.faults
            if len(meters) == len(self.faults.readings)
            else self.faults.grown(len(meters))
        )
        history = replace(self, meters=meters, faults=faults, pending=pending)
        return history, replace(frames, meters=meters, values=values, std=std, positions=told)

    def after(self, frames: Recording, fitted: Fitted) -> "StreamHistory":
        log = logged(self.faults, self.frames, frames, fitted)
        rows = np.r_[log.recent, log.evidence][:, [FRAME, HELD]]
        named = np.unique(np.r_[log.first, log.last, log.held, rows.ravel()]).astype(int)
        known = self.times | dict(enumerate(frames.times, self.frames))
        times = {number: known[number] for number in named[named >= 0].tolist()}
        times |= fitted.feed.times if fitted.feed else {}
        return replace(self, frames=self.frames + len(fitted), faults=log, times=times)

    def time_of(self, frames: np.ndarray) -> np.ndarray:
        return pd.Series([self.times[frame] for frame in frames]).to_numpy()

    def stored(self, grid: Grid, told: np.ndarray) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """As JSON and as arrays. Positions go by their labels, so the network may be read anew."""
        plain = {
            "frames": self.frames,
            "meters": None if self.meters is None else self.meters.to_dict("list"),
            "times": [[frame, plain_time(time)] for frame, time in self.times.items()],
            "positions": _labelled(grid, told),
            "pending": [
                [*_keys(grid.switchgear.table.iloc[[row]], _POSITION_KEY)[0], value, seconds]
                for seconds, row, value in _keys(self.pending, ["seconds", "row", "value"])
            ],
        }
        return plain, {_FAULTS + name: array for name, array in self.faults.to_arrays().items()}

    @classmethod
    def restored(
        cls, plain: Mapping[str, Any], arrays: Mapping[str, np.ndarray], grid: Grid
    ) -> tuple["StreamHistory", np.ndarray]:
        """With the told positions. Raises KeyError, TypeError or ValueError if damaged."""
        if not plain:
            return cls(), grid.positions
        log = FaultLog.from_arrays(
            {key.removeprefix(_FAULTS): arrays[key] for key in arrays if key.startswith(_FAULTS)}
        )
        meters = None if plain["meters"] is None else _placed(pd.DataFrame(plain["meters"]), grid)
        if len(log.readings) != (0 if meters is None else len(meters)):
            raise KeyError("meters")
        times = {frame: time_from(time) for frame, time in plain["times"]}
        row_of, waiting = _rows(grid), plain["pending"]
        rows = [row_of[tuple(change[:3])] for change in waiting]
        pending = position_table(
            [0] * len(rows), [c[4] for c in waiting], rows, [c[3] for c in waiting]
        )
        return cls(int(plain["frames"]), meters, log, times, pending), _unlabelled(
            grid, plain["positions"]
        )


def _merged(known: pd.DataFrame, given: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    """All meters, the known ones first, and the row there of each that is given.

    Among those of one place, a meter goes by its tag. Where either lacks one, it goes by its
    `repeat`, which holds only within a frame if there are tags.
    """
    free: dict[tuple[Any, ...], dict[int, tuple[str, int]]] = {}
    for row, (*place, tag, repeat) in enumerate(_keys(known, [*_PLACE, "tag", "repeat"])):
        free.setdefault(tuple(place), {})[row] = tag, repeat
    rows, wanted = np.full(len(given), -1), _keys(given, [*_PLACE, "tag", "repeat"])
    rules: list[Callable[[str, int, str, int], bool]] = [
        lambda tag, repeat, own, place: (own, place) == (tag, repeat),
        lambda tag, repeat, own, place: own == tag != "",
        lambda tag, repeat, own, place: not (own and tag) and place == repeat,
        lambda tag, repeat, own, place: not (own and tag),
    ]
    for is_same in rules:
        for number in np.flatnonzero(rows < 0):
            *place, tag, repeat = wanted[number]
            there = free.get(tuple(place), {})
            rows[number] = next((r for r in there if is_same(tag, repeat, *there[r])), -1)
            there.pop(rows[number], None)
    rows[rows < 0] = len(known) + np.arange(np.sum(rows < 0))
    # The latest labels and units hold, but a tag is never forgotten.
    latest = given.set_axis(rows)
    latest["tag"] = latest["tag"].where(latest["tag"] != "", known["tag"]).fillna("")
    parts = [part for part in (known[~known.index.isin(rows)], latest) if len(part)]
    meters = pd.concat(parts or [known]).sort_index().reset_index(drop=True)
    return meters.assign(repeat=meters.groupby(_PLACE).cumcount()), rows


def _placed(meters: pd.DataFrame, grid: Grid) -> pd.DataFrame:
    """Saved meters, at the rows that their labels have in this grid."""
    places = PlaceFinder(grid)
    labels = _keys(meters, METER_COLUMNS[1:])
    rows = [places.find(kind, str(element), str(side), ".").row for kind, element, side in labels]
    units = {} if "unit" in meters else {"unit": "", "unit_scale": meters["scale"]}
    return meters.assign(row=np.array(rows, int), **units)


def _labelled(grid: Grid, positions: np.ndarray) -> list[list[Any]]:
    """The positions that differ from the saved ones, each with its labels."""
    moved = positions != grid.positions
    table = grid.switchgear.table[moved].assign(value=positions[moved])
    return [list(change) for change in _keys(table, [*_POSITION_KEY, "value"])]


def _unlabelled(grid: Grid, changes: list[list[Any]]) -> np.ndarray:
    positions, row_of = grid.positions.copy(), _rows(grid)
    for *label, value in changes:
        positions[row_of[tuple(label)]] = value
    return positions


def _rows(grid: Grid) -> dict[tuple[Any, ...], int]:
    return {key: row for row, key in enumerate(_keys(grid.switchgear.table, _POSITION_KEY))}


def _keys(table: pd.DataFrame, columns: list[str]) -> list[tuple[Any, ...]]:
    return list(zip(*(table[column].tolist() for column in columns), strict=True))
