"""Estimating a feed of text for as long as it runs.

A `Framer` sorts the feed's rows into frames, and tells when each is complete. A `Session` gives
those to a `Stream` and writes as it goes, so that it can be killed at any moment. It says each
warning and finding when that begins, and not again while it lasts.
"""

import io
import os
import warnings
from bisect import bisect_left
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from jdse.errors import ComputationError, Finding, InputError, JdseWarning, Urgency, listed, warn
from jdse.estimation.faults import bad_meters_file
from jdse.estimation.loading import RECENT_INTERVALS
from jdse.estimation.result import Estimate
from jdse.estimation.stream import Stream
from jdse.estimation.timeline import FAR, JUMP, Timeline
from jdse.grid.recording import Recording
from jdse.io.filter_choice import choose_for_recording, with_forecast
from jdse.io.growing import GrowingTable, check_growing
from jdse.io.output import is_stream, staged, write_net, write_table
from jdse.io.readings.feed import Row, RowError, TableFeed
from jdse.runtime.plugins import load_plugins

# These cover every frame so far, so they are replaced. The other tables grow.
_SUMMARIES = ("bad_meters", "events", "parameter_errors")
# A fault that names no row takes a search, so a frame with more of them is given up.
_MOST_SEARCHES = 20

# Rows that are written together arrive within this many seconds of each other.
_PAUSE = 0.25
# One later row may be a stray. This many in a row end the frame before them.
_ROWS_TO_END = 2
# Beyond this many frames that wait, the furthest is dropped.
_MOST_WAITING = 100
_ROWS_NAMED = 4

# The feed's own faults name their rows, so each is new.
_OF_ROWS = ("malformed_row", "late_row", "future_row", "repeated_row", "skipped_frame")
# Any frame may have a few outliers.
_ROUTINE = ("bad_readings", "more_warnings")
_TEXTS_KEPT = 1000


class Session:
    """`job` has the arguments of `Stream`, and `tables` a path for each wanted table of `Estimate`.

    `say` gets each new finding with its frame's time, and each new warning with None.

    A frame's results are written before its checkpoint. So a restart loses nothing, and takes
    back what was written of a frame that it will make again.
    """

    def __init__(
        self,
        job: Mapping[str, Any],
        tables: Mapping[str, str],
        solved: str | None,
        checkpoint: str | None,
        say: Callable[[Finding, Any], None],
    ) -> None:
        self._checkpoint, self._say, self._news = checkpoint, say, _News()
        self._summaries = {name: path for name, path in tables.items() if name in _SUMMARIES}
        self._growing = {name: path for name, path in tables.items() if name not in _SUMMARIES}
        self._solved = solved
        for path in self._growing.values():
            check_growing(path)
        for path in filter(None, (checkpoint, solved, *self._summaries.values())):
            _remove_drafts(Path(path))
        self.frames, self._written = 0, dict[str, pd.DataFrame]()
        with self._warnings_said():
            is_restart = checkpoint is not None and Path(checkpoint).exists()
            self._stream = _resumed(str(checkpoint), job) if is_restart else Stream(**job)
            self._news = _News(**self._stream._notes.get("news", {}))

    def run(self, file: io.BufferedIOBase, source: str, wait: float) -> None:
        """Until the feed ends. A silence of `wait` seconds ends a frame."""
        stream = self._stream
        with ExitStack() as cleanup, self._warnings_said():
            feed = TableFeed(file, source, stream._tags, stream._options)
            with warnings.catch_warnings(action="ignore"):
                stream._read(feed.table([]))  # No row can make up for a wrong header.
            sizes = stream._notes.get("sizes", {}) if stream._history.frames else None
            growing = {
                name: cleanup.enter_context(GrowingTable(path, sizes))
                for name, path in self._growing.items()
            }
            wait += stream._options.every_seconds or 0
            # A pipe cannot be replaced, so it gets its summary at the end.
            files = {n: path for n, path in self._summaries.items() if not is_stream(Path(path))}
            result = None
            for rows in Framer(feed, lambda: stream._timeline, wait):
                stream._options = feed.options
                if (latest := self._estimate(feed, rows)) is None:
                    continue
                result, self.frames = latest, self.frames + 1
                for name, table in growing.items():
                    table.append(getattr(result, name), durably=self._checkpoint is not None)
                self._replace(result, files)
                self._save(growing)
            if result:
                self._replace(result, self._summaries)

    def _estimate(self, feed: TableFeed, rows: list[Row]) -> Estimate | None:
        """Also says what is new. There is none for positions alone, or for a frame that fails."""
        result = None
        with _kept() as said:
            try:
                frame = self._sound_part(feed, rows, said)
                if len(frame.times):
                    result = self._stream._advance(frame, said)
                else:
                    self._stream._expect(frame.positions)
            except (InputError, ComputationError) as error:
                place = f"{feed.source}, row {rows[0].number}"
                warn(f"{place}: its frame is skipped: {error}", "skipped_frame")
            if result and self._solved:
                # A frame that diverged has its own warning, and leaves the last network in place.
                with suppress(ComputationError), staged(self._solved) as (draft,):
                    write_net(result.to_pandapower(), draft)
        if result is None:
            for each in said:
                warn(each)
            return None
        for each in self._news.of_frame(said, result.findings):
            self._say(each, None if each in said else frame.times[0])
        return result

    def _sound_part(self, feed: TableFeed, rows: list[Row], said: list[Finding]) -> Recording:
        """What the rows say, without those that cannot be read."""
        rows, seconds, searches = list(rows), rows[0].seconds, 0

        def fault(count: int) -> InputError | None:
            with warnings.catch_warnings(action="ignore"):
                try:
                    self._stream._read(feed.table(rows[:count]))
                except InputError as error:
                    return error
            return None

        while True:
            before = len(said)
            try:
                return self._stream._read(feed.table(rows), near=seconds)
            except InputError as error:
                del said[before:]
                if isinstance(error, RowError):
                    wrong = [row.number for row in rows].index(error.number)
                    _skip_row(error)
                elif rows and (searches := searches + 1) <= _MOST_SEARCHES:
                    wrong = bisect_left(range(1, len(rows)), True, key=lambda n: bool(fault(n)))
                    _skip_row(fault(wrong + 1) or error)
                else:
                    raise
                del rows[wrong]

    def _replace(self, result: Estimate, tables: Mapping[str, str]) -> None:
        for name, path in tables.items():
            table = getattr(result, name)
            if name not in self._written or not table.equals(self._written[name]):
                with staged(path) as (draft,):
                    write_table(bad_meters_file(table) if name == "bad_meters" else table, draft)
                self._written[name] = table

    def _save(self, growing: Mapping[str, GrowingTable]) -> None:
        if self._checkpoint is not None:
            sizes = {table.name: table.size for table in growing.values()}
            self._stream._notes = {"news": asdict(self._news), "sizes": sizes}
            self._stream.save(self._checkpoint)

    @contextmanager
    def _warnings_said(self) -> Iterator[None]:
        """Python would remember every warning that it has shown, for ever."""

        def show(message: Warning | str, *details: Any, **more: Any) -> None:
            if self._news.is_new(finding := _finding(message)):
                self._say(finding, None)

        with warnings.catch_warnings(action="always", category=JdseWarning):
            warnings.showwarning = show
            yield


@contextmanager
def _kept() -> Iterator[list[Finding]]:
    """A list that gets the warnings, which are not shown."""
    said: list[Finding] = []
    with warnings.catch_warnings(action="always", category=JdseWarning):
        warnings.showwarning = lambda message, *_, **__: said.append(_finding(message))
        yield said


def _finding(message: Warning | str) -> Finding:
    return message.finding if isinstance(message, JdseWarning) else Finding(str(message))


def _remove_drafts(path: Path) -> None:
    """A session that was killed while it replaced this file has left the folder of `staged`."""
    for folder in Path(os.path.realpath(path)).parent.glob(".jdse-*"):
        # Another job's draft has another name. One that cannot be removed does no harm.
        with suppress(OSError):
            (folder / path.name).unlink()
            folder.rmdir()


def _resumed(checkpoint: str, job: Mapping[str, Any]) -> Stream:
    """What was warned of when the files were first read is not said again."""
    given = {key: job[key] for key in ("meters", "positions", "plugins", "options")}
    with _kept() as said:
        stream = Stream.load(checkpoint, job["network"], **given)
    settings = with_forecast(job["settings"], job["forecast"])
    if job["filter"] or job["params"] or settings:
        offered = load_plugins(job["plugins"])
        name, asked = choose_for_recording(job["filter"], job["params"], settings, offered)
        if name != stream._name or ((job["params"] or settings) and asked != stream._settings):
            raise InputError(
                f"{checkpoint}: it carries on {stream._name} with its own settings; leave out "
                "--filter, --set and --params, or start with another checkpoint"
            )
    known = stream._notes.get("news", {}).get("texts", ())
    for each in said:
        if each not in known:
            warn(each)
    return stream


class Framer:
    """`timeline` gives the stream's, which moves on as the frames are taken.

    A frame that would jump ahead, or undo a jump, waits for the next one to bear it out.
    """

    def __init__(self, feed: TableFeed, timeline: Callable[[], Timeline], wait: float) -> None:
        self._feed, self._timeline, self._wait = feed, timeline, wait
        self._waiting: dict[float, list[Row]] = {}
        self._recent: deque[float] = deque(maxlen=_ROWS_TO_END)
        self._sizes: deque[int] = deque(maxlen=RECENT_INTERVALS)
        self._late: list[int] = []
        self._late_count, self._is_resuming = 0, True

    def __iter__(self) -> Iterator[list[Row]]:
        for row in self._feed.rows(_skip_row):
            if row is not None:
                self._add(row)
                yield from self._complete(self._has_ended)
            elif self._waiting and self._feed.is_silent(min(_PAUSE, self._wait)):
                yield from self._complete(self._looks_whole)
                if self._waiting and self._feed.is_silent(max(self._wait - _PAUSE, 0)):
                    yield from self._complete(self._is_credible)
        yield from self._complete(self._is_credible)
        self._drop(list(self._waiting))
        self._report_late()

    def _add(self, row: Row) -> None:
        timeline = self._timeline()
        if row.seconds > timeline.last:
            self._drop([time for time in self._waiting if time <= timeline.last])
        elif not timeline.goes_back(row.seconds):
            self._note_late([row])
            if self._sizes and row.seconds == timeline.last:
                self._sizes[-1] += 1
            return
        self._waiting.setdefault(row.seconds, []).append(row)
        self._recent.append(row.seconds)
        if len(self._waiting) > _MOST_WAITING:
            self._drop([max(self._waiting)])

    def _complete(self, is_complete: Callable[[float], bool]) -> Iterator[list[Row]]:
        while self._waiting and is_complete(time := min(self._waiting)):
            rows = self._waiting.pop(time)
            self._sizes.append(len(rows))
            self._report_late()
            self._is_resuming = False
            yield rows
            # The feed has carried on here after those rows, so their stamps were wrong.
            passed = [t for t, own in self._waiting.items() if own[-1].number < rows[-1].number]
            self._drop([time for time in passed if not self._is_in_step(time, JUMP)])

    def _is_in_step(self, time: float, intervals: float) -> bool:
        timeline = self._timeline()
        return time > timeline.last and timeline.intervals_to(time) <= intervals

    def _is_borne_out(self, time: float) -> bool:
        """Whether the feed has gone on from it, to a time that is no further jump."""
        latest, last = self._recent[-1], self._timeline().last
        return latest > time and (latest - time < abs(time - last) or len(self._waiting) > 2)

    def _has_ended(self, time: float) -> bool:
        if not self._is_in_step(time, JUMP) and not self._is_borne_out(time):
            return False
        return self._feed.is_row_a_frame or min(self._recent) > time

    def _looks_whole(self, time: float) -> bool:
        """In a pause: the next frame has begun, or this one is as large as any of late."""
        if not self._is_in_step(time, JUMP):
            return self._is_borne_out(time)
        # The feed may have begun in the middle of its first frame.
        has_all = len(self._sizes) > 1 and len(self._waiting[time]) >= max(self._sizes)
        is_followed = time < self._recent[-1] and self._is_in_step(self._recent[-1], FAR)
        return is_followed or (has_all and not self._feed.options.every_seconds)

    def _is_credible(self, time: float) -> bool:
        # A first frame that is dated ahead has nothing to be held against.
        is_first = not len(self._timeline().seconds)
        return is_first or self._is_in_step(time, FAR) or self._is_borne_out(time)

    def _drop(self, times: list[float]) -> None:
        for time in times:
            rows = self._waiting.pop(time)
            if time <= self._timeline().last:
                self._note_late(rows)
            else:
                which = _named([row.number for row in rows[:_ROWS_NAMED]], len(rows))
                problem = "stamped far in the future, beside the frames around"
                warn(f"{self._feed.source}, {which}: skipped, since {problem}", "future_row")

    def _note_late(self, rows: list[Row]) -> None:
        self._late = [*self._late, *(row.number for row in rows)][:_ROWS_NAMED]
        self._late_count += len(rows)

    def _report_late(self) -> None:
        """Together, since a restarted feed may repeat all that it ever sent."""
        if self._late_count:
            place = f"{self._feed.source}, {_named(self._late, self._late_count)}"
            if self._is_resuming:
                warn(f"{place}: skipped, since the checkpoint is already past them", "repeated_row")
            else:
                warn(f"{place}: skipped, since too late for a frame that is done", "late_row")
        self._late, self._late_count = [], 0


def _skip_row(error: InputError) -> None:
    warn(f"{error} (the row is skipped)", "malformed_row")


def _named(first: list[int], count: int) -> str:
    return f"row {listed(first)}" + f" and {count - len(first):,} more" * (count > len(first))


@dataclass
class _News:
    """Both fields are saved with a checkpoint.

    Attributes:
        current: What the last frame's findings were about.
        texts: The latest of those that are about no time or element.
    """

    current: list[str] = field(default_factory=list)
    texts: list[str] = field(default_factory=list)

    def of_frame(self, warnings: list[Finding], findings: list[Finding]) -> list[Finding]:
        """The findings that are new, or are about another element than in the frame before."""
        warned = {each.kind for each in warnings}
        others = [f for f in findings if f.kind not in warned and f.urgency != Urgency.FINE]
        subjects = [(f, _subjects(f)) for f in warnings + others if f.kind not in _ROUTINE]
        before = set(self.current)
        self.current = sorted({subject for _, own in subjects for subject in own})
        return [f for f, own in subjects if (own - before if own else self.is_new(f))]

    def is_new(self, finding: Finding) -> bool:
        if finding.kind in _OF_ROWS:
            return True
        is_new = finding not in self.texts
        self.texts = [*(t for t in self.texts[-_TEXTS_KEPT:] if t != finding), str(finding)]
        return is_new


def _subjects(finding: Finding) -> set[str]:
    about: Iterable[object] = finding.meters or finding.elements or [""] * bool(finding.times)
    if finding.topic == "switching":
        about = [*about, *(first for first, _ in finding.times)]
    return {f"{finding.kind} {each}" for each in about}
