"""The network under a hypothesis, and the changes that it allows.

A change's penalty is -2 log of its prior odds. Evidence for it must exceed that, so a rare change,
or one among many alike, needs more.
"""

from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from jdse.estimation.metering import MeterPlacement, neighbours
from jdse.estimation.topology.changes import ChangeKind, Found, ModelChange, Proposal
from jdse.filters.sparse.assumptions import DEVICE_COST, FAULT_COST, OUTLIER_COST, TIE
from jdse.grid.network import DEAD, Grid, Role
from jdse.grid.recording import Recording
from jdse.grid.switchgear import graphs
from jdse.grid.switchgear.branches import connect_moved
from jdse.grid.switchgear.equipment import NONE
from jdse.grid.switchgear.topology import AdmittanceTerms, branch_entries
from jdse.gridmodel.models import Models, Network, Recent

# The most changes that are accepted in one frame, each of which brings another network.
MOST_CHANGES = 8
# A voltmeter counts as live from half the nominal voltage.
_LIVE = 0.5
_SOURCES = ("gen", "sgen", "storage")


class Candidates:
    """The single changes that a network allows, with an entry for each of `Switchgear.moves`.

    Attributes:
        direction: 1 for closing or a step up, and -1 for the reverse.
        length: 1, or less from a position that was saved between two steps.
        room: How many steps are left in that direction.
        penalty: -2 log of the prior odds.
    """

    def __init__(self, grid: Grid) -> None:
        switchgear, self.grid = grid.switchgear, grid
        self.equipment, self.topology = switchgear.equipment, switchgear.topology_at(grid.positions)
        self.moves = moves = switchgear.moves(grid.positions)
        table, targets, now = switchgear.table, switchgear.targets, grid.positions[moves.row]
        self.targets = targets = type(targets)._make(column[moves.row] for column in targets)
        self.direction, self.length = np.sign(moves.value - now), np.abs(moves.value - now)
        low, high = (table[limit].to_numpy()[moves.row] for limit in ("lowest", "highest"))
        left = np.where(self.direction > 0, high - moves.value, moves.value - low)
        self.room = np.nan_to_num(1 + np.floor(left), nan=np.inf)

        self.is_tap, self.is_switch = targets.tap != NONE, targets.switch != NONE
        self.is_branch = (targets.branch != NONE) & ~self.is_tap
        self.is_coupler = self.is_switch & ~self.is_branch
        self.is_shunt = table["element_type"].to_numpy()[moves.row] == "shunt"
        self.has_terms = np.bincount(moves.move, moves.change != 0, len(now)) > 0
        self.links = neighbours(grid)

        is_step = self.is_tap | self.is_shunt
        steps, statuses = len(np.unique(moves.row[is_step])), len(self.equipment.branches.points)
        closes = ~is_step & (self.direction > 0) & (targets.appliance == NONE)
        closes &= self.has_terms | ~moves.keeps_nodes
        self.has_ring = self.topology.joined.sum() > switchgear.saved_topology.joined.sum()
        # What operators do every day costs as much as an outlier, and what is rare as a fault.
        # A ring that has been closed is soon opened somewhere.
        opening = _shared(OUTLIER_COST if self.has_ring else FAULT_COST, statuses)
        penalties = _shared(OUTLIER_COST, steps), _shared(OUTLIER_COST, closes.sum())
        self.penalty = np.select([is_step, closes], penalties, opening)
        # A switch gives way to its line's status, and a shunt's status to its step.
        self.penalty += TIE * (self.is_switch | (self.is_shunt & (targets.step == NONE)))
        self.returns = ~is_step & (moves.value == switchgear.saved[moves.row])
        self.penalty[self.returns] = OUTLIER_COST
        self.impedance_penalty = _shared(FAULT_COST + TIE, statuses)
        # At a bus with an appliance that is out of service, and at one with none.
        empty_nodes = grid.zero_injection.sum()
        self.load_penalties = [_shared(each, empty_nodes) for each in (FAULT_COST, DEVICE_COST)]

    def change(self, move: int, steps: float = 1) -> ModelChange:
        value = self.moves.value[move] + (steps - 1) * self.direction[move]
        return ModelChange(ChangeKind.POSITION, int(self.moves.row[move]), float(value))

    def distance(self, of_nodes: Float[np.ndarray, " nodes"]) -> Float[np.ndarray, " moves"]:
        """That of each move's nearest bus."""
        touched, least = self.moves.buses.tocoo(), np.full(len(self.penalty), np.inf)
        np.minimum.at(least, touched.row, np.r_[of_nodes, np.inf][self.topology.node[touched.col]])
        return least

    def cut_off(self, of_points: np.ndarray) -> tuple[Int[np.ndarray, " some"], np.ndarray]:
        """The moves that touch a bus, and for each the sum over all that is fed through it."""
        topology, touched = self.topology, self.moves.buses.tocoo()
        links, slacks = topology.links[topology.joined], np.flatnonzero(topology.role == Role.SLACK)
        sums, depth = graphs.downstream_sums(links, slacks, of_points)
        order = np.lexsort((depth[touched.col], touched.row))
        last = order[np.diff(touched.row[order], append=-1) != 0]
        return touched.row[last], sums[touched.col[last]]

    @cached_property
    def leaves_generator(self) -> Bool[np.ndarray, " moves"]:
        """The moves that would leave a regulating generator without a slack."""
        regulates = (self.topology.role == Role.GENERATOR) & (self.topology.node != DEAD)
        move, generators = self.cut_off(1 * regulates)
        behind = np.bincount(move, generators, len(self.penalty)) > 0
        return behind & ~self.moves.keeps_nodes & (self.direction < 0)

    def currents(self, moves: np.ndarray, voltage: np.ndarray) -> sparse.csr_array:
        """What each of some moves adds to the ports' currents, at the same voltages."""
        column, port, node, change = self.terms(moves)
        return sparse.csr_array((change * voltage[node], (port, column)), (self.ports, len(moves)))

    def terms(self, moves: Int[np.ndarray, " some"]) -> tuple[np.ndarray, ...]:
        """What some moves that keep the nodes add to the ports' admittances.

        Each term has its place in `moves`, its port, its node and its admittance.
        """
        place = np.full(len(self.penalty), NONE)
        place[moves] = np.arange(len(moves))
        move, *rest = self._terms
        return place[move][place[move] != NONE], *(part[place[move] != NONE] for part in rest)

    @property
    def ports(self) -> int:
        return self.grid.nodes + len(self.grid.ends)

    def at_ports(self, entries: AdmittanceTerms) -> tuple[np.ndarray, ...]:
        """Each entry's source, port, node and value: at its node's port, and again at its end's."""
        at_end = np.flatnonzero(entries.end != NONE)
        twice = np.r_[np.arange(len(entries.end)), at_end]
        port = np.r_[self.topology.node[entries.point], self.grid.nodes + entries.end[at_end]]
        return entries.source[twice], port, entries.node[twice], entries.value[twice]

    @cached_property
    def _terms(self) -> tuple[np.ndarray, ...]:
        """A tap has the first-order terms of its ratio, which unlike one step's can be scaled."""
        equipment, topology, moves = self.equipment, self.topology, self.moves
        taps, targets = np.flatnonzero(self.is_tap & self.has_terms), self.grid.switchgear.targets
        rows, which = moves.row[taps], self.targets.branch[taps]
        values = self.grid.positions[rows], moves.value[taps]
        after = connect_moved(equipment, targets, topology.settings, rows, *values)
        turn = np.log(after.no_load / topology.branches.no_load[which])
        change = -topology.branches.admittance[which] * (turn.conj()[:, :, None] + turn[:, None, :])
        source, *rest = self.at_ports(branch_entries(equipment, topology.node, which, change))
        others = (part[~self.is_tap[moves.move]] for part in moves[4:])
        return tuple(map(np.concatenate, zip(others, (taps[source], *rest), strict=True)))

    def nodes_of(self, moves: np.ndarray) -> Int[np.ndarray, "some 3"]:
        """The nodes at the terminals of each move's branch."""
        points = self.equipment.branches.points[self.targets.branch[moves]]
        return np.where(points == NONE, DEAD, self.topology.node[points])


def _shared(penalty: float, elements: int) -> float:
    """The penalty of one among so many elements, which is Bonferroni's correction."""
    return penalty + 2 * float(np.log(max(elements, 1)))


def is_switching(grid: Grid, change: ModelChange, value: float) -> bool:
    """Whether it opens (0) or closes (1) a branch or a switch."""
    (kind, row, new), targets = change, grid.switchgear.targets
    is_status = kind == ChangeKind.POSITION and targets.tap[row] == targets.appliance[row] == NONE
    return bool(is_status and new == value)


def in_series(opened: Candidates, opening: ModelChange) -> list[ModelChange]:
    """In a network after an opening, those of the one branch that is left at either of its ends."""
    branch = opened.grid.switchgear.targets.branch[opening.place]
    whole = np.flatnonzero(opened.is_branch & ~opened.is_switch & (opened.direction < 0))
    conducts = opened.topology.branches.closed[opened.targets.branch[whole]].sum(axis=1) > 1
    whole, ends = whole[conducts], opened.equipment.branches.points[branch, :2]
    nodes = opened.topology.node[ends] if branch != NONE else ends[:0]
    beside = [whole[(opened.nodes_of(whole) == node).any(axis=1)] for node in nodes[nodes != DEAD]]
    return [opened.change(moves[0]) for moves in beside if len(moves) == 1]


def switches_of(candidates: Candidates, proposal: Proposal) -> list[Proposal]:
    """A branch that opens may hang from one end, which differs only by its charging.

    Its own switches can do that, and so can the couplers that lead to it and to nothing else.
    """
    row, targets = proposal.changes[0].place, candidates.grid.switchgear.targets
    if not is_switching(candidates.grid, proposal.changes[0], 0) or targets.branch[row] == NONE:
        return []
    opens, topology = candidates.is_switch & (candidates.direction < 0), candidates.topology
    chosen = opens & (candidates.targets.branch == targets.branch[row])
    degree = np.bincount(topology.links[topology.joined].ravel(), minlength=len(topology.node))
    is_bay = np.r_[candidates.grid.buses["passive"], np.zeros(len(degree), bool)][: len(degree)]
    couplers = np.flatnonzero(opens & candidates.is_coupler)
    sides = topology.links[candidates.targets.switch[couplers]]
    reached = candidates.equipment.branches.points[targets.branch[row]]
    while True:
        leads = np.isin(sides, reached[(is_bay & (degree == 2))[reached]]).any(axis=1)
        if chosen[couplers[leads]].all():
            break
        chosen[couplers[leads]], reached = True, np.union1d(reached, sides[leads])
    return [
        Proposal((candidates.change(int(move)),), proposal.reduction, candidates.penalty[move])
        for move in np.flatnonzero(chosen)
    ]


class Islands:
    """Sections that no slack supplies, but that their own generators may keep live.

    Each, live or dead, has a reference `bus` at its strongest source.
    """

    def __init__(self, grid: Grid) -> None:
        equipment, topology = grid.switchgear.equipment, grid.switchgear.topology_at(grid.positions)
        appliances, held = equipment.appliances, grid.switchgear.references
        self._section = graphs.components(len(topology.node), topology.links[topology.joined])
        point, role, power = (appliances[key].to_numpy() for key in ("point", "role", "power"))
        is_source = appliances["element_type"].isin(_SOURCES).to_numpy() & topology.in_service
        is_source &= (topology.node[point] == DEAD) & equipment.points.in_service[point]
        strongest = np.lexsort((-np.abs(power), -role))
        sources = point[strongest[is_source[strongest]]]
        sources = sources[np.unique(self._section[sources], return_index=True)[1]]
        self.bus = np.r_[held[topology.role[held] == Role.SLACK], sources]
        self.is_live = topology.node[self.bus] != DEAD
        # A generator that regulates may well carry on, but protection should stop any other.
        regulates = topology.role[self.bus] != Role.LOAD
        self._penalty = np.where(regulates, OUTLIER_COST - TIE, FAULT_COST)

    def contradicted(
        self, metering: MeterPlacement, values: Float[np.ndarray, "frames meters"]
    ) -> Float[np.ndarray, "frames islands"]:
        """By how many more of its voltmeters each island is contradicted than confirmed."""
        voltmeters = np.flatnonzero(metering.is_voltmeter)
        inside = self._section[metering.bus[voltmeters], None] == self._section[self.bus]
        votes = np.nan_to_num(np.sign(values[:, voltmeters] - _LIVE)) @ inside
        return np.where(self.is_live, -votes, votes)

    def changes(self, which: Bool[np.ndarray, " islands"]) -> list[ModelChange]:
        pairs = zip(self.bus[which].tolist(), self.is_live[which], strict=True)
        return [ModelChange(ChangeKind.ISLAND, bus, float(not is_live)) for bus, is_live in pairs]

    def proposals(
        self, metering: MeterPlacement, frame: Float[np.ndarray, "1 meters"]
    ) -> list[Proposal]:
        """One for each island that is contradicted, with an outlier's cost for each such meter."""
        votes = self.contradicted(metering, frame)[0]
        figures = zip(OUTLIER_COST * votes[votes > 0], self._penalty[votes > 0], strict=True)
        changes = self.changes(votes > 0)
        return [Proposal((change,), *each) for change, each in zip(changes, figures, strict=True)]


class Networks:
    """Each is the saved `grid` at the told positions, and over them what was found.

    What the search derives from one is kept while it is in recent use.
    """

    def __init__(self, grid: Grid, models: Models) -> None:
        self.grid, self._models, self._corrected = grid, models, Recent(models.most_kept)
        self._meterings, self._candidates = Recent(2 * MOST_CHANGES), Recent(MOST_CHANGES)
        self._islands = Recent(2 * MOST_CHANGES)

    def at(self, told: np.ndarray, found: Found) -> Network:
        branches = len(self.grid.switchgear.equipment.branches.points)
        values = {
            ChangeKind.POSITION: told.copy(),
            ChangeKind.IMPEDANCE: np.ones(branches),
            ChangeKind.CHARGING: np.ones(branches),
            ChangeKind.LOAD: np.zeros(len(self.grid.buses)),
            ChangeKind.ISLAND: np.zeros(len(self.grid.buses)),
        }
        for (kind, place), value in found.items():
            values[kind][place] = value
        positions, series, charging, occupied, holds = values.values()
        if all(kind == ChangeKind.POSITION for kind, _ in found):
            return self._models.network_at(positions)

        def corrected() -> Network:
            switchgear = self.grid.switchgear.with_lines_scaled(series, charging)
            if holds.any():
                switchgear = switchgear.with_references(np.flatnonzero(holds))
            return Network(switchgear.grid_at(positions), occupied > 0)

        return self._corrected.made(np.concatenate([*values.values()]).tobytes(), corrected)

    def metering(self, network: Network, recording: Recording) -> MeterPlacement:
        """A stream's meters only ever grow in number."""
        key = network, len(recording.meters)
        return self._meterings.made(key, lambda: MeterPlacement.of(network.grid, recording.meters))

    def candidates(self, network: Network) -> Candidates:
        return self._candidates.made(network, lambda: Candidates(network.grid))

    def islands(self, network: Network) -> Islands:
        return self._islands.made(network, lambda: Islands(network.grid))
