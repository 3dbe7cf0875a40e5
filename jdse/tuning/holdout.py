"""Trials without truth: a filter predicts readings that were hidden from it.

This is cross-validation over the measurements (Stone, 1974). A fold's error is the mean of
ρ(((z - h(x̂)) / σ)²) over its hidden z, where Welsch's loss ρ bounds what an outlier can add.
"""

import math
from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from jdse import limits
from jdse.errors import InputError, warn
from jdse.estimation.driver import told_stretches
from jdse.estimation.loading import elapsed_steps, require_readings, warn_of_unused
from jdse.estimation.runner import filled, padded_frames
from jdse.filters.settings import with_values
from jdse.filters.sparse.model import Frame
from jdse.filters.types import Reading, State
from jdse.grid.channels import Channels
from jdse.grid.dense.state import state_size
from jdse.grid.meters import Meters
from jdse.grid.recording import ANGLES, Recording
from jdse.gridmodel.models import Built, Models, Network
from jdse.runtime.devices import Program
from jdse.runtime.footprint import run_bytes, sparse_run_bytes
from jdse.tuning.budget import Budget
from jdse.tuning.checkpoint.inputs import RecordedInputs
from jdse.tuning.objective import FitnessTrials, Objective, Task, fresh_runs, search_runs

# However far a reading is from its prediction, it counts as no more than this many σ.
CAP = 4.0
# Hiding more than a tenth would tune the filter for a sparser grid than the user's.
_FEWEST_FOLDS = 10
_NO_FOLD = -1
# The default length of a run: frames times states squared times meters for a dense filter, frames
# times nodes for a sparse one, and the fewest frames.
_WORK_PER_RUN, _NODES_PER_RUN, _FEWEST_FRAMES = 2e8, 15_000, 24
# A sparse search takes as many folds as hold a tenth of this many readings, and at most so many.
_READINGS_PER_SEARCH, _MOST_FOLDS = 200_000, 6


class ReadStretch(NamedTuple):
    """Frames at the same positions."""

    frames: slice
    network: Network
    channels: Channels


class Holdout(NamedTuple):
    """One stretch on the device, padded to the longest. `fold` is the run that hides a reading."""

    filter: Any
    params: Any
    start: State
    frames: Frame
    length: Int[np.ndarray, ""]
    fold: Int[np.ndarray, "frames channels"]
    is_angle: Bool[np.ndarray, " channels"]


def capped(squared_residual: Any) -> Any:
    """Welsch's loss: the square itself near 0, and level beyond a few times `CAP`."""
    xp = squared_residual.__array_namespace__()
    return -(CAP**2) * xp.expm1(-squared_residual / CAP**2)


def hidden_losses(holdout: Holdout, task: tuple[Task, State]) -> tuple[Float[Array, " 2"], State]:
    """The sum of the capped squares, in σ, by which one fold's readings are missed; their count;
    and the last state. A frame that is given up misses by the most, and a lost estimate gives NaN.
    """
    (values, number), start = task
    params = with_values(holdout.params, values)

    def take(row: Array, last: tuple[Array, State]) -> tuple[Array, State]:
        frame, fold = jax.tree.map(lambda rows: rows[row], (holdout.frames, holdout.fold))
        hidden = fold == jnp.asarray(number, fold.dtype)
        shown = frame._replace(value=jnp.where(hidden, jnp.nan, frame.value))
        state, outcome = holdout.filter.step(params, last[1], shown)
        miss = jnp.where(hidden, jnp.nan_to_num(frame.value) - outcome.expected, 0)
        miss -= holdout.is_angle * 2 * np.pi * jnp.round(miss / (2 * np.pi))
        loss = jnp.nan_to_num(capped(miss**2 / jnp.where(hidden, frame.variance, 1)), nan=CAP**2)
        loss = jnp.where(jnp.isfinite(state.mean).all(), loss.sum(), jnp.nan)
        return last[0] + jnp.stack([loss, hidden.sum(dtype=loss.dtype)]), state

    return jax.lax.fori_loop(0, holdout.length, take, (jnp.zeros(2), start))


def hidden_errors(holdout: Holdout, task: Task) -> Float[Array, "1 1"]:
    """The mean loss, for a recording that is one stretch."""
    total, count = hidden_losses(holdout, (task, holdout.start))[0]
    return (total / count).reshape(1, 1)


@dataclass(frozen=True)
class Recorded:
    """The first frames of a recording, which a filter is tuned on."""

    models: Models
    recording: Recording
    stretches: list[ReadStretch]

    @classmethod
    def of(cls, models: Models, whole: Recording, steps: int | None) -> "Recorded":
        grid, told = models.saved.grid, whole.positions
        if models.entry.sparse:
            count = frames_to_use(len(whole.times), steps, _NODES_PER_RUN / grid.nodes)
            seen = replace(whole.cut(slice(count)), positions=told[told["frame"] < count])
            stretches = []
            for frames, positions in told_stretches(seen, grid.positions):
                network = models.network_at(positions)
                read = models.channels(network.grid, seen.cut(frames))
                stretches.append(ReadStretch(frames, network, read))
        else:
            # Its one set of channels is that of the whole recording, as in `estimate`.
            models.reserve(seen := whole)
            read = models.channels(grid, whole)
            work = state_size(grid) ** 2 * len(read.leader) + 1e5
            count = frames_to_use(len(whole.times), steps, _WORK_PER_RUN / work)
            read = read._replace(values=models.shown(read)).cut(slice(count))
            stretches = [ReadStretch(slice(0, count), models.saved, read)]
        unused = sum((Counter(each.channels.unused) for each in stretches), Counter[str]())
        require_readings(seen, unused)
        warn_of_unused(seen, unused)
        return cls(models, replace(seen.cut(slice(count)), positions=seen.positions), stretches)

    @property
    def usual_folds(self) -> int:
        """One fold of a large grid hides more readings than all those of a small one."""
        readings = max(int(np.sum(~np.isnan(self.recording.values))), 1)
        most = math.ceil(_READINGS_PER_SEARCH / readings) if self.models.entry.sparse else np.inf
        return int(min(most, _MOST_FOLDS))

    def trials(self, budget: Budget, seed: int) -> tuple[FitnessTrials, Any]:
        """The trials, and what makes the `Objective` for them."""
        models, frames = self.models, len(self.recording.times)
        numbers = np.r_[search_runs(budget.runs), fresh_runs(budget.fresh_runs)]
        folds, inputs = self._folds(numbers, seed)
        # The arrays reach their final size only once every model has been built.
        for _ in range(min(len(self.stretches), 2)):
            built = [models.built(each.network, each.channels) for each in self.stretches]
        holdouts = list(map(self._holdout, self.stretches, built, folds))
        footprint = sparse_run_bytes if models.entry.sparse else run_bytes
        assumed = {"q": float(np.max(models.params.process_cov))} if models.entry.forecasts else {}
        trials = FitnessTrials(
            work=hidden_errors,
            shared=holdouts[0],
            measures=("hidden_residual",),
            rows=1,
            steps=frames,
            run_bytes=footprint(state_size(models.saved.grid), built[0].channels, frames),
            assumed=assumed,
            description={"readings": self.recording.source, "steps": frames},
            inputs=inputs,
            is_smooth=not models.entry.sparse,
        )
        if len(holdouts) == 1:
            return trials, Objective
        return trials, partial(_ThroughStretches, self, built, holdouts)

    def _folds(self, numbers: np.ndarray, seed: int) -> tuple[list[np.ndarray], RecordedInputs]:
        """Each stretch's folds by channel, and the data as a checkpoint knows them."""
        grid, recording, stretches = self.models.saved.grid, self.recording, self.stretches
        elapsed: Any = elapsed_steps(recording.seconds)
        if not self.models.entry.sparse:
            read: Any = stretches[0].channels
            fold = assign_folds(_can_hide(read), numbers, seed)
            readings = Reading(read.values, read.variance, elapsed)
            return [fold], RecordedInputs(grid, read.meters, readings, fold)
        # Channels and ports change with the positions, so here a reading goes by its meter.
        usable = np.zeros(recording.values.shape, bool)
        for frames, _, read in stretches:
            frame, channel = np.nonzero(_can_hide(read))
            usable[frames.start + frame, read.leader[channel]] = True
        fold, meters = assign_folds(usable, numbers, seed), recording.meters
        folds = [
            np.where(_can_hide(read), fold[frames][:, read.leader], _NO_FOLD)
            for frames, _, read in stretches
        ]
        portless = Meters(meters["measurement_type"].to_numpy(str), np.zeros(len(meters), int))
        places = meters["row"].to_numpy(), pd.factorize(meters["element_type"])[0]
        told = recording.positions[["frame", "row", "value"]].to_numpy()
        readings = Reading(recording.values, recording.std**2, elapsed)  # type: ignore[arg-type]
        return folds, RecordedInputs(grid, portless, readings, fold, (*places, told))

    def _holdout(self, stretch: ReadStretch, built: Built, fold: np.ndarray) -> Holdout:
        models, (frames, network, read) = self.models, stretch
        longest = max(len(each.channels.values) for each in self.stretches)
        shown = np.where(fold == _NO_FOLD, models.shown(read), read.values)
        elapsed = elapsed_steps(self.recording.seconds)[frames]
        holdout = Holdout(
            built.filter,
            models.params,
            models.state_of(models.first_memory(network), built),
            padded_frames(Frame(shown, read.variance, elapsed), longest, built),
            np.asarray(len(elapsed), np.int32),
            filled(fold, (longest, built.channels), _NO_FOLD).astype(np.int32),
            filled(np.isin(read.meters.quantity, ANGLES), (built.channels,), 0) > 0,
        )
        return jax.device_get(holdout)


class _ThroughStretches(Objective):
    """Where the network changes, the host carries each run's memory over to the next stretch."""

    def __init__(
        self, recorded: Recorded, built: list[Built], holdouts: list[Holdout], *arguments: Any
    ) -> None:
        super().__init__(*arguments)
        self._recorded, self._built, self._holdouts = recorded, built, holdouts

    def _measured(self, tasks: Task) -> np.ndarray:
        models, networks = self._recorded.models, [s.network for s in self._recorded.stretches]
        states, sums = [self._holdouts[0].start] * len(tasks.number), np.zeros(2)
        for old, new, built, holdout in zip(
            [networks[0], *networks], networks, self._built, self._holdouts, strict=False
        ):
            if new is not old:
                memories = (models.carried(models.memory_of(each), old, new) for each in states)
                states = [models.state_of(memory, built) for memory in memories]
            begun = tasks, jax.tree.map(lambda *each: np.stack(each), *states)
            one_call = jax.tree.map(lambda leaf: np.repeat(leaf[:1], self._call_size, 0), begun)
            width = self.machine.width(self._call_size, self.trials.run_bytes)
            program = Program(hidden_losses, self.machine, width, holdout, one_call)
            losses, ended = self._in_calls(program, holdout, begun)
            states = [jax.tree.map(lambda leaf, k=k: leaf[k], ended) for k in range(len(states))]
            sums = sums + losses
        return (sums[:, 0] / sums[:, 1]).reshape(-1, 1, 1)


def _can_hide(read: Channels) -> np.ndarray:
    """An exact reading has no σ to measure a miss in, so it is always shown."""
    return np.isfinite(read.values) & (read.variance > 0)


def assign_folds(usable: np.ndarray, numbers: np.ndarray, seed: int) -> Int[np.ndarray, "..."]:
    """Assign the usable readings at random to disjoint folds, as in cross-validation."""
    if (count := int(usable.sum())) < len(numbers):
        raise InputError(f"{count} readings can be hidden, too few for {len(numbers)} folds")
    labels = np.full(max(len(numbers), _FEWEST_FOLDS), _NO_FOLD, np.int32)
    labels[: len(numbers)] = numbers
    fold = np.full(usable.shape, _NO_FOLD, np.int32)
    fold[usable] = np.random.default_rng(seed).permutation(np.resize(labels, count))
    return fold


def frames_to_use(recorded: int, wanted: int | None, affordable: float) -> int:
    if wanted is not None:
        limits.require_count(wanted, "steps", most=limits.STEPS)
        if wanted > recorded:
            raise InputError(f"steps is {wanted:,}, but the recording has {recorded:,} frames")
        return wanted
    affordable = max(int(affordable), _FEWEST_FRAMES)
    if affordable < recorded:
        warn(f"tuning on the first {affordable:,} of {recorded:,} frames; set steps to use more")
    return min(affordable, recorded)
