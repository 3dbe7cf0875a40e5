"""Intervals, and the one rule by which they decide a claim."""

import math
from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import stdtrit

from jdse.simulation.scores import jackknife_margin

Verdict = Literal["holds", "does not hold", "unclear", "not run"]


class Interval(NamedTuple):
    value: float
    low: float
    high: float

    @classmethod
    def of_resampled(cls, rows: Float[np.ndarray, " 1+groups"]) -> "Interval":
        """At 95 %, from a statistic over all runs and then without each group."""
        return cls._around(float(rows[0]), float(jackknife_margin(rows[1:])))

    @classmethod
    def of_mean(cls, samples: Float[np.ndarray, " samples"]) -> "Interval":
        """At 95 %, by Student's t."""
        error = samples.std(ddof=1) / math.sqrt(len(samples))
        return cls._around(float(samples.mean()), float(stdtrit(len(samples) - 1, 0.975) * error))

    @classmethod
    def of_range(cls, samples: list[float]) -> "Interval":
        """The first sample, and the range of them all."""
        return cls(samples[0], min(samples), max(samples))

    @classmethod
    def _around(cls, value: float, margin: float) -> "Interval":
        if math.isnan(margin):
            return cls(value, -math.inf, math.inf)
        return cls(value, value - margin, value + margin)


def weakest(cases: Mapping[str, Interval]) -> tuple[Interval, str]:
    """The least of several quantities, which passes a bar only if all do, and whose it is."""
    values, lows, highs = np.array(list(cases.values())).T
    place = int(np.nan_to_num(values, nan=np.inf).argmin())
    return Interval(float(values[place]), float(lows.min()), float(highs.min())), list(cases)[place]


class Claim(NamedTuple):
    """A statement that a quantity lies between `above` and `below`.

    Attributes:
        source: Where the paper makes it, or `BEYOND` if it does not.
        paper: The paper's figure for the quantity, if it gives one.
        ours: None if the grids that it needs were left out.
        case: Which of several comparisons came out weakest.
    """

    source: str
    statement: str
    quantity: str
    unit: str
    paper: float | None
    ours: Interval | None
    case: str = ""
    above: float = 0.0
    below: float = math.inf

    @property
    def verdict(self) -> Verdict:
        if self.ours is None:
            return "not run"
        if self.above < self.ours.low and self.ours.high < self.below:
            return "holds"
        if self.ours.high <= self.above or self.below <= self.ours.low:
            return "does not hold"
        return "unclear"


BEYOND = "beyond the paper"
