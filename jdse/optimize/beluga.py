"""Beluga whale optimisation (Zhong, Li and Meng, 2022), and its hybrids with the bat algorithm.

All three explore alike: a whale swims or falls. They differ in how the other whales exploit.

- `BWO` preys, with a Lévy flight.
- `BWB_PRINTED` flies as a bat (Yang, 2010), as the paper's Algorithm 2 has it.
- `BWB` has a bat phase that converges wherever the optimum lies.

The equations are numbered as in the paper.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from jdse.optimize.optimizer import Agents, Fitness, Optimizer, RandomDraws, SearchState

_F_MIN, _F_MAX = 10.0, 100.0

# Mantegna's σ for Lévy flights of exponent 1.5.
_LEVY_SIGMA = 0.6966

# Of `BWB`: the damping of a bat, and how the stride of its local walk adapts.
_INERTIA = 0.5
_TARGET_SUCCESS = 0.15
_GROWTH, _SHRINKAGE = 1.2, 0.8
_FIRST_STRIDE, _LONGEST_STRIDE = 0.1, 0.5


def _partners(draw: Float[Array, "population 1"], agents: Agents) -> Agents:
    """For each agent, one of the others, picked by a uniform draw."""
    population = len(agents)
    offset = 1 + (draw[:, 0] * (population - 1)).astype(jnp.int32)
    return agents[(jnp.arange(population) + offset) % population]


def _frequency(gamma: Array) -> Array:
    return _F_MIN + (_F_MAX - _F_MIN) * gamma  # Eq. 50


def _swim(random: RandomDraws, x: Agents) -> Agents:
    """Exploration in mirrored pairs (Eq. 46)."""
    c1, c2, pick = random.per_agent(3)
    dim = x.shape[1]
    q = (random.uniform() * dim).astype(jnp.int32)
    own = jnp.take_along_axis(x, q, axis=1)
    other = jnp.take_along_axis(_partners(pick, x), q[:, :1], axis=1)
    even = jnp.arange(1, dim + 1) % 2 == 0
    fin = jnp.where(even, jnp.sin(2 * jnp.pi * c2), jnp.cos(2 * jnp.pi * c2))
    return own + (other - own) * (1 + c1) * fin


def _fall(random: RandomDraws, x: Agents, width: Array | float, progress: Scalar) -> Agents:
    """The whale fall (Eq. 49)."""
    c5, c6, c7, pick = random.per_agent(4)
    step = width * jnp.exp(-2 * _fall_chance(progress) * len(x) * progress)
    return c5 * x - c6 * _partners(pick, x) + c7 * step


def _swim_or_fall(
    random: RandomDraws, x: Agents, width: Array | float, progress: Scalar
) -> tuple[Agents, Bool[Array, "population 1"]]:
    """Where each whale would swim or fall to, and which whales do so; the others exploit."""
    (mu0,) = random.per_agent(1)
    balance = mu0 * (1 - 0.5 * progress)  # Eq. 45
    swims, falls = balance > 0.5, balance <= _fall_chance(progress)
    return jnp.where(swims, _swim(random, x), _fall(random, x, width, progress)), swims | falls


def _fall_chance(progress: Scalar) -> Scalar:
    return 0.1 - 0.05 * progress  # Eq. 48


def _prey(random: RandomDraws, state: SearchState) -> Agents:
    """Exploitation with a Lévy flight (Eq. 47)."""
    x = state.positions
    c3, c4, pick = random.per_agent(3)
    u, v = random.normal(), random.normal()
    levy = 0.05 * u * _LEVY_SIGMA / jnp.cbrt(v**2)
    flight = 2 * c4 * (1 - state.progress) * levy * (_partners(pick, x) - x)
    return c3 * state.best_position - c4 * x + flight


def _bwo_move(random: RandomDraws, state: SearchState) -> tuple[Agents, SearchState]:
    explored, explores = _swim_or_fall(random, state.positions, state.width, state.progress)
    return jnp.where(explores, explored, _prey(random, state)), state


BWO = Optimizer(_bwo_move, draws=3)


def _printed_move(random: RandomDraws, state: SearchState) -> tuple[Agents, SearchState]:
    x = state.positions
    explored, explores = _swim_or_fall(random, x, state.width, state.progress)
    (gamma,) = random.per_agent(1)
    # Eq. 51. Its sign sends a bat away from the best.
    velocity = state.velocity + (x - state.best_position) * _frequency(gamma)
    candidates = jnp.where(explores, explored, x + velocity)  # Eq. 52
    return candidates, state._replace(velocity=jnp.where(explores, state.velocity, velocity))


BWB_PRINTED = Optimizer(_printed_move, draws=1, velocity=50.0)


def _explore_in_cube(
    random: RandomDraws, state: SearchState
) -> tuple[Agents, Bool[Array, "population 1"]]:
    """Eq. 46 and 49 mix coordinates, which makes sense only once all have the bounds [-1, 1]."""
    radius = state.width / 2
    centre = state.lower + radius
    scaled = (state.positions - centre) / jnp.where(radius > 0, radius, 1)
    explored, explores = _swim_or_fall(random, scaled, 2.0, state.progress)
    return centre + radius * explored, explores


def _bwb_move(random: RandomDraws, state: SearchState) -> tuple[Agents, SearchState]:
    x, best = state.positions, state.best_position
    explored, explores = _explore_in_cube(random, state)
    (draw,) = random.per_agent(1)
    flies, walks = ~explores & (draw < 0.5), ~explores & (draw >= 0.5)

    # Eq. 51, turned towards the best, damped, and scaled so that a bat stays near the bounds.
    velocity = _INERTIA * state.velocity + (best - x) * _frequency(random.uniform()) / _F_MAX
    walked = best + state.stride * state.width * random.normal()

    candidates = jnp.where(explores, explored, jnp.where(flies, x + velocity, walked))
    velocity = jnp.where(flies, velocity, state.velocity)
    return candidates, state._replace(velocity=velocity, walking=walks[:, 0])


def _adapt_stride(state: SearchState, fitness: Fitness) -> SearchState:
    """Lengthen the walk while it often beats the best, and shorten it otherwise."""
    walks = jnp.sum(state.walking)
    wins = jnp.sum(state.walking & (fitness < state.best_fitness))
    stride = state.stride * jnp.where(wins > _TARGET_SUCCESS * walks, _GROWTH, _SHRINKAGE)
    stride = jnp.clip(stride, jnp.finfo(stride.dtype).eps, _LONGEST_STRIDE)
    return state._replace(stride=jnp.where(walks > 0, stride, state.stride))


BWB = Optimizer(_bwb_move, draws=3, learn=_adapt_stride, stride=_FIRST_STRIDE)
