"""The readings of a recording, as channels on one grid.

A channel is a quantity at a port, whose current is a row of admittances times the node voltages.
A meter that reads a port by itself is a channel. The other powers are summed until they read one.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jdse.grid.channels.balances import Balances, bridges, own_currents, power_balances
from jdse.grid.channels.wiring import NONE, Wiring, WiringSites, wiring_of
from jdse.grid.meters import Meters
from jdse.grid.network import DEAD, Grid
from jdse.grid.recording import Recording, direction, whole_turns

OUT_OF_SERVICE = "out of service"
PARTIAL = (
    "they are only a part of the power at their bus, or at buses switched together, and the rest "
    "had no reading at the time"
)
SHARED_CURRENT = (
    "a current cannot be told from the others at its bus, or at buses switched together; "
    "give p and q instead"
)
NOT_MODELLED = (
    "only sparse-ckmmc and the other sparse filters take current angles, and meters on couplers, "
    "shunts and wards"
)


class Channels(NamedTuple):
    """Readings that the model can predict: each is one meter's, or a signed sum of several.

    Attributes:
        port_node: With `port_admittance`, the grid's own ports and then any further ones.
        port_buses: For each further port, the buses whose branches' currents it adds up.
        leader: For each channel, the meter that stands for it.
        is_sum: The channels that a frame has only if it has just those meters.
        of_meter: Each meter's first channel, or -1 if it has none.
        of_reading: The channel that each reading is in, or -1 if it is missing or unused.
        sign: That of each reading in its channel.
        unused: How many readings are in no channel, by reason.
    """

    meters: Meters
    values: Float[np.ndarray, "frames channels"]
    variance: Float[np.ndarray, "frames channels"]
    port_node: Int[np.ndarray, " ports"]
    port_admittance: sparse.csr_array
    port_buses: sparse.csr_array
    leader: Int[np.ndarray, " channels"]
    is_sum: Bool[np.ndarray, " channels"]
    of_meter: Int[np.ndarray, " meters"]
    of_reading: Int[np.ndarray, "frames meters"]
    sign: Int[np.ndarray, "frames meters"]
    unused: dict[str, int]

    @classmethod
    def of(cls, grid: Grid, meters: Meters) -> "Channels":
        """A channel for each of these meters at the grid's own ports, with no frames."""
        own = np.arange(len(meters.port))
        none, places = np.zeros((0, len(own))), np.zeros((0, len(own)), int)
        ports = grid.port_node, grid.port_admittance, sparse.csr_array((0, len(grid.buses)))
        return cls(meters, none, none, *ports, own, own < 0, own, places, places, {})

    def by_meter(
        self, residual: Float[np.ndarray, "frames channels"]
    ) -> Float[np.ndarray, "frames meters"]:
        """The residual that each reading has if its channel's is all its own, or NaN if unused."""
        # In the flat table, a frame's channel -1 is the NaN that ends the frame before.
        padded = np.c_[residual, np.full(len(residual), np.nan)]
        firsts = padded.shape[1] * np.arange(len(padded))[:, None]
        return padded.take(firsts + self.of_reading) * self.sign

    def read_at(
        self, magnitude: Float[np.ndarray, "frames nodes"], angle: Float[np.ndarray, "frames nodes"]
    ) -> Float[np.ndarray, "frames channels"]:
        """What the channels would read at some voltages."""
        (quantity, port), voltage = self.meters, magnitude * np.exp(1j * angle)
        node, current = self.port_node[port], (self.port_admittance[port] @ voltage.T).T
        power = voltage[:, node] * current.conj()
        read = {"v": magnitude[:, node], "va": angle[:, node], "p": power.real, "q": power.imag}
        read |= {"i": np.abs(current), "ia": np.angle(current)}
        return np.select([quantity == name for name in read], list(read.values()))

    def cut(self, frames: slice) -> "Channels":
        keys = "values", "variance", "of_reading", "sign"
        return self._replace(**{key: getattr(self, key)[frames] for key in keys})

    def padded(self, count: int) -> "Channels":
        """With silent channels added, up to a count."""
        more = count - len(self.meters.port)
        quantity, port = self.meters
        return self._replace(
            meters=Meters(np.r_[quantity, np.full(more, "v")], np.r_[port, np.zeros(more, int)]),
            values=np.pad(self.values, ((0, 0), (0, more)), constant_values=np.nan),
            variance=np.pad(self.variance, ((0, 0), (0, more)), constant_values=1),
        )


class Ports:
    """The grid's own ports, and then those that are asked for.

    `buses` has a row for each further port: the buses whose branches' currents it adds up.
    """

    def __init__(self, grid: Grid, wiring: Wiring) -> None:
        self.node, self.admittance = grid.port_node, grid.port_admittance
        self.buses = sparse.csr_array((0, len(grid.buses)), dtype=int)
        self._wiring = wiring
        self._known = pd.MultiIndex.from_arrays([np.arange(grid.nodes), wiring.node_fingerprints])
        self._numbers = np.arange(grid.nodes)

    def of(self, node: np.ndarray, currents: sparse.csr_array) -> Int[np.ndarray, " sums"]:
        """The port for each sum of `Wiring.currents` at a node."""
        prints = currents @ self._wiring.fingerprints
        further = np.flatnonzero(prints != self._wiring.node_fingerprints[node])
        if not len(further):
            return node
        wanted = pd.MultiIndex.from_arrays([node[further], prints[further]])
        is_new = ~wanted.duplicated() & (self._known.get_indexer(wanted) < 0)
        rows = currents[further[is_new]] @ self._wiring.currents
        self._known = self._known.append(wanted[is_new])
        self._numbers = np.r_[self._numbers, len(self.node) + np.arange(is_new.sum())]
        self.node = np.r_[self.node, node[further[is_new]]]
        self.admittance = sparse.csr_array(sparse.vstack([self.admittance, rows]))
        summed = currents[further[is_new]][:, : self.buses.shape[1]]
        self.buses = sparse.csr_array(sparse.vstack([self.buses, summed]))
        port = node.copy()
        port[further] = self._numbers[self._known.get_indexer(wanted)]
        return port

    def is_open(self, port: np.ndarray) -> Bool[np.ndarray, " meters"]:
        """Whether no current can pass."""
        return np.diff(self.admittance.indptr)[port] == 0


class _Block(NamedTuple):
    """Some channels, each with its port and a meter that gives its quantity and its order."""

    leader: np.ndarray
    port: np.ndarray
    values: np.ndarray
    variance: np.ndarray


def channels(grid: Grid, recording: Recording, *, dense: bool = False) -> Channels:
    """Resolve every meter at the grid's positions. No frame depends on another.

    With `dense`, only what the dense filters model is kept: the grid's own ports, and no `ia`.
    """
    wiring = wiring_of(grid)
    place, ports = wiring.places_of(recording.meters), Ports(grid, wiring)
    sites, quantity = wiring.sites.at(place), recording.meters["measurement_type"].to_numpy("U2")
    is_voltage, is_power = np.isin(quantity, ("v", "va")), np.isin(quantity, ("p", "q"))
    # An open end is given a node for its zeros, but does not have that node's voltage.
    is_open = (sites.port != NONE) & ports.is_open(sites.port)
    off = (sites.node == DEAD) | (is_open & is_voltage)
    needs_port = (sites.current != NONE) | (wiring.edges[sites.edge, 0] > 0) & (sites.edge != NONE)
    refused = ~off & dense & ((quantity == "ia") | (needs_port & ~is_voltage))

    port, sign = np.where(is_voltage & ~off, sites.node, NONE), np.ones(len(place), int)
    on_busbar, usable = np.isin(place, wiring.busbars), ~off & ~refused
    views = [(wiring, usable & ~on_busbar), (wiring.at_busbars, usable & on_busbar)]
    for name, (view, seen) in product(("p", "q", "i", "ia"), views):
        if len(some := np.flatnonzero((quantity == name) & seen)):
            port[some], sign[some] = _lone_ports(view, ports, sites.at(some), name[0] == "i")
    off |= (quantity == "ia") & (port != NONE) & ports.is_open(port)
    lone = np.flatnonzero((port != NONE) & ~off)
    blocks = [_lone(grid, recording, lone, quantity[lone], port[lone], sign[lone])]

    read = ~np.isnan(recording.values)
    of_reading = np.full(len(place), NONE, np.int32)
    of_reading[lone] = np.arange(len(lone))
    of_reading, signs = np.where(read, of_reading, NONE), np.ones(read.shape, np.int8)
    for name, (view, seen) in product(("p", "q"), views):
        if len(some := np.flatnonzero((quantity == name) & (port == NONE) & seen)):
            some = some[np.argsort(place[some], kind="stable")]
            found = power_balances(view, place[some], read[:, some])
            block, channel = _summed(recording, some, sites, ports, found)
            terms = found.terms.tocoo()
            # Of a reading that is in several sums, the first is written last.
            row, meter, term = terms.row[::-1], some[terms.col[::-1]], terms.data[::-1]
            of_reading[found.frame[row], meter] = sum(len(b.port) for b in blocks) + channel[row]
            signs[found.frame[row], meter] = term
            blocks.append(block)

    left = np.sum(read & (of_reading == NONE), axis=0)
    rest = ~off & ~refused
    reasons = {
        OUT_OF_SERVICE: off,
        NOT_MODELLED: refused,
        PARTIAL: rest & is_power,
        SHARED_CURRENT: rest & ~is_power,
    }
    unused = {why: count for why, which in reasons.items() if (count := int(left[which].sum()))}
    return _in_order(blocks, quantity, ports, lone, of_reading, signs, unused)


def _lone_ports(
    wiring: Wiring, ports: Ports, sites: WiringSites, is_current: bool
) -> tuple[Int[np.ndarray, " meters"], Int[np.ndarray, " meters"]]:
    """For meters of one quantity, the port that each reads by itself, or `NONE`, and its sign."""
    port, sign = sites.port.copy(), np.ones(len(sites.port), int)
    on_edge = sites.edge != NONE
    beside = np.flatnonzero(~on_edge & (sites.current != NONE))
    port[beside] = ports.of(sites.node[beside], own_currents(wiring, sites.at(beside)))

    # Most nodes have one edge from the earth, which then carries all of the node's power.
    from_earth, counted = wiring.edges[:, 0] == 0, wiring.carries.copy()
    metered = np.zeros_like(counted)
    metered[sites.edge[on_edge]] = not is_current
    counted = counted & from_earth | metered
    others = np.bincount(wiring.edge_node[counted], minlength=len(wiring.node_fingerprints))
    others = others[sites.node] - counted[sites.edge]
    whole = on_edge & sites.is_whole
    only = whole & from_earth[sites.edge] & (others == 0) & (sites.current == NONE)
    port[only] = sites.node[only]

    # Currents are not summed, so they are of use only where they have no other way to go.
    if is_current and len(rest := np.flatnonzero(whole & ~only)):
        signs, behind = bridges(wiring)
        rest = rest[signs[sites.edge[rest]] != 0]
        sign[rest] = signs[sites.edge[rest]]
        own = own_currents(wiring, sites.at(rest)) * sign[rest, None]
        port[rest] = ports.of(sites.node[rest], sparse.csr_array(behind[sites.edge[rest]] + own))
    return port, sign


def _lone(
    grid: Grid,
    recording: Recording,
    meters: np.ndarray,
    quantity: np.ndarray,
    port: np.ndarray,
    sign: np.ndarray,
) -> _Block:
    """Voltage angles are moved by whole turns to lie near the solved case."""
    values, is_angle = recording.values[:, meters], quantity == "va"
    solved = np.angle(grid.voltage[port[is_angle]])
    values[:, is_angle] -= whole_turns(values[:, is_angle] - solved)
    current = np.flatnonzero(quantity == "ia")
    directions = [
        direction(kind) for kind in recording.meters["element_type"].iloc[meters[current]]
    ]
    values[:, current] += np.pi * (sign[current] != directions)
    variance = np.where(np.isnan(values), 1, recording.std[:, meters] ** 2)
    return _Block(meters, port, values, variance)


def _summed(
    recording: Recording, meters: np.ndarray, sites: WiringSites, ports: Ports, found: Balances
) -> tuple[_Block, np.ndarray]:
    """The channels of some balances, and which of them each balance is."""
    leader, terms = meters[found.leader], found.terms.tocoo()
    port = ports.of(sites.node[leader], found.currents)
    known_by = leader * len(ports.node) + port
    repeat = pd.Series(known_by).groupby([known_by, found.frame], sort=False).cumcount().to_numpy()
    _, first, channel = np.unique(
        known_by * (repeat.max(initial=0) + 1) + repeat, return_index=True, return_inverse=True
    )

    reading = found.frame[terms.row].astype(int), meters[terms.col]
    # Sums that share a reading are correlated. Sharing out its weight bounds what they can tell.
    number = reading[0] * len(meters) + terms.col
    shared = np.bincount(number)[number] * recording.std[reading] ** 2
    shape = len(recording.values), len(first)
    values, variance = np.full(shape, np.nan), np.ones(shape)
    values[found.frame, channel] = np.bincount(terms.row, terms.data * recording.values[reading])
    variance[found.frame, channel] = np.bincount(terms.row, shared)
    return _Block(leader[first], port[first], values, variance), channel


def _in_order(
    blocks: list[_Block],
    quantity: np.ndarray,
    ports: Ports,
    lone: np.ndarray,
    of_reading: np.ndarray,
    sign: np.ndarray,
    unused: dict[str, int],
) -> Channels:
    """In the order of the meters that lead them."""
    leader, port, values, variance = (
        np.concatenate(part, -1) for part in zip(*blocks, strict=True)
    )
    order = np.argsort(leader, kind="stable")
    number = np.append(np.argsort(order), NONE).astype(np.int32)
    of_reading = number[of_reading]
    of_meter = np.where(of_reading == NONE, len(order), of_reading).min(axis=0, initial=len(order))
    of_meter[lone] = number[: len(lone)]
    return Channels(
        Meters(quantity[leader[order]], port[order]),
        values[:, order],
        variance[:, order],
        ports.node,
        ports.admittance,
        ports.buses,
        leader[order],
        order >= len(lone),
        np.where(of_meter == len(order), NONE, of_meter),
        of_reading,
        sign,
        unused,
    )
