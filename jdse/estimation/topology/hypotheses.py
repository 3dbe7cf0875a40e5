"""Hypotheses about the network, and the evidence for each.

The `EventLog` is the hypothesis in force, and a `Hypothesis` is an alternative, given by how its
events differ. Both filters' residuals are summed over the same frames into a robust χ², and

    2 log(posterior odds) = χ²(in force) - χ²(alternative) - penalty.

An alternative is accepted above one limit, dropped below another, and otherwise runs on, as in
the sequential probability ratio test of Wald, *Sequential Analysis* (1947).
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import expit

from jdse.estimation.metering import MeterPlacement
from jdse.estimation.runner import FilterRun, FilterState
from jdse.estimation.topology.changes import (
    ChangeKind,
    Event,
    Found,
    ModelChange,
    Proposal,
    differing,
    stated,
    with_proposal,
)
from jdse.filters.sparse.assumptions import (
    DEVICE_COST,
    FAULT_COST,
    MENDED_COST,
    OUTLIER_COST,
    TIE,
    covering,
)
from jdse.grid.network import Grid
from jdse.grid.recording import whole_turns
from jdse.grid.switchgear.equipment import NONE
from jdse.gridmodel.capacity import padded

# The most frames for which a hypothesis has a filter of its own.
_LONGEST_RUN = 8

# Voltages that differ by less than this are the same.
_SAME = 1e-6


class ErrorModel(NamedTuple):
    """The filter's variance for a meter, relative to the stated one, and its random part."""

    variance: float = 1.0
    random: float = 0.5

    @classmethod
    def of(cls, run: FilterRun) -> "ErrorModel":
        return cls._make(run.outcome.noise_in(0))

    @property
    def correlation(self) -> float:
        """Of the error between any two frames."""
        return 1 - self.random / self.variance


class ChiSquare(NamedTuple):
    """How badly a hypothesis explains some frames, by the filter's own densities.

    These are sums over frames. A meter that has joined since costs nothing in the earlier ones.

    Attributes:
        squares: Of each meter's residuals in σ, where they are not outliers.
        outliers: How many of its readings are.
        surprise: The forecast's part of the cost, from the steps of loads and set points.
    """

    squares: Float[np.ndarray, " meters"]
    outliers: Float[np.ndarray, " meters"]
    surprise: float
    frames: int

    @classmethod
    def blank(cls) -> "ChiSquare":
        return cls(np.zeros(0), np.zeros(0), 0.0, 0)

    @classmethod
    def of(cls, run: FilterRun, metering: MeterPlacement, errors: ErrorModel) -> "ChiSquare":
        """Of a run of one frame, whose state is that before it."""
        read, outcome, meters = run.channels, run.outcome, len(metering.bus)
        error = read.values[0] - outcome.expected[0]
        error -= metering.is_angle[read.leader] * whole_turns(error)
        error -= (
            padded(run.state.memory.meters.offset, meters)[read.leader] * read.variance[0] ** 0.5
        )
        scale = errors.variance
        counts = ~np.isnan(read.values[0]) & (read.variance[0] > 0)
        squared = error**2 / np.where(counts, scale * read.variance[0], 1)
        # A reading that only waits is paid for as a jump, if it turns out to be one.
        waits = outcome.rejected[0] & (outcome.normalised[0] ** 2 < MENDED_COST)
        counts &= ~waits
        is_outlier = counts & (
            outcome.rejected[0] | (squared > OUTLIER_COST) | np.isnan(run.values[0])
        )
        squared = np.where(counts & ~is_outlier, np.nan_to_num(squared, nan=TIE), 0)
        is_read = metering.is_dead & ~np.isnan(run.recording.values[0])
        is_live = is_read & metering.reads_live(run.recording)[0]
        return cls(
            np.bincount(read.leader, squared, meters) + 0.5 * (is_read & ~is_live),
            np.bincount(read.leader, is_outlier, meters) + is_live,
            float(outcome.surprise[0]),
            1,
        )

    def plus(self, later: "ChiSquare") -> "ChiSquare":
        more = 0, len(later.squares) - len(self.squares)
        return ChiSquare(
            np.pad(self.squares, more) + later.squares,
            np.pad(self.outliers, more) + later.outliers,
            self.surprise + later.surprise,
            self.frames + later.frames,
        )

    def by_meter(self, correlation: float) -> Float[np.ndarray, " meters"]:
        """A systematic error correlates n frames by ρ, so that they count for less.

        The divisor is the design effect 1 + (n - 1) ρ of Kish, *Survey Sampling* (1965).
        """
        independent = self.squares / (1 + (self.frames - 1) * correlation)
        return np.minimum(independent + OUTLIER_COST * self.outliers, FAULT_COST)

    def cost(self, metering: MeterPlacement, correlation: float) -> float:
        """-2 log-likelihood, with each meter's and device's part capped at the cost of a fault."""
        by_device = np.bincount(metering.device, self.by_meter(correlation))
        return float(np.minimum(by_device, DEVICE_COST).sum() + self.surprise)


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """It runs for a few frames with a filter of its own. If it is then tied, it stays dormant.

    Attributes:
        penalty: -2 log of its prior odds. It is negative for one that withdraws events.
        margin: The `log_odds` that it needs to be accepted.
        state: None while it is dormant.
        own, against: Its χ², and that of the hypothesis in force, since it began to run.
        evidence: Twice its log-likelihood ratio to the hypothesis in force.
        spread: The squares of its latest differences in |V| and in angle.
    """

    withdraws: tuple[Event, ...]
    adds: tuple[Event, ...]
    penalty: float
    state: FilterState | None = None
    margin: float = 0.0
    own: ChiSquare = field(default_factory=ChiSquare.blank)
    against: ChiSquare = field(default_factory=ChiSquare.blank)
    evidence: float = 0.0
    spread: Float[np.ndarray, "buses 2"] = field(default_factory=lambda: np.zeros((0, 2)))

    @property
    def log_odds(self) -> float:
        """Twice the logarithm of its posterior odds against the hypothesis in force."""
        return self.evidence - self.penalty

    @property
    def chance(self) -> float:
        """A penalty has a margin against false events, which an interval should not have."""
        has_margin = self.state is not None or self.is_promising
        return float(expit(min(self.log_odds + 2 * TIE * has_margin + 1, 0) / 2))

    @property
    def is_proven(self) -> bool:
        """The forecast is the weaker witness, so what rests on it must be more than a tie."""
        of_forecast = (self.against.surprise - self.own.surprise) * (not self.withdraws)
        return self.log_odds > self.margin + float(np.clip(of_forecast, 0, 2 * TIE))

    @property
    def is_promising(self) -> bool:
        """Whether it is a new change whose evidence has come half way."""
        return not self.withdraws and 0 < self.penalty / 2 <= self.evidence

    @property
    def is_tied(self) -> bool:
        return self.is_near(0)

    @property
    def stays(self) -> bool:
        """Whether it is near enough to be kept dormant."""
        return self.is_tied if self.withdraws else self.is_promising or self.log_odds > -TIE

    @property
    def keys(self) -> set[tuple[str, int]]:
        return {event.key for event in self.withdraws + self.adds}

    @property
    def is_equivalent(self) -> bool:
        """Whether it gives the very states of the hypothesis in force."""
        return bool(self.withdraws) and self.spread.max() < _SAME**2

    def is_near(self, log_odds: float) -> bool:
        return self.log_odds > log_odds - 2 * TIE

    def may_explain(self, buses: np.ndarray) -> bool:
        """Whether it is dormant, and bears on these buses."""
        bears = self.spread[buses].max(initial=0) > 0.1 * self.spread.max()
        return self.state is None and bool(self.adds) and bears and not self.is_equivalent

    def found(self, in_force: Found, told: np.ndarray) -> Found:
        found = in_force | {event.key: event.before for event in reversed(self.withdraws)}
        return differing(found | {event.key: event.value for event in self.adds}, told)

    def updated(
        self,
        own: ChiSquare,
        against: ChiSquare,
        metering: MeterPlacement,
        correlation: float,
        is_late: bool,
    ) -> "Hypothesis":
        """After one more frame. It `is_late` if it starts after the change that it stands for."""
        if is_late:
            # Loads that jumped to hide the change jump back, which says nothing.
            own = own._replace(surprise=against.surprise)
        both = replace(self, own=self.own.plus(own), against=self.against.plus(against))
        return both.rescored(metering, correlation)

    def rescored(self, metering: MeterPlacement, correlation: float) -> "Hypothesis":
        against, own = (each.cost(metering, correlation) for each in (self.against, self.own))
        return replace(self, evidence=against - own)

    def reductions(self, correlation: float) -> np.ndarray:
        """Of the cost at each meter, and last in the forecast."""
        reductions = self.against.by_meter(correlation) - self.own.by_meter(correlation)
        return np.r_[reductions, self.against.surprise - self.own.surprise]

    def competes(self, other: "Hypothesis", correlation: float) -> bool:
        """Whether both explain the same readings. If they do not, both may be true."""
        if self.own.frames != other.own.frames:
            return False
        own, others = (np.maximum(each.reductions(correlation), 0) for each in (self, other))
        return bool(self.keys & other.keys or np.minimum(own, others).sum() > 0.5 * own.sum())

    def relative_to(self, accepted: "Hypothesis") -> "Hypothesis":
        """The same hypothesis, once another is in force."""
        undone = _without(accepted.adds, self.adds)
        return replace(
            self,
            withdraws=undone + _without(self.withdraws, accepted.withdraws),
            adds=_without(accepted.withdraws, self.withdraws) + _without(self.adds, accepted.adds),
            penalty=self.penalty - accepted.penalty,
            evidence=self.evidence - accepted.evidence,
            against=accepted.own,
            margin=TIE / 2,
        )

    def after_frame(self) -> "Hypothesis | None":
        """Still running, dormant, or None if it is rejected."""
        if not self.own.frames:
            return self
        if self.own.frames < _LONGEST_RUN and not self.is_equivalent:
            # An outlier may have misled the first frames, and their evidence is yet to come.
            to_come = FAULT_COST / self.own.frames**2
            return self if self.is_near(-to_come) or self.is_promising else None
        return self.suspended() if self.stays else None

    def suspended(self) -> "Hypothesis":
        return replace(self, state=None, own=ChiSquare.blank(), against=ChiSquare.blank())

    def resumed(self, state: FilterState) -> "Hypothesis":
        """Systematic errors will give the same evidence again, which must not count twice."""
        return replace(self, state=state, penalty=-self.log_odds, evidence=0.0, margin=OUTLIER_COST)


def added_variance(hypotheses: Sequence[Hypothesis]) -> Float[np.ndarray, "buses 2"] | None:
    """What the variances must grow by, for the intervals to cover the other hypotheses' states.

    As in a Gaussian mixture, an alternative adds its chance times its squared distance. The largest
    such term is taken.
    """
    spreads = [covering(each.chance) * each.spread for each in hypotheses if each.chance > 0.025]
    return np.max(spreads, axis=0) if spreads else None


def _without(events: tuple[Event, ...], others: tuple[Event, ...]) -> tuple[Event, ...]:
    return tuple(event for event in events if event not in others)


@dataclass(frozen=True, eq=False)
class EventLog:
    """`told_in` has the frame in which each position was last told to change."""

    told: np.ndarray
    told_in: dict[int, int] = field(default_factory=dict)
    found: Found = field(default_factory=dict)
    events: tuple[Event, ...] = ()

    def after_telling(self, grid: Grid, told: np.ndarray, frame: int) -> "EventLog":
        """A told change overrides what was found of it, and of the other statuses of its branch."""
        targets, rows = grid.switchgear.targets, told != self.told
        switched = np.where(targets.tap == NONE, targets.branch, NONE)
        rows |= np.isin(switched, switched[rows]) & (switched != NONE)
        found = {
            k: v for k, v in self.found.items() if k[0] != ChangeKind.POSITION or not rows[k[1]]
        }
        told_in = self.told_in | dict.fromkeys(np.flatnonzero(rows).tolist(), frame)
        return EventLog(told, told_in, found, self.events)

    def found_with(self, proposal: Proposal) -> Found:
        return with_proposal(self.found, proposal, self.told)

    def adopting(self, changes: list[ModelChange], frame: int, time: Any) -> "EventLog":
        """Without any trial. Each change undoes the other value of a status."""
        events = [Event(*change, 1 - change.value, frame, time) for change in changes]
        found = differing(self.found | {event.key: event.value for event in events}, self.told)
        return replace(self, found=found, events=(*self.events, *events))

    def hypothesis_for(
        self, proposal: Proposal, frame: int, times: list[Any], began: int
    ) -> Hypothesis:
        """For changes seen in `frame`, which is the last of `times`, and `began` frames before it.

        One that is no later than the last event of its element corrects that event.
        """
        withdraws, adds = [], []
        for kind, place, value in proposal.changes:
            told_in = self.told_in.get(place, 0) if kind == ChangeKind.POSITION else 0
            onset = max(frame - began, told_in)
            before = self.found.get((kind, place), stated(self.told, kind, place))
            event = Event(kind, place, value, before, onset, times[onset - frame - 1])
            last = next((e for e in reversed(self.events) if e.key == event.key), None)
            if last and last.frame >= told_in and (onset <= last.frame or kind.is_correction):
                withdraws.append(last)
                event = replace(last, value=value)
            adds += [event] * (event.value != event.before)
        return Hypothesis(tuple(withdraws), tuple(adds), proposal.penalty)

    def accepting(self, hypothesis: Hypothesis, explained: np.ndarray) -> "EventLog":
        events = [event for event in self.events if event not in hypothesis.withdraws]
        # Evidence is against no change at all, and so adds to that for what is replaced.
        replaced = [event.evidence for event in self.events if event in hypothesis.withdraws]
        evidence = hypothesis.evidence + max(replaced, default=0)
        earlier = [
            meter
            for event in self.events
            if event in hypothesis.withdraws
            for meter in event.explains
        ]
        explains = (*earlier, *explained.tolist())
        events += [
            replace(event, evidence=evidence, alternatives="", explains=explains)
            for event in hypothesis.adds
        ]
        return replace(self, found=hypothesis.found(self.found, self.told), events=tuple(events))
