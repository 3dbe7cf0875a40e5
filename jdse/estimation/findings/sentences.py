"""What happened and what to do about it, the most important first."""

import re
from collections import Counter
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from jdse.errors import listed
from jdse.estimation.caveats import mostly_flagged
from jdse.estimation.findings.meters import fault_in_words
from jdse.estimation.findings.review import Review
from jdse.estimation.findings.summaries import changes_in_words, violations_in_words
from jdse.estimation.findings.violations import CLEAR
from jdse.estimation.findings.wording import counted, printable

_NAMED, _NAMED_METERS, _NAMED_WARNINGS = 3, 4, 2
# The warnings of which a finding here speaks in its own words.
_SAID_ALREADY = re.compile(
    r"diverged|did not converge|were flagged in|not observable|so left empty|skipped [\d,]+ read"
)
# Beyond this share of frames or voltages, a gap in the estimate comes before all that it shows.
_SERIOUS_SHARE = 0.1


class Urgency(IntEnum):
    ACT = 0
    CHECK = 1
    NOTE = 2
    FINE = 3


class Finding(NamedTuple):
    """`topic` is the part of the report with the detail: limits, switching, meters or trust."""

    urgency: Urgency
    topic: str
    text: str


def findings(review: Review) -> list[Finding]:
    """A handful, however large the grid."""
    topics = (_failures, _outages, _violations, _switching, _warnings, _meters, _gaps)
    found = sorted((each for topic in topics for each in topic(review)), key=lambda f: f.urgency)
    if not (within := _within_limits(review)):
        return found
    if any(each.urgency < Urgency.NOTE for each in found):
        return [*found, Finding(Urgency.FINE, "limits", f"{within}.")]
    switching = "nothing switched" + (" unreported" if len(review.changes) else "")
    quiet = f"All was quiet. {within}, {switching}, and no meter needs a visit."
    return [Finding(Urgency.FINE, "limits", quiet), *found]


def _within_limits(review: Review) -> str:
    """What was checked and passed no limit, if anything."""
    is_overload = review.violations["kind"] == "overload"
    checks = (
        ("voltage", review.known_vm, ~is_overload),
        ("rated branch", review.loading, is_overload),
    )
    fine = [what for what, values, rows in checks if np.isfinite(values).any() and not rows.any()]
    if not fine:
        return ""
    has_gaps = review.unobservable.any() or review.unestimated.any()
    which = " that could be estimated" if has_gaps else ""
    return f"Every {' and every '.join(fine)}{which} stayed within its limits"


def _failures(review: Review) -> Iterator[Finding]:
    unconverged = ~review.fitted.converged & ~review.unestimated
    contested = mostly_flagged(review.recording, review.fitted.flagged) & ~unconverged
    for marked, what, advice in (
        (review.unestimated, "There is no estimate", "Run jdse check on the readings."),
        (unconverged, "The estimate did not converge", "Distrust the states there."),
        (contested, "Most readings, or all voltages, were flagged", "Distrust the states there."),
    ):
        if marked.any():
            urgency = Urgency.ACT if marked.mean() > _SERIOUS_SHARE else Urgency.CHECK
            yield Finding(urgency, "trust", f"{what} {review.clock.during(marked)}. {advice}")


def _outages(review: Review) -> Iterator[Finding]:
    if review.unsupplied.any():
        who, when = _buses_and_times(review, review.unsupplied)
        yield Finding(Urgency.ACT, "limits", f"Supply was lost at {who} {when}.")


def _violations(review: Review) -> Iterator[Finding]:
    for _, rows in review.violations.groupby("kind", sort=False):
        urgency = Urgency.ACT if rows["verdict"].iloc[0] == CLEAR else Urgency.CHECK
        yield Finding(urgency, "limits", violations_in_words(review, rows))


def _switching(review: Review) -> Iterator[Finding]:
    for found, changes in review.changes.groupby("found"):
        story = changes_in_words(review, changes)
        if found:
            text = f"{counted(len(changes), 'change')} went unreported: {story}."
            advice = "Check the switching log, and correct the positions."
            yield Finding(Urgency.ACT, "switching", f"{text} {advice}")
        else:
            text = f"The estimate follows {counted(len(changes), 'reported change')}: {story}."
            yield Finding(Urgency.NOTE, "switching", text)


def _meters(review: Review) -> Iterator[Finding]:
    meters = review.estimate.bad_meters
    is_spiky = meters["fault"] == "spikes"
    named, rest = meters[~is_spiky][:_NAMED_METERS], meters[~is_spiky][_NAMED_METERS:]
    for label, meter in zip(review.meter_labels(named), named.itertuples(), strict=True):
        fault = fault_in_words(meter, review.clock, review.with_names)
        if meter.mended:
            yield Finding(Urgency.CHECK, "meters", f"The meter for {label} has recovered: {fault}.")
        else:
            yield Finding(Urgency.CHECK, "meters", f"Visit the meter for {label}: {fault}.")
    if len(rest):
        kinds = ", ".join(f"{count:,} {kind}" for kind, count in Counter(rest["fault"]).items())
        text = f"{counted(len(rest), 'more meter')} had a lasting fault ({kinds})."
        yield Finding(Urgency.CHECK, "meters", text)
    if len(spiky := meters[is_spiky]):
        spikes = counted(spiky["flagged"].sum(), "isolated bad reading")
        who = counted(len(spiky), "other meter" if len(named) else "meter")
        text = f"{who} gave {spikes}, but showed no lasting fault."
        yield Finding(Urgency.NOTE, "meters", text)


def _gaps(review: Review) -> Iterator[Finding]:
    if review.unobservable.any():
        who, when = _buses_and_times(review, review.unobservable)
        text = f"The readings do not determine {who} {when}, so limits were not checked there."
        serious = review.unobservable.mean() > _SERIOUS_SHARE
        advice = " More meters or load forecasts would close the gap." if serious else ""
        yield Finding(Urgency.CHECK if serious else Urgency.NOTE, "trust", text + advice)
    if skipped := sum(review.skipped.values()):
        ((reason, most),) = review.skipped.most_common(1)
        share = "" if most == skipped else f", {most:,} of them for this reason"
        text = f"{counted(skipped, 'reading')} could not be used{share}: {printable(reason)}."
        yield Finding(Urgency.NOTE, "trust", text)


def _warnings(review: Review) -> Iterator[Finding]:
    warnings = [text for text in review.estimate.warnings if not _SAID_ALREADY.search(text)]
    for text in warnings[:_NAMED_WARNINGS]:
        yield Finding(Urgency.CHECK, "trust", f"Beware: {review.with_names(text)}.")
    if rest := warnings[_NAMED_WARNINGS:]:
        yield Finding(Urgency.CHECK, "trust", f"Read the {counted(len(rest), 'other warning')}.")


def _buses_and_times(review: Review, marked: np.ndarray) -> tuple[str, str]:
    spans = marked.sum(axis=0)
    buses = np.argsort(-spans, kind="stable")[: np.count_nonzero(spans)]
    who = listed((review.bus_labels[bus] for bus in buses), _NAMED)
    frames, times = marked.sum(axis=1) > 0, review.clock.labels
    if marked[np.ix_(frames, buses)].all():
        return who, review.clock.during(frames)
    first, last = np.flatnonzero(frames)[[0, -1]]
    return who, f"at various times between {times[first]} and {times[last]}"
