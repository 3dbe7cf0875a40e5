"""Readings that would fit with the other sign, or in another unit."""

from collections import defaultdict
from dataclasses import replace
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
    sample = replace(recording, values=recording.values[frames], std=recording.std[frames])
    causes = _slips_of_meters(grid, sample, expected[frames], rejected[frames], solved)
    if not _is_borne_out(recording, rejected):
        causes = _slips_of_kinds(sample, solved) | causes

    names, found = meter_names(recording.meters), defaultdict(list)
    for column, cause in sorted(causes.items()):
        found[cause].append(names[column])
    slipped = [
        f"{recording.source}: the readings of {listed(dict.fromkeys(meters))} fit only with {cause}"
        for cause, meters in found.items()
    ]
    return slipped + large_shares(recording, rejected)


def _slips_of_meters(
    grid: Grid, recording: Recording, expected: np.ndarray, rejected: np.ndarray, solved: np.ndarray
) -> dict[int, str]:
    base_kv = np.r_[grid.buses.groupby("node")["base_kv"].first().reindex(range(grid.nodes))]
    causes = {}
    for column, meter in enumerate(recording.meters.itertuples()):
        read = np.isfinite(recording.values[:, column])
        # A voltage is never far from the solved case, wherever the fit was drawn to.
        is_voltage = meter.measurement_type == "v"
        if not read.any() or not (is_voltage or rejected[read, column].mean() > 0.5):
            continue
        fitted = expected[read, column]
        fitted = np.where(is_voltage | np.isnan(fitted), solved[column], fitted)
        kv = base_kv[meter.port] if meter.port < grid.nodes else np.nan
        slips = _slips(meter.measurement_type, meter.element_type, kv)
        value, std = recording.values[read, column], recording.std[read, column]
        if cause := _fitting_slip(slips, value, std, fitted):
            causes[column] = cause
    return causes


def _slips_of_kinds(recording: Recording, solved: np.ndarray) -> dict[int, str]:
    """A mistake in every meter of a kind can draw the fit along, but not the solved case."""
    typical = pd.DataFrame(recording.values).median().to_numpy()
    causes: dict[int, str] = {}
    for (quantity, at_bus), columns in _kinds(recording).items():
        telling = columns[np.abs(solved[columns]) > 0.1 * np.abs(solved[columns]).mean()]
        if quantity == "v" or len(telling) < 2:
            continue
        for factor, cause in _slips(quantity, "bus" if at_bus else "branch", np.nan):
            ratio = factor * typical[telling] / solved[telling]
            if (at_bus or factor > 0) and np.mean((ratio > 0.2) & (ratio < 5)) >= 0.8:
                causes |= dict.fromkeys(telling, cause)
    return causes


def _is_borne_out(recording: Recording, rejected: np.ndarray) -> bool:
    """Whether bus and branch powers vouch for each other, however unlike the solved case."""
    kinds, read = _kinds(recording), np.isfinite(recording.values)
    return kinds.keys() >= {("p", True), ("p", False)} and all(
        rejected[:, columns].sum() <= _LARGE_SHARE * read[:, columns].sum()
        for columns in kinds.values()
    )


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
    slips: list[_Slip], value: np.ndarray, std: np.ndarray, fitted: np.ndarray
) -> str | None:
    size, as_given = np.median(np.abs(fitted)), np.median(np.abs(value - fitted))
    misses = [np.median(np.abs(slip.factor * value - fitted)) for slip in slips]
    best = int(np.argmin(misses))
    # A true value near zero fits any reading once that is scaled down.
    stands_out = size > 2 * np.median(std) * min(abs(slips[best].factor), 1)
    return slips[best].cause if stands_out and misses[best] < 0.3 * min(size, as_given) else None


def _kinds(recording: Recording) -> dict[tuple[str, bool], np.ndarray]:
    meters = recording.meters
    return meters.groupby(["measurement_type", meters["element_type"] == "bus"]).indices


def large_shares(recording: Recording, rejected: Bool[np.ndarray, "frames meters"]) -> list[str]:
    """Warnings for the recording, and for each kind of meter, if much of it was rejected."""
    names = meter_names(recording.meters)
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
