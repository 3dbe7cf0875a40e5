"""The beluga whale–bat hybrid as the paper's Algorithm 2 has it."""

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jdse.optimize.moves import frequency, per_agent, roam
from jdse.optimize.optimizer import Optimizer
from jdse.optimize.state import Agents, State


def _move(key: PRNGKeyArray, state: State) -> tuple[Agents, State]:
    roam_key, bat_key = jax.random.split(key)
    x = state.positions
    roamed, roams = roam(roam_key, x, state.width, state.progress)
    # Eq. 51. Its sign sends a bat away from the best.
    velocity = state.velocity + (x - state.best_position) * frequency(per_agent(bat_key, x, 1)[0])
    candidates = jnp.where(roams, roamed, x + velocity)  # Eq. 52
    return candidates, state._replace(velocity=jnp.where(roams, state.velocity, velocity))


BWB_PRINTED = Optimizer(_move, velocity=50.0)
