"""The sums of readings within a node that its voltages determine.

The flows through closed switches are no function of the voltages, but they obey Kirchhoff's current
law. Merging the two ends of every unmetered edge eliminates its flow. What is left has one
independent balance for each fundamental cutset (Mah, Stanley and Downing, 1976).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int
from scipy import sparse
from scipy.sparse import csgraph

from jdse.grid.channels.wiring import NONE, Wiring, WiringSites
from jdse.grid.network import DEAD

_VERTICES_AT_ONCE = 500_000

_EARTH = 0


class Balances(NamedTuple):
    """In its frame, each signed sum of readings is the power of a sum of `Wiring.currents`.

    `leader` is one of the meters in the sum, by which it can be known in other frames.
    """

    frame: Int[np.ndarray, " balances"]
    leader: Int[np.ndarray, " balances"]
    terms: sparse.csr_array
    currents: sparse.csr_array

    @classmethod
    def joined(cls, parts: list["Balances"]) -> "Balances":
        frame, leader, terms, currents = zip(*parts, strict=True)
        stacked = (sparse.csr_array(sparse.vstack(rows)) for rows in (terms, currents))
        return cls(np.concatenate(frame), np.concatenate(leader), *stacked)


def own_currents(wiring: Wiring, sites: WiringSites) -> sparse.csr_array:
    """A row per meter, for what it reads beside its edge."""
    has = np.flatnonzero(sites.current != NONE)
    return _selection(has, sites.current[has], (len(sites.node), wiring.currents.shape[0]))


def power_balances(
    wiring: Wiring, place: Int[np.ndarray, " meters"], read: Bool[np.ndarray, "frames meters"]
) -> Balances:
    """For meters of one quantity, P or Q, in order of their places. Each frame stands alone."""
    graph = _Subgraph(wiring, place)
    step = max(_VERTICES_AT_ONCE // len(graph.buses), 1)
    return Balances.joined(
        [
            found._replace(frame=found.frame + start)
            for start in range(0, max(len(read), 1), step)
            for found in graph.balances(read[start : start + step])
        ]
    )


def bridges(wiring: Wiring) -> tuple[np.ndarray, sparse.csr_array]:
    """The edges whose current the voltages give, as nothing else feeds what lies behind them.

    Each has a sign, which is 0 for the others, and the sum of currents that it then equals.
    """
    edges = np.flatnonzero(wiring.carries)
    vertices, metered = 1 + len(wiring.bus_node), np.ones(len(edges), bool)
    inside, crossing = _fundamental_cutsets(vertices, wiring.edges[edges], metered)
    alone = np.flatnonzero(np.diff(crossing.indptr) == 1)
    edge, sign = edges[crossing[alone].indices], np.zeros(len(wiring.edges), int)
    sign[edge] = crossing[alone].data
    behind = _selection(edge, alone, (len(sign), inside.shape[0])) @ inside[:, 1:]
    behind.resize(len(sign), wiring.currents.shape[0])
    return sign, behind


class _Subgraph:
    """The wiring of the nodes that have meters, repeated for each frame around one earth."""

    def __init__(self, wiring: Wiring, place: np.ndarray) -> None:
        self.wiring, self.sites = wiring, wiring.sites.at(place)
        self.buses = np.flatnonzero(np.isin(wiring.bus_node, self.sites.node))
        edges = np.flatnonzero(np.isin(wiring.edge_node, self.sites.node[self.sites.node != DEAD]))
        self.ends = np.searchsorted(np.r_[_EARTH, 1 + self.buses], wiring.edges[edges])
        self.carries, self.parts = wiring.carries[edges], wiring.parts[edges]
        self.edge = np.searchsorted(edges, self.sites.edge)
        self.on_edge = _selection(np.arange(len(place)), self.edge, (len(place), len(edges)))
        self.first_at_place = np.searchsorted(place, place)

    def balances(self, read: np.ndarray) -> list[Balances]:
        """An edge can be read in several ways. Each round takes one, an unused one if it can."""
        fresh, hidden, found = read.copy(), np.zeros((len(read), len(self.ends)), bool), []
        while True:
            chosen = self._choose(read, fresh)
            chosen &= (~hidden | ((chosen & fresh) @ self.on_edge > 0))[:, self.edge]
            frame, terms, currents = self._cutsets(chosen)
            term_row = np.repeat(np.arange(len(frame)), np.diff(terms.indptr))
            reading = frame[term_row], terms.indices
            leader = np.full(len(frame), read.shape[1])
            np.minimum.at(leader, term_row[fresh[reading]], terms.indices[fresh[reading]])

            # Some balances only compare readings with each other, and say nothing of voltages.
            tells = (currents @ self.wiring.fingerprints != 0) | (np.diff(terms.indptr) == 1)
            kept = np.flatnonzero(tells & (leader < read.shape[1]))
            found.append(Balances(frame[kept], leader[kept], terms[kept], currents[kept]))
            used = np.isin(term_row, kept)
            fresh[reading[0][used], reading[1][used]] = False
            # Without the used readings of such a balance, the others can stand in for them.
            spent = ~tells[term_row] & ~fresh[reading] & (leader[term_row] < read.shape[1])
            spent &= used.any() | ~hidden[reading[0], self.edge[reading[1]]]
            hidden[reading[0][spent], self.edge[reading[1][spent]]] = True
            if not spent.any() and not (used.any() and np.any(fresh & ~chosen)):
                return found

    def _choose(self, read: np.ndarray, fresh: np.ndarray) -> np.ndarray:
        """One reading at each place, and of a bus either its own or those of all its appliances."""
        first_fresh = self._first(fresh)
        one = first_fresh | (self._first(read) & ~self._any_at_place(fresh))
        part = self.sites.is_appliance

        def count(flags: np.ndarray) -> np.ndarray:
            return flags @ self.on_edge

        by_parts = (count(one & part) == self.parts) & (count(first_fresh & ~part) == 0)
        by_parts &= (count(one & ~part) == 0) | (count(first_fresh & part) > 0)
        return one & (by_parts[:, self.edge] == part)

    def _first(self, flags: np.ndarray) -> np.ndarray:
        before = np.cumsum(flags, axis=1) - flags
        return flags & (before == before[:, self.first_at_place])

    def _any_at_place(self, flags: np.ndarray) -> np.ndarray:
        found = np.zeros_like(flags)
        frame, meter = np.nonzero(flags)
        found[frame, self.first_at_place[meter]] = True
        return found[:, self.first_at_place]

    def _cutsets(self, chosen: np.ndarray) -> tuple[np.ndarray, sparse.csr_array, sparse.csr_array]:
        """Each cutset's frame, its signed meters, and the currents that they add up to."""
        frames, meters, buses = *chosen.shape, len(self.buses)
        metered = chosen @ self.on_edge > 0
        # A bus that should be empty is believed to draw what its meter says.
        frame, edge = np.nonzero(exists := metered | self.carries)
        ends = np.where(self.ends[edge] == _EARTH, _EARTH, self.ends[edge] + buses * frame[:, None])
        inside, crossing = _fundamental_cutsets(1 + frames * buses, ends, metered[exists])

        frame, meter = np.nonzero(chosen)
        number = np.cumsum(exists).reshape(exists.shape) - 1
        terms = crossing @ _selection(number[frame, self.edge[meter]], meter, (len(ends), meters))
        shape = 1 + frames * buses, self.wiring.currents.shape[0]
        of_buses = _selection(np.arange(1, shape[0]), np.tile(self.buses, frames), shape)
        currents = inside @ of_buses + terms @ own_currents(self.wiring, self.sites)
        return (inside.indices[inside.indptr[:-1]] - 1) // buses, terms, currents


# Cutsets of a graph in which only some edges are metered


def _fundamental_cutsets(
    vertices: int, ends: Int[np.ndarray, "edges 2"], metered: Bool[np.ndarray, " edges"]
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """For each cutset, the vertices inside it, and 1 for each edge that enters or -1 that leaves.

    `_EARTH` is never inside. The spanning tree prefers earlier edges, and an edge of the tree is in
    one cutset only.
    """
    merged = _graph(vertices, ends[~metered, 0], ends[~metered, 1], np.ones(np.sum(~metered)))
    groups, group = csgraph.connected_components(merged, directed=False)
    parent = _spanning_tree(groups, group[ends[metered]].astype(np.int64))

    member = np.flatnonzero(group != _EARTH)
    above, rows, columns = group[member], [], []
    while True:
        rows.append(above - 1)
        columns.append(member)
        member, above = member[parent[above] != _EARTH], parent[above][parent[above] != _EARTH]
        if not len(member):
            break
    inside = _selection(np.concatenate(rows), np.concatenate(columns), (groups - 1, vertices))
    edges, shape = np.flatnonzero(metered), (vertices, len(ends))
    incidence = _selection(ends[edges, 1], edges, shape) - _selection(ends[edges, 0], edges, shape)
    crossing = inside @ incidence
    crossing.eliminate_zeros()
    return inside, crossing


def _selection(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    """A matrix that counts how often each (row, column) is given."""
    return sparse.csr_array((np.ones(len(rows), np.int64), (rows, columns)), shape)


def _spanning_tree(vertices: int, ends: np.ndarray) -> np.ndarray:
    """Each vertex's parent. A part that no edge joins to the earth hangs by its first vertex."""
    low = np.r_[ends.min(axis=1), np.full(vertices, _EARTH)]
    high = np.r_[ends.max(axis=1), np.arange(vertices)]
    first = np.unique(low * vertices + high, return_index=True)[1]
    tree = csgraph.minimum_spanning_tree(_graph(vertices, low[first], high[first], first + 1.0))
    return csgraph.breadth_first_order(tree, _EARTH, directed=False)[1]


def _graph(
    vertices: int, one: np.ndarray, other: np.ndarray, weight: np.ndarray
) -> sparse.csr_array:
    ends = one.astype(np.int32), other.astype(np.int32)
    return sparse.csr_array((weight, ends), (vertices, vertices))
