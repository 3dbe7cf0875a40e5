"""jdse's estimators as contenders, with what is done only once timed apart."""

import copy
import time
from typing import NamedTuple

import numpy as np

from benchmarks.timing import Lap, timed
from jdse.estimation.driver import Estimator
from jdse.estimation.fitted import Fitted
from jdse.estimation.loading import elapsed_steps
from jdse.filters.settings import resolve
from jdse.grid.network import Grid
from jdse.grid.recording import Recording


class Prepared(NamedTuple):
    """An estimator before its first frame, whose copies share its model and its program."""

    estimator: Estimator
    build_seconds: float
    compile_seconds: float

    @classmethod
    def of(cls, grid: Grid, recording: Recording, name: str, search: bool = True) -> "Prepared":
        """One frame is estimated three times: cold, once compiled, and with the model built."""
        frame, marks = recording.cut(slice(1)), [time.perf_counter()]
        for is_new in (True, True, False):
            if is_new:
                estimator = Estimator(grid, name, resolve(name), search=search)
            _follow(estimator, frame)
            marks.append(time.perf_counter())
        cold, compiled, built = np.diff(marks).tolist()
        return cls(estimator, max(compiled - built, 0.0), max(cold - compiled, 0.0))

    def lap(self, recording: Recording) -> Lap:
        """From readings in arrays on the host to states, deviations and flags in such arrays."""
        lap = timed(lambda: _follow(self.estimator, recording), len(recording.times))()
        return lap._replace(compile_seconds=self.compile_seconds, build_seconds=self.build_seconds)


def _follow(estimator: Estimator, recording: Recording) -> Fitted:
    return copy.copy(estimator).update(recording, elapsed_steps(recording.seconds))
