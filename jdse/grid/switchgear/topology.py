"""Topology processing: from the positions of the switchgear to nodes and admittance matrices.

Buses that closed switches join make one node, and a node is live if some path of closed switches
and branches leads to a slack (Monticelli, State Estimation in Electric Power Systems, 1999).
Each branch and shunt then adds its terms to I = Y V.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Int
from scipy import sparse

from jdse.grid.switchgear import graphs
from jdse.grid.switchgear.branches import Connections, Settings, connect, settings_at
from jdse.grid.switchgear.equipment import (
    DEAD,
    NONE,
    Equipment,
    Role,
    Targets,
    shunt_admittance,
    statuses,
)

_PAIRS = np.array([[0, 1], [0, 2], [1, 2]])
_PLAUSIBLE_PU = (0.8, 1.2)


class Topology(NamedTuple):
    """A network at some positions.

    Attributes:
        couplers: The switches without impedance between two buses that are in service.
        links: The two points of each switch, and then of each pair of a branch's terminals.
        joined: Which of `links` conduct.
        admittance: That of each appliance, were it in service.
    """

    settings: Settings
    branches: Connections
    closed: Bool[np.ndarray, " switches"]
    couplers: Bool[np.ndarray, " switches"]
    in_service: Bool[np.ndarray, " appliances"]
    admittance: Complex[np.ndarray, " appliances"]
    links: Int[np.ndarray, "links 2"]
    joined: Bool[np.ndarray, " links"]
    role: Int[np.ndarray, " points"]
    node: Int[np.ndarray, " points"]

    @property
    def nodes(self) -> int:
        return int(self.node.max()) + 1


def process(
    equipment: Equipment,
    targets: Targets,
    positions: np.ndarray,
    saved: np.ndarray,
    references: Int[np.ndarray, " references"],
) -> Topology:
    """The nodes are the connected components of the closed couplers, in islands that have a slack.

    Each of the `references` becomes the slack of its island, if that has no other.
    """
    points, switches, appliances = equipment.points, equipment.switches, equipment.appliances
    settings = settings_at(equipment, targets, positions, saved)
    branches = connect(equipment, np.arange(len(settings.breaks)), settings)
    closed = statuses(switches["closed"], targets.switch, positions)
    is_step = targets.step != NONE
    switched = np.where(is_step, NONE, targets.appliance)
    in_service = statuses(appliances["in_service"], switched, positions)
    admittance = appliances["admittance"].to_numpy(copy=True)
    stepped = shunt_admittance(equipment, targets.step[is_step], positions[is_step])
    admittance[targets.appliance[is_step]] = stepped

    role = points.role.copy()
    np.maximum.at(role, appliances["point"].to_numpy(), appliances["role"].to_numpy() * in_service)
    role[~points.in_service] = Role.LOAD

    sides = np.column_stack([switches["point"].to_numpy(), switches["other"].to_numpy()])
    couplers = (sides[:, 1] != NONE) & (switches["branch"].to_numpy() == NONE)
    couplers &= points.in_service[sides].all(axis=1)
    links = np.concatenate([sides, equipment.branches.points[:, _PAIRS].reshape(-1, 2)])
    joined = np.concatenate([couplers & closed, branches.closed[:, _PAIRS].all(axis=2).ravel()])
    supplied = graphs.reached(links[joined], role == Role.SLACK)
    if len(cut_off := references[~supplied[references]]):
        island = graphs.components(len(role), links[joined])
        role[cut_off[np.unique(island[cut_off], return_index=True)[1]]] = Role.SLACK
        supplied |= np.isin(island, island[cut_off])
    fused = graphs.components(len(role), sides[couplers & closed])
    node = np.full(len(role), DEAD)
    node[supplied] = np.unique(fused[supplied], return_inverse=True)[1]
    return Topology(
        settings, branches, closed, couplers, in_service, admittance, links, joined, role, node
    )


def point_voltages(
    voltage: Complex[np.ndarray, " points"], topology: Topology, saved: Topology
) -> Complex[np.ndarray, " points"]:
    """The saved `voltage` where a point is still fed as it was, and elsewhere that without load."""
    slack, supplied = topology.role == Role.SLACK, topology.node != DEAD
    if (topology.joined & ~saved.joined).any():
        # A new way to a slack may pass through a transformer of another vector group.
        as_before = graphs.reached(topology.links[topology.joined & saved.joined], slack)
        voltage = np.where(as_before, voltage, np.nan)
    if not np.isnan(voltage[supplied]).any():
        return voltage
    no_load = topology.branches.no_load
    gain = (no_load[:, _PAIRS[:, 1]] / no_load[:, _PAIRS[:, 0]]).ravel()
    gain = np.concatenate([np.ones(len(topology.closed)), gain])[topology.joined]
    links = topology.links[topology.joined]
    filled = graphs.propagate(voltage, links, gain)
    if np.isnan(filled[supplied]).any():  # An island whose slack was saved out of service.
        filled = graphs.propagate(np.where(slack & np.isnan(filled), 1, filled), links, gain)
    plausible = np.clip(np.abs(filled), *_PLAUSIBLE_PU) * np.exp(1j * np.angle(filled))
    return np.where(np.isnan(voltage), plausible, voltage)


# The admittance matrices


class AdmittanceTerms(NamedTuple):
    """The terms of the currents that enter the network. Each is `value` times `node`'s voltage.

    Attributes:
        source: Which of the branches or appliances that were given makes the term.
        point: Where the current enters.
        end: The row of `Grid.ends` that it passes, or `NONE`.
    """

    source: Int[np.ndarray, " k"]
    point: Int[np.ndarray, " k"]
    end: Int[np.ndarray, " k"]
    node: Int[np.ndarray, " k"]
    value: Complex[np.ndarray, " k"]


def end_rows(equipment: Equipment) -> Int[np.ndarray, "branches 3"]:
    """The row of `Grid.ends` for each terminal, or `NONE`."""
    ends, rows = equipment.ends, np.full(equipment.branches.points.shape, NONE)
    rows[ends["branch"].to_numpy(), ends["terminal"].to_numpy()] = np.arange(len(ends))
    return rows


def branch_entries(
    equipment: Equipment, node: np.ndarray, which: np.ndarray, admittance: np.ndarray
) -> AdmittanceTerms:
    """The terms of the branches `which`, from the admittances between their terminals."""
    points = equipment.branches.points[which]
    live = node[points] != DEAD
    source, row, column = np.nonzero((admittance != 0) & live[:, :, None] & live[:, None, :])
    end = end_rows(equipment)[which[source], row]
    value = admittance[source, row, column]
    return AdmittanceTerms(source, points[source, row], end, node[points[source, column]], value)


def shunt_entries(node: np.ndarray, point: np.ndarray, admittance: np.ndarray) -> AdmittanceTerms:
    source = np.flatnonzero((admittance != 0) & (node[point] != DEAD))
    point = point[source]
    return AdmittanceTerms(
        source, point, np.full(len(source), NONE), node[point], admittance[source]
    )


def network_entries(equipment: Equipment, topology: Topology) -> AdmittanceTerms:
    admittance = topology.branches.admittance
    branches = branch_entries(equipment, topology.node, np.arange(len(admittance)), admittance)
    point = equipment.appliances["point"].to_numpy()
    shunts = shunt_entries(topology.node, point, topology.admittance * topology.in_service)
    return AdmittanceTerms(*map(np.concatenate, zip(branches, shunts, strict=True)))


def matrix(entries: AdmittanceTerms, row: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    """Adds each term to its `row`, unless the matrix has no such row."""
    kept = (row >= 0) & (row < shape[0])
    summed = sparse.csr_array((entries.value[kept], (row[kept], entries.node[kept])), shape)
    summed.eliminate_zeros()
    return summed


def end_nodes(equipment: Equipment, topology: Topology) -> Int[np.ndarray, " ends"]:
    node, branches = topology.node[equipment.branches.points], topology.branches
    energised = branches.present & (branches.closed & (node != DEAD)).any(axis=1, keepdims=True)
    # No current passes an open end, so where its bus is dead, any node gives its readings of zero.
    node = np.where(energised, np.maximum(node, 0), DEAD)
    return node[equipment.ends["branch"].to_numpy(), equipment.ends["terminal"].to_numpy()]
