"""A first guess, from the network alone, at how its power-flow inputs move between frames."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jdse.grid.dense.coordinates import flow_inputs, with_scaled_power
from jdse.grid.dense.state import free_nodes, start_state
from jdse.grid.inputs import (
    CONSUMER_STEP,
    GRID_STEP,
    OWN_STEP,
    SET_POINT_STEP,
    SHORT_CIRCUIT_SHARE,
    VOLTAGE_LEVEL_STEP,
)
from jdse.grid.network import Grid, Role

# A step of a node's P and Q together, relative to its power, and the σ of a first set point.
_NODE_STEP, _SET_POINT_STD = 0.1, 0.03
# What is left of a usual node's power at a node with nothing connected.
_PASSIVE_SHARE = 1e-3


class LoadModel(NamedTuple):
    """The start as a state; the rest in the order of `flow_inputs`."""

    start: Float[np.ndarray, " n"]
    start_variance: Float[np.ndarray, " n"]
    step_variance: Float[np.ndarray, " n"]
    groups: Float[np.ndarray, "groups n"]


def load_model(grid: Grid) -> LoadModel:
    """The prior and process noise of a random walk, with each σ in proportion to a node's power."""
    inputs = flow_inputs(grid)
    node, is_power = inputs.port, inputs.quantity != "v"
    power = grid.voltage * np.conj(grid.admittance @ grid.voltage)
    size = power_sizes(grid)

    start, zero_injection = start_state(grid), grid.zero_injection
    start_std = np.where(zero_injection, OWN_STEP * size, size)
    # A file's voltages, rounded or stale, can leave power at nodes said to have none. Either may
    # be right, so the prior spans both.
    if np.any(np.abs(power[zero_injection]) > start_std[zero_injection]):
        mended = with_scaled_power(grid, start, 1.0 * ~zero_injection)
        start = start if mended is None else mended
        start_std = start_std + zero_injection * np.abs(power)

    moving = is_power & ~zero_injection[node]
    loads = np.flatnonzero(~zero_injection & (grid.role == Role.LOAD))
    groups = [
        _NODE_STEP * (moving & (node == loads[:, None])),
        GRID_STEP * moving,
        CONSUMER_STEP * (moving & (power.real[node] < 0)),
        VOLTAGE_LEVEL_STEP * ~is_power,
    ]
    return LoadModel(
        start,
        np.where(is_power, start_std[node], _SET_POINT_STD) ** 2,
        np.where(is_power, OWN_STEP * size[node], SET_POINT_STEP) ** 2,
        np.vstack(groups),
    )


def power_sizes(grid: Grid) -> Float[np.ndarray, " nodes"]:
    """The scale of each node's power, also where the network states none.

    There it is the median stated one, but at most a share of the short-circuit power 1 / |Zᵢᵢ|.
    """
    stated = np.abs(grid.voltage * np.conj(grid.admittance @ grid.voltage))
    free = free_nodes(grid)
    impedance = np.linalg.pinv(grid.admittance[free][:, free].toarray()).diagonal()
    capacity = np.ones(grid.nodes)
    capacity[free] = SHORT_CIRCUIT_SHARE / np.maximum(np.abs(impedance), 1e-12)

    is_stated = ~grid.passive & (stated > 1e-5 * capacity) & (grid.role != Role.SLACK)
    usual = np.minimum(capacity, np.median(stated[is_stated]) if is_stated.any() else np.inf)
    unstated = np.where(grid.zero_injection, _PASSIVE_SHARE, 1) * usual
    return np.where(is_stated, stated + 0.1 * usual, unstated)
