"""What happened and what to do about it, the most important first."""

import re
from collections import Counter
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import pandas as pd

from jdse.errors import listed
from jdse.estimation.caveats import mostly_flagged
from jdse.estimation.findings.meters import fault_in_words
from jdse.estimation.findings.review import Review
from jdse.estimation.findings.violations import CLEAR, POSSIBLE
from jdse.estimation.findings.wording import counted, printable, shortened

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
    if len(review.violations) or np.isnan(review.known_vm).all():
        return found
    within = "Every voltage" + (" and every rated branch" if review.rated.any() else "")
    within += " that could be estimated" if _has_gaps(review) else ""
    within += " stayed within its limits"
    if any(each.urgency < Urgency.NOTE for each in found):
        return [*found, Finding(Urgency.FINE, "limits", f"{within}.")]
    switching = "nothing switched" + (" unreported" if len(review.changes) else "")
    quiet = f"All was quiet. {within}, {switching}, and no meter needs a visit."
    return [Finding(Urgency.FINE, "limits", quiet), *found]


def _has_gaps(review: Review) -> bool:
    return bool(review.unobservable.any() or review.unestimated.any())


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
    for kind, rows in review.violations.groupby("kind", sort=False):
        worst = next(rows.itertuples())
        if kind == "overload":
            noun, state = "branch", "overloaded"
            reached = f"{worst.worst:,.{0 if worst.verdict == CLEAR else 1}f} % of its rating"
        else:
            noun, state = "bus", "too low" if kind == "undervoltage" else "too high"
            reached = f"{worst.worst:.3f} p.u. against a limit of {worst.limit:g}"
        subject = _capital(worst.label) if noun == "branch" else f"The voltage at {worst.label}"
        verb = "may have been" if worst.verdict == POSSIBLE else "was"
        at = "" if worst.frames == 1 else f" at {review.clock.labels[worst.frame]}"
        doubt = f"The interval leaves {'no doubt' if worst.verdict == CLEAR else 'doubt'}."
        doubt = "No interval is known for it." if np.isnan(worst.margin) else doubt
        text = f"{subject} {verb} {state} {worst.during}, reaching {reached}{at}."
        text += f" {doubt}" + _others(rows.iloc[1:], noun, state)
        yield Finding(Urgency.ACT if worst.verdict == CLEAR else Urgency.CHECK, "limits", text)


def _others(rows: pd.DataFrame, noun: str, state: str) -> str:
    clear = int((rows["verdict"] == CLEAR).sum())
    if not clear:
        return f" {counted(len(rows), f'more {noun}')} may have been {state}." if len(rows) else ""
    text = f" {counted(clear, f'more {noun}')} {'was' if clear == 1 else 'were'} clearly {state}"
    return text + (f", and {len(rows) - clear:,} may have been." if len(rows) > clear else ".")


def _switching(review: Review) -> Iterator[Finding]:
    for found, changes in review.changes.groupby("found"):
        each = [
            f"{row.label} {row.change} {'at' if row.frame else 'from'} {row.when}"
            + (f" (or else {_brief(row.alternatives)})" if row.alternatives else "")
            for row in changes.itertuples()
        ]
        if found:
            text = f"{counted(len(each), 'change')} went unreported: {_some(each)}."
            advice = "Check the switching log, and correct the positions."
            yield Finding(Urgency.ACT, "switching", f"{text} {advice}")
        else:
            text = f"The estimate follows {counted(len(each), 'reported change')}: {_some(each)}."
            yield Finding(Urgency.NOTE, "switching", text)


def _meters(review: Review) -> Iterator[Finding]:
    meters = review.estimate.bad_meters
    is_spiky = meters["fault"] == "spikes"
    named, rest = meters[~is_spiky][:_NAMED_METERS], meters[~is_spiky][_NAMED_METERS:]
    for label, meter in zip(review.meter_labels(named), named.itertuples(), strict=True):
        fault = fault_in_words(meter, review.clock)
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
        text = f"{counted(len(spiky), 'meter')} gave {spikes}, with no lasting fault."
        yield Finding(Urgency.NOTE, "meters", text)


def _gaps(review: Review) -> Iterator[Finding]:
    if review.unobservable.any():
        who, when = _buses_and_times(review, review.unobservable)
        text = f"The readings do not determine {who} {when}, so limits were not checked there."
        serious = review.unobservable.mean() > _SERIOUS_SHARE
        advice = " More meters or load forecasts would close the gap." if serious else ""
        yield Finding(Urgency.CHECK if serious else Urgency.NOTE, "trust", text + advice)
    if skipped := sum(review.skipped.values()):
        text = f"The estimate had to do without {counted(skipped, 'skipped reading')}."
        yield Finding(Urgency.NOTE, "trust", text)


def _warnings(review: Review) -> Iterator[Finding]:
    warnings = [text for text in review.estimate.warnings if not _SAID_ALREADY.search(text)]
    for text in warnings[:_NAMED_WARNINGS]:
        yield Finding(Urgency.CHECK, "trust", f"Beware: {printable(text)}.")
    if rest := warnings[_NAMED_WARNINGS:]:
        yield Finding(Urgency.CHECK, "trust", f"Read the {counted(len(rest), 'other warning')}.")


def _buses_and_times(review: Review, marked: np.ndarray) -> tuple[str, str]:
    buses = np.flatnonzero(marked.any(axis=0))
    who = listed((review.bus_labels[bus] for bus in buses), _NAMED)
    frames, times = marked.sum(axis=1) > 0, review.clock.labels
    if marked[np.ix_(frames, buses)].all():
        return who, review.clock.during(frames)
    first, last = np.flatnonzero(frames)[[0, -1]]
    return who, f"at various times between {times[first]} and {times[last]}"


def _some(clauses: list[str]) -> str:
    rest = len(clauses) - _NAMED
    return "; ".join(clauses[:_NAMED]) + (f"; and {rest:,} more" if rest > 0 else "")


def _brief(text: str) -> str:
    return shortened(printable(text), 80)


def _capital(text: str) -> str:
    return text[0].upper() + text[1:]
