"""The load model, laid out for a filter that keeps a whole covariance.

Its coordinates are a power flow's specified injections and set points. Loads change independently
in these, while in voltage coordinates one load moves every angle.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jdse.grid.dense.measurement import Measurement, measurement_function
from jdse.grid.dense.state import free_nodes, start_state
from jdse.grid.inputs import node_inputs
from jdse.grid.meters import Meters
from jdse.grid.network import Grid, Role

# A step of a node's P and Q together, relative to its power. A sparse filter has no room for it.
_NODE_STEP = 0.1
# Of the common factors, all but the producers', for which saved streams have no place.
_FACTORS = [0, 1, 3]
_MOST_ITERATIONS = 30


class LoadModel(NamedTuple):
    """The start as a state; the rest in the order of `flow_inputs`."""

    start: Float[np.ndarray, " n"]
    start_variance: Float[np.ndarray, " n"]
    step_variance: Float[np.ndarray, " n"]
    groups: Float[np.ndarray, "groups n"]


def load_model(grid: Grid) -> LoadModel:
    inputs, (quantity, node) = node_inputs(grid), flow_inputs(grid)
    place = node, (quantity != "p").astype(int)
    start_variance = (inputs.spread + np.sum(inputs.start_loadings**2, axis=-1))[place]

    # A file's voltages, rounded or stale, can leave power at nodes said to have none. Either may
    # be right, so the prior spans both.
    start, power = start_state(grid), grid.voltage * np.conj(grid.admittance @ grid.voltage)
    stray = inputs.is_fixed[place] * np.abs(power[node]) ** 2
    if np.any(stray > start_variance):
        mended = with_scaled_power(grid, start, 1.0 * ~grid.zero_injection)
        start, start_variance = start if mended is None else mended, start_variance + stray

    loads = np.flatnonzero(~grid.zero_injection & (grid.role == Role.LOAD))
    by_node = _NODE_STEP * (inputs.scales[place] & (node == loads[:, None]))
    groups = np.vstack([by_node, inputs.groups[place].T[_FACTORS]])
    return LoadModel(start, start_variance, inputs.step[place], groups)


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
