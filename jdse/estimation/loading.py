"""Reading a network and its recording."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float

from jdse.errors import InputError, warn
from jdse.grid.network import Grid
from jdse.grid.recording import Recording
from jdse.gridmodel.stored_grid import load_stored_grid
from jdse.io.networks import NetworkSource, embedded_measurements
from jdse.io.readings import ReadOptions, load_recording
from jdse.io.tables import TableSource
from jdse.runtime.progress import Progress, silent

RECENT_INTERVALS = 15
# Loads are bounded, so beyond this many usual intervals a longer gap adds no more uncertainty.
_LONGEST_GAP = 400


def load_inputs(
    network: NetworkSource,
    readings: TableSource | None,
    meters: TableSource | None = None,
    positions: TableSource | None = None,
    options: ReadOptions | None = None,
    progress: Progress = silent,
) -> tuple[Grid, Recording]:
    """Without readings, a pandapower network's own measurement table is the one frame."""
    progress(0, 1, "loading the network")
    grid = load_stored_grid(network)
    progress(0, 1, "loading the readings")
    table = embedded_measurements(network) if readings is None else readings
    options = options or ReadOptions()
    return grid, load_recording(table, grid, meters=meters, positions=positions, options=options)


def require_readings(recording: Recording, unused: Mapping[str, int]) -> None:
    """Refuse a recording of which the network can use nothing."""
    if sum(unused.values()) >= np.count_nonzero(~np.isnan(recording.values)):
        skipped = recording.skipped | dict(unused)
        reasons = "".join(f"; skipped {count:,}: {why}" for why, count in skipped.items())
        raise InputError(f"{recording.source}: there is no usable reading{reasons}")


def warn_of_unused(recording: Recording, unused: Mapping[str, int]) -> None:
    for reason, count in (recording.skipped | dict(unused)).items():
        warn(f"{recording.source}: skipped {count:,} readings: {reason}", "skipped")


def elapsed_steps(seconds: Float[np.ndarray, " frames"]) -> Float[np.ndarray, " frames"]:
    """The time before each frame, as a multiple of the usual interval up to then."""
    intervals = pd.Series(seconds).diff()
    usual = intervals.rolling(RECENT_INTERVALS, min_periods=1).quantile(0.5, interpolation="lower")
    return (intervals / usual).fillna(1).clip(upper=_LONGEST_GAP).to_numpy()
