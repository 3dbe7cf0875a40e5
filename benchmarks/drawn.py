"""Days drawn from the default filter's own model, and that filter beside the dense one."""

import copy
from contextlib import suppress
from dataclasses import replace

import numpy as np

from jdse.errors import ComputationError
from jdse.estimation.driver import Estimator
from jdse.filters.registry import DEFAULT
from jdse.filters.settings import resolve
from jdse.grid.channels import channels
from jdse.io.example import make_day
from jdse.io.networks import load_grid
from jdse.io.networks.pandapower.library import Net
from jdse.io.readings import load_recording
from jdse.reference.grid_model import GridModel, Trail

# The model's own steps and spread would soon leave a grid without a power flow. These give steps
# of about 2 % a frame, from loads within about 15 % of the saved ones.
PACE, SPREAD = 0.04, 0.2
_MOST_DRAWS = 20


class Drawn:
    """With the meters of `make_day`, but for its ammeters. Use it inside `computing`."""

    def __init__(self, net: Net) -> None:
        self._grid = grid = load_grid(net)
        readings = make_day(net, 1, spikes=0, missing=0).readings
        self._frame = load_recording(readings[readings["measurement_type"] != "i"], grid)
        self._read = channels(grid, self._frame)
        self.model = GridModel(grid, self._read, PACE)
        self._estimator = Estimator(grid, DEFAULT.name, resolve(DEFAULT.name))

    def day(self, frames: int, seed: int) -> tuple[np.ndarray, ...]:
        """The readings, and each node's true angle and magnitude.

        A day on which the grid would collapse is drawn again.
        """
        rng = np.random.default_rng(seed)
        for _ in range(_MOST_DRAWS - 1):
            with suppress(ComputationError):
                return self.model.draw(frames, rng, SPREAD)
        return self.model.draw(frames, rng, SPREAD)

    def sparse(self, readings: np.ndarray) -> Trail:
        repeated = self._frame.cut(np.zeros(len(readings), int))
        change = self._read.cut(np.zeros(len(readings), int)).by_meter(readings - self._read.values)
        recording = replace(repeated, values=repeated.values + np.nan_to_num(change))
        fitted = copy.copy(self._estimator).update(recording, np.ones(len(readings)))
        nodes, bus = np.unique(self._grid.buses["node"], return_index=True)
        states = fitted.states[:, bus[nodes >= 0]]
        return Trail(states[..., [1, 0]], states[..., [3, 2]])


def scores(tracks: list[Trail], truths: list[np.ndarray]) -> np.ndarray:
    """The RMSE, the coverage, the width and the share beyond 6 σ, for |V| and the angle."""
    x, std = (np.concatenate(part)[..., ::-1] for part in zip(*tracks, strict=True))
    error, is_free = x - np.concatenate(truths)[..., ::-1], std > 1e-7
    squared, covered, variance, far = (
        np.mean(each, axis=(0, 1), where=is_free)
        for each in (error**2, np.abs(error) <= 1.96 * std, std**2, np.abs(error) > 6 * std)
    )
    return np.array([np.sqrt(squared), covered, np.sqrt(variance / squared), far])
