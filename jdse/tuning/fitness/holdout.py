"""Trials without truth: a filter predicts readings that were hidden from it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jdse import limits
from jdse.errors import InputError, warn
from jdse.estimation.dense.model import DenseModel
from jdse.filters.catalog import PAPER_FILTERS
from jdse.filters.driver import Filter, run_filter
from jdse.filters.settings import Settings
from jdse.filters.types import Function, Params, Reading, State
from jdse.runtime.footprint import run_bytes
from jdse.tuning.budget import Budget
from jdse.tuning.checkpoint.inputs import RecordedInputs
from jdse.tuning.fitness.trials import Task, Trials, fresh_runs, search_runs, with_values

# However far a reading is from its prediction, it counts as no more than this many σ.
CAP = 4.0
# Hiding more than a tenth would tune the filter for a sparser grid than the user's.
_FEWEST_FOLDS = 10
_NO_FOLD = -1
# Frames times states squared times meters: the default length of a run, and its least.
_WORK_PER_RUN, _FEWEST_FRAMES = 2e8, 24


class Holdout(NamedTuple):
    """What every fold shares. `fold` is the number of the run that hides each reading."""

    filter: Filter
    params: Params
    start: State
    measure: Function
    readings: Reading
    fold: Int[np.ndarray, "frames meters"]


def capped(squared_residual: Any) -> Any:
    """Welsch's loss: the square itself near 0, and level beyond a few times `CAP`."""
    xp = squared_residual.__array_namespace__()
    return -(CAP**2) * xp.expm1(-squared_residual / CAP**2)


def hidden_errors(holdout: Holdout, task: Task) -> Float[Array, "1 1"]:
    """The mean capped square, in σ, by which the estimates miss one fold's readings."""
    value, variance = holdout.readings.value, jnp.asarray(holdout.readings.variance)
    hidden = holdout.fold == jnp.asarray(task.number, holdout.fold.dtype)
    shown = holdout.readings._replace(value=jnp.where(hidden, jnp.nan, value))
    params = with_values(holdout.params, task.values)
    _, mean = run_filter(holdout.filter, params, holdout.start, shown, lambda state, _: state.mean)
    miss = jnp.where(hidden, value, 0) - jax.vmap(holdout.measure)(mean)
    loss = jnp.mean(capped(miss**2 / jnp.where(hidden, variance, 1)), where=hidden)
    return jnp.where(jnp.isfinite(mean).all(), loss, jnp.nan).reshape(1, 1)


def holdout_trials(
    model: DenseModel,
    name: str,
    settings: Settings,
    budget: Budget,
    steps: int | None,
    seed: int,
) -> Trials:
    filter, params, start = model.setup(name, settings)
    whole = model.readings_for(name)
    states, meters = len(start.mean), whole.value.shape[1]
    frames = frames_to_use(len(whole.value), steps, _WORK_PER_RUN / (states**2 * meters + 1e5))
    readings = jax.tree.map(lambda part: np.asarray(part)[:frames], whole)
    numbers = np.r_[search_runs(budget.runs), fresh_runs(budget.fresh_runs)]
    # An exact reading has no σ to measure a miss in, so it is always shown.
    fold = assign_folds(np.isfinite(readings.value) & (readings.variance > 0), numbers, seed)
    return Trials(
        work=hidden_errors,
        shared=jax.device_get(Holdout(filter, params, start, model.measure, readings, fold)),
        measures=("hidden_residual",),
        rows=1,
        steps=frames,
        run_bytes=run_bytes(states, meters, frames),
        assumed={"q": float(np.max(params.process_cov))} if name in PAPER_FILTERS else {},
        description={"readings": model.recording.source, "steps": frames},
        inputs=RecordedInputs(model.grid, model.channels.meters, readings, fold),
    )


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
