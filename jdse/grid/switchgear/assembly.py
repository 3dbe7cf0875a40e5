"""The admittance matrices of a network at some positions."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Int
from scipy import sparse

from jdse.grid.network import DEAD
from jdse.grid.switchgear.equipment import NONE, Equipment
from jdse.grid.switchgear.topology import Topology


class Entries(NamedTuple):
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
) -> Entries:
    """The terms of the branches `which`, from the admittances between their terminals."""
    points = equipment.branches.points[which]
    live = node[points] != DEAD
    source, row, column = np.nonzero((admittance != 0) & live[:, :, None] & live[:, None, :])
    end = end_rows(equipment)[which[source], row]
    value = admittance[source, row, column]
    return Entries(source, points[source, row], end, node[points[source, column]], value)


def shunt_entries(node: np.ndarray, point: np.ndarray, admittance: np.ndarray) -> Entries:
    source = np.flatnonzero((admittance != 0) & (node[point] != DEAD))
    point = point[source]
    return Entries(source, point, np.full(len(source), NONE), node[point], admittance[source])


def network_entries(equipment: Equipment, topology: Topology) -> Entries:
    admittance = topology.branches.admittance
    branches = branch_entries(equipment, topology.node, np.arange(len(admittance)), admittance)
    point = equipment.appliances["point"].to_numpy()
    shunts = shunt_entries(topology.node, point, topology.admittance * topology.in_service)
    return Entries(*map(np.concatenate, zip(branches, shunts, strict=True)))


def matrix(entries: Entries, row: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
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
