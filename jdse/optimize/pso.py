"""Particle swarm optimisation, with a global best and the constriction coefficients."""

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jdse.optimize.optimizer import Optimizer
from jdse.optimize.state import Agents, State

_INERTIA, _ATTRACTION = 0.7298, 1.49618
# As a share of the bounds' width. Faster particles end up stuck on the bounds.
_TOP_SPEED = 0.2


def _move(key: PRNGKeyArray, state: State) -> tuple[Agents, State]:
    x = state.latest
    own, social = jax.random.uniform(key, (2, *x.shape), x.dtype)
    pull = own * (state.positions - x) + social * (state.best_position - x)
    limit = _TOP_SPEED * state.width
    velocity = jnp.clip(_INERTIA * state.velocity + _ATTRACTION * pull, -limit, limit)
    return x + velocity, state._replace(velocity=velocity)


PSO = Optimizer(_move)
