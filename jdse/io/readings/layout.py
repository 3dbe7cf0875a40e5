"""Laying readings out in per unit, with a row per frame and a column per meter.

On the way, meters that read one quantity at one place are told apart, and the readings of single
phases become those of the balanced model. Readings that carry each device's own time stamp can
first be gathered into frames.
"""

from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pandas as pd

from jdse import limits
from jdse.errors import listed, warn
from jdse.grid.recording import ANGLES, METER_COLUMNS, Recording, meter_names
from jdse.io.readings.entries import Entries
from jdse.io.readings.meters import Phase, series_of
from jdse.io.readings.times import INSTANTS, NO_FRAME, NUMBERS, TIMES_OF_DAY, Frames
from jdse.io.tables.cells import text_of

_NEUTRAL = "they are of the neutral, which the balanced model lacks"

_COPIES = "each repeats another exactly, with its time, meter and std_dev"

_LACKING = "another phase of the same meter was missing"
_THIRD = 2 * np.pi / 3
# How far a phase may lie from the mean of the three, as a share of it. EN 50160 allows 2 %.
_UNBALANCE = {"v": 0.02, "i": 0.2, "p": 0.2}
_NOISE_SIGMAS = 4
# How far the voltage of one phase is taken to lie from the balanced one, in p.u. or radians.
_USUAL_UNBALANCE = 0.01

_SUPERSEDED = "--every found a reading of the same meter nearer to the frame's time"
# Two devices that take turns are each read at half of the times.
_STAGGERED_SHARE = 0.6


def lay_out(source: str, frames: Frames, readings: Entries) -> Recording:
    readings = _in_per_unit(readings)
    row, value, std = readings.row, readings.value, readings.std
    series_of_meter = series_of(readings.meters)
    frame, series = frames.of_row[row], series_of_meter[readings.meter]
    repeat = _number_repeats(frame, series, value, std, readings.name_codes())
    widths = np.bincount(series, minlength=len(series_of_meter)).clip(max=1)
    np.maximum.at(widths, series[repeat > 0], repeat[repeat > 0] + 1)
    shape = len(frames.times), int(widths.sum())
    what = f"cells ({shape[0]:,} times by {shape[1]:,} meters)"
    limits.require_at_most(shape[0] * shape[1], limits.READINGS, what, source)

    column = (np.cumsum(widths) - widths)[series] + repeat
    values, stds = np.full(shape, np.nan), np.full(shape, np.nan)
    values[frame, column], stds[frame, column] = value, std
    meters = _spelling(readings.meters, series_of_meter, widths)
    if readings.names_are_tags:
        meters["tag"] = _tags(readings, column, len(meters))
    recording = _combine_phases(
        Recording(source, frames.times, frames.seconds, meters, values, stds, readings.skipped)
    )
    key = recording.meters["key"].to_numpy()
    repeat = np.arange(len(key)) - np.searchsorted(key, key)
    meters = recording.meters.assign(repeat=repeat, unit_scale=1 / recording.meters["gain"])
    return replace(
        recording,
        meters=meters[[*METER_COLUMNS, "tag", "repeat", "row", "scale", "unit", "unit_scale"]],
        skipped={reason: count for reason, count in recording.skipped.items() if count},
    )


def _in_per_unit(readings: Entries) -> Entries:
    if (readings.meters["phase"] == Phase.NEUTRAL).any():
        readings = readings.skipping(readings.of_meters("phase") == Phase.NEUTRAL, _NEUTRAL)
    gain = readings.of_meters("gain")
    with np.errstate(over="ignore"):
        readings = replace(readings, value=readings.value * gain, std=readings.std * np.abs(gain))
    return readings.skipping(np.isinf(readings.value) | np.isinf(readings.std), "infinite")


def _tags(readings: Entries, column: np.ndarray, count: int) -> np.ndarray:
    """Each meter's, from the last of its rows that has one."""
    assert readings.names is not None
    codes, cells = readings.names
    texts, code = np.array([*map(text_of, cells), ""], object), codes[readings.row]
    named, last = np.flatnonzero((texts != "")[code]), np.full(count, -1)
    np.maximum.at(last, column[named], named)
    return texts[np.append(code, -1)[last]]


def _spelling(meters: pd.DataFrame, series: np.ndarray, widths: np.ndarray) -> pd.DataFrame:
    """A meter for each column. Where a side is given both by name and by bus, the name is kept."""
    side = pd.factorize(meters["side"].to_numpy(), sort=True)[0]
    order = np.lexsort((side, meters["side_is_named"].to_numpy(), series))
    last = np.searchsorted(series[order], np.repeat(np.arange(len(widths)), widths), "right") - 1
    return meters.iloc[order[last]].reset_index(drop=True)


# Several meters of one quantity at one place


def _number_repeats(
    frame: np.ndarray,
    series: np.ndarray,
    value: np.ndarray,
    std: np.ndarray,
    name: np.ndarray | None,
) -> np.ndarray:
    """Which of its series' meters gave each reading, whatever the order of the readings.

    A series is one quantity at one place. Its meters are known by name, or else by standard
    deviation, as long as that takes no more of them than read at once. Failing both, the first
    meter gets the lowest value.
    """
    repeat = np.zeros(len(series), int)
    if not len(repeated := _of_repeated_series(frame, series)):
        return repeat
    repeated = repeated[
        np.lexsort((value[repeated], std[repeated], frame[repeated], series[repeated]))
    ]
    frame, series = frame[repeated], series[repeated]

    best = _count_within(series, frame)
    needed = _greatest(best, series)
    for label in [std] if name is None else [std, name]:
        group = _rank(series, label[repeated])
        order = np.lexsort((frame, group))
        within = np.empty_like(best)
        within[order] = _count_within(group[order], frame[order])
        column = _rank(group, within)
        labelled = column + _greatest(-column, series)
        separates = _greatest(group, series) > -_greatest(-group, series)
        best = np.where(separates & (_greatest(labelled, series) == needed), labelled, best)
    repeat[repeated] = best
    return repeat


def without_copies(frames: Frames, readings: Entries) -> Entries:
    """Exports that overlap leave the same readings twice, which must not count as two meters.

    A copy has its original's own time stamp, so this comes before `gather`.
    """
    frame, series = frames.of_row[readings.row], readings.series()
    if not len(repeated := _of_repeated_series(frame, series)):
        return readings
    value = readings.value * readings.of_meters("gain")
    keys = frame, series, value, readings.std, readings.name_codes()
    alike = pd.MultiIndex.from_arrays([key[repeated] for key in keys if key is not None])
    is_copy = np.zeros(len(frame), bool)
    is_copy[repeated] = alike.duplicated()
    return readings.skipping(is_copy, _COPIES)


def _of_repeated_series(frame: np.ndarray, series: np.ndarray) -> np.ndarray:
    """The readings of each series that is ever read twice in a frame."""
    slots = np.sort(series.astype(np.int64) << 32 | frame)
    shared = np.unique(slots[1:][slots[1:] == slots[:-1]] >> 32)
    return np.flatnonzero(np.isin(series, shared)) if len(shared) else shared


def _count_within(major: np.ndarray, minor: np.ndarray) -> np.ndarray:
    """0, 1, 2, ... along each run of equal pairs."""
    position = np.arange(len(major))
    return position - np.maximum.accumulate(position * _starts(major, minor))


def _rank(major: np.ndarray, minor: np.ndarray) -> np.ndarray:
    """Each pair's place among the different pairs."""
    order = np.lexsort((minor, major))
    rank = np.empty(len(major), int)
    rank[order] = np.cumsum(_starts(major[order], minor[order]))
    return rank


def _starts(major: np.ndarray, minor: np.ndarray) -> np.ndarray:
    return np.append(True, (major[1:] != major[:-1]) | (minor[1:] != minor[:-1]))


def _greatest(numbers: np.ndarray, series: np.ndarray) -> np.ndarray:
    """The greatest number in each reading's series."""
    greatest = np.full(series.max() + 1, numbers.min())
    np.maximum.at(greatest, series, numbers)
    return greatest[series]


# Three phases


def _combine_phases(recording: Recording) -> Recording:
    """Powers are added, and magnitudes and angles averaged.

    The phases of a meter may share their error, so standard deviations are combined as the values
    are. A voltage can do without some phases, but loads are too unbalanced for anything else to.
    """
    meters = recording.meters
    phased = np.flatnonzero(meters["phase"] != Phase.ALL)
    if not len(phased):
        return recording
    combined, columns = _meters_of_phases(meters, phased)
    value, std = (
        np.where(columns >= 0, table[:, columns], np.nan)
        for table in (recording.values, recording.std)
    )
    quantity = combined["measurement_type"].to_numpy(str)
    is_angle, is_voltage = np.isin(quantity, ANGLES), np.isin(quantity, ("v", "va"))
    value[:, is_angle] = _turned_to_first(value[:, is_angle])

    count = np.isfinite(value).sum(axis=2)
    lacking = (count > 0) & (count < 3)
    divisor = np.where((count == 3) | (lacking & is_voltage), count, np.nan)
    mean, spread = np.nansum(value, axis=2) / divisor, np.nansum(std, axis=2) / divisor
    allowed = np.array([_UNBALANCE.get(each, np.nan) for each in quantity]) * np.abs(mean)
    apart = np.abs(value - mean[..., None]) > allowed[..., None] + _NOISE_SIGMAS * std
    _warn_of_phases(recording.source, combined, lacking.any(axis=0), apart.any(axis=(0, 2)))
    spread = np.where(lacking, np.hypot(spread, _USUAL_UNBALANCE), spread)
    factor = np.where(np.isin(quantity, ("p", "q")), 3, 1)

    whole = np.flatnonzero(meters["phase"] == Phase.ALL)
    meters = pd.concat([meters.iloc[whole], combined])
    order = np.argsort(meters["key"].to_numpy(), kind="stable")
    return replace(
        recording,
        meters=meters.iloc[order].reset_index(drop=True),
        values=np.c_[recording.values[:, whole], mean * factor][:, order],
        std=np.c_[recording.std[:, whole], spread * factor][:, order],
        skipped=recording.skipped | {_LACKING: int(count[np.isnan(divisor)].sum())},
    )


def _meters_of_phases(meters: pd.DataFrame, phased: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
    """The three-phase meters, and the column of each one's phases, or -1 where it has none."""
    parts = meters.iloc[phased]
    repeat = parts.groupby(["key", "phase"]).cumcount()
    number = parts.groupby([parts["key"], repeat]).ngroup().to_numpy()
    columns = np.full((number.max() + 1, 3), -1)
    columns[number, parts["phase"] - Phase.A] = phased
    tags = np.append(meters["tag"].to_numpy(), "")[columns].tolist()
    joined = [" + ".join(filter(None, three)) for three in tags]
    return meters.iloc[columns.max(axis=1)].assign(tag=joined), columns


def _turned_to_first(angle: np.ndarray) -> np.ndarray:
    """Each phase's angle, moved by thirds of a turn to the first's, in either order of phases."""
    nominal = angle + _THIRD * np.arange(3)
    first = np.take_along_axis(nominal, np.isfinite(angle).argmax(axis=2)[..., None], axis=2)
    return angle - _THIRD * np.round((angle - first) / _THIRD)


def _warn_of_phases(
    source: str, meters: pd.DataFrame, lacking: np.ndarray, apart: np.ndarray
) -> None:
    if lacking.any():
        warn(
            f"{source}: a phase is missing from {listed(meter_names(meters[lacking]), 4)}; a "
            "voltage is then taken from the others, and a power or current is skipped"
        )
    if apart.any():
        warn(
            f"{source}: the phases of {listed(meter_names(meters[apart]), 4)} are too unbalanced "
            f"for a balanced model (over {_UNBALANCE['v']:.0%} from their mean for a voltage, or "
            f"{_UNBALANCE['p']:.0%} for a power or current); the states are those of their mean"
        )


# Each device's own time stamp


def gather(frames: Frames, readings: Entries, every: float) -> tuple[Frames, Entries, np.ndarray]:
    """Frames at multiples of `every` seconds, each with the nearest reading of every meter.

    Also gives the time of each frame's last reading.
    """
    if frames.notation is None or not len(frames.seconds):
        return frames, readings, frames.seconds
    offset = _utc_offset(frames)
    multiples, of_stamp = np.unique(
        np.floor((frames.seconds + offset) / every + 0.5), return_inverse=True
    )
    seconds = np.round(multiples * every - offset, 6)
    of_row = np.append(of_stamp, NO_FRAME).astype(np.int32)[frames.of_row]

    stamp = frames.of_row[readings.row]
    nearness = np.abs(frames.seconds - seconds[of_stamp]).argsort(kind="stable").argsort()[stamp]
    meter = [of_stamp[stamp], readings.series(), readings.name_codes()]
    nearest = pd.Series(nearness).groupby([key for key in meter if key is not None], sort=False)
    kept = nearness == nearest.transform("min").to_numpy()
    last = seconds.copy()
    np.maximum.at(last, of_stamp[stamp[kept]], frames.seconds[stamp[kept]])
    gathered = replace(frames, times=_labels(frames, seconds), seconds=seconds, of_row=of_row)
    return gathered, readings.skipping(~kept, _SUPERSEDED), last


def _utc_offset(frames: Frames) -> float:
    """Multiples are those that the local clock shows."""
    zone = frames.notation and frames.notation.zone
    offset = zone and datetime.fromtimestamp(frames.seconds[0], zone).utcoffset()
    return offset.total_seconds() if offset else 0.0


def _labels(frames: Frames, seconds: np.ndarray) -> np.ndarray:
    assert frames.notation is not None
    kind, _, zone = frames.notation
    if kind == NUMBERS:
        return (
            seconds if np.any(seconds % 1) or np.abs(seconds).max() > 2**53 else seconds.astype(int)
        )
    dates = [datetime.fromtimestamp(second, zone or UTC) for second in seconds]
    if kind == TIMES_OF_DAY:
        return np.array([str(date.time()) for date in dates], object)
    label = pd.Timestamp if isinstance(frames.times[0], datetime) else str
    return np.array(
        [label(date if kind == INSTANTS else date.replace(tzinfo=None)) for date in dates], object
    )


def warn_if_staggered(recording: Recording, dated: bool) -> None:
    """Frames that each hold a few of the meters, in turn, were meant to be one."""
    read = ~np.isnan(recording.values)
    read = read[has_readings := read.any(axis=1)]
    if read.size == 0 or read.mean(axis=0).max() > _STAGGERED_SHARE:
        return
    meter, frame = np.nonzero(read.T)
    again = np.diff(meter) == 0
    if again.any() and np.median(np.diff(frame)[again]) < 2:
        return
    example = "5min" if dated else "300"
    if again.any():
        interval = np.median(np.diff(recording.seconds[has_readings][frame])[again])
        example = f"{interval:.3g}s" if dated else f"{interval:.3g}"
        if dated and interval >= 59:
            example = f"{round(interval / 60)}min"
    warn(
        f"{recording.source}: its {len(read):,} times each hold only {read.mean():.0%} of the "
        f"meters; if devices stamp their own readings, gather them with --every {example}"
    )
