"""Leaps that no load makes: to exactly 0, or to the same size with a sign that cannot be."""

from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Float

from jdse.estimation.feeds.records import Symptom
from jdse.estimation.feeds.steps import SIGMAS, Mask, Step
from jdse.estimation.metering import MeterPlacement
from jdse.grid.channels.wiring import wiring_of
from jdse.grid.inputs import POWER_STD
from jdse.grid.network import Grid, Role
from jdse.grid.switchgear import graphs
from jdse.grid.switchgear.equipment import NONE


class Places:
    """The meters in a grid at its told positions. Most frames need nothing of this."""

    def __init__(self, grid: Grid, meters: pd.DataFrame) -> None:
        self.grid, self.meters = grid, meters

    @cached_property
    def metering(self) -> MeterPlacement:
        return MeterPlacement.of(self.grid, self.meters)

    @cached_property
    def is_flow(self) -> Mask:
        return ~self.metering.is_voltmeter & ~self.metering.is_angle

    @cached_property
    def limits(self) -> Float[np.ndarray, "2 meters"]:
        """The least and the most that each meter can read, from what is connected behind it."""
        limits = np.array([-np.inf, np.inf]).repeat(len(self.meters)).reshape(2, -1)
        place = wiring_of(self.grid).places_of(self.meters)
        for quantity in ("p", "q"):
            some = (self.meters["measurement_type"] == quantity).to_numpy()
            drawn, fed = _behind(self.grid, quantity)[:, place[some]] * (1 + SIGMAS * POWER_STD)
            # Where nothing is stated, nothing is known.
            limits[:, some] = np.where(drawn + fed > 0, [-drawn, fed], limits[:, some])
        return limits


def symptoms(step: Step, idles: Mask, places: Places) -> np.ndarray:
    """The `Symptom` of each reading that has leapt. A meter that `idles` has read 0 before."""
    _, value, std, size, reach, before, _ = step
    metering, last = places.metering, before.value
    leaps = places.is_flow & (size > reach)
    falls = leaps & (value == 0)
    flips = leaps & (np.abs(value + last) <= reach) & (np.fmin(abs(value), abs(last)) > reach)
    found = np.zeros(len(value), int)
    if not np.any(falls | flips):
        return found

    def beside(marked: np.ndarray) -> np.ndarray:
        return np.bincount(metering.device, marked)[metering.device] > 0

    # A breaker that opens stops P, Q and the current alike.
    carries_on = places.is_flow & (size <= reach) & (np.abs(value) > SIGMAS * std)
    found[falls & ~idles & beside(carries_on)] = Symptom.ZERO
    if flips.any():
        least, most = places.limits
        # The way back from a spike is no flip.
        found[flips & before.kept_sign & ((value < least) | (value > most))] = Symptom.FLIP
    found[beside(leaps & ~falls & ~flips)] = Symptom.NONE

    # What the next device sees as well has really happened.
    for symptom, alike in ((Symptom.ZERO, falls), (Symptom.FLIP, flips)):
        if len(some := np.flatnonzero(found == symptom)) and alike.sum() > 1:
            is_near = (metering.around[some] @ metering.around[alike].T).toarray() > 0
            is_near &= metering.device[some, None] != metering.device[alike]
            found[some[is_near.any(axis=1)]] = Symptom.NONE
    return found


def _behind(grid: Grid, quantity: str) -> Float[np.ndarray, "2 places"]:
    """The stated P or Q that may pass each of `Wiring.sites`, read as negative and as positive.

    It is infinite on a ring, and on the way to a battery or to what regulates.
    """
    equipment, topology = grid.switchgear.equipment, grid.switchgear.topology_at(grid.positions)
    appliances, points = equipment.appliances, len(topology.node)
    stated = appliances["power"].to_numpy() - topology.admittance.conj()
    power = stated.real if quantity == "p" else stated.imag
    own = np.maximum([-power, power], 0)
    kind, role = appliances["element_type"].to_numpy(), appliances["role"].to_numpy()
    is_free = (role == Role.SLACK) | (role == Role.GENERATOR) & (quantity == "q")
    own[:, is_free | np.isin(kind, ("storage", "converter", "svc", "ward"))] = np.inf
    at_points = np.stack([np.bincount(appliances["point"].to_numpy(), a, points) for a in own])
    at_points[:, topology.role == Role.SLACK] = np.inf

    links, slacks = topology.links[topology.joined], np.flatnonzero(topology.role == Role.SLACK)
    totals, rank = graphs.downstream_sums(links, slacks, at_points.T)
    is_radial = np.zeros(len(topology.links), bool)
    to_source = np.c_[slacks, np.full(len(slacks), points)]
    is_radial[topology.joined] = graphs.bridges(points + 1, np.r_[links, to_source])[: len(links)]
    branch, terminal = (equipment.ends[key].to_numpy() for key in ("branch", "terminal"))
    ends = equipment.branches.points[branch]
    near, far = np.take_along_axis(ends, np.c_[terminal, terminal == 0], axis=1).T
    at_ends = np.where(rank[far] > rank[near], totals[far].T[::-1], totals[near].T)
    at_ends[:, ~is_radial[len(topology.closed) + 3 * branch] | (ends[:, 2] != NONE)] = np.inf

    node = topology.node + 1
    at_buses = np.stack([np.bincount(node, a)[node[: len(grid.buses)]] for a in at_points])
    return np.c_[at_buses, at_ends, own, np.full((2, len(equipment.switches)), np.inf)]
