"""The one driver of a recording, for `estimate` and `Stream` alike.

Each update passes through three stages. `feeds` withholds the readings that their meters' own past
shows to be stale. The recording is cut wherever a told position changes. `topology` then has the
`Runner` take each stretch, while it looks for the changes that were not told.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from jaxtyping import Float

from jdse.errors import ComputationError, warn
from jdse.estimation.feeds.report import Feed
from jdse.estimation.feeds.watch import Watch
from jdse.estimation.fitted import Fitted
from jdse.estimation.runner import Runner, frame_counter
from jdse.estimation.smoothing import smooth, smoothing_runner
from jdse.estimation.topology.changes import ChangeKind, Event
from jdse.estimation.topology.hypotheses import EventLog
from jdse.estimation.topology.search import Followed, Search, restore_search, stored_search
from jdse.filters.settings import Settings
from jdse.grid.network import Grid
from jdse.grid.parameters import Stated
from jdse.grid.recording import Recording
from jdse.gridmodel.models import Network, models_for
from jdse.runtime.progress import Progress, silent

# The host takes about this many readings at once, which keeps its own memory flat.
_READINGS_AT_ONCE = 2**19


class Estimator:
    """Any filter on a grid. With `search`, one that is able to also finds topology errors."""

    def __init__(
        self,
        grid: Grid,
        name: str,
        settings: Settings,
        smooths: bool = False,
        search: bool = True,
        is_stream: bool = False,
        priors: Sequence[Stated] = (),
    ) -> None:
        models = models_for(grid, name, settings, is_stream)
        if priors and not models.entry.learns_parameters:
            warn(f"{name} takes the network as exact, so the priors do nothing")
        models.stated = priors
        self.name, self.runner = name, (smoothing_runner if smooths else Runner)(models)
        self._search, self._has_room = Search(grid, self.runner, search), False
        self._watch = Watch(grid, lambda told: models.network_at(told).grid)

    @property
    def told(self) -> np.ndarray:
        """The last position that was told, or else the saved one."""
        return self._search.log.told

    @property
    def events(self) -> tuple[Event, ...]:
        return self._search.log.events

    def update(
        self,
        recording: Recording,
        elapsed: Float[np.ndarray, " frames"],
        progress: Progress = silent,
    ) -> Fitted:
        watch, recording, feed = self._watched(recording, elapsed)
        followed = self._follow(recording, elapsed, progress)
        fitted = self._finished(Fitted.joined([part.fitted for part in followed]), followed, feed)
        self._watch = watch
        _take_back_flags(fitted, self._search.frames - len(fitted))
        return fitted

    def smoothed(
        self, recording: Recording, elapsed: Float[np.ndarray, " frames"], progress: Progress
    ) -> Fitted:
        """At the positions that a first pass finds, each from the frame in which it began."""
        before, followed = self.told, []
        _, recording, feed = self._watched(recording, elapsed)
        if self._search.is_enabled or self._may_have_islands(recording):
            followed = self._follow(recording, elapsed, progress)
        else:
            self._prepare(recording, len(elapsed), progress)
        stretches = [*self._stretches(recording, before, self._search.log.events)]
        fitted = smooth(self.runner, recording, elapsed, stretches, progress)
        self._require_estimates([fitted])
        return self._finished(fitted, followed, feed)

    def stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """All that is needed to carry on, but for `told`."""
        plain, arrays = stored_search(self._search)
        code, plain["priors"] = self.runner.entry.code(), self.runner.models.stated
        plain["feed"], more = self._watch.stored()
        return plain | ({"code": code} if code else {}), arrays | more

    def restore(
        self, plain: Mapping[str, Any], arrays: Mapping[str, np.ndarray], told: np.ndarray
    ) -> None:
        self.runner.models.stated = [
            Stated(str(kind), element, str(quantity), float(std))
            for kind, element, quantity, std in plain.get("priors", ())
        ]
        restore_search(self._search, plain, arrays, told)
        self._watch.restore(plain.get("feed", {}), arrays, told, self._search.frames)
        if plain.get("code") != self.runner.entry.code():
            warn(f"the code of {self.name} has changed since this stream was saved")

    def _watched(self, recording: Recording, elapsed: np.ndarray) -> tuple[Watch, Recording, Feed]:
        return self._watch.after(recording, elapsed, told_stretches(recording, self.told))

    def _may_have_islands(self, recording: Recording) -> bool:
        told = told_stretches(recording, self.told) if self.runner.entry.sparse else ()
        networks = (self.runner.models.network_at(positions) for _, positions in told)
        return any(len(self._search.networks.islands(network).bus) for network in networks)

    def _prepare(self, recording: Recording, frames: int, progress: Progress) -> None:
        progress(0, frames, f"preparing and compiling {self.name}")
        # A sparse filter's room is made once. A dense one must refuse whatever switches.
        if not (self._has_room and self.runner.entry.sparse):
            self.runner.models.reserve(recording)

    def _follow(
        self, recording: Recording, elapsed: np.ndarray, progress: Progress
    ) -> list[Followed]:
        """After an error, all is as it was."""
        search, report = self._search.snapshot(), frame_counter(progress, len(elapsed), self.name)
        followed: list[Followed] = []
        self._prepare(recording, len(elapsed), progress)
        for frames, told in told_stretches(recording, self.told):
            search.tell(told)
            followed += search.follow(recording.cut(frames), elapsed[frames], report)
        self._require_estimates([part.fitted for part in followed])
        self._search, self._has_room = search, True
        return followed

    def _require_estimates(self, parts: list[Fitted]) -> None:
        voltages = (each.voltage for part in parts for each in part.stretches)
        if not any(np.isfinite(voltage.sum(axis=1)).any() for voltage in voltages):
            raise ComputationError(f"{self.name} diverged at once; run jdse check on the readings")

    def _finished(self, fitted: Fitted, followed: list[Followed], feed: Feed) -> Fitted:
        """With the events, and with intervals that cover their alternatives."""
        first = 0
        for part in followed:
            std = fitted.states[first : (first := first + len(part.fitted)), :, 2:]
            if part.extra_variance is not None:
                std[:] = np.sqrt(std**2 + part.extra_variance)
        return replace(fitted, events=self._search.log.events, feed=feed)

    def _stretches(
        self, recording: Recording, before: np.ndarray, events: tuple[Event, ...]
    ) -> Iterator[tuple[slice, Callable[[], Network]]]:
        # A line was as long in the first frame as in the one in which that showed.
        lines = {
            e.key: e.value for e in events if e.kind in (ChangeKind.IMPEDANCE, ChangeKind.CHARGING)
        }
        log, onsets = EventLog(before, found=lines), np.array([e.frame for e in events], int)
        for frames, told in told_stretches(recording, before):
            log = log.after_telling(self._search.grid, told, frames.start)
            within = onsets[(onsets > frames.start) & (onsets < frames.stop)]
            for first, stop in pairwise(np.unique(np.r_[frames.start, within, frames.stop])):
                found = {events[n].key: events[n].value for n in np.flatnonzero(onsets == first)}
                log = replace(log, found=log.found | found)
                yield slice(first, stop), partial(self._search.networks.at, told, log.found)


def _take_back_flags(fitted: Fitted, first: int) -> None:
    """Those that a change explains, from when it began until it was adopted.

    The frames are numbered from `first`. A stream has already given out those before it.
    """
    for event in (each for each in fitted.events if each.kind == ChangeKind.POSITION):
        delay = fitted.detection_delay(event.place, event.value, max(event.frame - first, 0))
        explained = delay, list(event.explains)
        fitted.flagged[explained], fitted.normalised[explained] = False, 0


def told_stretches(recording: Recording, before: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """Frames at the same positions, in pieces of a bounded size."""
    frames, meters = recording.values.shape
    frame, row, value = (recording.positions[key].to_numpy() for key in ("frame", "row", "value"))
    starts = np.r_[np.arange(0, frames, max(_READINGS_AT_ONCE // max(meters, 1), 1)), frame, frames]
    positions = before
    for first, stop in pairwise(np.unique(starts)):
        changes = slice(*np.searchsorted(frame, [first, first + 1]))
        if changes.stop > changes.start:
            positions = positions.copy()
            positions[row[changes]] = value[changes]
        yield slice(first, stop), positions
