"""How badly a hypothesis explains some frames, given that meters can be faulty and errors last."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jdse.estimation.sparse.runner import Run
from jdse.estimation.switching.metering import Metering

# A spike explains any one reading at this cost, a fault any one meter, and a faulty instrument
# transformer all the meters behind it.
SPIKE, _FAULTY_METER, _FAULTY_DEVICE = 16.0, 30.0, 44.0
# What each reading costs in a frame that could not be fitted. A sound one costs about 1.
_UNFITTED = 2.5


class Misfit(NamedTuple):
    """Sums over frames. A meter that has joined since is left out of none, and costs nothing.

    Attributes:
        squares: Of each meter's residuals in σ, where they are not outliers.
        outliers: How many of its readings are.
        surprise: What the steps of loads and set points cost.
    """

    squares: Float[np.ndarray, " meters"]
    outliers: Float[np.ndarray, " meters"]
    surprise: float
    frames: int

    @classmethod
    def blank(cls) -> "Misfit":
        return cls(np.zeros(0), np.zeros(0), 0.0, 0)

    @classmethod
    def of(cls, run: Run, metering: Metering, scale: float) -> "Misfit":
        """Of a run of one frame, with the stated variances multiplied by `scale`."""
        read, outcome, meters = run.channels, run.outcome, len(metering.bus)
        error = read.values[0] - outcome.expected[0]
        error -= metering.is_angle[read.leader] * 2 * np.pi * np.round(error / (2 * np.pi))
        counts = ~np.isnan(read.values[0]) & (read.variance[0] > 0)
        squared = error**2 / np.where(counts, scale * read.variance[0], 1)
        is_outlier = counts & (outcome.rejected[0] | (squared > SPIKE) | np.isnan(run.values[0]))
        squared = np.where(counts & ~is_outlier, np.nan_to_num(squared, nan=_UNFITTED), 0)
        is_read = metering.is_dead & ~np.isnan(run.recording.values[0])
        is_live = is_read & metering.reads_live(run.recording)[0]
        return cls(
            np.bincount(read.leader, squared, meters) + 0.5 * (is_read & ~is_live),
            np.bincount(read.leader, is_outlier, meters) + is_live,
            float(outcome.surprise[0]),
            1,
        )

    def plus(self, later: "Misfit") -> "Misfit":
        more = 0, len(later.squares) - len(self.squares)
        return Misfit(
            np.pad(self.squares, more) + later.squares,
            np.pad(self.outliers, more) + later.outliers,
            self.surprise + later.surprise,
            self.frames + later.frames,
        )

    def by_meter(self, lasting: float) -> Float[np.ndarray, " meters"]:
        """The share `lasting` of an error's variance recurs, so frames are not independent."""
        independent = self.squares / (1 + (self.frames - 1) * lasting)
        return np.minimum(independent + SPIKE * self.outliers, _FAULTY_METER)

    def cost(self, metering: Metering, lasting: float) -> float:
        by_device = np.bincount(metering.device, self.by_meter(lasting))
        return float(np.minimum(by_device, _FAULTY_DEVICE).sum() + self.surprise)
