"""Where the meters stand in a network, for telling which of them read at the same place."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jdse.grid.channels.wiring import NONE, wiring_of
from jdse.grid.network import DEAD, Grid
from jdse.grid.outages import NO_VOLTAGE
from jdse.grid.recording import ANGLES, Recording

# A pseudo-measurement goes on where there is no supply, and is never this many of its σ from 0.
_SURELY_LIVE = 7.0


class MeterPlacement(NamedTuple):
    """A row for each meter.

    Attributes:
        bus: A row of `Grid.buses`.
        end: A row of `Grid.ends`, for a meter of the flow there, and otherwise negative.
        device: Shared by the meters behind one instrument transformer, which can fail together.
        is_dead: The meters that should read 0, being without supply or switched off.
        around: For each meter, its node and that node's neighbours.
    """

    bus: Int[np.ndarray, " meters"]
    end: Int[np.ndarray, " meters"]
    device: Int[np.ndarray, " meters"]
    is_voltmeter: Bool[np.ndarray, " meters"]
    is_angle: Bool[np.ndarray, " meters"]
    is_dead: Bool[np.ndarray, " meters"]
    around: sparse.csr_array

    @classmethod
    def of(cls, grid: Grid, meters: pd.DataFrame) -> "MeterPlacement":
        wiring, quantity = wiring_of(grid), meters["measurement_type"].to_numpy("U2")
        place, hosts = wiring.places_of(meters), (grid.ends, grid.appliances, grid.switches)
        rows = [grid.buses.index.get_indexer(table["bus"]) for table in hosts]
        bus = np.concatenate([np.arange(len(grid.buses)), *rows])[place]
        node, is_voltage = wiring.bus_node[bus], np.isin(quantity, ("v", "va"))
        is_dead = np.where(is_voltage, node, wiring.sites.node[place]) == DEAD
        around = sparse.vstack([neighbours(grid), sparse.csr_array((1, grid.nodes))], "csr")[node]
        device = np.unique(2 * place + is_voltage, return_inverse=True)[1]
        end = np.where(is_voltage, NONE, wiring.sites.port[place] - grid.nodes)
        return cls(bus, end, device, quantity == "v", np.isin(quantity, ANGLES), is_dead, around)

    def reads_live(
        self, recording: Recording, meters: np.ndarray | slice = slice(None)
    ) -> Bool[np.ndarray, "frames meters"]:
        """The readings that cannot come from a place without supply."""
        least = np.where(
            self.is_voltmeter[meters], NO_VOLTAGE, _SURELY_LIVE * recording.std[:, meters]
        )
        return (np.abs(recording.values[:, meters]) > least) & ~self.is_angle[meters]

    def reads_dead(self, values: Float[np.ndarray, "... meters"]) -> Bool[np.ndarray, "... meters"]:
        return self.is_voltmeter & (np.abs(values) < NO_VOLTAGE)


def neighbours(grid: Grid) -> sparse.csr_array:
    """1 for a node and itself, and for two nodes that a branch joins."""
    links = abs(grid.admittance) + sparse.eye_array(grid.nodes)
    return sparse.csr_array((links > 0).astype(float))
