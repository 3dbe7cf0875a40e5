"""The book of what is taken to be so: the told positions, and the events found since."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jdse.estimation.switching.changes import Event, Found, Kind, Proposal
from jdse.estimation.switching.networks import differing, stated
from jdse.estimation.switching.rivals import Rival
from jdse.grid.network import Grid
from jdse.grid.switchgear.equipment import NONE


@dataclass(frozen=True, eq=False)
class Ledger:
    """`told_in` has the frame in which each position was last told to change."""

    told: np.ndarray
    told_in: dict[int, int] = field(default_factory=dict)
    found: Found = field(default_factory=dict)
    events: tuple[Event, ...] = ()

    def after_telling(self, grid: Grid, told: np.ndarray, frame: int) -> "Ledger":
        """A told change overrides what was found of it, and of the other statuses of its branch."""
        targets, rows = grid.switchgear.targets, told != self.told
        switched = np.where(targets.tap == NONE, targets.branch, NONE)
        rows |= np.isin(switched, switched[rows]) & (switched != NONE)
        found = {k: v for k, v in self.found.items() if k[0] != Kind.POSITION or not rows[k[1]]}
        told_in = self.told_in | dict.fromkeys(np.flatnonzero(rows).tolist(), frame)
        return Ledger(told, told_in, found, self.events)

    def found_with(self, proposal: Proposal) -> Found:
        changed = {(kind, place): value for kind, place, value in proposal.changes}
        return differing(self.found | changed, self.told)

    def rival_for(self, proposal: Proposal, frame: int, times: list[Any], began: int) -> Rival:
        """For changes seen in `frame`, which is the last of `times`, and `began` frames before it.

        One that is no later than the last event of its element corrects that event.
        """
        withdraws, adds = [], []
        for kind, place, value in proposal.changes:
            told_in = self.told_in.get(place, 0) if kind == Kind.POSITION else 0
            onset = max(frame - began, told_in)
            before = self.found.get((kind, place), stated(self.told, kind, place))
            event = Event(kind, place, value, before, onset, times[onset - frame - 1])
            last = next((e for e in reversed(self.events) if e.key == event.key), None)
            if last and last.frame >= told_in and (onset <= last.frame or kind != Kind.POSITION):
                withdraws.append(last)
                event = replace(last, value=value)
            adds += [event] * (event.value != event.before)
        return Rival(tuple(withdraws), tuple(adds), proposal.price)

    def adopting(self, rival: Rival) -> "Ledger":
        events = [event for event in self.events if event not in rival.withdraws]
        # Evidence is against no change at all, and so adds to that for what is replaced.
        replaced = [event.evidence for event in self.events if event in rival.withdraws]
        evidence = rival.evidence + max(replaced, default=0)
        events += [replace(event, evidence=evidence, alternatives="") for event in rival.adds]
        return replace(self, found=rival.found(self.found, self.told), events=tuple(events))
