"""Readings that would fit with the other sign, in another unit, or without a shunt."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jdse.errors import listed
from jdse.grid.network import Grid
from jdse.grid.recording import APPLIANCE_TYPES, Recording, meter_names
from jdse.grid.slips import Slip, kinds_of, slips_of, slips_of_scale

# Above this share of rejected readings, something other than stray outliers is at work.
_LARGE_SHARE, _LARGE_SHARE_OF_A_KIND = 0.15, 0.5
_MOST_FRAMES, _MOST_READINGS = 500, 2_000_000
# The powers whose sign seldom differs from the solved case's.
_ONE_WAY = {("p", "bus"), ("q", "bus"), ("p", "load"), ("p", "sgen"), ("p", "gen")}
# Real powers may be this many times more or less than the solved case's.
_SWING = 5
_LIGHTEST_LOAD = 0.02

Kinds = dict[tuple[str, str], np.ndarray]


def likely_mistakes(
    grid: Grid,
    recording: Recording,
    expected: Float[np.ndarray, "frames meters"],
    rejected: Bool[np.ndarray, "frames meters"],
    solved: Float[np.ndarray, " meters"],
) -> list[str]:
    """Warnings, from what a robust fit expected and from the network's own solved case.

    `solved` is NaN for a meter that the solved case says nothing of.
    """
    most = np.clip(_MOST_READINGS // max(len(solved), 1), 1, _MOST_FRAMES)
    frames = slice(None, None, max(-(-len(expected) // most), 1))
    sample, kinds = recording.cut(frames), kinds_of(recording.meters)
    solved = _with_appliances(grid, recording.meters, kinds, solved)
    read, refused = np.isfinite(recording.values).sum(axis=0), rejected.sum(axis=0)
    fits = all(refused[some].sum() <= _LARGE_SHARE * read[some].sum() for some in kinds.values())
    # Powers at buses and in branches can vouch for each other, however unlike the solved case.
    powers = {place for quantity, place in kinds if quantity == "p"}
    is_borne_out = fits and "branch" in powers and len(powers) > 1

    causes = np.full(len(solved), None)
    if not is_borne_out:
        _name_slips_of_kinds(causes, grid, sample, kinds, solved, fits)
    _name_slips_of_meters(causes, grid, sample, kinds, expected[frames], rejected[frames], solved)
    slipped = [
        f"{recording.source}: the readings of {listed(dict.fromkeys(meter_names(meters)))} "
        f"fit only with {cause}"
        for cause, meters in recording.meters.groupby(causes, sort=False)
    ]
    return slipped + large_shares(recording, rejected)


def _with_appliances(
    grid: Grid, meters: pd.DataFrame, kinds: Kinds, solved: np.ndarray
) -> np.ndarray:
    """The solved voltages give only the total of a bus's appliances."""
    solved = solved.copy()
    for (quantity, place), columns in kinds.items():
        if quantity in ("p", "q") and place in APPLIANCE_TYPES and place not in ("shunt", "ward"):
            power = grid.appliances["power"].to_numpy(complex)[meters["row"].to_numpy()[columns]]
            solved[columns] = power.real if quantity == "p" else power.imag
    return solved


def _name_slips_of_meters(
    causes: np.ndarray,
    grid: Grid,
    recording: Recording,
    kinds: Kinds,
    expected: np.ndarray,
    rejected: np.ndarray,
    solved: np.ndarray,
) -> None:
    read = np.isfinite(recording.values)
    mostly_rejected = 2 * np.sum(rejected & read, axis=0) > read.sum(axis=0)
    for (quantity, place), columns in kinds.items():
        # A voltage is never far from the solved case, wherever the fit was drawn to.
        columns = columns if quantity == "v" else columns[mostly_rejected[columns]]
        if not len(columns):
            continue
        fitted = expected[:, columns]
        fitted = np.where((quantity == "v") | np.isnan(fitted), solved[columns], fitted)
        slips = slips_of(grid, recording.meters.iloc[columns], quantity, place)
        value, std = recording.values[:, columns], recording.std[:, columns]
        best, fit = _fitting_slips(slips, value, std, fitted, wraps=quantity == "ia")
        causes[columns[fit]] = np.array([slip.cause for slip in slips], object)[best[fit]]


def _fitting_slips(
    slips: list[Slip], value: np.ndarray, std: np.ndarray, fitted: np.ndarray, wraps: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Each meter's best slip, and whether that explains its readings."""

    def miss(corrected: np.ndarray) -> np.ndarray:
        error = corrected - fitted
        return _median(np.abs((error + np.pi) % (2 * np.pi) - np.pi if wraps else error))

    size, as_given = _median(np.where(np.isnan(value), np.nan, np.abs(fitted))), miss(value)
    noise, misses, fits = _median(std), [], []
    for slip in slips:
        misses.append(np.nan_to_num(miss(slip.factor * value + slip.offset), nan=np.inf))
        # A true value near zero fits any reading once that is scaled down.
        stands_out = (size > 2 * noise * np.minimum(np.abs(slip.factor), 1)) & (
            misses[-1] < 0.3 * size
        )
        fits.append((stands_out | np.any(slip.offset)) & (misses[-1] < 0.3 * as_given))
    best = np.argmin(misses, axis=0)
    return best, np.take_along_axis(np.array(fits), best[None], axis=0)[0]


def _name_slips_of_kinds(
    causes: np.ndarray,
    grid: Grid,
    recording: Recording,
    kinds: Kinds,
    solved: np.ndarray,
    fits: bool,
) -> None:
    """A mistake in every meter of a kind can draw the fit along, but not the solved case."""
    typical = _median(recording.values)
    for kind, columns in kinds.items():
        columns = columns[np.isfinite(solved[columns] + typical[columns])]
        size = np.abs(solved[columns])
        telling = columns[size * len(columns) > 0.1 * size.sum()]
        if kind[0] in ("v", "ia") or len(telling) < 2:
            continue
        for cause, factor, _ in slips_of_scale(*kind, grid.base_mva):
            may_flip = factor > 0 or kind in _ONE_WAY or kind == ("va", "bus")
            # On a small base, per unit looks like a light load, unless readings contradict it.
            may_be_light = kind[0] in ("p", "q") and fits and _LIGHTEST_LOAD < 1 / abs(factor) < 1
            ratio = typical[telling] / solved[telling]
            is_mended = _is_usual(factor * ratio) & ~_is_usual(ratio)
            if may_flip and not may_be_light and is_mended.mean() >= 0.8:
                causes[telling] = cause


def _is_usual(ratio: np.ndarray) -> np.ndarray:
    return (ratio > 1 / _SWING) & (ratio < _SWING)


def _median(table: np.ndarray) -> np.ndarray:
    """Of each column's numbers, or NaN if it has none. NumPy's own is slow on many columns."""
    count = np.sum(~np.isnan(table), axis=0)
    middle = np.stack([np.maximum(count - 1, 0) // 2, count // 2])
    return np.take_along_axis(np.sort(table, axis=0), middle, axis=0).mean(axis=0)


def large_shares(recording: Recording, rejected: Bool[np.ndarray, "frames meters"]) -> list[str]:
    """Warnings for the recording, and for each kind of meter, if much of it was rejected."""
    read, refused = np.isfinite(recording.values).sum(axis=0), rejected.sum(axis=0)
    groups = [("all", np.arange(len(read)), _LARGE_SHARE)] + [
        (f"the {place} {quantity}", columns, _LARGE_SHARE_OF_A_KIND)
        for (quantity, place), columns in kinds_of(recording.meters).items()
    ]
    messages = []
    for kind, columns, most in groups:
        if refused[columns].sum() > max(most * read[columns].sum(), 1):
            worst = columns[np.argsort(-refused[columns])]
            names = meter_names(recording.meters.iloc[worst[refused[worst] > 0]])
            messages.append(
                f"{recording.source}: {refused[columns].sum() / read[columns].sum():.0%} of {kind} "
                f"readings were rejected, most at {listed(names, 4)}; check their signs, units "
                "and std_dev, and the network's switches and taps"
            )
    return messages
