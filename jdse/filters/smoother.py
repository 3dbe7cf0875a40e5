"""The Rauch–Tung–Striebel smoother, which lets later readings improve earlier estimates."""

from typing import Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jdse.filters.linalg import inverse
from jdse.filters.types import Gaussian, Params, State


class Smoothable(Protocol):
    def belief(self, state: State) -> Gaussian:
        """The estimate, in the coordinates where the filter makes its forecasts."""

    def forecast_between(
        self, params: Params, before: State, after: State
    ) -> tuple[Gaussian, Array]:
        """The forecast that led from one state to the next, and its covariance with `before`."""

    def as_state(self, belief: Gaussian, near: State) -> Gaussian:
        """The inverse of `belief`, for a belief close to that of `near`."""


def smooth(
    filter: Smoothable, params: Params, states: State
) -> tuple[Float[Array, "steps n"], Float[Array, "steps n"]]:
    """Means and standard deviations given every reading, from the filter's state at each step."""

    def at(step: Array | int) -> State:
        return jax.tree.map(lambda leaf: leaf[step], states)

    def back(later: Gaussian, step: Array) -> tuple[Gaussian, Array]:
        state = at(step)
        own = filter.belief(state)
        forecast, cross_cov = filter.forecast_between(params, state, at(step + 1))
        gain = cross_cov @ inverse(forecast.cov)
        belief = Gaussian(
            own.mean + gain @ (later.mean - forecast.mean),
            own.cov + gain @ (later.cov - forecast.cov) @ gain.T,
        )
        mean, cov = filter.as_state(belief, state)
        return belief, jnp.stack([mean, jnp.diag(cov)])

    last, earlier = at(-1), jnp.arange(len(states.mean) - 1)
    _, moments = jax.lax.scan(back, filter.belief(last), earlier, reverse=True)
    variance = jnp.vstack([moments[:, 1], jnp.diag(last.cov)])
    return jnp.vstack([moments[:, 0], last.mean]), jnp.sqrt(jnp.maximum(variance, 0))
