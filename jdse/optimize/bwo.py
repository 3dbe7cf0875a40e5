"""Beluga whale optimisation (Zhong, Li and Meng, 2022)."""

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jdse.optimize.moves import partners, per_agent, roam
from jdse.optimize.optimizer import Optimizer
from jdse.optimize.state import Agents, State

# Mantegna's σ for Lévy flights of exponent 1.5.
_LEVY_SIGMA = 0.6966


def _prey(key: PRNGKeyArray, state: State) -> Agents:
    """Exploitation with a Lévy flight (Eq. 47)."""
    levy_key, key = jax.random.split(key)
    x = state.positions
    c3, c4, pick = per_agent(key, x, 3)
    u, v = jax.random.normal(levy_key, (2, *x.shape), x.dtype)
    levy = 0.05 * u * _LEVY_SIGMA / jnp.cbrt(v**2)
    flight = 2 * c4 * (1 - state.progress) * levy * (partners(pick, x) - x)
    return c3 * state.best_position - c4 * x + flight


def _move(key: PRNGKeyArray, state: State) -> tuple[Agents, State]:
    roam_key, prey_key = jax.random.split(key)
    roamed, roams = roam(roam_key, state.positions, state.width, state.progress)
    return jnp.where(roams, roamed, _prey(prey_key, state)), state


BWO = Optimizer(_move)
