"""The ask/tell interface, and the bookkeeping that all optimisers share."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray
from numpy.typing import ArrayLike

from jdse.limits import require_count
from jdse.optimize import checks
from jdse.optimize.draws import RandomDraws
from jdse.optimize.state import Agents, Fitness, State


@dataclass(frozen=True)
class Optimizer:
    """A way to move a population, behind `init`, `ask` and `tell`.

    Attributes:
        move: Proposes the next candidates, which may lie outside the bounds.
        draws: How many random numbers `move` takes for each coordinate.
        learn: Sees their fitness while the state still holds the previous best.
        velocity: The agents' velocity at the start.
        stride: The local walk's step at the start.
    """

    move: Callable[[RandomDraws, State], tuple[Agents, State]]
    draws: int
    learn: Callable[[State, Fitness], State] = lambda state, fitness: state
    velocity: float = 0.0
    stride: float = 0.0

    def init(
        self,
        key: PRNGKeyArray,
        lower: ArrayLike,
        upper: ArrayLike,
        population: int,
        iterations: int,
        start: ArrayLike | None = None,
    ) -> State:
        """Plan `iterations` asks, in the bounds' precision. `start` places the first agent."""
        require_count(population, "population", 2)
        require_count(iterations, "iterations")
        low, high = jnp.asarray(lower), jnp.asarray(upper)
        dtype = jnp.result_type(low, high, float)
        low, high = low.astype(dtype), high.astype(dtype)
        checks.require_bounds(low, high)

        key_data = jax.random.bits(key, (2,), jnp.uint32)
        positions = _scatter(key_data, low, high, population)
        if start is not None:
            first = jnp.asarray(start, dtype)
            checks.require_start(first, low, high)
            positions = positions.at[0].set(first)
        return State(
            key_data=key_data,
            lower=low,
            upper=high,
            iteration=jnp.int32(0),
            iterations=jnp.int32(iterations),
            latest=positions,
            positions=positions,
            fitness=jnp.full(population, jnp.inf, dtype),
            velocity=jnp.full_like(positions, self.velocity),
            stride=jnp.asarray(self.stride, dtype),
            walking=jnp.zeros(population, bool),
        )

    @partial(jax.jit, static_argnums=0)
    def ask(self, state: State) -> tuple[Agents, State]:
        """One candidate per agent, within the bounds. The first ask is the initial population."""
        random = RandomDraws(state.key_data, state.iteration, state.positions, max(self.draws, 1))
        # Until some value is finite there is no best to move towards, so look anywhere. Only one
        # of the two proposals is used, so they can share their random numbers.
        scattered = state.lower + state.width * copy(random).uniform()
        fallback = jnp.where(state.iteration == 0, state.positions, scattered)
        candidates, state = jax.tree.map(
            partial(jnp.where, jnp.isfinite(state.best_fitness)),
            self.move(random, state),
            (fallback, state),
        )
        return jnp.clip(candidates, state.lower, state.upper), state

    @partial(jax.jit, static_argnums=0)
    def tell(self, state: State, candidates: Agents, fitness: Fitness) -> State:
        """Take in the candidates' fitness. Lower is better, and what is not finite is worst."""
        candidates = jnp.asarray(candidates, state.positions.dtype)
        fitness = jnp.asarray(fitness, state.fitness.dtype)
        checks.require_shape(candidates, state.positions.shape, "the candidates")
        checks.require_shape(fitness, state.fitness.shape, "the population's fitness")

        fitness = jnp.where(jnp.isfinite(fitness), fitness, jnp.inf)
        improved = fitness < state.fitness
        return self.learn(state, fitness)._replace(
            iteration=state.iteration + 1,
            latest=candidates,
            positions=jnp.where(improved[:, None], candidates, state.positions),
            fitness=jnp.where(improved, fitness, state.fitness),
        )


@partial(jax.jit, static_argnames="population")
def _scatter(key_data: Array, lower: Array, upper: Array, population: int) -> Agents:
    corner = jnp.broadcast_to(lower, (population, lower.size))
    return corner + (upper - lower) * RandomDraws(key_data, 0, corner, draws=1).uniform()
