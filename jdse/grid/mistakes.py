"""Readings that would fit with the other sign, or in another unit."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jdse.errors import listed
from jdse.grid.network import Grid
from jdse.grid.recording import Recording, meter_names

# Above this share of rejected readings, something other than stray outliers is at work.
_LARGE_SHARE, _LARGE_SHARE_OF_A_KIND = 0.15, 0.5
_MOST_FRAMES = 500
_GENERATION_POSITIVE = "the sign flipped: bus power must be positive for consumption"
_WRONG_DIRECTION = "the sign flipped: branch power must be positive into the branch"


class _Slip(NamedTuple):
    """The values times `factor` would be right."""

    factor: float
    cause: str


def likely_mistakes(
    grid: Grid,
    recording: Recording,
    expected: Float[np.ndarray, "frames meters"],
    rejected: Bool[np.ndarray, "frames meters"],
    solved: Float[np.ndarray, " meters"],
) -> list[str]:
    """Warnings, from what a robust fit expected and from the network's own solved case."""
    frames = slice(None, None, -(-len(expected) // _MOST_FRAMES))
    base_kv = np.r_[grid.buses.groupby("node")["base_kv"].first().reindex(range(grid.nodes))]
    names, found = meter_names(recording.meters), defaultdict(list)
    for column, meter in enumerate(recording.meters.itertuples()):
        value, fitted = recording.values[frames, column], expected[frames, column]
        read = np.isfinite(value)
        if read.any() and rejected[frames, column][read].mean() > 0.5:
            kv = base_kv[meter.port] if meter.port < grid.nodes else np.nan
            slips = _slips(meter.measurement_type, meter.element_type, kv)
            std = recording.std[frames, column]
            if cause := _fitting_slip(slips, value[read], std[read], fitted[read], solved[column]):
                found[cause].append(names[column])

    # A mistake in every meter of a kind can draw the fit along, but not the solved case.
    typical = pd.DataFrame(recording.values[frames]).median().to_numpy()
    for (quantity, at_bus), columns in _kinds(recording).items():
        slips = _slips(quantity, "bus" if at_bus else "branch", np.nan)
        telling = columns[np.abs(solved[columns]) > 0.1 * np.abs(solved[columns]).mean()]
        for factor, cause in slips if len(telling) >= 2 else []:
            ratio = factor * typical[telling] / solved[telling]
            if (at_bus or factor > 0) and np.mean((ratio > 0.2) & (ratio < 5)) >= 0.8:
                found[cause] += [names[column] for column in telling]

    slipped = [
        f"{recording.source}: the readings of {listed(dict.fromkeys(meters))} fit only with {cause}"
        for cause, meters in found.items()
    ]
    return slipped + _large_shares(recording, rejected, names)


def _slips(quantity: str, element_type: str, base_kv: float) -> list[_Slip]:
    flipped = _Slip(-1, _GENERATION_POSITIVE if element_type == "bus" else _WRONG_DIRECTION)
    units = {
        "v": [
            (1 / base_kv, "kV", "p.u."),
            (1e-3 / base_kv, "V", "p.u."),
            (0.01, "per cent", "p.u."),
        ],
        "va": [(180 / np.pi, "radians", "degrees")],
        "p": [(1e-3, "kW", "MW"), (1e-6, "W", "MW")],
        "q": [(1e-3, "kvar", "Mvar"), (1e-6, "var", "Mvar")],
        "i": [(1e-3, "A", "kA")],
    }
    slips = [
        _Slip(factor, f"another unit: the values look like {given}, where {wanted} is expected")
        for factor, given, wanted in units[quantity]
        if np.isfinite(factor)
    ]
    if quantity == "va":
        flipped = _Slip(-1, "the sign flipped: an angle must be negative where it lags the slack")
    return slips if quantity in ("v", "i") else [flipped, *slips]


def _fitting_slip(
    slips: list[_Slip], value: np.ndarray, std: np.ndarray, fitted: np.ndarray, solved: float
) -> str | None:
    fitted = np.where(np.isfinite(fitted), fitted, solved)
    size, as_given = np.median(np.abs(fitted)), np.median(np.abs(value - fitted))
    misses = [np.median(np.abs(slip.factor * value - fitted)) for slip in slips]
    best = int(np.argmin(misses))
    # A true value near zero fits any reading once that is scaled down.
    stands_out = size > 2 * np.median(std) * min(abs(slips[best].factor), 1)
    return slips[best].cause if stands_out and misses[best] < 0.3 * min(size, as_given) else None


def _kinds(recording: Recording) -> dict[tuple[str, bool], np.ndarray]:
    meters = recording.meters
    return meters.groupby(["measurement_type", meters["element_type"] == "bus"]).indices


def _large_shares(recording: Recording, rejected: np.ndarray, names: list[str]) -> list[str]:
    read, refused = np.isfinite(recording.values).sum(axis=0), rejected.sum(axis=0)
    groups = [("all", np.arange(len(names)), _LARGE_SHARE)] + [
        (f"the {'bus' if at_bus else 'branch'} {quantity}", columns, _LARGE_SHARE_OF_A_KIND)
        for (quantity, at_bus), columns in _kinds(recording).items()
    ]
    messages = []
    for kind, columns, most in groups:
        if refused[columns].sum() > max(most * read[columns].sum(), 1):
            worst = [names[c] for c in columns[np.argsort(-refused[columns])] if refused[c]]
            messages.append(
                f"{recording.source}: {refused[columns].sum() / read[columns].sum():.0%} of {kind} "
                f"readings were rejected, most at {listed(worst, 4)}; check their signs, units "
                "and std_dev, and the network's switches and taps"
            )
    return messages
