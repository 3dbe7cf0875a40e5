"""What a result cannot vouch for, in words."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jdse.errors import Element, Finding, listed
from jdse.estimation.feeds.report import feed_warnings
from jdse.estimation.fitted import Fitted
from jdse.grid.recording import Recording

# From this factor on the stated variances, the user is told.
_UNDERSTATED = 1.5


def caveats(name: str, buses: pd.Index, recording: Recording, fitted: Fitted) -> list[Finding]:
    of_feed = feed_warnings(recording, fitted.feed) if fitted.feed else []
    (recording, fitted), times = fitted.as_filtered(recording), recording.times
    lost = np.concatenate([np.isnan(part.voltage.sum(axis=1)) for part in fitted.stretches])
    unconverged = ~fitted.converged & ~lost
    unreliable = mostly_flagged(recording, fitted.flagged) & ~unconverged
    flagged = "most readings, or all voltages, were flagged"
    said = [
        Finding(f"{what} in {_spans(times, marked)}{advice}", kind, times=spells(times, marked))
        for kind, marked, what, advice in (
            ("diverged", lost, f"{name} diverged, so the states are empty", ""),
            ("unconverged", unconverged, f"{name} did not converge", ""),
            ("mostly_flagged", unreliable, flagged, "; distrust the states there"),
        )
        if marked.any()
    ]
    # A systematic error that was learned from n frames adds 1/n of the random variance.
    earlier = np.arange(len(fitted)) + (fitted.feed.first if fitted.feed else 0)
    scales = fitted.scale / (1 + (earlier > 0) / np.maximum(earlier, 1))
    if (scale := np.median(scales)) > _UNDERSTATED:
        text = (
            f"the readings disagree {scale**0.5:.1f} times as much as their std_dev allows, so "
            "it or the network's impedances are too good to be true; the intervals are widened"
        )
        widened = spells(times, scales > _UNDERSTATED)
        said.append(Finding(text, "understated_std_dev", times=widened))
    undetermined = fitted.undetermined & ~fitted.frozen[:, None]
    said += [
        each.reworded(f"{each}; the values there are guesses, with standard deviations to match")
        for each in undetermined_messages(buses, times, undetermined, kept=0)
    ]
    return said + of_feed


def dead_bus_messages(
    buses: pd.Index, times: np.ndarray, dead: Bool[np.ndarray, "frames buses"]
) -> list[Finding]:
    always, sometimes = dead.all(axis=0), dead.any(axis=0) & ~dead.all(axis=0)
    when = _spans(times, np.any(dead[:, sometimes], axis=1))
    return [
        Finding(
            f"bus {listed(buses[which])}: {what}",
            "unsupplied",
            elements=as_elements(buses[which]),
            times=spells(times, dead[:, which].sum(axis=1) > 0),
        )
        for which, what in (
            (always, "out of service or without supply, so left empty"),
            (sometimes, f"without supply, so left empty, in {when}"),
        )
        if which.any()
    ]


def as_elements(buses: pd.Index) -> list[Element]:
    return [Element("bus", bus) for bus in buses.tolist()]


def spells(times: np.ndarray, marked: Bool[np.ndarray, " frames"]) -> list[tuple[Any, Any]]:
    """The first and last time of each run of marked frames."""
    first, last = (pd.Index(times[frames]).tolist() for frames in _runs(marked).T)
    return list(zip(first, last, strict=True))


def _spans(times: np.ndarray, marked: Bool[np.ndarray, " frames"]) -> str:
    """Which frames are marked, in words."""
    if marked.all() and len(times) > 1:
        return f"all {len(times):,} frames"
    each = [f"{times[a]}" if a == b else f"{times[a]} to {times[b]}" for a, b in _runs(marked)]
    return f"{marked.sum():,} of {len(times):,} frames ({listed(each, 3)})"


def _runs(marked: Bool[np.ndarray, " frames"]) -> np.ndarray:
    return np.flatnonzero(np.diff(np.r_[False, marked, False])).reshape(-1, 2) - [0, 1]


def undetermined_messages(
    buses: pd.Index,
    times: np.ndarray,
    marked: Bool[np.ndarray, "frames buses"],
    most: int = 5,
    kept: int = 4,
) -> list[Finding]:
    """A line for each set of buses that go undetermined together, the longest spells first.

    Of more than `most` sets, all but the first `kept` share a line.
    """
    together: dict[bytes, list[int]] = {}
    for bus in sorted(np.flatnonzero(marked.any(axis=0)), key=lambda bus: -marked[:, bus].sum()):
        together.setdefault(marked[:, bus].tobytes(), []).append(int(bus))
    groups = list(together.values())
    if len(groups) > most:
        groups[kept:] = [sorted(bus for group in groups[kept:] for bus in group)]
    said = []
    for group in groups:
        frames = marked[:, group].sum(axis=1) > 0
        some = "some of " * (group not in together.values())
        text = (
            f"bus {listed(buses[group], 20)}: not observable from the readings in "
            f"{some}{_spans(times, frames)}"
        )
        elements = as_elements(buses[group])
        said.append(Finding(text, "unobservable", elements=elements, times=spells(times, frames)))
    return said


def mostly_flagged(recording: Recording, flagged: np.ndarray) -> Bool[np.ndarray, " frames"]:
    """Frames in which over half of the readings are flagged, or every one of several voltages."""
    read = np.isfinite(recording.values)
    is_voltage = (recording.meters["measurement_type"] == "v").to_numpy()
    voltages = read[:, is_voltage].sum(axis=1)
    no_sound_voltage = (voltages > 2) & (flagged[:, is_voltage].sum(axis=1) == voltages)
    return no_sound_voltage | (2 * flagged.sum(axis=1) > read.sum(axis=1))
