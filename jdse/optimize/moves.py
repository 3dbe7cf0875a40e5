"""The moves that the beluga optimisers share, and random draws in the agents' precision."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, Scalar

from jdse.optimize.state import Agents

F_MIN, F_MAX = 10.0, 100.0


def uniform(key: PRNGKeyArray, agents: Agents) -> Agents:
    """A number in [0, 1) for every coordinate of every agent."""
    return jax.random.uniform(key, agents.shape, agents.dtype)


def per_agent(key: PRNGKeyArray, agents: Agents, count: int) -> Float[Array, "count population 1"]:
    """`count` numbers in [0, 1) for each agent, shared by its coordinates."""
    return jax.random.uniform(key, (count, len(agents), 1), agents.dtype)


def partners(draw: Float[Array, "population 1"], agents: Agents) -> Agents:
    """For each agent, one of the others, picked by a uniform draw."""
    population = len(agents)
    offset = 1 + (draw[:, 0] * (population - 1)).astype(jnp.int32)
    return agents[(jnp.arange(population) + offset) % population]


def frequency(gamma: Array) -> Array:
    return F_MIN + (F_MAX - F_MIN) * gamma  # Eq. 50


def swim(key: PRNGKeyArray, x: Agents) -> Agents:
    """Exploration in mirrored pairs (Eq. 46)."""
    order_key, key = jax.random.split(key)
    c1, c2, pick = per_agent(key, x, 3)
    dim = x.shape[1]
    q = jax.random.randint(order_key, x.shape, 0, dim, jnp.int32)
    own = jnp.take_along_axis(x, q, axis=1)
    other = jnp.take_along_axis(partners(pick, x), q[:, :1], axis=1)
    even = jnp.arange(1, dim + 1) % 2 == 0
    fin = jnp.where(even, jnp.sin(2 * jnp.pi * c2), jnp.cos(2 * jnp.pi * c2))
    return own + (other - own) * (1 + c1) * fin


def fall(key: PRNGKeyArray, x: Agents, width: Array | float, progress: Scalar) -> Agents:
    """The whale fall (Eq. 49)."""
    c5, c6, c7, pick = per_agent(key, x, 4)
    step = width * jnp.exp(-2 * _fall_chance(progress) * len(x) * progress)
    return c5 * x - c6 * partners(pick, x) + c7 * step


def roam(
    key: PRNGKeyArray, x: Agents, width: Array | float, progress: Scalar
) -> tuple[Agents, Bool[Array, "population 1"]]:
    """Where each whale would swim or fall to, and which whales do so; the others exploit."""
    balance_key, swim_key, fall_key = jax.random.split(key, 3)
    balance = per_agent(balance_key, x, 1)[0] * (1 - 0.5 * progress)  # Eq. 45
    swims, falls = balance > 0.5, balance <= _fall_chance(progress)
    return jnp.where(swims, swim(swim_key, x), fall(fall_key, x, width, progress)), swims | falls


def _fall_chance(progress: Scalar) -> Scalar:
    return 0.1 - 0.05 * progress  # Eq. 48
