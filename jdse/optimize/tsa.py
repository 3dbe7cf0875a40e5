"""The tunicate swarm algorithm (Kaur et al., 2020)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jdse.optimize.optimizer import Agents, Optimizer, RandomDraws, SearchState


def _follow(previous: Array, jet: Array) -> tuple[Array, Array]:
    position = (previous + jet) / 2
    return position, position


def _move(random: RandomDraws, state: SearchState) -> tuple[Agents, SearchState]:
    """Each agent jets to best ± A |best - r x|, and then averages with the one before it."""
    x, best = state.latest, state.best_position
    (r,) = random.per_agent(1)
    social_force = jnp.floor(1 + 3 * r)
    r1, r2, r3, r4, side = (random.uniform() for _ in range(5))
    reach = (r1 + r2 - 2 * r3) / social_force * jnp.abs(best - r4 * x)
    jets = best + jnp.where(side < 0.5, -reach, reach)
    # The first agent has none before it, and so averages with itself.
    _, swarm = jax.lax.scan(_follow, jets[0], jets)
    return swarm, state


TSA = Optimizer(_move, draws=5)
