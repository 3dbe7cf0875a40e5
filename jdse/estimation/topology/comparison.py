"""The likelihood-ratio test: one frame, under the hypothesis in force and under each alternative.

Each hypothesis has a filter of its own, as in multiple-model estimation: Magill, *IEEE Transactions
on Automatic Control* 10 (1965). A new one branches from the state in force. The size of a parameter
error is fitted first, which makes the ratio a generalised one: Willsky and Jones, in volume 21
(1976).
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jdse.estimation.fitted import by_bus
from jdse.estimation.metering import MeterPlacement
from jdse.estimation.runner import FilterRun, FilterState, Runner
from jdse.estimation.topology.candidates import Networks, in_series, is_switching
from jdse.estimation.topology.changes import (
    ChangeKind,
    Event,
    Found,
    Proposal,
    alternative,
    alternatives,
)
from jdse.estimation.topology.detection import (
    RATE_MARGIN,
    WINDOW,
    Anomaly,
    Window,
)
from jdse.estimation.topology.hypotheses import (
    ChiSquare,
    ErrorModel,
    EventLog,
    Hypothesis,
    added_variance,
)
from jdse.estimation.topology.screening import (
    MOST_PROPOSALS,
    refined,
    screen,
)
from jdse.filters.sparse.assumptions import OUTLIER_CHANCE, OUTLIER_COST
from jdse.filters.sparse.problem import Refits
from jdse.grid.recording import Recording
from jdse.grid.switchgear.equipment import NONE

# The hypotheses that run at once have about so many nodes between them, and are at most so many.
_NODES_RUN = 6000
_MOST_RUNNING = 14
_MOST_DORMANT = 24
# The openings that are tried with a closing, and the fits of one line's impedance.
_MOST_TRANSFERS = 3
_MOST_REFITS = 3

# A change that leaves this share of all readings unexplained is not what is wrong.
_MOST_OUTLIERS = 0.2


class _FrameFit(NamedTuple):
    """The frame under one hypothesis."""

    before: FilterState
    run: FilterRun
    metering: MeterPlacement

    @property
    def is_fitted(self) -> bool:
        return bool(np.isfinite(self.run.outcome.cost[0]))

    def seen(self) -> FilterRun:
        """As `Runner.run` passes it to `watch`, with the state before the frame."""
        return self.run._replace(state=self.before)

    def chi_square(self, errors: ErrorModel | None = None) -> ChiSquare:
        return ChiSquare.of(self.seen(), self.metering, errors or ErrorModel.of(self.seen()))

    def cost(self) -> float:
        return self.chi_square(ErrorModel()).cost(self.metering, 0)

    def voltages(self) -> np.ndarray:
        network = self.run.state.network
        angle, magnitude = network.coordinates.polar(self.run.outcome.x)
        return by_bus(network.grid, magnitude * np.exp(1j * angle), np.nan)[0]


class FrameFitter(NamedTuple):
    """Runs the filter on one frame. Proposals change what `log` says, and start from `state`."""

    runner: Runner
    networks: Networks
    frame: Recording
    elapsed: np.ndarray
    log: EventLog
    state: FilterState

    def at(self, found: Found, state: FilterState, refits: Refits = Refits.NEVER) -> _FrameFit:
        network = self.networks.at(self.log.told, found)
        state = self.runner.moved(state, network)
        run = self.runner.run(state, self.frame, self.elapsed, refits=refits)
        return _FrameFit(state, run, self.networks.metering(network, self.frame))

    def of(self, proposal: Proposal) -> tuple[Proposal, _FrameFit]:
        """With an impedance, the proposal is the best that was found for that line."""
        if proposal.changes[0].kind != ChangeKind.IMPEDANCE:
            return proposal, self.at(self.log.found_with(proposal), self.state)
        tried = [*self._refitted(proposal, (ChangeKind.IMPEDANCE,))]
        best = min(tried, key=lambda pair: pair[1].cost() + pair[0].penalty)[0]
        if best.changes[0].kind == ChangeKind.IMPEDANCE:
            tried += self._refitted(best, (ChangeKind.IMPEDANCE, ChangeKind.CHARGING))
        return min(tried, key=lambda pair: pair[1].cost() + pair[0].penalty + len(pair[0].changes))

    def _refitted(
        self, proposal: Proposal, kinds: tuple[ChangeKind, ...]
    ) -> Iterator[tuple[Proposal, _FrameFit]]:
        """A fit under a wrong impedance is distorted, so the factor is fitted again under its own.

        It is put on these `kinds`: for a wrong length, on the charging too.
        """
        for _ in range(_MOST_REFITS):
            changes = tuple(proposal.changes[0]._replace(kind=kind) for kind in kinds)
            proposal = proposal._replace(changes=changes)
            found = self.log.found_with(proposal)
            yield proposal, (fit := self.at(found, self.state))
            candidates = self.networks.candidates(fit.before.network)
            proposal = refined(candidates, fit.seen(), proposal, found)
            if proposal.changes[0].kind == ChangeKind.POSITION:
                yield self.of(proposal)
            if proposal.changes[0].kind == ChangeKind.POSITION or proposal.reduction < 1:
                return


class HypothesisTest:
    """In the frame of this `number`. `current` is its fit under the hypothesis in force."""

    def __init__(self, fitter: FrameFitter, hypotheses: Sequence[Hypothesis], number: int) -> None:
        self._fitter, self._networks, self._number = fitter, fitter.networks, number
        self.current = fitter.at(self.log.found, fitter.state)
        self._most = int(
            np.clip(_NODES_RUN // self._networks.grid.nodes, MOST_PROPOSALS, _MOST_RUNNING)
        )
        self._dormant = [hypothesis for hypothesis in hypotheses if hypothesis.state is None]
        self._running: dict[Hypothesis, _FrameFit] = {}
        for hypothesis in hypotheses:
            self._resume(hypothesis)

    @property
    def log(self) -> EventLog:
        return self._fitter.log

    def add(
        self,
        proposals: Sequence[Proposal],
        window: Window,
        anomaly: Anomaly,
        resumed: list[Hypothesis],
    ) -> None:
        """Start a hypothesis for each new proposal, and run the `resumed` dormant ones again."""
        for each in [each for each in self._dormant if each in resumed][-self._most :]:
            self._dormant.remove(each)
            self._resume(each.resumed(self.current.before))
        started = {
            hypothesis: each for each in proposals if (hypothesis := self._start(each, window))
        }
        if all(hypothesis.log_odds <= 0 for hypothesis in self._running):
            started |= self._transfers(started, window, anomaly)
        self._along_the_line(started, window)

    def decide(self) -> bool:
        """Accept the likeliest hypothesis that passes its margin. Returns whether there was one."""
        most = max(_MOST_OUTLIERS * np.isfinite(self._fitter.frame.values).sum(), 2)
        ready = [
            hypothesis
            for hypothesis, fit in self._running.items()
            if hypothesis.is_proven and fit.is_fitted
            if fit.chi_square().outliers.sum() <= most
        ]
        if not ready:
            return False
        accepted = max(ready, key=lambda each: each.log_odds)
        correlation = self._errors().correlation
        former = Hypothesis((), (), 0.0, own=accepted.against, against=accepted.against)
        others = {former: self.current} | {
            hypothesis: fit
            for hypothesis, fit in self._running.items()
            if hypothesis is not accepted and hypothesis.competes(accepted, correlation)
        }
        # Another reading of the same event stays dormant, though its run cannot be compared.
        remaining = self._dormant + [
            h for h in self._running if h not in others and h is not accepted
        ]
        alike = [
            h for h in remaining if h.spread.size and set(h.withdraws) & set(accepted.withdraws)
        ]
        self._dormant = [each for each in self._dormant if not each.keys & accepted.keys]
        self._dormant += [h.relative_to(accepted).suspended() for h in alike]
        explained = np.flatnonzero(accepted.against.outliers > accepted.own.outliers)
        self.current, log = self._running[accepted], self.log.accepting(accepted, explained)
        self._fitter = self._fitter._replace(log=log, state=self.current.before)
        self._running = {
            hypothesis.relative_to(accepted).rescored(fit.metering, correlation): fit
            for hypothesis, fit in others.items()
        }
        return True

    def finish(self) -> tuple[np.ndarray | None, EventLog, tuple[Hypothesis, ...]]:
        """What to add to this frame's variances, and the log and hypotheses for the next."""
        if np.asarray(self.current.before.memory.systematic.due) == 0:
            self.current = self._fitter.at(self.log.found, self.current.before, Refits.IF_STALE)
        here, updated = self.current.voltages(), []
        for hypothesis, fit in sorted(self._running.items(), key=lambda pair: -pair[0].log_odds):
            there = fit.voltages()
            apart = np.c_[np.abs(there) - np.abs(here), np.angle(there * here.conj())]
            updated.append(
                replace(hypothesis, state=fit.run.state, spread=np.nan_to_num(apart) ** 2)
            )
        hypotheses, in_question = updated + self._dormant, {e for h in updated for e in h.withdraws}
        events = (
            self._annotated(e, hypotheses) if e in in_question else e for e in self.log.events
        )
        kept = [after for hypothesis in updated if (after := hypothesis.after_frame())]
        running = [hypothesis for hypothesis in kept if hypothesis.state]
        rest = [hypothesis for hypothesis in kept if not hypothesis.state]
        rest += [hypothesis.suspended() for hypothesis in running[self._most :] if hypothesis.stays]
        going_on = *running[: self._most], *(self._dormant + rest)[-_MOST_DORMANT:]
        return added_variance(hypotheses), replace(self.log, events=tuple(events)), going_on

    def _resume(self, hypothesis: Hypothesis) -> None:
        if hypothesis.state is not None:
            found = hypothesis.found(self.log.found, self.log.told)
            self._update(hypothesis, self._fitter.at(found, hypothesis.state))

    def _start(self, proposal: Proposal, window: Window) -> Hypothesis | None:
        """Unless it is running already."""
        if self._is_running(proposal):
            return None
        proposal, fit = self._fitter.of(proposal)
        if self._is_running(proposal):
            return None
        explained = self.current.chi_square().outliers > fit.chi_square().outliers
        began = window.began(0, explained)
        if began >= min(self._number, WINDOW) and self._is_in_reading(proposal, explained):
            return None
        hypothesis = self.log.hypothesis_for(proposal, self._number, window.times, began)
        is_correction = proposal.changes[0].kind.is_correction
        left = fit.chi_square().outliers.sum()
        # Among many outliers, any free parameter explains a few.
        if is_correction and left > 2 * self._random_outliers():
            return None
        # With nothing yet to vouch for the network, one that leaves no outlier is believed at once.
        if is_correction and (self._number > 1 or left > self._random_outliers()):
            # A correction is fitted to this frame, so only later ones are evidence for it.
            self._running[hypothesis] = fit
            return hypothesis
        return self._update(hypothesis, fit, began > 0)

    def _random_outliers(self) -> float:
        """As many outliers as a frame may have by chance."""
        return RATE_MARGIN * max(OUTLIER_CHANCE * np.isfinite(self._fitter.frame.values).sum(), 1)

    def _is_running(self, proposal: Proposal) -> bool:
        log, first = self.log, proposal.changes[0]
        if first.kind.is_correction:
            return any(first[:2] in each.keys and each.adds for each in self._running)
        running = (hypothesis.found(log.found, log.told) for hypothesis in self._running)
        return log.found_with(proposal) in (log.found, *running)

    def _is_in_reading(self, proposal: Proposal, explained: np.ndarray) -> bool:
        """A shunt that seems off to its bus's meter alone is more often counted in that reading."""
        (kind, row, value), targets = proposal.changes[0], self._networks.grid.switchgear.targets
        if kind != ChangeKind.POSITION or targets.appliance[row] == NONE or value != 0:
            return False
        at_bus = self._fitter.frame.meters["element_type"].to_numpy()[explained] == "bus"
        return bool(at_bus.all()) and len(set(self.current.metering.device[explained])) == 1

    def _transfers(
        self, started: dict[Hypothesis, Proposal], window: Window, anomaly: Anomaly
    ) -> dict[Hypothesis, Proposal]:
        """Load is moved to another feeder by closing a ring and opening it elsewhere."""
        grid = self._networks.grid
        for hypothesis, closing in started.items():
            if is_switching(grid, closing.changes[0], 1) and len(closing.changes) == 1:
                found = self.log.found_with(closing)
                run = self._running[hypothesis].seen()
                after = screen(self._networks, run, anomaly, self.log.told, found, self._number)
                pairs = [
                    closing.then(opening)
                    for opening in after
                    if is_switching(grid, opening.changes[0], 0)
                    if opening.changes[0].place != closing.changes[0].place
                ][:_MOST_TRANSFERS]
                return {new: pair for pair in pairs if (new := self._start(pair, window))}
        return {}

    def _along_the_line(self, started: dict[Hypothesis, Proposal], window: Window) -> None:
        """Branches in series look alike, so the neighbours of the best openings are tried too."""
        grid, most = self._networks.grid, len(self._running) + self._most
        waiting = {h: p for h, p in started.items() if is_switching(grid, p.changes[-1], 0)}
        while waiting and len(self._running) < most:
            hypothesis = max(waiting, key=lambda each: each.log_odds)
            proposal, best = waiting.pop(hypothesis), max(each.log_odds for each in self._running)
            if hypothesis.evidence < hypothesis.penalty / 2 or not hypothesis.is_near(best):
                return
            network = self._running[hypothesis].before.network
            for other in in_series(self._networks.candidates(network), proposal.changes[-1]):
                next_one = proposal._replace(changes=(*proposal.changes[:-1], other))
                if new := self._start(next_one, window):
                    waiting[new] = next_one

    def _update(self, hypothesis: Hypothesis, fit: _FrameFit, is_late: bool = False) -> Hypothesis:
        errors = self._errors(fit)
        chi_squares = fit.chi_square(errors), self.current.chi_square(errors)
        hypothesis = hypothesis.updated(*chi_squares, fit.metering, errors.correlation, is_late)
        self._running[hypothesis] = fit
        return hypothesis

    def _errors(self, *others: _FrameFit) -> ErrorModel:
        """A wrong model makes the meters look worse than they are, so the best view holds."""
        views = [ErrorModel.of(each.seen()) for each in (self.current, *others) if each.is_fitted]
        return min(views, key=lambda view: view.variance, default=ErrorModel())

    def _annotated(self, event: Event, hypotheses: Sequence[Hypothesis]) -> Event:
        texts, meters = [], self._fitter.frame.meters
        for hypothesis in (each for each in hypotheses if event in each.withdraws):
            if not hypothesis.adds and hypothesis.own.frames:
                event = replace(event, evidence=-hypothesis.evidence)
            if hypothesis.is_tied:
                by_meter = hypothesis.reductions(self._errors().correlation)[:-1]
                blamed = np.flatnonzero(by_meter < -OUTLIER_COST / 2)
                texts.append(alternative(self._networks.grid, hypothesis.adds, meters.iloc[blamed]))
        return replace(event, alternatives=alternatives(texts))
