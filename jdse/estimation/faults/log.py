"""What is remembered of each meter's readings, from one block of frames to the next."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jdse.estimation.faults import evidence as ev

Block = Float[np.ndarray, "frames meters"]
# Longer blocks are cut, to bound the memory of the intermediate arrays.
_BLOCK_READINGS = 1 << 20


class FaultLog(NamedTuple):
    """Values are in each meter's own unit and sign. A frame of -1 means never.

    Attributes:
        readings: How many readings each meter gave that have a residual.
        flagged: How many of them were flagged, in frames `first` to `last`.
        worst: The largest normalised residual of those, and `worst_error` that reading's error.
        value: Its latest reading, which it has given since the frame `held`.
        std: The σ of that reading.
        faulty_until: The number of its readings up to the last that showed a lasting fault.
        reach: The largest value that it should have read since then, in σ.
        recent: The latest outliers.
        evidence: A sample of the outliers that showed a lasting fault.
    """

    readings: Int[np.ndarray, " meters"]
    flagged: Int[np.ndarray, " meters"]
    first: Int[np.ndarray, " meters"]
    last: Int[np.ndarray, " meters"]
    worst: Float[np.ndarray, " meters"]
    worst_error: Float[np.ndarray, " meters"]
    value: Float[np.ndarray, " meters"]
    held: Int[np.ndarray, " meters"]
    std: Float[np.ndarray, " meters"]
    faulty_until: Int[np.ndarray, " meters"]
    reach: Float[np.ndarray, " meters"]
    recent: ev.Rows
    evidence: ev.Rows

    @classmethod
    def blank(cls, meters: int) -> "FaultLog":
        none, never, zero = np.zeros(meters, int), np.full(meters, -1), np.zeros(meters)
        unread, rows = np.full(meters, np.nan), np.zeros((0, ev.COLUMNS))
        flags = none, never, never, zero, zero
        return cls(none, *flags, unread, never, unread, none, zero, rows, rows)

    def grown(self, meters: int, places: Int[np.ndarray, " known"] | None = None) -> "FaultLog":
        """A log of more meters. The known ones come first, or else go to `places`."""
        places = np.arange(len(self.readings)) if places is None else np.asarray(places)
        fields = {name: array.copy() for name, array in self.blank(meters).to_arrays().items()}
        for name, array in self.to_arrays().items():
            if array.ndim == 1:
                fields[name][places] = array
            else:
                moved = array.copy()
                moved[:, ev.METER] = places[array[:, ev.METER].astype(int)]
                fields[name] = ev.joined(fields[name], moved)
        return FaultLog(**fields)

    def to_arrays(self) -> dict[str, np.ndarray]:
        return self._asdict()

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "FaultLog":
        """Raises KeyError or ValueError for arrays that `to_arrays` cannot have given."""
        log = cls(*(np.asarray(arrays[name]) for name in cls._fields))
        meters = log.readings.size
        for name, array, like in zip(cls._fields, log, cls.blank(meters), strict=True):
            fits = array.dtype.kind == like.dtype.kind and array.shape[-1:] == like.shape[-1:]
            if not fits or array.ndim != like.ndim:
                raise ValueError(f"the log of faults has a damaged {name!r}")
            if array.ndim == 2 and not np.isin(array[:, ev.METER], np.arange(meters)).all():
                raise ValueError(f"the log of faults names an unknown meter in {name!r}")
        return log

    def updated(
        self,
        first_frame: int,
        value: Block,
        expected: Block,
        std: Block,
        normalised: Block,
        flagged: Bool[np.ndarray, "frames meters"],
    ) -> "FaultLog":
        """The log after more frames. A reading counts unless its value or residual is NaN."""
        log, size = self, max(_BLOCK_READINGS // max(len(self.readings), 1), 1)
        for start in range(0, len(value), size):
            block = (x[start : start + size] for x in (value, expected, std, normalised, flagged))
            log = _after_block(log, first_frame + start, *block)
        return log


def _after_block(
    log: FaultLog,
    first_frame: int,
    value: Block,
    expected: Block,
    std: Block,
    normalised: Block,
    flagged: np.ndarray,
) -> FaultLog:
    is_read = ~np.isnan(value + expected + normalised)
    ordinal = log.readings + _accumulated(np.add, is_read.astype(int))
    log, held = _with_latest(log, first_frame, value, std, is_read)
    log = log._replace(readings=ordinal[-1].copy())

    outlying = is_read & (flagged | (np.abs(normalised) > ev.OUTLYING))
    meter, frame = np.nonzero(outlying.T)
    if len(meter):
        new = np.full((len(meter), ev.COLUMNS), np.nan)
        new[:, ev.METER], new[:, ev.FRAME] = meter, first_frame + frame
        columns = (ev.ORDINAL, ev.VALUE, ev.EXPECTED, ev.STD, ev.NORMALISED, ev.HELD)
        blocks = (ordinal, value, expected, std, normalised, held)
        for column, block in zip(columns, blocks, strict=True):
            new[:, column] = block[frame, meter]
        log = _with_outliers(_with_flags(log, new[flagged[frame, meter]]), new)
    if len(log.evidence):
        faulty, reach = np.flatnonzero(log.faulty_until), log.reach.copy()
        since = is_read[:, faulty] & (ordinal[:, faulty] > log.faulty_until[faulty])
        size = np.abs(expected[:, faulty]) / np.maximum(std[:, faulty], 1e-30)
        reach[faulty] = np.fmax(reach[faulty], np.where(since, size, 0).max(axis=0))
        log = log._replace(reach=reach)
    return log._replace(recent=ev.still_open(log.recent, log.readings))


def _accumulated(operation: np.ufunc, block: np.ndarray) -> np.ndarray:
    """Down the frames, in place. NumPy's own `accumulate` is slow on a few long rows."""
    if len(block) > block.shape[1]:
        return operation.accumulate(block, axis=0)
    for frame in range(1, len(block)):
        operation(block[frame - 1], block[frame], out=block[frame])
    return block


def _with_latest(
    log: FaultLog, first_frame: int, value: Block, std: Block, is_read: np.ndarray
) -> tuple[FaultLog, Int[np.ndarray, "frames meters"]]:
    """Also gives the frame since which each reading has been the same."""
    frames = np.arange(len(value))[:, None]
    values = np.concatenate([log.value[None], value])
    latest = _accumulated(np.maximum, is_read * (frames + 1))
    meters = np.arange(len(log.value))
    filled = np.concatenate([log.value[None], values[latest, meters]])
    changed = is_read & (value != filled[:-1])
    held = _accumulated(np.maximum, np.where(changed, first_frame + frames, log.held))
    last_std = np.where(latest[-1] > 0, std[latest[-1] - 1, meters], log.std)
    return log._replace(value=filled[-1].copy(), held=held[-1].copy(), std=last_std), held


def _with_flags(log: FaultLog, flags: ev.Rows) -> FaultLog:
    meter, start, count = np.unique(
        flags[:, ev.METER].astype(int), return_index=True, return_counts=True
    )
    flagged, first, last = log.flagged.copy(), log.first.copy(), log.last.copy()
    flagged[meter] += count
    first[meter] = np.where(first[meter] < 0, flags[start, ev.FRAME], first[meter])
    last[meter] = flags[start + count - 1, ev.FRAME]

    largest = flags[np.lexsort((-np.abs(flags[:, ev.NORMALISED]), flags[:, ev.METER]))[start]]
    is_worse = np.abs(largest[:, ev.NORMALISED]) > np.abs(log.worst[meter])
    worst, error, largest = log.worst.copy(), log.worst_error.copy(), largest[is_worse]
    worst[meter[is_worse]] = largest[:, ev.NORMALISED]
    error[meter[is_worse]] = largest[:, ev.VALUE] - largest[:, ev.EXPECTED]
    return log._replace(flagged=flagged, first=first, last=last, worst=worst, worst_error=error)


def _with_outliers(log: FaultLog, new: ev.Rows) -> FaultLog:
    outliers = ev.joined(log.recent, new)
    is_unseen = outliers[:, ev.ORDINAL] > log.faulty_until[outliers[:, ev.METER].astype(int)]
    found = outliers[ev.lasting(outliers) & is_unseen]
    if not len(found):
        return log._replace(recent=outliers)
    meter, until, reach = found[:, ev.METER].astype(int), log.faulty_until.copy(), log.reach.copy()
    until[meter], reach[meter] = found[ev.last_of_meter(found), ev.ORDINAL], 0
    evidence = ev.sampled(log.evidence, found)
    return log._replace(recent=outliers, evidence=evidence, faulty_until=until, reach=reach)
