"""The ask/tell interface, and the bookkeeping that all optimisers share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray
from numpy.typing import ArrayLike

from jdse.optimize import checks
from jdse.optimize.moves import uniform
from jdse.optimize.state import Agents, Fitness, State


@dataclass(frozen=True)
class Optimizer:
    """A way to move a population, behind `init`, `ask` and `tell`.

    Attributes:
        move: Proposes the next candidates, which may lie outside the bounds.
        learn: Sees their fitness while the state still holds the previous best.
        velocity: The agents' velocity at the start.
        stride: The local walk's step at the start.
    """

    move: Callable[[PRNGKeyArray, State], tuple[Agents, State]]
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
        checks.require_count(population, 2, "population")
        checks.require_count(iterations, 1, "iterations")
        low, high = jnp.asarray(lower), jnp.asarray(upper)
        dtype = jnp.result_type(low, high, float)
        low, high = low.astype(dtype), high.astype(dtype)
        checks.require_bounds(low, high)

        scatter_key, search_key = jax.random.split(key)
        positions = jax.random.uniform(scatter_key, (population, low.size), dtype, low, high)
        if start is not None:
            first = jnp.asarray(start, dtype)
            checks.require_start(first, low, high)
            positions = positions.at[0].set(first)
        return State(
            key_data=jax.random.bits(search_key, (2,), jnp.uint32),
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
        key = jax.random.wrap_key_data(state.key_data, impl="threefry2x32")
        move_key, scatter_key = jax.random.split(jax.random.fold_in(key, state.iteration))
        moved, moved_state = self.move(move_key, state)

        # Until some value is finite there is no best to move towards, so look anywhere.
        scattered = state.lower + state.width * uniform(scatter_key, state.positions)
        unguided = jnp.where(state.iteration == 0, state.positions, scattered)
        candidates, state = jax.tree.map(
            partial(jnp.where, jnp.isfinite(state.best_fitness)),
            (moved, moved_state),
            (unguided, state),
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
