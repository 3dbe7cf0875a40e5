"""From the user's meters to what the model can predict.

Buses joined by closed switches are one node, and only its total power is a function of the
voltages. So, as in pandapower, the P or Q readings of its buses are summed.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jdse.grid.meters import Meters
from jdse.grid.network import Grid
from jdse.grid.recording import Recording


class Channels(NamedTuple):
    """Readings that the model can predict. `of_meter` gives each user's meter its channel.

    Attributes:
        incomplete: How many readings went unused because another part of their sum was missing.
        unmetered: Buses that draw power but never had a part in their node's sum.
    """

    meters: Meters
    values: Float[np.ndarray, "frames channels"]
    variance: Float[np.ndarray, "frames channels"]
    of_meter: Int[np.ndarray, " meters"]
    incomplete: int
    unmetered: list[int]


def channels(grid: Grid, recording: Recording, seen_before: np.ndarray | bool = False) -> Channels:
    """`seen_before` marks the meters that had a reading before this recording began."""
    table = recording.meters
    meters = Meters.of(table)
    values, variance = _unwrapped(grid, meters, recording.values), recording.std**2
    is_bus_power = (meters.port < grid.nodes) & np.isin(meters.quantity, ("p", "q"))
    live = grid.buses["node"]
    on_fused = is_bus_power & np.isin(meters.port, live[live.duplicated()])

    leader, incomplete, unmetered = np.arange(len(table)), 0, set()
    seen = np.broadcast_to(seen_before, len(table))
    for (_, node), group in table[on_fused].groupby(["measurement_type", "port"]):
        columns = table.index.get_indexer(group.index)
        drawing = grid.buses.index[(live == node) & ~grid.buses["passive"]]
        unmetered |= set(drawing) - set(group["element"])
        total, spread, lost = _summed(
            values[:, columns], variance[:, columns], group["element"], drawing, seen[columns]
        )
        values[:, columns[0]], variance[:, columns[0]] = total, spread
        leader[columns], incomplete = columns[0], incomplete + lost

    kept, of_meter = np.unique(leader, return_inverse=True)
    if len(kept) < len(table):
        meters, values, variance = (
            Meters(*(m[kept] for m in meters)),
            values[:, kept],
            variance[:, kept],
        )
    variance[np.isnan(values)] = 1
    return Channels(meters, values, variance, of_meter, incomplete, sorted(unmetered))


def _summed(
    values: np.ndarray, variance: np.ndarray, bus: pd.Series, drawing: pd.Index, seen: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int]:
    """The sum over the buses of each one's weighted mean, its variance, and the readings lost."""
    present = ~np.isnan(values)
    buses, which = np.unique(bus, return_inverse=True)
    member = np.eye(len(buses))[which]
    weight = np.where(present, 1 / np.maximum(variance, 1e-60), 0)
    has = present @ member > 0
    bus_variance = has / np.where(has, weight @ member, 1)
    total = np.sum((weight * np.nan_to_num(values)) @ member * bus_variance, axis=1)
    spread = bus_variance.sum(axis=1)

    # A frame's sum stands if it lacks no bus that draws power and has been read by then.
    expected = (np.logical_or.accumulate(has) | (seen @ member > 0)) & np.isin(buses, drawing)
    whole = has.any(axis=1) & ~np.any(expected & ~has, axis=1)
    lost = int(present[~whole].sum())
    return np.where(whole, total, np.nan), np.where(spread < 1e-50, 0, spread), lost


def _unwrapped(grid: Grid, meters: Meters, values: np.ndarray) -> np.ndarray:
    """A copy in which angles are moved by whole turns to lie near the solved case."""
    moved, is_angle = values.copy(), meters.quantity == "va"
    solved = np.angle(grid.voltage[meters.port[is_angle]])
    moved[:, is_angle] -= 2 * np.pi * np.round((moved[:, is_angle] - solved) / (2 * np.pi))
    return moved
