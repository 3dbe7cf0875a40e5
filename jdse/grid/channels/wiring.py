"""Where each meter sits in a grid, at that grid's positions."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int
from scipy import sparse

from jdse.grid.network import DEAD, Grid
from jdse.grid.recording import APPLIANCE_TYPES

NONE = -1


class WiringSites(NamedTuple):
    """What a meter of power or current reads at each place. `NONE` marks what does not apply.

    A place has a `port` of the grid, or else it reads its `edge`, its `current`, or their sum.

    Attributes:
        node: `DEAD` if the place is without supply or switched off.
        edge: A row of `Wiring.edges`.
        current: A row of `Wiring.currents`.
        is_appliance: Whether the place is an appliance, and so one of the parts of its bus's edge.
        is_whole: Whether its edge has no other part.
    """

    node: Int[np.ndarray, " places"]
    port: Int[np.ndarray, " places"]
    edge: Int[np.ndarray, " places"]
    current: Int[np.ndarray, " places"]
    is_appliance: Bool[np.ndarray, " places"]
    is_whole: Bool[np.ndarray, " places"]

    def at(self, index: np.ndarray) -> "WiringSites":
        return WiringSites(*(column[index] for column in self))


@dataclass(frozen=True, eq=False)
class Wiring:
    """The inside of every node, where the voltages do not give the flows.

    It is a graph on the earth and then the buses. Its edges are first the switches, and then one
    from the earth to each bus, which carries what the appliances there inject.

    Attributes:
        edge_node: `DEAD` for an edge that is without supply, or a switch that fuses nothing.
        carries: Whether the network says that an edge may carry power.
        parts: How many appliances an edge has, or `NONE` if the network does not list them all.
        currents: The rows of admittances that ports are made of: the current out of each bus into
            its branches and shunts, out of each appliance's shunt, and into each switch.
        sites: Of every bus, branch end, appliance and switch, in that order.
        first_site: Where the ends, the appliances and the switches begin in `sites`.
        busbars: As in `Equipment`.
    """

    edges: Int[np.ndarray, "edges 2"]
    edge_node: Int[np.ndarray, " edges"]
    carries: Bool[np.ndarray, " edges"]
    parts: Int[np.ndarray, " edges"]
    bus_node: Int[np.ndarray, " buses"]
    currents: sparse.csr_array
    sites: WiringSites
    first_site: np.ndarray
    busbars: Int[np.ndarray, " busbars"]

    @cached_property
    def at_busbars(self) -> "Wiring":
        """As the readings of busbars see it, with every appliance moved from its bay to them."""
        first = len(self.edges) - len(self.bus_node)
        carries, edges = self.carries.copy(), first + self.busbars
        carries[first:] = False
        carries[edges] = np.isin(self.edge_node[edges], self.bus_node[self.carries[first:]])
        return replace(self, carries=carries)

    @cached_property
    def fingerprints(self) -> Int[np.ndarray, " currents"]:
        """Random numbers, or 0 for no current, whose sum tells one sum of currents from another."""
        numbers = np.random.default_rng(0).integers(1, 2**46, self.currents.shape[0])
        return numbers * (np.diff(self.currents.indptr) > 0)

    @cached_property
    def node_fingerprints(self) -> Int[np.ndarray, " nodes"]:
        live, total = np.flatnonzero(self.bus_node != DEAD), np.zeros(self.currents.shape[1], int)
        np.add.at(total, self.bus_node[live], self.fingerprints[live])
        return total

    def places_of(self, meters: pd.DataFrame) -> Int[np.ndarray, " meters"]:
        """Each meter's index in `sites`."""
        end, appliance, switch = self.first_site
        first = {"bus": 0, "switch": switch} | dict.fromkeys(APPLIANCE_TYPES, appliance)
        codes, kinds = pd.factorize(meters["element_type"])
        starts = np.array([first.get(kind, end) for kind in kinds], int)
        return starts[codes] + meters["row"].to_numpy(int)


_known: WeakKeyDictionary[Grid, Wiring] = WeakKeyDictionary()


def wiring_of(grid: Grid) -> Wiring:
    if grid not in _known:
        _known[grid] = _wiring(grid)
    return _known[grid]


def _wiring(grid: Grid) -> Wiring:
    appliances, switches, row_of = grid.appliances, grid.switches, grid.buses.index.get_indexer
    bus_node, end_node = (table["node"].to_numpy(int) for table in (grid.buses, grid.ends))
    buses, ends = np.arange(len(bus_node)), np.arange(len(end_node))
    host, near = row_of(appliances["bus"]), row_of(switches["bus"])
    far, end = row_of(switches["other_bus"]), switches["end"].to_numpy(int)

    appliance_node = np.where(appliances["in_service"], bus_node[host], DEAD)
    powered = appliances["has_power"].to_numpy(bool) & (appliance_node != DEAD)
    parts = np.bincount(host[powered], minlength=len(buses))
    parts = np.where(grid.switchgear.equipment.lists_loads, parts, NONE)
    shunt = appliances["admittance"].to_numpy(complex) * (appliance_node != DEAD)

    is_closed = switches["closed"].to_numpy(bool) & (far != NONE) & (bus_node[far] != DEAD)
    coupler_node = np.where(is_closed, bus_node[near], DEAD)
    impedance = switches["impedance"].to_numpy(complex) * (coupler_node != DEAD)
    fuses = (coupler_node != DEAD) & (impedance == 0)
    series = np.divide(1, impedance, out=np.zeros_like(impedance), where=impedance != 0)
    currents = [
        grid.bus_admittance,
        _at_nodes(-shunt, appliance_node, grid.nodes),
        _at_nodes(series, coupler_node, grid.nodes) - _at_nodes(series, bus_node[far], grid.nodes),
    ]

    bus_edge, switch_edge = len(switches) + buses, np.arange(len(switches))
    shunt_row = len(buses) + np.arange(len(appliances))
    has_shunt = (shunt != 0) | ~appliances["has_power"].to_numpy(bool)
    sites = [
        _sites(bus_node, edge=bus_edge),
        _sites(end_node, port=grid.nodes + ends),
        _sites(
            appliance_node,
            edge=np.where(powered, bus_edge[host], NONE),
            current=np.where(has_shunt, shunt_row, NONE),
            is_appliance=True,
            is_whole=parts[host] == 1,
        ),
        _sites(
            np.where(end != NONE, np.append(end_node, DEAD)[end], coupler_node),
            port=np.where(end != NONE, grid.nodes + end, NONE),
            edge=np.where(fuses, switch_edge, NONE),
            current=np.where(series != 0, len(buses) + len(appliances) + switch_edge, NONE),
        ),
    ]
    return Wiring(
        edges=1 + np.r_[np.c_[near, far], np.c_[np.full(len(buses), -1), buses]],
        edge_node=np.r_[np.where(fuses, coupler_node, DEAD), bus_node],
        carries=np.r_[fuses, ~grid.buses["passive"].to_numpy(bool) & (bus_node != DEAD)],
        parts=np.r_[np.full(len(switches), NONE), parts],
        bus_node=bus_node,
        currents=sparse.csr_array(sparse.vstack(currents)),
        sites=WiringSites(*map(np.concatenate, zip(*sites, strict=True))),
        first_site=np.cumsum([len(buses), len(ends), len(appliances)]),
        busbars=grid.switchgear.equipment.busbars,
    )


def _sites(
    node: np.ndarray,
    port: np.ndarray | int = NONE,
    edge: np.ndarray | int = NONE,
    current: np.ndarray | int = NONE,
    is_appliance: bool = False,
    is_whole: np.ndarray | bool = True,
) -> WiringSites:
    return WiringSites(*np.broadcast_arrays(node, port, edge, current, is_appliance, is_whole))


def _at_nodes(admittance: np.ndarray, node: np.ndarray, nodes: int) -> sparse.csr_array:
    rows = np.flatnonzero(admittance)
    return sparse.csr_array((admittance[rows], (rows, node[rows])), (len(node), nodes))
