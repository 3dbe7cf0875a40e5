"""Particle swarm optimisation (Kennedy and Eberhart, 1995), with a global best.

The coefficients are those of Clerc and Kennedy's constriction (2002).
"""

import jax.numpy as jnp

from jdse.optimize.optimizer import Agents, Optimizer, RandomDraws, SearchState

_INERTIA, _ATTRACTION = 0.7298, 1.49618
_TOP_SPEED = 0.2  # as a share of the bounds' width
_REFLECTION = -0.5


def _move(random: RandomDraws, state: SearchState) -> tuple[Agents, SearchState]:
    """v ← w v + c r₁ (own best - x) + c r₂ (swarm's best - x), and then x ← x + v."""
    x = state.latest
    own, social = random.uniform(), random.uniform()
    acceleration = own * (state.positions - x) + social * (state.best_position - x)
    limit = _TOP_SPEED * state.width
    velocity = jnp.clip(_INERTIA * state.velocity + _ATTRACTION * acceleration, -limit, limit)
    moved = x + velocity
    # Without reflection, a whole swarm can stick to a bound for good.
    outside = (moved < state.lower) | (moved > state.upper)
    return moved, state._replace(velocity=jnp.where(outside, _REFLECTION * velocity, velocity))


PSO = Optimizer(_move, draws=2)
