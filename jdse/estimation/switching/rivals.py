"""Hypotheses that compete with the one in force, each told by how its events differ."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from jaxtyping import Float

from jdse.estimation.sparse.runner import FilterState
from jdse.estimation.switching.changes import Event, Found
from jdse.estimation.switching.evidence import Misfit
from jdse.estimation.switching.networks import differing

# A rival that trails by less than this is as good an explanation. One for a change that was never
# adopted must be nearer, if it is to widen the intervals for good.
TIE, _NEAR_MISS = 9.0, 4.0
# A young rival may trail by more, since its evidence is yet to come.
_HEAD_START = 14.0
_HYSTERESIS = 2.0
LONGEST_RUN, _SAME = 6, 1e-6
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
        return self.lead > -TIE

    @property
    def keys(self) -> set[tuple[str, int]]:
        return {event.key for event in self.withdraws + self.adds}

    @property
    def is_twin(self) -> bool:
        """Whether it gives the very states of the hypothesis in force."""
        return bool(self.withdraws) and self.spread.max() < _SAME**2

    def may_explain(self, buses: np.ndarray) -> bool:
        """Whether it is a doubt that bears on these buses."""
        bears = self.spread[buses].max(initial=0) > 0.1 * self.spread.max()
        return self.state is None and bool(self.adds) and bears and not self.is_twin

    def found(self, in_force: Found, told: np.ndarray) -> Found:
        found = in_force | {event.key: event.before for event in reversed(self.withdraws)}
        return differing(found | {event.key: event.value for event in self.adds}, told)

    def against_winner(self, winner: "Rival") -> "Rival":
        """The same hypothesis, once another that has run as long is in force."""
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
        if self.own.frames < LONGEST_RUN and not self.is_twin:
            return self if self.lead > -TIE - _HEAD_START / self.own.frames**2 else None
        stays = self.is_tied if self.withdraws else self.lead > -_NEAR_MISS
        blank = Misfit.blank()
        return replace(self, state=None, own=blank, against=blank) if stays else None

    def woken(self, state: FilterState) -> "Rival":
        """Errors that last will speak again as they did before, which must not tip the balance."""
        return replace(self, state=state, price=-self.lead, evidence=0.0, margin=2 * TIE)


def doubt_of(rivals: Sequence[Rival]) -> Float[np.ndarray, "buses 2"] | None:
    """What the variances must grow by, for the intervals to reach the tied rivals' states."""
    spreads = [rival.spread for rival in rivals if rival.is_tied]
    return _COVER * np.max(spreads, axis=0) if spreads else None


def _without(events: tuple[Event, ...], others: tuple[Event, ...]) -> tuple[Event, ...]:
    return tuple(event for event in events if event not in others)
