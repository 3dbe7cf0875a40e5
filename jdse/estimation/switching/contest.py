"""One frame, taken under the hypothesis in force and under each of its rivals."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jdse.errors import listed
from jdse.estimation.fitted import by_bus
from jdse.estimation.sparse.runner import FilterState, Run
from jdse.estimation.switching.alarm import Alarm, Window
from jdse.estimation.switching.changes import Event, Found, Kind, Proposal
from jdse.estimation.switching.evidence import SPIKE, Misfit
from jdse.estimation.switching.ledger import Ledger
from jdse.estimation.switching.metering import Metering
from jdse.estimation.switching.networks import differing
from jdse.estimation.switching.rivals import Rival, doubt_of
from jdse.estimation.switching.screening import is_switching, refined
from jdse.estimation.switching.wording import described
from jdse.grid.recording import Recording, meter_names

if TYPE_CHECKING:
    from jdse.estimation.switching.search import Search

_MOST_RUNNING, _MOST_DOUBTS, _MOST_REFITS = 6, 12, 3
# A change that leaves this share of all readings unexplained is not what is wrong.
_MOST_OUTLIERS = 0.2
_EARLY = 2
_LATE_SURPRISE, _LEAST_READ = 4.0, 8.0


class Taken(NamedTuple):
    """The frame under one hypothesis."""

    before: FilterState
    run: Run
    metering: Metering

    def seen(self) -> Run:
        """As `Runner.run` shows it to a watcher."""
        return self.run._replace(state=self.before)

    def misfit(self, scale: float) -> Misfit:
        return Misfit.of(self.run, self.metering, scale)

    def cost(self) -> float:
        return self.misfit(1).cost(self.metering, 0)

    def voltages(self) -> np.ndarray:
        network = self.run.state.network
        angle, magnitude = network.coordinates.polar(self.run.outcome.x)
        return by_bus(network.grid, magnitude * np.exp(1j * angle), np.nan)[0]


class Contest:
    def __init__(self, search: "Search", frame: Recording, elapsed: np.ndarray) -> None:
        self._search, self._frame, self._elapsed = search, frame, elapsed
        self.ledger = search.ledger
        self.leader = self._take(search.state, self.ledger.found)
        self._doubts = [rival for rival in search.rivals if rival.state is None]
        self._running: dict[Rival, Taken] = {}
        for rival in search.rivals:
            if rival.state is not None:
                self._run(rival)

    def enter(
        self, proposals: Sequence[Proposal], window: Window, alarm: Alarm, woken: list[Rival]
    ) -> None:
        """Start a rival for each new proposal, and give the `woken` doubts another run."""
        for doubt in [doubt for doubt in self._doubts if doubt in woken][-_MOST_RUNNING:]:
            self._doubts.remove(doubt)
            self._run(doubt.woken(self.leader.before))
        started = [self._start(proposal, window) for proposal in proposals]
        if any(rival.lead > 0 for rival in self._running):
            return
        # Load is moved to another feeder by closing a ring and opening it elsewhere.
        for closing, taken in zip(proposals, started, strict=True):
            if taken and is_switching(self._search.grid, closing, 1):
                after = self._search.screen(taken.seen(), alarm, self._with(closing))
                for opening in [p for p in after if is_switching(self._search.grid, p, 0)][:3]:
                    if opening.changes[0].place != closing.changes[0].place:
                        self._start(closing.then(opening), window)
                break

    def decide(self) -> bool:
        """Whether a rival has won, and is now in force."""
        most = _MOST_OUTLIERS * np.isfinite(self._frame.values).sum()
        ready = [
            rival
            for rival, taken in self._running.items()
            if rival.lead > rival.margin
            and np.isfinite(taken.run.outcome.cost[0])
            and taken.misfit(taken.run.outcome.scale[0]).outliers.sum() <= max(most, 2)
        ]
        if not ready:
            return False
        winner = max(ready, key=lambda rival: rival.lead)
        former = Rival((), (), 0.0, own=winner.against, against=winner.against)
        others = {former: self.leader} | {
            rival: taken
            for rival, taken in self._running.items()
            if rival is not winner and self._competes(rival, winner)
        }
        self.leader, self.ledger = self._running[winner], self.ledger.adopting(winner)
        self._running = {rival.against_winner(winner): taken for rival, taken in others.items()}
        self._doubts = [doubt for doubt in self._doubts if not doubt.keys & winner.keys]
        return True

    def close(self) -> tuple[np.ndarray | None, Ledger, tuple[Rival, ...]]:
        """The doubt about this frame's states, and what goes on to the next."""
        here, weighed = self.leader.voltages(), []
        for rival, taken in sorted(self._running.items(), key=lambda pair: -pair[0].lead):
            there = taken.voltages()
            apart = np.c_[np.abs(there) - np.abs(here), np.angle(there * here.conj())]
            weighed.append(replace(rival, state=taken.run.state, spread=np.nan_to_num(apart) ** 2))
        doubt = doubt_of(weighed + self._doubts)
        weighing = {event for rival in weighed for event in rival.withdraws}
        events = tuple(
            self._annotated(event, weighed + self._doubts) if event in weighing else event
            for event in self.ledger.events
        )
        kept = [after for rival in weighed if (after := rival.after_frame())]
        running = [rival for rival in kept if rival.state][:_MOST_RUNNING]
        doubts = self._doubts + [rival for rival in kept if not rival.state]
        return doubt, replace(self.ledger, events=events), (*running, *doubts[-_MOST_DOUBTS:])

    @property
    def _in_force(self) -> tuple[Found, np.ndarray]:
        return self.ledger.found, self.ledger.told

    def _with(self, proposal: Proposal) -> Found:
        found = self.ledger.found | {change[:2]: change.value for change in proposal.changes}
        return differing(found, self.ledger.told)

    def _is_running(self, proposal: Proposal) -> bool:
        first = proposal.changes[0]
        if first.kind == Kind.IMPEDANCE:
            return any(first[:2] in rival.keys and rival.adds for rival in self._running)
        return any(rival.found(*self._in_force) == self._with(proposal) for rival in self._running)

    def _start(self, proposal: Proposal, window: Window) -> Taken | None:
        if self._is_running(proposal):
            return None
        taken = self._take(self.leader.before, self._with(proposal))
        if proposal.changes[0].kind == Kind.IMPEDANCE:
            proposal, taken = self._best_factor(proposal, taken)
            if self._is_running(proposal):
                return None
        began = window.began(0, self.leader.misfit(1).outliers > taken.misfit(1).outliers)
        rival = self.ledger.rival_for(proposal, self._search.frames, window.times, began)
        if proposal.changes[0].kind == Kind.IMPEDANCE and self._search.frames >= _EARLY:
            # Impedances do not change. So one that earlier frames bore must fit later ones, too.
            self._running[rival] = taken
        else:
            self._weigh(rival, taken, began > 0)
        return taken

    def _best_factor(self, proposal: Proposal, taken: Taken) -> tuple[Proposal, Taken]:
        """A fit under a wrong impedance is distorted, so the factor is fitted again under its own.

        Last it is put on the charging too, as it would be for a wrong length.
        """
        tried = [(proposal, taken)]
        for _ in range(_MOST_REFITS):
            candidates = self._search.candidates(taken.before.network)
            proposal = refined(candidates, taken.seen(), proposal, self._with(proposal))
            if proposal.changes[0].kind == Kind.POSITION:
                return proposal, self._take(self.leader.before, self._with(proposal))
            if proposal.gain < 1:
                break
            tried.append((proposal, taken := self._take(self.leader.before, self._with(proposal))))
        series = min(tried, key=lambda pair: pair[1].cost())[0]
        both = series.changes[0], series.changes[0]._replace(kind=Kind.CHARGING)
        length = series._replace(changes=both)
        tried.append((length, self._take(self.leader.before, self._with(length))))
        return min(tried, key=lambda pair: pair[1].cost() + len(pair[0].changes))

    def _take(self, state: FilterState, found: Found) -> Taken:
        search = self._search
        state = search.runner.moved(state, search.networks.at(self.ledger.told, found))
        run = search.runner.run(state, self._frame, self._elapsed)
        return Taken(state, run, search.metering(state.network, self._frame))

    def _run(self, rival: Rival) -> None:
        assert rival.state is not None
        self._weigh(rival, self._take(rival.state, rival.found(*self._in_force)))

    def _weigh(self, rival: Rival, taken: Taken, is_late: bool = False) -> None:
        """Both sides are judged by the smaller of their estimates of the meters' errors."""
        outcomes = [each.run.outcome for each in (self.leader, taken)]
        scale = min(float(o.scale[0]) if np.isfinite(o.cost[0]) else np.inf for o in outcomes)
        scale = 1.0 if np.isinf(scale) else scale
        own, against = rival.own.plus(taken.misfit(scale)), self.leader.misfit(scale)
        if is_late:
            # Loads that jumped to hide the change jump back, which is not the rival's fault.
            own = own._replace(surprise=min(own.surprise, against.surprise + _LATE_SURPRISE))
        against = rival.against.plus(against)
        costs = [each.cost(taken.metering, self._lasting) for each in (against, own)]
        evidence = costs[0] - costs[1]
        # Loads and set points do jump, so no change is adopted unless some meter speaks for it.
        if rival.price > 0 and evidence - (against.surprise - own.surprise) < _LEAST_READ:
            evidence = min(evidence, rival.price - 1)
        self._running[replace(rival, own=own, against=against, evidence=evidence)] = taken

    @property
    def _lasting(self) -> float:
        return max(float(self.leader.run.outcome.lasting[0]), 0.5)

    def _cures(self, rival: Rival) -> np.ndarray:
        """What it gains at each meter, and last in the forecast."""
        gains = rival.against.by_meter(self._lasting) - rival.own.by_meter(self._lasting)
        return np.maximum(np.r_[gains, rival.against.surprise - rival.own.surprise], 0)

    def _competes(self, rival: Rival, winner: Rival) -> bool:
        """Whether it explains the same readings. If it explains others, both may be true."""
        if rival.own.frames != winner.own.frames:
            return False
        if rival.keys & winner.keys:
            return True
        cures = self._cures(rival)
        return bool(np.minimum(cures, self._cures(winner)).sum() > 0.5 * cures.sum())

    def _annotated(self, event: Event, rivals: Sequence[Rival]) -> Event:
        texts, grid = [], self._search.grid
        for rival in rivals:
            if event not in rival.withdraws:
                continue
            if not rival.adds and rival.own.frames:
                event = replace(event, evidence=-rival.evidence)
            if rival.is_tied and rival.adds:
                texts.append(" with ".join(described(grid, other) for other in rival.adds))
            elif rival.is_tied:
                texts.append(self._without_change(rival))
        return replace(event, alternatives="; ".join(dict.fromkeys(texts)))

    def _without_change(self, rival: Rival) -> str:
        worse = rival.own.by_meter(self._lasting) - rival.against.by_meter(self._lasting)
        names = meter_names(self._frame.meters.iloc[np.flatnonzero(worse > SPIKE / 2)])
        return "no change" + f", but a faulty {listed(names)}" * bool(names)
