"""Every single step from some positions, and what each does to the admittances.

These are the candidates for a topology error or a wrong tap. A step that keeps the nodes adds a few
terms to Y. One that opens a bridge of the network's graph, or joins two parts, changes the nodes.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Complex, Float, Int
from scipy import sparse

from jdse.grid.switchgear import graphs
from jdse.grid.switchgear.branches import connect_moved
from jdse.grid.switchgear.equipment import DEAD, NONE, Equipment, Role, Targets, shunt_admittance
from jdse.grid.switchgear.topology import AdmittanceTerms, Topology, branch_entries, shunt_entries


class Moves(NamedTuple):
    """Each move sets the position `row` to `value`.

    Attributes:
        keeps_nodes: False if the move splits, joins, energises or de-energises nodes.
        buses: The buses that each move touches, in the order of `Grid.buses`.
        move, port, node, change: For the moves that keep the nodes, the terms that each adds to
            `Grid.port_admittance`. Terms at one place add up.
    """

    row: Int[np.ndarray, " moves"]
    value: Float[np.ndarray, " moves"]
    keeps_nodes: Bool[np.ndarray, " moves"]
    buses: sparse.csr_array
    move: Int[np.ndarray, " terms"]
    port: Int[np.ndarray, " terms"]
    node: Int[np.ndarray, " terms"]
    change: Complex[np.ndarray, " terms"]


class _Outcome(NamedTuple):
    """Of some of the moves: whether they keep the nodes, the points they touch, and their terms."""

    keeps_nodes: np.ndarray
    points: np.ndarray
    entries: AdmittanceTerms


def single_moves(
    equipment: Equipment,
    table: pd.DataFrame,
    targets: Targets,
    positions: np.ndarray,
    topology: Topology,
) -> Moves:
    row = np.repeat(np.arange(len(positions)), 2)
    value = np.c_[np.ceil(positions) - 1, np.floor(positions) + 1].ravel()
    beyond = (value < table["lowest"].to_numpy()[row]) | (value > table["highest"].to_numpy()[row])
    row, value = row[~beyond], value[~beyond]

    sole_terminals, sole_sources = _sole_supplies(equipment, topology)
    at_branch, at_appliance = targets.branch[row] != NONE, targets.appliance[row] != NONE
    kinds = [np.flatnonzero(kind) for kind in (at_branch, at_appliance, ~at_branch & ~at_appliance)]
    b, a, c = kinds
    outcomes = [
        _at_branches(equipment, targets, topology, row[b], positions, value[b], sole_terminals),
        _at_appliances(equipment, targets, topology, row[a], value[a], sole_sources),
        _at_couplers(topology, targets.switch[row[c]]),
    ]
    keeps_nodes, points = np.ones(len(row), bool), np.full((len(row), 3), NONE)
    terms = []
    for moves, (keeps, touched, entries) in zip(kinds, outcomes, strict=True):
        keeps_nodes[moves], points[moves, : touched.shape[1]] = keeps, touched
        kept = keeps[entries.source]
        at_end = (topology.nodes + entries.end, kept & (entries.end != NONE))
        for port, chosen in [(topology.node[entries.point], kept), at_end]:
            term = (moves[entries.source], port, entries.node, entries.value)
            terms.append([column[chosen] for column in term])
    move, side = np.nonzero((points != NONE) & (points < len(equipment.buses)))
    shape = (len(row), len(equipment.buses))
    buses = sparse.csr_array((np.ones(len(move), bool), (move, points[move, side])), shape)
    return Moves(row, value, keeps_nodes, buses, *map(np.concatenate, zip(*terms, strict=True)))


def _sole_supplies(equipment: Equipment, topology: Topology) -> tuple[np.ndarray, np.ndarray]:
    """The terminals and the appliances without which some node would lose its supply."""
    node, appliances = topology.node, equipment.appliances
    terminal_node = node[equipment.branches.points]
    carries = topology.branches.closed & (terminal_node != DEAD)
    carries &= carries.sum(axis=1, keepdims=True) > 1
    appliance_node = node[appliances["point"].to_numpy()]
    feeds = topology.in_service & (appliances["role"].to_numpy() == Role.SLACK)
    feeds &= appliance_node != DEAD
    slack_buses = node[(equipment.points.role == Role.SLACK) & (node != DEAD)]
    # The vertices are the nodes, one source behind all the slacks, and the branches.
    source = topology.nodes
    start = np.concatenate([terminal_node[carries], appliance_node[feeds], slack_buses])
    end = np.full(len(start), source)
    end[: carries.sum()] += 1 + np.nonzero(carries)[0]
    bridge = graphs.bridges(source + 1 + len(carries), np.column_stack([start, end]))
    of_terminals, of_appliances, _ = np.split(bridge, np.cumsum([carries.sum(), feeds.sum()]))
    carries[carries.copy()], feeds[feeds.copy()] = of_terminals, of_appliances
    return carries, feeds


def _at_branches(
    equipment: Equipment,
    targets: Targets,
    topology: Topology,
    rows: np.ndarray,
    positions: np.ndarray,
    values: np.ndarray,
    sole_supply: np.ndarray,
) -> _Outcome:
    which, before = targets.branch[rows], topology.branches
    after = connect_moved(equipment, targets, topology.settings, rows, positions[rows], values)
    points = equipment.branches.points[which]
    dead = topology.node[points] == DEAD
    deenergises = (sole_supply[which] & ~after.closed).any(axis=1)
    energises = (after.closed & dead).any(axis=1) & (after.closed & ~dead).any(axis=1)
    change = after.admittance - before.admittance[which]
    entries = branch_entries(equipment, topology.node, which, change)
    return _Outcome(~deenergises & ~energises, points, entries)


def _at_appliances(
    equipment: Equipment,
    targets: Targets,
    topology: Topology,
    rows: np.ndarray,
    values: np.ndarray,
    sole_supply: np.ndarray,
) -> _Outcome:
    which, step = targets.appliance[rows], targets.step[rows]
    point, role = (equipment.appliances[column].to_numpy()[which] for column in ("point", "role"))
    was_on, admittance = topology.in_service[which], topology.admittance[which]
    is_step = step != NONE
    is_on, stepped = np.where(is_step, was_on, values != 0), admittance.copy()
    stepped[is_step] = shunt_admittance(equipment, step[is_step], values[is_step])
    waiting = (topology.node[point] == DEAD) & equipment.points.in_service[point]
    energises = is_on & (role == Role.SLACK) & waiting
    entries = shunt_entries(topology.node, point, stepped * is_on - admittance * was_on)
    return _Outcome(~energises & ~(sole_supply[which] & ~is_on), point[:, None], entries)


def _at_couplers(topology: Topology, which: np.ndarray) -> _Outcome:
    sides = topology.links[: len(topology.closed)]
    fusing = topology.couplers & topology.closed
    splits = np.zeros(len(sides), bool)
    splits[fusing] = graphs.bridges(len(topology.node), sides[fusing])
    start, end = topology.node[sides].T
    changes = topology.couplers & np.where(topology.closed, splits & (start != DEAD), start != end)
    nothing = shunt_entries(topology.node, which[:0], np.zeros(0, complex))
    return _Outcome(~changes[which], sides[which], nothing)
