"""Estimating frame by frame, as readings arrive."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from jdse.errors import InputError
from jdse.estimation.estimation import DEFAULT_FILTER, choose_one, concluded
from jdse.estimation.problem import (
    RECENT_INTERVALS,
    Problem,
    elapsed_steps,
    grid_filter,
    warn_of_unused,
)
from jdse.estimation.residuals import Residuals
from jdse.estimation.result import Estimate
from jdse.estimation.tracking import advance
from jdse.grid.channels import channels
from jdse.grid.measurement import measurement_function
from jdse.grid.meters import Meters
from jdse.grid.network import DEAD
from jdse.grid.observability import Observability
from jdse.grid.recording import Recording
from jdse.io.networks import NetworkSource, load_grid
from jdse.io.output import check_outputs
from jdse.io.params import ParamsSource
from jdse.io.readings import ReadOptions, load_recording
from jdse.io.stream_file import SavedStream, load_stream, save_stream
from jdse.io.tables import TableSource
from jdse.io.text import checked_path
from jdse.runtime.devices import computing

# Room is made for this many times the meters seen, so that a few more do not recompile.
_HEADROOM = 1.25


class Stream:
    """Takes one frame of readings at a time, and gives the estimate that `estimate` would.

    The arguments are those of `estimate`. The meters may differ from frame to frame.
    """

    def __init__(
        self,
        network: NetworkSource,
        filter: str | None = None,
        *,
        meters: TableSource | None = None,
        params: ParamsSource | None = None,
        settings: Mapping[str, object] | None = None,
        options: ReadOptions | None = None,
    ) -> None:
        self._name, self._settings = choose_one(filter, params, settings)
        self._grid, self._tags, self._options = load_grid(network), meters, options or ReadOptions()
        self._sources = [network, meters, params]
        self._seconds = np.empty(0)
        self._room = 1
        with computing():
            measure = measurement_function(self._grid, Meters.at(("v", np.zeros(1, int))))
            built = grid_filter(self._grid, measure, self._name, self._settings)
            self._sight = Observability(self._grid, self._name == DEFAULT_FILTER)
        self._filter, self._params, self._state = built

    def update(self, readings: pd.DataFrame, time: Any = None) -> Estimate:
        """Take the readings of one time, which is given here or in their `time` column.

        If they are refused, the stream stays as it was.
        """
        recording = self._read(readings, time)
        summed = channels(self._grid, recording, dense=True)
        warn_of_unused(recording, summed)
        count = len(summed.meters.port)
        room = self._room if count <= self._room else int(_HEADROOM * count)
        problem = Problem(self._grid, recording, summed.padded(room), any_meters=True)
        seconds = np.r_[self._seconds, recording.seconds][-RECENT_INTERVALS - 1 :]
        frame = problem.readings_for(self._name)._replace(elapsed=elapsed_steps(seconds)[-1:])

        with computing():
            filter = replace(self._filter, measure=problem.measure)  # type: ignore[type-var]
            state, (followed, _) = advance(filter, self._params, self._state, frame)
            followed = jax.device_get(followed)
            residuals = Residuals.of(problem, followed)
            result = concluded(problem, self._name, followed, residuals, self._sight)
        self._state, self._seconds, self._room = state, seconds, room
        return result

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all that is needed to carry on, except the network."""
        check_outputs([checked_path(path)], self._sources)
        leaves = jax.tree.leaves_with_path(self._state)
        state = {_name_of(place): np.asarray(leaf) for place, leaf in leaves}
        saved = SavedStream(self._name, self._settings, self._seconds, [], state)
        save_stream(saved, self._grid, path)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        network: NetworkSource,
        *,
        meters: TableSource | None = None,
        options: ReadOptions | None = None,
    ) -> "Stream":
        """Carry on from a saved stream, on a network with the same buses."""
        grid = load_grid(network)
        saved = load_stream(path, grid)
        try:
            name, settings = choose_one(saved.filter, None, saved.settings)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        stream = cls(grid, name, meters=meters, settings=settings, options=options)

        def restored(place: Any, blank: jax.Array) -> np.ndarray:
            array = saved.state.get(_name_of(place))
            if array is None or array.shape != blank.shape or not np.isfinite(array).all():
                raise InputError(
                    f"{path}: its {_name_of(place)} is damaged, or for another network"
                )
            return array

        stream._sources.append(network)
        stream._state = jax.tree.map_with_path(restored, stream._state)
        stream._seconds = saved.seconds
        return stream

    def _read(self, readings: pd.DataFrame, time: Any) -> Recording:
        if not isinstance(readings, pd.DataFrame):
            raise InputError(f"a stream takes a DataFrame, not {type(readings).__name__}")
        if readings.empty and time is not None and self._tags is None:
            live = self._grid.buses.index[self._grid.buses["node"] != DEAD]
            blank = {"measurement_type": "v", "element_type": "bus", "element": live[:1]}
            readings = pd.DataFrame(blank).assign(side="", value=np.nan, std_dev=1.0)
        table = readings if time is None else readings.assign(time=time)
        recording = load_recording(
            table, self._grid, meters=self._tags, options=self._options, allow_empty=True
        )
        if len(recording.times) != 1:
            raise InputError(f"a stream takes one time at once, not {len(recording.times)}")
        if len(self._seconds) and recording.seconds[0] <= self._seconds[-1]:
            raise InputError(f"time {recording.times[0]} is not later than the frame before it")
        return recording


def _name_of(place: Any) -> str:
    return jax.tree_util.keystr(place, simple=True, separator=".")
