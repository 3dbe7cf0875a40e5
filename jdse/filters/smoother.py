"""The Rauch–Tung–Striebel smoother, which lets later readings improve earlier estimates."""

from typing import Any, Protocol, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jdse.errors import InputError
from jdse.filters.compiling import full_precision
from jdse.filters.driver import Filter, Step, Track, scan_steps, track
from jdse.filters.regression.linalg import solve
from jdse.filters.types import Gaussian, Params, Reading, State
from jdse.filters.wls import Snapshot


class Smoothable(Protocol):
    def belief(self, state: State) -> Gaussian:
        """The estimate, in the coordinates where the filter makes its forecasts."""

    def forecast_between(
        self, params: Params, before: State, after: State, elapsed: Array, inputs: Any
    ) -> tuple[Gaussian, Array]:
        """The forecast that led from one state to the next, and its covariance with `before`."""

    def as_state(self, belief: Gaussian, near: State) -> Gaussian:
        """The inverse of `belief`, for a belief close to that of `near`."""


def run_smoother(
    filter: Filter,
    params: Params,
    state: State,
    readings: Reading | Float[ArrayLike, "steps m"],
    *,
    inputs: Any = None,
) -> Track:
    """Each step's `mean` and `std` given every reading, with the `info` of the forward pass.

    The arguments are those of `run_filter`. `wls` links no frames, so it has nothing to smooth.
    """
    if not isinstance(filter, Snapshot) and not hasattr(filter, "forecast_between"):
        raise InputError("run_smoother needs a filter from make_filter")

    def keep(step: Step) -> tuple:
        return track(step.after, step.info), step.after, step.frame.elapsed, step.inputs

    _, (forward, *history) = scan_steps(filter, params, state, readings, inputs, keep)
    if isinstance(filter, Snapshot) or len(forward.mean) < 2:
        return forward
    return Track(*smooth(cast(Smoothable, filter), params, *history), forward.info)


@full_precision
def smooth(
    filter: Smoothable,
    params: Params,
    states: State,
    elapsed: Float[ArrayLike, " steps"] = 1.0,
    inputs: Any = None,
) -> tuple[Float[Array, "steps n"], Float[Array, "steps n"]]:
    """Means and standard deviations given every reading, from the filter's state at each step.

    This is the backward pass of Rauch, Tung and Striebel (1965).
    """
    intervals = jnp.broadcast_to(jnp.asarray(elapsed, states.mean.dtype), len(states.mean))

    def at(step: Array | int, series: Any = states) -> Any:
        return jax.tree.map(lambda leaf: leaf[step], series)

    def back(later: Gaussian, step: Array) -> tuple[Gaussian, Array]:
        state = at(step)
        own = filter.belief(state)
        forecast, cross_cov = filter.forecast_between(
            params, state, *at(step + 1, (states, intervals, inputs))
        )
        gain = solve(forecast.cov, cross_cov.T).T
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
