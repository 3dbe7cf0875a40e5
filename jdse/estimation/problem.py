"""A recording on its grid, in the form that filters take."""

from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jdse.errors import InputError, warn
from jdse.filters.catalog import PAPER_FILTERS, make_filter
from jdse.filters.driver import Filter
from jdse.filters.settings import Settings, as_params
from jdse.filters.types import Params, Reading, State
from jdse.grid.channels import Channels, channels
from jdse.grid.coordinates import flow_inputs
from jdse.grid.loads import load_model
from jdse.grid.measurement import Measurement, measurement_function
from jdse.grid.network import Grid
from jdse.grid.outages import outage_readings
from jdse.grid.recording import Recording
from jdse.grid.state import start_state, state_size
from jdse.io.networks import NetworkSource, embedded_measurements, load_grid
from jdse.io.readings import ReadOptions, load_recording
from jdse.io.tables import TableSource
from jdse.runtime.devices import free_host_memory, require_memory
from jdse.runtime.footprint import step_bytes

# The paper's Q and P₀, for filters that work in voltage coordinates.
_PAPER_Q, _PAPER_P0 = 1e-5, 1e-4
RECENT_INTERVALS = 15
# Loads are bounded, so beyond this many usual intervals a longer gap adds no more doubt.
_LONGEST_GAP = 400


@dataclass(frozen=True, eq=False)
class Problem:
    grid: Grid
    recording: Recording
    channels: Channels
    any_meters: bool = False

    @cached_property
    def measure(self) -> Measurement:
        return measurement_function(self.grid, self.channels.meters, self.any_meters)

    @cached_property
    def outages(self) -> Bool[np.ndarray, "frames channels"]:
        return outage_readings(self.channels)

    def readings_for(self, name: str) -> Reading:
        """The paper's filters get every reading, so that they give the paper's results."""
        values, elapsed = self.channels.values, elapsed_steps(self.recording.seconds)
        if name not in PAPER_FILTERS:
            values = np.where(self.outages, np.nan, values)
        return Reading(values, self.channels.variance, elapsed)  # type: ignore[arg-type]

    def setup(self, name: str, settings: Settings) -> tuple[Filter, Params, State]:
        return grid_filter(self.grid, self.measure, name, settings)


def load_problem(
    network: NetworkSource,
    readings: TableSource | None,
    meters: TableSource | None = None,
    options: ReadOptions | None = None,
    quiet_on_skips: bool = False,
) -> Problem:
    """Without readings, a pandapower network's own measurement table is the one frame."""
    grid = load_grid(network)
    table = embedded_measurements(network) if readings is None else readings
    recording = load_recording(table, grid, meters=meters, options=options or ReadOptions())
    needed = step_bytes(state_size(grid), len(recording.meters))
    require_memory(needed, free_host_memory(), f"for {grid.name}")
    problem = Problem(grid, recording, channels(grid, recording, dense=True))
    if not problem.channels.values.size:
        unused = unused_readings(recording, problem.channels)
        reasons = "".join(f"; skipped {count:,}: {why}" for why, count in unused.items())
        raise InputError(f"{recording.source}: there is no usable reading{reasons}")
    warn_of_unused(recording, problem.channels, quiet_on_skips)
    return problem


def warn_of_unused(recording: Recording, summed: Channels, quiet_on_skips: bool = False) -> None:
    for reason, count in ({} if quiet_on_skips else unused_readings(recording, summed)).items():
        warn(f"{recording.source}: skipped {count:,} readings: {reason}")


def unused_readings(recording: Recording, summed: Channels) -> dict[str, int]:
    return recording.skipped | summed.unused


def grid_filter(
    grid: Grid, measure: Measurement, name: str, settings: Settings
) -> tuple[Filter, Params, State]:
    """The adaptive filter walks in power-flow coordinates, unless the settings give Q or P₀."""
    if name == "adaptive-ckmmc" and not settings.keys() & {"q", "p0"}:
        start, start_cov, process_cov, groups = load_model(grid)
        coordinates = measurement_function(grid, flow_inputs(grid))
        built = make_filter(name, measure, coordinates=coordinates, groups=groups)
    else:
        start, process_cov = start_state(grid), np.asarray(_PAPER_Q)
        start_cov = np.asarray(settings.get("p0", _PAPER_P0))
        built = make_filter(name, measure, solver=settings.get("solver", "auto"))
    if "r" in settings:
        warn("setting r has no effect on a recording, whose std_dev gives R")
    return built, as_params(settings, process_cov, 1.0), _init(built, start, start_cov)


_init = jax.jit(lambda built, start, cov: built.init(start, cov))


def elapsed_steps(seconds: Float[np.ndarray, " frames"]) -> Float[np.ndarray, " frames"]:
    """The time before each frame, as a multiple of the usual interval up to then."""
    intervals = pd.Series(seconds).diff()
    usual = intervals.rolling(RECENT_INTERVALS, min_periods=1).quantile(0.5, interpolation="lower")
    return (intervals / usual).fillna(1).clip(upper=_LONGEST_GAP).to_numpy()
