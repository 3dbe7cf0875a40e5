"""Time updates: from one step's estimate to the next step's forecast.

Each returns the forecast, and its covariance with the estimate, which smoothing needs.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jdse.filters.linalg import as_matrix, cholesky, gram
from jdse.filters.linearise import Linearise
from jdse.filters.types import Function, Params, State


class HoltMemory(NamedTuple):
    level: Float[Array, " n"]
    trend: Float[Array, " n"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Holt:
    """Holt's exponential smoothing, as a transition. Its two constants are in `Params`."""

    def remember(self, mean: Float[Array, " n"]) -> HoltMemory:
        return HoltMemory(mean, jnp.zeros_like(mean))

    def forecast(self, params: Params, state: State, linearise: Linearise) -> tuple[State, Array]:
        old = state.memory
        upsilon, theta = params.holt_level, params.holt_trend
        level = upsilon * state.mean + (1 - upsilon) * (old.level + old.trend)  # Eq. 3
        trend = theta * (level - old.level) + (1 - theta) * old.trend  # Eq. 4
        # Eq. 2 is linear in the state, so Eq. 14 needs no sigma points.
        slope = jnp.asarray(upsilon * (1 + theta))
        cov = slope**2 * state.cov + as_matrix(params.process_cov, level)
        return State(level + trend, cov, HoltMemory(level, trend)), slope * state.cov


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Transition:
    """Any function from one state to the next."""

    function: Function

    def remember(self, mean: Float[Array, " n"]) -> None:
        return None

    def forecast(self, params: Params, state: State, linearise: Linearise) -> tuple[State, Array]:
        root = cholesky(state.cov)
        value, slope, bend = linearise(self.function, state.mean, root, params)
        spread = slope if bend is None else jnp.vstack([slope, bend])
        cov = gram(spread.T) + as_matrix(params.process_cov, value)  # Eq. 14
        return State(value, cov, None), root.T @ slope
