"""`enkf`: the ensemble Kalman filter, with perturbed readings.

Each member goes through the transition, and gets its own draw of the process noise. With A and Y
the members' deviations in the state and in the readings, member i then moves by

    AᵀY (YᵀY + (N - 1) R)⁻¹ (y + εᵢ - h(xᵢ)),  where εᵢ is drawn from N(0, R).

The estimate is the members' mean and covariance. A finite ensemble underrates its own error, so its
deviations are then multiplied by `inflation`, but never to more than the forecast's. The draws of
the process noise are exact to second order (Pham, 2001), since their chance correlations with the
members would otherwise drive a random walk of whatever the meters see poorly.

Evensen, "The ensemble Kalman filter: theoretical formulation and practical implementation", Ocean
Dynamics 53, 2003.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, UInt32

from jdse.filters.catalog import Parts
from jdse.filters.compiling import full_precision
from jdse.filters.kalman.filter import GaussianFilter
from jdse.filters.readings import step_arguments
from jdse.filters.regression.linalg import as_matrix, cholesky, forward_solve, gram, solve
from jdse.filters.regression.linearise import LinearFit, cubature, on_columns
from jdse.filters.regression.whiten import whiten
from jdse.filters.types import Info, Reading, State

# Without localisation, chance correlations swamp the real ones unless members outnumber the states.
_MEMBERS_PER_STATE, _FEWEST_MEMBERS = 4, 128


class EnsembleMemory(NamedTuple):
    """The forecaster's memory, the ensemble, and the count of steps, which keys the draws."""

    forecast: Any
    members: Float[Array, "members n"]
    steps: UInt32[Array, ""]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class EnsembleFilter(GaussianFilter):
    """It smooths and scores as a cubature filter would, from the ensemble's two moments."""

    members: int | None = field(metadata={"static": True})
    linearise = staticmethod(cubature)

    @classmethod
    def build(cls, parts: Parts) -> Self:
        return cls(parts.forecaster, parts.measure, parts.angles, parts.settings.get("members"))

    @full_precision
    def init(self, mean: Float[ArrayLike, " n"], cov: Float[ArrayLike, "..."]) -> State:
        start = super().init(mean, cov)
        n, zero = len(start.mean), jnp.uint32(0)
        size = self.members or max(_MEMBERS_PER_STATE * n, _FEWEST_MEMBERS)
        draws = _centred_draws(zero, zero, (n, size), start.mean.dtype)
        members = start.mean + _exact(draws, draws[:0]).T @ cholesky(start.cov)
        return start._replace(memory=EnsembleMemory(start.memory, members, zero))

    def for_forecast(self, state: State) -> State:
        return state._replace(memory=state.memory.forecast)

    @full_precision
    def step(
        self, params: Any, state: State, reading: Reading | Array, inputs: Any = None
    ) -> tuple[State, Info]:
        params, frame = step_arguments(params, state, reading)
        (size, n), steps = state.memory.members.shape, state.memory.steps + 1
        draws = _centred_draws(params.seed, steps, (n + len(frame.value), size), state.mean.dtype)

        transition, kept = self.transition.as_function(params, self.for_forecast(state), inputs)
        moved = on_columns(transition)(state.memory.members.T).T
        noise = cholesky(as_matrix(params.process_cov * frame.elapsed, state.mean))
        members = moved + _exact(draws[:n], (moved - moved.mean(axis=0)).T).T @ noise
        forecast, deviations = _moments(members)
        measure = self.measurement(forecast, frame, inputs)
        expected, images = _moments(on_columns(measure)(members.T).T)
        frame = frame._replace(value=measure.unwrapped(frame.value, expected))
        regression = whiten(forecast, deviations, LinearFit(expected, images, None), frame)

        gain = _gain(deviations, regression.jacobian)
        perturbations = draws[n:].T - (size - 1) ** 0.5 * regression.jacobian
        mean, narrowed = _moments(members + (regression.innovation + perturbations) @ gain)
        before, after = (jnp.sum(each**2, axis=0) for each in (deviations, narrowed))
        tiny = jnp.finfo(mean.dtype).tiny ** 0.5
        narrowed *= jnp.clip(jnp.sqrt((before + tiny) / (after + tiny)), 1, params.inflation)

        memory = EnsembleMemory(kept, mean + (size - 1) ** 0.5 * narrowed, steps)
        residual = regression.in_sigmas(frame.value - measure(mean))
        info = Info(jnp.int32(1), jnp.bool_(True), jnp.ones_like(residual), residual)
        return State(mean, gram(narrowed.T), memory), info.masked(frame, mean)


def _moments(rows: Float[Array, "members k"]) -> tuple[Array, Float[Array, "members k"]]:
    """The mean, and deviations from it whose Gram matrix is the sample's covariance."""
    mean = rows.mean(axis=0)
    return mean, (rows - mean) / (len(rows) - 1) ** 0.5


def _exact(draws: Float[Array, "n members"], beside: Float[Array, "k members"]) -> Array:
    """The draws with a sample covariance of exactly I, and none with the centred rows `beside`.

    This is Gram–Schmidt, and it needs more members than rows. With fewer, nothing is changed.
    """
    rows, size = jnp.vstack([beside, draws]), draws.shape[1]
    if size <= len(rows):
        return draws
    return forward_solve(gram(rows) / (size - 1), rows)[len(beside) :]


def _gain(deviations: Array, images: Float[Array, "members m"]) -> Float[Array, "m n"]:
    """(YᵀY + I)⁻¹ YᵀA, which is Yᵀ (YYᵀ + I)⁻¹ A. The smaller matrix is the one factorised."""
    identity = jnp.eye(min(images.shape), dtype=images.dtype)
    if len(identity) == len(images):
        return images.T @ solve(gram(images) + identity, deviations)
    return solve(gram(images.T) + identity, images.T @ deviations)


def _centred_draws(seed: Array, step: Array, shape: tuple[int, int], dtype: Any) -> Array:
    """Normal numbers with a mean of 0 in each row. Drawn in float32, both precisions share them."""
    words = jnp.stack([seed.astype(jnp.uint32), ~step])  # Unlike the key of any simulated run.
    key = jax.random.wrap_key_data(words, impl="threefry2x32")
    draws = jax.random.normal(key, shape, jnp.float32).astype(dtype)
    return draws - draws.mean(axis=1, keepdims=True)
