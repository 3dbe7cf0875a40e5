"""Running a filter through a recording, in blocks of frames that keep the memory flat."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

from jdse.estimation.dense.model import DenseModel
from jdse.filters.driver import Filter, Track, run_filter, track
from jdse.filters.settings import Settings
from jdse.filters.smoother import smooth
from jdse.filters.types import Info, Params, Reading, State
from jdse.runtime.devices import Machine, require_memory
from jdse.runtime.programs import StoredJit, stored_jit
from jdse.runtime.progress import Progress

# A block is about a second's work, so that progress moves, and at most this many frames.
_WORK_PER_BLOCK, _MOST_FRAMES_PER_BLOCK = 2e9, 512
# Smoothing holds the states as blocks, joined, and on the device.
_COPIES_WHEN_SMOOTHING = 3


def follow(
    model: DenseModel,
    name: str,
    settings: Settings,
    smoothed: bool,
    machine: Machine,
    progress: Progress,
) -> Track:
    """Each frame's estimate. Covariances are kept only to smooth."""
    filter, params, state = model.setup(name, settings)
    readings = model.readings_for(name)
    frames, meters = readings.value.shape
    if smoothed:
        history = frames * sum(leaf.nbytes for leaf in jax.tree.leaves(state))
        require_memory(_COPIES_WHEN_SMOOTHING * history, machine.memory(), "to smooth")

    blocks: list[Any] = []
    for done, block in _blocks(readings, len(state.mean) ** 2 * meters):
        progress(done, frames, name)
        state, kept = advance(filter, params, state, block, smoothed)
        blocks.append(jax.device_get(kept))
    followed, states = jax.tree.map(lambda *parts: np.concatenate(parts)[:frames], *blocks)
    if not smoothed:
        return followed
    progress(frames, frames, "smoothing")
    mean, std = jax.device_get(_smooth(filter, params, states, readings.elapsed))
    return followed._replace(mean=mean, std=std)


@stored_jit(static_argnums=4)
def advance(
    filter: Filter, params: Params, state: State, frames: Reading, keep_states: bool
) -> tuple[State, tuple[Track, State | None]]:
    def keep(state: State, info: Info) -> tuple[Track, State | None]:
        return track(state, info), state if keep_states else None

    return run_filter(filter, params, state, frames, keep)


_smooth = StoredJit(smooth)


def _blocks(readings: Reading, work_per_frame: int) -> Iterator[tuple[int, Reading]]:
    """Blocks of one size, so of one compilation. Empty frames fill the last."""
    frames = len(readings.value)
    most = int(np.clip(_WORK_PER_BLOCK / work_per_frame, 1, _MOST_FRAMES_PER_BLOCK))
    size = -(-frames // -(-frames // most))
    for first in range(0, frames, size):
        rows = np.arange(first, first + size)
        block = jax.tree.map(partial(np.take, indices=rows, axis=0, mode="clip"), readings)
        block.value[rows >= frames] = np.nan
        yield first, block
