"""What a result cannot vouch for, in words."""

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jdse.errors import listed
from jdse.estimation.fitted import Fitted
from jdse.grid.recording import Recording

# From this factor on the stated variances, the user is told.
_UNDERSTATED = 1.5


def caveats(name: str, buses: pd.Index, recording: Recording, fitted: Fitted) -> list[str]:
    times, said = recording.times, []
    lost = np.concatenate([np.isnan(part.voltage.sum(axis=1)) for part in fitted.stretches])
    if lost.any():
        said.append(f"{name} diverged, so the states are empty in {spans(times, lost)}")
    if np.any(unconverged := ~fitted.converged & ~lost):
        said.append(f"{name} did not converge in {spans(times, unconverged)}")
    if np.any(unreliable := mostly_flagged(recording, fitted.flagged) & ~unconverged):
        said.append(
            f"most readings, or all voltages, were flagged in {spans(times, unreliable)}; "
            "distrust the states there"
        )
    if (scale := np.median(fitted.scale)) > _UNDERSTATED:
        said.append(
            f"the readings disagree {scale**0.5:.1f} times as much as their std_dev allows, so "
            "it or the network's impedances are too good to be true; the intervals are widened"
        )
    return said + [
        f"{message}; the values there are guesses, with standard deviations to match"
        for message in undetermined_messages(buses, times, fitted.undetermined)
    ]


def dead_bus_messages(
    buses: pd.Index, times: np.ndarray, dead: Bool[np.ndarray, "frames buses"]
) -> list[str]:
    always, sometimes = dead.all(axis=0), dead.any(axis=0) & ~dead.all(axis=0)
    said = [f"bus {listed(buses[always])}: out of service or without supply, so left empty"]
    when = spans(times, np.any(dead[:, sometimes], axis=1))
    said += [f"bus {listed(buses[sometimes])}: without supply, so left empty, in {when}"]
    return [text for text, which in zip(said, (always, sometimes), strict=True) if which.any()]


def spans(times: np.ndarray, marked: Bool[np.ndarray, " frames"]) -> str:
    """Which frames are marked, in words."""
    if marked.all() and len(times) > 1:
        return f"all {len(times):,} frames"
    edges = np.flatnonzero(np.diff(np.r_[False, marked, False])).reshape(-1, 2)
    each = [f"{times[a]}" if b == a + 1 else f"{times[a]} to {times[b - 1]}" for a, b in edges]
    return f"{marked.sum():,} of {len(times):,} frames ({listed(each, 3)})"


def undetermined_messages(
    buses: pd.Index, times: np.ndarray, marked: Bool[np.ndarray, "frames buses"], most: int = 5
) -> list[str]:
    """A line for each set of buses that go undetermined together, the longest spells first."""
    together: dict[bytes, list[int]] = {}
    for bus in sorted(np.flatnonzero(marked.any(axis=0)), key=lambda bus: -marked[:, bus].sum()):
        together.setdefault(marked[:, bus].tobytes(), []).append(int(bus))
    groups = list(together.values())
    if len(groups) > most:
        groups[most - 1 :] = [sorted(bus for group in groups[most - 1 :] for bus in group)]
    return [
        f"bus {listed(buses[group], 20)}: not observable from the readings in "
        + ("" if group in together.values() else "some of ")
        + spans(times, marked[:, group].sum(axis=1) > 0)
        for group in groups
    ]


def mostly_flagged(recording: Recording, flagged: np.ndarray) -> Bool[np.ndarray, " frames"]:
    """Frames in which over half of the readings are flagged, or every one of several voltages."""
    read = np.isfinite(recording.values)
    is_voltage = (recording.meters["measurement_type"] == "v").to_numpy()
    voltages = read[:, is_voltage].sum(axis=1)
    no_sound_voltage = (voltages > 2) & (flagged[:, is_voltage].sum(axis=1) == voltages)
    return no_sound_voltage | (2 * flagged.sum(axis=1) > read.sum(axis=1))
