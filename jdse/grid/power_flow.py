"""The power flow, which gives voltages to a network that was saved without them.

It solves S = V (Y V)* for the specified injections and set points: P and Q at a PQ node, P and |V|
at a PV node, and |V| and the angle at a slack. The method is Newton-Raphson (Tinney and Hart,
1967), started from a DC power flow (Stott, Jardim and Alsaç, 2009).
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from jaxtyping import Complex
from scipy import sparse
from scipy.sparse.linalg import splu

from jdse.errors import warn
from jdse.grid.network import DEAD, Grid, Role, Switchgear
from jdse.grid.switchgear.equipment import Equipment
from jdse.grid.switchgear.topology import point_voltages

Voltages = Complex[np.ndarray, " n"]

# Published solutions miss up to a tenth of their stated powers, and flat voltages all of them.
UNSOLVED_SHARE = 0.5
# Across a small impedance, rounding alone can miss as much. It moves no voltage this far.
ROUNDING_PU = 2e-3
ITERATIONS = 40
TOLERANCE_PU = 1e-9
LONGEST_STEP = 0.5
COLLAPSED_PU = 0.3


def solved_if_need_be(equipment: Equipment, set_point: Voltages) -> Equipment:
    """With the voltages of its power flow, unless its own are a solution already.

    `set_point` is the voltage that each point holds if it is regulated.
    """
    switchgear, own = Switchgear(equipment), equipment.points.voltage
    node = switchgear.saved_topology.node
    live = node != DEAD
    if not live.any():
        return equipment
    grid, specified = switchgear.grid_at(switchgear.saved), _specified_injections(switchgear)
    flat = not (np.abs(own[live]) > 0).all() or np.ptp(np.angle(own[live])) < 1e-12
    missed = _fixed(grid, grid.voltage * (grid.admittance @ grid.voltage).conj() - specified)
    fits = np.abs(missed).sum() <= UNSOLVED_SHARE * np.abs(_fixed(grid, specified)).sum()
    kept = _with_voltage(equipment, np.where(live, own, np.nan))
    if not flat and (fits or not equipment.lists_loads):
        return kept

    start = _with_voltage(equipment, set_point)
    unloaded = Switchgear(_with_voltage(start, _unloaded_voltage(start)))
    solution = power_flow(unloaded.grid_at(unloaded.saved), specified)
    if solution is None and flat:
        return without_solution(start)
    if solution is None:
        problem = "its voltages do not fit its powers, and its power flow does not converge"
        warn(f"{equipment.name}: {problem}; filters start from those voltages")
        return replace(kept, solved=False)
    if not flat and np.abs(solution - grid.voltage).max() < ROUNDING_PU:
        return kept
    return _with_voltage(equipment, np.where(live, solution[node], np.nan))


def without_solution(equipment: Equipment) -> Equipment:
    """With unloaded voltages, and a warning. Only the set points among its own are used."""
    name = equipment.name
    warn(f"{name}: its power flow does not converge, so filters start from unloaded voltages")
    return replace(_with_voltage(equipment, _unloaded_voltage(equipment)), solved=False)


def _with_voltage(equipment: Equipment, voltage: Voltages) -> Equipment:
    return replace(equipment, points=equipment.points._replace(voltage=voltage))


def _specified_injections(switchgear: Switchgear) -> np.ndarray:
    topology, appliances = switchgear.saved_topology, switchgear.equipment.appliances
    power = np.zeros(topology.nodes + 1, complex)
    specified = appliances["power"].to_numpy() * topology.in_service
    np.add.at(power, topology.node[appliances["point"]], specified)
    return power[:DEAD]


def _unloaded_voltage(equipment: Equipment) -> Voltages:
    """Set points or 1 p.u., at the slack's angle turned by each transformer on the way."""
    topology, saved = Switchgear(equipment).saved_topology, equipment.points.voltage
    slack = topology.role == Role.SLACK
    turned = point_voltages(np.where(slack, saved, np.nan), topology, topology)
    return np.where(topology.role == Role.LOAD, 1, np.abs(saved)) * np.exp(1j * np.angle(turned))


def _fixed(grid: Grid, power: np.ndarray) -> np.ndarray:
    """The powers that a power flow holds fixed."""
    return np.concatenate([power.real[grid.role != Role.SLACK], power.imag[grid.role == Role.LOAD]])


def power_flow(grid: Grid, power: Complex[np.ndarray, " nodes"]) -> Voltages | None:
    """The voltages at which `power` is injected, from those of the grid; None if none are found."""
    if (grid.role == Role.SLACK).all():
        return grid.voltage
    for start in (_dc_start, lambda grid, _: grid.voltage.copy()):
        # SuperLU raises a RuntimeError for a singular matrix.
        with suppress(RuntimeError), np.errstate(all="ignore"):
            if (solution := _newton_raphson(grid, power, start(grid, power.real))) is not None:
                return solution
    return None


def _newton_raphson(grid: Grid, power: np.ndarray, voltage: Voltages) -> Voltages | None:
    """Solves S = V (Y V)* in the angles and the logarithms of the magnitudes, by limited steps.

    With C = diag(V) (Y diag(V))*, ∂S/∂θ = j (diag(S) - C) and ∂S/∂log|V| = diag(S) + C.
    """
    angles, sizes = np.flatnonzero(grid.role != Role.SLACK), np.flatnonzero(grid.role == Role.LOAD)
    admittance, diagonal = grid.admittance, sparse.diags_array
    for _ in range(ITERATIONS):
        injected = voltage * (admittance @ voltage).conj()
        coupling = diagonal(voltage) @ (admittance @ diagonal(voltage)).conj()
        by_angle = sparse.csc_array(1j * (diagonal(injected) - coupling))[:, angles]
        by_size = sparse.csc_array(diagonal(injected) + coupling)[:, sizes]
        both = sparse.hstack([by_angle, by_size], format="csr")
        jacobian = sparse.vstack([both[angles].real, both[sizes].imag], format="csc")
        step = splu(jacobian).solve(_fixed(grid, power - injected))
        length = np.abs(step).max()
        if length < TOLERANCE_PU:
            return voltage if np.abs(voltage).min() > COLLAPSED_PU else None
        step *= min(1, LONGEST_STEP / length)
        voltage[angles] *= np.exp(1j * step[: len(angles)])
        voltage[sizes] *= np.exp(step[len(angles) :])
    return None


def _dc_start(grid: Grid, power: np.ndarray) -> Voltages:
    """The grid's voltages, turned by a DC power flow in which each branch weighs |Y|."""
    entries, voltage = sparse.coo_array(grid.admittance), grid.voltage.copy()
    (row, column), free = entries.coords, np.flatnonzero(grid.role != Role.SLACK)
    back = np.asarray(grid.admittance[column, row]).ravel()
    # The angle across each branch, less its phase shift, which is half that of Y_ij / Y_ji.
    across = np.angle((voltage[row] / voltage[column]) ** 2 * back * entries.data.conj()) / 2
    mutual = entries.data * voltage[column] / voltage[row]
    is_capacitor = -mutual.imag > np.abs(mutual.real)
    weight = np.abs(entries.data) * (row != column) * np.where(is_capacitor, -1, 1)
    links = sparse.csr_array((weight, (row, column)), entries.shape)
    laplacian = sparse.csr_array(sparse.diags_array(links.sum(axis=1)) - links)
    # A surplus of stated generation is lost on the way to the loads, and not sent to the slack.
    demand = np.maximum(-power, 0)
    losses = np.clip(power.sum() / max(demand.sum(), TOLERANCE_PU), 0, 0.1) * demand
    lacking = power - losses - np.bincount(row, weight * across, grid.nodes)
    voltage[free] *= np.exp(1j * splu(laplacian[free][:, free].tocsc()).solve(lacking[free]))
    return voltage
