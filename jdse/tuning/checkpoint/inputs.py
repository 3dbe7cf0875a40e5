"""What a job was given, and the digest by which its checkpoint knows that again.

The digest is part of the checkpoint's format. So it covers the user's own data, and nothing of how
a filter holds them.
"""

import hashlib
import json
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from jdse.filters.types import Reading
from jdse.grid.meters import Meters
from jdse.grid.network import Grid
from jdse.io.scenario import Component, MeterReporting, Scenario

# The solved voltages are good to a power flow's tolerance only.
_VOLTAGE_DECIMALS = 4


class SimulatedInputs(NamedTuple):
    grid: Grid
    meters: Meters
    scenario: Scenario

    def digest(self) -> str:
        plan = self.scenario
        events = [
            [(*event[:2], event.meters[1:], *event[3:]) for event in plan.bad_data],
            [event[1:] for event in plan.load_changes],
        ]
        noises = map(paper_noise, (plan.process_noise, plan.reading_noise))
        told = [plan.q, plan.r, *noises, events, *self.additions()]
        return _digest(self.grid, self.meters, told, [])

    def additions(self) -> list[Any]:
        """What the scenario has that the first releases' could not. Their digests end before it."""
        plan = self.scenario
        components = [*plan.process_noise, *plan.reading_noise]
        others = [
            (place, each)
            for place, each in enumerate(components)
            if each.kind not in ("gaussian", "laplace") or each.mean
        ]
        reporting = []
        if any(group.reporting != MeterReporting() for group in plan.meters):
            groups = [(group.selection[1:], group.reporting) for group in plan.meters]
            reporting = [plan.noise_follows_meters, *groups]
        attacks = [attack[1:] for attack in plan.attacks]
        parts = [others, reporting, attacks, plan.persistence, plan.loads]
        return parts if any(parts) else []


def paper_noise(components: list[Component]) -> list[tuple[bool, float, float]]:
    """A mixture as the first releases held it."""
    return [(each.kind == "laplace", each.scale, each.weight) for each in components]


class RecordedInputs(NamedTuple):
    """`fold` is the run that hides each reading. `more` is any other data that the result needs."""

    grid: Grid
    meters: Meters
    readings: Reading
    fold: Int[np.ndarray, "frames meters"]
    more: tuple[np.ndarray, ...] = ()

    def digest(self) -> str:
        value, variance, elapsed = self.readings
        # What stands in for a missing reading is no part of the data.
        present = np.isfinite(value)
        read = [np.where(present, part, 0) for part in (value, np.asarray(variance))]
        return _digest(self.grid, self.meters, [], [*read, elapsed, self.fold, *self.more])


Inputs = SimulatedInputs | RecordedInputs


def _digest(grid: Grid, meters: Meters, plain: list[Any], arrays: list[Any]) -> str:
    digest = hashlib.sha256(json.dumps([meters.quantity.tolist(), plain]).encode())
    admittance = grid.port_admittance[np.r_[: grid.nodes, meters.port]]
    admittance.sum_duplicates()
    admittance.eliminate_zeros()
    network = [admittance.indptr, admittance.indices, admittance.data, grid.role, grid.passive]
    places = [grid.port_node[meters.port], grid.voltage.round(_VOLTAGE_DECIMALS)]
    for array in (*network, *places, *arrays):
        # Single precision hides the last bits, where machines differ, and adding 0 the sign of 0.
        digest.update((np.asarray(array).astype("<c8") + 0).tobytes())
    return digest.hexdigest()
