"""A sparse filter on a grid, built on the host and kept for when its network comes again."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jdse.filters.registry import built
from jdse.filters.settings import Settings, as_params
from jdse.filters.sparse.model import Model, Outcome
from jdse.filters.sparse.noise import Kind
from jdse.filters.sparse.problem import Parameters, Problem, Refits
from jdse.filters.sparse.process import Process
from jdse.filters.sparse.tracker import Memory
from jdse.filters.types import State
from jdse.grid.channels import Channels, channels
from jdse.grid.inputs import Inputs
from jdse.grid.meters import Meters
from jdse.grid.network import Grid
from jdse.grid.observability import Observability
from jdse.grid.phasors import Effects, Part, Phasors, Terms
from jdse.grid.recording import Recording
from jdse.grid.sites import Layout, effects_on, lay_out
from jdse.grid.switchgear.equipment import SWITCHED_APPLIANCES
from jdse.gridmodel.capacity import (
    Capacity,
    ParameterRoom,
    padded,
    padded_design,
    padded_wide_design,
)
from jdse.gridmodel.memory import arrays_of_memory, carried, first_memory, resized, restored_memory
from jdse.gridmodel.models import Built, Models, Network, Recent, digest
from jdse.sparse import Design, make_design, native

# Room to spare at first, and once that has proved too little.
_SPARE_AT_FIRST, _SPARE_LATER = 0.03, 0.15
# A block on the device has about this many rows in all. Each call takes fresh memory from the
# system, which a single frame of a large grid would not repay.
_ROWS_PER_BLOCK, _FRAMES_PER_BLOCK = 2**15, (4, 256)
# Beyond this, JAX's schedule of a factorisation is so large that it is made only if it is needed.
_MOST_NODES_SCHEDULED = 2500


class SparseModels(Models):
    """All that are built share one capacity, and so one compiled program, until it must grow."""

    def __init__(self, grid: Grid, name: str, settings: Settings) -> None:
        super().__init__(grid, name, settings)
        self.params, self._room = as_params(name, settings, 1.0, 1.0), Capacity()
        self._built, self._designs = Recent(self.most_kept), Recent(2 * self.most_kept)
        self._parameter_room, self._blank = ParameterRoom(), Recent(1)

    @cached_property
    def _is_lean(self) -> bool:
        is_large = self.saved.grid.nodes > _MOST_NODES_SCHEDULED
        return is_large and not self.is_differentiated and native.is_at_hand()

    def channels(self, grid: Grid, recording: Recording) -> Channels:
        return channels(grid, recording)

    def reserve(self, recording: Recording) -> None:
        """Make room for these meters with every branch closed, so that closing one is free."""
        saved, table = self.saved.grid, self.saved.grid.switchgear.table
        is_coupler = (table["element_type"] == "switch") & (table["branch_type"] == "")
        closes = (table["measurement_type"] == "status") & ~is_coupler
        closes &= ~table["element_type"].isin(SWITCHED_APPLIANCES)
        positions = np.where(closes, table["highest"], saved.positions)
        if not np.array_equal(positions, saved.positions):
            closed = self.network_at(positions)
            read = channels(closed.grid, recording.cut(slice(1)))
            layout = self._laid_out(closed, read)[0]
            if not self.entry.is_static:
                self._wide(layout, *effects_on(closed.dependence, layout, read.port_buses))

    def built(self, network: Network, read: Channels, refits: Refits = Refits.FREELY) -> Built:
        ports = read.port_admittance[network.grid.nodes + len(network.grid.ends) :]
        key = network, digest(*read.meters, read.leader, ports.indices, ports.data, read.of_meter)
        has_design = refits != Refits.NEVER and not self.entry.is_static
        kept = self._built.get(key)
        if kept and (kept[1:3] != (self._room, self._parameter_room) or has_design > kept[3]):
            del self._built[key]

        def make() -> tuple[Any, ...]:
            made = self._build(network, read, has_design)
            return made, self._room, self._parameter_room, has_design

        made: Built = self._built.made(key, make)[0]
        return made if self.entry.is_static else made._replace(filter=made.filter.that(refits))

    def first_memory(self, network: Network) -> Any:
        """A static filter's is only where each frame's fit begins."""
        return first_memory(network).x if self.entry.is_static else first_memory(network)

    def carried(self, memory: Any, old: Network, new: Network) -> Any:
        return self.first_memory(new) if self.entry.is_static else carried(memory, old, new)

    def state_of(self, memory: Any, built: Built) -> State:
        if self.entry.is_static:
            x = padded(memory, built.filter.model.nodes)
            return State(x, np.zeros(x.shape), x)  # type: ignore[arg-type]
        pairs = len(built.filter.problem.parameters.kind)
        memory = resized(memory, built.filter.model.nodes, built.filter.meters, pairs)
        return State(memory.x, np.zeros(memory.x.shape), memory)  # type: ignore[arg-type]

    def memory_of(self, state: State) -> Any:
        return state.memory

    def unpadded(self, outcome: Outcome, nodes: int) -> Outcome:
        if outcome.parameters is not None:
            outcome = outcome._replace(parameters=outcome.parameters[:, : len(self.priors.std)])
        return outcome._replace(**{k: getattr(outcome, k)[:, :nodes] for k in ("x", "std", "jump")})

    def polar(self, network: Network, outcome: Outcome) -> np.ndarray:
        angle, magnitude = network.coordinates.polar(outcome.x)
        angle_std = outcome.std[..., 0] * ~network.coordinates.is_reference
        return np.stack([magnitude, angle, outcome.std[..., 1], angle_std], axis=-1)

    def arrays(self, memory: Memory, network: Network) -> dict[str, np.ndarray]:
        if self.entry.is_static:
            return {}
        return arrays_of_memory(memory, network)

    def restored(self, arrays: Mapping[str, np.ndarray], network: Network) -> Memory:
        if self.entry.is_static:
            return self.first_memory(network)
        return restored_memory(arrays, network)

    def _laid_out(self, network: Network, read: Channels) -> tuple[Layout, Design]:
        """The capacity grows to hold them."""
        grid, nodes = network.grid, np.arange(network.grid.nodes).repeat(2)
        outputs = np.tile(["ra", "v"], grid.nodes)
        quantity = np.r_[read.meters.quantity, network.inputs.quantity.ravel(), outputs]
        rows = Meters(quantity, np.r_[read.meters.port, nodes, nodes])
        layout = lay_out(grid, network.coordinates, rows, read.port_node, read.port_admittance)
        if grid.nodes > self._room.nodes:
            self._room = Capacity.for_nodes(grid.nodes, _SPARE_LATER if self._room.nodes else 0.01)
        room, (site, node) = self._room, layout.term[:2]
        design = self._designs.made(
            (digest(site, node), room.nodes),
            lambda: make_design(site, node, grid.nodes, room.nodes, room.top, self._is_lean),
        )
        needed = Capacity.of(layout, design, len(read.of_meter) + 1)
        if not room.holds(needed):
            room = room.grown(needed, _SPARE_LATER if room.terms else _SPARE_AT_FIRST)
            top = room.top if room.levels else room.nodes
            self._room = room._replace(nodes=self._room.nodes, top=top)
        return layout, design

    def _wide(self, layout: Layout, effects: Effects, block_pair: np.ndarray) -> Design:
        """The design with the parameters as nodes, unpadded. Their room grows to hold it."""
        room, pairs = self._room, len(self.priors.std)
        if self._parameter_room.design.nodes != room.nodes:
            fresh = ParameterRoom.beside(room, pairs)
            self._parameter_room = fresh._replace(design=fresh.design._replace(nodes=room.nodes))
        had, (site, node) = self._parameter_room, layout.term[:2]
        row = np.r_[site, effects.block_site, len(layout.site.node) + np.arange(pairs)]
        column = np.r_[node, room.nodes + block_pair, room.nodes + np.arange(pairs)]
        nodes = room.nodes + had.pairs
        size = room.nodes if had.design.top == nodes else nodes

        def make() -> Design:
            order = np.argsort(row, kind="stable")
            design = make_design(
                row[order], column[order], nodes, size, had.design.top, self._is_lean
            )
            return Design(
                row, column, np.r_[order[design.pairs[:2]], design.pairs[2:]], design.plan
            )

        design = self._designs.made((digest(row, column), nodes), make)
        spare = _SPARE_LATER if had.effects else _SPARE_AT_FIRST
        self._parameter_room = had.grown(len(effects.term), len(block_pair), design, spare)
        return design

    def _parameters(
        self, network: Network, read: Channels, layout: Layout, has_design: bool
    ) -> tuple[Effects, Parameters]:
        """A design takes a while to make, and a network that is only on trial needs none."""
        effects, block_pair = effects_on(network.dependence, layout, read.port_buses)
        room, had = self._room, self._parameter_room
        fits = len(effects.term) <= had.effects and len(block_pair) <= had.blocks
        needs_design = has_design or not fits or had.design.nodes != room.nodes
        design = self._wide(layout, effects, block_pair) if needs_design else None
        wide = self._parameter_room
        if design is not None or (room, wide) not in self._blank:
            design = self._wide(layout, effects, block_pair) if design is None else design
            wide = self._parameter_room
            counts = len(layout.term.site), len(block_pair), len(layout.site.node)
            self._blank.clear()
            self._blank[room, wide] = jax.device_put(
                padded_wide_design(design, room, wide, *counts)
            )
        quantity, std, is_stated = self.priors
        kind = np.select(
            [is_stated, quantity == "ratio"], [Kind.STATED, Kind.RATIO], Kind.IMPEDANCE
        )
        return (
            Effects._make([*padded(effects[:-1], wide.effects), padded(effects[-1], wide.blocks)]),
            Parameters(
                padded(std**2, wide.pairs),
                padded(kind, wide.pairs, Kind.STATED),
                padded(quantity == "ratio", wide.pairs),
                self._blank[room, wide],
                np.int32(Refits.NEVER),
            ),
        )

    def _build(self, network: Network, read: Channels, has_design: bool) -> Built:
        (layout, design), room, inputs = self._laid_out(network, read), self._room, network.inputs
        count, nodes = len(read.leader), network.grid.nodes

        def rows(values: np.ndarray) -> np.ndarray:
            own, of_inputs, of_outputs = np.split(values, [count, count + 2 * nodes])
            rest = padded([of_inputs, of_outputs], 2 * room.nodes)
            return np.concatenate([padded(own, room.channels), *rest])

        is_zero = inputs.is_fixed & bool(self.settings.get("zero_injections", True))
        spread, step = padded((inputs.spread, inputs.step), room.nodes, 1)
        usual, groups, scales = padded((inputs.mean, inputs.groups, inputs.scales), room.nodes)
        effects, parameters = (
            (None, None)
            if self.entry.is_static
            else self._parameters(network, read, layout, has_design)
        )
        problem = Problem(
            Model(
                replace(_phasors(layout, room, rows), effects=effects), padded_design(design, room)
            ),
            Process(
                *(usual, spread, step, groups),
                is_fixed=padded(inputs.is_fixed, room.nodes, True),
                scales=scales,
                is_set_point=padded(inputs.quantity == "v", room.nodes),
                start_loadings=padded(inputs.start_loadings, room.nodes),
            ),
            parameters,  # type: ignore[arg-type]
            is_voltmeter=padded(read.meters.quantity == "v", room.channels),
            is_sum=padded(read.is_sum, room.channels, True),
            reads_input=padded(_inputs_read(inputs, read.meters), room.channels, -1),
            meter=padded(read.leader, room.channels),
            meters=room.meters,
            is_zero=padded(is_zero, room.nodes),
            is_free=padded(inputs.quantity == "va", room.nodes),
        )
        filter = jax.device_put(jax.tree.map(_narrowed, built(self.entry.sparse, problem)))
        block = np.clip(_ROWS_PER_BLOCK // (room.channels + 4 * room.nodes), *_FRAMES_PER_BLOCK)
        ports = read.port_node, read.port_admittance
        observability = Observability(network.grid, read.meters, *ports, is_zero.all(axis=1))
        return Built(filter, room.channels, int(block), observability)


def _phasors(layout: Layout, room: Capacity, rows: Callable[[np.ndarray], np.ndarray]) -> Phasors:
    part, anchored = rows(layout.row_part), layout.term.anchored
    if room.anchored:
        anchored = padded(np.zeros((0, 2), int) if anchored is None else anchored, room.anchored)
    return Phasors(
        coordinates=padded(layout.coordinates, room.nodes),
        site=padded(layout.site, room.sites),
        term=Terms._make([*padded(layout.term[:3], room.terms), anchored]),
        row_site=rows(layout.row_site),
        row_part=part,
        angle_rows=padded(np.flatnonzero(part == Part.CURRENT_ANGLE), room.angles),
    )


def _inputs_read(inputs: Inputs, meters: Meters) -> np.ndarray:
    """For each channel, the place of the input that it reads, or -1."""
    at_node = meters.port < len(inputs.quantity)
    place = 2 * meters.port * at_node + (meters.quantity != "p")
    return np.where(at_node & (inputs.quantity.ravel()[place] == meters.quantity), place, -1)


def _narrowed(array: np.ndarray) -> np.ndarray:
    return array.astype(np.int32) if array.dtype == np.int64 else array
