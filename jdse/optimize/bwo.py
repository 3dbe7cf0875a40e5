"""Beluga whale optimisation (Zhong, Li and Meng, 2022)."""

import jax.numpy as jnp

from jdse.optimize.draws import RandomDraws
from jdse.optimize.moves import partners, swim_or_fall
from jdse.optimize.optimizer import Optimizer
from jdse.optimize.state import Agents, State

# Mantegna's σ for Lévy flights of exponent 1.5.
_LEVY_SIGMA = 0.6966


def _prey(random: RandomDraws, state: State) -> Agents:
    """Exploitation with a Lévy flight (Eq. 47)."""
    x = state.positions
    c3, c4, pick = random.per_agent(3)
    u, v = random.normal(), random.normal()
    levy = 0.05 * u * _LEVY_SIGMA / jnp.cbrt(v**2)
    flight = 2 * c4 * (1 - state.progress) * levy * (partners(pick, x) - x)
    return c3 * state.best_position - c4 * x + flight


def _move(random: RandomDraws, state: State) -> tuple[Agents, State]:
    explored, explores = swim_or_fall(random, state.positions, state.width, state.progress)
    return jnp.where(explores, explored, _prey(random, state)), state


BWO = Optimizer(_move, draws=3)
