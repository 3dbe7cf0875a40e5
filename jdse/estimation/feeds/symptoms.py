"""Tests of a meter's readings against its own past.

- Exact repeats: of one meter, of meters that stop together, of a station, or of the whole feed.
- Leaps that no load makes: to exactly 0, or to the same size with a sign that cannot be.
- Silence: a meter that stops reporting.
- Noise, which tells measured values from those of a power flow. These repeat whenever the loads do.

A cost is -2 log of the chance that sound meters would have done the same. A rate that is counted
from k cases in n is taken as (k + 1) / (n + 2), by Laplace's rule of succession.
"""

from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.special import betaln, erf

from jdse.estimation.feeds.past import SIGMAS, Doubts, FrameStep, Mask, Past, Stalls, Symptom
from jdse.estimation.metering import MeterPlacement
from jdse.filters.sparse.assumptions import (
    CHANGE_RATE,
    FEED_COST,
    LEARNING_STEPS,
    LEAST_VARIANCE,
    OUTLIER_COST,
    OWN_HABIT_CHANCE,
    PSEUDO_STD,
)
from jdse.grid.channels import channels
from jdse.grid.channels.wiring import wiring_of
from jdse.grid.inputs import POWER_STD
from jdse.grid.jacobian import polar_jacobian
from jdse.grid.network import Grid, Role
from jdse.grid.recording import Recording
from jdse.grid.switchgear import graphs
from jdse.grid.switchgear.equipment import NONE

_Some = Int[np.ndarray, " some"]

# Outliers lose their weight after the plain steps. The fit ends when a step leaves the share
# `_SETTLED` of the cost.
_STEPS, _PLAIN_STEPS, _SETTLED = 12, 2, 0.99
# Holds the angles' zero and what no reading sees, relative to each unknown's own weight.
_DAMPING = 1e-12


def repeat_costs(
    step: FrameStep, doubts: Doubts, same: _Some, quantity: Int[np.ndarray, " meters"]
) -> Float[np.ndarray, "3 some"]:
    """Of one more repeat by each of some meters: alone, with its station, and with the whole feed.

    A sound meter repeats as often as it has so far, or whenever its step falls within its
    resolution or deadband, which is no wider than its least step. Alone, its quantity may have
    come to rest, so that only its noise moves it. Its station may be as quiet as the others are.
    """
    past, earlier, run = step.before, doubts.repeats[same], doubts.run[same]
    changes, usual, least = past.changes[same], past.usual_step[same], past.least_step[same]
    size, std = np.abs(step.value[same]), step.std[same]
    resting = least / np.maximum(np.minimum(usual, std), least)
    # A Gaussian step's mean size is √(2/π) σ, and each repeat is a further step of size 0.
    slowed = np.sqrt(np.pi) * usual * (1 - CHANGE_RATE) ** run
    moving = erf(least / np.maximum(slowed, least / SIGMAS))
    peers = step.size[(doubts.repeats > 0) & (step.size >= 0)]
    quiet = np.count_nonzero(peers == 0) / (len(peers) + 1) * (earlier > 0)
    so_far = (earlier + run + 1) / (earlier + run + changes + 2)
    chance = np.maximum([resting, np.maximum(moving, quiet), moving], so_far)

    if np.any(is_first := earlier + run == 0):
        share = _share_that_repeat(past.changes > 0, doubts.repeats > 0, quantity)
        chance[:, is_first] = (share[quantity[same]] * so_far)[is_first]
    # Nothing is expected yet of a set point, and never of an idle feeder or a pseudo-measurement.
    is_pseudo = (std > PSEUDO_STD * size) & (usual < PSEUDO_STD * std)
    return -2 * np.log(chance) * ((changes >= LEARNING_STEPS) & (size > 0) & ~is_pseudo)


def _share_that_repeat(moves: Mask, has_repeated: Mask, quantity: np.ndarray) -> np.ndarray:
    """By quantity, among the meters that move. It is never less than among all of them."""
    repeating, moving = (np.bincount(quantity, each) for each in (has_repeated, moves))
    return np.maximum(repeating / (moving + 1), (repeating.sum() + 1) / (moving.sum() + 2))


def stuck(doubts: Doubts, held: Int[np.ndarray, " meters"]) -> Mask:
    """The meters whose runs are too unlikely: each alone, or with those that stopped with it."""
    is_stuck = doubts.cost > FEED_COST
    # Each member of a group must pay for being picked from among all the meters.
    surplus = doubts.cost - 2 * np.log(len(is_stuck))
    if len(members := np.flatnonzero((surplus > 0) & (doubts.repeats == 0))) > 1:
        cohort = np.unique(held[members], return_inverse=True)[1]
        is_stuck[members] |= np.bincount(cohort, surplus[members])[cohort] > FEED_COST
    return is_stuck


def follow_stalls(
    stalls: Stalls,
    step: FrameStep,
    bus: np.ndarray,
    same: _Some,
    costs: Float[np.ndarray, "2 some"],
) -> Bool[np.ndarray, " stations"]:
    """Take a frame, and mark the stations that seem frozen. The last is the whole feed."""

    def by_station(meters: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        sums = np.bincount(bus[meters], weights, len(stalls.run))
        sums[-1] = sums.sum()
        return sums

    goes_on, cost = by_station(step.size > 0) == 0, by_station(same, costs[0]).astype(float)
    # A meter that missed the feed's last fresh frame brings that frame's value late.
    past = step.before
    is_late = (past.silence > stalls.run[-1]) & (2 * past.absences < past.readings)
    goes_on[-1], cost[-1] = not np.any((step.size > 0) & ~is_late), costs[1].sum()
    # A feed that is polled a little faster than it is updated repeats one frame now and then.
    was_sound = ~goes_on & (~stalls.is_frozen | (stalls.run == 1))
    stalls.longest = np.maximum(stalls.longest, stalls.run * was_sound)
    stalls.held[stalls.run == 0] = step.frame - 1
    stalls.run = (stalls.run + (by_station(same) > 0)) * goes_on
    stalls.cost = (stalls.cost + cost) * goes_on
    # Slow meters repeat together, for as long as they have before, give or take a frame.
    return (stalls.cost > FEED_COST) & (stalls.run > stalls.longest + (stalls.longest > 0))


class MeteredGrid:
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


def is_mirrored(value: np.ndarray, last: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Whether a reading is the last one with its sign turned, to within a usual step's reach."""
    return (np.abs(value + last) <= reach) & (np.fmin(abs(value), abs(last)) > reach)


def leap_symptoms(step: FrameStep, idles: Mask, places: MeteredGrid) -> np.ndarray:
    """The `Symptom` of each reading that has leapt. A meter that `idles` has read 0 before."""
    _, value, std, size, reach, before, _ = step
    metering, leaps = places.metering, places.is_flow & (size > reach)
    falls, flips = leaps & (value == 0), leaps.copy()
    flips[leaps] = is_mirrored(value[leaps], before.value[leaps], reach[leaps])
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
        # The way back from an outlier is no flip.
        found[flips & before.kept_sign & ((value < least) | (value > most))] = Symptom.FLIP
    if not found.any():
        return found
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


def silence_costs(
    past: Past, doubts: Doubts, silent: Int[np.ndarray, " some"]
) -> Float[np.ndarray, " some"]:
    """-2 log of the chance that a sound meter is missing for so long.

    It drops readings as the other meters do, or else at any rate of its own, as a slow one does. A
    uniform prior on that rate gives a absences and r readings the chance B(a + 1, r + 1).
    """
    # A silence counts once it is over, and only if it was no fault.
    absences = past.absences - past.silence - doubts.dead_absences
    is_regular = absences < past.readings
    dropped, given = (count[is_regular].sum() for count in (absences, past.readings))
    rate = (dropped + 1) / (dropped + given + 2)
    # Its first reading says nothing of how often it comes.
    absences, readings = absences[silent], past.readings[silent] - 1

    def log_chance(missing: np.ndarray) -> np.ndarray:
        as_others = missing * np.log(rate) + readings * np.log1p(-rate)
        its_own = np.log(OWN_HABIT_CHANCE) + betaln(missing + 1, readings + 1)
        return np.logaddexp(as_others, its_own)

    return 2 * (log_chance(absences) - log_chance(absences + past.silence[silent]))


def has_noise(grid: Grid, frame: Recording) -> bool:
    """False if the V, P and Q of one frame are redundant and, but for outliers, fit exactly.

    The fit is a static estimate by iteratively reweighted least squares, and its χ² is held against
    its degrees of freedom. It is on the host, so that it is the same for every filter and compiles
    nothing.
    """
    read = channels(grid, frame)
    is_used = np.isin(read.meters.quantity, ("v", "p", "q")) & ~np.isnan(read.values[0])
    is_used &= read.variance[0] > 0
    unknowns, std = 2 * grid.nodes - 1, np.sqrt(read.variance[0, is_used])
    if is_used.sum() <= unknowns:
        return True
    quantity, port = (part[is_used] for part in read.meters)
    node, admittance = read.port_node[port], read.port_admittance[port]
    magnitude, angle = np.abs(grid.voltage), np.angle(grid.voltage)
    cost = np.inf
    for step in range(_STEPS + 1):
        error = (read.values - read.read_at(magnitude[None], angle[None]))[0, is_used] / std
        cost, before = np.log1p(error**2).sum(), cost
        is_settled = step > _PLAIN_STEPS and cost > _SETTLED * before
        if is_settled or step == _STEPS or not np.isfinite(cost):
            break
        weight = np.ones(len(std)) if step < _PLAIN_STEPS else 1 / (1 + error**2) ** 2
        jacobian = polar_jacobian(quantity, node, admittance, magnitude * np.exp(1j * angle))
        rows = sparse.diags_array(1 / std) @ jacobian
        gain = rows.T @ sparse.diags_array(weight) @ rows
        gain += sparse.diags_array(_DAMPING * (gain.diagonal() + 1))
        factor = splu(gain.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0)
        growth, turn = np.split(factor.solve(rows.T @ (weight * error)), 2)
        magnitude, angle = magnitude * (1 + growth), angle + turn
    sound = error[error**2 < OUTLIER_COST]
    return bool(sound @ sound >= LEAST_VARIANCE * (len(sound) - unknowns))
