"""The state vector: the angles of the nodes that are not slacks, then every magnitude."""

import numpy as np
from jaxtyping import Float, Int

from jdse.grid.network import Grid, Role


def free_nodes(grid: Grid) -> Int[np.ndarray, " angles"]:
    """The nodes whose angles are estimated."""
    return np.flatnonzero(grid.role != Role.SLACK)


def state_size(grid: Grid) -> int:
    return len(free_nodes(grid)) + grid.nodes


def start_state(grid: Grid) -> Float[np.ndarray, " n"]:
    return np.concatenate([np.angle(grid.voltage[free_nodes(grid)]), np.abs(grid.voltage)])


def split_state(
    grid: Grid, state: Float[np.ndarray, "... n"], slack_angle: float | None = None
) -> tuple[Float[np.ndarray, "... nodes"], Float[np.ndarray, "... nodes"]]:
    """Every node's magnitude and angle. Slacks get their own angle, unless one is given."""
    magnitude = state[..., -grid.nodes :]
    angle = np.empty_like(magnitude)
    angle[...] = np.angle(grid.voltage) if slack_angle is None else slack_angle
    angle[..., free_nodes(grid)] = state[..., : -grid.nodes]
    return magnitude, angle
