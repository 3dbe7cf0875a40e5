"""A scenario's meters and events, matched to a grid."""

import numpy as np
import pandas as pd

from jdse.errors import InputError, listed
from jdse.grid.dense.coordinates import with_scaled_power
from jdse.grid.dense.state import free_nodes, start_state, state_size
from jdse.grid.meters import Meters, paper_meters
from jdse.grid.network import DEAD, Grid, Role
from jdse.io.scenario import LoadChange, Scenario, Selection


def scenario_meters(grid: Grid, scenario: Scenario) -> Meters:
    if not scenario.meters:
        return paper_meters(grid)
    groups = []
    for selection in scenario.meters:
        if selection.types is None:
            raise InputError(f"{selection.place}: 'types' is missing")
        on_branches = selection.element_type not in (None, "bus")
        default_places = ("from", "hv") if on_branches else ("bus",)
        ports = _ports(grid, selection._replace(at=selection.at or default_places))
        for quantity in selection.types:
            if quantity in ("v", "va") and ports.max() >= grid.nodes:
                raise InputError(f"{selection.place}: '{quantity}' is read at buses only")
            groups.append((quantity, ports))
    return Meters.at(*groups)


def bad_data_effects(
    grid: Grid, scenario: Scenario, meters: Meters, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """A factor and a shift for each step and meter."""
    factor, shift = np.ones((steps, len(meters.port))), np.zeros((steps, len(meters.port)))
    for event in scenario.bad_data:
        hit = np.isin(meters.port, _ports(grid, event.meters))
        hit &= np.isin(meters.quantity, event.meters.types or meters.quantity)
        if not hit.any():
            raise InputError(f"{event.meters.place}: no meter of the scenario matches")
        during = slice(event.first_step - 1, event.last_step)
        factor[during, hit] *= event.factor
        shift[during, hit] += np.nan if event.missing else event.offset
    return factor, shift


def load_effects(grid: Grid, scenario: Scenario, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """A factor and a shift for each step and entry of the state."""
    size = state_size(grid)
    factor, shift = np.ones((steps, size)), np.zeros((steps, size))
    loaded = start_state(grid)
    for event in sorted(scenario.load_changes, key=lambda event: event.step):
        node = _node(grid, event)
        at_step = slice(event.step - 1, event.step)
        if grid.role[node] == Role.SLACK and (event.va_shift_degree or event.load_factor != 1):
            raise InputError(f"{event.place}: a slack's angle and power cannot be set")
        factor[at_step, size - grid.nodes + node] *= event.vm_factor
        shift[at_step, np.flatnonzero(free_nodes(grid) == node)] += np.radians(
            event.va_shift_degree
        )
        if event.load_factor != 1:
            scale = np.where(np.arange(grid.nodes) == node, event.load_factor, 1)
            changed = with_scaled_power(grid, loaded, scale)
            if changed is None:
                raise InputError(f"{event.place}: with this load_factor no power flow exists")
            shift[at_step] += changed - loaded
            loaded = changed
    return factor, shift


def _node(grid: Grid, event: LoadChange) -> int:
    nodes = grid.buses["node"]
    if event.by_position and event.bus > len(nodes):
        raise InputError(f"{event.place}: nth_bus is {event.bus}, but there are {len(nodes)} buses")
    bus = nodes.index[event.bus - 1] if event.by_position else event.bus
    if nodes.get(bus, DEAD) == DEAD:
        raise InputError(f"{event.place}: {grid.name} has no bus {bus} in service")
    return int(nodes[bus])


def _ports(grid: Grid, selection: Selection) -> np.ndarray:
    buses = grid.buses.assign(element_type="bus", element=grid.buses.index, side="bus")
    ends = grid.ends.assign(port=grid.nodes + np.arange(len(grid.ends)))
    columns = ["element_type", "element", "side", "node", "port"]
    places = pd.concat([buses.assign(port=buses["node"])[columns], ends[columns]])
    places = places[places["node"] != DEAD]
    if selection.element_type:
        places = places[places["element_type"] == selection.element_type]
    if selection.at:
        places = places[places["side"].isin(selection.at)]
    if places.empty:
        raise InputError(f"{selection.place}: {grid.name} has no such place for a meter")
    if selection.elements:
        kinds = places["element_type"].unique()
        if len(kinds) > 1:
            raise InputError(f"{selection.place}: give an element_type, one of {listed(kinds)}")
        if absent := sorted(set(selection.elements) - set(places["element"])):
            raise InputError(
                f"{selection.place}: {grid.name} has no {kinds[0]} {listed(absent)} in service"
            )
        places = places[places["element"].isin(selection.elements)]
    return np.unique(places["port"])
