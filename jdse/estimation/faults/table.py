"""The meters to go and look at, each with the kind of fault that best explains what it read.

With z the reading and h what the estimate expects of it, a stuck meter has z = c, a reversed one
z = -h, a wrong ratio z = k h, and a bias, or systematic error, z = h + b. Each is fitted by a
median, which outliers do not move. The result is a table, and the BAD-METERS file.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jdse.estimation.faults.groups import groups_at
from jdse.estimation.faults.log import (
    EXPECTED,
    FRAME,
    HELD,
    METER,
    NORMALISED,
    ORDINAL,
    OUTLYING,
    RANK,
    SOUND_RUN,
    SPELL,
    STD,
    VALUE,
    FaultLog,
    Rows,
    logged,
)
from jdse.estimation.feeds.past import Symptom
from jdse.estimation.feeds.report import Failure
from jdse.estimation.fitted import Fitted
from jdse.grid.network import Grid
from jdse.grid.recording import ANGLES, METER_COLUMNS, Recording, meter_names

_UNITS = {"v": "p.u.", "va": "degree", "ia": "degree", "p": "MW", "q": "Mvar", "i": "kA"}
_ERRATIC_SHARE, _ERRATIC_COUNT = 0.4, 6
_DETAILS = [
    "fault", "sigma", "flagged", "readings", "first", "last", "size", "unit", "ratio", "began",
    "mended", "group",
]  # fmt: skip

# A kind explains a reading if it leaves less than this share of its error, or no outlier.
_LEFT_OVER = 0.3
# A kind must explain this share of the readings. The rest may be outliers.
_MOST = 0.75
# A ratio must beat an offset by this much in χ². Where the quantity moves too little to tell
# them apart, a reading that is out by this factor is put down to its instrument transformer.
_BETTER, _GROSS_RATIO = 4.0, 1.4
# Fewer readings than this do not show that a fault has become another.
_ENOUGH = 8


DatedLog = tuple[FaultLog, Callable[[np.ndarray], np.ndarray]]
"""A log of faults, and what gives the times of the frames that it names."""


class _Fault(NamedTuple):
    """`size` is in the meter's unit, `sigma` in normalised residuals, and the rest in frames."""

    fault: str
    size: float
    sigma: float
    ratio: float
    began: int
    first: int
    last: int


class MeterFaults:
    """Those of a result: its `log`, and `time_of`, which gives the times of the log's frames."""

    def __init__(
        self, grid: Grid, recording: Recording, fitted: Fitted, of_stream: DatedLog | None
    ) -> None:
        """A stream has kept a log of every frame so far. Otherwise it is made from these."""
        self._grid, self._recording, self._fitted = grid, recording, fitted
        self._of_stream, self.is_stream = of_stream, of_stream is not None
        self.time_of = of_stream[1] if of_stream else recording.times.__getitem__

    @cached_property
    def log(self) -> FaultLog:
        if self._of_stream:
            return self._of_stream[0]
        return logged(FaultLog.blank(len(self._recording.meters)), 0, self._recording, self._fitted)

    def table(self, time_of: Callable[[np.ndarray], Any]) -> pd.DataFrame:
        meters, failures = self._recording.meters, self._fitted.failures
        return fault_table(self.log, meters, time_of, self.groups, failures)

    def groups(self, frames: np.ndarray, meters: np.ndarray, normalised: np.ndarray) -> np.ndarray:
        """For each suspect, the meters that may be wrong instead. A stream has only its present."""
        stretches, names = self._fitted.stretches, np.full(len(meters), "", object)
        ends = np.cumsum([len(each.voltage) for each in stretches])
        stretch = np.searchsorted(ends[:-1], frames, side="right")
        first: dict[bytes, int] = {}
        alike = [first.setdefault(s.positions.tobytes(), n) for n, s in enumerate(stretches)]
        stretch = np.array(alike)[stretch]
        for number in np.unique(stretch):
            positions, chosen = stretches[number].positions, stretch == number
            groups = groups_at(self._grid, positions, self._recording, self.log.std)
            names[chosen] = groups.named(meters[chosen], normalised[chosen])
        return names


def fault_table(
    log: FaultLog,
    meters: pd.DataFrame,
    time_of: Callable[[np.ndarray], Any],
    group_of: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray] | None = None,
    failures: Sequence[Failure] = (),
) -> pd.DataFrame:
    """A row per meter with a fault: present faults, then mended ones, then spikes.

    Within each, the meters that have given the most wrong information come first.

    Args:
        meters: A row per meter of the log, as in `Recording.meters`.
        time_of: Gives the times of an array of frame numbers.
        group_of: From frames, meters and normalised residuals, names the meters that may be the
            wrong one instead. It is asked about lasting faults only.
        failures: What meters' own past has shown, which needs no other meter's word.
    """
    is_listed = (log.flagged > 0) | (log.faulty_until > 0)
    for failure in failures:
        is_listed[failure.meters] = True
    listed = np.flatnonzero(is_listed)
    flagged, readings = log.flagged[listed], log.readings[listed]
    is_erratic = flagged >= np.maximum(_ERRATIC_SHARE * readings, _ERRATIC_COUNT)
    units, scale = own_units(meters)
    factor = scale / meters["scale"].to_numpy()
    found: dict[str, np.ndarray] = {
        "fault": np.where(is_erratic, "erratic", "spikes").astype(object),
        "size": log.worst_error[listed] * np.sign(factor[listed]),
        "sigma": log.worst[listed] * np.sign(factor[listed]),
        "ratio": np.full(len(listed), np.nan),
        "began": log.first[listed],
        "first": log.first[listed],
        "last": log.last[listed],
        "mended": np.zeros(len(listed), bool),
    }
    count, quantities = flagged.astype(float), meters["measurement_type"].to_numpy()
    faulty, starts = np.unique(log.evidence[:, METER].astype(int), return_index=True)
    for meter, rows in zip(faulty, np.split(log.evidence, starts)[1:], strict=True):
        signed = rows.copy()
        signed[:, [VALUE, EXPECTED, NORMALISED]] *= np.sign(factor[meter])
        fault, row = _classify(signed, quantities[meter]), np.searchsorted(listed, meter)
        for name, value in fault._asdict().items():
            found[name][row] = value
        found["mended"][row] = _is_mended(log, meter, fault, rows[-1])
        count[row] = rows[-1, RANK] + 1

    found["size"] *= np.abs(factor[listed])
    found["group"], lasts = np.full(len(listed), "", object), found["fault"] != "spikes"
    for failure in failures:
        lasts[_overruled(found, np.searchsorted(listed, failure.meters), failure)] = False
    if group_of and lasts.any():
        found["group"][lasts] = group_of(found["last"][lasts], listed[lasts], found["sigma"][lasts])

    harm = np.nan_to_num(count * found["sigma"] ** 2)
    order = np.lexsort((-harm, found["mended"], found["fault"] == "spikes"))
    found = {name: column[order] for name, column in found.items()}
    found |= {name: time_of(found[name]) for name in ("first", "last", "began")}
    # A column of plain strings would forget which meters each group mentions.
    group = pd.Series(found.pop("group"), dtype=object)
    chosen = meters.iloc[listed[order]].reset_index(drop=True)
    table = chosen[[*METER_COLUMNS, "tag"]].assign(
        meter=pd.Series(meter_names(chosen), dtype=object),
        unit=units[listed[order]],
        flagged=flagged[order],
        readings=readings[order],
        group=group,
        **found,
    )
    return table[["meter", *METER_COLUMNS, *_DETAILS, *["tag"] * bool(meters["tag"].any())]]


def _overruled(found: dict[str, np.ndarray], rows: np.ndarray, failure: Failure) -> np.ndarray:
    """Write a failure into its meters' rows, but for those with a later fault. Gives those rows."""
    is_later = (found["fault"][rows] != "spikes") & (found["last"][rows] > failure.last)
    rows = rows[~(is_later & failure.is_over & ~found["mended"][rows])]
    # Residuals say nothing of a silent meter, and spikes nothing of a fault's size.
    is_shown = (found["fault"][rows] != "spikes") & (failure.symptom != Symptom.SILENCE)
    is_shown &= found["last"][rows] >= failure.began
    found["size"][rows[~is_shown]] = found["sigma"][rows[~is_shown]] = np.nan
    found["first"][rows] = np.maximum(found["first"][rows] * is_shown, failure.began)
    found["ratio"][rows] = -1 if failure.symptom == Symptom.FLIP else np.nan
    found["fault"][rows], found["mended"][rows] = failure.fault, failure.is_over
    found["began"][rows], found["last"][rows] = failure.began, failure.last
    return rows


def own_units(meters: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The unit in which each meter was read, and what turns per unit into that unit and sign."""
    own = meters.reindex(columns=["unit", "unit_scale"])
    is_given = own["unit"].notna() & (own["unit"] != "")
    units = np.where(is_given, own["unit"], meters["measurement_type"].map(_UNITS))
    return units, own["unit_scale"].fillna(meters["scale"]).to_numpy(float)


def _is_mended(log: FaultLog, meter: int, fault: _Fault, last: np.ndarray) -> bool:
    """Whether the meter has since read well where its fault would have shown."""
    recent = log.recent[log.recent[:, METER] == meter, ORDINAL]
    since = log.readings[meter] - log.faulty_until[meter]
    # One outlier does not undo a repair.
    outliers = np.count_nonzero(recent > log.faulty_until[meter])
    if since - outliers < SOUND_RUN * (2 if fault.fault == "erratic" else 1) or outliers > 2:
        return False
    if fault.fault == "stuck":
        return bool(log.value[meter] != last[VALUE])
    if np.isfinite(fault.ratio):
        shown_at = abs(last[EXPECTED]) / max(last[STD], 1e-30)
        reach = log.reach[meter]
        return bool(reach * abs(fault.ratio - 1) > 2 * OUTLYING or reach > 1.5 * shown_at)
    return True


def bad_meters_file(table: pd.DataFrame) -> pd.DataFrame:
    """The table with the columns that name the meter and its fault first."""
    leading = [*METER_COLUMNS, "fault"]
    return table[[*leading, *table.columns.drop(leading)]]


def _classify(rows: Rows, measurement_type: str) -> _Fault:
    """One meter's present fault. Earlier spells count if they look like the latest."""
    whole = _best_kind(rows, measurement_type)
    latest = rows[rows[:, SPELL] == rows[-1, SPELL]]
    if _ENOUGH <= len(latest) < len(rows):
        now = _best_kind(latest, measurement_type)
        # A short spell of a wrong ratio looks like an offset.
        same_gain = whole.fault == "ratio" and _explains(latest, whole.ratio * latest[:, EXPECTED])
        if now.fault != whole.fault and not same_gain:
            return now
    return whole


def _best_kind(rows: Rows, measurement_type: str) -> _Fault:
    """Stuck, reversed or a ratio, in that order; else a bias, or erratic if errors change sign."""
    value, expected, normalised = rows[:, [VALUE, EXPECTED, NORMALISED]].T
    error, first, last = value - expected, int(rows[0, SPELL]), int(rows[-1, FRAME])
    sigma = float(np.median(normalised))
    bias = _Fault("bias", float(np.median(error)), sigma, np.nan, first, first, last)
    is_one_sided = max(np.mean(error > 0), np.mean(error < 0)) >= 0.85
    if not is_one_sided:
        # The median of errors on both sides would hide how large they are.
        size, sigma = float(np.median(np.abs(error))), float(np.median(np.abs(normalised)))
        bias = bias._replace(size=size, sigma=sigma)

    if (held := _stuck_since(rows)) is not None:
        return bias._replace(fault="stuck", began=min(held, first))
    if measurement_type == "ia" and np.median(np.abs(np.abs(error) - 180)) < 10:
        return bias._replace(fault="reversed")
    if measurement_type not in ANGLES and (ratio := _ratio(rows)) is not None:
        is_reversed = abs(ratio + 1) < 0.1 or (ratio < 0 and _explains(rows, -expected))
        return bias._replace(fault="reversed" if is_reversed else "ratio", ratio=ratio)
    return bias if is_one_sided else bias._replace(fault="erratic")


def _stuck_since(rows: Rows) -> int | None:
    """The frame from which the meter repeated itself while its quantity moved, if it did."""
    repeats = rows[rows[:, HELD] < rows[:, FRAME]]
    if len(repeats) < _MOST * (len(rows) - 1):
        return None
    # A meter with coarse steps repeats itself too, but follows its quantity.
    spread = np.ptp(np.percentile(repeats[:, [VALUE, EXPECTED]], [10, 90], axis=0), axis=0)
    same = repeats[repeats[:, VALUE] == repeats[-1, VALUE]]
    has_moved = np.ptp(same[:, EXPECTED]) > 3 * np.median(same[:, STD])
    was_right = repeats[0, HELD] < rows[0, SPELL]
    is_dead = not repeats[:, VALUE].any()
    is_stuck = has_moved or (spread[0] == 0 and was_right) or is_dead
    return int(repeats[0, HELD]) if is_stuck else None


def _ratio(rows: Rows) -> float | None:
    """What the meter reads for each unit of its quantity, unless an offset explains as much."""
    value, expected, std = rows[:, [VALUE, EXPECTED, STD]].T
    # A quantity that is lost in the noise has no ratio.
    is_clear = np.abs(expected) > std
    if is_clear.mean() < _MOST:
        return None
    ratio = float(np.median(value[is_clear] / expected[is_clear]))
    if not _explains(rows, ratio * expected):
        return None
    error = value - expected
    misses = np.abs([value - ratio * expected, error - np.median(error)])
    # The noise is that of the better fit, and outliers count for no more than 3 σ of it.
    noise = max(1.48 * np.median(misses, axis=1).min(), 0.1 * np.median(std), 1e-30)
    as_ratio, as_offset = (np.minimum(misses / noise, 3) ** 2).sum(axis=1)
    is_large = np.median(np.abs(expected) - 10 * std) > 0
    is_gross = abs(ratio + 1) < 0.1 or (is_large and not 1 / _GROSS_RATIO < ratio < _GROSS_RATIO)
    # A gain scales the noise as well, so a gross ratio may fit somewhat worse than an offset.
    margin = -max(_BETTER, len(rows) / 2) if is_gross else _BETTER
    return ratio if as_offset - as_ratio > margin else None


def _explains(rows: Rows, predicted: np.ndarray) -> bool:
    value, expected, std = rows[:, [VALUE, EXPECTED, STD]].T
    allowed = np.maximum(_LEFT_OVER * np.abs(value - expected), OUTLYING * std)
    return bool(np.mean(np.abs(value - predicted) <= allowed) >= _MOST)
