"""A dense filter's results in the common form, and its state from frame to frame of a stream."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jdse.errors import ComputationError
from jdse.estimation.dense.model import DenseModel, grid_filter, require_small
from jdse.estimation.dense.tracking import advance
from jdse.estimation.fitted import (
    FLAG_SIGMAS,
    Fitted,
    Stretch,
    by_bus,
    residual_scale,
    signed_by_meter,
)
from jdse.filters.driver import Track
from jdse.filters.settings import Settings
from jdse.grid.dense.measurement import measurement_function
from jdse.grid.dense.state import split_state
from jdse.grid.meters import Meters
from jdse.grid.network import Grid
from jdse.grid.observability import Observability
from jdse.grid.recording import Recording
from jdse.io.stream_file import arrays_of, restored

# Room is made for this many times the meters seen, so that a few more do not recompile.
_HEADROOM = 1.25


class DenseEstimator:
    def __init__(self, grid: Grid, name: str, settings: Settings) -> None:
        require_small(grid, 0, name)
        measure = measurement_function(grid, Meters.at(("v", np.zeros(1, int))))
        self._filter, self._params, self._state = grid_filter(grid, measure, name, settings)
        self._grid, self._name, self._room = grid, name, 1
        self.told = grid.positions

    def update(self, recording: Recording, elapsed: Float[np.ndarray, " frames"]) -> Fitted:
        read = DenseModel.of(self._grid, recording, self._name).channels
        count = len(read.meters.port)
        room = self._room if count <= self._room else int(_HEADROOM * count)
        model = DenseModel(self._grid, recording, read.padded(room), any_meters=True)
        filter = replace(self._filter, measure=model.measure)  # type: ignore[type-var]
        frames = model.readings_for(self._name, elapsed)
        state, (followed, _) = advance(filter, self._params, self._state, frames, False)
        result = fitted(model, self._name, jax.device_get(followed))
        self._state, self._room = state, room
        return result

    def stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        return {}, arrays_of(self._state)

    def restore(
        self, plain: Mapping[str, Any], arrays: Mapping[str, np.ndarray], told: np.ndarray
    ) -> None:
        self._state = restored(self._state, arrays)


def fitted(model: DenseModel, name: str, followed: Track) -> Fitted:
    """These filters have no normalised residual, so they flag by the plain one."""
    grid, recording, read, info = model.grid, model.recording, model.channels, followed.info
    mean = np.asarray(followed.mean)
    if not np.isfinite(mean.sum(axis=1)).any():
        raise ComputationError(f"{name} diverged at once; run jdse check on the readings")
    magnitude, angle = split_state(grid, mean)
    states = np.stack([magnitude, angle, *split_state(grid, np.asarray(followed.std), 0)], axis=-1)

    error, std = read.values - read.read_at(magnitude, angle), residual_scale(read)
    # A frame that could not be fitted says nothing against its readings.
    error[np.isnan(info.residual) & ~model.outages] = np.nan
    sigmas = np.where(np.isfinite(std), error / std, info.residual)
    accepted = (np.asarray(info.weight) > 0.5) | (np.abs(sigmas) <= FLAG_SIGMAS)
    ports = read.port_node, read.port_admittance
    zero_injection = grid.zero_injection & (name == "adaptive-ckmmc")
    observability = Observability(grid, read.meters, *ports, zero_injection, fixed_angles=True)
    sigmas, unknown = signed_by_meter(recording, read, sigmas), np.full(len(mean), np.nan)
    return Fitted(
        states=by_bus(grid, states, np.nan),
        undetermined=by_bus(grid, observability.undetermined(accepted), False),
        expected=recording.values - read.by_meter(error),
        sigmas=sigmas,
        normalised=np.full_like(sigmas, np.nan),
        flagged=np.abs(sigmas) > FLAG_SIGMAS,
        iterations=np.asarray(info.iterations),
        converged=np.asarray(info.converged),
        cost=unknown,
        freedom=unknown,
        scale=np.ones(len(mean)),
        stretches=[Stretch(grid.positions, magnitude * np.exp(1j * angle), grid.switchgear)],
        unused=Counter(read.unused),
    )
