"""From a circuit of branches to a `Grid`: dead parts dropped, hidden points eliminated."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Bool, Complex, Int
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from jdse.errors import InputError, listed, warn
from jdse.grid.network import DEAD, Grid, Role


@dataclass(frozen=True, eq=False)
class Circuit:
    """A whole network in per unit, as points joined by two-ended branches.

    A point is a bus, several fused buses, or something no bus number names: a star point, the open
    end of a line, the source inside an equivalent.

    Attributes:
        shunt: The admittance from each point to earth.
        terminals: The points at each branch's two ends.
        blocks: Give the currents into a branch's ends from the voltages there. Zero for a branch
            that is out of service.
    """

    voltage: Complex[np.ndarray, " points"]
    role: Int[np.ndarray, " points"]
    shunt: Complex[np.ndarray, " points"]
    terminals: Int[np.ndarray, "branches 2"]
    blocks: Complex[np.ndarray, "branches 2 2"]

    @property
    def in_service(self) -> Bool[np.ndarray, " branches"]:
        return self.blocks[:, 0, 1] != 0

    @property
    def supplied(self) -> Bool[np.ndarray, " points"]:
        """The points that some path joins to a slack."""
        start, end = self.terminals[self.in_service].T
        links = sparse.coo_array((np.ones(len(start)), (start, end)), shape=[len(self.role)] * 2)
        _, island = connected_components(links, directed=False)
        return np.isin(island, island[self.role == Role.SLACK])


def assemble(
    name: str, base_mva: float, circuit: Circuit, buses: pd.DataFrame, ends: pd.DataFrame
) -> Grid:
    """The grid of a circuit's supplied part.

    `buses` and `ends` are as in `Grid`, but in place of `node` a bus has its `point`, and an end
    its `terminal`, a position in `circuit.terminals.ravel()`. Buses also say whether they are
    `in_service`. Nodes follow the order of `buses`.
    """
    supplied = circuit.supplied
    if not supplied.any():
        raise InputError(f"{name}: no slack bus is in service; give each island one")
    bus_point = buses["point"].to_numpy(int)
    cut_off = buses.index[buses["in_service"] & ~supplied[bus_point]]
    if len(cut_off):
        warn(f"{name}: left out bus {listed(cut_off)}, which no slack supplies")
    buses = buses.drop(columns="in_service")
    named = pd.unique(bus_point[supplied[bus_point]])
    hidden = np.setdiff1d(np.flatnonzero(supplied), named)
    is_source = circuit.role[hidden] != Role.LOAD
    kept, eliminated = np.concatenate([named, hidden[is_source]]), hidden[~is_source]
    node = np.full(len(supplied), DEAD)
    node[kept] = np.arange(len(kept))

    admittance, terminal_admittance = _admittances(circuit)
    spread = _kron(admittance, kept, eliminated)

    terminal = ends["terminal"].to_numpy(int)
    end_point = circuit.terminals.ravel()[terminal]
    energised = circuit.in_service[terminal // 2] & supplied[end_point]
    closed = energised & (node[end_point] != DEAD)
    end_admittance = sparse.diags_array(closed * 1.0) @ terminal_admittance[terminal] @ spread
    # No current passes an open end, so its readings are zero at whichever node it is given.
    end_node = np.where(energised, np.maximum(node[end_point], 0), DEAD)

    passive = np.zeros(len(supplied), bool)
    passive_points = buses.groupby("point")["passive"].all()
    passive[passive_points.index] = passive_points
    return Grid(
        name=name,
        base_mva=float(base_mva),
        voltage=circuit.voltage[kept],
        role=circuit.role[kept].astype(int),
        passive=passive[kept],
        admittance=_tidy(admittance[kept] @ spread),
        end_admittance=_tidy(end_admittance),
        buses=buses.assign(point=node[bus_point]).rename(columns={"point": "node"}),
        ends=ends.assign(terminal=end_node).rename(columns={"terminal": "node"}),
    )


def _admittances(circuit: Circuit) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The currents into the network at each point, and into each terminal, from the voltages."""
    points, count = len(circuit.role), circuit.terminals.size
    rows = np.repeat(np.arange(count), 2)
    columns = np.repeat(circuit.terminals, 2, axis=0).ravel()
    into_terminals = sparse.csr_array((circuit.blocks.ravel(), (rows, columns)), (count, points))
    incidence = sparse.csr_array(
        (np.ones(count), (circuit.terminals.ravel(), np.arange(count))), (points, count)
    )
    into_points = incidence @ into_terminals + sparse.diags_array(circuit.shunt)
    return sparse.csr_array(into_points), into_terminals


def _kron(
    admittance: sparse.csr_array, kept: np.ndarray, eliminated: np.ndarray
) -> sparse.csr_array:
    """Gives every point's voltage from the kept ones', as no current enters the eliminated."""
    identity = sparse.eye_array(admittance.shape[0], format="csc", dtype=complex)
    if len(eliminated) == 0:
        return sparse.csr_array(identity[:, kept])
    rows = admittance[eliminated]
    inverse = spsolve(rows[:, eliminated].tocsc(), sparse.eye_array(len(eliminated), format="csc"))
    inverse = sparse.csr_array(inverse.reshape(len(eliminated), -1))
    return sparse.csr_array(identity[:, kept] - identity[:, eliminated] @ inverse @ rows[:, kept])


def _tidy(matrix: sparse.sparray) -> sparse.csr_array:
    tidy = sparse.csr_array(matrix, dtype=complex)
    tidy.sum_duplicates()
    tidy.eliminate_zeros()
    return tidy
