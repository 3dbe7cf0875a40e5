"""One frame, taken under the hypothesis in force and under each of its rivals."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jdse.estimation.switching.alarm import WINDOW, Alarm, Window
from jdse.estimation.switching.changes import Event, Kind, Proposal
from jdse.estimation.switching.evidence import SPIKE, Errors
from jdse.estimation.switching.ledger import Ledger
from jdse.estimation.switching.rivals import Rival, doubt_of
from jdse.estimation.switching.screening import in_series, is_switching
from jdse.estimation.switching.trials import Trial, Trials
from jdse.estimation.switching.wording import alternative
from jdse.grid.switchgear.equipment import NONE

# About this many nodes are run in all, by no fewer and no more than so many rivals.
_NODES_RUN, _FEWEST_RUNNING, _MOST_RUNNING = 6000, 4, 14
_MOST_DOUBTS, _MOST_TRANSFERS = 24, 3
# A change that leaves this share of all readings unexplained is not what is wrong.
_MOST_OUTLIERS = 0.2
# In this many frames at the start, nothing has yet spoken for the saved model.
_EARLY = 2


class Contest:
    """`leader` is the frame under the hypothesis in force."""

    def __init__(self, trials: Trials, rivals: Sequence[Rival]) -> None:
        self._trials, self._search = trials, trials.search
        self.leader = trials.at(self.ledger.found, trials.state)
        self._most = int(
            np.clip(_NODES_RUN // self._search.grid.nodes, _FEWEST_RUNNING, _MOST_RUNNING)
        )
        self._doubts = [rival for rival in rivals if rival.state is None]
        self._running: dict[Rival, Trial] = {}
        for rival in rivals:
            self._resume(rival)

    @property
    def ledger(self) -> Ledger:
        return self._trials.ledger

    def enter(
        self, proposals: Sequence[Proposal], window: Window, alarm: Alarm, woken: list[Rival]
    ) -> None:
        """Start a rival for each new proposal, and give the `woken` doubts another run."""
        for doubt in [doubt for doubt in self._doubts if doubt in woken][-self._most :]:
            self._doubts.remove(doubt)
            self._resume(doubt.woken(self.leader.before))
        started = {rival: each for each in proposals if (rival := self._start(each, window))}
        if all(rival.lead <= 0 for rival in self._running):
            started |= self._transfers(started, window, alarm)
        self._along_the_line(started, window)

    def decide(self) -> bool:
        """Whether a rival has won, and is now in force."""
        most = max(_MOST_OUTLIERS * np.isfinite(self._trials.frame.values).sum(), 2)
        ready = [
            rival
            for rival, trial in self._running.items()
            if rival.lead > rival.margin and trial.is_fitted
            if trial.misfit().outliers.sum() <= most
        ]
        if not ready:
            return False
        winner, recurring = max(ready, key=lambda rival: rival.lead), self._errors().recurring
        former = Rival((), (), 0.0, own=winner.against, against=winner.against)
        others = {former: self.leader} | {
            rival: trial
            for rival, trial in self._running.items()
            if rival is not winner and rival.competes(winner, recurring)
        }
        # Another reading of the same event remains a doubt, though its run cannot be compared.
        others_too = self._doubts + [
            r for r in self._running if r not in others and r is not winner
        ]
        alike = [
            r for r in others_too if r.spread.size and set(r.withdraws) & set(winner.withdraws)
        ]
        self._doubts = [doubt for doubt in self._doubts if not doubt.keys & winner.keys]
        self._doubts += [r.against_winner(winner).resting() for r in alike]
        self.leader, ledger = self._running[winner], self.ledger.adopting(winner)
        self._trials = self._trials._replace(ledger=ledger, state=self.leader.before)
        self._running = {
            rival.against_winner(winner).judged(trial.metering, recurring): trial
            for rival, trial in others.items()
        }
        return True

    def close(self) -> tuple[np.ndarray | None, Ledger, tuple[Rival, ...]]:
        """The doubt about this frame's states, and what goes on to the next."""
        here, weighed = self.leader.voltages(), []
        for rival, trial in sorted(self._running.items(), key=lambda pair: -pair[0].lead):
            there = trial.voltages()
            apart = np.c_[np.abs(there) - np.abs(here), np.angle(there * here.conj())]
            weighed.append(replace(rival, state=trial.run.state, spread=np.nan_to_num(apart) ** 2))
        rivals, in_question = weighed + self._doubts, {e for r in weighed for e in r.withdraws}
        events = (self._annotated(e, rivals) if e in in_question else e for e in self.ledger.events)
        kept = [after for rival in weighed if (after := rival.after_frame())]
        running = [rival for rival in kept if rival.state]
        rest = [rival for rival in kept if not rival.state]
        rest += [rival.resting() for rival in running[self._most :] if rival.stays]
        going_on = *running[: self._most], *(self._doubts + rest)[-_MOST_DOUBTS:]
        return doubt_of(rivals), replace(self.ledger, events=tuple(events)), going_on

    def _resume(self, rival: Rival) -> None:
        if rival.state is not None:
            found = rival.found(self.ledger.found, self.ledger.told)
            self._weigh(rival, self._trials.at(found, rival.state))

    def _start(self, proposal: Proposal, window: Window) -> Rival | None:
        """Unless it is running already."""
        if self._is_running(proposal):
            return None
        proposal, trial = self._trials.of(proposal)
        if self._is_running(proposal):
            return None
        cured = self.leader.misfit().outliers > trial.misfit().outliers
        began = window.began(0, cured)
        if began >= min(self._search.frames, WINDOW) and self._is_in_reading(proposal, cured):
            return None
        rival = self.ledger.rival_for(proposal, self._search.frames, window.times, began)
        if proposal.changes[0].kind != Kind.POSITION and self._search.frames >= _EARLY:
            # A correction is fitted to this frame, so only later ones can speak for it.
            self._running[rival] = trial
            return rival
        return self._weigh(rival, trial, began > 0)

    def _is_running(self, proposal: Proposal) -> bool:
        ledger, first = self.ledger, proposal.changes[0]
        if first.kind != Kind.POSITION:
            return any(first[:2] in rival.keys and rival.adds for rival in self._running)
        running = (rival.found(ledger.found, ledger.told) for rival in self._running)
        return ledger.found_with(proposal) in (ledger.found, *running)

    def _is_in_reading(self, proposal: Proposal, cured: np.ndarray) -> bool:
        """A shunt that seems off to its bus's meter alone is more often counted in that reading."""
        (kind, row, value), targets = proposal.changes[0], self._search.grid.switchgear.targets
        if kind != Kind.POSITION or targets.appliance[row] == NONE or value != 0:
            return False
        at_bus = self._trials.frame.meters["element_type"].to_numpy()[cured] == "bus"
        return bool(at_bus.all()) and len(set(self.leader.metering.device[cured])) == 1

    def _transfers(
        self, started: dict[Rival, Proposal], window: Window, alarm: Alarm
    ) -> dict[Rival, Proposal]:
        """Load is moved to another feeder by closing a ring and opening it elsewhere."""
        grid = self._search.grid
        for rival, closing in started.items():
            if is_switching(grid, closing.changes[0], 1) and len(closing.changes) == 1:
                found = self.ledger.found_with(closing)
                after = self._search.screen(self._running[rival].seen(), alarm, found)
                pairs = [
                    closing.then(opening)
                    for opening in after
                    if is_switching(grid, opening.changes[0], 0)
                    if opening.changes[0].place != closing.changes[0].place
                ][:_MOST_TRANSFERS]
                return {new: pair for pair in pairs if (new := self._start(pair, window))}
        return {}

    def _along_the_line(self, started: dict[Rival, Proposal], window: Window) -> None:
        """Branches in series look alike, so the neighbours of the best openings are tried too."""
        grid, most = self._search.grid, len(self._running) + self._most
        waiting = {r: p for r, p in started.items() if is_switching(grid, p.changes[-1], 0)}
        while waiting and len(self._running) < most:
            rival = max(waiting, key=lambda rival: rival.lead)
            proposal, best = waiting.pop(rival), max(rival.lead for rival in self._running)
            if rival.evidence < rival.price / 2 or not rival.is_near(best):
                return
            network = self._running[rival].before.network
            for other in in_series(self._search.candidates(network), proposal.changes[-1]):
                next_one = proposal._replace(changes=(*proposal.changes[:-1], other))
                if new := self._start(next_one, window):
                    waiting[new] = next_one

    def _weigh(self, rival: Rival, trial: Trial, is_late: bool = False) -> Rival:
        errors = self._errors(trial)
        misfits = trial.misfit(errors), self.leader.misfit(errors)
        rival = rival.weighed(*misfits, trial.metering, errors.recurring, is_late)
        self._running[rival] = trial
        return rival

    def _errors(self, *others: Trial) -> Errors:
        """A wrong model makes the meters look worse than they are, so the best view holds."""
        views = [Errors.of(each.seen()) for each in (self.leader, *others) if each.is_fitted]
        return min(views, key=lambda view: view.fresh + view.lasting, default=Errors())

    def _annotated(self, event: Event, rivals: Sequence[Rival]) -> Event:
        texts, meters = [], self._trials.frame.meters
        for rival in (rival for rival in rivals if event in rival.withdraws):
            if not rival.adds and rival.own.frames:
                event = replace(event, evidence=-rival.evidence)
            if rival.is_tied:
                blamed = np.flatnonzero(rival.gains(self._errors().recurring)[:-1] < -SPIKE / 2)
                texts.append(alternative(self._search.grid, rival.adds, meters.iloc[blamed]))
        return replace(event, alternatives="; ".join(dict.fromkeys(texts)))
