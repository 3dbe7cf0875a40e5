"""The one loop that runs any filter over a series of readings."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jdse.filters.types import Info, Params, Reading, State


class Filter(Protocol):
    """Two pure functions. The filters here are also pytrees, so they can be passed into `jit`."""

    def init(self, mean: Float[ArrayLike, " n"], cov: Float[ArrayLike, "..."]) -> State: ...

    def step(
        self, params: Params, state: State, reading: Reading | Array
    ) -> tuple[State, Info]: ...


class Track(NamedTuple):
    """What is kept of each step unless the caller chooses otherwise."""

    mean: Float[Array, "steps n"]
    std: Float[Array, "steps n"]
    info: Info


def track(state: State, info: Info) -> Track:
    return Track(state.mean, jnp.sqrt(jnp.diag(state.cov)), info)


def run_filter(
    filter: Filter,
    params: Params,
    state: State,
    readings: Reading | Float[ArrayLike, "steps m"],
    keep: Callable[[State, Info], Any] = track,
) -> tuple[State, Any]:
    """Step through the readings. Returns the last state, and what `keep` took from each step."""
    frames = readings if isinstance(readings, Reading) else Reading(jnp.asarray(readings))
    frames = frames._replace(elapsed=jnp.broadcast_to(frames.elapsed, len(frames.value)))

    def advance(state: State, frame: Reading) -> tuple[State, Any]:
        state, info = filter.step(params, state, frame)
        return state, keep(state, info)

    return lax.scan(advance, state, frames)
