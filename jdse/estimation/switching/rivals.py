"""Hypotheses that compete with the one in force, each told by how its events differ."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from jaxtyping import Float

from jdse.estimation.sparse.runner import FilterState
from jdse.estimation.switching.changes import Event, Found
from jdse.estimation.switching.evidence import SPIKE, Misfit
from jdse.estimation.switching.metering import Metering
from jdse.estimation.switching.networks import differing

# A rival that trails by less than this is as good an explanation. One for a change that was never
# adopted must be nearer, if it is to widen the intervals for good.
_TIE, _NEAR_MISS = 9.0, 4.0
# A young rival may trail by more, since its evidence is yet to come.
_HEAD_START = 14.0
_HYSTERESIS = 2.0
# Loads and set points do jump. So with less evidence than this from meters, a change must explain
# more than one jump. If it explains just one it is a doubt, and so spared the margin in its price.
_LEAST_READ, _ONE_JUMP, _BENEFIT_OF_DOUBT = 8.0, 36.0, 10.0
_LONGEST_RUN, _SAME = 8, 1e-6
# With this share of a tied rival's squared distance in the variance, a 95 % interval reaches it.
_COVER = 0.3


@dataclass(frozen=True, eq=False)
class Rival:
    """It runs for a few frames with a filter of its own. If it is then tied, it stays as a doubt.

    Attributes:
        price: What its evidence must pay. It is negative for one that withdraws events.
        margin: The lead that it needs to be adopted.
        state: None for a doubt.
        own, against: Its misfit, and that of the hypothesis in force, since it began to run.
        spread: The squares of its latest differences in |V| and in angle.
    """

    withdraws: tuple[Event, ...]
    adds: tuple[Event, ...]
    price: float
    state: FilterState | None = None
    margin: float = 0.0
    own: Misfit = field(default_factory=Misfit.blank)
    against: Misfit = field(default_factory=Misfit.blank)
    evidence: float = 0.0
    spread: Float[np.ndarray, "buses 2"] = field(default_factory=lambda: np.zeros((0, 2)))

    @property
    def lead(self) -> float:
        return self.evidence - self.price

    @property
    def is_tied(self) -> bool:
        return self.is_near(0)

    @property
    def stays(self) -> bool:
        """Whether it is near enough to remain as a doubt."""
        return self.is_tied if self.withdraws else self.lead > -_NEAR_MISS

    @property
    def keys(self) -> set[tuple[str, int]]:
        return {event.key for event in self.withdraws + self.adds}

    @property
    def is_twin(self) -> bool:
        """Whether it gives the very states of the hypothesis in force."""
        return bool(self.withdraws) and self.spread.max() < _SAME**2

    def is_near(self, lead: float) -> bool:
        return self.lead > lead - _TIE

    def may_explain(self, buses: np.ndarray) -> bool:
        """Whether it is a doubt that bears on these buses."""
        bears = self.spread[buses].max(initial=0) > 0.1 * self.spread.max()
        return self.state is None and bool(self.adds) and bears and not self.is_twin

    def found(self, in_force: Found, told: np.ndarray) -> Found:
        found = in_force | {event.key: event.before for event in reversed(self.withdraws)}
        return differing(found | {event.key: event.value for event in self.adds}, told)

    def weighed(
        self, own: Misfit, against: Misfit, metering: Metering, recurring: float, is_late: bool
    ) -> "Rival":
        """After one more frame. It `is_late` if it starts after the change that it stands for."""
        if is_late:
            # Loads that jumped to hide the change jump back, which says nothing.
            own = own._replace(surprise=against.surprise)
        both = replace(self, own=self.own.plus(own), against=self.against.plus(against))
        return both.judged(metering, recurring)

    def judged(self, metering: Metering, recurring: float) -> "Rival":
        jumps = self.against.surprise - self.own.surprise
        read = self.against.cost(metering, recurring) - self.own.cost(metering, recurring) - jumps
        evidence = read + jumps
        if abs(read) > SPIKE and evidence / read < 0.5:
            evidence = read / 2  # Meters outvote the forecast.
        elif self.price > 0 and read < _LEAST_READ and not self.withdraws:
            most = max(self.price - 1, evidence - _ONE_JUMP)
            evidence = min(evidence + _BENEFIT_OF_DOUBT * (jumps > _LEAST_READ), most)
        return replace(self, evidence=evidence)

    def gains(self, recurring: float) -> np.ndarray:
        """At each meter, and last in the forecast."""
        gains = self.against.by_meter(recurring) - self.own.by_meter(recurring)
        return np.r_[gains, self.against.surprise - self.own.surprise]

    def competes(self, other: "Rival", recurring: float) -> bool:
        """Whether both explain the same readings. If they do not, both may be true."""
        if self.own.frames != other.own.frames:
            return False
        own, others = (np.maximum(each.gains(recurring), 0) for each in (self, other))
        return bool(self.keys & other.keys or np.minimum(own, others).sum() > 0.5 * own.sum())

    def against_winner(self, winner: "Rival") -> "Rival":
        """The same hypothesis, once another is in force."""
        withdraws = _without(winner.adds, self.adds) + _without(self.withdraws, winner.withdraws)
        return replace(
            self,
            withdraws=withdraws,
            adds=_without(winner.withdraws, self.withdraws) + _without(self.adds, winner.adds),
            price=self.price - winner.price,
            evidence=self.evidence - winner.evidence,
            against=winner.own,
            margin=_HYSTERESIS,
        )

    def after_frame(self) -> "Rival | None":
        """Running on, resting as a doubt, or given up."""
        if not self.own.frames:
            return self
        if self.own.frames < _LONGEST_RUN and not self.is_twin:
            return self if self.lead > -_TIE - _HEAD_START / self.own.frames**2 else None
        return self.resting() if self.stays else None

    def resting(self) -> "Rival":
        return replace(self, state=None, own=Misfit.blank(), against=Misfit.blank())

    def woken(self, state: FilterState) -> "Rival":
        """Errors that last will speak again as they did before, which must not tip the balance."""
        return replace(self, state=state, price=-self.lead, evidence=0.0, margin=2 * _TIE)


def doubt_of(rivals: Sequence[Rival]) -> Float[np.ndarray, "buses 2"] | None:
    """What the variances must grow by, for the intervals to reach the tied rivals' states."""
    spreads = [rival.spread for rival in rivals if rival.is_tied]
    return _COVER * np.max(spreads, axis=0) if spreads else None


def _without(events: tuple[Event, ...], others: tuple[Event, ...]) -> tuple[Event, ...]:
    return tuple(event for event in events if event not in others)
