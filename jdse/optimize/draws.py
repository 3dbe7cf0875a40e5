"""An iteration's random numbers, drawn in one go and divided among the moves."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, UInt32

from jdse.optimize.state import Agents

# Each call of a generator is slow to compile. Hence the single draw, and this generator, which on
# a CPU compiles several times faster than JAX's default.
GENERATOR = "philox4x32"

_PER_AGENT = 12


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
