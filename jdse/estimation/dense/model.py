"""A recording on its grid, in the form that the dense filters take."""

from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Bool, Float

from jdse.errors import InputError
from jdse.estimation.loading import elapsed_steps
from jdse.filters.catalog import PAPER_FILTERS, make_filter
from jdse.filters.driver import Filter
from jdse.filters.settings import Settings, as_params
from jdse.filters.types import Params, Reading, State
from jdse.grid.channels import Channels, channels
from jdse.grid.dense.coordinates import flow_inputs
from jdse.grid.dense.loads import load_model
from jdse.grid.dense.measurement import Measurement, measurement_function
from jdse.grid.dense.state import start_state, state_size
from jdse.grid.network import Grid
from jdse.grid.outages import outage_readings
from jdse.grid.recording import Recording
from jdse.runtime.devices import free_host_memory
from jdse.runtime.footprint import step_bytes

# The paper's Q and P₀, for filters that work in voltage coordinates.
_PAPER_Q, _PAPER_P0 = 1e-5, 1e-4
# A step takes about this many seconds for each n²(n + m). Slower frames than this are refused.
_SECONDS_PER_OPERATION, _LONGEST_FRAME = 1.5e-9, 10.0


@dataclass(frozen=True, eq=False)
class DenseModel:
    grid: Grid
    recording: Recording
    channels: Channels
    any_meters: bool = False

    @classmethod
    def of(cls, grid: Grid, recording: Recording, name: str) -> "DenseModel":
        """Refuses what the filter cannot follow."""
        require_small(grid, len(recording.meters), name)
        told = recording.positions
        if np.any(told["value"] != grid.positions[told["row"]]):
            raise InputError(f"{name} cannot follow positions; use sparse-ckmmc or wls")
        return cls(grid, recording, channels(grid, recording, dense=True))

    @cached_property
    def measure(self) -> Measurement:
        return measurement_function(self.grid, self.channels.meters, self.any_meters)

    @cached_property
    def outages(self) -> Bool[np.ndarray, "frames channels"]:
        return outage_readings(self.channels)

    def readings_for(
        self, name: str, elapsed: Float[np.ndarray, " frames"] | None = None
    ) -> Reading:
        """The paper's filters get every reading, so that they give the paper's results."""
        values = self.channels.values
        elapsed = elapsed_steps(self.recording.seconds) if elapsed is None else elapsed
        if name not in PAPER_FILTERS:
            values = np.where(self.outages, np.nan, values)
        return Reading(values, self.channels.variance, elapsed)  # type: ignore[arg-type]

    def setup(self, name: str, settings: Settings) -> tuple[Filter, Params, State]:
        return grid_filter(self.grid, self.measure, name, settings)


def is_small(grid: Grid, meters: int) -> bool:
    seconds, needed = _frame_cost(grid, meters)
    return seconds <= _LONGEST_FRAME and needed <= free_host_memory()


def _frame_cost(grid: Grid, meters: int) -> tuple[float, int]:
    states = state_size(grid)
    return _SECONDS_PER_OPERATION * states**2 * (states + meters), step_bytes(states, meters)


def require_small(grid: Grid, meters: int, name: str) -> None:
    if not is_small(grid, meters):
        seconds, needed = _frame_cost(grid, meters)
        raise InputError(
            f"{name} keeps a dense covariance, which on the {grid.nodes:,} nodes of {grid.name} "
            f"would take about {seconds:,.0f} s a frame and {needed / 1e9:,.1f} GB of memory; "
            "use sparse-ckmmc"
        )


def grid_filter(
    grid: Grid, measure: Measurement, name: str, settings: Settings
) -> tuple[Filter, Params, State]:
    """The adaptive filter forecasts in power-flow coordinates, unless Q or P₀ is set."""
    if name == "adaptive-ckmmc" and not settings.keys() & {"q", "p0"}:
        start, start_cov, process_cov, groups = load_model(grid)
        coordinates = measurement_function(grid, flow_inputs(grid))
        built = make_filter(name, measure, coordinates=coordinates, groups=groups)
    else:
        start, process_cov = start_state(grid), np.asarray(_PAPER_Q)
        start_cov = np.asarray(settings.get("p0", _PAPER_P0))
        built = make_filter(name, measure, solver=settings.get("solver", "auto"))
    return built, as_params(settings, process_cov, 1.0), _init(built, start, start_cov)


_init = jax.jit(lambda built, start, cov: built.init(start, cov))
