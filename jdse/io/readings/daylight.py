"""Local times across a daylight-saving change, when an hour is skipped or comes twice."""

from datetime import datetime, timedelta
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from jdse.io.tables.numbers import Complaint

_HOUR = 3600
_EPOCH = datetime(1970, 1, 1)


def localise(
    clock: np.ndarray,
    local: np.ndarray,
    codes: np.ndarray,
    series: np.ndarray,
    zone: ZoneInfo,
    complain: Complaint,
) -> tuple[np.ndarray, np.ndarray]:
    """Every time's earlier instant and then every time's later one, and which each row means."""
    offsets = np.array([_offsets(seconds, zone) for seconds in clock]) * local[:, None]
    early, late = clock - offsets[:, 0], clock - offsets[:, 1]
    for position in np.flatnonzero(late < early)[:1]:
        raise complain(position, f"is skipped by the clocks of {zone.key}; check --timezone")
    instants = np.concatenate([early, late])
    if (late == early).all():
        return instants, codes
    rows = pd.DataFrame({"early": early[codes], "late": late[codes], "series": series})
    # Rows may run forwards or backwards in time, all together or series by series.
    for together in (True, False):
        for step in (1, -1):
            second_pass = _second_pass(rows[::step], together)
            if second_pass is not None:
                return instants, codes + len(clock) * second_pass[::step]
    raise complain(
        int(np.argmax(late > early)),
        f"comes twice in {zone.key}, and the order of the rows does not show which is meant; "
        "write the times with UTC offsets",
    )


def _second_pass(rows: pd.DataFrame, together: bool) -> np.ndarray | None:
    """The rows that come after the clocks went back, if that puts all in order of time."""
    group = rows.series * (not together)
    twice = rows[rows.late > rows.early]
    night = (twice.early - twice.early.min() + 12 * _HOUR) // (24 * _HOUR)
    keys = [group[twice.index], night]
    step = twice.early.groupby(keys).diff()
    back = step < 0 if together else step <= 0
    turns = back.groupby(keys).transform("sum")
    repeats = twice.duplicated(["early", "series"]).groupby(night).transform("any")
    if (turns > 1).any() or (repeats & (turns == 0)).any():
        return None
    second = back.groupby(keys).cummax().reindex(rows.index, fill_value=False)
    in_order = not (rows.late.where(second, rows.early).groupby(group).diff() < 0).any()
    return second.to_numpy(bool) if in_order else None


def refuse_repeated_hour(
    clock: np.ndarray, codes: np.ndarray, series: np.ndarray, complain: Complaint
) -> None:
    """Refuse local times that hold two frames' readings at an hour when clocks go back."""
    if not len(codes):
        return
    instants, first, frame_of_code = np.unique(clock, return_index=True, return_inverse=True)
    frame = frame_of_code[codes]
    kinds = int(series.max()) + 2
    pairs = np.sort(frame * kinds + series + 1)
    distinct = pairs[np.diff(pairs, prepend=-1) > 0]
    rows_per_series = np.bincount(frame) / np.bincount(distinct // kinds)
    usual = np.quantile(rows_per_series, 0.1) if np.ptp(instants) > 2 * _HOUR else 1
    doubled = np.flatnonzero(rows_per_series >= 1.5 * usual)
    quarters, starts = np.unique(instants[doubled] // 900 * 900, return_index=True)
    for quarter, start in zip(quarters, starts, strict=True):
        if _comes_twice_somewhere(quarter):
            raise complain(
                first[doubled[start]],
                "comes twice, as when clocks go back; give --timezone, such as Europe/Berlin "
                "(or UTC if the rows are of one instant)",
            )


def _comes_twice_somewhere(clock: float) -> bool:
    # Clocks go back at night.
    if 4 * _HOUR <= clock % (24 * _HOUR) < 22 * _HOUR:
        return False
    return any(before > after for before, after in (_offsets(clock, zone) for zone in _zones()))


@cache
def _zones() -> list[ZoneInfo]:
    return [ZoneInfo(name) for name in available_timezones()]


def _offsets(clock: float, zone: ZoneInfo) -> tuple[float, float]:
    """The zone's offset from UTC before and after any change at this local time."""
    time = _EPOCH + timedelta(seconds=clock)
    before, after = (zone.utcoffset(time.replace(fold=fold)) or timedelta() for fold in (0, 1))
    return before.total_seconds(), after.total_seconds()
