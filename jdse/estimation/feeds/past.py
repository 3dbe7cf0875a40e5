"""What is remembered of each meter and of each station. Its size does not grow with the frames.

A `Past` follows from the readings alone, so it is computed for a block of frames at once. The rest
depends on verdicts, and is changed frame by frame.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from enum import IntEnum
from itertools import pairwise
from typing import Annotated, NamedTuple, Self, get_args

import numpy as np
from jaxtyping import Bool, Float, Int

from jdse.filters.sparse.assumptions import CHANGE_RATE, OUTLIER_COST

Block = Float[np.ndarray, "frames meters"]
Mask = Bool[np.ndarray, " meters"]
Values = Float[np.ndarray, " meters"]

SIGMAS = OUTLIER_COST**0.5
# A step beyond this many usual ones is a leap. A Gaussian's mean size is √(2/π) σ.
_LEAP = SIGMAS * np.sqrt(np.pi / 2)


class Symptom(IntEnum):
    NONE = 0
    REPEATS = 1
    ZERO = 2
    SILENCE = 3
    FLIP = 4


@dataclass(eq=False)
class _Columns:
    """Arrays of one length, which are changed in place. Each is annotated with its blank."""

    @classmethod
    def blank(cls, rows: int) -> Self:
        return cls(*(np.full(rows, get_args(each.type)[1]) for each in fields(cls)))

    def copy(self, rows: int = 0) -> Self:
        """With at least so many rows."""
        if more := max(rows - len(next(iter(vars(self).values()))), 0):
            pairs = zip(vars(self).values(), vars(self.blank(more)).values(), strict=True)
            return type(self)(*map(np.concatenate, pairs))
        return type(self)(*(array.copy() for array in vars(self).values()))

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], prefix: str) -> Self:
        """A KeyError names an array that is missing or does not fit."""
        found = {each.name: np.asarray(arrays[prefix + each.name]) for each in fields(cls)}
        like = vars(cls.blank(next(iter(found.values())).size))
        for name, array in found.items():
            if (array.shape, array.dtype) != (like[name].shape, like[name].dtype):
                raise KeyError(prefix + name)
        return cls(**found)


@dataclass(eq=False)
class Past(_Columns):
    """What each meter has read, right or wrong.

    Attributes:
        value: Its latest reading, which it first gave in the frame `held`.
        usual_step, least_step: The fading mean size of its changes, and the least.
        kept_sign: Whether its latest reading had the sign of the one before.
        readings, changes, zeros: How many it gave, differed from the one before, and were 0.
        absences: In how many frames it has been missing since its first.
        silence: For how many frames it has now been missing, since the frame `silent_from`.
    """

    value: Annotated[np.ndarray, np.nan]
    held: Annotated[np.ndarray, -1]
    usual_step: Annotated[np.ndarray, 0.0]
    least_step: Annotated[np.ndarray, np.inf]
    kept_sign: Annotated[np.ndarray, False]
    readings: Annotated[np.ndarray, 0]
    changes: Annotated[np.ndarray, 0]
    zeros: Annotated[np.ndarray, 0]
    absences: Annotated[np.ndarray, 0]
    silence: Annotated[np.ndarray, 0]
    silent_from: Annotated[np.ndarray, -1]

    def __getitem__(self, frame: int) -> "Past":
        """Of one with a row for each frame."""
        return Past(*(array[frame] for array in vars(self).values()))


@dataclass(eq=False)
class Doubts(_Columns):
    """What has been made of each meter's past.

    Attributes:
        repeats: How many of its readings repeated the one before, and were sound.
        run, cost: For how many readings it has now repeated itself, and how unlikely that is.
        told_in: The frame of the latest told change at its bus.
        dead_zeros, dead_absences: Those of its zeros and absences that were faults.
        leap: The `Symptom` with which it leapt in the frame `leapt`, unless it has come back.
        sign: That to which it leapt.
        wrong, right: Its readings since then with that sign, and the latest in a row without.
    """

    repeats: Annotated[np.ndarray, 0]
    run: Annotated[np.ndarray, 0]
    cost: Annotated[np.ndarray, 0.0]
    told_in: Annotated[np.ndarray, -1]
    dead_zeros: Annotated[np.ndarray, 0]
    dead_absences: Annotated[np.ndarray, 0]
    leap: Annotated[np.ndarray, 0]
    leapt: Annotated[np.ndarray, -1]
    sign: Annotated[np.ndarray, 0.0]
    wrong: Annotated[np.ndarray, 0]
    right: Annotated[np.ndarray, 0]


@dataclass(eq=False)
class Stalls(_Columns):
    """A row for the meters of each bus, and a last one for the whole feed.

    Attributes:
        run, cost: For how many frames after the frame `held` none has moved, and how unlikely
            that is.
        longest: The longest run that was no fault.
    """

    run: Annotated[np.ndarray, 0]
    cost: Annotated[np.ndarray, 0.0]
    held: Annotated[np.ndarray, -1]
    longest: Annotated[np.ndarray, 0]
    is_frozen: Annotated[np.ndarray, False]


@dataclass(eq=False)
class Spells(_Columns):
    """Each meter's latest lasting fault, and the frames that date it."""

    symptom: Annotated[np.ndarray, 0]
    began: Annotated[np.ndarray, -1]
    found: Annotated[np.ndarray, -1]
    last: Annotated[np.ndarray, -1]
    is_open: Annotated[np.ndarray, False]

    def open_with(self, symptom: Symptom) -> np.ndarray:
        return self.is_open & (self.symptom == symptom)

    def note(self, faulty: np.ndarray, symptom: Symptom, began: np.ndarray, frame: int) -> None:
        is_new = faulty & ~self.open_with(symptom)
        self.symptom[is_new], self.began[is_new], self.found[is_new] = symptom, began[is_new], frame
        self.last[faulty] = frame
        self.is_open |= faulty


class FrameStep(NamedTuple):
    """One frame's readings, with the meters' past before and after it.

    Attributes:
        size: Of each change. NaN for a missing reading, and for a first one.
        reach: The largest that would be no leap.
    """

    frame: int
    value: Values
    std: Values
    size: Values
    reach: Values
    before: Past
    after: Past


def steps_of(
    past: Past, frames: Int[np.ndarray, " frames"], values: Block, std: Block
) -> tuple[Past, Block, Block]:
    """The past before each frame and after the last; and the steps' sizes, and their reach.

    The usual step is an exponentially weighted mean, m ← m + α (min(|Δz|, reach) - m), and the
    reach is a fixed multiple of it, or of σ if that is more.
    """

    def running(combine: np.ufunc, first: np.ndarray, rows: np.ndarray) -> np.ndarray:
        whole = np.concatenate([first[None], rows])
        if len(rows) > len(first):
            return combine.accumulate(whole)
        # `accumulate` goes down one column after another, which is slow where they are short.
        for before, after in pairwise(whole):
            combine(before, after, out=after)
        return whole

    def latest(is_new: np.ndarray) -> np.ndarray:
        return running(np.maximum, np.zeros_like(past.held), is_new * row[1:])

    def carried(first: np.ndarray, rows: np.ndarray, source: np.ndarray) -> np.ndarray:
        return np.concatenate([first[None], rows]).take(source * len(first) + np.arange(len(first)))

    is_read, row = ~np.isnan(values), np.arange(len(values) + 1)[:, None]
    last_read, readings = latest(is_read), running(np.add, past.readings, is_read)
    value = carried(past.value, values, last_read)
    size = np.abs(values - value[:-1])
    moved, is_new = size > 0, is_read & (size != 0)

    usual, reach = np.empty(value.shape), np.empty(values.shape)
    usual[0], rate = past.usual_step, CHANGE_RATE * moved
    known_std, known_size = np.where(is_read, std, 0), np.where(moved, size, 0)
    first_guess = known_std * (readings[:-1] == 0)
    for frame, mean in enumerate(usual[:-1]):
        reach[frame] = _LEAP * np.maximum(mean, known_std[frame])
        # An outlier counts as no more than a leap.
        change = rate[frame] * (np.minimum(known_size[frame], reach[frame]) - mean)
        usual[frame + 1] = mean + change + first_guess[frame]

    silence = (row - last_read + past.silence * (last_read == 0)) * (readings > 0)
    through = Past(
        value=value,
        held=running(np.maximum, past.held, np.where(is_new, frames[:, None], -1)),
        usual_step=usual,
        least_step=running(np.minimum, past.least_step, np.where(moved, size, np.inf)),
        kept_sign=carried(past.kept_sign, values * value[:-1] > 0, last_read),
        readings=readings,
        changes=running(np.add, past.changes, moved),
        zeros=running(np.add, past.zeros, values == 0),
        absences=running(np.add, past.absences, silence[1:] > 0),
        silence=silence,
        silent_from=running(
            np.maximum, past.silent_from, np.where(silence[1:] == 1, frames[:, None], -1)
        ),
    )
    return through, size, reach
