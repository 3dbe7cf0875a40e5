"""From the user's meters to what the model can predict.

Buses joined by closed switches are one node, and only its total power is a function of the
voltages. So, as in pandapower, the P or Q readings of its buses are summed.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jdse.grid.meters import Meters
from jdse.grid.network import Grid
from jdse.grid.recording import Recording

_AS_GOOD_AS_EXACT = 1e-60

BusPowerMeter = tuple[str, int]
"""`p` or `q`, and the bus."""


class Channels(NamedTuple):
    """Readings that the model can predict. `of_meter` gives each user's meter its channel.

    Attributes:
        seen: The parts of sums that have been read so far.
        incomplete: How many readings went unused because another part of their sum was missing.
        unmetered: Buses that draw power but, not yet read, were left out of their node's sum.
    """

    meters: Meters
    values: Float[np.ndarray, "frames channels"]
    variance: Float[np.ndarray, "frames channels"]
    of_meter: Int[np.ndarray, " meters"]
    seen: frozenset[BusPowerMeter]
    incomplete: int
    unmetered: list[int]

    def padded(self, count: int) -> "Channels":
        """With silent channels added, up to a count."""
        more = count - len(self.meters.port)
        quantity, port = self.meters
        return self._replace(
            meters=Meters(np.r_[quantity, np.full(more, "v")], np.r_[port, np.zeros(more, int)]),
            values=np.pad(self.values, ((0, 0), (0, more)), constant_values=np.nan),
            variance=np.pad(self.variance, ((0, 0), (0, more)), constant_values=1),
        )


def channels(
    grid: Grid, recording: Recording, seen: frozenset[BusPowerMeter] = frozenset()
) -> Channels:
    """`seen` is that of the frames before this recording, if it carries on from others."""
    meters, bus = Meters.of(recording.meters), recording.meters["element"].to_numpy()
    values, variance = _unwrapped(grid, meters, recording.values), recording.std**2
    node_of = grid.buses["node"]
    shared_nodes = node_of[node_of.duplicated()].unique()

    leader, incomplete, unmetered = np.arange(len(bus)), 0, set()
    for quantity, node in itertools.product(("p", "q"), shared_nodes):
        columns = np.flatnonzero((meters.quantity == quantity) & (meters.port == node))
        if not len(columns):
            continue
        buses = grid.buses[node_of == node]
        member = bus[columns, None] == buses.index.to_numpy()
        has, total, spread = _summed(values[:, columns], variance[:, columns], member)

        # A frame's sum stands if it lacks no bus that draws power and has been read by then.
        earlier = np.array([(quantity, each) in seen for each in buses.index])
        known, draws = np.logical_or.accumulate(has) | earlier, ~buses["passive"].to_numpy(bool)
        whole = has.any(axis=1) & ~np.any(known & draws & ~has, axis=1)
        incomplete += int(np.isfinite(values[~whole][:, columns]).sum())
        unmetered |= set(buses.index[draws & np.any(~known[whole], axis=0)])
        seen |= {(quantity, int(each)) for each in buses.index[known[-1]]}
        first = leader[columns] = columns[0]
        values[:, first], variance[:, first] = np.where(whole, total, np.nan), spread

    kept, of_meter = np.unique(leader, return_inverse=True)
    values, variance = values[:, kept], variance[:, kept]
    variance[np.isnan(values)] = 1
    meters = Meters(meters.quantity[kept], meters.port[kept])
    return Channels(meters, values, variance, of_meter, seen, incomplete, sorted(unmetered))


def _summed(
    values: np.ndarray, variance: np.ndarray, member: Bool[np.ndarray, "meters buses"]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which buses were read, the sum of each one's weighted mean, and that sum's variance."""
    weight = np.where(np.isnan(values), 0, 1 / np.maximum(variance, _AS_GOOD_AS_EXACT))
    has = weight @ member > 0
    bus_variance = has / np.where(has, weight @ member, 1)
    total = np.sum((weight * np.nan_to_num(values)) @ member * bus_variance, axis=1)
    spread = bus_variance.sum(axis=1)
    return has, total, np.where(spread < 1e10 * _AS_GOOD_AS_EXACT, 0, spread)


def _unwrapped(grid: Grid, meters: Meters, values: np.ndarray) -> np.ndarray:
    """A copy in which angles are moved by whole turns to lie near the solved case."""
    moved, is_angle = values.copy(), meters.quantity == "va"
    solved = np.angle(grid.voltage[meters.port[is_angle]])
    moved[:, is_angle] -= 2 * np.pi * np.round((moved[:, is_angle] - solved) / (2 * np.pi))
    return moved
