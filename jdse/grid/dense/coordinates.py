"""Power-flow coordinates: the quantities that a power flow takes as its inputs.

Loads change independently in these, while in voltage coordinates one load moves every angle.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jdse.grid.dense.measurement import Measurement, measurement_function
from jdse.grid.dense.state import free_nodes
from jdse.grid.meters import Meters
from jdse.grid.network import Grid, Role

_MOST_ITERATIONS = 30


def flow_inputs(grid: Grid) -> Meters:
    """P at all but the slacks, Q at the load nodes, and |V| at the others."""
    is_load = grid.role == Role.LOAD
    return Meters.at(
        ("p", free_nodes(grid)), ("q", np.flatnonzero(is_load)), ("v", np.flatnonzero(~is_load))
    )


def with_scaled_power(
    grid: Grid, state: Float[np.ndarray, " n"], factor: Float[np.ndarray, " nodes"]
) -> Float[np.ndarray, " n"] | None:
    """The Newton–Raphson power flow with each node's power scaled, or None if it fails."""
    inputs = flow_inputs(grid)
    with jax.enable_x64(True):
        read = measurement_function(grid, inputs)
        scale = np.where(inputs.quantity == "v", 1, factor[inputs.port])
        start = state
        for _ in range(_MOST_ITERATIONS):
            move = np.asarray(_newton_step(read, start, scale, state))
            state = state + move
            if np.abs(move).max() < 1e-10:
                return state
    return None


@jax.jit
def _newton_step(read: Measurement, start: Array, scale: Array, state: Array) -> Array:
    return jnp.linalg.solve(jax.jacfwd(read)(state), scale * read(start) - read(state))
