"""Estimates as tables, in the user's bus numbers and units."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jdse.errors import listed
from jdse.estimation.residuals import Residuals, flags_table, meters_table
from jdse.filters.driver import Track
from jdse.grid import powers
from jdse.grid.network import DEAD, Grid
from jdse.grid.recording import Recording
from jdse.grid.state import split_state


@dataclass(frozen=True, eq=False)
class Estimate:
    """The result for a recording, or for one frame of a stream. Each table is a DataFrame."""

    filter: str
    _grid: Grid = field(repr=False)
    _recording: Recording = field(repr=False)
    _track: Track = field(repr=False)
    _residuals: Residuals = field(repr=False)
    _undetermined: Bool[np.ndarray, "frames nodes"] = field(repr=False)

    @cached_property
    def states(self) -> pd.DataFrame:
        """A row per time and bus. A bus without supply has NaN."""
        magnitude, angle = split_state(self._grid, np.asarray(self._track.mean))
        magnitude_std, angle_std = split_state(self._grid, np.asarray(self._track.std), 0)
        by_node = {
            "vm_pu": magnitude,
            "va_degree": np.degrees(angle - 2 * np.pi * np.round(angle / (2 * np.pi))),
            "vm_std_pu": magnitude_std,
            "va_std_degree": np.degrees(angle_std),
        }
        node = self._grid.buses["node"].to_numpy()
        by_bus = {name: np.where(node == DEAD, np.nan, x[:, node]) for name, x in by_node.items()}
        return self._per_time(self._buses, by_bus)

    @cached_property
    def flags(self) -> pd.DataFrame:
        """A row per suspect reading: what was read, what was expected, and the residual in σ."""
        return flags_table(self._recording, self._residuals)

    @cached_property
    def bad_meters(self) -> pd.DataFrame:
        """A row per meter with a fault (`bias`, `erratic` or `spikes`), the worst first."""
        return meters_table(self._recording, self._residuals)

    @cached_property
    def frames(self) -> pd.DataFrame:
        """A row per time: how many readings it had, and how its update went."""
        columns = {
            "time": self._recording.times,
            "readings": np.isfinite(self._recording.values).sum(axis=1),
            "flagged": self._residuals.flagged.sum(axis=1),
            "iterations": self._track.info.iterations,
            "converged": self._track.info.converged,
        }
        return pd.DataFrame(columns)

    @cached_property
    def undetermined(self) -> pd.DataFrame:
        """The times and buses whose voltage that frame's sound readings do not determine."""
        frame, bus = np.nonzero(by_bus(self._grid, self._undetermined))
        return pd.DataFrame(
            {"time": self._recording.times[frame], "bus": self._grid.buses.index[bus]}
        )

    def branch_flows(self) -> pd.DataFrame:
        """P, Q and current into each end of each branch, at each time."""
        ends = self._grid.ends[["element_type", "element", "side"]]
        return self._per_time(ends, powers.branch_flows(self._grid, self._voltage))

    def bus_powers(self) -> pd.DataFrame:
        """P and Q consumed at each bus, at each time."""
        return self._per_time(self._buses, powers.bus_powers(self._grid, self._voltage))

    @property
    def _buses(self) -> pd.DataFrame:
        return pd.DataFrame({"bus": self._grid.buses.index})

    @property
    def _voltage(self) -> np.ndarray:
        magnitude, angle = split_state(self._grid, np.asarray(self._track.mean))
        return magnitude * np.exp(1j * angle)

    def _per_time(self, places: pd.DataFrame, columns: dict[str, np.ndarray]) -> pd.DataFrame:
        times = self._recording.times
        labels = {name: np.tile(places[name], len(times)) for name in places}
        values = {name: table.ravel() for name, table in columns.items()}
        return pd.DataFrame({"time": np.repeat(times, len(places))} | labels | values)


def by_bus(
    grid: Grid, marked: Bool[np.ndarray, "frames nodes"]
) -> Bool[np.ndarray, "frames buses"]:
    node = grid.buses["node"].to_numpy()
    return marked[:, node] & (node != DEAD)


def spans(times: np.ndarray, marked: Bool[np.ndarray, " frames"]) -> str:
    """Which frames are marked, in words."""
    if marked.all() and len(times) > 1:
        return f"all {len(times):,} frames"
    edges = np.flatnonzero(np.diff(np.r_[False, marked, False])).reshape(-1, 2)
    each = [f"{times[a]}" if b == a + 1 else f"{times[a]} to {times[b - 1]}" for a, b in edges]
    return f"{marked.sum():,} of {len(times):,} frames ({listed(each, 3)})"


def undetermined_messages(
    grid: Grid, times: np.ndarray, undetermined: Bool[np.ndarray, "frames nodes"], most: int = 5
) -> list[str]:
    """A line for each set of buses that go undetermined together, the longest spells first."""
    marked = by_bus(grid, undetermined)
    together: dict[bytes, list[int]] = {}
    for bus in sorted(np.flatnonzero(marked.any(axis=0)), key=lambda bus: -marked[:, bus].sum()):
        together.setdefault(marked[:, bus].tobytes(), []).append(int(bus))
    groups = list(together.values())
    if len(groups) > most:
        groups[most - 1 :] = [sorted(bus for group in groups[most - 1 :] for bus in group)]
    return [
        f"bus {listed(grid.buses.index[group], 20)}: not observable from the readings in "
        + ("" if group in together.values() else "some of ")
        + spans(times, marked[:, group].sum(axis=1) > 0)
        for group in groups
    ]
