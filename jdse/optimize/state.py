"""What every optimiser remembers between iterations."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Scalar, UInt32

Agents = Float[Array, "population dim"]
Fitness = Float[Array, " population"]


class State(NamedTuple):
    """Plain arrays only: `np.savez(file, **state._asdict())` and `State(**np.load(file))`.

    Attributes:
        key_data: The search's raw random key. Each iteration folds its own number into it.
        iteration: How many populations have been told so far, out of `iterations`.
        latest: The candidates told last.
        positions: The best place that each agent has been to.
        fitness: The values there; infinite while an agent has seen no finite one.
        velocity: Of the bats or particles.
        stride: The local walk's step, as a share of the bounds' width.
        walking: Which agents of the last ask took the local walk.
    """

    key_data: UInt32[Array, "2"]
    lower: Float[Array, " dim"]
    upper: Float[Array, " dim"]
    iteration: Int[Array, ""]
    iterations: Int[Array, ""]
    latest: Agents
    positions: Agents
    fitness: Fitness
    velocity: Agents
    stride: Scalar
    walking: Bool[Array, " population"]

    @property
    def best_fitness(self) -> Scalar:
        return jnp.min(self.fitness, axis=-1)

    @property
    def best_position(self) -> Float[Array, " dim"]:
        leader = jnp.argmin(self.fitness, axis=-1)[..., None, None]
        return jnp.take_along_axis(self.positions, leader, axis=-2)[..., 0, :]

    @property
    def progress(self) -> Scalar:
        """τ = T / T_max. It stays at 1 if the search is continued beyond its planned end."""
        return jnp.minimum(self.iteration.astype(self.lower.dtype) / self.iterations, 1)

    @property
    def width(self) -> Float[Array, " dim"]:
        return self.upper - self.lower
