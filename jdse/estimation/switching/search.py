"""Following a recording while looking for changes. No frame is given out by a later reading."""

import copy
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jdse.estimation.fitted import Fitted
from jdse.estimation.sparse.models import Network, Recent
from jdse.estimation.sparse.runner import Run, Runner
from jdse.estimation.switching.alarm import Alarm, Window, alarms
from jdse.estimation.switching.candidates import Candidates
from jdse.estimation.switching.changes import Found, Kind, Proposal
from jdse.estimation.switching.contest import Contest
from jdse.estimation.switching.ledger import Ledger
from jdse.estimation.switching.metering import Metering
from jdse.estimation.switching.networks import Networks
from jdse.estimation.switching.rivals import Rival, doubt_of
from jdse.estimation.switching.screening import screen
from jdse.estimation.switching.trials import Trials
from jdse.grid.network import Grid
from jdse.grid.recording import Recording

_MOST_CHANGES_IN_A_FRAME, _NETWORKS_KEPT = 8, 8


class Followed(NamedTuple):
    """Some frames, and what tied rivals add to the variances of each bus's |V| and angle."""

    fitted: Fitted
    doubt: Float[np.ndarray, "buses 2"] | None


class Search:
    """The hypothesis in force, with its filter's `state`, and the `rivals` to it.

    Its attributes are replaced and never changed, so a shallow copy is a snapshot.

    Attributes:
        frames: How many have been taken.
        changed_in: The frame of the latest change, told or found.
    """

    def __init__(self, grid: Grid, runner: Runner, looks: bool) -> None:
        self.grid, self.runner, self.networks = grid, runner, Networks(grid, runner.models)
        self.ledger, self.window = Ledger(grid.positions), Window.blank()
        self.state = runner.start(self.networks.at(grid.positions, {}))
        self.rivals: tuple[Rival, ...] = ()
        self.frames, self.changed_in, self.looks = 0, 0, looks and runner.tracks
        self._screened: list[Proposal] | None = None
        self._meterings, self._candidates = Recent(2 * _NETWORKS_KEPT), Recent(_NETWORKS_KEPT)

    def snapshot(self) -> "Search":
        return copy.copy(self)

    def tell(self, told: np.ndarray) -> None:
        if np.array_equal(told, self.ledger.told):
            return
        self.ledger = ledger = self.ledger.after_telling(self.grid, told, self.frames)
        self.state = self.runner.moved(self.state, self.networks.at(told, ledger.found))
        rows = {(Kind.POSITION, row) for row, at in ledger.told_in.items() if at == self.frames}
        self.rivals = tuple(rival for rival in self.rivals if not rival.keys & rows)
        self.changed_in = self.frames

    def follow(
        self,
        recording: Recording,
        elapsed: Float[np.ndarray, " frames"],
        report: Callable[[int], None],
    ) -> Iterator[Followed]:
        """Frames at the same told positions: in blocks while all is quiet, and else one by one."""
        first, watch = 0, self._watch if self.looks else None
        while first < len(elapsed):
            if all(rival.state is None for rival in self.rivals):
                rest = recording.cut(slice(first, None)), elapsed[first:]
                run = self.runner.run(self.state, *rest, report, watch=watch)
                self.frames += len(run.values) * (watch is None)
                if len(run.values):
                    self.state, first = run.state, first + len(run.values)
                    yield Followed(self.runner.fitted(run), doubt_of(self.rivals))
            if first < len(elapsed):
                frame = slice(first, first := first + 1)
                yield self._contested(recording.cut(frame), elapsed[frame])
                report(1)

    def metering(self, network: Network, recording: Recording) -> Metering:
        """A stream's meters only ever grow in number."""
        key = network, len(recording.meters)
        return self._meterings.made(key, lambda: Metering.of(network.grid, recording.meters))

    def candidates(self, network: Network) -> Candidates:
        return self._candidates.made(network, lambda: Candidates(network.grid))

    def _watch(self, block: Run) -> int:
        """How many of a block's frames come before one that needs a contest."""
        window, raised = self._alarms(block)
        stand = len(block.values)
        for alarm in raised:
            proposals = self.screen(block, alarm, self.ledger.found)
            if proposals or self._woken(block, alarm):
                stand, self._screened = alarm.frame, proposals
                break
        self.window, self.frames = window.before(stand), self.frames + stand
        return stand

    def _alarms(self, run: Run) -> tuple[Window, Iterator[Alarm]]:
        metering = self.metering(run.state.network, run.recording)
        window = self.window.extended(run, metering)
        return window, alarms(window, run, metering, self.frames, self.frames - self.changed_in)

    def _woken(self, run: Run, alarm: Alarm) -> list[Rival]:
        if not (alarm.lasts and self.rivals):
            return []
        buses = np.isin(run.state.network.grid.buses["node"], alarm.nodes)
        return [rival for rival in self.rivals if rival.may_explain(buses)]

    def screen(self, run: Run, alarm: Alarm, found: Found) -> list[Proposal]:
        network = run.state.network
        metering, is_first = self.metering(network, run.recording), self.frames + alarm.frame == 0
        return screen(self.candidates(network), metering, run, alarm, found, is_first)

    def _contested(self, frame: Recording, elapsed: np.ndarray) -> Followed:
        """After each adoption the frame is screened again, since more may have changed."""
        contest = Contest(Trials(self, frame, elapsed, self.ledger, self.state), self.rivals)
        proposals, self._screened = self._screened, None
        for _ in range(_MOST_CHANGES_IN_A_FRAME):
            seen = contest.leader.seen()
            window, raised = self._alarms(seen)
            if alarm := next(raised, None):
                if proposals is None:
                    proposals = self.screen(seen, alarm, contest.ledger.found)
                contest.enter(proposals, window, alarm, self._woken(seen, alarm))
            if not contest.decide():
                break
            proposals, self.changed_in = None, self.frames
        window, _ = self._alarms(contest.leader.run)
        doubt, self.ledger, self.rivals = contest.close()
        self.state, self.window = contest.leader.run.state, window.before(1)
        self.frames += 1
        return Followed(self.runner.fitted(contest.leader.run), doubt)
