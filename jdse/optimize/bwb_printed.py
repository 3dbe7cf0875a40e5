"""The beluga whale–bat hybrid as the paper's Algorithm 2 has it."""

import jax.numpy as jnp

from jdse.optimize.draws import RandomDraws
from jdse.optimize.moves import frequency, swim_or_fall
from jdse.optimize.optimizer import Optimizer
from jdse.optimize.state import Agents, State


def _move(random: RandomDraws, state: State) -> tuple[Agents, State]:
    x = state.positions
    explored, explores = swim_or_fall(random, x, state.width, state.progress)
    (gamma,) = random.per_agent(1)
    # Eq. 51. Its sign sends a bat away from the best.
    velocity = state.velocity + (x - state.best_position) * frequency(gamma)
    candidates = jnp.where(explores, explored, x + velocity)  # Eq. 52
    return candidates, state._replace(velocity=jnp.where(explores, state.velocity, velocity))


BWB_PRINTED = Optimizer(_move, draws=1, velocity=50.0)
