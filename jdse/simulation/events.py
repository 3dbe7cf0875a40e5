"""A scenario's events, matched to a grid."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from jaxtyping import Complex, Float

from jdse.errors import InputError
from jdse.grid.dense.state import free_nodes, state_size
from jdse.grid.meters import Meters
from jdse.grid.network import DEAD, Grid, Role
from jdse.grid.power_flow import power_flow
from jdse.io.scenario import Attack, LoadChange, Scenario
from jdse.simulation.metering import selected_ports


def bad_data_effects(
    grid: Grid, scenario: Scenario, meters: Meters, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Gross errors: a factor and a shift for each step and meter."""
    factor, shift = np.ones((steps, len(meters.port))), np.zeros((steps, len(meters.port)))
    for event in scenario.bad_data:
        hit = np.isin(meters.port, selected_ports(grid, event.meters))
        hit &= np.isin(meters.quantity, event.meters.types or meters.quantity)
        if not hit.any():
            raise InputError(f"{event.meters.place}: no meter of the scenario matches")
        during = slice(event.first_step - 1, event.last_step)
        factor[during, hit] *= event.factor
        shift[during, hit] += np.nan if event.missing else event.offset
    return factor, shift


def load_effects(grid: Grid, scenario: Scenario, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """For a walk: a factor and a shift for each step and entry of the state."""
    size = state_size(grid)
    factor, shift = np.ones((steps, size)), np.zeros((steps, size))
    for event, node, ratio, rise in _load_changes(grid, scenario):
        at_step = slice(event.step - 1, event.step)
        factor[at_step, size - grid.nodes + node] *= event.vm_factor
        shift[at_step] += _state_shift(grid, node, 0, event.va_shift_degree)
        shift[at_step] += np.r_[np.angle(ratio[free_nodes(grid)]), rise]
    return factor, shift


def specified_effects(
    grid: Grid, scenario: Scenario, steps: int
) -> Float[np.ndarray, "steps nodes 2"]:
    """For a power flow: a factor of each specified injection and set point, at each step."""
    factor = np.ones((steps, grid.nodes, 2))
    for event, node, *_ in _load_changes(grid, scenario):
        if event.va_shift_degree or (event.vm_factor != 1 and grid.role[node] == Role.LOAD):
            raise InputError(
                f"{event.place}: where the truth is a power flow, give a load_factor, or a "
                "vm_factor at a bus that holds its voltage"
            )
        factor[event.step - 1 :, node] *= event.load_factor, event.vm_factor
    return factor


def attack_shifts(grid: Grid, scenario: Scenario, steps: int) -> Float[np.ndarray, "steps n"]:
    """How far from the truth a false data injection makes the state seem.

    With this shift c the meters read h(x + c), so no test of residuals can tell. See Liu, Ning and
    Reiter, "False data injection attacks against state estimation in electric power grids" (2009).
    """
    shift = np.zeros((steps, state_size(grid)))
    for attack in scenario.attacks:
        node = _node(grid, attack)
        if grid.role[node] == Role.SLACK and attack.va_shift_degree:
            raise InputError(f"{attack.place}: a slack's angle is known, and cannot be shifted")
        during = slice(attack.first_step - 1, attack.last_step)
        shift[during] += _state_shift(grid, node, attack.vm_shift, attack.va_shift_degree)
    return shift


def solved_power(grid: Grid) -> Complex[np.ndarray, " nodes"]:
    """The injections of the solved case, S = V ∘ (Y V)*."""
    return grid.voltage * np.conj(grid.admittance @ grid.voltage)


def _load_changes(
    grid: Grid, scenario: Scenario
) -> Iterator[tuple[LoadChange, int, np.ndarray, np.ndarray]]:
    """In order: each, its node, and the ratio and the rise of the voltages by its load_factor."""
    for event in sorted(scenario.load_changes, key=lambda event: event.step):
        node, before = _node(grid, event), grid.voltage
        if grid.role[node] == Role.SLACK and (event.va_shift_degree or event.load_factor != 1):
            raise InputError(f"{event.place}: a slack's angle and power cannot be set")
        if event.load_factor != 1:
            scale = np.where(np.arange(grid.nodes) == node, event.load_factor, 1)
            if (voltage := power_flow(grid, scale * solved_power(grid))) is None:
                raise InputError(f"{event.place}: with this load_factor no power flow exists")
            grid = replace(grid, voltage=voltage)
        ratio = np.where(grid.voltage == before, 1, grid.voltage / before)
        yield event, node, ratio, np.abs(grid.voltage) - np.abs(before)


def _state_shift(grid: Grid, node: int, magnitude: float, degrees: float) -> np.ndarray:
    angles = np.radians(degrees) * (free_nodes(grid) == node)
    return np.r_[angles, magnitude * (np.arange(grid.nodes) == node)]


def _node(grid: Grid, event: LoadChange | Attack) -> int:
    nodes = grid.buses["node"]
    if event.by_position and event.bus > len(nodes):
        raise InputError(f"{event.place}: nth_bus is {event.bus}, but there are {len(nodes)} buses")
    bus = nodes.index[event.bus - 1] if event.by_position else event.bus
    if nodes.get(bus, DEAD) == DEAD:
        raise InputError(f"{event.place}: {grid.name} has no bus {bus} in service")
    return int(nodes[bus])
