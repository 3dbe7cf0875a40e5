"""The measurement function (Eq. 5) in complex arithmetic."""

from collections.abc import Callable

import numpy as np

from jdse.grid.dense.state import split_state
from jdse.grid.meters import Meters
from jdse.grid.network import Grid


def power_readings(grid: Grid, meters: Meters) -> Callable[[np.ndarray], np.ndarray]:
    """A function from states, along the last axis, to what the meters read."""
    ports, place = np.unique(meters.port, return_inverse=True)
    admittance = grid.port_admittance[ports].toarray().T
    node = grid.port_node[ports]
    quantities, block = np.unique(meters.quantity, return_inverse=True)
    picks = block * len(ports) + place

    def read(state: np.ndarray) -> np.ndarray:
        magnitude, angle = split_state(grid, state)
        voltage = magnitude * np.exp(1j * angle)
        current = voltage @ admittance
        power = voltage[..., node] * current.conj()
        values = {
            "v": lambda: magnitude[..., node],
            "va": lambda: angle[..., node],
            "p": lambda: power.real,
            "q": lambda: power.imag,
            "i": lambda: np.abs(current),
        }
        return np.concatenate([values[name]() for name in quantities], axis=-1)[..., picks]

    return read
