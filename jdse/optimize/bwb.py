"""The beluga whale–bat hybrid, with a bat phase that converges wherever the optimum lies."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jdse.optimize.draws import RandomDraws
from jdse.optimize.moves import F_MAX, frequency, swim_or_fall
from jdse.optimize.optimizer import Optimizer
from jdse.optimize.state import Agents, Fitness, State

_INERTIA = 0.5
_TARGET_SUCCESS = 0.15
_GROWTH, _SHRINKAGE = 1.2, 0.8
_FIRST_STRIDE, _LONGEST_STRIDE = 0.1, 0.5


def _explore_in_cube(
    random: RandomDraws, state: State
) -> tuple[Agents, Bool[Array, "population 1"]]:
    """Eq. 46 and 49 mix coordinates, which makes sense only once all have the bounds [-1, 1]."""
    radius = state.width / 2
    centre = state.lower + radius
    scaled = (state.positions - centre) / jnp.where(radius > 0, radius, 1)
    explored, explores = swim_or_fall(random, scaled, 2.0, state.progress)
    return centre + radius * explored, explores


def _move(random: RandomDraws, state: State) -> tuple[Agents, State]:
    x, best = state.positions, state.best_position
    explored, explores = _explore_in_cube(random, state)
    (draw,) = random.per_agent(1)
    flies, walks = ~explores & (draw < 0.5), ~explores & (draw >= 0.5)

    # Eq. 51, turned towards the best, damped, and scaled so that a bat stays near the bounds.
    velocity = _INERTIA * state.velocity + (best - x) * frequency(random.uniform()) / F_MAX
    walked = best + state.stride * state.width * random.normal()

    candidates = jnp.where(explores, explored, jnp.where(flies, x + velocity, walked))
    velocity = jnp.where(flies, velocity, state.velocity)
    return candidates, state._replace(velocity=velocity, walking=walks[:, 0])


def _adapt_stride(state: State, fitness: Fitness) -> State:
    """Lengthen the walk while it often beats the best, and shorten it otherwise."""
    walks = jnp.sum(state.walking)
    wins = jnp.sum(state.walking & (fitness < state.best_fitness))
    stride = state.stride * jnp.where(wins > _TARGET_SUCCESS * walks, _GROWTH, _SHRINKAGE)
    stride = jnp.clip(stride, jnp.finfo(stride.dtype).eps, _LONGEST_STRIDE)
    return state._replace(stride=jnp.where(walks > 0, stride, state.stride))


BWB = Optimizer(_move, draws=3, learn=_adapt_stride, stride=_FIRST_STRIDE)
