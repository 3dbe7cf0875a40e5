"""Time updates: from one step's estimate to the next step's forecast.

For xₜ = f(xₜ₋₁) + wₜ and the slope F of f, the forecast is f(x) with the covariance F P Fᵀ + Q,
where Q grows with the time elapsed. Each update also returns the forecast's `Link` to the
estimate, which smoothing needs.

Holt's method as a grid's f is from Leite da Silva, Do Coutto Filho and de Queiroz, "State
forecasting in electric power systems", IEE Proceedings C 130(5), 1983.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jdse.filters.model import ModelFunction
from jdse.filters.regression.linalg import as_matrix, cholesky, gram
from jdse.filters.regression.linearise import Linearise
from jdse.filters.types import Function, Params, State


class Link(NamedTuple):
    """The forecast's error is the estimate's error @ slope, plus an independent noise.

    A slope that is a number stands for that multiple of the identity.
    """

    slope: Float[Array, "n n"] | Float[ArrayLike, ""]
    noise: Float[ArrayLike, "n n"]


class HoltMemory(NamedTuple):
    level: Float[Array, " n"]
    trend: Float[Array, " n"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Holt:
    """Holt's exponential smoothing, as a transition. Its two constants are in `Params`."""

    def remember(self, mean: Float[Array, " n"]) -> HoltMemory:
        return HoltMemory(mean, jnp.zeros_like(mean))

    def advance(self, params: Params, old: HoltMemory, x: Array) -> tuple[Array, HoltMemory]:
        """The forecast from the state x, and the memory that goes with it."""
        upsilon, theta = params.holt_level, params.holt_trend
        level = upsilon * x + (1 - upsilon) * (old.level + old.trend)  # Eq. 3
        trend = theta * (level - old.level) + (1 - theta) * old.trend  # Eq. 4
        return level + trend, HoltMemory(level, trend)

    def awaits_trend(self, params: Params, memory: HoltMemory) -> Bool[Array, ""]:
        """Whether the trend is still zero, as it is when the first two frames come."""
        rounding = 4 * jnp.finfo(memory.level.dtype).eps * jnp.abs(memory.level)
        learns = jnp.asarray(params.holt_level * params.holt_trend) > 0
        return learns & jnp.all(jnp.abs(memory.trend) <= rounding)

    def predict(
        self, params: Params, state: State, linearise: Linearise, elapsed: ArrayLike, inputs: Any
    ) -> tuple[State, Link]:
        mean, memory = self.advance(params, state.memory, state.mean)
        # Eq. 2 is linear in the state, so Eq. 14 needs no sigma points.
        jacobian = jnp.asarray(params.holt_level * (1 + params.holt_trend))
        noise = elapsed * as_matrix(params.process_cov, mean)
        return State(mean, jacobian**2 * state.cov + noise, memory), Link(jacobian, noise)

    def as_function(self, params: Params, state: State, inputs: Any) -> tuple[Function, HoltMemory]:
        """This step's transition, for a filter that applies it itself, and the next memory."""
        advance = partial(self.advance, params, state.memory)
        return lambda x: advance(x)[0], advance(state.mean)[1]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Walk:
    """A random walk, whose forecast is the last estimate."""

    def remember(self, mean: Float[Array, " n"]) -> None:
        return None

    def predict(
        self, params: Params, state: State, linearise: Linearise, elapsed: ArrayLike, inputs: Any
    ) -> tuple[State, Link]:
        noise = elapsed * as_matrix(params.process_cov, state.mean)
        return State(state.mean, state.cov + noise, None), Link(1.0, noise)

    def as_function(self, params: Params, state: State, inputs: Any) -> tuple[Function, None]:
        return lambda x: x, None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Transition:
    """Any function from one state to the next."""

    function: Function

    def remember(self, mean: Float[Array, " n"]) -> None:
        return None

    def predict(
        self, params: Params, state: State, linearise: Linearise, elapsed: ArrayLike, inputs: Any
    ) -> tuple[State, Link]:
        chol = cholesky(state.cov)
        model = ModelFunction(self.function, inputs, "transition", len(state.mean))
        linear = linearise(model, state.mean, chol, params)
        noise = elapsed * as_matrix(params.process_cov, state.mean)
        cov = gram(linear.cov_factor().T) + noise  # Eq. 14
        if linear.linearisation_residual is not None:
            noise += gram(linear.linearisation_residual.T)
        slope = jax.scipy.linalg.solve_triangular(chol, linear.jacobian)
        return State(linear.value, cov, None), Link(slope, noise)

    def as_function(self, params: Params, state: State, inputs: Any) -> tuple[Function, None]:
        return ModelFunction(self.function, inputs, "transition", len(state.mean)), None


Forecaster = Holt | Walk | Transition
