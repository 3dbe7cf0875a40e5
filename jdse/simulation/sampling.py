"""A scenario laid on a grid: the true states and the readings of any run."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jdse.filters.compiling import full_precision
from jdse.grid.dense.measurement import Measurement, measurement_function
from jdse.grid.dense.state import start_state
from jdse.grid.network import Grid
from jdse.io.scenario import Component, Scenario
from jdse.simulation.events import bad_data_effects, load_effects, scenario_meters

# Centres the uniform draws in (-1, 1), so that neither tail is infinite.
_HALF_STEP = 2.0**-23


class Noise(NamedTuple):
    """A mixture of Gaussian and Laplace components, each up to its place in [0, 1]."""

    is_laplace: Bool[Array, " components"]
    scale: Float[Array, " components"]
    up_to: Float[Array, " components"]

    @classmethod
    def of(cls, components: list[Component]) -> "Noise":
        is_laplace, scale, weight = map(np.array, zip(*components, strict=True))
        up_to = jnp.asarray(weight.cumsum(), jnp.float32)
        return cls(jnp.asarray(is_laplace), jnp.asarray(scale, float), up_to)

    def shaped(self, which: Array, quantile: Array) -> Array:
        """Noise from two uniform numbers each: one picks the component, and one the value."""
        gaussian, laplace = _gaussian(quantile), _laplace(quantile)
        noise = jnp.zeros(which.shape, self.scale.dtype)
        for k in reversed(range(len(self.scale))):
            chosen = (which < self.up_to[k]) | (k == len(self.scale) - 1)
            value = jnp.where(self.is_laplace[k], laplace, gaussian)
            noise = jnp.where(chosen, self.scale[k] * value, noise)
        return noise


def _gaussian(quantile: Array) -> Array:
    return 2**0.5 * jax.lax.erf_inv(2 * quantile - 1 + _HALF_STEP)


def _laplace(quantile: Array) -> Array:
    signed = 2 * quantile - 1 + _HALF_STEP
    return -jnp.sign(signed) * jnp.log(1 - jnp.abs(signed))


class Run(NamedTuple):
    start: Float[Array, " n"]
    truth: Float[Array, "steps n"]
    readings: Float[Array, "steps m"]


class Sampler(NamedTuple):
    """Events scale and shift the state from their step on, and a reading at their steps only."""

    measure: Measurement
    solved: Float[Array, " n"]
    start_variance: Float[Array, ""]
    process_noise: Noise
    reading_noise: Noise
    state_factor: Float[Array, "steps n"]
    state_shift: Float[Array, "steps n"]
    reading_factor: Float[Array, "steps m"]
    reading_shift: Float[Array, "steps m"]

    @full_precision
    def draw(self, seed: Array, number: Array) -> Run:
        """A run, which depends on the seed and its own number alone."""
        (steps, n), m = self.state_shift.shape, self.reading_shift.shape[1]
        key = jax.random.wrap_key_data(
            jnp.stack([seed, number]).astype("uint32"), impl="threefry2x32"
        )
        # One draw in float32, which is quick and gives both precisions the same noise.
        uniform = jax.random.uniform(key, (steps + 1, 2, n + m), jnp.float32)
        error = _gaussian(uniform[0, 0, :n])
        walk = self.process_noise.shaped(uniform[1:, 0, :n], uniform[1:, 1, :n])
        noise = self.reading_noise.shaped(uniform[1:, 0, n:], uniform[1:, 1, n:])

        def advance(state: Array, change: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            noise, factor, shift = change
            state = (state + noise) * factor + shift
            return state, state

        _, truth = jax.lax.scan(advance, self.solved, (walk, self.state_factor, self.state_shift))
        noisy = self.measure(truth.T).T + noise
        start = self.solved + jnp.sqrt(self.start_variance) * error
        return Run(start, truth, noisy * self.reading_factor + self.reading_shift)


def make_sampler(grid: Grid, scenario: Scenario, steps: int, start_variance: float) -> Sampler:
    meters = scenario_meters(grid, scenario)
    effects = (
        *load_effects(grid, scenario, steps),
        *bad_data_effects(grid, scenario, meters, steps),
    )
    return Sampler(
        measurement_function(grid, meters),
        jnp.asarray(start_state(grid)),
        jnp.asarray(start_variance, float),
        Noise.of(scenario.process_noise),
        Noise.of(scenario.reading_noise),
        *map(jnp.asarray, effects),
    )
