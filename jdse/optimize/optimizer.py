"""The ask/tell interface, and what all optimisers share: their state and their random numbers.

An iteration's random numbers are drawn in one go, and divided among the moves. A search that cannot
work is refused, though traced values have only their shapes checked.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Scalar, UInt32
from numpy.typing import ArrayLike

from jdse.errors import InputError, listed
from jdse.limits import require_count

Agents = Float[Array, "population dim"]
Fitness = Float[Array, " population"]

# Each call of a generator is slow to compile. Hence the single draw, and this generator, which on
# a CPU compiles several times faster than JAX's default.
GENERATOR = "philox4x32"

_PER_AGENT = 12


class SearchState(NamedTuple):
    """What an optimiser remembers between iterations. It is public as `jdse.optimize.State`.

    Plain arrays only: `np.savez(file, **state._asdict())` and `State(**np.load(file))`.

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


class RandomDraws:
    """Holds twelve numbers per agent and `draws` per coordinate, in the agents' precision."""

    def __init__(
        self, key_data: UInt32[Array, "2"], iteration: Array | int, agents: Agents, draws: int
    ) -> None:
        population, self._dim = agents.shape
        self._dtype = agents.dtype
        key = jax.random.fold_in(jax.random.wrap_key_data(key_data, impl=GENERATOR), iteration)
        pool = jax.random.uniform(key, (population, _PER_AGENT + draws * self._dim), jnp.float32)
        # Without the barrier, XLA copies the generator into every use.
        self._pool = jax.lax.optimization_barrier(pool)

    def per_agent(self, count: int) -> list[Float[Array, "population 1"]]:
        """`count` numbers in [0, 1) for each agent, shared by its coordinates."""
        return [self._take(1).astype(self._dtype) for _ in range(count)]

    def uniform(self) -> Agents:
        """A number in [0, 1) for every coordinate of every agent."""
        return self._take(self._dim).astype(self._dtype)

    def normal(self) -> Agents:
        # The offset centres the uniform's grid, so that no result is zero or infinite.
        centred = 2 * self._take(self._dim) - 1 + jnp.finfo(jnp.float32).eps
        return (2**0.5 * jax.lax.erf_inv(centred)).astype(self._dtype)

    def _take(self, columns: int) -> Array:
        if columns > self._pool.shape[1]:
            raise ValueError("the move needs more random numbers; raise its optimiser's `draws`")
        taken, self._pool = self._pool[:, :columns], self._pool[:, columns:]
        return taken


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

    move: Callable[[RandomDraws, SearchState], tuple[Agents, SearchState]]
    draws: int
    learn: Callable[[SearchState, Fitness], SearchState] = lambda state, fitness: state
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
    ) -> SearchState:
        """Plan `iterations` asks, in the bounds' precision. `start` places the first agent."""
        require_count(population, "population", 2)
        require_count(iterations, "iterations")
        low, high = jnp.asarray(lower), jnp.asarray(upper)
        dtype = jnp.result_type(low, high, float)
        low, high = low.astype(dtype), high.astype(dtype)
        _require_bounds(low, high)

        key_data = jax.random.bits(key, (2,), jnp.uint32)
        positions = _scatter(key_data, low, high, population)
        if start is not None:
            first = jnp.asarray(start, dtype)
            _require_start(first, low, high)
            positions = positions.at[0].set(first)
        return SearchState(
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
    def ask(self, state: SearchState) -> tuple[Agents, SearchState]:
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
    def tell(self, state: SearchState, candidates: Agents, fitness: Fitness) -> SearchState:
        """Take in the candidates' fitness. Lower is better, and what is not finite is worst."""
        candidates = jnp.asarray(candidates, state.positions.dtype)
        fitness = jnp.asarray(fitness, state.fitness.dtype)
        _require_shape(candidates, state.positions.shape, "the candidates")
        _require_shape(fitness, state.fitness.shape, "the population's fitness")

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


def _require_shape(array: Array, shape: tuple[int, ...], what: str) -> None:
    if array.shape != shape:
        raise InputError(f"{what} must have shape {shape}, not {array.shape}")


def _require_bounds(lower: Array, upper: Array) -> None:
    if lower.ndim != 1 or lower.size == 0:
        raise InputError(f"lower must list one bound per dimension, but has shape {lower.shape}")
    _require_shape(upper, lower.shape, "upper")
    _require_everywhere(jnp.isfinite(upper - lower), "the bounds are not finite")
    _require_everywhere(lower <= upper, "lower is above upper")


def _require_start(start: Array, lower: Array, upper: Array) -> None:
    _require_shape(start, lower.shape, "start")
    _require_everywhere((lower <= start) & (start <= upper), "start is outside the bounds")


def _require_everywhere(holds: Array, complaint: str) -> None:
    if not isinstance(holds, jax.core.Tracer) and not holds.all():
        raise InputError(f"{complaint} in dimension {listed(np.flatnonzero(~holds))}")
