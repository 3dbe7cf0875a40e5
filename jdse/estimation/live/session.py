"""A stream that is fed from text, writes as it goes, and can be killed at any moment."""

import io
import warnings
from bisect import bisect_left
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd

from jdse.errors import ComputationError, Finding, InputError, JdseWarning, warn
from jdse.estimation.faults import bad_meters_file
from jdse.estimation.live.framing import Framer, skip_row
from jdse.estimation.live.news import News
from jdse.estimation.result import Estimate
from jdse.estimation.stream import Stream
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
        self._checkpoint, self._say, self._news = checkpoint, say, News()
        self._summaries = {name: path for name, path in tables.items() if name in _SUMMARIES}
        self._growing = {name: path for name, path in tables.items() if name not in _SUMMARIES}
        self._solved = solved
        for path in self._growing.values():
            check_growing(path)
        self.frames, self._written = 0, dict[str, pd.DataFrame]()
        with self._warnings_said():
            is_restart = checkpoint is not None and Path(checkpoint).exists()
            self._stream = _resumed(str(checkpoint), job) if is_restart else Stream(**job)
            self._news = News(**self._stream._notes.get("news", {}))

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
                    skip_row(error)
                elif rows and (searches := searches + 1) <= _MOST_SEARCHES:
                    wrong = bisect_left(range(1, len(rows)), True, key=lambda n: bool(fault(n)))
                    skip_row(fault(wrong + 1) or error)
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
