"""The moves that the beluga optimisers share."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from jdse.optimize.draws import RandomDraws
from jdse.optimize.state import Agents

F_MIN, F_MAX = 10.0, 100.0


def partners(draw: Float[Array, "population 1"], agents: Agents) -> Agents:
    """For each agent, one of the others, picked by a uniform draw."""
    population = len(agents)
    offset = 1 + (draw[:, 0] * (population - 1)).astype(jnp.int32)
    return agents[(jnp.arange(population) + offset) % population]


def frequency(gamma: Array) -> Array:
    return F_MIN + (F_MAX - F_MIN) * gamma  # Eq. 50


def swim(random: RandomDraws, x: Agents) -> Agents:
    """Exploration in mirrored pairs (Eq. 46)."""
    c1, c2, pick = random.per_agent(3)
    dim = x.shape[1]
    q = (random.uniform() * dim).astype(jnp.int32)
    own = jnp.take_along_axis(x, q, axis=1)
    other = jnp.take_along_axis(partners(pick, x), q[:, :1], axis=1)
    even = jnp.arange(1, dim + 1) % 2 == 0
    fin = jnp.where(even, jnp.sin(2 * jnp.pi * c2), jnp.cos(2 * jnp.pi * c2))
    return own + (other - own) * (1 + c1) * fin


def fall(random: RandomDraws, x: Agents, width: Array | float, progress: Scalar) -> Agents:
    """The whale fall (Eq. 49)."""
    c5, c6, c7, pick = random.per_agent(4)
    step = width * jnp.exp(-2 * _fall_chance(progress) * len(x) * progress)
    return c5 * x - c6 * partners(pick, x) + c7 * step


def swim_or_fall(
    random: RandomDraws, x: Agents, width: Array | float, progress: Scalar
) -> tuple[Agents, Bool[Array, "population 1"]]:
    """Where each whale would swim or fall to, and which whales do so; the others exploit."""
    (mu0,) = random.per_agent(1)
    balance = mu0 * (1 - 0.5 * progress)  # Eq. 45
    swims, falls = balance > 0.5, balance <= _fall_chance(progress)
    return jnp.where(swims, swim(random, x), fall(random, x, width, progress)), swims | falls


def _fall_chance(progress: Scalar) -> Scalar:
    return 0.1 - 0.05 * progress  # Eq. 48
