"""Particle swarm optimisation, with a global best and the constriction coefficients."""

import jax.numpy as jnp

from jdse.optimize.draws import RandomDraws
from jdse.optimize.optimizer import Optimizer
from jdse.optimize.state import Agents, State

_INERTIA, _ATTRACTION = 0.7298, 1.49618
_TOP_SPEED = 0.2  # as a share of the bounds' width
_BOUNCE = -0.5


def _move(random: RandomDraws, state: State) -> tuple[Agents, State]:
    x = state.latest
    own, social = random.uniform(), random.uniform()
    pull = own * (state.positions - x) + social * (state.best_position - x)
    limit = _TOP_SPEED * state.width
    velocity = jnp.clip(_INERTIA * state.velocity + _ATTRACTION * pull, -limit, limit)
    flown = x + velocity
    # Without a bounce, a whole swarm can stick to a bound for good.
    outside = (flown < state.lower) | (flown > state.upper)
    return flown, state._replace(velocity=jnp.where(outside, _BOUNCE * velocity, velocity))


PSO = Optimizer(_move, draws=2)
