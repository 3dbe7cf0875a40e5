"""Screening what happens within nodes: a busbar splits, two join, or an empty one draws power.

Each frees two quantities, so its reduction here is an upper limit. Only a filter's run adds the
constraints: no flow through an open coupler, and no voltage across a closed one.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from jdse.estimation.switching.changes import Change, Kind, Proposal
from jdse.estimation.switching.screening.candidates import Candidates
from jdse.estimation.switching.screening.regression import Regression, one_per_row
from jdse.grid.network import DEAD
from jdse.grid.switchgear import graphs
from jdse.grid.switchgear.assembly import branch_entries


def split_proposals(
    candidates: Candidates, fit: Regression, moves: np.ndarray, channel_bus: np.ndarray
) -> Iterator[Proposal]:
    """The buses on one side of a coupler take a voltage of their own."""
    topology, equipment = candidates.topology, candidates.equipment
    points, fusing = len(topology.node), np.flatnonzero(topology.couplers & topology.closed)
    sides = []
    for switch in candidates.targets.switch[moves]:
        start = topology.links[switch, 0]
        inside = fusing[topology.node[topology.links[fusing, 0]] == topology.node[start]]
        part = graphs.components(points, topology.links[inside[inside != switch]])
        sides.append(np.flatnonzero(part == part[start]))
    point, column = np.concatenate(sides), np.repeat(np.arange(len(moves)), [*map(len, sides)])
    voltage = fit.voltage[topology.node[point]]
    moved = sparse.csr_array((voltage, (point, column)), (points, len(moves)))

    own, admittance = np.where(topology.node == DEAD, DEAD, np.arange(points)), topology.branches[0]
    entries = branch_entries(equipment, own, np.arange(len(admittance)), admittance)
    _, port, point, value = candidates.at_ports(entries)
    by_point = fit.by_current @ sparse.csr_array((value, (port, point)), (candidates.ports, points))
    reads = fit.of_voltage * fit.is_voltage * (np.arange(fit.rows) < fit.channels)
    by_point += one_per_row(reads, np.pad(channel_bus, (0, fit.rows - fit.channels)), points)
    yield from _with_free_phasor(candidates, fit, moves, by_point @ moved)


def join_proposals(
    candidates: Candidates, fit: Regression, moves: np.ndarray
) -> Iterator[Proposal]:
    """Some current passes from one node to the other."""
    topology = candidates.topology
    ends = topology.node[topology.links[candidates.targets.switch[moves]]]
    start, end = (one_per_row(np.ones(len(moves)), side, candidates.ports) for side in ends.T)
    yield from _with_free_phasor(candidates, fit, moves, fit.by_current @ (start - end).T)


def load_proposals(
    candidates: Candidates, fit: Regression, nodes: np.ndarray
) -> Iterator[Proposal]:
    """A node's P and Q are no longer held at 0. It is named by its bus with an appliance."""
    rows = fit.channels + 2 * nodes
    columns = (one_per_row(np.ones(len(nodes)), rows + part, fit.rows).T for part in (0, 1))
    appliances, node_of = candidates.equipment.appliances, candidates.topology.node
    listed = appliances["point"].to_numpy()[appliances["has_power"].to_numpy(bool)]
    buses = np.r_[listed, np.arange(len(candidates.grid.buses))]
    for node, reduction in zip(nodes, fit.project(*columns).best_reduction(), strict=True):
        first = np.argmax(node_of[buses] == node)
        penalty = candidates.load_penalties[int(first >= len(listed))]
        yield Proposal((Change(Kind.LOAD, int(buses[first]), 1.0),), reduction, penalty)


def _with_free_phasor(
    candidates: Candidates, fit: Regression, moves: np.ndarray, columns: sparse.sparray
) -> Iterator[Proposal]:
    """Each move's column may be multiplied by any complex number."""
    reductions = fit.project(columns, 1j * columns).best_reduction()
    for move, reduction in zip(moves, reductions, strict=True):
        yield Proposal((candidates.change(move),), reduction, candidates.penalty[move])
