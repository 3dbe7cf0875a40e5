"""Which kind of lasting fault best explains what a meter read."""

from typing import NamedTuple

import numpy as np

from jdse.estimation.faults import evidence as ev
from jdse.grid.recording import ANGLES

# A kind explains a reading if it leaves less than this share of its error, or no outlier.
_LEFT_OVER = 0.3
# A kind must explain this share of the readings. The rest may be spikes.
_MOST = 0.75
# A ratio must beat an offset by this much in χ². Where the quantity moves too little to tell
# them apart, a reading that is out by this factor is put down to its instrument transformer.
_BETTER, _GROSS_RATIO = 4.0, 1.4
# Fewer readings than this do not show that a fault has become another.
_ENOUGH = 8


class Fault(NamedTuple):
    """`size` is in the meter's unit, `sigma` in normalised residuals, and the rest in frames."""

    fault: str
    size: float
    sigma: float
    ratio: float
    began: int
    first: int
    last: int


def classify(rows: ev.Rows, measurement_type: str) -> Fault:
    """One meter's present fault. Earlier spells count if they look like the latest."""
    whole = _best_kind(rows, measurement_type)
    latest = rows[rows[:, ev.SPELL] == rows[-1, ev.SPELL]]
    if _ENOUGH <= len(latest) < len(rows):
        now = _best_kind(latest, measurement_type)
        # A short spell of a wrong ratio looks like an offset.
        same_gain = whole.fault == "ratio" and _explains(
            latest, whole.ratio * latest[:, ev.EXPECTED]
        )
        if now.fault != whole.fault and not same_gain:
            return now
    return whole


def _best_kind(rows: ev.Rows, measurement_type: str) -> Fault:
    """Stuck, reversed or a ratio, in that order; else a bias, or erratic if errors change sign."""
    value, expected, normalised = rows[:, [ev.VALUE, ev.EXPECTED, ev.NORMALISED]].T
    error, first, last = value - expected, int(rows[0, ev.SPELL]), int(rows[-1, ev.FRAME])
    sigma = float(np.median(normalised))
    bias = Fault("bias", float(np.median(error)), sigma, np.nan, first, first, last)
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


def _stuck_since(rows: ev.Rows) -> int | None:
    """The frame from which the meter repeated itself while its quantity moved, if it did."""
    repeats = rows[rows[:, ev.HELD] < rows[:, ev.FRAME]]
    if len(repeats) < _MOST * (len(rows) - 1):
        return None
    # A meter with coarse steps repeats itself too, but follows its quantity.
    spread = np.ptp(np.percentile(repeats[:, [ev.VALUE, ev.EXPECTED]], [10, 90], axis=0), axis=0)
    same = repeats[repeats[:, ev.VALUE] == repeats[-1, ev.VALUE]]
    has_moved = np.ptp(same[:, ev.EXPECTED]) > 3 * np.median(same[:, ev.STD])
    was_right = repeats[0, ev.HELD] < rows[0, ev.SPELL]
    is_dead = not repeats[:, ev.VALUE].any()
    is_stuck = has_moved or (spread[0] == 0 and was_right) or is_dead
    return int(repeats[0, ev.HELD]) if is_stuck else None


def _ratio(rows: ev.Rows) -> float | None:
    """What the meter reads for each unit of its quantity, unless an offset explains as much."""
    value, expected, std = rows[:, [ev.VALUE, ev.EXPECTED, ev.STD]].T
    # A quantity that is lost in the noise has no ratio.
    is_clear = np.abs(expected) > std
    if is_clear.mean() < _MOST:
        return None
    ratio = float(np.median(value[is_clear] / expected[is_clear]))
    if not _explains(rows, ratio * expected):
        return None
    error = value - expected
    misses = np.abs([value - ratio * expected, error - np.median(error)])
    # The noise is that of the better fit, and spikes count for no more than 3 σ of it.
    noise = max(1.48 * np.median(misses, axis=1).min(), 0.1 * np.median(std), 1e-30)
    as_ratio, as_offset = (np.minimum(misses / noise, 3) ** 2).sum(axis=1)
    is_large = np.median(np.abs(expected) - 10 * std) > 0
    is_gross = abs(ratio + 1) < 0.1 or (is_large and not 1 / _GROSS_RATIO < ratio < _GROSS_RATIO)
    # A gain scales the noise as well, so a gross ratio may fit somewhat worse than an offset.
    margin = -max(_BETTER, len(rows) / 2) if is_gross else _BETTER
    return ratio if as_offset - as_ratio > margin else None


def _explains(rows: ev.Rows, predicted: np.ndarray) -> bool:
    value, expected, std = rows[:, [ev.VALUE, ev.EXPECTED, ev.STD]].T
    allowed = np.maximum(_LEFT_OVER * np.abs(value - expected), ev.OUTLYING * std)
    return bool(np.mean(np.abs(value - predicted) <= allowed) >= _MOST)
