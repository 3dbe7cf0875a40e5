"""A power network as the estimators see it, whatever file it came from.

`Switchgear` is the node/breaker model: all the equipment, with whatever can be switched or tapped.
At any of its positions it gives a `Grid`, the bus/branch model, which keeps it to make others.
"""

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Bool, Complex, Float, Int
from scipy import sparse

from jdse.errors import InputError, listed, warn
from jdse.grid.switchgear.equipment import DEAD, NONE, Equipment, Role, list_positions
from jdse.grid.switchgear.moves import Moves, single_moves
from jdse.grid.switchgear.topology import (
    Topology,
    end_nodes,
    end_rows,
    matrix,
    network_entries,
    point_voltages,
    process,
)

Positions = Float[np.ndarray, " positions"]


@dataclass(frozen=True, eq=False)
class Grid:
    """The energised part of a network at some positions of its switchgear, in per unit.

    A node is a point with a voltage of its own. Buses joined by closed switches share one, and
    nodes are ordered by their first bus. Every island has at least one slack.

    A port is a place where power can be metered: first every node, then every branch end.

    Attributes:
        voltage: The solved case, from which filters start.
        passive: Nodes that the network says nothing draws power from or feeds.
        admittance: Gives the current injected at each node from the node voltages.
        end_admittance: Gives the current into each branch end, a row per row of `ends`.
        buses: Indexed by the user's bus numbers or identifiers, with columns `node`, `name`,
            `passive`, and `base_kv`, `min_vm_pu`, `max_vm_pu`, `x` and `y` (NaN if unknown).
        ends: A row per branch end, with columns `element_type`, `element`, `side`, `name`,
            `bus`, `node`, `base_kv`, and `rating_ka` or, without a base kV, `rating_mva` (NaN if
            unknown). A branch's from end comes first: for a transformer the hv end, unless the
            network's origin says otherwise.
        positions: A value for each row of `switchgear.table`.
    """

    name: str
    base_mva: float
    voltage: Complex[np.ndarray, " nodes"]
    role: Int[np.ndarray, " nodes"]
    passive: Bool[np.ndarray, " nodes"]
    admittance: sparse.csr_array
    end_admittance: sparse.csr_array
    buses: pd.DataFrame
    ends: pd.DataFrame
    switchgear: "Switchgear"
    positions: Float[np.ndarray, " positions"]

    @property
    def nodes(self) -> int:
        return len(self.voltage)

    @property
    def zero_injection(self) -> Bool[np.ndarray, " nodes"]:
        """The nodes whose P and Q are known to be 0.

        Each gives two virtual measurements, which have no error (Abur and Gómez Expósito, Power
        System State Estimation, 2004).
        """
        return self.passive & (self.role == Role.LOAD)

    @property
    def port_admittance(self) -> sparse.csr_array:
        return sparse.csr_array(sparse.vstack([self.admittance, self.end_admittance]))

    @property
    def port_node(self) -> Int[np.ndarray, " ports"]:
        return np.concatenate([np.arange(self.nodes), self.ends["node"].to_numpy(int)])

    @property
    def drawn(self) -> Complex[np.ndarray, " buses"]:
        """The power injected at each bus in the saved case, at whatever positions this grid stands.

        A load counts negative. A bus that was saved dead has what its appliances state.
        """
        return self.switchgear.drawn

    @cached_property
    def appliances(self) -> pd.DataFrame:
        """A row for each load, generator, shunt and the like.

        Beside `element_type`, `element`, `name`, `bus` and `in_service`, the columns are `sign` (1
        if its readings count consumption, and -1 if generation), `has_power` (whether it has an
        unknown power of its own), `power` (what the network says it injects when in service) and
        `admittance` (its part of `Grid.admittance`, so 0 when out of service).
        """
        return self.switchgear.appliances_at(self.positions)

    @cached_property
    def switches(self) -> pd.DataFrame:
        """A row for each switch, with `element`, `name`, `bus` and `closed`.

        It leads to an `other_bus` (else None), or to an `end`, a row of `ends` (else -1). Closed
        between two buses, it makes one node of them, unless it has an `impedance`.
        """
        return self.switchgear.switches_at(self.positions)

    @cached_property
    def bus_admittance(self) -> sparse.csr_array:
        """Gives the current into the branches and shunts at each bus from the node voltages.

        The rows of a node's buses add up to its row of `admittance`.
        """
        return self.switchgear.bus_admittance_at(self.positions)


class Switchgear:
    """The switches, statuses, taps and shunt steps of a network.

    Attributes:
        table: A row per position, with columns `measurement_type` (`status`, `tap` or `step`),
            `element_type`, `element`, `name`, `saved`, and `lowest` and `highest` (NaN without a
            limit). A switch on a branch names it in `branch_type` and `branch`. For a position that
            cannot move, both limits are the saved value, and `note` says why.
        targets: What each position acts on.
        saved: The positions at which the network was saved.
        references: The buses that hold an island live where no slack supplies it.
    """

    def __init__(self, equipment: Equipment) -> None:
        self.equipment = equipment
        self.table, self.targets = list_positions(equipment)
        self.saved = self.table["saved"].to_numpy(copy=True)
        self.saved.flags.writeable = False
        self.references = np.zeros(0, int)
        self.saved_topology = self._processed(self.saved)
        ends, buses = equipment.ends, equipment.buses
        point = equipment.branches.points[ends["branch"], ends["terminal"]]
        self._ends = ends[["element_type", "element", "side", "name"]].assign(
            bus=buses.index[point],
            node=DEAD,
            base_kv=buses["base_kv"].to_numpy()[point],
            rating_ka=ends["rating_ka"],
            rating_mva=ends["rating_mva"],
        )
        self._buses = buses.assign(passive=False)
        self._buses.insert(0, "node", DEAD)

    def saved_grid(self, isolated: np.ndarray | bool = False) -> Grid:
        """The grid as saved. It warns of buses without supply, unless known to be `isolated`."""
        equipment, dead = self.equipment, self.saved_topology.node == DEAD
        if dead.all():
            raise InputError(f"{equipment.name}: no slack bus is in service; give each island one")
        buses = equipment.buses.index
        cut_off = buses[
            (dead & equipment.points.in_service)[: len(buses)] & np.logical_not(isolated)
        ]
        if len(cut_off):
            warn(f"{equipment.name}: left out bus {listed(cut_off)}, which no slack supplies")
        return self.grid_at(self.saved)

    def grid_at(self, positions: Positions) -> Grid:
        """The grid at a value for each row of `table`. It has the saved grid's buses and ends."""
        equipment, topology = self.equipment, self.topology_at(positions)
        node, nodes, buses = topology.node, topology.nodes, len(equipment.buses)
        # Of the points in a node, the first with the highest role stands for it.
        order = np.lexsort((-topology.role, node))
        leader = order[np.diff(node[order], prepend=DEAD) > 0]
        active = self._active(topology)
        entries = network_entries(equipment, topology)
        return Grid(
            name=equipment.name,
            base_mva=equipment.base_mva,
            voltage=point_voltages(equipment.points.voltage, topology, self.saved_topology)[leader],
            role=topology.role[leader],
            passive=np.bincount(node[active & (node != DEAD)], minlength=nodes) == 0,
            admittance=matrix(entries, node[entries.point], (nodes, nodes)),
            end_admittance=matrix(entries, entries.end, (len(self._ends), nodes)),
            buses=self._buses.assign(node=node[:buses], passive=~active[:buses]),
            ends=self._ends.assign(node=end_nodes(equipment, topology)),
            switchgear=self,
            positions=np.array(positions, float),
        )

    def moves(self, positions: Positions) -> Moves:
        """Each status toggled, and each tap and shunt a step up and down, within its limits."""
        topology, positions = self.topology_at(positions), np.asarray(positions, float)
        return single_moves(self.equipment, self.table, self.targets, positions, topology)

    def points_of(self, rows: np.ndarray) -> np.ndarray:
        """Those at which some positions act."""
        equipment, targets = self.equipment, self.targets
        tables = (
            (equipment.branches.points, targets.branch[rows]),
            (equipment.switches[["point", "other"]].to_numpy(), targets.switch[rows]),
            (equipment.appliances["point"].to_numpy(), targets.appliance[rows]),
        )
        points = np.concatenate([table[row[row != NONE]].ravel() for table, row in tables])
        return points[points != NONE]

    def with_lines_scaled(self, series: np.ndarray, charging: np.ndarray) -> "Switchgear":
        """With a factor on each branch's series impedance and on its charging. For lines only."""
        branches, changed = self.equipment.branches, (series != 1) | (charging != 1)
        two_ports, row = branches.two_ports.copy(), branches.windings[changed, 0]
        through = two_ports[row, :1, 1:] * np.array([[-1, 1], [1, -1]])
        shunts = (two_ports[row] - through) * charging[changed, None, None]
        two_ports[row] = through / series[changed, None, None] + shunts
        equipment = replace(self.equipment, branches=branches._replace(two_ports=two_ports))
        return self._with(equipment, self.references)

    def with_references(self, buses: np.ndarray) -> "Switchgear":
        """With islands that stay live without a slack, each held by one of these buses."""
        return self._with(self.equipment, buses)

    def appliances_at(self, positions: Positions) -> pd.DataFrame:
        appliances, topology = self.equipment.appliances, self.topology_at(positions)
        return appliances[["element_type", "element", "name"]].assign(
            bus=self._buses.index[appliances["point"]],
            in_service=topology.in_service,
            sign=appliances["sign"],
            has_power=appliances["has_power"],
            power=appliances["power"],
            admittance=topology.admittance * topology.in_service,
        )

    def switches_at(self, positions: Positions) -> pd.DataFrame:
        switches, branches = self.equipment.switches, self.equipment.branches
        other, branch, terminal = switches[["other", "branch", "terminal"]].to_numpy().T
        end, impedance = np.full(len(switches), NONE), np.zeros(len(switches), complex)
        on_branch, is_branch = terminal != NONE, (other != NONE) & (branch != NONE)
        end[on_branch] = end_rows(self.equipment)[branch[on_branch], terminal[on_branch]]
        impedance[is_branch] = 1 / branches.two_ports[branches.windings[branch[is_branch], 0], 0, 0]
        return switches[["element", "name"]].assign(
            bus=self._buses.index[switches["point"]],
            closed=self.topology_at(positions).closed,
            other_bus=np.append(self._buses.index.to_numpy(object), np.array([None]))[other],
            end=end,
            impedance=impedance,
        )

    def bus_admittance_at(self, positions: Positions) -> sparse.csr_array:
        topology = self.topology_at(positions)
        entries = network_entries(self.equipment, topology)
        return matrix(entries, entries.point, (len(self._buses), topology.nodes))

    @cached_property
    def drawn(self) -> Complex[np.ndarray, " buses"]:
        topology, appliances = self.saved_topology, self.equipment.appliances
        power = np.zeros(len(topology.node), complex)
        stated = appliances["power"].to_numpy() * topology.in_service
        np.add.at(power, appliances["point"].to_numpy(), stated)
        if self.equipment.solved:
            # What regulates a node supplies the rest of its power, which files need not state.
            grid, live = self.grid_at(self.saved), np.flatnonzero(topology.node != DEAD)
            rest = grid.voltage * (grid.admittance @ grid.voltage).conj()
            np.subtract.at(rest, topology.node[live], power[live])
            node, active = topology.node[live], self._active(topology)[live]
            role = np.where(active, topology.role[live], -1)
            highest = np.full(grid.nodes, -1)
            np.maximum.at(highest, node, role)
            regulates = (grid.role[node] != Role.LOAD) & (role == highest[node])
            node = node[regulates]
            power[live[regulates]] += rest[node] / np.bincount(node)[node]
        return power[: len(self._buses)]

    def topology_at(self, positions: Positions) -> Topology:
        positions, table = np.asarray(positions, float), self.table
        if positions.shape != self.saved.shape:
            raise ValueError(f"expected {len(table)} positions, not the shape {positions.shape}")
        if np.array_equal(positions, self.saved):
            return self.saved_topology
        low, high = table["lowest"].to_numpy(), table["highest"].to_numpy()
        wrong = ~np.isfinite(positions) | (positions < low) | (positions > high)
        if wrong.any():
            row, value = table.iloc[wrong.argmax()], positions[wrong.argmax()]
            what = f"the {row['measurement_type']} of {row['element_type']} {row['element']}"
            raise InputError(f"{self.equipment.name}: {what} cannot be {value:g}")
        return self._processed(positions)

    def _processed(self, positions: Positions) -> Topology:
        return process(self.equipment, self.targets, positions, self.saved, self.references)

    def _with(self, equipment: Equipment, references: np.ndarray) -> "Switchgear":
        changed = copy.copy(self)
        changed.equipment, changed.references, changed.drawn = equipment, references, self.drawn
        changed.saved_topology = changed._processed(self.saved)
        return changed

    def _active(self, topology: Topology) -> np.ndarray:
        """The points at which something may draw or feed power."""
        appliances = self.equipment.appliances
        active = np.full(len(topology.node), not self.equipment.lists_loads)
        powered = topology.in_service & appliances["has_power"].to_numpy()
        active[appliances["point"].to_numpy()[powered]] = True
        # A slack gives whatever is needed, even if nothing is listed at its node.
        unlisted = ~np.isin(topology.node, topology.node[active]) | (topology.node == DEAD)
        return active | ((self.equipment.points.role != Role.LOAD) & unlisted)
