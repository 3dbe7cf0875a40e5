"""Sorting a feed's rows into frames, and telling when each is complete."""

from collections import deque
from collections.abc import Callable, Iterator

from jdse.errors import InputError, listed, warn
from jdse.estimation.loading import RECENT_INTERVALS
from jdse.estimation.timeline import FAR, JUMP, Timeline
from jdse.io.readings.feed import Row, TableFeed

# Rows that are written together arrive within this many seconds of each other.
_PAUSE = 0.25
# One later row may be a stray. This many in a row end the frame before them.
_ROWS_TO_END = 2
# Beyond this many frames that wait, the furthest is dropped.
_MOST_WAITING = 100
_ROWS_NAMED = 4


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
        for row in self._feed.rows(skip_row):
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


def skip_row(error: InputError) -> None:
    warn(f"{error} (the row is skipped)", "malformed_row")


def _named(first: list[int], count: int) -> str:
    return f"row {listed(first)}" + f" and {count - len(first):,} more" * (count > len(first))
