"""Readings of no voltage, from a blackout or from lost telemetry.

A grid with no voltage fits a frame of zeros perfectly, and no filter finds its way back from there.
Nor from negative magnitudes, which give the same powers as the true ones.
"""

import numpy as np
from jaxtyping import Bool

from jdse.grid.channels import Channels

NO_VOLTAGE = 0.05
_ZERO_WITHIN_SIGMAS = 4


def outage_readings(summed: Channels) -> Bool[np.ndarray, "frames channels"]:
    """Voltages near or below 0, and all of a frame that has no other and reads mostly 0."""
    read = np.isfinite(summed.values)
    voltage = read & (summed.meters.quantity == "v")
    dead = voltage & (summed.values < NO_VOLTAGE)
    if not dead.any():
        return dead
    zero = np.abs(summed.values) <= _ZERO_WITHIN_SIGMAS * np.sqrt(summed.variance)
    all_dead = dead.any(axis=1) & (dead == voltage).all(axis=1)
    is_blackout = all_dead & (2 * (zero | dead).sum(axis=1) > read.sum(axis=1))
    return dead | (read & is_blackout[:, None])
