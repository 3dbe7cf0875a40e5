"""Following a recording through its told positions. A batch and a stream both come here."""

from collections.abc import Iterator, Mapping
from functools import partial
from itertools import pairwise

import numpy as np
from jaxtyping import Float

from jdse.estimation.fitted import Fitted
from jdse.estimation.sparse.memory import resized
from jdse.estimation.sparse.runner import Runner
from jdse.estimation.sparse.smoothing import smooth
from jdse.filters.settings import Settings
from jdse.grid.network import Grid
from jdse.grid.recording import Recording
from jdse.io.stream_file import arrays_of, restored
from jdse.runtime.progress import Progress, silent

# The host takes about this many readings at once, which keeps its own memory flat.
_READINGS_AT_ONCE = 2**19


class SparseEstimator:
    """`told` holds the last position that was told, or else the saved one."""

    def __init__(self, grid: Grid, name: str, settings: Settings, smooths: bool = False) -> None:
        self.name, self.runner = name, Runner(grid, name, settings, smooths)
        self.told = grid.positions
        self.state = self.runner.start(self.runner.models.network_at(self.told))
        self._has_room = False

    def update(
        self,
        recording: Recording,
        elapsed: Float[np.ndarray, " frames"],
        progress: Progress = silent,
    ) -> Fitted:
        runner, state, told, done = self.runner, self.state, self.told, 0

        def report(frames: int) -> None:
            nonlocal done
            done += frames
            progress(done, len(elapsed), self.name)

        progress(0, len(elapsed), f"preparing and compiling {self.name}")
        if not self._has_room:
            runner.models.reserve(recording)
        parts = []
        for frames, told in told_stretches(recording, self.told):
            state = runner.moved(state, runner.models.network_at(told))
            run = runner.run(state, recording.cut(frames), elapsed[frames], report)
            state = run.state
            parts.append(runner.fitted(run))
        self.state, self.told, self._has_room = state, told, True
        return Fitted.joined(parts)

    def smoothed(
        self, recording: Recording, elapsed: Float[np.ndarray, " frames"], progress: Progress
    ) -> Fitted:
        progress(0, len(elapsed), f"preparing and compiling {self.name}")
        self.runner.models.reserve(recording)
        stretches = [
            (frames, partial(self.runner.models.network_at, positions))
            for frames, positions in told_stretches(recording, self.told)
        ]
        return smooth(self.runner, recording, elapsed, stretches, progress)

    def arrays(self) -> dict[str, np.ndarray]:
        """All that is needed to carry on."""
        (network, memory), meters = self.state, len(self.state.memory.meters.last)
        return arrays_of(resized(memory, network.grid.nodes, meters)) if self.runner.tracks else {}

    def restore(self, arrays: Mapping[str, np.ndarray], told: np.ndarray) -> None:
        """Raises ValueError for arrays that `arrays` cannot have given."""
        self.told, self.state = told, self.runner.start(self.runner.models.network_at(told))
        if self.runner.tracks:
            blank = self.state.memory
            blank = resized(blank, len(blank.x), np.size(arrays.get("meters.last", ())))
            self.state = self.state._replace(memory=restored(blank, arrays))


def told_stretches(recording: Recording, before: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """Frames at the same positions, in pieces of a bounded size."""
    frames, meters = recording.values.shape
    frame, row, value = (recording.positions[key].to_numpy() for key in ("frame", "row", "value"))
    starts = np.r_[np.arange(0, frames, max(_READINGS_AT_ONCE // max(meters, 1), 1)), frame, frames]
    positions = before
    for first, stop in pairwise(np.unique(starts)):
        changes = slice(*np.searchsorted(frame, [first, first + 1]))
        if changes.stop > changes.start:
            positions = positions.copy()
            positions[row[changes]] = value[changes]
        yield slice(first, stop), positions
