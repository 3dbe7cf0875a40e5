"""What the meters' own past has shown of some frames, as records and as findings."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jdse.errors import Element, Finding, Phrase, Urgency, listed, mentioned
from jdse.estimation.feeds.past import Symptom
from jdse.estimation.feeds.symptoms import has_noise
from jdse.filters.sparse.assumptions import LASTING_READINGS, LEARNING_STEPS
from jdse.grid.network import Grid
from jdse.grid.recording import Recording, meters_in

_WHAT = {
    Symptom.REPEATS: ("froze after {}", "repeating the same values"),
    Symptom.ZERO: ("died at {}", "reading exactly 0 while the power beside them went on"),
    Symptom.SILENCE: ("fell silent at {}", "giving no readings"),
    Symptom.FLIP: ("were reversed at {}", "reading a sign that nothing behind them can give"),
}
_OF_ONE = {
    Symptom.REPEATS: "stuck at its value of {}",
    Symptom.ZERO: "dead at exactly 0 from {}",
    Symptom.SILENCE: "silent from {}",
    Symptom.FLIP: "reversed from {}",
}


class Failure(NamedTuple):
    """Meters that failed in one way at one time.

    Attributes:
        buses: Where they stand, by the user's numbers.
        began, found, last: Numbers of frames. Repeats begin when the values were first read.
    """

    symptom: Symptom
    meters: Int[np.ndarray, " some"]
    buses: list[Any]
    began: int
    found: int
    last: int
    is_over: bool

    @property
    def is_shared(self) -> bool:
        return len(self.meters) > 1

    @property
    def fault(self) -> str:
        """Its name among the bad meters."""
        if self.symptom == Symptom.REPEATS:
            return "frozen" if self.is_shared else "stuck"
        return "reversed" if self.symptom == Symptom.FLIP else "dead"


class Lapse(NamedTuple):
    """A time without any fresh reading, after the frame at `began`.

    Attributes:
        last: The last frozen frame or, after a gap, the first with readings. None if none has come.
    """

    is_frozen: bool
    began: Any
    last: Any


class Feed(NamedTuple):
    """Of some frames, which are numbered from `first`.

    A stream's `failures` cover the earlier ones too. `times` are those of the frames they name.
    """

    first: int
    left_out: Bool[np.ndarray, "frames meters"]
    is_frozen: Bool[np.ndarray, " frames"]
    lapses: list[Lapse]
    failures: list[Failure]
    times: dict[int, Any]


def feed_warnings(recording: Recording, feed: Feed) -> list[Finding]:
    """Of the whole feed, and of meters that have just failed together."""
    said = [_of_frozen_feed(each) for each in feed.lapses if each.is_frozen]
    if gaps := [each for each in feed.lapses if not each.is_frozen]:
        said.append(_of_gaps(gaps))
    together = (each for each in feed.failures if each.is_shared and each.found >= feed.first)
    return said + [of_failure(recording, feed, each) for each in together]


def of_failure(recording: Recording, feed: Feed, failure: Failure) -> Finding:
    meters = meters_in(recording.meters.iloc[failure.meters])
    began, last = feed.times[failure.began], feed.times[failure.last]
    until = f" until {last}" * failure.is_over
    buses = [Element("bus", bus) for bus in failure.buses]
    if failure.is_shared:
        what, how = _WHAT[failure.symptom]
        text = Phrase(
            f"{len(meters):,} meters at ",
            mentioned(buses),
            f" {what.format(began)}, {how}{until}; look for a link or a device that they share",
        )
    else:
        text = Phrase(meters[0], f": {_OF_ONE[failure.symptom].format(began)}{until}")
    return Finding(
        text,
        f"{failure.fault}_meters",
        elements=buses,
        meters=meters,
        times=[(began, last if failure.is_over else None)],
        urgency=Urgency.ACT if failure.is_shared and not failure.is_over else Urgency.CHECK,
        topic="meters",
    )


def hardly_changed(grid: Grid, recording: Recording, feed: Feed | None) -> Iterator[Finding]:
    """A feed that froze in its first frames has no past to be judged by."""
    values, times = recording.values, recording.times
    if len(times) < LASTING_READINGS or (feed is not None and feed.is_frozen.any()):
        return
    early = LEARNING_STEPS if len(times) > 2 * LEARNING_STEPS else 0
    is_same = np.fmax.reduce(values[early:]) == np.fmin.reduce(values[early:])
    is_read = np.isfinite(values[early:]).sum(axis=0) > 1
    if (
        is_read.any()
        and is_same[is_read].all()
        and has_noise(grid, recording.cut(np.array([early])))
    ):
        text = f"no reading changed after {times[early]}, so the feed may have been frozen"
        yield Finding(text, "frozen_feed", times=[(times[early], None)], voids_all_clear=True)


def _of_frozen_feed(lapse: Lapse) -> Finding:
    return Finding(
        f"the feed froze after {lapse.began}: every reading repeats its value up to {lapse.last}, "
        "so those frames are unmeasured, and their states are guesses",
        "frozen_feed",
        times=[(lapse.began, lapse.last)],
        urgency=Urgency.ACT,
        unchecked=f"the frozen frames after {lapse.began}",
    )


def _of_gaps(gaps: list[Lapse]) -> Finding:
    spans = [
        f"after {each.began}" if each.last is None else f"between {each.began} and {each.last}"
        for each in gaps
    ]
    return Finding(
        f"no readings came {listed(spans, 3)}",
        "gap",
        times=[(each.began, each.last) for each in gaps],
        unchecked=f"the gap {spans[0]}" if len(gaps) == 1 else f"those {len(gaps):,} gaps",
    )
