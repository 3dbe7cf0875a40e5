"""The one loop that runs any filter over a series of readings, and the series' likelihood."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jdse.errors import InputError
from jdse.filters.arguments import as_array, covariances_by_step, is_traced
from jdse.filters.compiling import full_precision
from jdse.filters.diagnostics import (
    is_rejected,
    warn_of_coarse_readings,
    warn_of_coarse_state,
    warn_of_failures,
    warn_of_lock_out,
)
from jdse.filters.readings import as_inputs, as_series
from jdse.filters.types import Info, NamedParams, Params, Reading, State


class Filter(Protocol):
    """Two pure functions. The filters here are also pytrees, so they can be passed into `jit`.

    In a run with inputs, `step` gets that step's as a fourth argument.
    """

    def init(self, mean: Float[ArrayLike, " n"], cov: Float[ArrayLike, "..."]) -> State: ...

    def step(
        self, params: Params, state: State, reading: Reading | Array
    ) -> tuple[State, Info]: ...


class Track(NamedTuple):
    """What is kept of each step unless the caller chooses otherwise."""

    mean: Float[Array, "steps n"]
    std: Float[Array, "steps n"]
    info: Info


class Step(NamedTuple):
    """All that went into one step, and all that came out."""

    params: Params
    before: State
    frame: Reading
    inputs: Any
    after: State
    info: Info


def track(state: State, info: Info) -> Track:
    return Track(state.mean, jnp.sqrt(state.variance), info)


def run_filter(
    filter: Filter,
    params: Params,
    state: State,
    readings: Reading | Float[ArrayLike, "steps m"],
    keep: Callable[[State, Info], Any] = track,
    *,
    inputs: Any = None,
) -> tuple[State, Any]:
    """Step through the readings. Returns the last state, and what `keep` took from each step.

    Args:
        params: Its `process_cov` and `reading_cov` may have a diagonal or a matrix for each step.
        readings: A row for each step, or a number if there is one meter. NaN marks a gap.
        inputs: Any pytree with a row for each step. Step t then calls `transition(x, inputs[t])`
            and `measure(x, inputs[t])`.
    """
    return scan_steps(filter, params, state, readings, inputs, lambda s: keep(s.after, s.info))


@full_precision
def log_likelihood(
    filter: Filter,
    params: Params,
    state: State,
    readings: Reading | Float[ArrayLike, "steps m"],
    *,
    inputs: Any = None,
) -> Float[Array, ""]:
    """Σₜ log N(yₜ; ŷₜ, Sₜ), where ŷₜ and Sₜ are what the filter predicts from earlier readings.

    This is the prediction error decomposition (Schweppe, 1965).

    Missing readings are left out. A robust filter keeps outliers out of its predictions, but they
    are scored in full. The arguments are those of `run_filter`.
    """
    log_density = getattr(filter, "log_density", None)
    if log_density is None:
        raise InputError(
            "log_likelihood needs a filter that predicts its readings, such as ukf, or one of "
            "your own that is registered with smooths=True"
        )

    def score(step: Step) -> Array:
        return log_density(step.params, step.before, step.frame, step.inputs)

    return jnp.sum(scan_steps(filter, params, state, readings, inputs, score)[1])


def scan_steps(
    filter: Any,
    params: Params,
    state: State,
    readings: Any,
    inputs: Any,
    keep: Callable[[Step], Any],
) -> tuple[State, Any]:
    """`run_filter`, for a `keep` that sees the whole step. Outside `jit`, a failure warns."""
    if not hasattr(filter, "step"):
        raise InputError(f"filter must come from make_filter, not be a {type(filter).__name__}")
    frames = as_series(readings)
    inputs, stacks = as_inputs(inputs, len(frames.value)), _by_step(params, state, frames)

    if hasattr(filter, "sized") and isinstance(state, State):
        # A scan's memory cannot change shape, and `init` may not have known the number of meters.
        state = filter.sized(state, (*frames.value.shape, 1)[1])

    def advance(before: State, given: tuple[Reading, Any, dict]) -> tuple[State, Any]:
        frame, driving, covariances = given
        now = params._replace(**covariances) if covariances else params
        after, info = filter.step(now, before, frame, *(() if inputs is None else (driving,)))
        status = None
        if isinstance(after, State) and isinstance(info, Info):
            status = jnp.isfinite(after.mean).all(), info.converged, is_rejected(info)
        return after, (keep(Step(now, before, frame, driving, after, info)), status)

    last, (kept, status) = lax.scan(advance, state, (frames, inputs, stacks))
    if status is not None and isinstance(params, Params | NamedParams):
        finite, converged, rejected = status
        if frames.variance is None:
            frames = frames._replace(variance=stacks.get("reading_cov"))
        _warn_of_precision(params, frames, last)
        warn_of_failures(finite, converged)
        if not getattr(filter, "is_static", False):
            warn_of_lock_out(rejected, frames.value, getattr(filter, "measure", None), last, inputs)
    return last, kept


def _by_step(params: Any, state: Any, frames: Reading) -> dict[str, Array]:
    """Q and R, where they change from step to step. `step` itself names a malformed state."""
    if not isinstance(state, State) or np.ndim(state.mean) != 1 or frames.value.ndim > 2:
        return {}
    steps, meters = (*frames.value.shape, 1)[:2]
    sizes = {"reading_cov": meters} if frames.variance is None else {}
    return covariances_by_step(params, steps, process_cov=len(state.mean), **sizes)


def _warn_of_precision(params: Params | NamedParams, frames: Reading, last: State) -> None:
    if frames.variance is None:
        cov = as_array(params.reading_cov, "reading_cov")
        is_matrix = cov.ndim == 2
    else:
        cov, is_matrix = frames.variance, frames.variance.ndim == 3
        cov = cov[:, None] if cov.ndim == 1 else cov
    value = frames.value[:, None] if frames.value.ndim == 1 else frames.value
    if is_traced(cov) or warn_of_coarse_readings(value, cov, is_matrix, last.mean.dtype):
        return
    # After an exact reading, a σ below the precision is no surprise.
    if np.all(np.diagonal(cov, axis1=-2, axis2=-1) if is_matrix else np.asarray(cov)):
        warn_of_coarse_state(last)
