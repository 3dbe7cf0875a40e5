"""A scenario laid on a grid: the true states and the measurements of any run.

The meters send zₜ = h(xₜ + attackₜ) + eₜ. That may be delayed or lost, and bad data then scale and
shift it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jdse import limits
from jdse.errors import InputError, warn
from jdse.filters.compiling import full_precision
from jdse.grid.dense.measurement import Measurement, measurement_function
from jdse.grid.dense.state import start_state
from jdse.grid.network import Grid
from jdse.io.scenario import Persistence, Scenario
from jdse.simulation.events import attack_shifts, bad_data_effects
from jdse.simulation.metering import scenario_metering
from jdse.simulation.noise import NoiseMixture, Purpose, gaussian, uniforms
from jdse.simulation.truths import MovingLoads, RandomWalk, make_truth


class SimulatedRun(NamedTuple):
    """`unsolved` counts the steps whose loads had no power flow."""

    start: Float[Array, " n"]
    truth: Float[Array, "steps n"]
    readings: Float[Array, "steps m"]
    unsolved: Int[Array, ""]


class Sampler(NamedTuple):
    """A part is None if the scenario does without it.

    Attributes:
        relative_variance: What the filters are told of each meter, as a multiple of r.
        noise_gain: Each meter's noise, relative to `reading_noise`.
        attack: The false data are those of the truth plus this.
        reading_shift: NaN where no reading is due.
    """

    measure: Measurement
    solved: Float[Array, " n"]
    start_variance: Float[Array, ""]
    truth: RandomWalk | MovingLoads
    relative_variance: Float[Array, " m"] | None
    reading_noise: NoiseMixture
    noise_gain: Float[Array, " m"] | None
    persistence: Persistence | None
    attack: Float[Array, "steps n"] | None
    delay: Int[Array, " m"] | None
    dropout: Float[Array, " m"] | None
    reading_factor: Float[Array, "steps m"]
    reading_shift: Float[Array, "steps m"]

    @property
    def steps(self) -> int:
        return len(self.reading_shift)

    @full_precision
    def draw(self, seed: Array, number: Array) -> SimulatedRun:
        """A run, which depends on the seed and its own number alone."""
        n, (steps, m) = len(self.solved), self.reading_shift.shape
        key = jax.random.wrap_key_data(
            jnp.stack([seed, number]).astype("uint32"), impl="threefry2x32"
        )
        # One draw in float32, which is quick and gives both precisions the same noise.
        uniform = jax.random.uniform(key, (steps + 1, 2, n + m), jnp.float32)
        start = self.solved + jnp.sqrt(self.start_variance) * gaussian(uniform[0, 0, :n])
        truth, unsolved = self.truth.states(self.solved, key, uniform[1:, :, :n])

        seeming = truth if self.attack is None else truth + self.attack
        noisy = self.measure(seeming.T).T + self._errors(key, uniform[1:, :, n:])
        readings = self._received(key, noisy) * self.reading_factor + self.reading_shift
        return SimulatedRun(start, truth, readings, unsolved)

    def _errors(self, key: Array, uniform: Array) -> Float[Array, "steps m"]:
        noise = self.reading_noise.drawn(key, Purpose.READING_TAILS, uniform[:, 0], uniform[:, 1])
        if self.persistence is not None:
            noise = self.reading_noise.correlated(noise, self.persistence, key)
        return noise if self.noise_gain is None else self.noise_gain * noise

    def _received(self, key: Array, sent: Array) -> Float[Array, "steps m"]:
        if self.delay is not None:
            taken = jnp.maximum(jnp.arange(self.steps)[:, None] - self.delay, 0)
            sent = jnp.take_along_axis(sent, taken, axis=0)
        if self.dropout is None:
            return sent
        return jnp.where(uniforms(key, Purpose.DROPOUT, sent.shape) < self.dropout, jnp.nan, sent)


def require_job(steps: int, seed: int, start_variance: float) -> None:
    limits.require_count(steps, "steps", most=limits.STEPS)
    limits.require_count(seed, "seed", 0, limits.SEED)
    if not 0 <= start_variance < np.inf:
        raise InputError(f"the start variance must be 0 or more, not {start_variance}")


def warn_of_unsolved(scenario: Scenario, unsolved: int, steps: int) -> None:
    if unsolved:
        warn(
            f"{scenario.place}: the loads had no power flow at {unsolved:,} of {steps:,} steps, "
            "where the truth stood still; let them move less under [truth]"
        )


def make_sampler(grid: Grid, scenario: Scenario, steps: int, start_variance: float) -> Sampler:
    metering = scenario_metering(grid, scenario)
    factor, shift = bad_data_effects(grid, scenario, metering.meters, steps)
    has_own_variance = any(group.reporting.has_own_size for group in scenario.meters)
    relative = metering.variance / scenario.r if has_own_variance else None
    follows = has_own_variance and scenario.noise_follows_meters
    persistence = scenario.persistence and Persistence(*np.array(scenario.persistence))
    parts = {
        "solved": start_state(grid),
        "start_variance": np.float64(start_variance),
        "relative_variance": relative,
        "noise_gain": np.sqrt(metering.variance / scenario.r) if follows else None,
        "persistence": persistence,
        "attack": attack_shifts(grid, scenario, steps) if scenario.attacks else None,
        "delay": metering.delay,
        "dropout": None if metering.dropout is None else metering.dropout.astype(float),
        "reading_factor": factor,
        "reading_shift": np.where(metering.is_due(steps), shift, np.nan),
    }
    return Sampler(
        measure=measurement_function(grid, metering.meters),
        truth=make_truth(grid, scenario, steps),
        reading_noise=NoiseMixture.of(scenario.reading_noise),
        **jax.device_put(parts),
    )
