"""Anomaly detection: residuals that random outliers and known bad meters would not give.

A topology error shows as gross normalised residuals at several meters around it, and it lasts,
whereas outliers strike meters and frames independently. See Abur and Gómez Expósito, *Power System
State Estimation: Theory and Implementation* (2004), on topology error processing.

It runs on every frame, so it only counts. Each frame's result depends on that frame and on a fixed
number before it, and never on how the frames were cut into blocks.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.special import chdtrc, gammaln

from jdse.estimation.metering import MeterPlacement
from jdse.estimation.runner import FilterRun
from jdse.filters.sparse.assumptions import FAULT_CHANCE, LONGEST_WAIT, OUTLIER_CHANCE

# A step of the regulated voltages, in p.u., that may be a tap's.
_LEVEL_STEP = 0.004

# The frames that are looked back on.
WINDOW = 10
# A normalised residual beyond this is an outlier.
OUTLIER_SIGMAS = 3.5
# A run of outliers at one meter is new for so many frames.
_NEW_FOR = 4
# So many outliers close together are a cluster.
CLUSTER = 3
# Random outliers may be this many times as frequent as the filter assumes.
RATE_MARGIN = 3
# The chance of a false alarm in a frame, which falls on grids of more than so many nodes.
_FALSE_ALARMS = 0.05
_SMALL_GRID = 120
# A jump of a load or a set point by so many σ may hide a change.
_GREAT_JUMP = 20.0


class Window(NamedTuple):
    """The latest frames, oldest first.

    Attributes:
        outlier: The sign of each normalised residual that was outlying, and otherwise 0.
        level: The mean of the regulated voltages, or NaN.
    """

    outlier: Int[np.ndarray, "frames meters"]
    level: Float[np.ndarray, " frames"]
    times: list[Any]

    @classmethod
    def blank(cls) -> "Window":
        return cls(np.zeros((WINDOW, 0), np.int8), np.full(WINDOW, np.nan), [None] * WINDOW)

    def extended(self, run: FilterRun, metering: MeterPlacement) -> "Window":
        """With the frames of a run after its own."""
        (network, _), recording, read, values, _, outcome, *_ = run
        outlier = np.zeros((WINDOW + len(values), len(metering.bus)), np.int8)
        outlier[:WINDOW, : self.outlier.shape[1]] = self.outlier
        is_outage = np.isnan(values) & ~np.isnan(read.values)
        frame, channel = np.nonzero((np.abs(outcome.normalised) > OUTLIER_SIGMAS) | is_outage)
        sign = np.where(outcome.normalised[frame, channel] > 0, 1, -1)
        outlier[WINDOW + frame, read.leader[channel]] = sign
        dead = np.flatnonzero(metering.is_dead)
        outlier[WINDOW:, dead] = metering.reads_live(recording, dead)
        regulated = network.coordinates.polar(outcome.x)[1][:, network.inputs.quantity[:, 1] == "v"]
        level = np.where(np.isfinite(outcome.cost), regulated.mean(axis=1), np.nan)
        return Window(outlier, np.r_[self.level, level], [*self.times, *recording.times])

    def before(self, frame: int) -> "Window":
        """Of an extended window, what came before one of the run's frames."""
        return Window._make(part[frame : frame + WINDOW] for part in self)

    def began(self, frame: int, meters: Bool[np.ndarray, " meters"]) -> int:
        """For how many frames before one of the run's most of these meters have been outlying."""
        now = self.outlier[WINDOW + frame] * meters
        agree = self.before(frame).outlier.astype(int) @ now > 0.4 * max(np.abs(now).sum(), 1)
        # One frame may lack the readings.
        unbroken = np.cumprod((agree | np.r_[False, agree[:-1]])[::-1])
        return int(unbroken.sum())


class Anomaly(NamedTuple):
    """`lasts` tells that some of its outliers were there in the frame before.

    `known_bad` are the meters whose old faults have nothing to do with it.
    """

    frame: int
    nodes: Int[np.ndarray, " suspects"]
    lasts: bool
    known_bad: Int[np.ndarray, " meters"]


def anomalies(
    window: Window, run: FilterRun, metering: MeterPlacement, first: int, since: int
) -> Iterator[Anomaly]:
    """The anomalies of a run that extends the window.

    The run begins with frame `first`, which is `since` frames after the latest change.
    """
    count, (network, _) = len(run.values), run.state
    around = metering.around
    frame, meter = np.nonzero(window.outlier[WINDOW:])
    past = window.outlier[frame[:, None] + np.arange(WINDOW)[::-1], meter[:, None]]
    repeats = np.cumprod(past == window.outlier[WINDOW + frame, meter, None], axis=1).sum(axis=1)
    is_new = (repeats < _NEW_FOR) & (np.count_nonzero(past, axis=1) - repeats < 2)

    age = since + frame
    is_due = np.where(age < LONGEST_WAIT, age & (age - 1), age % LONGEST_WAIT) == 0
    is_due &= (np.count_nonzero(past[:, :_NEW_FOR], axis=1) >= 2) | (repeats >= 2)
    # A voltmeter at 0, or a meter that comes to life, is no random outlier.
    is_supply_change = metering.is_voltmeter[meter] & ~(run.recording.values[frame, meter] > 0.5)
    is_supply_change = is_new & (is_supply_change | metering.is_dead[meter])

    found: dict[int, list[np.ndarray]] = {}
    rate = np.maximum(np.bincount(frame, is_new, count) / len(metering.bus), OUTLIER_CHANCE)
    rate = np.minimum(rate, RATE_MARGIN * OUTLIER_CHANCE)
    # An outlier of no flow is rarer than a random one, and counts as if it had come twice.
    value, std = (part[frame, meter] for part in (run.recording.values, run.recording.std))
    is_no_flow = (np.abs(value) < OUTLIER_SIGMAS * std) & ~metering.is_voltmeter[meter]
    count_as = repeats + is_no_flow / 2
    for among in (np.ones_like(metering.is_voltmeter), metering.is_voltmeter):
        some = is_new & among[meter]
        clusters = _clusters(
            frame[some], around[meter[some]], count_as[some], among @ around, rate, run.outcome.jump
        )
        for number, node in clusters:
            found.setdefault(number, []).append(node)
    for place in np.flatnonzero(is_due | is_supply_change):
        found.setdefault(frame[place], []).append(around[[meter[place]]].indices)
    regulated = np.flatnonzero(network.inputs.quantity[:, 1] == "v")
    is_uneven = _level_jumps(window.level) | _voltmeters_disagree(run)
    for jump in np.flatnonzero(is_uneven | _begins_to_fail(window, run, first)):
        found.setdefault(int(jump), [regulated])
    # Nothing has yet confirmed the network as it was saved.
    if first == 0 and around.shape[1] <= _SMALL_GRID and np.any(frame == 0):
        found.setdefault(0, []).append(around[meter[frame == 0]].indices)
    for number, node in _hidden_changes(run):
        found.setdefault(number, []).append(node)
    for number in sorted(found):
        lasts = bool(np.any(repeats[frame == number] >= 2))
        nodes, new = np.unique(np.concatenate(found[number])), meter[(frame == number) & is_new]
        is_cluster = np.count_nonzero(around[new][:, nodes].sum(axis=1)) >= CLUSTER
        earlier = np.count_nonzero(window.outlier[number : number + WINDOW - _NEW_FOR + 1], axis=0)
        yield Anomaly(int(number), nodes, lasts, np.flatnonzero(is_cluster & (earlier > 1)))


def _clusters(
    frame: np.ndarray,
    around: sparse.csr_array,
    repeats: np.ndarray,
    meters_near: np.ndarray,
    rate: np.ndarray,
    jump: np.ndarray,
) -> Iterator[tuple[int, np.ndarray]]:
    """The frames and nodes round which there are more outliers than a Poisson process allows.

    Among the m meters near a node, k outliers have the chance e^(-μ) μᵏ / k!, with μ = m `rate`.
    Each repeat with the same sign has `rate` / 2. Bonferroni's correction shares the false alarms
    out among the nodes.
    """
    nodes, reading = len(meters_near), np.repeat(np.arange(len(frame)), np.diff(around.indptr))
    keys, place, count = np.unique(
        frame[reading] * nodes + around.indices, return_inverse=True, return_counts=True
    )
    number, node = np.divmod(keys, nodes)
    mean = rate[number] * meters_near[node]
    log_odds = (mean - count * np.log(mean) + gammaln(count + 1)) * (count > mean)
    log_odds -= np.bincount(place, repeats[reading], len(keys)) * np.log(rate[number] / 2)
    log_odds -= np.log(_FALSE_ALARMS) * (jump[number, node].max(axis=1) > _GREAT_JUMP**2)
    # On a large grid screening costs more, so false alarms must be rarer.
    is_anomalous = log_odds > np.log(nodes / _FALSE_ALARMS * max(nodes / _SMALL_GRID, 1) ** 2)
    for each in np.unique(number[is_anomalous]):
        yield each, node[is_anomalous & (number == each)]


def _hidden_changes(run: FilterRun) -> Iterator[tuple[int, np.ndarray]]:
    """The frames and nodes with a great jump of a set point, or of two neighbours' powers."""
    network, jumps = run.state.network, np.asarray(run.outcome.jump) > _GREAT_JUMP**2
    for frame in np.flatnonzero(jumps.any(axis=(1, 2))):
        nodes = np.flatnonzero(jumps[frame].any(axis=1))
        is_odd = jumps[frame, nodes, 1] & (network.inputs.quantity[nodes, 1] == "v")
        if len(nodes) > 1:
            is_odd |= np.diff(network.grid.admittance[nodes][:, nodes].indptr) > 1
        if is_odd.any():
            yield int(frame), nodes[is_odd]


def _level_jumps(level: np.ndarray) -> Bool[np.ndarray, " frames"]:
    """Frames in which the regulated voltages step by far more than their median step before."""
    steps = np.nan_to_num(np.abs(np.diff(level)))
    jumps = steps[WINDOW - 1 :] > _LEVEL_STEP
    for frame in np.flatnonzero(jumps):
        *earlier, step = steps[frame : frame + WINDOW]
        jumps[frame] = step > OUTLIER_SIGMAS * np.median(earlier)
    return jumps


def _voltmeters_disagree(run: FilterRun) -> Bool[np.ndarray, " frames"]:
    """By a χ² test of their normalised residuals, with a degree of freedom for each.

    One step of a tap may make an outlier of none of them.
    """
    outcome, is_voltmeter = run.outcome, run.channels.meters.quantity == "v"
    squared = np.where(outcome.rejected, np.nan, outcome.normalised**2)[:, is_voltmeter]
    # A normalised residual is in σ of the whole error, of which the offsets have taken a part.
    left = np.minimum(outcome.noise_in(slice(None))[:, 0] / outcome.scale, 1)
    count, readings = (np.isfinite(a).sum(axis=1).clip(min=1) for a in (squared, run.values))
    return chdtrc(count, np.nansum(squared, axis=1) / left) < FAULT_CHANCE / readings


def _begins_to_fail(window: Window, run: FilterRun, first: int) -> Bool[np.ndarray, " frames"]:
    """Frames that could not be fitted, unless those before could not either."""
    fails = np.isnan(window.level)
    is_early = first + np.arange(len(run.values)) < _NEW_FOR
    return fails[WINDOW:] & (~fails[WINDOW - _NEW_FOR : -_NEW_FOR] | is_early)
