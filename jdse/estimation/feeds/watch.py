"""Judging each reading by its meter's own past, before any filter sees it.

No verdict depends on later frames, nor on how the frames are cut into blocks.
"""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import compress
from operator import or_
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jdse.estimation.feeds.past import (
    Doubts,
    FrameStep,
    Mask,
    Past,
    Spells,
    Stalls,
    Symptom,
    Values,
    steps_of,
)
from jdse.estimation.feeds.report import Failure, Feed, Lapse
from jdse.estimation.feeds.symptoms import (
    MeteredGrid,
    follow_stalls,
    has_noise,
    is_mirrored,
    leap_symptoms,
    repeat_costs,
    silence_costs,
    stuck,
)
from jdse.estimation.metering import MeterPlacement
from jdse.filters.sparse.assumptions import (
    FEED_COST,
    LASTING_READINGS,
    LEARNING_STEPS,
    LONGEST_PAUSE,
    OUTLIER_COST,
)
from jdse.grid.network import Grid
from jdse.grid.recording import Recording
from jdse.io.stream_file import plain_time, time_from

_Told = Iterable[tuple[slice, np.ndarray]]
_IsNoisy = Callable[[Mask], bool]

_PARTS: dict[str, Any] = {"past": Past, "doubts": Doubts, "stalls": Stalls, "spells": Spells}


class Watch:
    """Every meter's past, up to some frame.

    Attributes:
        times: Of the frames that are remembered.
        heard: The latest frame that had a reading.
        is_noisy: Whether the readings have noise, which is None until a verdict depends on it.
    """

    def __init__(self, grid: Grid, grid_at: Callable[[np.ndarray], Grid]) -> None:
        self._grid, self._grid_at, self._told = grid, grid_at, grid.positions
        self.past, self.doubts, self.spells = Past.blank(0), Doubts.blank(0), Spells.blank(0)
        self.stalls = Stalls.blank(len(grid.buses) + 1)
        self.frames, self.heard = 0, -1
        self.is_noisy: bool | None = None
        self.times: dict[int, Any] = {}
        self._bus = self._quantity = np.zeros(0, int)
        self._places = MeteredGrid(grid, pd.DataFrame())

    def after(
        self, recording: Recording, elapsed: Float[np.ndarray, " frames"], told: _Told
    ) -> tuple["Watch", Recording, Feed]:
        """The watch after more frames, the readings that a filter may see, and what was found."""
        watch, first = self._ready_for(recording), self.frames
        watch.times = self.times | dict(enumerate(recording.times, first))
        is_heard = ~np.isnan(recording.values).all(axis=1)
        left_out, held = np.zeros(recording.values.shape, bool), np.full(len(elapsed), -1)
        for frames, positions in told:
            watch._tell(positions, recording.meters, first + frames.start)
            rows = frames.start + np.flatnonzero(is_heard[frames])
            left_out[rows], held[rows] = watch._take(recording.cut(rows), first + rows)
        heard, is_frozen = np.r_[self.heard, first + np.flatnonzero(is_heard)], held >= 0
        lapses = [*watch._lapses(heard, elapsed, held)]
        watch.frames, watch.heard = first + len(elapsed), int(heard[-1])
        watch._forget_times()
        if left_out.any():
            # A frozen feed is no fault of its meters.
            withheld = np.where(left_out & ~is_frozen[:, None], recording.values, np.nan)
            values = np.where(left_out, np.nan, recording.values)
            recording = replace(recording, values=values, withheld=withheld)
        failures = [*watch._failures()]
        times = {frame: watch.times[frame] for f in failures for frame in (f.began, f.last)}
        return watch, recording, Feed(first, left_out, is_frozen, lapses, failures, times)

    def stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        times = [[frame, plain_time(time)] for frame, time in self.times.items()]
        plain = {"heard": self.heard, "noisy": self.is_noisy, "times": times}
        return plain, {
            f"feed.{part}.{name}": array
            for part in _PARTS
            for name, array in vars(getattr(self, part)).items()
        }

    def restore(
        self,
        plain: Mapping[str, Any],
        arrays: Mapping[str, np.ndarray],
        told: np.ndarray,
        frames: int,
    ) -> None:
        """Raises KeyError, TypeError or ValueError for what `stored` cannot have given."""
        self._told, self.frames = told, frames
        if not plain:
            return
        for part, kind in _PARTS.items():
            setattr(self, part, kind.from_arrays(arrays, f"feed.{part}."))
        if len(self.stalls.run) != len(self._grid.buses) + 1:
            raise KeyError("feed.stalls")
        self.heard, self.is_noisy = int(plain["heard"]), plain["noisy"]
        self.times = {frame: time_from(time) for frame, time in plain["times"]}
        self._forget_times()

    def _ready_for(self, recording: Recording) -> "Watch":
        """A copy. A stream's meters only ever grow in number."""
        watch, meters = copy.copy(self), recording.meters
        for part in _PARTS:
            setattr(watch, part, getattr(self, part).copy(len(meters) * (part != "stalls")))
        if len(meters) != len(self._bus):
            watch._places = MeteredGrid(self._grid_at(self._told), meters)
            watch._bus = watch._places.metering.bus
            watch._quantity = pd.factorize(meters["measurement_type"])[0]
        return watch

    def _tell(self, told: np.ndarray, meters: pd.DataFrame, frame: int) -> None:
        if len(rows := np.flatnonzero(told != self._told)):
            self.doubts.told_in[np.isin(self._bus, self._grid.switchgear.points_of(rows))] = frame
            self._told, self._places = told, MeteredGrid(self._grid_at(told), meters)

    def _take(self, block: Recording, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The readings to leave out; and for a frozen frame the one that it repeats, or else -1."""
        past, size, reach = steps_of(self.past, frames, block.values, block.std)
        left_out, held = np.zeros(size.shape, bool), np.full(len(frames), -1)
        # Most frames show nothing, and then only a doubt that is open needs a look.
        leaps = np.nonzero(size > reach)
        value = block.values[leaps]
        is_odd = (value == 0) | is_mirrored(value, past.value[leaps], reach[leaps])
        shows = np.c_[
            ((size == 0) & (past.changes[:-1] > 0)).any(axis=1),
            np.bincount(leaps[0][is_odd], minlength=len(frames)) > 0,
            (past.silence[1:] >= LASTING_READINGS).any(axis=1),
        ].tolist()
        judges, is_open = (self._repeated, self._leapt, self._silent), self._open_doubts()
        for row, frame in enumerate(frames.tolist()):
            if due := [*compress(judges, map(or_, shows[row], is_open))]:
                read = block.values[row], block.std[row], size[row], reach[row]
                step = FrameStep(frame, *read, past[row], past[row + 1])
                for judge in due:
                    left_out[row] |= judge(step, partial(self._has_noise, block, row))
                if self.stalls.is_frozen[-1]:
                    held[row] = self.stalls.held[-1]
                is_open = self._open_doubts()
        self.past = past[-1].copy()
        return left_out, held

    def _open_doubts(self) -> tuple[np.bool, ...]:
        repeating = self.doubts.run.any() or self.stalls.run.any()
        repeating = repeating or self.spells.open_with(Symptom.REPEATS).any()
        return repeating, self.doubts.leap.any(), self.spells.open_with(Symptom.SILENCE).any()

    def _has_noise(self, block: Recording, row: int, suspects: Mask) -> bool:
        if self.is_noisy is None:
            frame = block.cut(slice(row, row + 1))
            if 2 * suspects.sum() < np.isfinite(frame.values).sum():
                frame = replace(frame, values=np.where(suspects, np.nan, frame.values))
            self.is_noisy = has_noise(self._places.grid, frame)
        return self.is_noisy

    def _repeated(self, step: FrameStep, is_noisy: _IsNoisy) -> Mask:
        doubts, stalls, spells, bus = self.doubts, self.stalls, self.spells, self._bus
        past, moved, was_stuck = step.before, step.size > 0, spells.open_with(Symptom.REPEATS)
        is_same = (step.size == 0) & (past.changes > 0)
        doubts.repeats += doubts.run * (moved & ~was_stuck)
        doubts.run[moved], doubts.cost[moved] = 0, 0
        spells.is_open[was_stuck & moved] = False
        same = np.flatnonzero(is_same)
        costs = repeat_costs(step, doubts, same, self._quantity)
        doubts.run[same] += 1
        doubts.cost[same] += costs[0]
        is_frozen = follow_stalls(stalls, step, bus, same, costs[1:])

        is_same &= step.value != 0
        with_station = is_same & is_frozen[bus]
        is_stuck = with_station | is_same & stuck(doubts, past.held)
        # What was read beside a switch before it moved cannot show that it has not.
        is_stale = (past.held < doubts.told_in) & (past.changes >= LEARNING_STEPS)
        # A repeat that is as unlikely as an outlier is left out like one, without blame.
        left_out = is_stuck | is_same & (is_stale | (doubts.cost > OUTLIER_COST))
        left_out |= is_frozen[-1] & ~np.isnan(step.value)
        if not (left_out.any() and is_noisy(left_out)):
            left_out[:], is_stuck[:], is_frozen = False, False, is_frozen & stalls.is_frozen
        stalls.is_frozen = is_frozen
        if is_frozen[-1]:
            if stalls.run[-1] > 1:
                # The parts of a frozen feed are judged afresh once it moves.
                stalls.run[:-1], stalls.cost[:-1], doubts.run[:], doubts.cost[:] = 0, 0, 0, 0
        elif is_stuck.any() or was_stuck.any():
            # A coarse meter need not move when its station does.
            spells.is_open[was_stuck & is_same & ~left_out] = False
            run = np.where(with_station, stalls.run[bus], doubts.run)
            began = np.where(with_station, np.maximum(stalls.held[bus], past.held), past.held)
            lasts = is_stuck & (was_stuck | (run + 1 >= LASTING_READINGS))
            spells.note(lasts, Symptom.REPEATS, began, step.frame)
        return left_out

    def _leapt(self, step: FrameStep, is_noisy: _IsNoisy) -> Mask:
        doubts, value = self.doubts, step.value
        idles = step.before.zeros > doubts.dead_zeros
        new = leap_symptoms(step, idles, self._places) * (doubts.leap == Symptom.NONE)
        if np.any(falls := new == Symptom.ZERO) and not is_noisy(falls):
            new[falls] = Symptom.NONE
        if np.any(is_new := new > 0):
            doubts.leap[is_new], doubts.leapt[is_new] = new[is_new], step.frame
            doubts.sign[is_new], doubts.wrong[is_new] = np.sign(value[is_new]), 0
        has_leapt = doubts.leap > 0
        if not has_leapt.any():
            return has_leapt
        is_wrong = has_leapt & (np.sign(value) == doubts.sign)
        doubts.wrong += is_wrong
        doubts.dead_zeros += is_wrong & (value == 0)
        doubts.right = (doubts.right + ~np.isnan(value)) * (has_leapt & ~is_wrong)
        lasts = doubts.wrong >= LASTING_READINGS
        # One outlier does not mend a lasting fault.
        is_back = doubts.right > lasts
        for symptom in (Symptom.ZERO, Symptom.FLIP):
            faulty = is_wrong & lasts & (doubts.leap == symptom)
            self.spells.note(faulty, symptom, doubts.leapt, step.frame)
            self.spells.is_open[is_back & (self.spells.symptom == symptom)] = False
        doubts.leap[is_back] = Symptom.NONE
        return is_wrong

    def _silent(self, step: FrameStep, _: _IsNoisy) -> Mask:
        past, was_dead = step.after, self.spells.open_with(Symptom.SILENCE)
        is_back = was_dead & (past.silence == 0)
        self.doubts.dead_absences += step.before.silence * is_back
        self.spells.is_open[is_back] = False
        is_dead = was_dead & ~is_back
        if len(silent := np.flatnonzero((past.silence >= LASTING_READINGS) & ~was_dead)):
            is_dead[silent] = silence_costs(past, self.doubts, silent) > FEED_COST
        if np.any(is_dead & ~was_dead):
            is_dead &= was_dead | ~_without_supply(self._places.metering, step.value)
        self.spells.note(is_dead, Symptom.SILENCE, past.silent_from, step.frame)
        return np.zeros_like(is_dead)

    def _lapses(self, heard: np.ndarray, elapsed: np.ndarray, held: np.ndarray) -> Iterator[Lapse]:
        """Of the frames from `self.frames` on. `heard` begins with the last one before them."""
        first, times = self.frames, self.times
        before, after = heard, np.r_[heard[1:], first + len(elapsed)]
        is_gap = (after - before > 1) | (np.r_[elapsed, 1][after - first] > LONGEST_PAUSE)
        for began, ended in np.c_[before, after][is_gap & (before >= 0)].tolist():
            yield Lapse(False, times[began], times.get(ended))
        for frame in np.unique(held[held >= 0]).tolist():
            yield Lapse(True, times[frame], times[first + np.flatnonzero(held == frame)[-1]])

    def _failures(self) -> Iterator[Failure]:
        """A missing reading may put a meter's onset a frame from the others'."""
        spells, meters = self.spells, np.flatnonzero(self.spells.symptom)
        keys = np.stack([spells.began, spells.is_open, spells.symptom])[:, meters]
        order = np.lexsort(keys)
        is_apart = (np.abs(np.diff(keys[:, order])) > [[1], [0], [0]]).any(axis=0)
        for group in np.split(meters[order], 1 + np.flatnonzero(is_apart)) if len(meters) else ():
            yield Failure(
                Symptom(spells.symptom[group[0]]),
                np.sort(group),
                self._grid.buses.index[np.unique(self._bus[group])].tolist(),
                began=int(spells.began[group[len(group) // 2]]),
                found=int(spells.found[group].max()),
                last=int(spells.last[group].max()),
                is_over=not spells.is_open[group[0]],
            )

    def _forget_times(self) -> None:
        past, spells, latest = self.past, self.spells, [self.frames - 1, self.heard]
        named = past.held, past.silent_from, self.doubts.leapt, spells.began, spells.last
        frames = np.unique(np.concatenate([*named, self.stalls.held, latest]))
        self.times = {frame: self.times[frame] for frame in frames[frames >= 0].tolist()}


def _without_supply(metering: MeterPlacement, value: Values) -> Mask:
    """Such meters may well be silent, and have no angle to read."""
    return metering.is_dead | np.isin(metering.bus, metering.bus[metering.reads_dead(value)])
